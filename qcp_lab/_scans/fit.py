"""Fits a scan that a lab already has."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts, Floats

from .._files.sheet import read_sheet
from .._files.units import ANGLE_DEG, known_units
from .doubts import on_minutes, on_saturation, on_the_scale, remarked, strays
from .layout import find_layout
from .scales import AngleUnit, angle_unit, linear_readings
from .series import Series, choose_x, choose_y, read_series
from .sinusoid import Sinusoid, fit_sinusoid

_PERIODS_DEG = (90.0, 180.0)
_POOR_FIT = 0.1
_LINES_NAMED = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanFit:
    """y = mean · (1 + visibility · cos(360° · (θ − maximum) / period)). Errors are one standard deviation."""

    x: str
    y: str
    unit: str
    """What the file's angles were taken to be in."""
    points: int
    rows: int
    """That looked like data, of which `points` were used."""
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
        raise InputError(f"The unit must be deg or rad, not {unit!r}.")
    table = read_sheet(Path(path), name=sheet, wanted=lambda sheet: len(find_layout(sheet).data) > 3)
    layout = find_layout(table)
    columns, lines = read_series(table, layout), np.array([line for line, _ in layout.data])
    if step_deg:
        angle = Series(-1, "the row", np.arange(len(lines), dtype=np.float64) * step_deg)
    else:
        angle = choose_x(table, columns, x, y)
    reading = choose_y(table, columns, y, angle)
    if problem := angle.problem or reading.problem:
        raise problem

    overloaded = angle.overloaded | reading.overloaded | reading.failed_counts
    missing = ~(np.isfinite(angle.values) & np.isfinite(reading.values)) & ~overloaded
    notes = [
        *_about(layout.left_out, "Left out, because it is not a row of numbers"),
        *_about(lines[missing], "Left out, because a number is missing"),
        *_about(lines[overloaded], "Left out, as an instrument's overload value"),
    ]
    notes += [*layout.notes, *filter(None, [angle.note, reading.note]), *on_saturation(reading.values[~overloaded])]
    if step_deg or deg_per_unit or unit:
        scale = AngleUnit(unit or "deg")
        stated = [] if step_deg else known_units(angle.name, ANGLE_DEG)
        if unit and stated and stated[0] != unit and not deg_per_unit:
            notes.append(f"The file says that the angles are in {stated[0]}. They are taken as {unit}, as you asked.")
    else:
        scale = angle_unit(table.source, angle, layout.preamble)
    used = ~(missing | overloaded)
    linear = linear_readings(table.source, reading, layout.preamble, notes)
    readings = linear[used]
    if scale.guessed and scale.name == "rad":
        scale = _unit_that_fits(table.source, lines[used], angle.values[used], readings, period_deg, notes)
    angles = angle.values[used] * (deg_per_unit or scale.factor * ANGLE_DEG[scale.name])
    if step_deg:
        notes.append(
            f"Check that line {lines[0]} begins the scan, since no fit can. If it is a title, or a reading before it "
            "failed, every angle is a step off. Write a failed reading as nan."
        )
        by_line = _steps_by_line(lines)[used] * step_deg * (deg_per_unit or ANGLE_DEG[scale.name])
        if _least_rms(by_line, readings, period_deg) < _least_rms(angles, readings, period_deg):
            angles = by_line
            notes.append("Each line without a reading is taken for a step too, since the scan fits better that way.")
    elif scale.guessed and angle.counts_the_rows and not angle.is_named_an_angle:
        notes.append(f"Column {angle} is taken for steps of 1 {scale.name}. If it counts the rows, give --step-deg.")
    curve = _best_curve(table.source, lines[used], angles, readings, period_deg)
    residual = curve.rms / curve.amplitude
    if scale.name != "deg":
        name = "radians" if scale.name == "rad" else scale.name
        notes.append(f"The angles are taken as {name}. All results are in degrees.")
    if scale.name == "deg" and not (unit or deg_per_unit) and re.search(r"\bgrad\b", angle.name):
        notes.append("`grad` is taken for degrees, as in German. For gradians, give --deg-per-unit 0.9.")
    far_off = _far_off(lines[used], angles, readings, curve)
    notes += [
        *_on_the_curve(curve),
        *on_minutes(angle, columns),
        *(on_the_scale(reading, angles, readings, curve) if linear is reading.values and not far_off else ()),
        *_about(far_off, "Fitted, but far off the curve of the others"),
        *_about(remarked(list(compress(layout.data, used)), columns), "Fitted, but with a remark beside it"),
    ]
    return ScanFit(
        x=angle.name if step_deg else f"column {angle}",
        y=f"column {reading}",
        unit=scale.name,
        points=len(angles),
        rows=len(lines) + len(layout.left_out),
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
        readings=readings,
        _curve=curve,
    )


