"""The report of a list of runs: one self-contained HTML page."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from qcp_protocols import InputError
from qcp_protocols.optics import LAYOUTS, BenchModel

from .._analysis import many_runs, wording
from .._analysis.advantage import advantages, on_idle_controls
from .._analysis.calibration_wording import element_rows
from .._analysis.pooling import pool as pools_of
from .._analysis.result import RunResult
from .._analysis.runs import Labels, as_runs
from .._files.text import Progress
from .._files.words import local_time
from .figures import detailed
from .html import check_page_name, write_page
from .methods import methods
from .overview import overview_figures
from .run_figures import run_figures

_CAPTIONS = {
    "advantage": "P_s with feed-forward, less that of its control, and the wrong rates of both.",
    "success": "P_s and the wrong rate against the overlap. The curves are for perfect parts and no guard.",
    "length": "P_s and the wrong rate against the length of the string. The curves are for perfect parts and no guard.",
    "bound": "The highest P_s that any measurement can reach if it may err so often. The axis is a square root.",
    "efficiency": "The probability of the right verdict, and of a wrong one, for each change point.",
    "verdicts": "Where the verdicts fell.",
    "responses": "The share of each outcome at each strength. The open mark of the same shape is its prediction.",
    "drift": "P_s and the wrong rate along the run.",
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
    if not runs:
        raise InputError("There is no run to report on.")
    overview, figures = overview_figures(runs, pooled=pool), {run: run_figures(run) for run in detailed(runs)}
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
        words=wording,
        together=many_runs,
        labels=Labels(runs),
        pools=[one for one in pools_of(runs) if len(one.runs) > 1] if pool else [],
        advantages=advantages(runs, pool=pool),
        idle_controls=partial(on_idle_controls, pooled=pool),
        methods=methods(runs, pool=pool),
        local_time=local_time,
        used_rows=_used_rows,
    )


def _used_rows(result: RunResult) -> list[tuple[str, str]]:
    """The values behind the prediction, without those of a perfect part."""
    perfect = asdict(BenchModel(layout=result._record.plan.model.layout))
    rows, always = [], ["layout", "zero_port", *(["visibility"] if LAYOUTS[result.layout].arm else [])]
    for key, value in result.used["bench"].items():
        if isinstance(value, dict) and value != perfect[key]:
            rows.append((key, ", ".join(f"{name} {number:.4g}" for name, number in value.items())))
        elif key in always or value != perfect[key]:
            rows.append((key, f"{value:.5g}" if isinstance(value, float) else str(value)))
    if calibration := result._record.calibration:
        rows += [(name, text) for name, text in element_rows(calibration)]
    return rows
