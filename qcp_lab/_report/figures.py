"""Which figures a list of runs gets, by name, and which runs go into each."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .._analysis.advantage import advantages
from .._analysis.difference import Shown
from .._analysis.pooling import Pool, points_of, runs_in
from .._analysis.result import RunResult
from .._analysis.runs import Labels, Runs, as_runs
from .._files.text import Progress
from .._files.words import counted, file_stem
from .bound_figure import bound_figure
from .readings import readings_figures, sheet_among
from .run_figures import efficiency_figure, run_figures
from .style import save, styled, title_of
from .success_figures import advantage_figure, hypotheses, split, success_by_length, success_by_overlap

MOST_DETAILED = 4
_MOST_POOLS = 4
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


@styled
def overview_figures(runs: Runs, *, pooled: bool, each_length: bool = True) -> dict[str, Figure]:
    """Those against the bounds are of the runs whose change points are uniform, as the bounds assume.

    With several n, `each_length` adds a `bound` figure for each to the one of all.
    """
    scored = [one for one in points_of(runs, pooled=pooled) if one.success.measured is not None]
    uniform = [one for one in scored if one.success.global_bound is not None]
    not_drawn = sum(run.trials > 0 and (run.success.global_bound is None or run.correct is None) for run in runs)

    def title(group: Sequence[Shown]) -> str:
        text = title_of(list(dict.fromkeys(run for one in group for run in runs_in(one))), excluded=len(runs.excluded))
        if pools := sum(isinstance(one, Pool) for one in group):
            text += ", pooled" if pools == len(group) else ", partly pooled"
        return text + (f", {counted(not_drawn, 'run')} without uniform change points left out" if not_drawn else "")

    found = {}
    if compared := [one for one in advantages(runs, pool=pooled) if one.best_control is not None]:
        sides = [side for one in compared for side in (one.run, one.control)]
        found["advantage"] = advantage_figure(compared, title(sides))
    by_length = split(uniform, hypotheses)
    if uniform:
        found["bound"] = bound_figure(uniform, compared, title(uniform))
    for n, group in by_length.items():
        suffix = f"-n{n}" if len(by_length) > 1 else ""
        found[f"success{suffix}"] = success_by_overlap(n, group, title(group))
        if suffix and each_length:
            found[f"bound{suffix}"] = bound_figure(group, compared, title(group))
    by_overlap = split(uniform, lambda one: one.overlap)
    by_overlap = {c: group for c, group in by_overlap.items() if len(set(map(hypotheses, group))) > 1}
    for overlap, group in by_overlap.items():
        suffix = f"-c{overlap:g}" if len(by_overlap) > 1 else ""
        found[f"length{suffix}"] = success_by_length(overlap, group, title(group))
    pools = sorted((one for one in scored if isinstance(one, Pool)), key=lambda one: abs(one.overlap - 0.5))
    for one in pools[:_MOST_POOLS]:
        found[f"efficiency-pool{file_stem(Labels(runs).of(one.runs[0]))}"] = efficiency_figure(one)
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
