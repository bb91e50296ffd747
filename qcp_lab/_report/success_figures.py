"""P_s against the overlap and against n, with what quantum mechanics allows; and the advantage over a control."""

import itertools
import statistics
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation
from scipy.special import ndtri

import qcp_protocols as qp
from qcp_protocols.arrays import Floats

from .._analysis.advantage import Advantage, overlap_of
from .._analysis.balanced import BalancedRate
from .._analysis.cells import tools_of
from .._analysis.difference import Shown, leading_rates
from .._analysis.numbers import Rate
from .._analysis.pooling import runs_in
from .._analysis.result import analysis_of
from .._analysis.statistics import CONFIDENCE
from .._files.words import strategy_text, tilt_text
from .style import (
    BLUE,
    GREEN,
    ORANGE,
    PREDICTED,
    PURPLE,
    VERMILION,
    legend_beneath,
    points,
    rate_columns,
    titled_canvas,
    wrong_rate_axis,
)

_COLOURS, _MARKERS = (BLUE, VERMILION, GREEN, ORANGE, "#56B4E9"), "os^Dv<>P"
_PREDICTED_BAR: Any = {"linewidth": 2.5, "alpha": 0.2}
# It stands to the left of its point, so that no other mark hides it.
_AS_COUNTED: Any = {
    "marker": [(-1, 0.22), (-0.45, 0), (-1, -0.22)],
    "linestyle": "",
    "markersize": 15,
    "markeredgewidth": 0,
}
# `projective` tends to 1/2 as the overlap tends to 0, but is 1 there, and its curve would jump.
_LEAST_OVERLAP = 1e-4
_POINTS_APART = 5
_DISAGREES: Any = {"marker": "x", "color": "k", "linestyle": "", "markersize": 6, "markeredgewidth": 0.6, "zorder": 4}
_Key = TypeVar("_Key", bound=Hashable)
_Cases = Sequence[tuple[int, float]]
"""The n and the overlap at each point of a curve."""


def hypotheses(one: Shown) -> int:
    return analysis_of(runs_in(one)[0]).plan.hypotheses


def split(shown: Iterable[Shown], key: Callable[[Shown], _Key]) -> dict[_Key, list[Shown]]:
    groups: dict[_Key, list[Shown]] = {}
    for one in shown:
        groups.setdefault(key(one), []).append(one)
    return groups


def success_by_overlap(n: int, shown: Sequence[Shown], title: str) -> Figure:
    overlaps = [overlap_of(one) for one in shown]
    # A few points in the middle of the whole range could not be told from their controls.
    is_close = len(set(overlaps)) > 1 and any(not one.feed_forward for one in shown)
    low, high = (max(min(overlaps) - 0.1, 0), min(max(overlaps) + 0.1, 1)) if is_close else (0, 1)
    grid = np.linspace(low, high, 101 if n < 200 else 21).clip(min=_LEAST_OVERLAP).tolist()
    figure, (top, _, bottom) = _success(shown, overlap_of, grid, [(n, c) for c in grid], title, f"$n$ = {n}")
    top.set_xlim(low - 0.02, high + 0.02)
    if not is_close:
        top.set_ylim(-0.02, 1.03)
    bottom.set_xlabel(_overlap_label(shown))
    return figure


