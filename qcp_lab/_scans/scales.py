"""From the units of a scan's columns to degrees and a linear reading."""

import math
import re
from dataclasses import dataclass

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats

from .._files.sheet import Row
from .._files.units import (
    ANGLE_DEG,
    DECADES,
    NO_UNIT,
    OTHER_STEPS,
    TIME_PS,
    canonical,
    factor_in,
    in_brackets,
    is_unit,
    known_units,
)
from .series import Series

_LARGEST_RADIAN_SPAN, _DARKEST_OD = 13.0, 8.0
_ABOUT_THE_ANGLE = re.compile(r"angle|winkel|theta|θ|position", re.IGNORECASE)
_ABOUT_UNITS = re.compile(r"(?<![a-z])units?(?![a-z])", re.IGNORECASE)
_A_SPEED = re.compile(r"\S+\s*/\s*(s|sec|min)\b")
# A key and its value, as in `Angle unit: mrad`, `Y_Unit_Label dBm` or `The angles are in mrad`.
_UNIT_FIELD = re.compile(
    r"\W*((angle|power|x|y)[ _])?units?(_label)?\W+\w+\W*|\W*(the )?angles?( are| is)? in \S+", re.IGNORECASE
)
# As in `30 dB`, `26dB` or `OD2`. The 1 of `Detector 1 dB` is part of a name.
_A_GAIN = re.compile(
    r"(?<![A-Za-z\d])([1-7]0 dB|\d\d?dB|[\d.,]+ ?dB(?= (gain|att|amp)))(?![A-Za-z])|(?<![A-Za-z])OD ?\d([.,]\d+)?(?!\d)"
)
# Outside brackets, the DB of `Detector DB` and the OD of `Channel OD` are what the thing is called.
_A_NAME = re.compile(r"(?<![A-Za-z(\[])D[Bb](?![A-Za-z)\]])|(?i:\b(det|detector|ch|channel|port)[ _](db|od)$)")
_MAY_BE_LOGARITHMIC = re.compile(r"(?i:\b(log(10)?|ln)\b|^abs\.?$)|mOD")
_A_LOSS = re.compile(r"loss|verlust|dämpfung|attenuation|(?<![a-z])(il|att|atten)(?![a-z])", re.IGNORECASE)
_A_POWER = re.compile(r"power|signal|leistung|after|behind", re.IGNORECASE)
_ANOTHER_DEVICE = re.compile(r"attenuator|gain|filter|amplifier", re.IGNORECASE)


@dataclass(frozen=True)
class AngleUnit:
    name: str
    guessed: bool = False
    factor: float = 1.0
    """As in `Angle (0.1 deg)`."""


def angle_unit(source: str, angle: Series, preamble: list[Row]) -> AngleUnit:
    """As the header states it, or else a line above. With neither, small angles are taken as radians."""
    finite = angle.values[np.isfinite(angle.values) & ~angle.overloaded]
    is_small = len(finite) and abs(finite).max() <= _LARGEST_RADIAN_SPAN
    # The `rev` of `angle_rev` may mean reversed, and no scan takes dozens of turns.
    stated = [unit for unit in known_units(angle.name, ANGLE_DEG) if unit != "turn" or is_small]
    if stated:
        bracketed = " ".join(in_brackets(angle.name))
        factor = math.pi if re.search(r"π|\bpi\b", bracketed) else float(factor_in(bracketed))
        return AngleUnit(stated[0], factor=factor)
    # Only brackets or the last word state a unit: the H of `H plate` is no hour.
    last_words = [
        *(one for one in in_brackets(angle.name) if len(one.split()) <= 2),
        *re.split(r"[\s_/]+", angle.name)[1:][-1:],
    ]
    others = [unit for words in last_words for unit in known_units(words, {*TIME_PS, *OTHER_STEPS} - {"h", "v"})]
    if angle.is_time or set(others) & TIME_PS.keys():
        raise InputError(f"{source}: column {angle} is a time, not an angle. Give the speed with --deg-per-unit.")
    if others or "V" in in_brackets(angle.name):
        raise InputError(f"{source}: the unit of column {angle} is not an angle. Give its size with --deg-per-unit.")
    if angle.is_an_index and angle.name:
        raise InputError(
            f"{source}: column {angle} only counts the rows. Give the angle from one row to the next with --step-deg."
        )
    for line, text in _texts(preamble, angle).items():
        above = known_units(_A_SPEED.sub("", text), ANGLE_DEG)
        if above and _UNIT_FIELD.fullmatch(text):
            return AngleUnit(above[0])
        is_about_it = _ABOUT_THE_ANGLE.search(text) or _ABOUT_UNITS.search(text)
        if above and is_about_it and (is_small or "deg" not in above):
            raise InputError(f"{source}, line {line}: this may give the angles' unit. Give --unit or --deg-per-unit.")
    return AngleUnit("rad" if is_small else "deg", guessed=True)


