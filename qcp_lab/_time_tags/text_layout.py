"""Which columns of a text file hold the time and the channel. The first rows must make sense that way."""

import itertools
import math
import re
import statistics
from dataclasses import dataclass
from decimal import Decimal

from qcp_protocols import InputError

from .._files.numbers import AmbiguousNumber, counts_up, looks_numeric, plain_numbers
from .._files.sheet import Row, Sheet, is_comment, numbers_the_columns, split_header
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


@dataclass(frozen=True, kw_only=True)
class Layout:
    above: list[Row]
    """Titles and comments, up to the first tag."""
    header: list[str]
    names: list[str]
    """Of the columns, with any unit from a row beneath them. Empty where the header names no time and channel."""
    rows: list[Row]
    """The first few thousand tags."""
    time: int
    channel: int
    unit: int | None
    """The place of a column that gives the unit of each row's time."""
    separator: str

    def column(self, place: int) -> list[str]:
        return [cell_at(cells, place).strip() for _, cells in self.rows]

    def label(self, place: int) -> str:
        name = cell_at(self.names, place).strip()[:30]
        return f"column {place} ({name})" if name else f"column {place}"

    @property
    def unused(self) -> list[int]:
        places = range(len(self.rows[0][1]))
        return [at for at in places if at not in (self.time, self.channel, self.unit) and any(self.column(at))]

    @property
    def time_name(self) -> str:
        """A header in words that we do not know may still state a unit."""
        last = self.above[-1][1] if self.above else []
        is_a_header = len(last) == len(self.rows[0][1]) and not is_comment(last) and not any(map(looks_numeric, last))
        return cell_at(self.names or (last if is_a_header else []), self.time)

    @property
    def loss_marks(self) -> dict[int, str]:
        """The columns in which a tagger marks lost events, each with what it holds for a plain click."""
        places = [at for at in self.unused if _LOSSES.search(cell_at(self.names, at))]
        return {at: statistics.mode(self.column(at)) for at in places}


