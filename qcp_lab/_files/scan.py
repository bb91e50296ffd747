"""Fits a scan that a lab already has."""

import math
import os
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols import InputError
from qcp_protocols._arrays import Floats

from .._sinusoid import Sinusoid, fit_sinusoid
from .numbers import AmbiguousNumber, looks_numeric, plain_numbers
from .sheet import Row, Sheet, column_key, is_comment, read_sheet

MAX_ROWS = 1_000_000
_PERIODS_DEG = (90.0, 180.0)
_POOR_FIT = 0.1
_LARGEST_RADIAN_SPAN = 13.0
_ANGLE = re.compile(r"angle|winkel|theta|θ|deg|°|grad|\brad|phi|position|hwp|qwp|plate", re.IGNORECASE)
_TIME = re.compile(r"time|zeit", re.IGNORECASE)
_UNCERTAINTY = re.compile(r"err|std|sigma|uncert|unsicher|sem$|±", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanFit:
    """y = mean · (1 + visibility · cos(360° · (θ − maximum) / period)). Errors are one standard deviation."""

    x: str
    y: str
    unit: str
    """What the file's angles were taken to be in."""
    points: int
    period_deg: float
    maximum_deg: float
    minimum_deg: float
    error_deg: float
    visibility: float
    visibility_error: float
    mean: float
    residual: float
    """The rms, as a share of the amplitude."""
    fits: bool
    notes: list[str]
    angles_deg: Floats = field(repr=False)
    readings: Floats = field(repr=False)
    _curve: Sinusoid = field(repr=False)

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("angles_deg", "readings", "_curve")}


@dataclass(frozen=True)
class _Series:
    index: int
    name: str
    values: Floats

    def __str__(self) -> str:
        return f"{self.index} ({self.name})" if self.name else str(self.index)

    @property
    def varies(self) -> bool:
        finite = self.values[np.isfinite(self.values)]
        return len(finite) > len(self.values) / 2 and bool(np.ptp(finite) > 0)


def fit_scan(
    path: str | os.PathLike[str],
    *,
    x: int | str | None = None,
    y: int | str | None = None,
    period_deg: float | None = None,
    unit: str | None = None,
    deg_per_unit: float | None = None,
    step_deg: float | None = None,
    sheet: str | None = None,
) -> ScanFit:
    """Fit one sinusoid to readings against an angle. A column is a name, or an index from 0.

    The period is 90° for a plate and 180° for a polarizer; left out, the data decide. Where x is not an angle (a
    time, or motor steps), give `deg_per_unit`. Where there is no x, give the `step_deg` from row to row.
    """
    for name, value in (("period", period_deg), ("scale", deg_per_unit), ("step", step_deg)):
        if value is not None and not 1e-9 <= (value if name == "period" else abs(value)) <= 1e9:
            raise InputError(f"The {name} cannot be {value:g}.")
    if unit not in (None, "deg", "rad"):
        raise InputError(f"The unit is deg or rad, not {unit!r}.")
    table = read_sheet(Path(path), name=sheet, wanted=lambda sheet: len(_numeric_rows(sheet)[1]) > 3)
    columns, lines, notes = _read(table)
    angle = (
        _Series(-1, "the row", np.arange(len(lines), dtype=np.float64) * step_deg)
        if step_deg
        else _choose_x(table, columns, x, y)
    )
    reading = _choose_y(table, columns, y, angle)
    whole = np.isfinite(angle.values) & np.isfinite(reading.values)
    if not whole.all():
        notes.append(f"Left out, for want of a number: line {', '.join(map(str, np.array(lines)[~whole][:10]))}.")
    if not step_deg and not deg_per_unit and not unit and _TIME.search(angle.name) and not _ANGLE.search(angle.name):
        raise InputError(f"{table.source}: column {angle} is a time, not an angle. Give the speed with --deg-per-unit.")
    guessed = not (step_deg or deg_per_unit or unit or re.search(r"deg|°|grad|rad", angle.name, re.IGNORECASE))
    radians = unit == "rad" if unit else not (step_deg or deg_per_unit) and _in_radians(angle, whole, guessed)
    angles = angle.values[whole] * (deg_per_unit or (math.degrees(1) if radians else 1.0))
    curve = _best_curve(table.source, angles, reading.values[whole], period_deg)
    residual = curve.rms / curve.amplitude
    if radians:
        if guessed and residual > _POOR_FIT:
            raise InputError(f"{table.source}: the angles may be degrees or radians. Say which with --unit.")
        notes.append("The angles are taken as radians. All results are in degrees.")
    if residual > _POOR_FIT:
        notes.append(
            f"One sinusoid does not fit: the residual is {residual:.0%} of the amplitude. Do not trust this zero."
        )
    if not 0 <= curve.visibility <= 1:
        notes.append("The visibility is outside 0 to 1, as an offset in the detector makes it. It is not clipped.")
    return ScanFit(
        x=angle.name if step_deg else f"column {angle}",
        y=f"column {reading}",
        unit="rad" if radians else "deg",
        points=len(angles),
        period_deg=curve.period,
        maximum_deg=curve.maximum,
        minimum_deg=curve.minimum,
        error_deg=curve.maximum_error,
        visibility=curve.visibility,
        visibility_error=curve.visibility_error,
        mean=curve.mean,
        residual=residual,
        fits=residual <= _POOR_FIT,
        notes=notes,
        angles_deg=angles,
        readings=reading.values[whole],
        _curve=curve,
    )


