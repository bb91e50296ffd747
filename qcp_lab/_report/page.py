"""The report of a list of runs: one self-contained HTML page."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from qcp_protocols import InputError

from .._analysis import cells
from .._analysis.answer import kind_text, predicted_text, rate_text
from .._analysis.balanced import BalancedRate
from .._analysis.difference import Shown, leading_rates
from .._analysis.finding import by_weight
from .._analysis.numbers import Rate
from .._analysis.pooling import Pool, runs_in
from .._analysis.result import RunResult, title
from .._analysis.run_findings import LOCK_HELD
from .._analysis.runs import Labels, Runs, as_runs
from .._analysis.summary import summarise
from .._files.text import Progress
from .._files.words import local_time
from .figures import detailed
from .html import check_page_name, write_page
from .methods import methods
from .methods_on_the_rules import tools_of
from .overview import overview_figures
from .readings import sheet_among, write_readings_report
from .run_figures import run_figures

_NEVER_WRONG = (
    "The curves are for perfect parts and the paper's rule, which never err. A run that errs may exceed them."
)
_CAPTIONS = {
    "advantage": "The advantage at equal error, and the wrong rates of both sides. Over an untuned control it is only "
    "the difference in P_s.",
    "success": f"P_s and the wrong rate against the overlap. {_NEVER_WRONG}",
    "length": f"P_s and the wrong rate against the length of the string. {_NEVER_WRONG}",
    "bound": "P_s against the wrong rate. The curves are what tuning is predicted to reach on the believed bench, as λ "
    "varies. No measurement that errs so often can exceed the dashed bound.",
    "efficiency": "The probability of the right verdict, and of a wrong one, for each change point. γ(k) is the "
    "first for the best error-free measurement on the whole string. Only its mean over k is a bound, so a run or a "
    "control may exceed it at some k.",
    "verdicts": "Where the verdicts fell.",
    "responses": "The share of each outcome at each strength. The open mark of the same shape is its prediction.",
    "drift": "P_s and the wrong rate along the run. The trials of one block overlap in time, which hides drift.",
    "lock": "The error of the phase that each correction found, and where it left the piezo. The log has no time "
    "for a loss, so any losses are marked at the slowest corrections.",
    "latency": "From an outcome in hand to the next setting settled.",
}


def write_report(
    results: RunResult | Sequence[RunResult],
    path: str | os.PathLike[str],
    *,
    pool: bool = False,
    progress: Progress | None = None,
) -> None:
    """The findings, figures, methods and provenance of these runs. The page loads nothing and runs no script.

    With `pool`, runs that are alike are also added up. `progress` is told the share that is done.
    """
    runs = as_runs(results)
    check_page_name(Path(path))
    if sheet := sheet_among(results):
        write_readings_report(sheet, Path(path))
        return
    if not runs:
        raise InputError("There is no run to report on.")
    overview = overview_figures(runs, pooled=pool, each_length=False)
    figures = {run: run_figures(run) for run in detailed(runs)}
    summary = summarise(runs, pooled=pool)
    quoted: Sequence[Shown] = [] if summary.advantages else runs if len(runs) == 1 else summary.sound_pools
    done, images = itertools.count(), len(overview) + sum(map(len, figures.values()))
    write_page(
        Path(path),
        "page.html",
        on_image=lambda: progress(next(done) / images) if progress else None,
        results=runs,
        simulated=any(run.simulated for run in runs),
        overview=overview,
        figures=figures,
        captions=_CAPTIONS,
        summary=summary,
        leads=[_lead(one, runs) for one in quoted if one.success.measured is not None],
        weight=by_weight(summary.answers)[0].weight,
        weighty=[one for one in summary.remarks if one.weight != "detail" or one.statement.endswith(LOCK_HELD)],
        filled_columns=_filled_columns,
        title=title,
        cells=cells,
        methods=methods(runs, pool=pool),
        main_table=_main_table([*summary.sound_pools, *runs], runs),
    )


def _lead(one: Shown, runs: Runs) -> str:
    """The figures to quote."""
    success, wrong = leading_rates(one)
    who = f"The pool of {Labels(runs).some(one.runs, capital=False)}" if isinstance(one, Pool) else "The run"
    kind = kind_text(one.simulated, one.post_selected) + (", balanced" if one.balanced else "")
    return (
        f"{who} has a {kind} P_s of {rate_text(success).replace('(', '(95 %: ')}, predicted "
        f"{predicted_text(success, decimals=4)}. Wrong trials: {rate_text(wrong, as_percent=True)}, predicted "
        f"{predicted_text(wrong, as_percent=True)}."
    )


def _filled_columns(rows: Sequence[Mapping[str, object]]) -> list[str]:
    return [name for name in rows[0] if any(row[name] for row in rows)]


def _main_table(points: Sequence[Shown], runs: Runs) -> tuple[dict[str, str], list[dict[str, list[str]]]]:
    """What all share, and a row for each. A cell has a line for the figure, and others for what goes with it."""
    shared, own = cells.shared_and_own([cells.settings_of(runs_in(one)[0]) for one in points])
    labels, rows = Labels(runs), []
    for one, settings in zip(points, own, strict=True):
        if isinstance(one, Pool):
            who = ["pool", " + ".join(map(labels.of, one.runs))]
            counts = [f"{one.correct:,} correct", f"{one.wrong:,} wrong"]
        else:
            who = [labels.of(one), local_time(one.started) if one.started else ""]
            counts = cells.counts_text(one).split(", ")
        row = {
            "run": [*who, "simulated" if one.simulated else "", "post-selected" if one.post_selected else ""],
            "experiment": [f"{name}: {text[:40]}" for name, text in settings.items() if text],
            "trials": [f"{one.trials:,}", *counts],
            "P_s": [*_rate_lines(one.success, 1), *_limits(one)],
            "wrong verdicts / %": _rate_lines(one.wrong_rate, 100),
            "balanced P_s": _rate_lines(one.balanced, 1) if one.balanced else [],
            "balanced wrong / %": _rate_lines(one.balanced.wrong_rate, 100) if one.balanced else [],
            "agrees": [cells.agreement(one)],
        }
        rows.append({name: list(filter(None, lines)) for name, lines in row.items()})
    names = _filled_columns(rows)
    return shared, [{name: row[name] for name in names} for row in rows]


def _rate_lines(rate: Rate | BalancedRate, scale: int) -> list[str]:
    def text(value: float | None) -> str:
        return f"{scale * (value or 0.0):.{4 if scale == 1 else 3}f}"

    predicted = f"predicted {text(rate.predicted)}{f' ± {text(rate.error)}' if rate.error else ''}"
    if rate.measured is None:
        return ["not scored", predicted]
    return [text(rate.measured), f"{text(rate.low)} to {text(rate.high)}", predicted]


def _limits(run: Shown) -> list[str]:
    """At the overlap that was measured, if it was."""
    found = run.overlap_measured or run.success
    at = f"at c = {run.overlap_measured.measured:.3f}:" if run.overlap_measured else ""
    bound = "" if found.global_bound is None else f"error-free bound {found.global_bound:.4f}"
    return [at, ", ".join([f"ideal {found.ideal:.4f}", *tools_of(runs_in(run)[0])]), bound]
