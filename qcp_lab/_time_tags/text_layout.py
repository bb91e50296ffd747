"""Which columns of a text file hold the time and the channel. The first rows must make sense that way."""

import itertools
import math
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from qcp_protocols import InputError

from .._files.numbers import AmbiguousNumber, counts_up, looks_numeric, plain_numbers
from .._files.sheet import Row, Sheet, cell_at, is_comment, numbers_the_columns, split_header
from .._files.units import TIME_PS, canonical, is_unit, known_units
from .naming import CHANNEL, find_places, time_places
from .source import MAX_CHANNEL
from .text_units import ABOUT_THE_UNIT

ONE_ROW_A_CLICK = (
    "Write a row for each click, with its time and the number of its input, under a header such as time_ns,channel."
)
_ROWS_IN_THE_HEAD, _ROWS_TO_JUDGE, _ROWS_FOR_A_SHARE = 5_000, 10, 50
_OUR_OWN_COLUMNS = {"outcome", "best_guess", "success_predicted"}
_MOST_INPUTS, _FEW_INPUTS = 200, 8
_COUNTS = re.compile(r"count(?!er)|hist|freq|coinc", re.IGNORECASE)
_EDGE = re.compile(r"edge|slope|polarity|flanke", re.IGNORECASE)
_BOARD = re.compile(r"board|module|card", re.IGNORECASE)
_COARSE = re.compile(r"coarse|macro|n_?sync", re.IGNORECASE)
_LOSSES = re.compile(r"tag[ _]?type|overflow|missed", re.IGNORECASE)
_FINE = re.compile(r"fine|(micro|nano|(?<![a-z])d)[ _]?time", re.IGNORECASE)


class Sample:
    """One column of the first rows."""

    def __init__(self, rows: list[Row], names: list[str], place: int) -> None:
        self.place = place
        self.name = cell_at(names, place)
        self.cells = [cell_at(cells, place).strip() for _, cells in rows]
        self.distinct = set(self.cells)

    def __str__(self) -> str:
        name = self.name.strip()[:30]
        return f"column {self.place} ({name})" if name else f"column {self.place}"

    @cached_property
    def values(self) -> list[Decimal]:
        try:
            plain = plain_numbers(self.distinct)
        except AmbiguousNumber:
            return []
        return [Decimal(text) for cell in self.cells if (text := plain[cell])]

    def divides(self, other: "Sample") -> bool:
        """Whether it tells apart rows that the other does not."""
        return len(set(zip(self.cells, other.cells, strict=True))) > len(other.distinct)


@dataclass(frozen=True, kw_only=True)
class Layout:
    above: list[Row]
    """Titles and comments, up to the first tag."""
    header: list[str]
    names: list[str]
    """Of the columns, with any unit from a row beneath them. Empty where the header names no time and channel."""
    rows: list[Row]
    """The first few thousand tags."""
    time: Sample
    channel: Sample
    unit: Sample | None
    """A column that gives the unit of each row's time."""
    unused: list[Sample]

    @property
    def time_name(self) -> str:
        """A header in words that we do not know may still state a unit."""
        last = self.above[-1][1] if self.above else []
        is_a_header = len(last) == len(self.rows[0][1]) and not is_comment(last) and not any(map(looks_numeric, last))
        return cell_at(self.names or (last if is_a_header else []), self.time.place)

    @property
    def loss_marks(self) -> dict[Sample, str]:
        """The columns in which a tagger marks lost events, each with what it holds for a plain click."""
        return {column: statistics.mode(column.cells) for column in self.unused if _LOSSES.search(column.name)}


def find_layout(sheet: Sheet) -> Layout:
    head = list(itertools.islice(sheet.rows(), _ROWS_IN_THE_HEAD))
    titles, header, names = _header(head, sheet.separator)
    if not names and any(_OUR_OWN_COLUMNS & {cell.strip().lower() for cell in cells} for _, cells in titles):
        raise InputError(f"{sheet.source} is a table of photons, trials or results, and holds no time tags.")
    below = head[len(titles) + 1 :] if names else head[len(titles) :]
    rows = [row for row in below if not is_comment(row[1])]
    if not names and rows and not rows[0][1][0].strip() and numbers_the_columns(rows[0][1]):
        header = rows.pop(0)[1]
    units: list[str] = []
    while rows and not any(map(looks_numeric, rows[0][1])):
        cells = rows.pop(0)[1]
        units = units or [cell.strip("()[] ") if is_unit(cell) else "" for cell in cells]
    if not rows:
        raise InputError(f"{sheet.source} has no rows of a time and a channel.")
    width = len(rows[0][1])
    if names and len(names) == width - 1 and counts_up([cells[0] for _, cells in rows]):
        # R and pandas number the rows in a column that has no name.
        names = ["", *names]
    columns = [Sample(rows, names, place) for place in range(width)]
    time, channel = _places(names, columns)
    if names and cell_at(units, time):
        names = [f"{name} ({units[time]})" if place == time else name for place, name in enumerate(names)]
    unit = next((column for column in columns if canonical(column.cells[0]) in TIME_PS), None)
    comments = [row for row in below if row[0] < rows[0][0] and is_comment(row[1])]
    return Layout(
        above=[*titles, *comments],
        header=header,
        names=names,
        rows=rows,
        time=Sample(rows, names, time),
        channel=Sample(rows, names, channel),
        unit=unit,
        unused=[one for one in columns if one.place not in (time, channel) and one is not unit and any(one.cells)],
    )