def _numeric_rows(sheet: Sheet) -> tuple[list[Row], list[Row], list[int]]:
    """The rows above the data, the data, and the lines of other rows that may have been meant as data."""
    rows = []
    for line, cells in sheet.rows():
        rows.append((line, cells, 0 if is_comment(cells) else sum(map(looks_numeric, cells))))
        if len(rows) > MAX_ROWS:
            raise InputError(f"{sheet.source} has more than the limit of {MAX_ROWS:,} rows for a scan.")
    usual = Counter(count for *_, count in rows if count).most_common(1)
    data = [index for index, (*_, count) in enumerate(rows) if usual and count > usual[0][0] / 2]
    if not data:
        return [], [], []
    doubtful = {index for index, (*_, count) in enumerate(rows) if count or data[0] < index < data[-1]} - set(data)
    skipped = [rows[index][0] for index in sorted(doubtful) if not is_comment(rows[index][1])]
    return [row[:2] for row in rows[: data[0]]], [rows[index][:2] for index in data], skipped


def _header(above: list[Row], data: list[Row], width: int) -> list[str]:
    """The nearest row above the data that names its columns, or all but one. A comment may have its own separator."""
    filled = len({index for _, cells in data for index, cell in enumerate(cells) if cell.strip()})
    for _, cells in reversed(above):
        for names in (cells, re.split(r"[|;\t]", " ".join(cells))):
            named = sum(bool(name.strip()) for name in names)
            if len(names) >= filled and filled - 1 <= named <= width:
                return names
    return []


def _read(sheet: Sheet) -> tuple[list[_Series], list[int], list[str]]:
    above, data, skipped = _numeric_rows(sheet)
    if not data:
        raise InputError(f"{sheet.source} has no rows of numbers.")
    width = max(len(cells) for _, cells in data)
    names = _header(above, data, width)
    columns = []
    for index in range(width):
        cells = [row[index] if index < len(row) else "" for _, row in data]
        try:
            plain = plain_numbers(set(cells))
        except AmbiguousNumber as error:
            line = data[cells.index(str(error))][0]
            raise sheet.error(
                line, f"the comma in {error} may mark decimals or thousands. Save it without grouping."
            ) from error
        name = names[index].strip("#% \t")[:60] if index < len(names) else ""
        columns.append(_Series(index, name, np.array([float(plain[cell] or "nan") for cell in cells])))
    notes = [f"Left out, as no row of numbers: line {', '.join(map(str, skipped[:10]))}."] if skipped else []
    return columns, [line for line, _ in data], notes


def _named(sheet: Sheet, columns: list[_Series], wanted: int | str, option: str) -> _Series:
    text = str(wanted)
    found = [c for c in columns if c.name == text] or [c for c in columns if str(c.index) == text]
    found = found or [c for c in columns if c.name and column_key(c.name) == column_key(text)]
    if len(found) != 1:
        raise _choose(sheet, f"{'several columns are' if found else 'no column is'} {text!r}", option, found or columns)
    return found[0]


def _choose(sheet: Sheet, problem: str, option: str, choices: list[_Series]) -> InputError:
    return InputError(f"{sheet.source}: {problem}. Choose with {option} from: {', '.join(map(str, choices))}.")


def _choose_x(sheet: Sheet, columns: list[_Series], x: int | str | None, y: int | str | None) -> _Series:
    if x is not None:
        return _named(sheet, columns, x, "--x")
    varying = [column for column in columns if column.varies]
    if len(varying) < 2:
        raise InputError(
            f"{sheet.source} has no angle column. Give the angle from one row to the next with --step-deg."
        )
    varying = [column for column in varying if y is None or column is not _named(sheet, columns, y, "--y")]
    angles = [column for column in varying if _ANGLE.search(column.name) and not _UNCERTAINTY.search(column.name)]
    if not angles:
        steps = ((column, np.diff(column.values[np.isfinite(column.values)])) for column in varying)
        angles = [column for column, step in steps if (step >= 0).all() or (step <= 0).all()]
    if len(angles) != 1:
        raise _choose(sheet, "it is not clear which column is the angle", "--x", angles or varying)
    return angles[0]


def _choose_y(sheet: Sheet, columns: list[_Series], y: int | str | None, angle: _Series) -> _Series:
    if y is not None:
        return _named(sheet, columns, y, "--y")
    readings = [column for column in columns if column.varies and column is not angle]
    readings = [column for column in readings if not _UNCERTAINTY.search(column.name)] or readings
    if len(readings) != 1:
        raise _choose(sheet, "it is not clear which column is the reading", "--y", readings or columns)
    return readings[0]


def _in_radians(angle: _Series, whole: Any, guessed: bool) -> bool:
    if not guessed:
        return bool(re.search(r"(?<!g)rad", angle.name, re.IGNORECASE))
    return bool(whole.any() and abs(angle.values[whole]).max() <= _LARGEST_RADIAN_SPAN)


def _best_curve(source: str, angles: Floats, readings: Floats, period_deg: float | None) -> Sinusoid:
    curves, problems = [], []
    for period in [period_deg] if period_deg else _PERIODS_DEG:
        try:
            curves.append(fit_sinusoid(angles, readings, period))
        except InputError as error:
            problems.append(error)
    if not curves:
        raise InputError(f"{source}: {problems[0]}")
    curves.sort(key=lambda curve: curve.rms)
    # One period must beat the other by three standard deviations.
    if len(curves) > 1 and curves[1].rms ** 2 <= curves[0].rms ** 2 * (1 + 9 / (len(angles) - 3)):
        raise InputError(f"{source} fits a period of 90° (a plate) and of 180° (a polarizer) alike. Give --period-deg.")
    return curves[0]
