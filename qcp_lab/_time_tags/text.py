"""Time tags as text: `time,channel`, unless a header gives another order, or a unit."""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._files.numbers import AmbiguousNumber, Spellings, looks_numeric, plain_numbers
from .._files.sheet import Row, Sheet, is_comment, split_header, split_rows, text_sheet
from .._files.text import TextBlock, TextFile
from .._files.units import TIME_PS, canonical, is_unit, known_units
from .naming import ASK_FOR_THE_UNIT, CHANNEL, agreed_tick_ps, find_places, stated_tick_ps
from .plain_text import plain_column
from .source import MAX_CHANNEL, MAX_PS, Piece, TagFile

_ROWS_IN_THE_HEAD, _ROWS_TO_JUDGE = 5_000, 10
_OUR_OWN_COLUMNS = {"outcome", "best_guess", "success_predicted"}
_ABOUT_THE_UNIT = re.compile(
    r"(?<![a-z])(units?|resolution|time ?base|tick|lsb|bin ?(width|size)|(times?|stamps?|tags) (are )?in)(?![a-z])",
    re.I,
)
_MAY_BE_ABOUT_IT = re.compile(r"clock|resolution|time ?base|tick|lsb|\bunit", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class _Table:
    file: TextFile
    sheet: Sheet
    first_line: int
    """Of the data."""
    header: list[str]
    places: tuple[int, int]
    tick_ps: Decimal | None
    usual_times: list[str]
    """From the head of the file, which decides for all of it what a comma means."""
    unit_column: tuple[int, str] | None
    """Its place, and the unit in its first row."""
    origin: int = 0
    """In picoseconds."""


def open_text(path: Path, tick_ps: float | None) -> TagFile:
    file, source = TextFile(path), str(path)
    sheet = text_sheet(file, source, has_several_columns=True)
    head = list(itertools.islice(sheet.rows(), _ROWS_IN_THE_HEAD))
    above, header, names = _header(head, sheet.separator)
    if not names and any(_OUR_OWN_COLUMNS & {cell.strip().lower() for cell in cells} for _, cells in above):
        raise InputError(f"{source} is a table of photons, trials or results, and holds no time tags.")
    below = [row for row in head[len(above) + bool(names) :] if not is_comment(row[1])]
    places = find_places(names) or (0, 1)
    name = names[places[0]] if names else ""
    first_time = _cell(below[0][1], places[0]).strip() if below else ""
    if first_time and names and all(map(is_unit, below[0][1])) and not looks_numeric(first_time):
        name += f" ({_cell(below.pop(0)[1], places[0]).strip('()[] ')})"
    if not below:
        raise InputError(f"{source} has no rows of a time and a channel.")
    _refuse_other_layouts(source, below, places)
    notes, unit_place = dict[str, str](), _unit_column(below)
    unit = below[0][1][unit_place].strip() if unit_place is not None else ""
    stated = stated_tick_ps(f"{name} {unit}", source, tick_is_given=tick_ps is not None)
    stated = stated or _unit_above(above, sheet.separator, source, notes)
    usual = Spellings()
    usual.add(_cell(cells, places[0]) for _, cells in below)
    table = _Table(
        file=file,
        sheet=sheet,
        first_line=below[0][0],
        header=header,
        places=places,
        tick_ps=agreed_tick_ps(stated, tick_ps, source),
        usual_times=usual.cells,
        unit_column=None if unit_place is None else (unit_place, unit),
    )
    table = replace(table, origin=_origin(table, below[0]))
    time, channel = (
        f"column {place}" + (f" ({_cell(names, place).strip()[:30]})" if names else "") for place in places
    )
    layout = f"text, with times in units of {float(table.tick_ps or 1):g} ps from {time} and channels from {channel}"
    decode = partial(_pieces, table)
    return TagFile(path=path, format="text", decode=decode, is_a_table=True, notes=notes, layout=layout)


def _refuse_other_layouts(source: str, rows: list[Row], places: tuple[int, int]) -> None:
    """Those that would read without an error, and give nonsense."""
    times, channels = ({_cell(cells, place).strip() for _, cells in rows} for place in places)
    advice = (
        "Write a row for each click, with its time and the number of its input, under a header such as time_ns,channel."
    )
    if len(rows) >= _ROWS_TO_JUDGE and times <= {"0", "1"}:
        raise InputError(
            f"{source}: column {places[0]} was taken for the time, but holds only 0 and 1, as a flag for each input "
            f"does. {advice}"
        )
    is_in_bits = all(re.fullmatch("[01]{3,}", one) for one in channels) and len(set(map(len, channels))) == 1
    if is_in_bits and any(one.startswith("0") for one in channels) and any(int(one) > 1 for one in channels):
        raise InputError(f"{source}: the channels look like bit patterns, such as {max(channels)[:16]}. {advice}")


def _origin(table: _Table, first: Row) -> int:
    """Times since 1970 do not fit 64 bits as picoseconds, so they count from a day before the first."""
    digits = re.match(r"\s*(\d{1,25})", _cell(first[1], table.places[0]))
    first_ps = int(digits[1]) * (table.tick_ps or 1) if digits else 0
    return int(first_ps) - 86_400 * 10**12 if first_ps > MAX_PS else 0


def _header(head: list[Row], separator: str) -> tuple[list[Row], list[str], list[str]]:
    """The rows above the header, or above the data where there is none. Then its cells, and the names in it."""
    is_data = [not is_comment(cells) and sum(map(looks_numeric, cells)) >= 2 for _, cells in head]
    # A title may hold numbers too, but two such rows together are data.
    start = next((at for at, pair in enumerate(itertools.pairwise([*is_data, True])) if all(pair)), len(head))
    width = sum(bool(cell.strip()) for cell in head[start][1]) if start < len(head) else 2
    for at in reversed(range(start)):
        cells = head[at][1]
        if _ABOUT_THE_UNIT.search(text := " ".join(cells)) and (re.search("[:=]", text) or not CHANNEL.search(text)):
            continue
        for names in split_header(cells, separator):
            is_names = len(names) >= 2 and not any(map(looks_numeric, names)) and not all(map(is_unit, names))
            if is_names and abs(sum(bool(name.strip()) for name in names) - width) <= 1 and find_places(names):
                return head[:at], cells, names
    has_number = (not is_comment(cells) and any(map(looks_numeric, cells[:2])) for _, cells in head)
    return head[: next((at for at, found in enumerate(has_number) if found), len(head))], [], []


def _unit_above(above: list[Row], separator: str, source: str, notes: dict[str, str]) -> Decimal | None:
    """From a line such as `# resolution: 81 ps` or `Times in ns`, or from a row of units."""
    for line, cells in reversed(above):
        text = separator.join(cells)[:200]
        found = _ABOUT_THE_UNIT.search(text)
        rest = text[found.end() :] if found else cells[0] if all(map(is_unit, cells)) else ""
        # Without a unit, so small a number can only be seconds.
        rest += " s" if re.fullmatch(r"\W*\d[\d.]*e-\d\d?\s*", rest, re.IGNORECASE) else ""
        if known_units(rest, TIME_PS):
            tick_ps = stated_tick_ps(rest, f"{source}, line {line}", tick_is_given=True)
            notes["unit"] = f"By line {line}, the times are in units of {float(tick_ps or 1):g} ps."
            return tick_ps
        if _MAY_BE_ABOUT_IT.search(text):
            notes["unit"] = f"Line {line} may speak of the unit of time, but gives none that can be used. Check it."
    return None


def _unit_column(rows: list[Row]) -> int | None:
    """The place of a column that gives the unit of each row's time."""
    return next((place for place, cell in enumerate(rows[0][1]) if canonical(cell) in TIME_PS and cell.strip()), None)


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _pieces(table: _Table, size: int) -> Iterator[Piece]:
    """The blocks of text set the size of the pieces."""
    done = [0.0]
    for block in table.file.blocks(progress=done.append):
        if (skipped := table.first_line - block.first_line) > 0:
            block = TextBlock("".join(block.text.split("\n", skipped)[skipped:]), table.first_line)
        yield (_plain_block(table, block) or _any_block(table, block))._replace(done=done[-1])


def _plain_block(table: _Table, block: TextBlock) -> Piece | None:
    """The quick way, for lines of plain numbers. A tick of 81 ps is a `factor`, and one of 1 ns a `shift`."""
    _, digits, shift = (table.tick_ps or Decimal(1)).normalize().as_tuple()
    factor, separator, shift = int("".join(map(str, digits))), table.sheet.separator, int(shift)
    is_plain = block.text.isascii() and separator.isascii() and not re.search("[#%/]", block.text)
    if not (is_plain and block.text) or table.unit_column or table.origin or (shift < 0 and factor > 1):
        return None
    lines = block.text.removesuffix("\n") + "\n"
    text, (times, channels) = np.frombuffer(lines.encode(), np.uint8), np.empty((2, lines.count("\n")), np.int64)
    may_round = table.tick_ps is not None and factor == 1 and not _has_commas(table)
    if not (
        plain_column(text, ord(separator), table.places[0], shift, may_round, times)
        and plain_column(text, ord(separator), table.places[1], 0, False, channels)
        and int(abs(times).max()) * factor <= MAX_PS
        and abs(channels).max() <= MAX_CHANNEL
    ):
        return None
    return Piece(times * factor, channels.astype(np.int16), 0.0, np.arange(len(times)) + block.first_line)


def _has_commas(table: _Table) -> bool:
    """Then a point may group thousands."""
    return any("," in cell or cell.count(".") > 1 for cell in table.usual_times)


def _any_block(table: _Table, block: TextBlock) -> Piece:
    sheet = table.sheet
    rows = split_rows(io.StringIO(block.text), sheet.separator, sheet.source, first_line=block.first_line)
    data = [(line, cells) for line, cells in rows if not is_comment(cells) and cells != table.header]
    if table.unit_column:
        place, unit = table.unit_column
        for line, cells in data:
            if canonical(_cell(cells, place)) != canonical(unit):
                raise sheet.error(line, f"the unit is {_cell(cells, place)[:20]!r} here, and {unit} in the first row.")
    times = _whole_numbers(table, data, table.places[0], "time", MAX_PS)
    plain = replace(table, tick_ps=None, usual_times=[], origin=0)
    channels = _whole_numbers(plain, data, table.places[1], "channel", MAX_CHANNEL)
    return Piece(times, channels.astype(np.int16), 0.0, np.array([line for line, _ in data], np.int64))


def _whole_numbers(table: _Table, rows: list[Row], place: int, name: str, limit: int) -> Counts:
    """In exact arithmetic: a float would lose the picoseconds of a long run."""
    sheet, scale, cells = table.sheet, table.tick_ps, [_cell(cells, place) for _, cells in rows]
    unusual = {cell for cell in cells if not (cell.isascii() and cell.isdigit() and len(cell) < 20)}
    try:
        plain = plain_numbers({*cells, *table.usual_times} if unusual else (), whole=scale is None)
    except AmbiguousNumber as error:
        line = rows[cells.index(str(error))][0] if str(error) in cells else table.first_line
        raise sheet.error(line, f"the comma in {error} is ambiguous.") from error
    values = []
    for (line, _), cell in zip(rows, cells, strict=True):
        if cell in unusual and plain[cell] is None:
            raise sheet.error(line, f"the {name} is {cell[:40]!r}, which is not a number.")
        value = Decimal(plain[cell] or 0) if cell in unusual else int(cell)
        if scale is None and value != int(value):
            advice = f" {ASK_FOR_THE_UNIT}" if name == "time" else ""
            raise sheet.error(line, f"the {name} is not a whole number.{advice}")
        values.append((int(value) if scale is None else round(value * scale)) - table.origin)
        if abs(values[-1]) > limit:
            advice = "" if table.header else " Without a header, the columns are time, channel."
            raise sheet.error(line, f"the {name} is too large.{advice}")
    return np.array(values, np.int64)
