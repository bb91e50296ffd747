"""P_s against the wrong rate: the runs, what tuning is predicted to reach, and what any measurement can reach."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcp_protocols.arrays import Floats
from qcp_protocols.theory import MAX_BOUND_N, bound_curve

from .._analysis.advantage import Advantage, overlap_of
from .._analysis.difference import Shown, leading_rates
from .._analysis.pooling import runs_in
from .._analysis.result import analysis_of
from .._planning.design import comparable
from .._planning.plan import Plan
from .._planning.tuning import tuned
from .style import BLUE, PREDICTED, VERMILION, entries_of, legend_beneath, points, rate_columns, titled_grid
from .success_figures import hypotheses, split

_MOST_PANELS, _FEW_WRONG = 12, 1e-4
_TIMES_THE_COST = (0.4, 0.65, 1, 2, 5)
_SIDES = {True: ("one bit", BLUE, "o"), False: ("no feed-forward", VERMILION, "^")}


def bound_figure(shown: Sequence[Shown], compared: Sequence[Advantage], title: str) -> Figure:
    """A panel for each n and c, and for each kind of bench. Of too many, an even choice."""
    groups = split(shown, _case)
    cases = sorted(groups)
    if len(cases) > _MOST_PANELS:
        title += f", {_MOST_PANELS} of {len(cases)} cases"
        cases = [cases[round(place)] for place in np.linspace(0, len(cases) - 1, _MOST_PANELS)]
    if any(n > MAX_BOUND_N for n, _, _ in cases):
        title += f", no curves above n = {MAX_BOUND_N}"
    columns = 2 if len({overlap for _, overlap, _ in cases}) in (2, 4) else min(len(cases), 3)
    legend_columns = min(columns, 2)
    figure, panels = titled_grid(title, len(cases), columns, legend_rows=math.ceil(8 / legend_columns))
    for axes, case in zip(panels, cases, strict=True):
        _panel(axes, groups[case], [one for one in compared if runs_in(one.run) in map(runs_in, groups[case])])
        if len({bench for _, _, bench in cases}) > 1:
            axes.text(0.03, 0.97, case[2], transform=axes.transAxes, va="top", fontsize=6)
    balanced = [one.balanced is not None for one in shown]
    for axes in panels[::columns]:
        axes.set_ylabel("balanced $P_s$" if all(balanced) else "$P_s$" + ", balanced if post-selected" * any(balanced))
    for axes in panels[-columns:]:
        axes.set_xlabel("wrong verdicts / % of the trials")
    entries = entries_of(panels)
    (entries["pale: each run's own prediction"],) = panels[0].plot([], [], "o", color="0.3", **PREDICTED)
    legend_beneath(figure, entries, legend_columns)
    return figure


def _case(one: Shown) -> tuple[int, float, str]:
    return hypotheses(one), one.overlap, f"{one.layout}, 0 {one.zero_port}{', post-selected' * one.post_selected}"


def _panel(axes: Axes, shown: Sequence[Shown], compared: Sequence[Advantage]) -> None:
    n, overlap = hypotheses(shown[0]), float(np.mean([overlap_of(one) for one in shown]))
    is_measured = all(one.overlap_measured for one in shown)
    heading = f"measured $c$ = {overlap:.3f}" if is_measured else f"nominal $c$ = {shown[0].overlap:g}"
    axes.set_title(f"$n$ = {n}, {heading}", y=1, pad=3, fontsize=7.5)
    most = 1.25 * max(rate_columns([leading_rates(one)[1] for one in shown]).max(), _FEW_WRONG)
    for feed_forward, (name, colour, marker) in _SIDES.items():
        some = [one for one in shown if one.feed_forward == feed_forward]
        nearest = (some or shown)[0]
        plan = analysis_of(runs_in(nearest)[0]).plan
        if n <= MAX_BOUND_N and 0 < nearest.overlap < 1 and plan.strategy.follows_one_bit:
            success, wrong = _tuning_curve(plan, feed_forward, nearest.balanced is not None)
            axes.plot(wrong, success, color=colour, label=rf"{name}: predicted, tuned as $\lambda$ varies")
            most = max(most, 1.05 * wrong[1])
        if some:
            _points(axes, some, color=colour, fmt=marker, label=f"{name}: runs (95 %)")
    if n <= MAX_BOUND_N:
        wrong = np.linspace(0, math.sqrt(min(most, 1)), 80) ** 2
        # Near 0 `bound_curve` is loose. There the bound rises as the root of the wrong rate.
        tight = wrong[(wrong == 0) | (wrong >= _FEW_WRONG)]
        highest = np.interp(wrong**0.5, tight**0.5, bound_curve(n, overlap, tight))
        axes.plot(wrong, highest, "k--", label="bound with errors, for any measurement")
    else:
        axes.plot(0, shown[0].success.global_bound or 0, "k_", markersize=8, label="bound with no errors")
    for one in compared:
        _comparison(axes, one)
    gains = [one.at_equal_error for one in compared if one.at_equal_error]
    words = [rf"at equal error: {gain.difference:+.4f}, {gain.sigma:.1f}$\sigma$" for gain in gains if len(gains) == 1]
    words += ["control not tuned"] * any(not one.feed_forward and not runs_in(one)[0].tuned for one in shown)
    axes.text(0.97, 0.03, "\n".join(words), transform=axes.transAxes, ha="right", va="bottom", fontsize=7)
    axes.set_xlim(-0.02 * most, most)
    axes.margins(y=0.2)
    axes.locator_params("x", nbins=5)
    axes.locator_params("y", nbins=7, steps=[1, 2, 5, 10])
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:zg}")


@lru_cache(maxsize=4 * _MOST_PANELS)
def _tuning_curve(plan: Plan, feed_forward: bool, is_balanced: bool) -> Floats:
    """P_s and the wrong rate on this plan's bench, from the lowest λ to the highest."""
    if feed_forward != plan.feed_forward:
        other = replace(plan, strategy=replace(plan.strategy, feed_forward=feed_forward))
        plan = other.with_strategy(plan.model.optics.usual_strategy)
    plan = comparable(plan) if is_balanced else plan
    return np.transpose([tuned(replace(plan, wrong_costs=x * plan.wrong_costs)).rates() for x in _TIMES_THE_COST])


def _points(axes: Axes, shown: Sequence[Shown], **look: Any) -> None:
    successes, wrongs = zip(*map(leading_rates, shown), strict=True)
    x, left, right, x_predicted = rate_columns(wrongs)
    y, low, high, y_predicted = rate_columns(successes)
    axes.plot(x_predicted, y_predicted, look["fmt"], color=look["color"], **PREDICTED)
    points(axes, x, y, low, high, xerr=np.maximum([x - left, right - x], 0), capsize=1.5, capthick=0.7, **look)


def _comparison(axes: Axes, found: Advantage) -> None:
    """From the control along its line of equal score, and then up to the run."""
    if found.at_equal_error:
        wrong = [found.control_wrong_rate, found.wrong_rate, found.wrong_rate]
        success = [found.control_success, found.success - found.at_equal_error.difference, found.success]
        axes.plot(wrong, success, color="0.4", linewidth=0.6, label=r"slope $\lambda$, then the gain at equal error")
