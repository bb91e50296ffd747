"""Which figures hold several runs, and which runs go into each."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import matplotlib
from matplotlib.figure import Figure

from .._analysis.advantage import advantages
from .._analysis.difference import Shown
from .._analysis.pooling import Pool, points_of, runs_in
from .._analysis.result import analysis_of
from .._analysis.runs import Labels, Runs
from .._files.words import counted, file_stem
from .bound_figure import bound_figure
from .run_figures import efficiency_figure
from .style import STYLE, title_of
from .success_figures import advantage_figure, success_by_length, success_by_overlap

_MOST_POOLS = 4
_Key = TypeVar("_Key", bound=Hashable)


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
    with matplotlib.rc_context(STYLE):
        if compared := [one for one in advantages(runs, pool=pooled) if one.best_control is not None]:
            sides = [side for one in compared for side in (one.run, one.control)]
            found["advantage"] = advantage_figure(compared, title(sides))
        by_length = _grouped(uniform, _hypotheses)
        if uniform:
            found["bound"] = bound_figure(uniform, compared, title(uniform))
        for n, group in by_length.items():
            suffix = f"-n{n}" if len(by_length) > 1 else ""
            found[f"success{suffix}"] = success_by_overlap(n, group, title(group))
            if suffix and each_length:
                found[f"bound{suffix}"] = bound_figure(group, compared, title(group))
        by_overlap = _grouped(uniform, lambda one: one.overlap)
        by_overlap = {c: group for c, group in by_overlap.items() if len(set(map(_hypotheses, group))) > 1}
        for overlap, group in by_overlap.items():
            suffix = f"-c{overlap:g}" if len(by_overlap) > 1 else ""
            found[f"length{suffix}"] = success_by_length(overlap, group, title(group))
    pools = sorted((one for one in scored if isinstance(one, Pool)), key=lambda one: abs(one.overlap - 0.5))
    for one in pools[:_MOST_POOLS]:
        found[f"efficiency-pool{file_stem(Labels(runs).of(one.runs[0]))}"] = efficiency_figure(one)
    return found


def _hypotheses(one: Shown) -> int:
    return analysis_of(runs_in(one)[0]).plan.hypotheses


def _grouped(shown: Sequence[Shown], key: Callable[[Shown], _Key]) -> dict[_Key, list[Shown]]:
    groups: dict[_Key, list[Shown]] = {}
    for one in shown:
        groups.setdefault(key(one), []).append(one)
    return groups
