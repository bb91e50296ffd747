"""The figures of one run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator

from .._analysis import tables
from .._analysis.answer import kind_text
from .._analysis.pooling import Pool, runs_in
from .._analysis.result import RunResult, analysis_of
from .._analysis.run_findings import latency_remark
from .._files.words import counted, duration
from .._records.corrections import Correction, LockLog
from .._records.latency import BINS_PER_DECADE
from .style import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    VERMILION,
    entries_of,
    legend_beneath,
    points,
    styled,
    title_of,
    titled_canvas,
    wrong_rate_axis,
)

_MOST_POINTS = 128
_ROUNDING_S = 1e-3
_GAMMA = "$\\gamma(k)$: $D(k)$ of the best error-free measurement.\nOnly its mean is a bound: points may lie above."
_SHARE_TICKS = (0, 0.001, 0.01, 0.1, 1)
# Each prediction has its outcome's colour and shape, and rings the point where the two agree.
_PREDICTED: Any = {"markersize": 6.5, "markerfacecolor": "none", "markeredgewidth": 0.5}


@styled
def run_figures(result: RunResult, *, idle_too: bool = False) -> dict[str, Figure]:
    """An idle figure can be drawn, but cannot show anything."""
    scored = result.success.measured is not None
    course = analysis_of(result).record.course
    lock = course.lock
    # The trials of one block are all taken at once.
    can_drift = result.trials > 1 and not (result.schedule == "batched" and len(course.blocks) == 1)
    is_by_hand = "by hand" in latency_remark(analysis_of(result))
    wanted: dict[str, tuple[Callable[[RunResult], Figure], bool]] = {
        "efficiency": (efficiency_figure, scored),
        "verdicts": (_confusion if scored else _verdicts, True),
        "responses": (_responses, scored),
        "drift": (_drift, scored and (can_drift or idle_too)),
        "lock": (_lock, bool(lock and lock.guids and (lock.errors or idle_too))),
        "latency": (_latency, result.latency is not None and result.feed_forward and (idle_too or not is_by_hand)),
    }
    return {name: draw(result) for name, (draw, possible) in wanted.items() if possible}


def _data_label(result: RunResult) -> str:
    return f"{kind_text(result.simulated)} (95 %)"


def efficiency_figure(shown: RunResult | Pool) -> Figure:
    runs = runs_in(shown)
    methods = [run.balanced.method if run.balanced and shown.balanced else None for run in runs]
    table = tables.leading_by_change_point([analysis_of(run).record for run in runs], methods, _MOST_POINTS)
    title = title_of(runs)
    if len(runs) > 1:
        title += ", pooled"
    if any(methods):
        title += ", balanced"
    figure, (top, below) = titled_canvas(title, (2.0, 1.1), legend_rows=4)
    k = table["change_point"]
    top.plot(k, table["global_efficiency"], "k--", label=_GAMMA)
    top.plot(k, table["predicted"], color=VERMILION, label="predicted")
    points(top, k, table["measured"], table["low"], table["high"], label=_data_label(runs[0]))
    for never in analysis_of(runs[0]).plan.never_named if shown.feed_forward else ():
        top.annotate(f"$k$ = {never} is never named", (never, 0), (6, 7), textcoords="offset points", fontsize=6.5)
    top.set_ylabel("$D(k)$, balanced" if any(methods) else "$D(k)$")
    top.set_ylim(bottom=0)
    legend_beneath(figure, entries_of([top]), 1)
    below.plot(k, table["wrong_predicted"], color=VERMILION)
    points(below, k, table["wrong_measured"], table["wrong_low"], table["wrong_high"])
    below.set_xlabel("change point $k$")
    wrong_rate_axis(below)
    below.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _confusion(result: RunResult) -> Figure:
    figure, (axes,) = titled_canvas(title_of([result]), (2.8,))
    tally = analysis_of(result).record.tally
    counts = np.ma.masked_equal(tally.confusion[1:].T, 0)
    edges = np.arange(-1, len(counts)) * tally.confusion_width + 0.5
    mesh = axes.pcolormesh(
        edges[1:], edges, counts, cmap="cividis_r", norm=LogNorm(1, max(int(counts.max()), 10)), rasterized=True
    )
    figure.subplots_adjust(left=0.14, right=0.92)
    bar = figure.colorbar(mesh, format="%d")
    bar.minorticks_off()
    bar.ax.set_xlabel("trials", loc="left")
    axes.axhline(0.5, color="k", linewidth=0.5)
    axes.set(xlabel="true change point", ylabel="verdict (0: inconclusive)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _verdicts(result: RunResult) -> Figure:
    figure, (axes,) = titled_canvas(title_of([result]))
    table = tables.by_change_point(analysis_of(result).record, bins=_MOST_POINTS)
    axes.bar(table["change_point"], table["verdicts"], 0.8 * np.diff(table["change_point"]).mean(), color=BLUE)
    axes.set(xlabel="verdict (not scored)", ylabel="trials")
    return figure


def _responses(result: RunResult) -> Figure:
    figure, panels = titled_canvas(title_of([result]), (1.7, 1.6), legend_rows=2)
    table = result.responses()
    looks = {
        "0": (BLUE, "o"),
        "phi": (VERMILION, "s"),
        "I": (GREEN, "^"),
        "lost": (PURPLE, "v"),
        "multi": (ORANGE, "D"),
    }
    for axes, (state, ket) in zip(panels, (("0", "0"), ("phi", r"\phi")), strict=True):
        for outcome, (colour, marker) in looks.items():
            rows = table[(table.state == state) & (table.outcome == outcome)]
            if rows["count"].any() or (rows.predicted * rows.events).sum() > 1:
                axes.plot(rows.strength, rows.predicted, marker, color=colour, **_PREDICTED)
                label = outcome.replace("phi", r"$\phi$")
                points(axes, rows.strength, rows.measured, rows.low, rows.high, color=colour, fmt=marker, label=label)
        # Linear near zero and logarithmic above, since the outcomes that should not happen are the ones that tell.
        axes.set_yscale("symlog", linthresh=1e-3, linscale=0.4)
        axes.set_yticks(_SHARE_TICKS, [f"{tick:g}" for tick in _SHARE_TICKS])
        axes.minorticks_off()
        axes.set(ylabel=rf"share, from $|{ket}\rangle$", ylim=(-3e-4, 1.6))
    entries = entries_of(panels)
    entries["open: predicted"] = panels[0].plot([], [], "o", color="0.3", **_PREDICTED)[0]
    legend_beneath(figure, entries, 3)
    panels[1].set_xlabel("strength $x$")
    return figure


def _drift(result: RunResult) -> Figure:
    figure, (top, below) = titled_canvas(title_of([result]), (1.6, 1.3))
    table = result.drift()
    middle = table.first_trial + table.trials / 2
    top.axhline(result.success.predicted, color=VERMILION, label="predicted")
    points(top, middle, table.measured, table.low, table.high, label=_data_label(result))
    top.set_ylabel("$P_s$")
    top.margins(y=0.3)
    top.legend(ncols=2)
    below.axhline(result.wrong_rate.predicted, color=VERMILION)
    points(below, middle, table.wrong_measured, table.wrong_low, table.wrong_high)
    below.set_xlabel("trial (those of one block are taken at once)" if result.schedule == "batched" else "trial")
    wrong_rate_axis(below)
    return figure


def _lock(result: RunResult) -> Figure:
    lock, table = result.lock, result.corrections()
    assert lock is not None
    title = f"{title_of([result])}: the lock {'held' if lock.held else 'did NOT hold'}"
    figure, (top, below) = titled_canvas(title, (1.6, 1.3), legend_rows=2 + bool(lock.losses))
    minutes, expected = table.time_s / 60, lock.expected_rms_deg
    top.axhspan(-expected, expected, color="0.85", label=f"expected rms, {expected:.1f}°: two in three lie within")
    found = f"corrections, {lock.rms_deg:.1f}° rms"
    top.plot(minutes, table.error_deg, ".", color=BLUE, markersize=3, rasterized=True, label=found)
    top.set_ylabel("phase found / °")
    below.plot(minutes, table.volts, color=GREEN, linewidth=0.7, rasterized=True)
    below.set(xlabel="time on the bench / min", ylabel="piezo / V")
    if lock.losses:
        paused = _paused(result)
        label = f"lost {counted(lock.losses, 'time')}, for {duration(lock.paused_s)} in all"
        if len(paused) < lock.losses:
            label += f" ({lock.losses - len(paused)} not drawn)"
        spans = [((row.time_s - row.seconds) / 60, row.seconds / 60) for row in paused]
        top.broken_barh(spans, (0, 1), transform=top.get_xaxis_transform(), color=VERMILION, alpha=0.4, label=label)
    legend_beneath(figure, entries_of([top]), 1)
    return figure


def _paused(result: RunResult) -> list[Correction]:
    """The log has no time for a loss. So these are the slowest corrections, as far as they account for the pauses.

    A loss before the first correction, or one that ended the run, has none.
    """
    record = analysis_of(result).record
    sums = record.course.lock or LockLog()
    rows = sorted((row for row in record.corrections() if not np.isnan(row.error_deg)), key=lambda row: -row.seconds)
    unexplained_s = sum(row.seconds for row in rows) - sums.seconds
    found = []
    for row in rows[: sums.losses]:
        if unexplained_s > _ROUNDING_S:
            found.append(row)
            unexplained_s -= row.seconds
    return found


def _latency(result: RunResult) -> Figure:
    figure, (axes,) = titled_canvas(title_of([result]), (1.9,))
    # The last tick's label may stand at the very edge.
    figure.subplots_adjust(right=0.91)
    latency = analysis_of(result).record.course.latency
    bins = np.array(sorted(latency.bins))
    at_least = np.cumsum([latency.bins[index] for index in bins[::-1]])[::-1] / latency.bins.total()
    axes.step(10 ** (bins / BINS_PER_DECADE - 9), at_least, color=BLUE, marker="o" if len(bins) == 1 else None)
    if latency.deadline_ns:
        axes.axvline(latency.deadline_ns * 1e-9, color=VERMILION, linestyle="--", label="deadline")
        axes.legend()
    remark = latency_remark(analysis_of(result)) or (" (emulated)" if result.simulated else "")
    axes.set(xscale="log", yscale="log", xlabel=f"feed-forward latency / s{remark}", ylabel="share that is slower")
    axes.set_ylim(min(0.1, at_least[-1] / 2), 1.5)
    # Within less than a decade, Matplotlib would label every minor tick.
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_minor_locator(NullLocator())
    return figure
