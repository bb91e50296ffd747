"""The report of a list of runs: one self-contained HTML page."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from qcp_protocols import InputError

from .._analysis import cells
from .._analysis.balanced import BalancedRate
from .._analysis.numbers import Rate
from .._analysis.result import RunResult, title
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
    "efficiency": "The probability of the right verdict, and of a wrong one, for each change point.",
    "verdicts": "Where the verdicts fell.",
    "responses": "The share of each outcome at each strength. The open mark of the same shape is its prediction.",
    "drift": "P_s and the wrong rate along the run. The trials of one block overlap in time, which hides drift.",
    "lock": "The error of the phase that each correction found, and where it left the piezo.",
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
        summary=summarise(runs, pooled=pool),
        title=title,
        cells=cells,
        methods=methods(runs, pool=pool),
        main_table=_main_table(runs),
    )


def _main_table(runs: Runs) -> tuple[dict[str, str], list[dict[str, list[str]]]]:
    """What all runs share, and a row for each. A cell has a line for the figure, and others for what goes with it."""
    shared, own = cells.shared_and_own([cells.settings_of(run) for run in runs])
    rows = []
    for run, settings in zip(runs, own, strict=True):
        marks = ["simulated" if run.simulated else "", "post-selected" if run.post_selected else ""]
        row = {
            "run": [Labels(runs).of(run), local_time(run.started) if run.started else "", *marks],
            "experiment": [f"{name}: {text[:40]}" for name, text in settings.items() if text],
            "trials": [f"{run.trials:,}", *cells.counts_text(run).split(", ")],
            "P_s": [*_rate_lines(run.success, 1), *_limits(run)],
            "wrong verdicts / %": _rate_lines(run.wrong_rate, 100),
            "balanced P_s": _rate_lines(run.balanced, 1) if run.balanced else [],
            "balanced wrong / %": _rate_lines(run.balanced.wrong_rate, 100) if run.balanced else [],
            "agrees": [cells.agreement(run)],
        }
        rows.append({name: list(filter(None, lines)) for name, lines in row.items()})
    return shared, [{name: row[name] for name in row if any(one[name] for one in rows)} for row in rows]


def _rate_lines(rate: Rate | BalancedRate, scale: int) -> list[str]:
    def text(value: float | None) -> str:
        return f"{scale * (value or 0.0):.{4 if scale == 1 else 3}f}"

    predicted = f"predicted {text(rate.predicted)}{f' ± {text(rate.error)}' if rate.error else ''}"
    if rate.measured is None:
        return ["not scored", predicted]
    return [text(rate.measured), f"{text(rate.low)} to {text(rate.high)}", predicted]


def _limits(run: RunResult) -> list[str]:
    """At the overlap that was measured, if it was."""
    found = run.overlap_measured or run.success
    at = f"at c = {run.overlap_measured.measured:.3f}:" if run.overlap_measured else ""
    bound = "" if found.global_bound is None else f"error-free bound {found.global_bound:.4f}"
    return [at, ", ".join([f"ideal {found.ideal:.4f}", *tools_of(run)]), bound]
