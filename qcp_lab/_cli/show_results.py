"""The results of an analysis, for people. In short they are the answer, and then what could change it."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from .._analysis import calculated_cells, cells
from .._analysis.calculated import ReadingsResult
from .._analysis.finding import Finding
from .._analysis.overlap_wording import overlap_text
from .._analysis.pooling import Pool, runs_in
from .._analysis.result import RunResult, title
from .._analysis.runs import Labels, Runs
from .._analysis.summary import Summary, estimated_time
from .._files.words import counted, listed, local_time, strategy_text
from .show import NARROW, say, say_narrowly, table, table_of

_LONGEST_LABEL = 18


def show_summary(summary: Summary, *, verbose: bool) -> None:
    if verbose:
        _in_full(summary)
    else:
        _in_short(summary)
    for file, results in itertools.groupby(summary.runs.readings, key=lambda one: one.file):
        _sheet(file, list(results))


def _in_short(summary: Summary) -> None:
    runs = summary.runs
    if len(runs) == 1:
        _one(runs[0])
    elif runs:
        _many(summary)
    told = cells.worth_telling(summary.remarks)
    if runs and told:
        print()
    for one in told:
        say_narrowly(one.statement if one.weight == "caveat" else one.explanation, hanging="  ")
    if runs:
        print()
        say_narrowly(" ".join([*estimated_time(runs), "--verbose says more."]))


def _one(run: RunResult) -> None:
    strategy = strategy_text(run.strategy, run.feed_forward)
    say_narrowly(f"{title(run)}: n = {run.n}, nominal c = {run.overlap:g}, {strategy}, {counted(run.trials, 'trial')}")
    print()
    answer = run.findings[0]
    if run.agrees and run.correct is not None:
        _rates(run)
        say_narrowly(answer.statement)
    else:
        say_narrowly(answer.explanation)
        if run.balanced:
            success, wrong = cells.rates_to_quote(run)
            say_narrowly(f"Balanced P_s: {success}", f"Balanced wrong rate: {wrong}")
    if run.overlap_measured:
        say_narrowly(f"Measured c: {overlap_text(run.overlap_measured)}")


def _rates(one: RunResult | Pool) -> None:
    success, wrong = cells.rates_to_quote(one)
    say_narrowly(f"{'Balanced P_s' if one.balanced else 'P_s'}: {success}", f"Wrong trials: {wrong}")


def _many(summary: Summary) -> None:
    runs, pools, answers = summary.runs, summary.sound_pools, list(summary.answers)
    if len(summary.advantages) == 1:
        say_narrowly(answers.pop(0).statement, "")
    elif summary.advantages:
        say_narrowly(cells.advantage_heading(summary.advantages))
        _fitted(cells.short_advantage_rows(summary.advantages, runs))
    if len(pools) == 1:
        which = Labels(runs).some(pools[0].runs, capital=False)
        say_narrowly(f"The pool of {which}, {counted(pools[0].trials, 'trial')}:")
        _rates(pools[0])
        answers.remove(pools[0].findings[0])
        say_narrowly(_told(pools[0].findings[0]), "")
    elif pools:
        _rows(pools, "pool", runs)
    _rows(runs, "run", runs)
    legend = "Each ± spans the 95 % interval."
    if any(run.balanced for run in runs):
        legend += " The table's rates are balanced where photons were discarded."
    say_narrowly(legend, *map(_told, answers))


def _told(answer: Finding) -> str:
    return answer.explanation if answer.weight == "problem" else answer.statement


def _rows(points: Sequence[RunResult | Pool], noun: str, runs: Runs) -> None:
    """A setting in which they differ gets a column if there is room. Which are controls is always shown."""
    labels = Labels(runs)
    shared, own = cells.shared_and_own([cells.short_settings_of(one) for one in points])
    names = [{noun: "+".join(map(labels.of, runs_in(one)))} for one in points]
    rates = [cells.short_rates(one) for one in points]
    shown: list[str] = []
    room = NARROW - _width(rates, rates[0]) - min(_width(names, [noun]), _LONGEST_LABEL + 2)
    for column in own[0]:
        if column == "control" or _width(own, [*shown, column]) <= room:
            shown.append(column)
    said = [f"{name} = {shared[name]}" for name in ("n", "c", "strategy", "control", "trials") if shared.get(name)]
    if hidden := [column for column in own[0] if column not in shown]:
        said.append(f"differing also in {', '.join(hidden)}")
    kind = "SIMULATED " if all(one.simulated for one in points) else ""
    say_narrowly(", ".join([counted(len(points), kind + noun), *said]) + ":")
    settings = [{column: one[column] for column in shown} for one in own]
    _fitted([name | setting | rate for name, setting, rate in zip(names, settings, rates, strict=True)])


def _fitted(rows: list[dict[str, str]]) -> None:
    """A label that is too long stands above its row, since nothing is cut."""
    first, *others = rows[0]
    room = NARROW - _width(rows, others) - 2
    lines = []
    for row in rows:
        lines += [row] if len(row[first]) <= room else [{first: row[first]}, row | {first: ""}]
    table_of(lines, may_stack=False)


def _width(rows: list[dict[str, str]], columns: Iterable[str]) -> int:
    return sum(2 + max(len(name), *(len(row[name]) for row in rows)) for name in columns)


def _in_full(summary: Summary) -> None:
    runs = summary.runs
    say(*(f"{run.provenance['file']}: {run.provenance['read_as']}" for run in runs if "read_as" in run.provenance))
    if len(summary.advantages) > 1:
        say(cells.advantage_heading(summary.advantages))
        table_of(cells.advantage_rows(summary.advantages, runs), may_stack=False)
    if len(runs) == 1:
        _one_in_full(runs[0])
    elif runs:
        heading, rows = cells.main_table([*summary.sound_pools, *runs], runs)
        lines: list[Sequence[str]] = []
        for row in rows:
            lines.append([""] * len(row))
            lines += itertools.zip_longest(*row.values(), fillvalue="")
        say(heading)
        table(list(rows[0]), lines, may_stack=False)
    say(*(one.explanation for one in summary.findings))
    if len(runs) > 1:
        say("--run ID shows one run in full.")
    elif runs and runs[0].budget:
        table_of(cells.budget_rows(runs[0]))


def _one_in_full(run: RunResult) -> None:
    started = f", begun {local_time(run.started)}" if run.started else ""
    say(f"{title(run)}{started}: {cells.experiment(run)}")
    say(f"{counted(run.trials, 'trial')} ({counted(run.photons, 'photon')}): {cells.counts_text(run)}")
    if run.verdicts is not None:
        rows = [[str(k or "inconclusive"), f"{count:,}"] for k, count in run.verdicts.items()]
        table(["verdict", "trials"], rows[:129])
    elif run.trials:
        table_of(cells.rate_rows(run))


def _sheet(file: str, results: Sequence[ReadingsResult]) -> None:
    kind, *others = results[0].findings
    say(f"{file}: {kind.explanation}")
    table_of(calculated_cells.rate_rows(results))
    say(*calculated_cells.on_the_overlaps(results), *(one.explanation for one in others if one.weight != "detail"))


def show_written(outputs: Sequence[tuple[str, Path]], runs: Runs, figures: Sequence[Path]) -> None:
    for what, path in outputs:
        say(f"Wrote the {what} to {path}." if runs or runs.readings else f"There is no run, so {path} was not written.")
    if any(what in ("report", "figures") for what, _ in outputs):
        from .._report.figures import MOST_DETAILED, detailed, for_the_paper

        if names := for_the_paper(figures):
            say_narrowly(
                f"For a paper, take {listed(names)}.", "The other figures show details, and each PNG repeats its PDF."
            )
        if len(runs) > MOST_DETAILED and (chosen := detailed(runs)):
            which = Labels(runs).some([run for run in runs if run in chosen])
            say_narrowly(
                f"{which} got figures of their own, since at most {MOST_DETAILED} do. For another's, add --run ID."
            )


def show_exports(written: Mapping[Path, RunResult], *, per_trial: bool) -> None:
    for output, result in written.items():
        count, what = (result.trials, "trials") if per_trial else (result.photons, "photons")
        run = "" if result.run_id is None else f" of run {result.run_id}"
        say(f"Wrote the {count:,} {'SIMULATED ' if result.simulated else ''}{what}{run} to {output}.")
        if result.excluded:
            say("That run is marked as EXCLUDED.")
        if per_trial:
            say("Each confidence holds for the bench as it is believed to be, with every change point equally likely.")
        if per_trial and result.agrees is False:
            say("The data DISAGREE with that belief, so the table has no confidences. `qcp-lab analyze` says why.")
