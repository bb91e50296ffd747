"""The unit that a header or a cell states. A reader uses it or refuses the file, and never ignores it."""

import math
import re
from collections.abc import Container
from decimal import Decimal

from .numbers import looks_numeric

PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
"""Powers of ten."""
_SPELT = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m"}
_SYNONYMS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("degree", "degrees", "degs", "grad", "°", "º"), "deg"),
    **dict.fromkeys(("radian", "radians", "rads"), "rad"),
    **dict.fromkeys(("gons", "gradian", "gradians"), "gon"),
    **dict.fromkeys(("dbmw", "dbuw", "dbfs", "dbr", "decibel", "decibels"), "db"),
    "absorbance": "od",
    **{"пс": "ps", "нс": "ns", "мкс": "us", "мс": "ms", "град": "deg", "рад": "rad", "дб": "db", "дбм": "dbm"},
    **dict.fromkeys(("rev", "revs", "revolutions", "turns"), "turn"),
    **dict.fromkeys(("tick", "bin", "bins", "step", "steps", "pulses", "cycles", "lsb"), "ticks"),
}
TIME_PS = {
    **{f"{prefix}s": Decimal(10) ** (12 + power) for prefix, power in PREFIXES.items() if power <= 0},
    "min": Decimal(60 * 10**12),
    "h": Decimal(3600 * 10**12),
}
ANGLE_DEG = {
    "deg": 1.0,
    "mdeg": 1e-3,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "gon": 0.9,
    "turn": 360.0,
    "rad": math.degrees(1),
    "mrad": math.degrees(1e-3),
    "urad": math.degrees(1e-6),
}
DECADES = {"db": 0.1, "dbm": 0.1, "dbw": 0.1, "dbc": 0.1, "dbv": 0.05, "dbmv": 0.05, "dbuv": 0.05, "od": -1.0}
"""The powers of ten that one unit of a logarithmic reading stands for."""
OTHER_STEPS = {"ticks", "counts", "mm", "um", "nm", "v", "mv"}
"""What an actuator is set in, which only the user can turn into an angle."""
NO_UNIT = {
    "",
    "-",
    "1",
    "#",
    "a.u.",
    "a.u",
    "au",
    "arb.",
    "arb. units",
    "none",
    "index",
    "no.",
    "number",
    "count",
    "int",
    "integer",
    "float",
    "str",
    "string",
    "text",
}
NAMES_AN_ANGLE = re.compile(r"angle|winkel|theta|θ|deg|°|grad|\b[mµu]?rad|phi|position|hwp|qwp|plate", re.IGNORECASE)
_KNOWN = {*TIME_PS, *ANGLE_DEG, *DECADES, *OTHER_STEPS}
_READING = re.compile(r"[fpnumkMG]?(W|V|A|Hz|cps)|%|1/s|counts/s")
_BRACKETS = re.compile(r"[(\[{]\s*([^()\[\]{}]{0,40}?)\s*[)\]}]")
_FACTOR = re.compile(
    r"(?:(?P<before>[^\W\d_]+)[)\]\"']*\s*(?P<sign>[:=])\s*)?(?<![\w.])"
    r"(?P<number>\d{1,12}(?:[.,]\d{1,18})?(?:[eE][-+]?\d{1,2})?)\s*(?P<after>[^\W\d_]+|°)?"
)
_NUMBER_AND_UNIT = re.compile(r"(.{0,60}\d\.?)\s?([^\W\d_]{1,12}|[°º%])")


def canonical(unit: str) -> str:
    """One spelling for each unit: `Nanoseconds` and `nsec` are `ns`, and `µrad` is `urad`."""
    word = unit.strip().lower().replace("µ", "u").replace("μ", "u").removeprefix("in ")
    for spelt, prefix in _SPELT.items():
        word = word.replace(spelt, prefix)
    if word[:1] in PREFIXES and _SYNONYMS.get(word[1:]) in ("s", "deg", "rad"):
        return word[0] + _SYNONYMS[word[1:]]
    return _SYNONYMS.get(word, word)


