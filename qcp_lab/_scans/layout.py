"""Where in a scan's file the numbers are, and which text names their columns."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from qcp_protocols import InputError

from .._files.numbers import counts_up, looks_numeric, plain_numbers
from .._files.sheet import Row, Sheet, is_comment, numbers_the_columns, split_header, without_comment_mark
from .._files.units import is_unit, split_unit

MAX_ROWS = 1_000_000
ALMOST_A_NUMBER = re.compile(r"[-+]?\d[\d.,]{0,20} ?([pnuµmkKMG]|°[\d .,'′\"″]{1,20})")
"""As `3.8k` or `12°30'`. Its row is data, so that it is refused and not left out."""
_FEWEST_POINTS = 4
_NO_VALUE = re.compile(r"nan|inf|n/?a|null|none|ov|err", re.IGNORECASE)
_IN_PLACE_OF_A_NUMBER = re.compile(
    r"\s*([-+#]?(nan|inf\w*|n/?a|null|none|ov(er\w*|f|ld?)?|err(or)?|div/0|value)!?)?\s*", re.IGNORECASE
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    names: list[str]
    """Of the columns, with their units. Empty where there is no header."""
    data: list[Row]
    left_out: list[int]
    """The lines that are no data, but may have been meant as data."""
    preamble: list[Row]
    """What stands above the header."""
    notes: Sequence[str] = ()


def find_layout(sheet: Sheet) -> Layout:
    rows = list(itertools.islice(sheet.rows(), MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise InputError(f"{sheet.source} has more than the limit of {MAX_ROWS:,} rows for a scan.")
    notes = [f"Line {rows.pop(0)[0]} is taken for the numbers of the columns."] if _is_numbered(rows) else []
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
    if footer := _footer(rows, places, usual):
        notes.append(f"The last rows, from line {rows[footer][0]}, have a header of their own, and are left out.")
        rows, places = rows[:footer], [place for place in places if place < footer]
    data = [rows[place] for place in places]
    if _lies_in_rows(data):
        return _transposed(sheet, data, preamble=rows[: places[0]])

    places = _with_failed_readings(rows, places, usual)
    data = [rows[place] for place in places]
    names, header_place = _header(rows[: places[0]], data, usual, sheet.separator)
    if not names and places[0] and _leaves_out_the_row_numbers(rows[places[0] - 1][1], data):
        names, header_place = ["", *rows[places[0] - 1][1]], places[0] - 1
    is_data, below_the_header = set(places), header_place + 1 if names else 0

    def may_be_data(place: int, cells: list[str]) -> bool:
        if place < below_the_header:
            return numeric[place] == usual and not _is_labelled(cells)
        return bool(numeric[place]) or (places[0] < place < places[-1] and not is_comment(cells))

    left_out = [line for place, (line, cells) in enumerate(rows) if place not in is_data and may_be_data(place, cells)]
    among_the_data = rows[places[0] : places[-1]]
    joints = _joints(sheet, rows[header_place][1], among_the_data) if names else ()
    if joints:
        notes.append(f"Line {joints[0]} repeats the header. {len(joints) + 1} scans are fitted as one.")
    elif comments := [line for line, cells in among_the_data if is_comment(cells)]:
        notes.append(f"The rows before and after the comment on line {comments[0]} are fitted as one scan.")
    left_out = [line for line in left_out if line not in joints]
    return Layout(names=names, data=data, left_out=left_out, preamble=rows[:header_place], notes=notes)


def _is_numbered(rows: list[Row]) -> bool:
    """A first row `0,1` is no point if the next has its angle, or if all others are written with decimals."""
    following = [cells[0].strip() for _, cells in rows[1 : 1 + _FEWEST_POINTS]]
    is_unlike_them = len(following) == _FEWEST_POINTS and (following[0] == "0" or all("." in one for one in following))
    return is_unlike_them and numbers_the_columns(rows[0][1])


def _footer(rows: list[Row], places: list[int], usual: frozenset[int]) -> int | None:
    """The place of a row of names above the last one or two rows of numbers, such as a table of settings."""
    for place in places[-2:] if len(places) > 2 * _FEWEST_POINTS else ():
        cells = rows[place - 1][1]
        is_names = len(cells) > max(usual) > 0 and all(re.fullmatch(r"[^\W\d]\S*", cells[at].strip()) for at in usual)
        if is_names and not any(map(_NO_VALUE.match, cells)) and cells not in (row[1] for row in rows[: places[0]]):
            return place - 1
    return None


def _joints(sheet: Sheet, header: list[str], among_the_data: list[Row]) -> tuple[int, ...]:
    """A row that shares a name with the header, and is as long, is a header too."""
    for line, cells in among_the_data:
        shares_a_name = any(cell in header for cell in cells if any(map(str.isalpha, cell)) and not is_unit(cell))
        if cells != header and len(cells) == len(header) > 1 and shares_a_name and not _numeric_columns(cells):
            raise sheet.error(line, "another header begins here, with other columns or units. Fit each scan by itself.")
    return tuple(line for line, cells in among_the_data if cells == header)


def _numeric_columns(cells: list[str]) -> frozenset[int]:
    if is_comment(cells):
        return frozenset()
    return frozenset(
        place
        for place, cell in enumerate(cells)
        if looks_numeric(split_unit(cell)[0]) or ALMOST_A_NUMBER.fullmatch(cell.strip())
    )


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


def _with_failed_readings(rows: list[Row], places: list[int], usual: frozenset[int]) -> list[int]:
    """A row with `nan` or an empty cell for its number is a point too, or the rows after it would be miscounted."""
    model = rows[places[0]][1]

    def has_failed(place: int) -> bool:
        cells = rows[place][1]
        if len(cells) <= max(usual) or is_comment(cells) or _is_labelled(cells) != _is_labelled(model):
            return False
        if place < places[0] and all(map(is_unit, cells)):
            return False
        missing = [cells[at] for at in usual - _numeric_columns(cells)]
        return bool(missing) and all(map(_IN_PLACE_OF_A_NUMBER.fullmatch, missing))

    leading = itertools.takewhile(has_failed, reversed(range(places[0])))
    between = filter(has_failed, set(range(places[0], places[-1])) - set(places))
    return sorted([*leading, *between, *places])


def _lies_in_rows(data: list[Row]) -> bool:
    """Too few rows to fit, or a few long ones of which the first counts steadily up or down."""
    first = [cell for cell in data[0][1] if looks_numeric(cell)]
    if len(first) < _FEWEST_POINTS or len(first) <= 2 * len(data):
        return False
    if len(data) < _FEWEST_POINTS:
        return True
    values = [float(text or "nan") for text in plain_numbers(first, whole=True).values()]
    return len(values) == len(first) and values in (sorted(values), sorted(values, reverse=True))


def _transposed(sheet: Sheet, data: list[Row], preamble: list[Row]) -> Layout:
    """Each point gets the line of the first row. Text at the start of a row is its name."""
    labels = [list(itertools.takewhile(lambda cell: not _numeric_columns([cell]), cells)) for _, cells in data]
    columns = [cells[len(label) :] for (_, cells), label in zip(data, labels, strict=True)]
    if sheet.separator == " " and any(labels) and len({len(column) for column in columns}) > 1:
        raise sheet.error(data[0][0], "the rows differ in length. If a row's name holds a number, take that out.")
    points = [list(point) for point in itertools.zip_longest(*columns, fillvalue="") if "".join(point).strip()]
    return Layout(
        names=[" ".join(label).strip() for label in labels],
        data=[(data[0][0], point) for point in points],
        left_out=[],
        preamble=preamble,
    )


def _leaves_out_the_row_numbers(header: list[str], data: list[Row]) -> bool:
    """As R's header does."""
    is_names = not is_comment(header) and all(name[:1].isalpha() for name in header)
    is_one_short = all(len(cells) == len(header) + 1 for _, cells in data)
    return is_names and is_one_short and data[0][1][0] == "1" and counts_up([cells[0] for _, cells in data])


