"""The results of runs, for people."""

from pathlib import Path

from .._analysis import cells
from .._analysis.answer import kind_text, predicted_text, rate_text
from .._analysis.balanced import BalancedRate
from .._analysis.numbers import Rate
from .._analysis.pooling import Pool
from .._analysis.result import RunResult, title
from .._analysis.runs import Labels, Runs
from .._analysis.summary import Summary
from .._files.words import counted, local_time, strategy_text
from .show import on_skipped_ids, say, table


def show_summary(summary: Summary, *, in_full: bool) -> None:
    runs = summary.runs
    say(*(f"{run.provenance['file']}: {run.provenance['read_as']}" for run in runs if "read_as" in run.provenance))
    if len(runs) == 1:
        _one(runs[0])
    elif runs:
        _many(runs)
    if pools := [one for one in summary.pools or () if one.alike and len(one.runs) > 1]:
        _pools(pools, Labels(runs))
    if len(summary.advantages) > 1:
        say(cells.advantage_heading(summary.advantages))
        _table_of(cells.advantage_rows(summary.advantages, runs))
    say(*(one.explanation for one in summary.findings))
    if not in_full:
        on_skipped_ids([run.run_id for run in runs if run.run_id])
    elif len(runs) > 1:
        say("--run ID shows one run in full.")
    elif runs and runs[0].budget:
        _table_of(cells.budget_rows(runs[0]), may_stack=True)


def _many(runs: Runs) -> None:
    labels = Labels(runs)
    shared, settings = cells.shared_and_own(
        [cells.settings_of(run) | {"data": "SIMULATED" if run.simulated else "measured"} for run in runs]
    )
    say("; ".join([f"{len(runs)} runs", *(f"{name}: {text}" for name, text in shared.items())]))
    rows = [
        {"run": labels.of(run), "started": local_time(run.started) if run.started else ""} | own | _rates(run)
        for run, own in zip(runs, settings, strict=True)
    ]
    _table_of(rows)


def _pools(pools: list[Pool], labels: Labels) -> None:
    say("Pooled:")
    rows = [
        {"runs": " ".join(map(labels.of, one.runs)), "n": str(one.n), "nominal c": f"{one.overlap:g}"}
        | {"strategy": strategy_text(one.strategy, one.feed_forward)}
        | _rates(one)
        for one in pools
    ]
    _table_of(rows)


def _table_of(rows: list[dict[str, str]], *, may_stack: bool = False) -> None:
    """Without the columns that are empty throughout."""
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    table(header, [[row[name] for name in header] for row in rows], may_stack=may_stack)
    if any(row.get("P_s (95 %)", "").endswith("*") for row in rows):
        say("* Post-selected, and so is its prediction. `balanced` is the P_s with equal detectors.")


def _rates(one: RunResult | Pool) -> dict[str, str]:
    def decimals(value: float | None) -> str:
        return "" if value is None else f"{value:.4f}"

    def with_interval(rate: Rate | BalancedRate) -> str:
        return rate_text(rate).replace(" to ", "-")

    return {
        "trials": f"{one.trials:,}",
        "P_s (95 %)": with_interval(one.success) + ("*" if one.post_selected else ""),
        "predicted P_s": predicted_text(one.success, decimals=4),
        "wrong": decimals(one.wrong_rate.measured),
        "predicted wrong": predicted_text(one.wrong_rate, decimals=4),
        "balanced (95 %)": with_interval(one.balanced) if one.balanced else "",
        "balanced wrong": decimals(one.balanced.wrong_rate.measured if one.balanced else None),
        "agrees": cells.agreement(one) if isinstance(one, RunResult) else "yes" if one.agrees else "NO",
    }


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
        _rates_table(result)


def _rates_table(result: RunResult) -> None:
    success, wrong, balanced = result.success, result.wrong_rate, result.balanced
    header = ["", f"{kind_text(result.simulated)} (95 %)", "predicted", "ideal"]
    rows = [
        [
            "P_s, post-selected" if result.post_selected else "P_s",
            rate_text(success),
            predicted_text(success),
            f"{success.ideal:.5f}",
        ],
        ["wrong", rate_text(wrong), predicted_text(wrong), "" if any(result.tilt_deg.values()) else "0"],
    ]
    if balanced:
        for name, rate in (("P_s, balanced", balanced), ("wrong, balanced", balanced.wrong_rate)):
            rows.append([name, rate_text(rate), predicted_text(rate), ""])
    if success.global_bound is not None:
        header.append("global bound")
        rows = [[*rows[0], f"{success.global_bound:.5f}"], *([*row, ""] for row in rows[1:])]
    table(header, rows)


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
