"""Time tags as text: `time,channel`, unless a header gives another order, or a unit."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from qcp_protocols.arrays import Counts

from .._files.columns import Column, columns_of
from .._files.numbers import AmbiguousNumber, plain_numbers, spellings
from .._files.sheet import Row, cell_at, is_comment, numbers_the_columns, says_simulated, split_rows, text_sheet
from .._files.text import TextBlock, TextFile
from .._files.units import canonical
from .naming import ASK_FOR_THE_UNIT, agreed_tick_ps, stated_tick_ps
from .rounding import Rounding
from .source import MAX_CHANNEL, MAX_PS, Piece, TagFile, largest
from .text_layout import ONE_ROW_A_CLICK, find_layout, on_another_channel, refuse_nonsense
from .text_units import speaks_of_the_unit, stated_ticks, tick_above

_ROWS_FOR_THE_ROUNDING = 100


def open_text(path: Path, tick_ps: float | None) -> TagFile:
    table = _Table(path, tick_ps)
    layout, notes = table.layout, table.notes
    notes |= on_another_channel(layout)
    if not layout.header and numbers_the_columns(layout.rows[0][1]):
        notes["first"] = f"Line {layout.rows[0][0]} is taken for a tag. If it only numbers the columns, delete it."
    if simulated := any(says_simulated(" ".join(cells)) for _, cells in layout.above):
        notes["simulated"] = "The file says that its data are SIMULATED."
    unit = f"{float(table.tick_ps):g} ps" if table.has_a_unit else "1 ps (assumed)"
    unused = f", without {', '.join(map(str, layout.unused[:6]))}" if layout.unused else ""
    return TagFile(
        path=path,
        format="text",
        decode=table.pieces,
        is_a_table=True,
        notes=notes,
        layout=f"text, with times in units of {unit} from {layout.time} and channels from {layout.channel}{unused}",
        rounding=table.rounding,
        simulated=simulated,
    )


class _Table:
    """The head of the file decides for all of it: the columns, the unit, and what a comma means."""

    def __init__(self, path: Path, given_ps: float | None) -> None:
        self._file = TextFile(path)
        self._sheet = sheet = text_sheet(self._file, has_several_columns=True)
        self.layout = layout = find_layout(sheet)
        self.notes: dict[str, str] = {}
        unit = layout.unit.cells[0] if layout.unit else ""
        self._tick_in_header = stated_tick_ps(f"{layout.time_name} {unit}", sheet.source, tick_is_given=bool(given_ps))
        stated = self._tick_in_header or tick_above(sheet, layout.above, self.notes, tick_is_given=bool(given_ps))
        tick_ps = agreed_tick_ps(stated, given_ps, sheet.source)
        self.has_a_unit = tick_ps is not None
        self.tick_ps = tick_ps or Decimal(1)
        refuse_nonsense(layout, sheet, self.tick_ps)
        self._usual_times = spellings(layout.time.cells)
        self._origin_ps = _origin_ps(layout.time.cells[0], self.tick_ps)
        self.rounding = Rounding()
        self._judge_the_rounding(layout.rows[: min(len(layout.rows) // 2, _ROWS_FOR_THE_ROUNDING)])

    def pieces(self, size: int) -> Iterator[Piece]:
        """The blocks of text set the size of the pieces."""
        first_line = self.layout.rows[0][0]
        done = [0.0]
        for block in self._file.blocks(progress=done.append):
            if (skipped := first_line - block.first_line) > 0:
                block = TextBlock("".join(block.text.split("\n", skipped)[skipped:]), first_line)
            piece = self._plain_block(block) or self._any_block(block)
            last_lines = block.text.rsplit("\n", _ROWS_FOR_THE_ROUNDING)[1:]
            last_rows = split_rows(last_lines, self._sheet.separator, self._sheet.source, first_line=block.first_line)
            self._judge_the_rounding(list(last_rows))
            if self.rounding.note:
                self.notes["rounding"] = self.rounding.note
            yield piece._replace(done=done[-1])

    def _judge_the_rounding(self, rows: list[Row]) -> None:
        cells = [cell_at(cells, self.layout.time.place) for _, cells in rows if not is_comment(cells)]
        with suppress(AmbiguousNumber):
            plain = plain_numbers({*cells, *self._usual_times}, whole=not self.has_a_unit)
            self.rounding.judge([Decimal(text) for cell in cells if (text := plain[cell])], self.tick_ps)

    def _plain_block(self, block: TextBlock) -> Piece | None:
        """The quick way, for lines of plain numbers. A tick of 81 ps is a `factor`, and one of 1 ns a `shift`."""
        from .plain_text import plain_columns  # Binary files do without pyarrow.

        layout = self.layout
        _, digits, exponent = self.tick_ps.normalize().as_tuple()
        factor = int("".join(map(str, digits)))
        shift = int(exponent)
        points_may_group = any("," in cell or cell.count(".") > 1 for cell in self._usual_times)
        may_round = self.has_a_unit and factor == 1 and not points_may_group
        if layout.unit or self._origin_ps or (shift < 0 and not may_round):
            return None
        decimals: dict[int, int | None] = {one.place: None for one in (layout.time, layout.channel, *layout.loss_marks)}
        if may_round:
            decimals[layout.time.place] = shift
        else:
            factor *= 10**shift
        columns = plain_columns(block.text, self._sheet.separator, decimals)
        if columns is None:
            return None
        for marks, usual in layout.loss_marks.items():
            if list(map(str, np.unique(columns[marks.place]))) != [usual]:
                return None
        times, channels = columns[layout.time.place], columns[layout.channel.place]
        if largest(times) * factor > MAX_PS or largest(channels) > MAX_CHANNEL:
            return None
        return Piece(times * factor, channels.astype(np.int16), 0.0, np.arange(len(times)) + block.first_line)

    def _any_block(self, block: TextBlock) -> Piece:
        sheet, layout = self._sheet, self.layout
        rows = split_rows(io.StringIO(block.text), sheet.separator, sheet.source, first_line=block.first_line)
        data = []
        for line, cells in rows:
            if is_comment(cells):
                self._compare_the_unit(line, cells)
            elif cells != layout.header:
                data.append((line, cells))
        if not data:
            return Piece(np.empty(0, np.int64), np.empty(0, np.int16), 0.0)
        self._refuse_losses_and_other_units(data)
        places = {"the time": layout.time.place, "the channel": layout.channel.place}
        time, channel = columns_of(sheet, data, places).values()
        times = self._times_ps(replace(time, elsewhere=self._usual_times))
        self._refuse_too_large(channel, channel.numbers(whole=True).tolist(), MAX_CHANNEL)
        return Piece(times, channel.integers(-MAX_CHANNEL, MAX_CHANNEL).astype(np.int16), 0.0, time.lines)

    def _refuse_losses_and_other_units(self, rows: list[Row]) -> None:
        for marks, usual in self.layout.loss_marks.items():
            for line, cells in rows:
                if (mark := cell_at(cells, marks.place).strip()) != usual:
                    raise self._sheet.error(
                        line,
                        f"{marks} is {mark[:20]!r} here, and {usual[:20]!r} elsewhere, so the tagger may have lost "
                        "events. Give the tagger's own file, or cut this one before that line.",
                    )
        if units := self.layout.unit:
            first = units.cells[0]
            for line, cells in rows:
                if canonical(unit := cell_at(cells, units.place)) != canonical(first):
                    raise self._sheet.error(line, f"the unit is {unit[:20]!r} here, and {first} in the first row.")

    def _compare_the_unit(self, line: int, comment: list[str]) -> None:
        """With that of a later comment, as in a footer, or where a second recording was appended."""
        if self._tick_in_header is not None:
            return
        text = self._sheet.separator.join(comment)
        used = f"{float(self.tick_ps):g} ps"
        others = stated_ticks(text) - {self.tick_ps}
        # Nothing but a key and a unit, as in `resolution: 81 ps`.
        if others and len(re.findall(r"[^\W\d_]{2,}", text)) <= 2:
            raise self._sheet.error(
                line,
                f"this gives a unit of {float(min(others)):g} ps, but the tags were read in units of {used}. "
                "Keep one recording in a file, with its unit in the header.",
            )
        if others or speaks_of_the_unit(text):
            self.notes["later unit"] = f"Line {line} may give another unit than the {used} in use. Check it."

    def _times_ps(self, column: Column) -> Counts:
        """In exact arithmetic: a float would lose the picoseconds of a long run."""
        ticks = list(map(Decimal, column.texts(whole=not self.has_a_unit)))
        if not self.has_a_unit:
            has_decimals = [tick != int(tick) for tick in ticks]
            column.refuse(has_decimals, lambda _: f"the time is not a whole number. {ASK_FOR_THE_UNIT}")
        times = [round(tick * self.tick_ps) - self._origin_ps for tick in ticks]
        self._refuse_too_large(column, times, MAX_PS)
        return np.array(times, np.int64)[column.codes]

    def _refuse_too_large(self, column: Column, values: list[int], limit: int) -> None:
        order = f" Unless a header names them, the columns are time, channel. {ONE_ROW_A_CLICK}"
        problem = f"{column.name} is too large.{'' if self.layout.names else order}"
        column.refuse([abs(value) > limit for value in values], lambda _: problem)


def _origin_ps(first_time: str, tick_ps: Decimal) -> int:
    """Times since 1970 do not fit 64 bits as picoseconds, so they count from a day before the first."""
    digits = re.match(r"\d{1,25}", first_time)
    first_ps = int(digits[0]) * tick_ps if digits else 0
    return int(first_ps) - 86_400 * 10**12 if first_ps > MAX_PS else 0
