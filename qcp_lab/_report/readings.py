"""The figures, methods, table and page of a sheet of readings."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcp_protocols import InputError

from .._analysis import calculated_cells as cells
from .._analysis.calculated import Calculated, ReadingsResult, origin_text
from .._analysis.result import RunResult
from .._analysis.runs import Runs
from .._files.words import listed
from .html import write_page
from .style import BLUE, VERMILION, entries_of, legend_beneath, points, styled, titled_canvas, wrong_rate_axis

_LOOKS: dict[str, Any] = {"one bit": {"color": BLUE}, "control": {"color": VERMILION, "fmt": "s"}}
_CAPTIONS = {
    "success": "P_s and the wrong rate that the protocol would have, with the one bit and for the control.",
    "efficiency": "D(k), the chance of naming a change at k rightly, for the longest string.",
}


def sheet_among(results: RunResult | Sequence[RunResult]) -> list[ReadingsResult]:
    """Empty for runs. What is calculated never shares a page with what was run."""
    if not isinstance(results, Runs) or not results.readings:
        return []
    if results or len({one.file for one in results.readings}) > 1:
        raise InputError("A sheet of readings gets a report, figures and methods of its own. Analyse it alone.")
    return results.readings


@styled
def readings_figures(results: Sequence[ReadingsResult]) -> dict[str, Figure]:
    runs = [one for one in results if one.feed_forward] or list(results)
    longest = max(runs, key=lambda one: (one.n, -abs(one.overlap - 0.5)))
    return {"success": _success_figure(runs), "efficiency": _efficiency_figure(longest)}


def _success_figure(runs: Sequence[ReadingsResult]) -> Figure:
    figure, (above, below) = titled_canvas(cells.heading(runs[0]), (2.0, 1.0), legend_rows=2)
    by_overlap = len({one.overlap for one in runs}) > 1
    x = [one.overlap if by_overlap else one.n for one in runs]
    series = {"one bit": runs, "control": [one.control for one in runs]} if runs[0].control else {"control": runs}
    # Side by side, so that no point hides the other.
    aside = 0.012 * (float(np.ptp(x)) or x[0])
    for place, (name, some) in enumerate(series.items()):
        beside = np.add(x, place * 2 * aside)
        _points(above, beside, [one.success for one in some if one], label=name, **_LOOKS[name])
        _points(below, beside, [one.wrong_rate for one in some if one], **_LOOKS[name])
    above.plot(x, [one.ideal for one in runs], "x", color="0.4", label="a perfect bench")
    above.plot(x, [one.global_bound for one in runs], "_", color="black", markersize=9, label="bound without errors")
    above.set_ylabel("$P_s$")
    wrong_rate_axis(below)
    below.set(xlabel="nominal overlap $c$" if by_overlap else "length $n$", xticks=sorted(set(x)), ylim=(0, None))
    legend_beneath(figure, entries_of([above]), 2)
    return figure


def _efficiency_figure(one: ReadingsResult) -> Figure:
    figure, (axes,) = titled_canvas(f"{cells.heading(one)}: n = {one.n}, nominal c = {one.overlap:g}", legend_rows=1)
    k = np.arange(1, len(one.efficiencies) + 1)
    _points(axes, k, one.efficiencies, label="from the readings")
    axes.step(k, one.ideal_efficiencies, where="mid", color="0.4", label="a perfect bench")
    axes.set(xlabel="change point $k$", ylabel="$D(k)$")
    legend_beneath(figure, entries_of([axes]), 2)
    return figure


def _points(axes: Axes, x: Any, values: Sequence[Calculated], **look: Any) -> None:
    middle, low, high = np.array([[one.calculated, one.low, one.high] for one in values], float).T
    points(axes, x, middle, low, high, **look)


def readings_methods(results: Sequence[ReadingsResult]) -> str:
    first = results[0]
    errors = "Their errors are those of counting, or the scatter of the repeats where that is larger."
    if first.classical:
        errors = "Their errors are the scatter of the repeats."
    if first.dial_deg:
        errors += f" The error of setting a dial with steps of {first.dial_deg:g}° is added."
    if first.success.low is None:
        errors = "There were no repeats."
    guards = sorted({one.guard for one in results if one.guard})
    rules = [f"a guard of {listed(guards)}"] if guards else []
    rules += [f"a confirmation by {first.confirm} more positions"] if first.confirm else []
    ours = f" We added {listed(rules)}, which the published rule does not have." if rules else ""
    paragraphs = [
        "Two half-wave plates and a polarizing beam splitter prepared each of two polarization states, and analysed "
        f"it at each of two settings. We read the {'power' if first.classical else 'counts'} for each outcome, took "
        f"off any background that was read, and took each outcome's share. {errors}",
        f"P_s and the wrong rate were then {origin_text(first.simulated)}, by the exact recursion for the one-bit rule "
        "of Sentís, Martínez-Vargas and Muñoz-Tapia, Phys. Rev. A 98, 052305 (2018), with the two strengths c and 1/c, "
        f"for n = {listed(dict.fromkeys(one.n for one in results))}.{ours} The control alternates the two settings, "
        "whatever the outcomes, and always ends on the waiting one. It has no guard, and the same confirmation.",
        " ".join([*(one.statement for one in first.findings), *cells.on_the_overlaps(results)]),
    ]
    return "\n\n".join(paragraphs)


def readings_rows(results: Sequence[ReadingsResult]) -> list[dict[str, Any]]:
    """For a table of numbers."""
    rows = []
    for one in results:
        row = {key: getattr(one, key) for key in ("n", "overlap", "feed_forward", "guard", "confirm", "ideal")}
        for name, rate in (("success", one.success), ("wrong", one.wrong_rate), ("overlap", one.overlap_calculated)):
            row |= {f"{name}_{key}": value for key, value in asdict(rate).items()}
        rows.append(row | {"basis": cells.heading(one)})
    return rows


def write_readings_report(results: Sequence[ReadingsResult], path: Path) -> None:
    write_page(
        path,
        "readings.html",
        first=results[0],
        heading=cells.heading(results[0]),
        rows=cells.rate_rows(results),
        overlaps=cells.on_the_overlaps(results),
        figures=[(_CAPTIONS[name], figure) for name, figure in readings_figures(results).items()],
        methods=readings_methods(results).split("\n\n"),
    )
