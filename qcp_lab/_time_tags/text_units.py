"""The unit of time that a field states, such as `# resolution: 81 ps`. Prose about it earns a question."""

import re
from decimal import Decimal

from .._files.sheet import Row, Sheet
from .._files.units import TIME_PS, canonical, is_unit, known_units, plainly_spelt
from .naming import ASK_FOR_THE_UNIT

_KEY = r"units?|r[eé]solution|\w*aufl(ö|oe)sung|time ?base|tick|lsb|bin ?(width|size)|\w*einheit|time[ _]?scale"
_TIMES_IN = r"(time ?stamps?|times?|tags) (are in|are|in)"
_PER_TICK = r"(?<=s)\s*(/|per |pro )\s*(bin|tick|count|unit|lsb)"
ABOUT_THE_UNIT = re.compile(rf"((?<![a-z])({_KEY}|{_TIMES_IN}|converted to)|{_PER_TICK})(?![a-z])", re.IGNORECASE)
_FIELD = re.compile(rf"^\W*((time|timestamp|tag)[ _]?|{_TIMES_IN} )?({_KEY})( of| size)?|{_PER_TICK}", re.IGNORECASE)
_ALL_TIMES_IN = re.compile(rf"\W*(all )?{_TIMES_IN} (?P<unit>\w+)\W*", re.IGNORECASE)
_NEXT_FIELD = re.compile(r"[,;](?=\s*[^\W\d_][^,;:=]*[:=])")
_NUMBER = re.compile(r"\d{1,12}(?:[.,]\d{1,18})?(?:e[-+]?\d{1,2})?", re.IGNORECASE)
_ABOUT_ANOTHER_TIME = re.compile(
    r"(detector|jitter|histogram|window|gate|delay|coincidence)\W+(\w+\W+)?(resolution|bin ?(width|size)|units?)"
    r"|resolution(?=[^,;]*\b(fwhm|rms)\b)"
    r"|resolution of (the |our )?(detector|[sa]p[ad]|snspd|pmt)"
    r"|(dead|measurement|acquisition|integration|exposure|total|run|start|stop)[ _]?time in",
    re.IGNORECASE,
)
_MAY_BE_ABOUT_IT = re.compile(
    r"clock|resolution|time ?base|tick|lsb|\bunit|(?<![a-z])([pn]s\b|picosec|nanosec)", re.IGNORECASE
)
_OF_ANOTHER_THING = re.compile(r"window|dead|delay|gate|jitter|pulse|coincidence|fwhm|rms", re.IGNORECASE)


def stated_ticks(text: str) -> set[Decimal]:
    """In picoseconds, from the fields of one line."""
    return {tick for clause in _clauses(text) if (tick := _tick_in(clause)) is not None}


def speaks_of_the_unit(text: str) -> bool:
    """Whether a line does so in words that are no field."""
    prose = (_ABOUT_ANOTHER_TIME.sub("", clause) for clause in _clauses(text) if _tick_in(clause) is None)
    return any(ABOUT_THE_UNIT.search(clause) and known_units(clause, TIME_PS) for clause in prose)


def _clauses(text: str) -> list[str]:
    return _NEXT_FIELD.split(plainly_spelt(text[:200]))


def _tick_in(clause: str) -> Decimal | None:
    """A field is a key, a unit and at most one number, with no other word."""
    if found := _ALL_TIMES_IN.fullmatch(clause):
        return TIME_PS.get(canonical(found["unit"]))
    value, keys = _FIELD.subn(" ", clause)
    numbers = [Decimal(number.replace(",", ".")) for number in _NUMBER.findall(value)]
    words = re.findall(r"[^\W\d_]+", _NUMBER.sub(" ", value))
    # Without a unit, a number such as 1e-9 can only be seconds.
    if not words and re.search(r"\d[eE]-", value):
        words = ["s"]
    unit = canonical(" ".join(words))
    if not keys or len(numbers) > 1 or unit not in TIME_PS:
        return None
    return TIME_PS[unit] * (numbers[0] if numbers else 1)


def tick_above(sheet: Sheet, above: list[Row], notes: dict[str, str], *, tick_is_given: bool) -> Decimal | None:
    """The one that the lines above the tags state. Where they leave a doubt, only the user can give it."""
    ticks: set[Decimal] = set()
    for line, cells in above:
        text = f"unit: {cells[0]}" if all(map(is_unit, cells)) else sheet.separator.join(cells)[:200]
        stated = stated_ticks(text)
        ticks |= stated
        if len(ticks) > 1 or speaks_of_the_unit(text):
            if tick_is_given:
                notes.pop("unit", None)
                return None
            raise sheet.error(line, f"this leaves the unit of time in doubt. {ASK_FOR_THE_UNIT}")
        if stated:
            notes["unit"] = f"By line {line}, the times are in units of {float(min(stated)):g} ps."
        elif _MAY_BE_ABOUT_IT.search(text) and not _OF_ANOTHER_THING.search(text):
            notes.setdefault("unit", f"Line {line} may speak of the unit of time, but gives none. Check it.")
    return min(ticks, default=None)
