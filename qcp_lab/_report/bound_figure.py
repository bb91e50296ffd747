"""Each run in the plane of wrong rate and P_s, beneath the best that any measurement can do at its overlap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qcp_protocols.theory import bound_curve

from .._analysis.advantage import overlap_of
from .._analysis.balanced import BalancedRate
from .._analysis.difference import Shown
from .._analysis.numbers import Rate
from .style import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    VERMILION,
    legend_beneath,
    points,
    rate_columns,
    titled_canvas,
)

_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE)
_WRONG_TICKS = (0, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 1)


def bound_figure(n: int, results: Sequence[Shown], title: str) -> Figure:
    overlaps = sorted({round(overlap_of(result), 3) for result in results})
    curves_named = len(overlaps) if len(overlaps) <= len(_COLOURS) else 1
    figure, (axes,) = titled_canvas(title, (2.6,), legend_rows=(curves_named + 5) // 2)
    colours = _colours(figure, axes, overlaps)
    most = min(max(0.03, *(1.3 * (result.wrong_rate.high or 0) for result in results)), 1.0)
    # The bound rises as the root of the wrong rate, so on this axis it starts as a straight line.
    wrong = np.linspace(0, np.sqrt(most), 120) ** 2
    curves = {}
    for overlap, colour in colours.items():
        label = f"bound with errors, $c$ = {overlap:g}" if len(overlaps) <= len(_COLOURS) else None
        curves[overlap] = bound_curve(n, overlap, wrong)
        axes.plot(wrong, curves[overlap], "--", color=colour, label=label)
    for result in results:
        overlap, marker = round(overlap_of(result), 3), "o" if result.feed_forward else "^"
        x, y = result.wrong_rate.measured or 0.0, result.success.measured or 0.0
        axes.plot([x, x], [y, np.interp(x, wrong, curves[overlap])], color=colours[overlap], linewidth=0.3)
        look = {"color": colours[overlap], "marker": marker}
        _place(axes, result.wrong_rate, result.success, **look)
        if result.balanced:
            _place(axes, result.balanced.wrong_rate, result.balanced, **look, markerfacecolor="white")
    axes.plot([], [], "|", color="0.3", markersize=7, markeredgewidth=0.3, label="up to the run's own bound")
    axes.plot([], [], "o", color="0.3", label="as counted (95 %)")
    if any(result.balanced for result in results):
        axes.plot([], [], "o", color="0.3", markerfacecolor="white", label="open: balanced")
    if not all(result.feed_forward for result in results):
        axes.plot([], [], "^", color="0.3", label="triangle: control")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
    ticks = [tick for tick in _WRONG_TICKS if tick == 0 or most / 40 < tick <= most]
    axes.set_xticks(ticks, [f"{100 * tick:g}" for tick in ticks])
    axes.set(xlabel="wrong verdicts / % of the trials", ylabel=f"$P_s$ at $n$ = {n}", xlim=(-most / 2000, most))
    axes.set_ylim(bottom=-0.02)
    handles, labels = axes.get_legend_handles_labels()
    legend_beneath(figure, dict(zip(labels, handles, strict=True)), 2)
    return figure


def _colours(figure: Figure, axes: Axes, overlaps: Sequence[float]) -> dict[float, Any]:
    if len(overlaps) <= len(_COLOURS):
        return dict(zip(overlaps, _COLOURS, strict=False))
    scale = ScalarMappable(Normalize(0, 1), "viridis")
    figure.subplots_adjust(right=0.9)
    figure.colorbar(scale, ax=axes, label="overlap $c$")
    axes.plot([], [], "--", color="0.3", label="bound with errors")
    return {overlap: scale.to_rgba(np.array(overlap)) for overlap in overlaps}


def _place(axes: Axes, wrong: Rate | BalancedRate, success: Rate | BalancedRate, **style: Any) -> None:
    x, left, right, _ = rate_columns([wrong])
    y, low, high, _ = rate_columns([success])
    points(axes, x, y, low, high, xerr=np.maximum([x - left, right - x], 0), fmt=style.pop("marker"), **style)