def _steps_by_line(lines: Counts) -> Floats:
    """If the plate turned at the lines in between too: in one column, a reading that is missing is a blank line."""
    spacing = np.median(np.diff(lines)) if len(lines) > 1 else 0
    return np.round((lines - lines[0]) / spacing) if spacing else np.arange(len(lines), dtype=np.float64)


def _curves(angles: Floats, readings: Floats, period_deg: float | None) -> tuple[list[Sinusoid], list[InputError]]:
    """One for each period that can be fitted, the best first, and why the others cannot."""
    curves, problems = [], []
    for period in [period_deg] if period_deg else _PERIODS_DEG:
        try:
            curves.append(fit_sinusoid(angles, readings, period))
        except InputError as error:
            problems.append(error)
    return sorted(curves, key=lambda curve: curve.rms), problems


def _least_rms(angles: Floats, readings: Floats, period_deg: float | None) -> float:
    curves, _ = _curves(angles, readings, period_deg)
    return curves[0].rms if curves else np.inf


def _unit_that_fits(
    source: str, lines: Counts, values: Floats, readings: Floats, period_deg: float | None, notes: list[str]
) -> AngleUnit:
    """Of small angles with no unit. Any short arc fits as degrees, so radians come first."""

    def fits(unit: str) -> bool:
        curves, _ = _curves(values * ANGLE_DEG[unit], readings, period_deg)
        return any(curve.rms <= _POOR_FIT * min(curve.amplitude, np.ptp(readings) / 2) for curve in curves)

    if fits("rad"):
        return AngleUnit("rad")
    if fits("deg"):
        notes.append("The file gives no unit. The angles are taken as degrees, since they do not fit as radians.")
        return AngleUnit("deg")
    # Too few points, and the like, have a better message.
    _best_curve(source, lines, values * ANGLE_DEG["rad"], readings, period_deg or _PERIODS_DEG[0])
    raise InputError(f"{source}: the angles may be degrees or radians. Say which with --unit.")


def _on_the_curve(curve: Sinusoid) -> Iterator[str]:
    if (residual := curve.rms / curve.amplitude) > _POOR_FIT:
        yield f"One sinusoid does not fit: the residual is {residual:.0%} of the amplitude. Do not trust this zero."
    if not 0 <= curve.visibility <= 1:
        yield "The visibility is outside 0 to 1, and is shown as it is. An offset in the detector can cause that."


def _far_off(lines: Counts, angles: Floats, readings: Floats, curve: Sinusoid) -> list[str]:
    """With the angle, since in a scan that lies in rows all points share a line."""
    return [f"{lines[place]} ({angles[place]:.4g}°)" for place in strays(angles, readings, curve)]


def _about(lines: list[int] | list[str] | Counts, what: str) -> list[str]:
    if not len(lines):
        return []
    more = f" and {len(lines) - _LINES_NAMED:,} more" if len(lines) > _LINES_NAMED else ""
    return [f"{what}: line {', '.join(map(str, lines[:_LINES_NAMED]))}{more}."]


def _best_curve(source: str, lines: Counts, angles: Floats, readings: Floats, period_deg: float | None) -> Sinusoid:
    curves, problems = _curves(angles, readings, period_deg)
    if not curves:
        raise InputError(f"{source}: {problems[0]}")
    # One period must beat the other by three standard deviations.
    if len(curves) > 1 and curves[1].rms ** 2 <= curves[0].rms ** 2 * (1 + 9 / (len(angles) - 3)):
        if curves[0].rms > _POOR_FIT * curves[0].amplitude:
            far_off = max((_far_off(lines, angles, readings, curve) for curve in curves), key=len)
            advice = _about(far_off, "Check what lies far off the other readings") or [
                "Check the columns (--x, --y) and the angles' unit (--unit, --deg-per-unit), or give --period-deg."
            ]
            raise InputError(f"{source} fits neither a period of 90° nor one of 180°. {advice[0]}")
        raise InputError(f"{source} fits a period of 90° (a plate) and of 180° (a polarizer) alike. Give --period-deg.")
    return curves[0]
