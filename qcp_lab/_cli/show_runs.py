"""The results of runs, for people."""

from collections.abc import Sequence
from pathlib import Path

from .._analysis import many_runs, wording
from .._analysis.advantage import advantages, on_unpaired
from .._analysis.balanced import BalancedRate
from .._analysis.fact_wording import counts_text, predicted_text, settings_of, shared_and_own, step_text
from .._analysis.facts import overruled_keys
from .._analysis.numbers import Rate
from .._analysis.pooling import Pool
from .._analysis.result import RunResult
from .._analysis.runs import Labels, Runs, as_runs
from .._files.words import counted, duration, listed, local_time, strategy_text
from .show import on_skipped_ids, say, table


def show_runs(results: Sequence[RunResult], *, in_full: bool) -> None:
    runs = as_runs(results)
    say(*(f"{run.provenance['file']}: {run.provenance['read_as']}" for run in runs if "read_as" in run.provenance))
    if len(runs) == 1:
        _one(runs[0], in_full=in_full)
    elif runs:
        _many(runs)
    say(*many_runs.on_what_was_left_out(runs))
    if in_full and len({run.simulated for run in runs}) > 1:
        say("To leave a rehearsal out, choose with --run or --since, or exclude it with `qcp-lab note`.")
    if in_full and len(runs) > 1:
        say("--run ID shows one run in full.")
    elif not in_full:
        on_skipped_ids([run.run_id for run in runs if run.run_id])


def _many(runs: Runs) -> None:
    labels = Labels(runs)
    shared, settings = shared_and_own(
        [settings_of(run) | {"data": "SIMULATED" if run.simulated else "measured"} for run in runs]
    )
    say("; ".join([f"{len(runs)} runs", *(f"{name}: {text}" for name, text in shared.items())]))
    rows = [
        {"run": labels.of(run), "started": local_time(run.started) if run.started else ""} | own | _rates(run)
        for run, own in zip(runs, settings, strict=True)
    ]
    _table_of(rows)
    say(*filter(None, [many_runs.on_simulation(runs), many_runs.overall(runs), *many_runs.remarks(runs)]))
    if estimates := [run.estimated_bench_time_s for run in runs if run.estimated_bench_time_s]:
        say(f"On the bench this would take {_times({key: sum(e[key] for e in estimates) for key in estimates[0]})}.")


def show_pools(pools: Sequence[Pool], runs: Runs) -> None:
    labels, several = Labels(runs), [one for one in pools if len(one.runs) > 1]
    print()
    if not several:
        repeats = [one.finding for one in pools if one.caveats]
        say(*repeats or ["Nothing is pooled: no two of these runs are of the same experiment."])
        return
    say("Pooled:")
    rows = [
        {"runs": " ".join(map(labels.of, one.runs)), "n": str(one.n), "nominal c": f"{one.overlap:g}"}
        | {"strategy": strategy_text(one.strategy, one.feed_forward)}
        | _rates(one)
        for one in several
        if one.alike
    ]
    if rows:
        _table_of(rows)
    say(*(one.finding for one in pools if one in several or one.caveats))
    if alone := [run for run in runs if all(run not in one.runs for one in several)]:
        say(f"Not pooled with any other: {labels.some(alone, capital=False)}.")


def show_advantages(results: Sequence[RunResult], *, pooled: bool) -> None:
    runs = as_runs(results)
    found = advantages(runs, pool=pooled)
    if len(found) == 1:
        print()
        say(found[0].finding)
    elif found:
        print()
        say(many_runs.advantage_heading(found))
        rows = many_runs.advantage_rows(found, runs)
        table(list(rows[0]), [list(row.values()) for row in rows], may_stack=False)
        say(*many_runs.advantage_remarks(found, runs))
    say(*on_unpaired(runs, found, pooled=pooled))


def _table_of(rows: list[dict[str, str]]) -> None:
    """Without the columns that are empty throughout."""
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    table(header, [[row[name] for name in header] for row in rows], may_stack=False)
    if any(row["P_s (95 %)"].endswith("*") for row in rows):
        say("* Post-selected, and so is its prediction. `balanced` is the P_s with equal detectors.")


def _rates(one: RunResult | Pool) -> dict[str, str]:
    def decimals(value: float | None) -> str:
        return "" if value is None else f"{value:.4f}"

    def with_interval(rate: Rate | BalancedRate) -> str:
        return wording.rate_text(rate).replace(" to ", "-")

    return {
        "trials": f"{one.trials:,}",
        "P_s (95 %)": with_interval(one.success) + ("*" if one.post_selected else ""),
        "predicted P_s": predicted_text(one.success, decimals=4),
        "wrong": decimals(one.wrong_rate.measured),
        "predicted wrong": predicted_text(one.wrong_rate, decimals=4),
        "balanced (95 %)": with_interval(one.balanced) if one.balanced else "",
        "balanced wrong": decimals(one.balanced.wrong_rate.measured if one.balanced else None),
        "agrees": wording.agreement(one) if isinstance(one, RunResult) else "yes" if one.agrees else "NO",
    }


def _times(seconds: dict[str, float]) -> str:
    return " or ".join(f"{duration(value)} as {schedule}" for schedule, value in seconds.items())


def _one(result: RunResult, *, in_full: bool) -> None:
    started = f", begun {local_time(result.started)}" if result.started else ""
    say(f"{wording.title(result)}{started}: {wording.experiment(result)}")
    size = f"{counted(result.trials, 'trial')} ({counted(result.photons, 'photon')})"
    say(f"{size}: {counts_text(result)}")
    if result.verdicts is not None:
        table(
            ["verdict", "trials"],
            [[str(k or "inconclusive"), f"{count:,}"] for k, count in result.verdicts.items()][:129],
        )
    elif result.trials:
        _rates_table(result)
    say(result.finding, *result.notes)
    if in_full and result.budget:
        before = [None, *(step.success for step in result.budget)]
        rows = [
            [
                step_text(step, result),
                f"{step.success:.5f}",
                "" if last is None else f"{step.success - last:+z.5f}",
                f"{step.wrong:.5f}",
            ]
            for step, last in zip(result.budget, before, strict=False)
        ]
        table(["budget", "P_s", "change", "wrong"], rows)
    on_mock = result.provenance.get("mock")
    if result.provenance.get("calibration"):
        say(f"Run with the calibration of {result.provenance['calibration'][:19].replace('T', ' ')} UTC.")
        if keys := overruled_keys(result):
            say(f"The prediction does not have its {listed(keys)}, nor its measured response.")
    if not on_mock and result.feed_forward and (latency := wording.latency_text(result)):
        say(f"Feed-forward latency: {latency}.")
    if result.estimated_bench_time_s:
        say(f"On the bench this would take {_times(result.estimated_bench_time_s)}.")
    elif result.bench_time_s:
        say(f"{'On the bench this would take' if on_mock else 'The run took'} {duration(result.bench_time_s)}.")


def _rates_table(result: RunResult) -> None:
    success, wrong, balanced = result.success, result.wrong_rate, result.balanced
    header = ["", f"{'simulated' if result.simulated else 'measured'} (95 %)", "predicted", "ideal"]
    rows = [
        [
            "P_s, post-selected" if result.post_selected else "P_s",
            wording.rate_text(success),
            predicted_text(success),
            f"{success.ideal:.5f}",
        ],
        ["wrong", wording.rate_text(wrong), predicted_text(wrong), "0"],
    ]
    if balanced:
        for name, rate in (("P_s, balanced", balanced), ("wrong, balanced", balanced.wrong_rate)):
            rows.append([name, wording.rate_text(rate), predicted_text(rate), ""])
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