def _header(head: list[Row], separator: str) -> tuple[list[Row], list[str], list[str]]:
    """The rows above the header, or above the data where there is none. Then its cells, and the names in it."""
    is_data = [not is_comment(cells) and sum(map(looks_numeric, cells)) >= 2 for _, cells in head]
    # A title may hold numbers too, but two such rows together are data.
    start = next((at for at, pair in enumerate(itertools.pairwise([*is_data, True])) if all(pair)), len(head))
    width = sum(bool(cell.strip()) for cell in head[start][1]) if start < len(head) else 2
    for at in reversed(range(start)):
        cells = head[at][1]
        if ABOUT_THE_UNIT.search(text := " ".join(cells)) and (re.search("[:=]", text) or not CHANNEL.search(text)):
            continue
        for names in split_header(cells, separator):
            is_names = len(names) >= 2 and not any(map(looks_numeric, names)) and not all(map(is_unit, names))
            if is_names and abs(sum(bool(name.strip()) for name in names) - width) <= 1 and find_places(names):
                return head[:at], cells, names
    has_number = (not is_comment(cells) and any(map(looks_numeric, cells[:2])) for _, cells in head)
    return head[: next((at for at, found in enumerate(has_number) if found), len(head))], [], []


def _places(names: list[str], columns: list[Sample]) -> tuple[int, int]:
    """Where several columns might be the time, their numbers decide."""
    time, channel = find_places(names) or (0, 1)
    if not names and len(columns[0].cells) >= _ROWS_FOR_A_SHARE:
        has_row_numbers = len(columns) > 2 and counts_up(columns[0].cells)
        first = 1 if has_row_numbers else 0
        is_a_pair = len(columns) == first + 2
        is_reversed = is_a_pair and len(columns[first].distinct) <= _MOST_INPUTS < len(columns[first + 1].distinct)
        return (first + 1, first) if is_reversed else (first, first + 1)
    for other in time_places(names):
        if max(time, other) < len(columns) and other != channel and _is_the_better_time(columns[other], columns[time]):
            time = other
    return time, channel


