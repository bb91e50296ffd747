"""From the units of a scan's columns to degrees and a linear reading."""

import math
import re
from dataclasses import dataclass

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats

from .._files.sheet import Row
from .._files.units import ANGLE_DEG, DECADES, OTHER_STEPS, TIME_PS, factor_in, in_brackets, known_units
from .series import Series

_LARGEST_RADIAN_SPAN = 13.0
_ABOUT_THE_ANGLE = re.compile(r"angle|winkel|theta|θ|position|\bunits?\b", re.IGNORECASE)


@dataclass(frozen=True)
class AngleUnit:
    name: str
    guessed: bool = False
    factor: float = 1.0
    """As in `Angle (0.1 deg)`."""


def angle_unit(source: str, angle: Series, preamble: list[Row]) -> AngleUnit:
    """As the header states it, or else a line above. With neither, small angles are taken as radians."""
    stated = known_units(angle.name, ANGLE_DEG)
    if stated:
        in_pi = re.search(r"π|\bpi\b", " ".join(in_brackets(angle.name)))
        return AngleUnit(stated[0], factor=math.pi if in_pi else float(factor_in(" ".join(in_brackets(angle.name)))))
    # Only brackets or the last word state a unit: the H of `H plate` is no hour.
    last_words = [*in_brackets(angle.name), *re.split(r"[\s_/]+", angle.name)[1:][-1:]]
    others = [unit for words in last_words for unit in known_units(words, {*TIME_PS, *OTHER_STEPS} - {"h", "v"})]
    others += ["V"] * ("V" in in_brackets(angle.name))
    if angle.is_time or set(others) & TIME_PS.keys():
        raise InputError(f"{source}: column {angle} is a time, not an angle. Give the speed with --deg-per-unit.")
    if others:
        raise InputError(f"{source}: the unit of column {angle} is not an angle. Give its size with --deg-per-unit.")
    lines = [text for text in _texts(preamble).values() if _ABOUT_THE_ANGLE.search(text)]
    if len(above := {unit for text in lines for unit in known_units(text, ANGLE_DEG)}) == 1:
        return AngleUnit(above.pop())
    finite = angle.values[np.isfinite(angle.values) & ~angle.overloaded]
    is_small = len(finite) and abs(finite).max() <= _LARGEST_RADIAN_SPAN
    return AngleUnit("rad" if is_small else "deg", guessed=True)


def linear_readings(source: str, reading: Series, preamble: list[Row], notes: list[str]) -> Floats:
    """Decibels and optical densities become linear, because only then is the scan a sinusoid."""
    stated = known_units(reading.name, DECADES)
    if not stated and not in_brackets(reading.name):
        for line, text in _texts(preamble).items():
            above = known_units(text, DECADES)
            if above and re.search(r"\bunits?\b", text, re.IGNORECASE):
                stated = above
            elif above:
                notes.append(
                    f"Line {line} names a logarithmic unit, but no header does, so the readings are taken as linear."
                )
    if not stated:
        return reading.values
    is_a_loss = stated[0] != "od" and re.search(r"loss|atten|dämpf", reading.name, re.IGNORECASE)
    decades = (-1 if is_a_loss else 1) * DECADES[stated[0]] * np.where(reading.overloaded, np.nan, reading.values)
    if (abs(decades) > 100).any():
        raise InputError(f"{source}: column {reading} is too large for its logarithmic unit.")
    unit = "mW" if stated[0] == "dbm" else "the share that passes" if is_a_loss else "a linear scale"
    notes.append(f"The readings are logarithmic, and were converted to {unit} for the fit.")
    return np.asarray(10.0**decades)


def _texts(rows: list[Row]) -> dict[int, str]:
    return {line: " ".join(cells)[:1_000] for line, cells in rows}
