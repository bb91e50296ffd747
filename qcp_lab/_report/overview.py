"""The figures that hold all runs of one length of string, against what quantum mechanics allows."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import qcp_protocols as qp
from qcp_protocols.arrays import Floats
from qcp_protocols.theory import MAX_BOUND_N, bound_curve

from .._analysis.balanced import BalancedRate
from .._analysis.numbers import Rate
from .._analysis.pooling import Pool, points_of, runs_in
from .._analysis.result import RunResult
from .._analysis.runs import Runs
from .._files.words import counted
from .style import BLUE, GREEN, ORANGE, PURPLE, STYLE, VERMILION, legend_beneath, points, title_of, titled_canvas

_Point = RunResult | Pool
_OVERLAPS_IN_A_LEGEND = 3
_WRONG_TICKS = (0, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 1)
_COLOURS, _MARKERS = (BLUE, VERMILION, GREEN, ORANGE, "#56B4E9"), "os^Dv<>P"
_PREDICTED: Any = {"markersize": 6.5, "markeredgewidth": 0, "alpha": 0.3}
_BALANCED: Any = {"markersize": 3.5, "markerfacecolor": "none", "markeredgewidth": 0.7, "zorder": 3}
_DISAGREES: Any = {"marker": "x", "color": "k", "linestyle": "", "markersize": 6, "markeredgewidth": 0.6, "zorder": 4}


def overview_figures(runs: Runs, *, pooled: bool) -> dict[str, Figure]:
    """Of the runs whose change points are uniform, as the bounds assume."""
    groups: dict[int, list[_Point]] = {}
    for point in points_of(runs, pooled=pooled):
        if point.success.measured is not None and point.success.global_bound is not None:
            groups.setdefault(runs_in(point)[0]._record.plan.hypotheses, []).append(point)
    found, not_drawn = (
        {},
        sum(run.trials > 0 and (run.success.global_bound is None or run.agrees is None) for run in runs),
    )
    with matplotlib.rc_context(STYLE):
        for n, group in groups.items():
            suffix = f"-n{n}" if len(groups) > 1 else ""
            title = title_of([run for point in group for run in runs_in(point)], excluded=len(runs.excluded))
            title += ", pooled" if any(isinstance(point, Pool) for point in group) else ""
            title += f", {counted(not_drawn, 'run')} without uniform change points left out" if not_drawn else ""
            found[f"success{suffix}"] = _success(n, group, title)
            if n <= MAX_BOUND_N:
                found[f"bound{suffix}"] = _bound(n, group, title)
    return found


def _series(results: Sequence[_Point]) -> dict[str, list[_Point]]:
    """By their label, which names the strategy, the rule for lost photons, and whatever else differs."""
    described = [
        (
            "simulated" if one.simulated else "measured",
            one.layout,
            f"0 {one.zero_port}",
            f"guard {one.guard}" if one.guard else "no guard",
        )
        for one in results
    ]
    differs = [len(set(column)) > 1 for column in zip(*described, strict=True)]
    series: dict[str, list[_Point]] = {}
    for one, words in zip(results, described, strict=True):
        loss = "post-selected" if one.post_selected else "no post-selection"
        series.setdefault(", ".join([one.strategy, loss, *itertools.compress(words, differs)]), []).append(one)
    return series


def _columns(rates: Sequence[Rate | BalancedRate]) -> Floats:
    """Measured, low, high and predicted."""
    return np.array([[rate.measured, rate.low, rate.high, rate.predicted] for rate in rates], float).T


def _success(n: int, results: list[_Point], title: str) -> Figure:
    series, failing = _series(results), [one for one in results if one.agrees is False]
    has_balanced = any(one.balanced for one in results)
    rows = len(series) + 1 + bool(failing) + has_balanced
    figure, (top, middle, bottom) = titled_canvas(title, (2.2, 0.8, 0.9), legend_rows=rows)
    grid = np.linspace(0, 1, 101 if n < 2_000 else 21).tolist()
    online = [qp.ideal_verdicts(overlap=c, strengths=qp.strengths(n=n, overlap=c)).success_probability for c in grid]
    curves = top.plot(grid, online, color=PURPLE, linewidth=1.6, label="best online strategy")
    curves += top.plot(grid, [qp.global_bound(n=n, overlap=c) for c in grid], "k--", label="global bound")
    top.legend(
        handles=curves,
        loc="upper right",
        title=f"$n$ = {n}, with no wrong verdicts:",
        alignment="left",
        title_fontsize=7,
    )
    middle.axhline(0, color="0.5", linewidth=0.6)
    entries: dict[str, Any] = {}
    for (label, some), colour, marker in zip(series.items(), itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)):
        overlaps, look = [one.overlap for one in some], {"color": colour, "fmt": marker}
        for axes, rates in ((top, [one.success for one in some]), (bottom, [one.wrong_rate for one in some])):
            measured, low, high, predicted = _columns(rates)
            axes.plot(overlaps, predicted, marker, color=colour, **_PREDICTED)
            points(axes, overlaps, measured, low, high, label=label, **look)
        measured, low, high, predicted = _columns([one.success for one in some])
        points(middle, overlaps, measured - predicted, low - predicted, high - predicted, **look)
        entries[f"{label} (95 %)"] = top.containers[-1]
        balanced = [(one.overlap, one.balanced.measured) for one in some if one.balanced]
        top.plot(*np.reshape(balanced, (-1, 2)).T, marker, color=colour, **_BALANCED)
    if has_balanced:
        (entries["open: $P_s$ with balanced detectors"],) = top.plot([], [], "o", color="0.3", **_BALANCED)
    (entries["pale: prediction"],) = top.plot([], [], "o", color="0.3", **_PREDICTED)
    if failing:
        overlaps, (measured, _, _, predicted) = [one.overlap for one in failing], _columns([f.success for f in failing])
        (entries["disagrees with its prediction"],) = top.plot(overlaps, measured, **_DISAGREES)
        middle.plot(overlaps, measured - predicted, **_DISAGREES)
        bottom.plot(overlaps, [one.wrong_rate.measured or 0.0 for one in failing], **_DISAGREES)
    top.set(ylabel="$P_s$", xlim=(-0.02, 1.02), ylim=(-0.02, 1.03))
    middle.set_ylabel("residual")
    most = 1.15 * _columns([one.wrong_rate for one in results]).max()
    bottom.set(xlabel="overlap $c$", ylabel="wrong / %", ylim=(-0.08 * most, most))
    bottom.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}")
    legend_beneath(figure, entries, 1)
    return figure


def _bound(n: int, results: list[_Point], title: str) -> Figure:
    """Each run in the plane of wrong rate and P_s, beneath the best that any measurement can do at its overlap."""
    figure, (axes,) = titled_canvas(title, (2.6,), legend_rows=3)
    overlaps = sorted({result.overlap for result in results})
    colours = _colours(figure, axes, overlaps)
    most = min(max(0.03, *(1.3 * (result.wrong_rate.high or 0) for result in results)), 1.0)
    # The bound rises as the root of the wrong rate, so on this axis it starts as a straight line.
    wrong = np.linspace(0, np.sqrt(most), 120) ** 2
    curves = {}
    for overlap, colour in colours.items():
        label = f"bound with errors, $c$ = {overlap:g}" if len(overlaps) <= _OVERLAPS_IN_A_LEGEND else None
        curves[overlap] = bound_curve(n, overlap, wrong)
        axes.plot(wrong, curves[overlap], "--", color=colour, label=label)
    for result in results:
        # A thin line leads from each run up to its own curve.
        x, y = result.wrong_rate.measured or 0.0, result.success.measured or 0.0
        axes.plot(
            [x, x], [y, np.interp(x, wrong, curves[result.overlap])], color=colours[result.overlap], linewidth=0.3
        )
        _place(axes, result.wrong_rate, result.success, color=colours[result.overlap], marker="o")
        if result.balanced:
            balanced = result.balanced
            _place(
                axes, balanced.wrong_rate, balanced, color=colours[result.overlap], marker="s", markerfacecolor="white"
            )
    axes.plot([], [], "o", color="0.3", label="as counted (95 %)")
    if any(result.balanced for result in results):
        axes.plot([], [], "s", color="0.3", markerfacecolor="white", label="with balanced detectors")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
    ticks = [tick for tick in _WRONG_TICKS if tick == 0 or most / 40 < tick <= most]
    axes.set_xticks(ticks, [f"{100 * tick:g}" for tick in ticks])
    axes.set(xlabel="wrong verdicts / % of the trials", ylabel=f"$P_s$ at $n$ = {n}", xlim=(-most / 2000, most))
    axes.set_ylim(bottom=-0.02)
    handles, labels = axes.get_legend_handles_labels()
    legend_beneath(figure, dict(zip(labels, handles, strict=True)), 2)
    return figure


def _colours(figure: Figure, axes: Axes, overlaps: Sequence[float]) -> dict[float, Any]:
    if len(overlaps) <= _OVERLAPS_IN_A_LEGEND:
        return dict(zip(overlaps, (BLUE, VERMILION, GREEN), strict=False))
    scale = ScalarMappable(Normalize(0, 1), "viridis")
    figure.subplots_adjust(right=0.93)
    figure.colorbar(scale, ax=axes, label="overlap $c$")
    axes.plot([], [], "--", color="0.3", label="bound with errors")
    return {overlap: scale.to_rgba(np.array(overlap)) for overlap in overlaps}


def _place(axes: Axes, wrong: Rate | BalancedRate, success: Rate | BalancedRate, **style: Any) -> None:
    x, left, right, _ = _columns([wrong])
    y, low, high, _ = _columns([success])
    points(axes, x, y, low, high, xerr=np.maximum([x - left, right - x], 0), fmt=style.pop("marker"), **style)
