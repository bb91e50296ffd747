"""The results of runs in full, for people."""

from collections.abc import Sequence
from pathlib import Path

from .._analysis import cells
from .._analysis.pooling import Pool, runs_in
from .._analysis.result import RunResult, title
from .._analysis.runs import Labels, Runs
from .._analysis.summary import Summary
from .._files.words import counted, local_time
from .show import say, table
from .show_answer import show_answer


def show_summary(summary: Summary, *, verbose: bool) -> None:
    if not verbose:
        show_answer(summary)
        return
    runs = summary.runs
    say(*(f"{run.provenance['file']}: {run.provenance['read_as']}" for run in runs if "read_as" in run.provenance))
    if len(summary.advantages) > 1:
        say(cells.advantage_heading(summary.advantages))
        _table_of(cells.advantage_rows(summary.advantages, runs))
    if summary.sound_pools:
        _many(summary.sound_pools, "pool", runs)
    if len(runs) == 1:
        _one(runs[0])
    elif runs:
        _many(runs, "run", runs)
    say(*(one.explanation for one in summary.findings))
    if len(runs) > 1:
        say("--run ID shows one run in full.")
    elif runs and runs[0].budget:
        _table_of(cells.budget_rows(runs[0]), may_stack=True)


def _many(points: Sequence[RunResult | Pool], noun: str, runs: Runs) -> None:
    labels, firsts = Labels(runs), [runs_in(one)[0] for one in points]
    shared, settings = cells.shared_and_own(
        [cells.settings_of(run) | {"data": "SIMULATED" if run.simulated else "measured"} for run in firsts]
    )
    say("; ".join([counted(len(points), noun), *(f"{name}: {text}" for name, text in shared.items())]))
    rows = []
    for one, first, own in zip(points, firsts, settings, strict=True):
        started = local_time(first.started) if first.started else ""
        rows.append({noun: " ".join(map(labels.of, runs_in(one))), "started": started} | own | cells.all_rates(one))
    _table_of(rows)
    if any(one.post_selected for one in points):
        say("* Post-selected, and so is its prediction. `balanced` is the P_s with equal detectors.")


def _table_of(rows: list[dict[str, str]], *, may_stack: bool = False) -> None:
    """Without the columns that are empty throughout."""
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    table(header, [[row[name] for name in header] for row in rows], may_stack=may_stack)


def _one(result: RunResult) -> None:
    started = f", begun {local_time(result.started)}" if result.started else ""
    say(f"{title(result)}{started}: {cells.experiment(result)}")
    size = f"{counted(result.trials, 'trial')} ({counted(result.photons, 'photon')})"
    say(f"{size}: {cells.counts_text(result)}")
    if result.verdicts is not None:
        table(
            ["verdict", "trials"],
            [[str(k or "inconclusive"), f"{count:,}"] for k, count in result.verdicts.items()][:129],
        )
    elif result.trials:
        _table_of(cells.rate_rows(result), may_stack=True)


def show_export(result: RunResult, output: Path, *, per_trial: bool) -> None:
    count, what = (result.trials, "trials") if per_trial else (result.photons, "photons")
    run = "" if result.run_id is None else f" of run {result.run_id}"
    say(f"Wrote the {count:,} {'SIMULATED ' if result.simulated else ''}{what}{run} to {output}.")
    if result.excluded:
        say("That run is marked as EXCLUDED.")
    if per_trial:
        say("Each confidence holds for the bench as it is believed to be, with every change point equally likely.")
    if per_trial and result.agrees is False:
        say("The data DISAGREE with that belief, so the table has no confidences. `qcp-lab analyze` says why.")
