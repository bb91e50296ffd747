"""Named columns of a long table, held as codes so that each distinct cell is parsed once."""

import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts, Floats, Integers

from .numbers import AmbiguousNumber, counts_up, looks_numeric, plain_numbers
from .sheet import Row, Sheet, column_key, is_comment, split_header
from .units import NO_UNIT, canonical, in_brackets, is_unit, without_brackets
from .words import counted

_ROWS_BEFORE_HEADER, _ROWS_TO_JUDGE = 5_000, 10


class Header(NamedTuple):
    line: int
    places: dict[str, int]
    """Of each of our columns."""
    width: int
    titles: list[Row]
    """What stands above it, but for comments."""


@dataclass(frozen=True)
class Column:
    name: str
    sheet: Sheet
    lines: Integers
    cells: list[str]
    """The distinct ones."""
    codes: Integers
    """Of each row."""
    elsewhere: Sequence[str] = ()
    """Where this is part of a column: the spellings in all of it, which decide what a comma means."""

    def refuse(self, bad: Sequence[bool], problem: Callable[[str], str]) -> None:
        """Raise for the first row whose cell is one of the bad ones."""
        rows = np.flatnonzero(np.array(bad, bool)[self.codes])
        if len(rows):
            more = f" The same goes for {counted(len(rows) - 1, 'more row')}." if len(rows) > 1 else ""
            raise self.sheet.error(
                int(self.lines[rows[0]]), problem(self.cells[self.codes[rows[0]]].strip()[:40]) + more
            )

    def texts(self, *, whole: bool = False) -> list[str]:
        """The distinct cells as plain numbers."""
        if all(cell.isascii() and cell.isdigit() and len(cell) < 20 for cell in self.cells):
            return self.cells
        try:
            by_cell = plain_numbers([*self.cells, *self.elsewhere], whole=whole)
        except AmbiguousNumber:
            ambiguous = ["," in cell for cell in self.cells]
            self.refuse(ambiguous, lambda cell: f"the comma in {self.name} {cell} may mark decimals or thousands.")
            by_cell = plain_numbers(self.cells, whole=whole)
        plain = [by_cell[cell] for cell in self.cells]
        self.refuse([text is None for text in plain], lambda cell: f"{self.name} is {cell!r}, which is not a number.")
        return [text or "" for text in plain]

    def numbers(self, *, whole: bool = False) -> Floats:
        """The distinct cells' values."""
        return np.array([float(text) for text in self.texts(whole=whole)])

    def integers(self, low: int, high: int) -> Counts:
        """Each row's value."""
        values = self.numbers(whole=True)
        bad = (values != values.round()) | (values < low) | (values > high)
        self.refuse(
            bad.tolist(), lambda cell: f"{self.name} is {cell}, but it must be a whole number from {low:,} to {high:,}."
        )
        return values.astype(np.int64)[self.codes]


def find_header(sheet: Sheet, headers: Mapping[str, str], required: Sequence[str]) -> Header | None:
    """The first line that has the required headers."""
    wanted = {name: _key(header) for name, header in headers.items()}
    rows, above = sheet.rows(), list[Row]()
    for line, cells in itertools.islice(rows, _ROWS_BEFORE_HEADER):
        above.append((line, cells))
        if all(map(looks_numeric, cells[:2])) and not any(map(looks_numeric, headers.values())):
            continue
        for names in split_header(cells, sheet.separator):
            keys = [_key(name) for name in names]
            places = {name: keys.index(key) for name, key in wanted.items() if key in keys}
            if all(name in places for name in required):
                # pandas calls a second column of one name `name.1`.
                stems = [_key(name.removesuffix(".1")) for name in names]
                if twice := [name for name, place in places.items() if stems.count(stems[place]) > 1]:
                    raise sheet.error(line, f"there are two columns {headers[twice[0]]}.")
                shift = int(sheet.separator == " " and _has_row_numbers(rows, len(names)))
                titles = [row for row in above[:-1] if not is_comment(row[1])]
                return Header(line, {name: at + shift for name, at in places.items()}, len(names) + shift, titles)
    return None


def _has_row_numbers(rows: Iterator[Row], named: int) -> bool:
    """R and pandas write them in a first column that has no name."""
    first = [cells for _, cells in itertools.islice(rows, _ROWS_TO_JUDGE)]
    return all(len(cells) == named + 1 for cells in first) and counts_up([cells[0] for cells in first])


def _key(header: str) -> str:
    """Our columns have no unit, and a header may say so. One with a real unit is another column."""
    says_no_unit = all(canonical(unit) in NO_UNIT for unit in in_brackets(header))
    return column_key(without_brackets(header) if says_no_unit else header)


def require_header(sheet: Sheet, headers: Mapping[str, str], required: Sequence[str], advice: str = "") -> Header:
    if header := find_header(sheet, headers, required):
        return header
    first = next((cells for _, cells in sheet.rows() if len(cells) > 1 and not is_comment(cells)), [])
    seen = f" The first row has {', '.join(cell.strip()[:20] for cell in first[:12])}." if first else ""
    raise InputError(
        f"{sheet.source} has no header with {', '.join(headers[name] for name in required)}.{seen}{advice}"
    )


def columns_of(sheet: Sheet, rows: Iterable[Row], places: Mapping[str, int]) -> dict[str, Column]:
    """The columns at these places, or none if there are no rows. A row that is too short has empty cells there."""
    width = max(places.values()) + 1
    lines = array("q")
    stores = {name: (place, dict[str, int](), array("I")) for name, place in places.items()}
    for line, cells in rows:
        cells += [""] * (width - len(cells))
        lines.append(line)
        for place, distinct, codes in stores.values():
            codes.append(distinct.setdefault(cells[place], len(distinct)))
    if not lines:
        return {}
    numbers = np.array(lines)
    return {
        name: Column(name, sheet, numbers, list(distinct), np.array(codes).astype(np.min_scalar_type(len(distinct))))
        for name, (_, distinct, codes) in stores.items()
    }


def data_rows(sheet: Sheet, header: Header, on_comment: Callable[[str], None] = lambda _: None) -> Iterator[Row]:
    """Without the header, a row of units beneath it, and either of them again, as where files were joined."""
    headings: list[list[str]] = []
    may_be_units = is_empty = True
    for line, cells in sheet.rows():
        if line == header.line:
            headings.append(cells)
        elif not cells[0].isdigit() and is_comment(cells):
            # A spreadsheet may hold a comment's key and its value in two cells.
            joint = " " if cells[0].rstrip().endswith((":", "=")) else sheet.separator
            on_comment(joint.join(cells).rstrip(f"{sheet.separator} "))
        elif line > header.line and cells not in headings:
            if may_be_units and _are_units([cells[place] for place in header.places.values() if place < len(cells)]):
                headings.append(cells)
            elif len(cells) > header.width and "".join(cells[header.width :]).strip() and sheet.separator == ",":
                raise sheet.error(
                    line, f"the row has {counted(len(cells), 'cell')}, but the header has {header.width}."
                )
            else:
                is_empty = False
                yield line, cells
            may_be_units = False
    if is_empty:
        raise InputError(f"{sheet.source} has a header and no rows.")


def _are_units(cells: list[str]) -> bool:
    """A 1 is a unit only in brackets."""
    return all(is_unit(cell) and cell.strip() != "1" for cell in cells)


def read_columns(sheet: Sheet, headers: Mapping[str, str], required: Sequence[str]) -> dict[str, Column]:
    """Our columns of a table that is read whole."""
    header = require_header(sheet, headers, required)
    return columns_of(sheet, data_rows(sheet, header), header.places)