def success_by_length(overlap: float, shown: Sequence[Shown], title: str) -> Figure:
    lengths, c = sorted(set(map(hypotheses, shown))), statistics.fmean(map(overlap_of, shown))
    grid = sorted({*np.geomspace(lengths[0], lengths[-1], 25).round().astype(int).tolist(), *lengths})
    heading = f"measured $c$ = {c:.3f}" if all(one.overlap_measured for one in shown) else f"nominal $c$ = {overlap:g}"
    c = c if all(one.overlap_measured for one in shown) else overlap
    figure, (_, _, bottom) = _success(shown, hypotheses, grid, [(n, c) for n in grid], title, heading)
    bottom.set(xscale="log", xlabel="possible change points $n$")
    ticks = lengths[:: -(-len(lengths) // 8)]
    bottom.set_xticks(ticks, [str(n) for n in ticks])
    bottom.xaxis.set_minor_locator(NullLocator())
    return figure


def advantage_figure(found: Sequence[Advantage], title: str) -> Figure:
    """A line for each comparison."""
    figure, (axes,) = titled_canvas(title, (0.7 + 0.32 * len(found),), legend_rows=2, left=0.5)
    leads, places = [one.leading for one in found], range(len(found))
    size, low, high, predicted = np.transpose([(one.difference, one.low, one.high, one.predicted) for one in leads])
    (pale,) = axes.plot(predicted, places, "o", color=BLUE, **PREDICTED)
    bars = axes.errorbar(size, places, xerr=[size - low, high - size], fmt="o", color=BLUE, elinewidth=0.7)
    axes.axvline(0, color="0.5", linewidth=0.6)
    axes.set_yticks(places, map(_comparison_label, found), fontsize=6)
    axes.set(ylim=(len(found) - 0.5, -0.5), xlabel=f"gain in {'balanced ' * all(one.balanced for one in found)}$P_s$")
    axes.locator_params("x", nbins=4)
    kind = "at equal error" if all(one.at_equal_error for one in found) else "at equal error only if tuned"
    legend_beneath(figure, {f"advantage, {kind} (95 %)": bars, "pale: prediction": pale}, 1)
    return figure


def _comparison_label(one: Advantage) -> str:
    case = f"$n$ = {one.n}, nominal $c$ = {one.overlap:g}, {one.strategy}"
    remarks = ["untuned control"] * (not one.at_equal_error) + ["not alternated"] * (not one.interleaved)
    wrong = f"wrong: {100 * one.wrong_rate:.2f} %, control {100 * one.control_wrong_rate:.2f} %"
    return "\n".join(filter(None, [case, wrong, ", ".join(remarks)]))


def _overlap_label(shown: Sequence[Shown]) -> str:
    measured = [one.overlap_measured is not None for one in shown]
    return f"{'measured' if all(measured) else 'measured or nominal' if any(measured) else 'nominal'} overlap $c$"


def _styled(series: dict[str, list[Any]]) -> list[tuple[str, list[Any], str, str]]:
    looks = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    return [(label, some, *look) for (label, some), look in zip(series.items(), looks, strict=False)]


def _series(shown: Sequence[Shown]) -> dict[str, list[Shown]]:
    """By their label, which names the strategy, the rule for lost photons, and whatever else differs."""
    described = [("simulated" if one.simulated else "measured", one.layout, f"0 {one.zero_port}") for one in shown]
    differs = [len(set(column)) > 1 for column in zip(*described, strict=True)]
    series: dict[str, list[Shown]] = {}
    for one, words in zip(shown, described, strict=True):
        loss = "balanced" if one.balanced else "post-selected" if one.post_selected else "no post-selection"
        label = ", ".join([strategy_text(one.strategy, one.feed_forward), loss, *itertools.compress(words, differs)])
        series.setdefault(label, []).append(one)
    # Each run of a sweep may have rules of its own. They are told apart only where they would meet.
    found: dict[str, list[Shown]] = {}
    for label, some in series.items():
        meet = len({(one.n, one.overlap, _rules(one)) for one in some}) > len({(one.n, one.overlap) for one in some})
        used = Counter(word for run, *_ in map(runs_in, some) for word in (["tuned"] if run.tuned else tools_of(run)))
        shared = "".join(f", {'some ' * (count < len(some))}{word}" for word, count in used.items())
        for one in some:
            found.setdefault(label + (_rules(one) if meet else shared), []).append(one)
    return found


def _rules(one: Shown) -> str:
    run = runs_in(one)[0]
    tilt = f", tilt {tilt_text(run.tilt_deg)}" if any(run.tilt_deg.values()) else ""
    return f", guard {run.guard or 'none'}{f', confirm {run.confirm}' if run.confirm else ''}{tilt}"


def _ideal(cases: _Cases, strategy: Any, *, feed_forward: bool) -> list[float]:
    return [
        qp.ideal_verdicts(
            overlap=c,
            strengths=qp.strengths(n=n, overlap=c, strategy=strategy, feed_forward=feed_forward),
            feed_forward=feed_forward,
        ).success_probability
        for n, c in cases
    ]


def _curves(shown: Sequence[Shown], cases: _Cases) -> dict[str, tuple[list[float], dict[str, Any]]]:
    """Heights and looks, on a perfect bench and by the paper's rule. A run that errs may lie above them."""
    curves: dict[str, tuple[list[float], dict[str, Any]]] = {
        "best online strategy": (_ideal(cases, "optimal", feed_forward=True), {"color": PURPLE, "linewidth": 1.6}),
        "global bound": ([qp.global_bound(n=n, overlap=c) for n, c in cases], {"color": "k", "linestyle": "--"}),
    }
    if any(not one.feed_forward for one in shown):
        curves["best control"] = _ideal(cases, "optimal", feed_forward=False), {"color": "0.45"}
    for _, (one, *_), colour, _ in _styled(_series(shown)):
        label = strategy_text(one.strategy, one.feed_forward)
        if one.strategy not in ("optimal", "custom", "loss-aware") and label not in curves:
            ideal = _ideal(cases, one.strategy, feed_forward=one.feed_forward)
            curves[label] = ideal, {"color": colour, "linestyle": ":"}
    return curves


def _prediction_intervals(rates: Sequence[Rate | BalancedRate]) -> Floats:
    """The low and the high ends. A prediction that comes from no calibration has no width."""
    predicted, error = np.array([[rate.predicted, rate.error or 0.0] for rate in rates]).T
    reach = ndtri((1 + CONFIDENCE) / 2) * error
    return np.array([predicted - reach, predicted + reach]).clip(min=0)


def _success(
    shown: Sequence[Shown],
    x_of: Callable[[Shown], float],
    grid: Sequence[float],
    cases: _Cases,
    title: str,
    heading: str,
) -> tuple[Figure, list[Axes]]:
    series, failing = _series(shown), [one for one in shown if one.agrees is False]
    has_balanced = any(one.balanced for one in shown)
    curves = _curves(shown, cases)
    rows = len(curves) + len(series) + 1 + bool(failing) + has_balanced
    figure, panels = titled_canvas(title, (2.2, 0.8, 0.9), legend_rows=rows)
    top, middle, bottom = panels
    middle.axhline(0, color="0.5", linewidth=0.6)
    entries: dict[str, Any] = {}
    for label, (heights, style) in curves.items():
        (entries[f"{label}, if never wrong"],) = top.plot(grid, heights, label=label, **style)
    # Series that share a case stand side by side in the lowest panel, where their values are often alike.
    meet = len({(one.n, one.overlap) for one in shown}) < len(shown)
    for place, (label, some, colour, marker) in enumerate(_styled(series)):
        x, look = [x_of(one) for one in some], {"color": colour, "fmt": marker}
        shift = _POINTS_APART * (place - (len(series) - 1) / 2) if meet else 0
        aside = bottom.transData + ScaledTranslation(shift / 72, 0, figure.dpi_scale_trans)
        successes, wrongs = zip(*map(leading_rates, some), strict=True)
        for axes, rates, where in ((top, successes, top.transData), (bottom, wrongs, aside)):
            measured, low, high, predicted = rate_columns(rates)
            axes.plot(x, predicted, marker, color=colour, transform=where, **PREDICTED)
            axes.vlines(x, *_prediction_intervals(rates), color=colour, transform=where, **_PREDICTED_BAR)
            points(axes, x, measured, low, high, label=label, transform=where, **look)
            crossed = np.where([one.agrees is False for one in some], measured, np.nan)
            axes.plot(x, crossed, transform=where, **_DISAGREES)
        success = rate_columns(successes)
        middle.vlines(x, *(_prediction_intervals(successes) - success[3]), color=colour, **_PREDICTED_BAR)
        points(middle, x, *(success[:3] - success[3]), capsize=1.5, capthick=0.7, **look)
        entries[f"{label} (95 %)"] = top.containers[-1]
        biased = [(x_of(one), one.success.measured) for one in some if one.balanced]
        top.plot(*np.reshape(biased, (-1, 2)).T, color=colour, **_AS_COUNTED)
    if has_balanced:
        (entries["pointer: as counted, before balancing"],) = top.plot([], [], color="0.3", **_AS_COUNTED)
    wrong_rates = [leading_rates(one)[1] for one in shown]
    pale = "pale: prediction"
    if any(rate.error for rate in wrong_rates):
        pale += " (95 %, from the calibration)"
    (entries[pale],) = top.plot([], [], "o", color="0.3", **PREDICTED)
    if failing:
        success = rate_columns([leading_rates(one)[0] for one in failing])
        x = [x_of(one) for one in failing]
        (entries["disagrees with its prediction"],) = middle.plot(x, success[0] - success[3], **_DISAGREES)
    top.set_ylabel(f"$P_s$ at {heading}")
    middle.set_ylabel("$P_s$ − predicted", fontsize=7)
    most = 1.15 * max(rate_columns(wrong_rates).max(), _prediction_intervals(wrong_rates).max())
    bottom.set_ylim(-0.08 * most, most)
    wrong_rate_axis(bottom)
    legend_beneath(figure, entries, 1)
    return figure, panels
