"""The figures of a list of runs, by name."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .._analysis.result import RunResult
from .._analysis.runs import Labels, as_runs
from .._files.text import Progress
from .._files.words import file_stem
from .overview import overview_figures
from .readings import readings_figures, sheet_among
from .run_figures import run_figures
from .style import save

MOST_DETAILED = 4
_OF_THE_PAPER = re.compile(r"(bound|advantage|(success|length)(-.*)?)\.pdf")


def figures(results: RunResult | Sequence[RunResult], *, pool: bool = False) -> dict[str, Figure]:
    """The report's figures by name: `success` (the paper's Fig. 1), `bound`, and detailed ones for up to four runs.

    `bound` is P_s against the wrong rate. With several n there is `length` too, and with a control `advantage`.
    Those of a run are `efficiency`, `verdicts`, `responses`, `drift`, `lock` and `latency`. Where there are several
    runs each name ends in the run's id, and the runs that disagree come first. With `pool`, runs that are alike share
    a point, and get an `efficiency-pool` figure.
    """
    return _figures(results, pool=pool, idle_too=True)


def _figures(results: RunResult | Sequence[RunResult], *, pool: bool, idle_too: bool) -> dict[str, Figure]:
    if sheet := sheet_among(results):
        return readings_figures(sheet)
    runs = as_runs(results)
    found = overview_figures(runs, pooled=pool)
    for run in detailed(runs):
        suffix = f"-run{file_stem(Labels(runs).of(run))}" if len(runs) > 1 else ""
        found |= {name + suffix: figure for name, figure in run_figures(run, idle_too=idle_too).items()}
    return found


def save_figures(
    results: RunResult | Sequence[RunResult],
    folder: str | os.PathLike[str],
    *,
    pool: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Each figure that can show anything, as PDF and as PNG. `progress` is told the share that is done."""
    paths, drawn = [], _figures(results, pool=pool, idle_too=False)
    for done, (name, figure) in enumerate(drawn.items()):
        if progress:
            progress(done / len(drawn))
        for ending in ("pdf", "png"):
            paths.append(Path(folder) / f"{name}.{ending}")
            save(figure, paths[-1])
    return paths


def for_the_paper(paths: Sequence[Path]) -> list[str]:
    return [path.name for path in paths if _OF_THE_PAPER.fullmatch(path.name)]


def detailed(results: Sequence[RunResult]) -> list[RunResult]:
    """Those that disagree, and then those nearest to the paper's overlap of 1/2."""
    ranked = sorted((r for r in results if r.trials), key=lambda r: (r.agrees is not False, abs(r.overlap - 0.5)))
    return ranked[:MOST_DETAILED]
