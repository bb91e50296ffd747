"""Small live plots, as coordinates for the macro `plot`. Matplotlib would take the bench's time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 332, 8, 148


class Series(NamedTuple):
    name: str
    """Also the CSS class that gives its colour."""
    x: Any
    y: Any
    """A point with None or NaN is left out."""
    interval: tuple[Any, Any] | None = None
    dots: bool = False


def plot(title: str, x_label: str, series: Sequence[Series], *, from_zero: bool = False) -> dict[str, Any]:
    tables = [np.array([one.x, one.y, *(one.interval or (one.y, one.y))], float) for one in series]
    tables = [table[:, np.isfinite(table).all(axis=0)] for table in tables]
    every = np.hstack([np.empty((4, 0)), *tables])
    x_ticks = _ticks(every[0])
    x_ends = (every[0].min(), every[0].max()) if len(set(every[0])) > 1 else (x_ticks[0], x_ticks[-1])
    x_ticks = x_ticks[(x_ticks >= x_ends[0]) & (x_ticks <= x_ends[1])]
    y_ticks = _ticks(np.append(every[1:], [0.0] if from_zero else []))

    def across(x: Any) -> Any:
        return np.interp(x, x_ends, (_LEFT, _RIGHT)).round().astype(int).tolist()

    def up(y: Any) -> Any:
        return np.interp(y, y_ticks[[0, -1]], (_BOTTOM, _TOP)).round().astype(int).tolist()

    paths = []
    for one, table in zip(series, tables, strict=True):
        points = list(zip(across(table[0]), *up(table[1:]), strict=True))
        if one.interval:
            paths.append((one.name, "".join(f"M{x} {low}V{high}" for x, _, low, high in points)))
        if one.dots:
            paths.append((f"{one.name} dots", "".join(f"M{x} {y}h0" for x, y, _, _ in points)))
        elif points:
            paths.append((one.name, "M" + " ".join(f"{x} {y}" for x, y, _, _ in points)))
    return {
        "title": title,
        "x_label": x_label,
        "names": [one.name for one in series],
        "paths": paths,
        "x_ticks": list(zip(across(x_ticks), x_ticks.tolist(), strict=True)),
        "y_ticks": list(zip(up(y_ticks), y_ticks.tolist(), strict=True)),
    }


def _ticks(values: Any) -> Any:
    """Round numbers that span the values."""
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    rough = (high - low or abs(high) or 1.0) / 4
    unit = 10 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough)
    first = math.floor(low / step)
    return step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)