def _is_the_better_time(column: Sample, than: Sample) -> bool:
    """A time keeps its order, as a difference does not, and tells the tags apart, as a PC's clock does not."""
    if counts_up(column.cells) or not _is_ordered(column.values):
        return False
    if counts_up(than.cells) or not _is_ordered(than.values):
        return True
    # A delay after a sync pulse tells them apart too, but it starts again and again.
    spaced_out = column.values[:: max(len(column.values) // _ROWS_FOR_A_SHARE, 1)]
    return len(column.distinct) > 1.1 * len(than.distinct) and _is_ordered(spaced_out)


def _steps(values: list[Decimal]) -> list[Decimal]:
    return [later - earlier for earlier, later in itertools.pairwise(values)]


def _is_ordered(values: list[Decimal]) -> bool:
    steps = _steps(values)
    return min(sum(step < 0 for step in steps), sum(step > 0 for step in steps)) < 0.3 * len(steps)


def refuse_nonsense(layout: Layout, sheet: Sheet, tick_ps: Decimal) -> None:
    """The layouts that would read without an error, and give wrong numbers."""
    if seen := next(_nonsense(layout, sheet.separator, tick_ps), None):
        raise InputError(f"{sheet.source}: {seen}. {ONE_ROW_A_CLICK}")


def on_another_channel(layout: Layout) -> dict[str, str]:
    """With no header, a board's number looks like a channel. Then another column tells its inputs apart."""
    if layout.names:
        return {}
    for column in layout.unused:
        are_inputs = len(column.distinct) <= 2 * _FEW_INPUTS and all(map(str.isdigit, column.cells))
        if are_inputs and column.divides(layout.channel):
            doubt = f"Column {column.place} may be the channel, and not {layout.channel} (counted from 0)."
            return {"channel": f"{doubt} Head the right ones `time` and `channel`."}
    return {}


def _nonsense(layout: Layout, separator: str, tick_ps: Decimal) -> Iterator[str]:
    time, channel = layout.time, layout.channel
    if separator == "," and _is_split_by_a_comma(layout, tick_ps):
        yield "the rows have more cells than the header, as where a decimal comma splits the time"
    if len(time.values) >= _ROWS_TO_JUDGE and set(time.values) <= {0, 1}:
        yield f"the time, in {time}, is only ever 0 or 1, as a flag for each input is"
    for column in layout.unused:
        if _is_another_flag(column, channel):
            yield f"{channel} and {column} look like a flag for each input"
    yield from _not_channels(layout)
    if len(time.values) >= _ROWS_FOR_A_SHARE:
        yield from _not_times(layout)
    yield from _left_out(layout, tick_ps)


def _is_split_by_a_comma(layout: Layout, tick_ps: Decimal) -> bool:
    is_too_wide = bool(layout.names) and any(column.place >= len(layout.names) for column in layout.unused)
    rest = Sample(layout.rows, layout.names, layout.time.place + 1)
    is_a_counter = rest.values == sorted(rest.values)
    are_decimals = "".join(layout.time.cells + rest.cells).isdigit() and len(rest.distinct) > 4 * _FEW_INPUTS
    # Decimals of a picosecond do no harm, unless they are taken for the channel.
    matters = tick_ps > 1 or layout.channel.place > layout.time.place
    return is_too_wide and are_decimals and not is_a_counter and matters


def _is_another_flag(column: Sample, channel: Sample) -> bool:
    """It tells apart rows that the channel does not, and is named like the channel or is never set with it."""
    if not column.distinct | channel.distinct <= {"0", "1"} or not column.divides(channel):
        return False
    if CHANNEL.search(column.name):
        return True
    if channel.name.strip().lower() in ("channel", "ch"):
        return False
    return "1" in channel.distinct and ("1", "1") not in zip(column.cells, channel.cells, strict=True)


def _not_times(layout: Layout) -> Iterator[str]:
    times = layout.time.values
    taken = f"{layout.time} was taken for the time, but"
    if layout.unused and counts_up(layout.time.cells):
        yield f"{taken} only counts the rows"
    # Shuffled times fill their range evenly.
    if not _is_ordered(times) and statistics.median(times) - min(times) < (max(times) - min(times)) / 5:
        yield f"{taken} jumps about and is mostly small, as the time since the last tag is"


def _not_channels(layout: Layout) -> Iterator[str]:
    column, channels = layout.channel, layout.channel.distinct
    is_in_bits = all(re.fullmatch("[01]{3,}", one) for one in channels) and len(set(map(len, channels))) == 1
    if is_in_bits and any(one.startswith("0") for one in channels) and any(int(one) > 1 for one in channels):
        yield f"the channels look like bit patterns, such as {max(channels)[:16]}"
    if CHANNEL.search(column.name):
        return
    is_a_grid = len(set(_steps(layout.time.values))) == 1
    if is_a_grid and (_COUNTS.search(column.name) or len(channels) > _FEW_INPUTS):
        yield f"{column} was taken for the channel, but seems to hold counts, as in a histogram"
    is_too_large = any(abs(value) > MAX_CHANNEL for value in column.values)
    if len(channels) > _MOST_INPUTS and (is_too_large or (layout.unused and not column.name)):
        yield f"{column} was taken for the channel, but has {len(channels):,} different values"


def _left_out(layout: Layout, tick_ps: Decimal) -> Iterator[str]:
    """A column without which the two that are read mislead."""
    if layout.time.name and {_stem(layout.time), _stem(layout.channel)} <= set(map(_stem, layout.unused)):
        yield "it has several pairs of a time and a channel side by side"
    for column in layout.unused:
        if _EDGE.search(column.name) and len(column.distinct) == 2 and column.divides(layout.channel):
            yield f"{column} lists both edges, so each click would count twice"
        if _BOARD.search(column.name) and len(column.distinct) <= _FEW_INPUTS and column.divides(layout.channel):
            yield f"{column} shows that several inputs share a channel's number"
    if _is_split(layout.time, layout.unused, tick_ps):
        yield "the time is split into a coarse and a fine column, which must be added first"


def _is_split(time: Sample, unused: list[Sample], tick_ps: Decimal) -> bool:
    fine = [column for column in unused if _FINE.search(column.name)]
    if any(_COARSE.search(column.name) for column in unused):
        return not fine and bool(_FINE.search(time.name) or not _is_ordered(time.values))
    steps = _steps(time.values)
    grid_ps = math.gcd(*(int(step * tick_ps) for step in steps))
    is_coarse = _COARSE.search(time.name) or grid_ps >= TIME_PS["ns"]
    # Whatever its name, a time that always fits between two steps of the other is the rest of it.
    for column in unused:
        units = known_units(column.name, TIME_PS)
        if units and column.values and grid_ps / 2 < max(map(abs, column.values)) * TIME_PS[units[0]] <= grid_ps:
            fine.append(column)
    return bool(is_coarse) and any(len(set(part.values)) > _FEW_INPUTS and part.values[1:] != steps for part in fine)


def _stem(column: Sample) -> str:
    return re.sub(r"[\W\d_]+", "", column.name.casefold())