def linear_readings(source: str, reading: Series, preamble: list[Row], notes: list[str]) -> Floats:
    """Decibels and optical densities become linear, because only then is the scan a sinusoid."""
    name = _A_NAME.sub("", _A_GAIN.sub("", reading.name))
    units = [one for one in in_brackets(name) if is_unit(one) and canonical(one) not in NO_UNIT]
    stated = known_units(" ".join(units) or name, DECADES)
    if not stated and known_units(reading.name, DECADES):
        notes.append(f"The dB or OD in {reading.name!r} is taken for a name or a gain. A unit goes in brackets.")
    if not stated and not in_brackets(reading.name):
        for line, text in _texts(preamble, reading).items():
            above = known_units(text, DECADES)
            if above and _UNIT_FIELD.fullmatch(text):
                stated = above
            elif above and _ABOUT_UNITS.search(text) and not _ANOTHER_DEVICE.search(text):
                raise InputError(f"{source}, line {line}: this may give the readings' unit. Put it in their header.")
            elif above:
                notes.append(
                    f"Line {line} names a logarithmic unit, but no header does, so the readings are taken as linear."
                )
    if not stated:
        may_be_an_absorbance = reading.name in ("A", "AU") and not (reading.values > _DARKEST_OD).any()
        if may_be_an_absorbance or _MAY_BE_LOGARITHMIC.search(reading.name) or _A_LOSS.fullmatch(reading.name):
            advice = "Add dB or OD to its name if that is its unit, and make any other logarithm linear."
            notes.append(f"{reading.name!r} may be logarithmic, but is taken as linear. {advice}")
        return reading.values
    is_a_loss = stated[0] == "db" and _is_a_loss(reading)
    decades_a_unit = -DECADES["db"] if is_a_loss else DECADES[stated[0]]
    decades = decades_a_unit * np.where(reading.overloaded, np.nan, reading.values)
    if (abs(decades) > 100).any():
        raise InputError(f"{source}: column {reading} is too large for its logarithmic unit.")
    unit = "mW" if stated[0] == "dbm" else "the share that passes" if is_a_loss else "a linear scale"
    notes.append(f"The readings are logarithmic, and were converted to {unit} for the fit.")
    return np.asarray(10.0**decades)


def _is_a_loss(reading: Series) -> bool:
    """One that is negative throughout is a transmission already, and `Power after loss` is a power."""
    names_a_power = _A_POWER.search(reading.name) and "power loss" not in reading.name.lower()
    return bool(_A_LOSS.search(reading.name) and not names_a_power and (reading.values > 0).any())


def _texts(rows: list[Row], column: Series) -> dict[int, str]:
    """What each row says of this column. One that lists several units, as LabVIEW's does, has each above its own."""
    texts = {}
    for line, cells in rows:
        units = [cell for cell in cells[1:] if cell.strip()]
        lists_units = len(units) > 1 and all(map(is_unit, units)) and 0 < column.index < len(cells)
        texts[line] = " ".join([cells[0], cells[column.index]] if lists_units else cells)[:1_000]
    return texts
