"""The columns of numbers in a scan's file, and which of them are the angle and the reading."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats, Mask

from .._files.numbers import AmbiguousNumber, counts_up, looks_numeric, plain_numbers
from .._files.sheet import Row, Sheet, cell_at, column_key
from .._files.units import NAMES_AN_ANGLE, known_units, ratio, split_unit, without_brackets
from .layout import ALMOST_A_NUMBER, Layout

_TIME = re.compile(r"time|zeit", re.IGNORECASE)
_UNCERTAINTY = re.compile(r"err|std|sigma|uncert|unsicher|sem$|±", re.IGNORECASE)
_ROW_NUMBER = re.compile(r"(sample|index|idx|row|point|step|nr|no|n|i|number)s?(n[or]|number|index)?|unnamed0")
_REMARKS = re.compile(r"(note|comment|remark)s?")
_FEW_SETTINGS = 3
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
# SCPI gives 9.9e37 for an overload and 9.91e37 for no reading. Other instruments fill their display or their word.
_SCPI_OVERLOAD = 1e30
_FULL_SCALE = (999, 9_999, 99_999, 999_999, 9_999_999, 32_767, 32_768, 65_535, 2**31 - 1, 2**31, 2**32 - 1)
_STUCK_READINGS, _MANY_COUNTS = 4, 100


@dataclass(frozen=True, eq=False)
class Series:
    index: int
    name: str
    """With the unit, also where that stands in the cells."""
    values: Floats
    problem: InputError | None = None
    """Why the column cannot be used. It stops the fit only if the column is chosen."""
    note: str | None = None

    def __str__(self) -> str:
        return f"{self.index} ({self.name})" if self.name else str(self.index)

    @property
    def is_named_an_angle(self) -> bool:
        return bool(NAMES_AN_ANGLE.search(self.name))

    @property
    def is_time(self) -> bool:
        return bool(_TIME.search(self.name)) and not self.is_named_an_angle

    @property
    def counts_the_rows(self) -> bool:
        return self.values[0] in (0, 1) and bool((np.diff(self.values) == 1).all())

    @property
    def is_an_index(self) -> bool:
        """It says so, or is the first column and has no name, as pandas writes it."""
        is_named_so = _ROW_NUMBER.fullmatch(column_key(self.name)) if self.name else self.index == 0
        return bool(is_named_so) and self.counts_the_rows

    @property
    def varies(self) -> bool:
        finite = self.values[np.isfinite(self.values)]
        return len(finite) > len(self.values) / 2 and bool(np.ptp(finite) > 0)

    @property
    def may_be_the_reading(self) -> bool:
        """Also if it cannot be read, so that no other column is fitted in its place."""
        return self.varies or (self.problem is not None and not self.is_named_an_angle)

    @property
    def overloaded(self) -> Mask:
        """Where the instrument wrote its value for "out of range" in place of a reading."""
        size = np.nan_to_num(abs(self.values))
        suspect = (size >= _SCPI_OVERLOAD) | np.isin(np.floor(size), _FULL_SCALE)
        others = size[~suspect].max(initial=0)
        is_stuck = np.count_nonzero(suspect & (size > others)) >= _STUCK_READINGS
        return np.asarray(suspect & (size > (others if is_stuck else 3 * others)))

    @property
    def failed_counts(self) -> Mask:
        """A script may write −1 where its counter gave no answer."""
        others = self.values[np.isfinite(self.values) & (self.values != -1)]
        are_counts = len(others) > 0 and (others == abs(others).round()).all() and np.median(others) > _MANY_COUNTS
        return np.asarray((self.values == -1) & are_counts)


def read_series(sheet: Sheet, layout: Layout) -> list[Series]:
    if not layout.data:
        raise InputError(f"{sheet.source} has no rows of numbers.")
    _refuse_split_numbers(sheet, layout)
    width = max(len(cells) for _, cells in layout.data)
    names = [name.strip("#% \t")[:60] for name in layout.names] + [""] * width
    return [_series(sheet, layout.data, index, names[index]) for index in range(width)]


def _refuse_split_numbers(sheet: Sheet, layout: Layout) -> None:
    """Where commas separate the cells, one within a number makes its row longer than the header."""
    header = layout.names or (layout.preamble[-1][1] if layout.preamble else [])
    if sheet.separator != "," or len(header) < 2 or not NAMES_AN_ANGLE.search(" ".join(header)):
        return
    # The rest of a number may also land in a last column that was meant for remarks.
    width = len(header) - bool(_REMARKS.fullmatch(column_key(header[-1])))
    longer = [(line, cells) for line, cells in layout.data if len(cells) > width and cells[width].isdigit()]
    ends = [cells[width] for _, cells in longer]
    is_a_setting = len(longer) == len(layout.data) and len(set(ends)) <= _FEW_SETTINGS
    if not longer or is_a_setting or counts_up(ends):
        return
    numbers = [f"{cells[width - 1].strip()},{cells[width]}" for _, cells in longer]
    has_thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) for number in numbers)
    if has_thousands or (len(set(ends)) > _FEW_SETTINGS and all(map(looks_numeric, numbers))):
        raise sheet.error(
            longer[0][0],
            f"the row has {len(longer[0][1])} cells, but the header has {width} for numbers. If a comma marks decimals "
            "or thousands, save the numbers without it. Otherwise name every column.",
        )


def _with_its_unit(row: list[str], index: int) -> str:
    """The unit may stand in the next cell."""
    cell, following = cell_at(row, index), cell_at(row, index + 1)
    joined = f"{cell.strip()} {following.strip()}"
    is_bare_unit = following.strip() and not split_unit(following)[1]
    return joined if is_bare_unit and split_unit(joined)[1] and not split_unit(cell)[1] else cell


def _series(sheet: Sheet, data: list[Row], index: int, name: str) -> Series:
    cells, units = zip(*(split_unit(_with_its_unit(row, index)) for _, row in data), strict=True)
    try:
        plain = plain_numbers(set(cells))
    except AmbiguousNumber as error:
        problem = f"the comma in {error} may mark decimals or thousands. Save it without grouping."
        raise sheet.error(data[cells.index(str(error))][0], problem) from error
    values = np.array([float(plain[cell] or "nan") for cell in cells])
    unread = [
        (line, cell) for (line, _), cell in zip(data, cells, strict=True) if ALMOST_A_NUMBER.fullmatch(cell.strip())
    ]
    # A few that are all the column has are a meter's ranges.
    if unread and (np.isfinite(values).mean() > 1 / 4 or len({cell for _, cell in unread}) > max(len(cells) / 4, 3)):
        line, cell = unread[0]
        problem = f"column {index} has {cell.strip()!r}, which is not a plain number. Write it as one."
        return Series(index, f"{name} [°]" if "°" in cell else name, values, sheet.error(line, problem))
    if (grouped := _with_points_between_thousands(cells, values)) is not None:
        return Series(index, name, grouped, note=f"The points in column {index} are taken to separate thousands.")
    stated = Counter(filter(None, units))
    if not stated:
        return Series(index, name, values)
    # A meter that changes its range changes the unit from one row to the next.
    usual = stated.most_common(1)[0][0]
    ratios = {unit: ratio(unit, usual) for unit in stated} | {"": 1.0 if len(stated) == 1 else None}
    for (line, _), unit, value in zip(data, units, values, strict=True):
        if ratios[unit] is None and np.isfinite(value) and value:
            problem = f"column {index} is in {unit or 'no unit'} here, and in {usual} elsewhere."
            return Series(index, name, values, sheet.error(line, problem))
    if known_units(name)[:1] != known_units(usual) or not known_units(usual):
        name = f"[{usual}] {name}".strip() if known_units(name) else f"{name} [{usual}]".strip()
    return Series(index, name, values * [ratios[unit] or 0.0 for unit in units])


def _with_points_between_thousands(cells: Sequence[str], values: Floats) -> Floats | None:
    """Among numbers such as 950, a 1.234 may be either. This reading is given if its curve is far smoother."""
    has_a_point = np.array([bool(_THOUSANDS.fullmatch(cell.strip())) for cell in cells])
    others = values[~has_a_point]
    if not has_a_point.any() or not len(others) or not (others == others.round()).all() or others.max() < 100:
        return None
    grouped = np.where(has_a_point, np.round(1000 * values), values)
    plain_bends, grouped_bends = (np.sum(np.diff(one, 2) ** 2) / (np.ptp(one) or 1) ** 2 for one in (values, grouped))
    return grouped if grouped_bends < plain_bends / 2 else None


def _named(sheet: Sheet, columns: list[Series], wanted: int | str, option: str) -> Series:
    text = str(wanted)
    found = [c for c in columns if c.name == text]
    found = found or [c for c in columns if str(c.index) == text]
    found = found or [c for c in columns if c.name and column_key(c.name) == column_key(text)]
    found = found or [c for c in columns if c.name and column_key(without_brackets(c.name)) == column_key(text)]
    if len(found) != 1:
        raise _choose(sheet, f"{'several columns are' if found else 'no column is'} {text!r}", option, found or columns)
    return found[0]


def _choose(sheet: Sheet, problem: str, option: str, choices: list[Series]) -> InputError:
    return InputError(f"{sheet.source}: {problem}. Choose with {option} from: {', '.join(map(str, choices))}.")


def choose_x(sheet: Sheet, columns: list[Series], x: int | str | None, y: int | str | None) -> Series:
    if x is not None:
        return _named(sheet, columns, x, "--x")
    varying = [column for column in columns if column.may_be_the_reading]
    if not any(column.is_named_an_angle for column in varying):
        varying += [column for column in columns if column.problem and column not in varying]
    if len(varying) == 1 < len(columns) and varying[0].is_named_an_angle:
        raise InputError(
            f"{sheet.source} has angles in column {varying[0]}, but no column of readings that are numbers and vary."
        )
    if len(varying) < 2:
        raise InputError(
            f"{sheet.source} has no angle column. Give the angle from one row to the next with --step-deg."
        )
    if y is not None:
        reading = _named(sheet, columns, y, "--y")
        varying = [column for column in varying if column is not reading]
    angles = [column for column in varying if column.is_named_an_angle and not _UNCERTAINTY.search(column.name)]
    if not angles:
        steps = ((column, np.diff(column.values[np.isfinite(column.values)])) for column in varying)
        angles = [column for column, step in steps if (step >= 0).all() or (step <= 0).all()]
    if len(angles) != 1:
        raise _choose(sheet, "it is not clear which column is the angle", "--x", angles or varying)
    return angles[0]


def choose_y(sheet: Sheet, columns: list[Series], y: int | str | None, angle: Series) -> Series:
    if y is not None:
        return _named(sheet, columns, y, "--y")
    readings = [one for one in columns if one.may_be_the_reading and one is not angle and not one.is_an_index]
    readings = [column for column in readings if not _UNCERTAINTY.search(column.name)] or readings
    if len(readings) != 1:
        raise _choose(sheet, "it is not clear which column is the reading", "--y", readings or columns)
    return readings[0]
