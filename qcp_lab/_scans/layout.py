"""Where in a scan's file the numbers are, and which text names their columns."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from qcp_protocols import InputError

from .._files.numbers import looks_numeric, plain_numbers
from .._files.sheet import Row, Sheet, is_comment, split_header, without_comment_mark
from .._files.units import is_unit, split_unit

MAX_ROWS = 1_000_000
_FEWEST_POINTS = 4
_NO_VALUE = re.compile(r"nan|inf|n/?a|null|none|ov|err", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Layout:
    names: list[str]
    """Of the columns, with their units. Empty where there is no header."""
    data: list[Row]
    left_out: list[int]
    """The lines that are no data, but may have been meant as data."""
    preamble: list[Row]
    """What stands above the header."""


def find_layout(sheet: Sheet) -> Layout:
    rows = list(itertools.islice(sheet.rows(), MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise InputError(f"{sheet.source} has more than the limit of {MAX_ROWS:,} rows for a scan.")
    numeric = [_numeric_columns(cells) for _, cells in rows]
    patterns = Counter(filter(None, numeric))
    if not patterns:
        return Layout(names=[], data=[], left_out=[], preamble=rows)
    usual = max(patterns, key=lambda pattern: patterns[pattern] * len(pattern))
    has_labels = 2 * sum(_is_labelled(cells) for (_, cells), one in zip(rows, numeric, strict=True) if one == usual)
    places = [
        place
        for place, ((_, cells), one) in enumerate(zip(rows, numeric, strict=True))
        if len(one & usual) > len(usual) / 2 and (has_labels > patterns[usual] or not _is_labelled(cells))
    ]
    places = _below_the_header(rows, numeric, places, usual)
    data = [rows[place] for place in places]
    if _lies_in_rows(data):
        return _transposed(data, preamble=rows[: places[0]])

    names, header_place = _header(rows[: places[0]], data, usual, sheet.separator)
    is_data, below_the_header = set(places), header_place + 1 if names else 0

    def may_be_data(place: int, cells: list[str]) -> bool:
        if place < below_the_header:
            return numeric[place] == usual and not _is_labelled(cells)
        return bool(numeric[place]) or (places[0] < place < places[-1] and not is_comment(cells))

    left_out = [line for place, (line, cells) in enumerate(rows) if place not in is_data and may_be_data(place, cells)]
    return Layout(names=names, data=data, left_out=left_out, preamble=rows[:header_place])


def _numeric_columns(cells: list[str]) -> frozenset[int]:
    if is_comment(cells):
        return frozenset()
    return frozenset(place for place, cell in enumerate(cells) if looks_numeric(split_unit(cell)[0]))


def _is_labelled(cells: list[str]) -> bool:
    """As an instrument's `Samples 1 1` is."""
    first = cells[0].strip()
    return first[:1].isalpha() and not _NO_VALUE.match(first)


def _below_the_header(
    rows: list[Row], numeric: list[frozenset[int]], places: list[int], usual: frozenset[int]
) -> list[int]:
    """Numbers above the first whole row of names are a title or settings, unless they are most of the file."""
    for place, (_, cells) in enumerate(rows[: places[len(places) // 2]]):
        named = {column for column, cell in enumerate(cells) if any(map(str.isalpha, cell))}
        is_header = len(usual) > 1 and usual <= named and not numeric[place] and not is_comment(cells)
        if is_header and not any(_NO_VALUE.match(cells[column].strip()) for column in usual):
            above = sum(one < place for one in places)
            return places[above:] if above < _FEWEST_POINTS else places
    return places


def _lies_in_rows(data: list[Row]) -> bool:
    """Too few rows to fit, or a few long ones of which the first counts steadily up or down."""
    first = [cell for cell in data[0][1] if looks_numeric(cell)]
    if len(first) < _FEWEST_POINTS or len(first) <= 2 * len(data):
        return False
    if len(data) < _FEWEST_POINTS:
        return True
    values = [float(text or "nan") for text in plain_numbers(first, whole=True).values()]
    return len(values) == len(first) and values in (sorted(values), sorted(values, reverse=True))


def _transposed(data: list[Row], preamble: list[Row]) -> Layout:
    """Each point gets the line of the first row. Text at the start of a row is its name."""
    labels = [list(itertools.takewhile(lambda cell: not _numeric_columns([cell]), cells)) for _, cells in data]
    columns = [cells[len(label) :] for (_, cells), label in zip(data, labels, strict=True)]
    points = [list(point) for point in itertools.zip_longest(*columns, fillvalue="") if "".join(point).strip()]
    return Layout(
        names=[" ".join(label).strip() for label in labels],
        data=[(data[0][0], point) for point in points],
        left_out=[],
        preamble=preamble,
    )


def _header(above: list[Row], data: list[Row], usual: frozenset[int], separator: str) -> tuple[list[str], int]:
    """The nearest row above the data that names its columns, with any row of units beneath it, and its place."""
    filled = sorted({place for _, cells in data for place, cell in enumerate(cells) if cell.strip()})
    units: list[str] = []
    for place in reversed(range(len(above))):
        names = _names(above[place][1], filled, usual, separator)
        if names and not units and all(map(is_unit, names)):
            units, units_place = names, place
        elif names:
            pairs = itertools.zip_longest(names, units, fillvalue="")
            return [f"{name} ({unit.strip('()[] ')})" if unit.strip() else name for name, unit in pairs], place
    return (units, units_place) if units else ([], len(above))


def _names(cells: list[str], filled: list[int], usual: frozenset[int], separator: str) -> list[str]:
    """A row as the names of the filled columns, or nothing. A header may have another separator than its data."""
    bare = without_comment_mark(cells)
    text = "".join(bare)
    if any(map(looks_numeric, bare)) and not all(map(is_unit, bare)):
        # A column may be named by a number, as a channel is, but `Gain 5` is a setting.
        names = bare[:-1] if len(bare) > len(filled) and is_unit(bare[-1]) else bare
        return names if _is_labelled(bare) and len(names) == len(filled) > 2 else []
    if not any(map(str.isalpha, text)) and "°" not in text:
        return []
    if separator != " ":
        # The comment mark may stand in a column of its own, or for the first name.
        for names in (bare, ["", *bare] if len(bare) < len(cells) else []):
            named = {place for place, name in enumerate(names) if name.strip()}
            if len(names) > max(usual) and len(usual - named) <= 1 and len(named) <= len(filled) + 2 and named:
                return names
    for names in split_header(cells, separator):
        if len(names) == len(filled):
            by_place = dict(zip(filled, names, strict=True))
            return [by_place.get(place, "") for place in range(filled[-1] + 1)]
    return []
