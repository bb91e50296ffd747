"""The sentences of the methods that give a referee the bench's figures, the overlap and the comparison."""

from collections.abc import Iterator, Sequence

from .._analysis.advantage import Advantage, advantages
from .._analysis.cells import BASIS_WORDS, fact_text
from .._analysis.overlap_wording import WORTH_SAYING, limits_of, overlap_text
from .._analysis.pooling import runs_in
from .._analysis.result import RunResult, analysis_of
from .._analysis.runs import Runs, described
from .._files.words import listed


def on_the_parts(run: RunResult) -> Iterator[str]:
    model, facts = analysis_of(run).plan.model, run.facts
    if visibility := facts.get("visibility"):
        yield f"The {BASIS_WORDS[visibility.basis]} visibility was {fact_text(visibility)}."
    by_basis: dict[str, list[str]] = {}
    for name in model.detectors:
        fact = facts[f"efficiency.{name}"]
        by_basis.setdefault(BASIS_WORDS[fact.basis], []).append(f"{fact_text(fact)} ({name})")
    for basis, each in by_basis.items():
        yield f"The {basis} {'heralding' if model.heralded else 'relative'} efficiencies were {listed(each)}."
    if not model.heralded:
        yield "Only their ratios have a meaning."
    if set(analysis_of(run).plan.rounding_deg) - set(model.modulators):
        yield "The plates were turned by hand, to the nearest marks of their dials, which the predictions allow for."


def on_the_source(run: RunResult) -> Iterator[str]:
    model, facts = analysis_of(run).plan.model, run.facts
    if not model.heralded:
        yield "Each click was taken for a photon, as with an attenuated laser, so the data are not from single photons."
        return
    if facts["multi_photon"].basis == "calibrated":
        yield f"The calibrated share of heralds with a second photon was {fact_text(facts['multi_photon'], 100)} %."
    if accidentals := facts.get("accidentals_hz"):
        yield (
            f"The counted rates of heralds and singles give {fact_text(accidentals)} accidental coincidences a second, "
            f"if the window is the nominal {model.window_ns:g} ns."
        )
    elif analysis_of(run).record.calibration:
        yield "The rate of accidental coincidences was not measured."


def on_measuring_the_overlap(run: RunResult) -> Iterator[str]:
    if run.overlap_measured:
        yield (
            "The overlap was measured beside the trials, with one detector set to project on the first state. Its "
            "coincidences per herald for the second state, divided by those for the first, give the square of c. They "
            "were corrected for whatever leakage, second photons and dead time the model of the bench held."
        )
        yield from limits_of(analysis_of(run))
    else:
        yield "The overlap was not measured, and the bounds are for its nominal value."


def on_the_overlaps(runs: Runs) -> Iterator[str]:
    by_nominal: dict[float, dict[str, None]] = {}
    for run in runs:
        if run.overlap_measured:
            moved = "" if run.overlap_measured.steady else ", having moved"
            by_nominal.setdefault(run.overlap, {})[overlap_text(run.overlap_measured) + moved] = None
    if by_nominal:
        each = [f"{listed(found)} for the nominal {nominal:g}" for nominal, found in sorted(by_nominal.items())]
        yield f"With 95 % intervals, that gave {'; '.join(each)}."
    others = {run.overlap: run.overlap_predicted for run in runs if not run.overlap_measured}
    for nominal, predicted in others.items():
        if abs(predicted - nominal) > WORTH_SAYING:
            yield f"By the model of the bench, the nominal {nominal:g} was in truth {predicted:.3f}."


def _span(values: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))


def on_the_advantage(runs: Runs, *, pooled: bool) -> Iterator[str]:
    found = advantages(runs, pool=pooled)
    if not found:
        return
    balanced = ", both balanced" if any(one.balanced for one in found) else ""
    equal = [one for one in found if one.at_equal_error]
    untuned = [one for one in found if not one.at_equal_error]
    if equal:
        yield (
            f"The advantage at equal error is the score with feed-forward less that of the tuned control{balanced}. It "
            "is a lower limit on the gain in P_s at the run's own wrong rate, over the best control that tuning found, "
            "and no proof against every control."
        )
    if untuned:
        yield f"Over an untuned control we give P_s with feed-forward less the control's{balanced}."
    yield "Its error is the counting error, together with any from the efficiencies, their coupling and the dials."
    if freedoms := [one.leading.degrees_of_freedom for one in found if one.leading.degrees_of_freedom]:
        where = f"In {len(freedoms)} of the {len(found)} comparisons, the" if len(freedoms) < len(found) else "The"
        yield (
            f"{where} scatter between rounds was larger, and replaced the counting error. The interval and the "
            f"significance then came from Student's t with {_span(freedoms, 'd')} degrees of freedom."
        )
    elif any(one.interleaved for one in found):
        yield "The scatter between rounds did not exceed the counting error."
    for name, some in (("advantage at equal error", equal), ("difference from the untuned control", untuned)):
        if some:
            size = _span([one.leading.difference for one in some], ".4f")
            sigma = _span([one.leading.sigma for one in some], ".1f")
            at = (
                f"n = {_span([one.n for one in some], 'd')} and nominal c = {_span([one.overlap for one in some], 'g')}"
            )
            yield f"At {at}, the {name} was {size}, with a significance of {sigma} standard deviations."
    ours = _span([100 * one.wrong_rate for one in found], ".2f")
    theirs = _span([100 * one.control_wrong_rate for one in found], ".2f")
    rate = "balanced rate" if balanced else "rate"
    yield f"The {rate} of wrong verdicts was {ours} % with feed-forward, and {theirs} % in the control."
    if rivals := [one.tuned_control for one in untuned if one.tuned_control]:
        success = _span([rival.success_probability for rival in rivals], ".4f")
        wrong = _span([100 * rival.wrong_probability for rival in rivals], ".2f")
        yield f"A tuned control is predicted to reach a P_s of {success}, with {wrong} % wrong."
    yield from on_the_caveats(found)


def on_the_caveats(found: Sequence[Advantage]) -> Iterator[str]:
    by_text: dict[str, list[RunResult]] = {}
    for one in found:
        for text in one.caveats:
            by_text.setdefault(text.replace(": set protocol.tune", ""), []).extend(runs_in(one.run))
    everyone = [run for one in found for run in runs_in(one.run)]
    for text, some in by_text.items():
        who = described(some, everyone).replace(f"{len(everyone)} runs", f"{len(everyone)} comparisons")
        yield text if len(some) == len(everyone) else f"In {who}, {text[0].lower()}{text[1:]}"