def plainly_spelt(text: str) -> str:
    """`$\\mu$s` and `micro s` become `us`, `10^-9` becomes `1e-9`, and `1/8 ns` becomes `0.125 ns`."""
    text = re.sub(r"\$?\\mu\$?\s?|(?<![a-z])mu[ _]?(?=(s|sec|rad|W)\b)", "u", text)
    text = re.sub(rf"(?i)(?<![a-z])({'|'.join(_SPELT)})[ _-](?=(s|secs?|seconds?)\b)", r"\1", text)
    text = re.sub(r"(?<![\d.])10(?:\^|\*\*)[({]?(-\d\d?)[)}]?", r"1e\1", text)
    return re.sub(r"(?<![\w./])1/([1-9]\d{0,8})(?= ?[^\W\d_]|°)", lambda found: f"{1 / int(found[1]):.15f}", text)


def in_brackets(header: str) -> list[str]:
    return _BRACKETS.findall(header)


def without_brackets(header: str) -> str:
    return _BRACKETS.sub("", header)


def known_units(text: str, among: Container[str] = _KNOWN) -> list[str]:
    """Every word of a text that names a unit, in brackets first. `timeNs` and `angle°` are two words each."""
    found: list[str] = []
    text = plainly_spelt(text)
    for part in (*in_brackets(text), without_brackets(text)):
        words = re.findall(r"[^\W\d_º]+|[°º]", re.sub(r"(?i)optical\W+density", "OD", part))
        words += [word for whole in words if canonical(whole) not in _KNOWN for word in _camel_case_tail(whole)]
        found += [canonical(word) for word in reversed(words) if canonical(word) in among]
    return found


def _camel_case_tail(word: str) -> list[str]:
    return re.findall(r"(?<=[a-z]{3})[A-Z][a-zA-Z]+$|(?<=^[tT])[pnuµm]s$|(?<=^time)[pnuµm]s$|(?<=.)dB[a-zA-Z]*$", word)


def factor_in(text: str) -> Decimal:
    """The 81 of `Time (81 ps)` or `Resolution (ps): 8.1e1`. A number with no unit beside it is none, and gives 1."""
    for found in _FACTOR.finditer(plainly_spelt(text).replace("_", " ")):
        before, after = found["before"] or "", found["after"] or ""
        if canonical(after) in _KNOWN or (canonical(before) in _KNOWN and found["sign"]):
            return Decimal(found["number"].replace(",", "."))
    return Decimal(1)


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else, as in a row of them beneath a header."""
    text = cell.strip()
    if _BRACKETS.fullmatch(text):
        return True
    return canonical(text) in _KNOWN | NO_UNIT or bool(_READING.fullmatch(text.replace("µ", "u").replace("μ", "u")))


_WITH_AN_UNCERTAINTY = re.compile(
    r"\(?([-+−]?[\d.,]+(?:[eE][-+]?\d+)?) ?(?:(?:\+/?-|±) ?[\d.,]+(?:[eE][-+]?\d+)?\)?|(?<=\d)\(\d+\))(.*)"
)


def split_unit(cell: str) -> tuple[str, str]:
    """`1.2 mW` or `1.2 ± 0.1 mW` as its number and its unit. Any other cell stays whole."""
    if uncertain := _WITH_AN_UNCERTAINTY.fullmatch(cell.strip()):
        cell = uncertain[1] + uncertain[2]
    found = _NUMBER_AND_UNIT.fullmatch(cell.strip())
    if found and looks_numeric(found[1]) and is_unit(found[2]):
        return found[1], found[2].replace("µ", "u").replace("μ", "u")
    return cell, ""


def ratio(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, or None where they do not measure the same thing."""
    if unit == other:
        return 1.0
    if {canonical(unit), canonical(other)} <= ANGLE_DEG.keys():
        return ANGLE_DEG[canonical(unit)] / ANGLE_DEG[canonical(other)]
    for base in ("W", "V", "A", "Hz", "cps", "s"):
        ours, theirs = unit.removesuffix(base), other.removesuffix(base)
        if unit.endswith(base) and other.endswith(base) and {ours, theirs} <= PREFIXES.keys():
            return float(10.0 ** (PREFIXES[ours] - PREFIXES[theirs]))
    return None
