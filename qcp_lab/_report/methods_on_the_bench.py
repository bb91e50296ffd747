"""The sentences of the methods that give a referee the bench's figures, the overlap and the comparison."""

import math
from collections.abc import Iterator

from qcp_protocols.optics import LAYOUTS

from .._analysis.advantage import advantages
from .._analysis.overlap_wording import WORTH_SAYING, limits_of, overlap_text
from .._analysis.pooling import runs_in
from .._analysis.result import RunResult
from .._analysis.runs import Runs, described
from .._files.words import listed, with_error
from .._planning.calibration import calibration_model, coherence


def _errors(run: RunResult) -> dict[str, float]:
    """Of the values that the prediction has from the calibration."""
    calibration, model = run._record.calibration, run._record.plan.model
    if calibration is None:
        return {}
    found = calibration_model(calibration.bench)
    return {name: error for name, error in calibration.errors.items() if found.value(name) == model.value(name)}


def on_the_parts(run: RunResult) -> Iterator[str]:
    model, errors = run._record.plan.model, _errors(run)

    def basis(name: str) -> str:
        return "calibrated" if name in errors else "nominal"

    if LAYOUTS[run.layout].arm:
        yield f"The {basis('visibility')} visibility was {with_error(coherence(model), errors.get('visibility'))}."
    each = [
        f"{with_error(value, model.efficiency_error.get(name) or None)} ({name})"
        for name, value in model.efficiency.items()
    ]
    kind = "heralding efficiencies" if model.heralded else "relative efficiencies"
    yield f"The detectors' {basis(f'efficiency.{next(iter(model.efficiency))}')} {kind} were {listed(each)}."
    if set(run._record.plan.rounding_deg) - set(model.modulators):
        yield "The plates were turned by hand, to the nearest marks of their dials, which the predictions allow for."


def on_the_source(run: RunResult) -> Iterator[str]:
    model, errors = run._record.plan.model, _errors(run)
    if "multi_photon" in errors:
        share = with_error(100 * model.multi_photon, 100 * errors["multi_photon"])
        yield f"The calibration found a second photon with {share} % of the heralds."
    measured = [errors[key] for name in model.detectors if (key := f"dark_rate_hz.{name}") in errors]
    if len(measured) == len(model.detectors):
        per_hz = model.herald_rate_hz * model.window_ns * 1e-9
        rate = with_error(per_hz * sum(model.dark_rate_hz.values()), per_hz * math.hypot(*measured))
        yield (
            f"Its single counts give {rate} accidental coincidences a second, at {model.herald_rate_hz:,.0f} heralds a "
            f"second and a window of {model.window_ns:g} ns."
        )
    elif run._record.calibration:
        yield "The rate of accidental coincidences was not measured."


def on_measuring_the_overlap(run: RunResult) -> Iterator[str]:
    if run.overlap_measured:
        yield (
            "The overlap was measured beside the trials, from the ratio of one detector's coincidences per herald for "
            "the two states, in a projection on the first, corrected for leakage, second photons and dead time."
        )
        yield from limits_of(run)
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


def on_the_advantage(runs: Runs, *, pooled: bool) -> Iterator[str]:
    found = advantages(runs, pool=pooled)
    if not found:
        return
    balanced = ", both balanced" if any(one.balanced for one in found) else ""
    yield f"The advantage is P_s with feed-forward less that of the control on the same bench{balanced}."
    if any(one.interleaved for one in found):
        yield "Where the two took turns, its error is the counting error, or the rounds' scatter if that is more."
    by_text: dict[str, list[RunResult]] = {}
    for one in found:
        for text in one.caveats:
            by_text.setdefault(text, []).extend(runs_in(one.run))
    everyone = [run for one in found for run in runs_in(one.run)]
    for text, some in by_text.items():
        yield text if len(some) == len(everyone) else f"For {described(some, everyone)}: {text}"
