"""Time tags as text: `time,channel`, unless a header gives another order, or a unit."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np

from qcp_protocols.arrays import Counts

from .._files.numbers import AmbiguousNumber, Spellings, plain_numbers
from .._files.sheet import Row, Sheet, is_comment, numbers_the_columns, says_simulated, split_rows, text_sheet
from .._files.text import TextBlock, TextFile
from .._files.units import canonical
from .naming import ASK_FOR_THE_UNIT, agreed_tick_ps, stated_tick_ps
from .rounding import Rounding
from .source import MAX_CHANNEL, MAX_PS, Piece, TagFile
from .text_layout import ONE_ROW_A_CLICK, Layout, cell_at, find_layout, on_another_channel, refuse_nonsense
from .text_units import speaks_of_the_unit, stated_ticks, tick_above

_ROWS_FOR_THE_ROUNDING = 100


@dataclass(frozen=True, kw_only=True)
class _Table:
    file: TextFile
    sheet: Sheet
    layout: Layout
    tick_ps: Decimal | None
    header_has_the_unit: bool
    usual_times: list[str]
    """From the head of the file, which decides for all of it what a comma means."""
    origin: int = 0
    """In picoseconds."""
    notes: dict[str, str]

    @property
    def first_line(self) -> int:
        return self.layout.rows[0][0]


def open_text(path: Path, tick_ps: float | None) -> TagFile:
    file = TextFile(path)
    source = str(path)
    notes: dict[str, str] = {}
    sheet = text_sheet(file, source, has_several_columns=True)
    layout = find_layout(sheet)
    unit = "" if layout.unit is None else layout.column(layout.unit)[0]
    in_header = stated_tick_ps(f"{layout.time_name} {unit}", source, tick_is_given=bool(tick_ps))
    stated = in_header or tick_above(sheet, layout.above, notes, tick_is_given=bool(tick_ps))
    tick = agreed_tick_ps(stated, tick_ps, source)
    refuse_nonsense(layout, source, tick)
    notes |= on_another_channel(layout)
    usual = Spellings()
    usual.add(layout.column(layout.time))
    table = _Table(
        file=file,
        sheet=sheet,
        layout=layout,
        tick_ps=tick,
        header_has_the_unit=in_header is not None,
        usual_times=usual.cells,
        notes=notes,
        origin=_origin(layout.column(layout.time)[0], tick),
    )
    rounding = Rounding()
    _judge_the_rounding(table, layout.rows[: min(len(layout.rows) // 2, _ROWS_FOR_THE_ROUNDING)], rounding)
    if not layout.header and numbers_the_columns(layout.rows[0][1]):
        notes["first"] = f"Line {table.first_line} is taken for a tag. If it only numbers the columns, delete it."
    if simulated := any(says_simulated(" ".join(cells)) for _, cells in layout.above):
        notes["simulated"] = "The file says that its data are SIMULATED."
    return TagFile(
        path=path,
        format="text",
        decode=partial(_pieces, table, rounding),
        is_a_table=True,
        notes=notes,
        layout=_described(layout, tick),
        rounding=rounding,
        simulated=simulated,
    )


def _described(layout: Layout, tick_ps: Decimal | None) -> str:
    unit = f"{float(tick_ps):g} ps" if tick_ps else "1 ps (assumed)"
    unused = f", without {', '.join(map(layout.label, layout.unused[:6]))}" if layout.unused else ""
    return (
        f"text, with times in units of {unit} from {layout.label(layout.time)} and channels from "
        f"{layout.label(layout.channel)}{unused}"
    )


def _origin(first_time: str, tick_ps: Decimal | None) -> int:
    """Times since 1970 do not fit 64 bits as picoseconds, so they count from a day before the first."""
    digits = re.match(r"\d{1,25}", first_time)
    first_ps = int(digits[0]) * (tick_ps or 1) if digits else 0
    return int(first_ps) - 86_400 * 10**12 if first_ps > MAX_PS else 0


def _pieces(table: _Table, rounding: Rounding, size: int) -> Iterator[Piece]:
    """The blocks of text set the size of the pieces."""
    sheet = table.sheet
    done = [0.0]
    for block in table.file.blocks(progress=done.append):
        if (skipped := table.first_line - block.first_line) > 0:
            block = TextBlock("".join(block.text.split("\n", skipped)[skipped:]), table.first_line)
        piece = _plain_block(table, block) or _any_block(table, block)
        last_lines = block.text.rsplit("\n", _ROWS_FOR_THE_ROUNDING)[1:]
        last_rows = split_rows(last_lines, sheet.separator, sheet.source, first_line=block.first_line)
        _judge_the_rounding(table, list(last_rows), rounding)
        if rounding.note:
            table.notes["rounding"] = rounding.note
        yield piece._replace(done=done[-1])


def _judge_the_rounding(table: _Table, rows: list[Row], rounding: Rounding) -> None:
    cells = [cell_at(cells, table.layout.time) for _, cells in rows if not is_comment(cells)]
    with suppress(AmbiguousNumber):
        plain = plain_numbers({*cells, *table.usual_times}, whole=table.tick_ps is None)
        rounding.judge([Decimal(text) for cell in cells if (text := plain[cell])], table.tick_ps or Decimal(1))


def _plain_block(table: _Table, block: TextBlock) -> Piece | None:
    """The quick way, for lines of plain numbers. A tick of 81 ps is a `factor`, and one of 1 ns a `shift`."""
    from .plain_text import plain_columns  # Binary files do without pyarrow.

    layout = table.layout
    _, digits, exponent = (table.tick_ps or Decimal(1)).normalize().as_tuple()
    factor = int("".join(map(str, digits)))
    shift = int(exponent)
    may_round = table.tick_ps is not None and factor == 1 and not _has_commas(table)
    if layout.unit is not None or table.origin or (shift < 0 and not may_round):
        return None
    decimals: dict[int, int | None] = dict.fromkeys([layout.time, layout.channel, *layout.loss_marks])
    if may_round:
        decimals[layout.time] = shift
    else:
        factor *= 10**shift
    columns = plain_columns(block.text, table.sheet.separator, decimals)
    if columns is None:
        return None
    for place, usual in layout.loss_marks.items():
        if list(map(str, np.unique(columns[place]))) != [usual]:
            return None
    times, channels = columns[layout.time], columns[layout.channel]
    if _largest(times) * factor > MAX_PS or _largest(channels) > MAX_CHANNEL:
        return None
    return Piece(times * factor, channels.astype(np.int16), 0.0, np.arange(len(times)) + block.first_line)


def _largest(values: Counts) -> int:
    return max(int(values.max()), -int(values.min()))


def _has_commas(table: _Table) -> bool:
    """Then a point may group thousands."""
    return any("," in cell or cell.count(".") > 1 for cell in table.usual_times)


def _any_block(table: _Table, block: TextBlock) -> Piece:
    sheet = table.sheet
    rows = split_rows(io.StringIO(block.text), sheet.separator, sheet.source, first_line=block.first_line)
    data = []
    for line, cells in rows:
        if is_comment(cells):
            _compare_the_unit(table, line, cells)
        elif cells != table.layout.header:
            data.append((line, cells))
    _refuse_losses(table, data)
    if (place := table.layout.unit) is not None:
        unit = table.layout.column(place)[0]
        for line, cells in data:
            if canonical(cell_at(cells, place)) != canonical(unit):
                raise sheet.error(
                    line, f"the unit is {cell_at(cells, place)[:20]!r} here, and {unit} in the first row."
                )
    times = _whole_numbers(table, data, table.layout.time, "time", MAX_PS)
    plain = replace(table, tick_ps=None, usual_times=[], origin=0)
    channels = _whole_numbers(plain, data, table.layout.channel, "channel", MAX_CHANNEL)
    return Piece(times, channels.astype(np.int16), 0.0, np.array([line for line, _ in data], np.int64))


def _refuse_losses(table: _Table, rows: list[Row]) -> None:
    for place, usual in table.layout.loss_marks.items():
        for line, cells in rows:
            if (mark := cell_at(cells, place).strip()) != usual:
                raise table.sheet.error(
                    line,
                    f"{table.layout.label(place)} is {mark[:20]!r} here, and {usual[:20]!r} elsewhere, so the tagger "
                    "may have lost events. Give the tagger's own file, or cut this one before that line.",
                )


def _compare_the_unit(table: _Table, line: int, comment: list[str]) -> None:
    """With that of a later comment, as in a footer, or where a second recording was appended."""
    if table.header_has_the_unit:
        return
    text = table.sheet.separator.join(comment)
    used = table.tick_ps or 1
    others = stated_ticks(text) - {used}
    # Nothing but a key and a unit, as in `resolution: 81 ps`.
    if others and len(re.findall(r"[^\W\d_]{2,}", text)) <= 2:
        raise table.sheet.error(
            line,
            f"this gives a unit of {float(min(others)):g} ps, but the tags were read in units of {float(used):g} ps. "
            "Keep one recording in a file, with its unit in the header.",
        )
    if others or speaks_of_the_unit(text):
        table.notes["later unit"] = f"Line {line} may give another unit than the {float(used):g} ps in use. Check it."


def _whole_numbers(table: _Table, rows: list[Row], place: int, name: str, limit: int) -> Counts:
    """In exact arithmetic: a float would lose the picoseconds of a long run."""
    sheet = table.sheet
    scale = table.tick_ps
    cells = [cell_at(cells, place) for _, cells in rows]
    unusual = {cell for cell in cells if not (cell.isascii() and cell.isdigit() and len(cell) < 20)}
    try:
        plain = plain_numbers({*cells, *table.usual_times} if unusual else (), whole=scale is None)
    except AmbiguousNumber as error:
        line = rows[cells.index(str(error))][0] if str(error) in cells else table.first_line
        raise sheet.error(line, f"it is ambiguous whether {error} has decimals or thousands.") from error
    values = []
    for (line, _), cell in zip(rows, cells, strict=True):
        if cell in unusual and plain[cell] is None:
            raise sheet.error(line, f"the {name} is {cell[:40]!r}, which is not a number.")
        value = Decimal(plain[cell] or 0) if cell in unusual else int(cell)
        if scale is None and value != int(value):
            advice = f" {ASK_FOR_THE_UNIT}" if name == "time" else ""
            raise sheet.error(line, f"the {name} is not a whole number.{advice}")
        values.append(round(value * (scale or 1)) - table.origin)
        if abs(values[-1]) > limit:
            advice = f" Unless a header names them, the columns are time, channel. {ONE_ROW_A_CLICK}"
            raise sheet.error(line, f"the {name} is too large.{'' if table.layout.names else advice}")
    return np.array(values, np.int64)