def cell_at(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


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
    columns = [[cell_at(cells, place).strip() for _, cells in rows] for place in range(len(rows[0][1]))]
    if names and len(names) == len(columns) - 1 and counts_up(columns[0]):
        # R and pandas number the rows in a column that has no name.
        names = ["", *names]
    time, channel = _places(names, columns)
    if names and (unit := cell_at(units, time)):
        names = [f"{name} ({unit})" if place == time else name for place, name in enumerate(names)]
    comments = [row for row in below if row[0] < rows[0][0] and is_comment(row[1])]
    return Layout(
        above=[*titles, *comments],
        header=header,
        names=names,
        rows=rows,
        time=time,
        channel=channel,
        unit=next((place for place, cell in enumerate(rows[0][1]) if canonical(cell) in TIME_PS), None),
        separator=sheet.separator,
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


def _places(names: list[str], columns: list[list[str]]) -> tuple[int, int]:
    """Where several columns might be the time, their numbers decide."""
    time, channel = find_places(names) or (0, 1)
    if not names and len(columns[0]) >= _ROWS_FOR_A_SHARE:
        has_row_numbers = len(columns) > 2 and counts_up(columns[0])
        first = 1 if has_row_numbers else 0
        is_a_pair = len(columns) == first + 2
        is_reversed = is_a_pair and len(set(columns[first])) <= _MOST_INPUTS < len(set(columns[first + 1]))
        return (first + 1, first) if is_reversed else (first, first + 1)
    for other in time_places(names):
        if max(time, other) < len(columns) and other != channel and _is_the_better_time(columns[other], columns[time]):
            time = other
    return time, channel


def _is_the_better_time(cells: list[str], than: list[str]) -> bool:
    """A time keeps its order, as a difference does not, and tells the tags apart, as a PC's clock does not."""
    ours, theirs = _values(cells), _values(than)
    if counts_up(cells) or not _is_ordered(ours):
        return False
    if counts_up(than) or not _is_ordered(theirs):
        return True
    # A delay after a sync pulse tells them apart too, but it starts again and again.
    return len(set(cells)) > 1.1 * len(set(than)) and _is_ordered(ours[:: max(len(ours) // _ROWS_FOR_A_SHARE, 1)])


def _values(cells: list[str]) -> list[Decimal]:
    try:
        plain = plain_numbers(set(cells))
    except AmbiguousNumber:
        return []
    return [Decimal(text) for cell in cells if (text := plain[cell])]


def _is_ordered(values: list[Decimal]) -> bool:
    steps = [later - earlier for earlier, later in itertools.pairwise(values)]
    return min(sum(step < 0 for step in steps), sum(step > 0 for step in steps)) < 0.3 * len(steps)


def refuse_nonsense(layout: Layout, source: str, tick_ps: Decimal | None) -> None:
    """The layouts that would read without an error, and give wrong numbers."""
    times = _values(layout.column(layout.time))
    seen = (
        _split_by_a_comma(layout, tick_ps)
        or _flags(layout, times)
        or _not_channels(layout, times)
        or _not_times(layout, times)
        or _left_out(layout, times, tick_ps)
    )
    if seen:
        raise InputError(f"{source}: {seen}. {ONE_ROW_A_CLICK}")


def on_another_channel(layout: Layout) -> dict[str, str]:
    """With no header, a board's number looks like a channel. Then another column tells its inputs apart."""
    if layout.names:
        return {}
    for place in layout.unused:
        cells = layout.column(place)
        if len(set(cells)) <= 2 * _FEW_INPUTS and all(map(str.isdigit, cells)) and _divides_a_channel(layout, place):
            doubt = f"Column {place} may be the channel, and not column {layout.channel} (counted from 0)."
            return {"channel": f"{doubt} Head the right ones `time` and `channel`."}
    return {}


def _divides_a_channel(layout: Layout, place: int) -> bool:
    channels = layout.column(layout.channel)
    return len(set(zip(channels, layout.column(place), strict=True))) > len(set(channels))


def _split_by_a_comma(layout: Layout, tick_ps: Decimal | None) -> str | None:
    is_too_wide = bool(layout.names) and any(place >= len(layout.names) for place in layout.unused)
    whole = layout.column(layout.time)
    rest = layout.column(layout.time + 1)
    is_a_counter = _values(rest) == sorted(_values(rest))
    are_decimals = "".join(whole + rest).isdigit() and len(set(rest)) > 4 * _FEW_INPUTS and not is_a_counter
    # Decimals of a picosecond do no harm, unless they are taken for the channel.
    matters = (tick_ps or 1) > 1 or layout.channel > layout.time
    if layout.separator == "," and is_too_wide and are_decimals and matters:
        return "the rows have more cells than the header, as where a decimal comma splits the time"
    return None


def _flags(layout: Layout, times: list[Decimal]) -> str | None:
    if len(times) >= _ROWS_TO_JUDGE and set(times) <= {0, 1}:
        return f"the time, in {layout.label(layout.time)}, is only ever 0 or 1, as a flag for each input is"
    for place in layout.unused:
        if _is_another_flag(layout, place):
            return f"{layout.label(layout.channel)} and {layout.label(place)} look like a flag for each input"
    return None


def _is_another_flag(layout: Layout, place: int) -> bool:
    """It tells apart rows that the channel does not, and is named like the channel or is never set with it."""
    cells = layout.column(place)
    channels = layout.column(layout.channel)
    if not {*cells, *channels} <= {"0", "1"} or not _divides_a_channel(layout, place):
        return False
    if CHANNEL.search(cell_at(layout.names, place)):
        return True
    if cell_at(layout.names, layout.channel).strip().lower() in ("channel", "ch"):
        return False
    return "1" in channels and ("1", "1") not in zip(cells, channels, strict=True)


def _not_times(layout: Layout, times: list[Decimal]) -> str | None:
    taken = f"{layout.label(layout.time)} was taken for the time, but"
    if len(times) < _ROWS_FOR_A_SHARE:
        return None
    if layout.unused and counts_up(layout.column(layout.time)):
        return f"{taken} only counts the rows"
    # Shuffled times fill their range evenly.
    if not _is_ordered(times) and statistics.median(times) - min(times) < (max(times) - min(times)) / 5:
        return f"{taken} jumps about and is mostly small, as the time since the last tag is"
    return None


def _not_channels(layout: Layout, times: list[Decimal]) -> str | None:
    channels = set(layout.column(layout.channel))
    name = cell_at(layout.names, layout.channel)
    is_in_bits = all(re.fullmatch("[01]{3,}", one) for one in channels) and len(set(map(len, channels))) == 1
    if is_in_bits and any(one.startswith("0") for one in channels) and any(int(one) > 1 for one in channels):
        return f"the channels look like bit patterns, such as {max(channels)[:16]}"
    taken = f"{layout.label(layout.channel)} was taken for the channel, but"
    if CHANNEL.search(name):
        return None
    is_a_grid = len({later - earlier for earlier, later in itertools.pairwise(times)}) == 1
    if is_a_grid and (_COUNTS.search(name) or len(channels) > _FEW_INPUTS):
        return f"{taken} seems to hold counts, as in a histogram"
    is_too_large = any(abs(value) > MAX_CHANNEL for value in _values(list(channels)))
    if len(channels) > _MOST_INPUTS and (is_too_large or (layout.unused and not name)):
        return f"{taken} has {len(channels):,} different values"
    return None


def _left_out(layout: Layout, times: list[Decimal], tick_ps: Decimal | None) -> str | None:
    """A column without which the two that are read mislead."""
    names = {place: cell_at(layout.names, place) for place in layout.unused}
    time, channel = (cell_at(layout.names, place) for place in (layout.time, layout.channel))
    if time and {_stem(time), _stem(channel)} <= set(map(_stem, names.values())):
        return "it has several pairs of a time and a channel side by side"
    for place, name in names.items():
        divides_a_channel = _divides_a_channel(layout, place)
        if divides_a_channel and _EDGE.search(name) and len(set(layout.column(place))) == 2:
            return f"{layout.label(place)} lists both edges, so each click would count twice"
        if divides_a_channel and _BOARD.search(name) and len(set(layout.column(place))) <= _FEW_INPUTS:
            return f"{layout.label(place)} shows that several inputs share a channel's number"
    if _is_split(layout, times, tick_ps):
        return "the time is split into a coarse and a fine column, which must be added first"
    return None


def _is_split(layout: Layout, times: list[Decimal], tick_ps: Decimal | None) -> bool:
    name = cell_at(layout.names, layout.time)
    coarse, fine = ([at for at in layout.unused if part.search(cell_at(layout.names, at))] for part in (_COARSE, _FINE))
    if coarse:
        return not fine and bool(_FINE.search(name) or not _is_ordered(times))
    steps = [later - earlier for earlier, later in itertools.pairwise(times)]
    grid_ps = math.gcd(*(int(step * (tick_ps or 1)) for step in steps))
    is_coarse = _COARSE.search(name) or grid_ps >= TIME_PS["ns"]
    # Whatever its name, a time that always fits between two steps of the other is the rest of it.
    for place in layout.unused:
        units = known_units(cell_at(layout.names, place), TIME_PS)
        values = _values(layout.column(place))
        if units and values and grid_ps / 2 < max(map(abs, values)) * TIME_PS[units[0]] <= grid_ps:
            fine.append(place)
    parts = (_values(layout.column(place)) for place in fine)
    return bool(is_coarse) and any(len(set(part)) > _FEW_INPUTS and part[1:] != steps for part in parts)


def _stem(name: str) -> str:
    return re.sub(r"[\W\d_]+", "", name.casefold())
