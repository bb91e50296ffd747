"""The methods for a paper. Every statement comes from the log."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

from qcp_protocols import InputError
from qcp_protocols.optics import port_text

from .._analysis.answer import p_text
from .._analysis.facts import overruled_keys
from .._analysis.mount_wording import on_the_mounts
from .._analysis.pooling import has_repeats, pooling_caveats
from .._analysis.pooling import pool as pools_of
from .._analysis.result import RunResult, analysis_of
from .._analysis.run_findings import on_the_lock
from .._analysis.runs import Runs, as_runs, described, grouped
from .._files.output import refuse_to_overwrite, replacing
from .._files.words import counted, listed, percent, ranges_text
from .._planning.design import GAPS_OF_A_CONTROL
from .latex import latex
from .methods_on_the_bench import (
    on_measuring_the_overlap,
    on_the_advantage,
    on_the_overlaps,
    on_the_parts,
    on_the_source,
)
from .methods_on_the_rules import has_the_papers_rule, on_its_rules, on_our_rules, on_their_values
from .readings import readings_methods, sheet_among

_WORDS_IN_A_PARAGRAPH = 110
_SCHEDULES = {
    "stream": "The trials were taken one at a time.",
    "batched": "The trials were taken in blocks, in which one setting served many trials, with a fresh photon for each "
    "trial and position.",
    "hardware": "The trials were taken one at a time, by an FPGA.",
    None: "The file does not say how the trials were scheduled, and so whether any bit acted photon by photon.",
}
_IN_REAL_TIME = "chose each photon's setting from {}, so the bit acted photon by photon, in real time."
_FEED_FORWARD = {
    "stream": f"A computer {_IN_REAL_TIME}",
    "batched": "Each setting followed from {}, and was in place before the photon "
    "was measured. So the measurement was online in its logic but not in time: the photons of one trial were not "
    "consecutive photons of the source, and the bit only sorted photons among the settings.",
    "hardware": f"The FPGA {_IN_REAL_TIME}",
}
_CONTROLS = {"optimal": "the best such sequence", "projective": "the best such sequence of c and 1/c alone"}
_CHANGE_POINTS = {
    "random": "Each trial's change point was drawn uniformly at random.",
    "balanced": "Every change point was used equally often.",
    "external": "The true change points were unknown, so the verdicts were not scored.",
}


def methods(results: RunResult | Sequence[RunResult], *, pool: bool = False) -> str:
    """How these runs were taken and analysed, in short paragraphs of plain text. With `pool`, how they were pooled."""
    if sheet := sheet_among(results):
        return readings_methods(sheet)
    runs = as_runs(results)
    if not runs:
        raise InputError("There is no run to describe.")
    topics: list[Iterable[str]] = [
        [_opening(runs), *_for_each(runs, _origin, _strategy, _layout, _change_points)],
        _for_each(runs, _schedule, _turns),
        [*_for_each(runs, _losses), *_retries(runs), *_for_each(runs, _balancing)],
        [*on_our_rules(runs), *_for_each(runs, on_its_rules), *on_their_values(runs)],
        _for_each(runs, _calibration, on_the_parts, _lock, on_the_source),
        [*_for_each(runs, on_measuring_the_overlap), *on_the_overlaps(runs)],
        [*_for_each(runs, _mishaps), _exclusions(runs), *(_pooling(runs) if pool else ()), *_statistics(runs)],
        on_the_advantage(runs, pooled=pool),
        _for_each(runs, _versions),
    ]
    return "\n\n".join(paragraph for topic in topics for paragraph in _paragraphs(topic))


def _paragraphs(statements: Iterable[str]) -> list[str]:
    """One for a topic, unless it has too much to say."""
    found: list[str] = []
    for text in filter(None, statements):
        if found and len(f"{found[-1]} {text}".split()) <= _WORDS_IN_A_PARAGRAPH:
            found[-1] += f" {text}"
        else:
            found.append(text)
    return found


def write_methods(
    results: RunResult | Sequence[RunResult], path: str | os.PathLike[str], *, pool: bool = False
) -> None:
    """The text of `methods`: as LaTeX if the name ends in .tex, and else as it is."""
    text, path = methods(results, pool=pool), Path(path)
    refuse_to_overwrite(path, [run.file for run in as_runs(results)])
    if path.suffix.lower() == ".tex":
        text = "\n\n".join(map(latex, text.split("\n\n")))
        text = text.replace(r"P\_s", "$P_s$").replace(r" \%", r"\,\%")
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8", errors="replace")


def _for_each(runs: Runs, *topics: Callable[[RunResult], Iterator[str]]) -> Iterator[str]:
    """A sentence that does not hold for every run names those that it does."""
    for text, some in (group for topic in topics for group in grouped(runs, topic).items()):
        yield text if len(some) == len(runs) else f"In {described(some, runs)}, {text[0].lower()}{text[1:]}"


def _opening(runs: Runs) -> str:
    overlaps = sorted({run.overlap for run in runs})
    lengths = listed(map(str, sorted({run.n for run in runs}))).replace(" and ", " or ")
    at = f"the nominal overlap{'s' if len(overlaps) > 1 else ''} c = {listed(f'{overlap:g}' for overlap in overlaps)}"
    days = sorted({run.started[:10] for run in runs if run.started})
    dates = "" if not days else f", begun on {days[0]}" if len(days) == 1 else f", begun from {days[0]} to {days[-1]}"
    credit = "We used the online strategy for" if all(map(has_the_papers_rule, runs)) else "We studied the problem of"
    total = f"with {counted(sum(run.trials for run in runs), 'trial')} in all"
    if has_repeats(runs):
        total = "(some are dry runs of one seed, which repeat each other's photons and are not added up)"
    return (
        f"{credit} the exact identification of a quantum change point of Sentís, Martínez-Vargas "
        f"and Muñoz-Tapia, Phys. Rev. A 98, 052305 (2018). The data are {counted(len(runs), 'run')} "
        f"{total}, at {at}{dates}{' (UTC)' if days else ''}. "
        f"Each trial had n = {lengths} photons."
    )


def _origin(run: RunResult) -> Iterator[str]:
    if run.simulated:
        yield "The data are SIMULATED, and were not measured on hardware."


def _turns(run: RunResult) -> Iterator[str]:
    if trials := analysis_of(run).record.round_trials:
        yield f"The runs alternated after every {counted(trials, 'trial')}, in a new random order in each round."


def _strategy(run: RunResult) -> Iterator[str]:
    if analysis_of(run).plan.allow_no_change:
        yield "A string could also have no change."
    if not has_the_papers_rule(run):
        yield "The settings and the verdicts followed another rule than the published one."
    elif not run.feed_forward:
        kind = _CONTROLS.get(run.strategy, f"those of the {run.strategy} strategy")
        kind = f"the {run.strategy} sequence, which scored best in tuning" if run.tuned else kind
        yield f"The strengths were fixed in advance, as a control, and were {kind}."
        if analysis_of(run).plan.never_named:
            yield GAPS_OF_A_CONTROL
    else:
        aside = ", which uses only c and 1/c, each a measurement with two outcomes" * (run.strategy == "projective")
        gap = ", and never names k = 2" if aside and 2 in analysis_of(run).plan.never_named else ""
        yield f"The measurement strengths were those of the {run.strategy} strategy{aside}{gap}."


def _layout(run: RunResult) -> Iterator[str]:
    if analysis_of(run).plan.model.optics.arm:
        yield f"The bench had the {run.layout} layout, with {port_text(run.layout, run.zero_port)} of the last cube."
    else:
        yield (
            f"The bench had the {run.layout} layout, in which a polarizing cube sends each photon to one of two "
            f"detectors. A click behind its {run.zero_port} port was conclusive."
        )


def _change_points(run: RunResult) -> Iterator[str]:
    mode = analysis_of(run).plan.change_point
    if isinstance(mode, int):
        yield f"Every trial had its change at position {mode}."
    elif mode != "external" and run.success.global_bound is None:
        yield "The change points were not uniform, and the predictions were weighted as they occurred."
    elif mode != "external" and run.started is None:
        yield "The change points were consistent with a uniform distribution."
    else:
        yield _CHANGE_POINTS[mode]


def _schedule(run: RunResult) -> Iterator[str]:
    yield _SCHEDULES.get(run.schedule, _SCHEDULES[None])
    if run.feed_forward and run.schedule in _FEED_FORWARD:
        basis = "the outcome of the photon before it"
        if not has_the_papers_rule(run):
            basis = "the earlier outcomes of its trial"
        elif run.schedule == "batched":
            basis = "the last outcome of that trial alone"
        yield _FEED_FORWARD[run.schedule].format(basis)
    if analysis_of(run).skips_strings:
        yield (
            "A herald that came while the modulators settled took its position, as a lost photon. A string that began "
            "while the FPGA was busy was skipped, whatever it held, and such strings were not counted."
        )
    elif run.schedule == "hardware":
        yield "Heralds that came while the modulators settled were not used, whatever their clicks."
    if run.order_drawn:
        yield (
            "The counter gave only the totals of intervals, each begun after the setting was in place. So the order of "
            "the events within an interval was drawn at random, and they were dealt to the trials without replacement."
        )
    if analysis_of(run).plan.model.heralded and not analysis_of(run).plan.sees_multi:
        yield "Threefold coincidences were not counted, so a herald with two clicks was taken for two events."


def _losses(run: RunResult) -> Iterator[str]:
    is_assumed = run.facts["post_selected"].basis == "assumed"
    if is_assumed and run.post_selected:
        yield "The file lists no lost photon, so P_s is taken to be post-selected on detection."
    elif is_assumed:
        yield "The file lists no lost photon. They are taken to be among its inconclusive outcomes, and not left out."
    elif run.post_selected:
        yield f"The success probability P_s is post-selected: {listed(_ways_of_discarding(run))}."
    elif run.lost_photon == "inconclusive":
        yield "A herald with no click, or several, counted as an inconclusive outcome, so nothing is post-selected."
    else:
        yield "No photon was discarded."


def _ways_of_discarding(run: RunResult) -> list[str]:
    """Of a post-selected run."""
    plan, ways = analysis_of(run).plan, []
    if not plan.model.heralded:
        ways.append("only photons that gave a click were seen")
    elif plan.lost_photon == "retry":
        ways.append("a herald with no click, or several, was measured again")
    if plan.thins:
        ways.append("clicks were discarded at random to balance the detectors")
    return ways or ["the file says that photons were discarded"]


def _balancing(run: RunResult) -> Iterator[str]:
    if run.balanced is None:
        return
    if run.balanced.method == "corrected":
        yield (
            "For the balanced P_s, the counts at each setting were divided by the detectors' efficiencies, and the "
            "probability of each verdict was calculated from those shares. This assumes that photons at one setting "
            "behave alike. Its statistical error was propagated from the counts to first order."
        )
    else:
        yield "The detectors were balanced during the run, before the feed-forward saw a click."
    if not any(analysis_of(run).plan.model.efficiency_error.values()):
        yield "The efficiencies were taken as exact."
    else:
        yield "The balanced P_s has a systematic error, which includes the uncertainty of the efficiencies."


def _calibration(run: RunResult) -> Iterator[str]:
    created = run.provenance.get("calibration")
    if run.prediction_chosen_after_run:
        yield "The predictions come from a model of the bench whose values were chosen after the run."
    elif analysis_of(run).record.confirm_chosen_after_run:
        yield "The predictions for the shorter confirmation come from the bench as it was believed to be beforehand."
    elif created and run.facts["success_predicted"].basis != "calibrated":
        yield (
            f"The predictions were fixed beforehand, from a model in which nominal values of "
            f"{listed(overruled_keys(analysis_of(run)))} took the place of the calibrated ones."
        )
    elif created:
        poor = ", which was judged to be poor" if run.calibration_warnings else ""
        when = created[:16].replace("T", " ")
        yield f"The predictions were fixed beforehand, from the calibration of {when} UTC{poor}."
    elif run.started:
        yield "The predictions were fixed beforehand, from a model with the bench's nominal values and no calibration."
    else:
        yield "The predictions come from the description of the bench that was given with the file."


def _lock(run: RunResult) -> Iterator[str]:
    return (one.explanation for one in on_the_lock(analysis_of(run)))


def _mishaps(run: RunResult) -> Iterator[str]:
    if run.trial_range:
        yield f"Only trials {ranges_text(run.trial_ranges)} were used, which was chosen after the run."
    if run.status != "completed" and (run.trial_range or run.trials != run.target):
        yield f"The planned number of trials was not reached (status: {run.status})."
    facts = {name: fact.value for name, fact in run.facts.items()}
    if stops := int(facts.get("self_stops") or 0):
        resumed = " and was resumed" if facts["resumes"] else ""
        yield f"The run stopped itself {counted(stops, 'time')} on its wrong rate{resumed}. Every trial was kept."
    elif facts.get("resumes"):
        yield "The measurement was interrupted, and later resumed."
    if run.aborted:
        yield f"Faults or gaps aborted {counted(run.aborted, 'trial')}, not counted here."
    if run.excluded:
        yield "The data had been marked as excluded."
    if run.feed_forward_violations:
        yield f"The feed-forward failed for {counted(run.feed_forward_violations, 'photon')}."
    if not run.steady:
        yield "The bench drifted."


def _retries(runs: Runs) -> Iterator[str]:
    shares = sorted(run.retried_share for run in runs if run.retried_share and analysis_of(run).plan.model.heralded)
    if shares:
        span = " to ".join(dict.fromkeys([percent(shares[0]), percent(shares[-1])]))
        yield f"In all, {span} of the heralds were measured again, because they had no click or several."


def _exclusions(runs: Runs) -> str:
    chosen = (
        f"These runs were chosen from a larger log, which holds {runs.not_chosen:,} more. " if runs.not_chosen else ""
    )
    if runs.excluded:
        reasons = "; ".join(" ".join(one.note.split()) or "no reason was noted" for one in runs.excluded)
        how_many = f"{counted(len(runs.excluded), 'run')} {'was' if len(runs.excluded) == 1 else 'were'}"
        return f"{chosen}{how_many} excluded ({reasons}). Nothing here covers what was excluded."
    is_complete = not runs.not_chosen and all(
        run.started and analysis_of(run).record.origin and not run.excluded for run in runs
    )
    return "No run was excluded." if is_complete else chosen.strip()


def _pooling(runs: Runs) -> Iterator[str]:
    for one in (one for one in pools_of(runs) if one.homogeneity_p_value is not None):
        test = (
            f"a test of their homogeneity, each against its own prediction, gave {p_text(one.homogeneity_p_value or 0)}"
        )
        yield f"The counts of {described(one.runs, runs)} were {'pooled' if one.alike else 'not pooled'}: {test}."
        yield from pooling_caveats(one.runs, described(one.runs, runs)) if one.alike else ()


def _statistics(runs: Runs) -> Iterator[str]:
    judged = [run for run in runs if run.agrees is not None]
    if not judged:
        return
    failing = [run for run in judged if not run.agrees]
    levels = listed(sorted({f"{run.level:g}" for run in judged}))
    outcome = (
        f"That test was failed by {described(failing, runs) if len(runs) > 1 else 'the run'}."
        if failing
        else "None of the runs that were used failed that test."
    )
    if loose := [run for run in judged if run.agrees and analysis_of(run).rates.are_loosely_predicted]:
        who = described(loose, runs) if len(runs) > 1 else "the run"
        yield f"For {who}, the calibration's own error was too large for agreement to mean much."
    if bunched := [run for run in judged if run.bunched]:
        who = described(bunched, runs) if len(runs) > 1 else "the run"
        yield f"In {who}, outcomes varied between visits to a setting, and the intervals were widened to allow for it."
    mounts = dict.fromkeys(one.statement for run in judged for one in on_the_mounts(analysis_of(run)))
    widened = ", before any widening" if mounts or bunched else ""
    yield f"Intervals on counted rates are exact 95 % Clopper-Pearson intervals{widened}."
    yield from mounts
    yield (
        f"Each run's verdicts and single outcomes were tested against its prediction at a level of {levels}. {outcome}"
    )


def _versions(run: RunResult) -> Iterator[str]:
    if versions := run.provenance.get("versions"):
        yield f"The data were taken with {listed(f'{name} {number}' for name, number in versions.items())}."
    yield f"The analysis used qcp-lab {version('qcp-lab')}."
