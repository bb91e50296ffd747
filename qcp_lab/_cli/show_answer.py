"""The results of runs in short: the answer, and then what could change it."""

from collections.abc import Sequence

from .._analysis import cells
from .._analysis.answer import predicted_text, rate_text
from .._analysis.difference import leading_rates
from .._analysis.finding import Finding
from .._analysis.overlap_wording import overlap_text
from .._analysis.pooling import Pool, runs_in
from .._analysis.result import RunResult, title
from .._analysis.run_findings import LOCK_HELD
from .._analysis.runs import Labels, Runs
from .._analysis.summary import Summary, estimated_time
from .._files.words import counted, strategy_text
from .show import NARROW, say_narrowly, table

_LONGEST_LABEL = 18


def show_answer(summary: Summary) -> None:
    runs = summary.runs
    if len(runs) == 1:
        _one(runs[0])
    elif runs:
        _many(summary)
    told = [one for one in summary.remarks if one.weight != "detail" or one.statement.endswith(LOCK_HELD)]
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
    if run.overlap_measured:
        say_narrowly(f"Measured c: {overlap_text(run.overlap_measured)}")


def _rates(one: RunResult | Pool) -> None:
    success, wrong = leading_rates(one)
    name = "Balanced P_s" if one.balanced else "P_s"
    say_narrowly(
        f"{name}: {rate_text(success).replace('(', '(95 %: ')}, predicted {predicted_text(success, decimals=4)}",
        f"Wrong trials: {rate_text(wrong, as_percent=True)}, predicted {predicted_text(wrong, as_percent=True)}",
    )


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
    balanced = " P_s is balanced where photons were discarded." if any(run.balanced for run in runs) else ""
    say_narrowly(f"Each ± spans the 95 % interval.{balanced}", *map(_told, answers))


def _told(answer: Finding) -> str:
    return answer.explanation if answer.weight == "problem" else answer.statement


def _rows(points: Sequence[RunResult | Pool], noun: str, runs: Runs) -> None:
    """A setting in which they differ gets a column if there is room."""
    labels = Labels(runs)
    shared, own = cells.shared_and_own([cells.short_settings_of(one) for one in points])
    names = [{noun: "+".join(map(labels.of, runs_in(one)))} for one in points]
    rates = [cells.short_rates(one) for one in points]

    def rows_with(columns: list[str]) -> list[dict[str, str]]:
        settings = [{column: one[column] for column in columns} for one in own]
        return [name | setting | rate for name, setting, rate in zip(names, settings, rates, strict=True)]

    shown: list[str] = []
    for column in own[0]:
        if _width(_with_short_labels(rows_with([*shown, column]), _LONGEST_LABEL)) <= NARROW:
            shown.append(column)
    said = [f"{name} = {shared[name]}" for name in ("n", "c", "strategy", "control", "trials") if shared.get(name)]
    if hidden := [column for column in own[0] if column not in shown]:
        said.append(f"differing also in {', '.join(hidden)}")
    kind = "SIMULATED " if all(one.simulated for one in points) else ""
    say_narrowly(", ".join([counted(len(points), kind + noun), *said]) + ":")
    _fitted(rows_with(shown))


def _fitted(rows: list[dict[str, str]]) -> None:
    """The first column gives way, since a number is never cut."""
    room = NARROW - _width([dict(list(row.items())[1:]) for row in rows]) - 2
    table(list(rows[0]), [list(row.values()) for row in _with_short_labels(rows, max(room, 4))], may_stack=False)


def _with_short_labels(rows: list[dict[str, str]], longest: int) -> list[dict[str, str]]:
    first = next(iter(rows[0]))
    return [row | {first: f"…{row[first][1 - longest :]}"} if len(row[first]) > longest else row for row in rows]


def _width(rows: list[dict[str, str]]) -> int:
    return sum(2 + max(len(name), *(len(row[name]) for row in rows)) for name in rows[0])