def _header(above: list[Row], data: list[Row], usual: frozenset[int], separator: str) -> tuple[list[str], int]:
    """The nearest row above the data that names its columns, with any row of units beneath it, and its place."""
    filled = sorted({place for _, cells in data for place, cell in enumerate(cells) if cell.strip()})
    units: list[str] = []

    def names_at(place: int) -> list[str]:
        return _names(above[place][1], filled, usual, separator) if place >= 0 else []

    def are_units(names: list[str]) -> bool:
        return bool(names) and all(map(is_unit, names))

    for place in reversed(range(len(above))):
        names = names_at(place)
        # Origin writes a row of remarks beneath those of the names and the units.
        is_a_remark = not units and are_units(names_at(place - 1)) and names_at(place - 2)
        if not units and are_units(names):
            units, units_place = names, place
        elif names and not is_a_remark:
            pairs = itertools.zip_longest(names, units, fillvalue="")
            return [f"{name} ({unit.strip('()[] ')})" if unit.strip() else name for name, unit in pairs], place
    return (units, units_place) if units else ([], len(above))


def _names(cells: list[str], filled: list[int], usual: frozenset[int], separator: str) -> list[str]:
    """A row as the names of the filled columns, or nothing. A header may have another separator than its data."""
    bare, width = without_comment_mark(cells), filled[-1] + 1
    if len(bare) > width and not bare[width].strip():
        # What stands to the right of an empty column is a note.
        bare = bare[:width]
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
