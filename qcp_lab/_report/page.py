"""The report of a list of runs: one self-contained HTML page."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from qcp_protocols import InputError

from .._analysis import cells
from .._analysis.answer import kind_text
from .._analysis.difference import Shown
from .._analysis.finding import by_weight
from .._analysis.pooling import Pool
from .._analysis.result import RunResult, title
from .._analysis.runs import Labels, Runs, as_runs
from .._analysis.summary import summarise
from .._files.text import Progress
from .figures import detailed, overview_figures
from .html import check_page_name, write_page
from .methods import methods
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
        weighty=cells.worth_telling(summary.remarks),
        title=title,
        cells=cells,
        methods=methods(runs, pool=pool),
    )


def _lead(one: Shown, runs: Runs) -> str:
    """The figures to quote."""
    success, wrong = cells.rates_to_quote(one)
    who = f"The pool of {Labels(runs).some(one.runs, capital=False)}" if isinstance(one, Pool) else "The run"
    kind = kind_text(one.simulated, one.post_selected) + (", balanced" if one.balanced else "")
    return f"{who} has a {kind} P_s of {success}. Wrong trials: {wrong}."
