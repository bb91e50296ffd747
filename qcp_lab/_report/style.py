"""Figures one or two journal columns wide, in colours and shapes that colour-blind readers can tell apart."""

import io
import logging
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats

from .._analysis.balanced import BalancedRate
from .._analysis.numbers import Rate
from .._analysis.result import RunResult
from .._files.output import replacing
from .._files.words import counted, listed

# From the palette of Okabe and Ito.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
STYLE: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1,
    "lines.markersize": 3,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "pdf.fonttype": 42,
    "svg.hashsalt": "qcp-lab",
}
styled = matplotlib.rc_context(STYLE)
"""Decorates a function that makes figures."""
PREDICTED: Any = {"markersize": 6.5, "markeredgewidth": 0, "alpha": 0.3}
_COLUMN_INCHES, _LINE_INCHES = 3.375, 0.115
_TITLE_LETTERS, _IDS_IN_A_TITLE = 52, 4


def save(figure: Figure, path: Path) -> None:
    if path.suffix[1:].lower() not in ("pdf", "png", "svg"):
        raise InputError(f"{path}: a figure's name must end in .pdf, .png or .svg.")
    image = rendered(figure, path.suffix[1:].lower(), dpi=300)
    with replacing(path) as draft:
        draft.write_bytes(image)


def rendered(figure: Figure, kind: str, *, dpi: int) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(image, format=kind, dpi=dpi)
    for warning in caught:
        if str(warning.message).startswith("Glyph"):
            _say_once_that_letters_are_missing()
        else:
            warnings.warn(warning.message, stacklevel=2)
    return image.getvalue()


@cache
def _say_once_that_letters_are_missing() -> None:
    logging.getLogger(__name__).warning("The figures' font lacks some letters of a name, and shows boxes for them.")


class _ShownInANotebook(Figure):
    """A plain figure is shown only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=150)


def titled_canvas(
    title: str, heights: Sequence[float] = (2.4,), *, legend_rows: int = 0, left: float = 0.2
) -> tuple[Figure, list[Axes]]:
    """With fixed margins, since a layout that finds its own takes as long as the drawing. A legend goes beneath."""
    lines = textwrap.wrap("".join(filter(str.isprintable, title)), _TITLE_LETTERS, break_on_hyphens=False)
    above, below = 0.08 + _LINE_INCHES * len(lines), 0.38 + 1.35 * _LINE_INCHES * legend_rows
    height = sum(heights) - 0.5 + above + below
    figure = _ShownInANotebook(figsize=(_COLUMN_INCHES, height))
    margins = {"left": left, "right": 0.96, "top": 1 - above / height, "bottom": below / height, "hspace": 0.12}
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False, gridspec_kw=margins)
    # With `y`, Matplotlib does not measure the ticks to place the title.
    x = (0.2 - left) / (0.96 - left)
    panels[0, 0].set_title("\n".join(lines), loc="left", x=x, y=1, pad=4, fontsize=6.5, color="0.3", parse_math=False)
    return figure, list(panels[:, 0])


def titled_grid(title: str, count: int, columns: int, *, legend_rows: int) -> tuple[Figure, list[Axes]]:
    """Panels with axes and headings of their own, row by row."""
    width, rows = _COLUMN_INCHES * min(columns, 2), math.ceil(count / columns)
    lines = textwrap.wrap("".join(filter(str.isprintable, title)), _TITLE_LETTERS * min(columns, 2))
    above, below = 0.3 + _LINE_INCHES * len(lines), 0.45 + 1.25 * _LINE_INCHES * legend_rows
    height = 1.8 * rows + above + below
    figure = _ShownInANotebook(figsize=(width, height))
    figure.subplots_adjust(0.6 / width, below / height, 1 - 0.12 / width, 1 - above / height, wspace=0.27, hspace=0.32)
    figure.suptitle(
        "\n".join(lines), x=0.6 / width, y=1 - 0.05 / height, ha="left", size=6.5, c="0.3", parse_math=False
    )
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def entries_of(panels: Sequence[Axes]) -> dict[str, Any]:
    return {label: mark for axes in panels for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)}


def legend_beneath(figure: Figure, entries: Mapping[str, Any], columns: int) -> None:
    figure.legend(
        entries.values(), entries, loc="lower center", ncols=columns, borderpad=0, columnspacing=0.8, handletextpad=0.2
    )


def title_of(runs: Sequence[RunResult], *, excluded: int = 0) -> str:
    """Only what holds for all of the runs is said without `partly`."""

    def of_how_many(word: str, marks: list[bool]) -> str:
        return word if all(marks) else f"partly {word}" if any(marks) else ""

    names, ids = {run.name[:24] for run in runs}, [str(run.run_id) for run in runs if run.run_id is not None]
    has_ids = len(ids) == len(runs) <= _IDS_IN_A_TITLE and len({run.file for run in runs}) == 1
    parts = [
        names.pop() if len(names) == 1 else "",
        f"run{'s' if len(ids) > 1 else ''} {listed(ids)}" if has_ids else f"{len(runs)} runs" if len(runs) > 1 else "",
        cases.pop() if len(cases := {f"n = {run.n}, nominal c = {run.overlap:g}" for run in runs}) == 1 else "",
        "" if any(run.feed_forward for run in runs) else "control",
        of_how_many("post-selected", [run.post_selected for run in runs]),
        of_how_many("from chosen trials", [run.trial_range is not None for run in runs]),
        of_how_many("predicted afterwards", [run.prediction_chosen_after_run for run in runs]),
        f"{counted(excluded, 'other run')} excluded" if excluded else "",
    ]
    simulated = of_how_many("SIMULATED", [run.simulated for run in runs])
    return f"{simulated}{': ' if simulated else ''}{', '.join(filter(None, parts))}"


def wrong_rate_axis(axes: Axes) -> None:
    """The data are shares, and the ticks percent."""
    axes.set_ylabel("wrong / %")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:zg}")


def points(axes: Axes, x: Any, measured: Any, low: Any, high: Any, **style: Any) -> None:
    bars = np.maximum([np.subtract(measured, low), np.subtract(high, measured)], 0)
    axes.errorbar(x, measured, bars, **{"fmt": "o", "color": BLUE, "elinewidth": 0.7, "zorder": 3, **style})


def rate_columns(rates: Sequence[Rate | BalancedRate]) -> Floats:
    """Measured, low, high and predicted."""
    return np.array([[rate.measured, rate.low, rate.high, rate.predicted] for rate in rates], float).T
