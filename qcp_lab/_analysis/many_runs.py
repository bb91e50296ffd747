"""A list of runs in words. Each thing is said once, with the runs that it holds for."""

from collections.abc import Sequence

from .._files.words import counted, listed, percent
from . import wording
from .advantage import Advantage, on_the_scatter
from .fact_wording import is_loosely_predicted
from .notes import notes_among_others
from .pooling import runs_in
from .result import RunResult
from .runs import Labels, Runs, grouped


def on_simulation(runs: Runs) -> str | None:
    simulated = [run for run in runs if run.simulated]
    if not simulated:
        return None
    if len(simulated) == len(runs):
        return "All of these runs are SIMULATED."
    return f"This list MIXES simulated and measured runs. SIMULATED: {Labels(runs).some(simulated, capital=False)}."


def overall(runs: Runs) -> str:
    labels, judged = Labels(runs), [run for run in runs if run.agrees is not None]
    failing = [run for run in judged if not run.agrees]
    if not judged:
        return "No run has a finished trial."
    scored = [run for run in runs if run.correct is not None]
    right, wrong = sum(run.correct or 0 for run in scored), sum(run.wrong or 0 for run in scored)
    in_all = f" In all, {right:,} verdicts are correct and {wrong:,} wrong." if scored else ""
    kind = "scored run" if len(scored) >= len(judged) else "run"
    if not failing:
        poor = [labels.of(run) for run in judged if run.calibration_warnings]
        remark = f" For run {listed(poor)} that means as calibrated, and the calibration is poor." if poor else ""
        if loose := [labels.of(run) for run in judged if is_loosely_predicted(run)]:
            remark += f" For run {listed(loose)} the prediction's error is too wide for that to mean much."
        return f"Every {kind} ({len(judged)}) agrees with its prediction.{remark}{in_all}"
    chance = 1 - (1 - judged[0].level) ** len(judged)
    return (
        f"{len(failing)} of {len(judged)} {kind}s DISAGREE with their predictions: "
        f"{labels.some(failing, capital=False)}. Chance alone makes at least one do so up to {chance:.0%} of the time."
        f"{in_all}"
    )


def remarks(runs: Runs) -> list[str]:
    """Why each run that disagrees does so, the users' notes, and then all other notes."""
    labels = Labels(runs)
    found = [f"Run {labels.of(run)}: {wording.disagreement(run)}" for run in runs if run.agrees is False]
    found += [
        f"Run {labels.of(run)}: {run.finding}"
        for run in runs
        if run.success.measured is None and run.agrees is not False
    ]
    by_note = grouped(runs, lambda run: [f"Your note: {run.note}"] if run.note else [])
    by_note |= grouped(runs, notes_among_others)
    return found + [f"{labels.some(some)}: {text}" for text, some in by_note.items()]


def on_what_was_left_out(runs: Runs) -> list[str]:
    return [*filter(None, [on_exclusions(runs)]), *runs.notes]


def on_exclusions(runs: Runs) -> str | None:
    if not runs.excluded:
        return None
    labels = Labels(runs)
    each = [f"run {labels.of(one)} ({one.note or 'no reason was noted'})" for one in runs.excluded]
    return f"{counted(len(each), 'run')} {'was' if len(each) == 1 else 'were'} excluded: {'; '.join(each)}."


def advantage_heading(found: Sequence[Advantage]) -> str:
    balanced = " Where photons were discarded, the rates are the balanced ones." * any(one.balanced for one in found)
    measured = " The best control is for the measured c." * any(one.run.overlap_measured is not None for one in found)
    return f"The advantage: P_s with feed-forward, less P_s of the control on this bench.{balanced}{measured}"


def advantage_rows(found: Sequence[Advantage], runs: Runs) -> list[dict[str, str]]:
    labels, balanced = Labels(runs), "balanced " * all(one.balanced for one in found)
    return [
        {
            "runs": " vs ".join("+".join(map(labels.of, runs_in(side))) for side in (one.run, one.control)),
            "n": str(one.n),
            "nominal c": f"{one.overlap:g}",
            "advantage (95 %)": f"{one.difference:+.4f} ({one.low:+.4f} to {one.high:+.4f})",
            "σ": f"{one.sigma:.1f}",
            "predicted": f"{one.predicted:+.4f}",
            f"{balanced}wrong": percent(one.wrong_rate),
            "control wrong": percent(one.control_wrong_rate),
            "best control, ideal": "" if one.best_control is None else f"{one.best_control:.4f}",
        }
        for one in found
    ]


def advantage_remarks(found: Sequence[Advantage], runs: Runs) -> list[str]:
    by_text: dict[str, list[RunResult]] = {}
    for one in found:
        for text in [*one.caveats, *filter(None, [on_the_scatter(one)])]:
            by_text.setdefault(text, []).extend(runs_in(one.run))
    controls = [runs_in(one.control)[0] for one in found]
    for one, control in zip(found, controls, strict=True):
        if controls.count(control) > 1:
            by_text.setdefault("They share a control, so their errors go together.", []).extend(runs_in(one.run))
    everyone = sum(len(runs_in(one.run)) for one in found)
    return [text if len(some) == everyone else f"{Labels(runs).some(some)}: {text}" for text, some in by_text.items()]
