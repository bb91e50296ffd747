"""The unit of time that a title or a comment states, such as `# resolution: 81 ps` or `Times in ns`."""

import re
from decimal import Decimal

from .._files.sheet import Row
from .._files.units import TIME_PS, canonical, is_unit, plainly_spelt

ABOUT_THE_UNIT = re.compile(
    r"(?<![a-z])(units?|r[eé]solution|\w*aufl(ö|oe)sung|time ?base|tick|lsb|bin ?(width|size)"
    r"|\w*einheit|time[ _]?scale|(times?|stamps?|tags) (are in|are|in))(?![a-z])",
    re.IGNORECASE,
)
_PER_TICK = re.compile(r"(?<=s)\s*(/|per |pro )\s*(bin|tick|count|unit|lsb)\b", re.IGNORECASE)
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
_OUTRIGHT = re.compile(r"(converted to|times (are )?in) (?P<unit>[^\W\d_]+)\W*$", re.IGNORECASE)
_NEXT_KEY = re.compile(r"[,;](?=\s*[^\W\d_][^,;:=]*[:=])")
_NUMBER = r"\d{1,12}(?:[.,]\d{1,18})?(?:e[-+]?\d{1,2})?"
# A word, with a number just before it, or else one that is given as its value.
_QUANTITY = re.compile(
    rf"(?:(?<![\w.])(?P<before>{_NUMBER})[\s,;(\[]*)?(?P<word>[^\W\d_]+)"
    rf"(?=[)\]\"']*(?:\s*[:=][\s,;]*(?P<value>{_NUMBER})|[\s,;]+(?P<last>{_NUMBER})[\s,;]*$))?",
    re.IGNORECASE,
)


def tick_in(cells: list[str], separator: str) -> Decimal | None:
    """In picoseconds, if this line states it."""
    if all(map(is_unit, cells)):
        return _first_time(cells[0])
    text = _ABOUT_ANOTHER_TIME.sub("", plainly_spelt(separator.join(cells)[:200]))
    # Where both are given, the resolution is the instrument's.
    outright = _OUTRIGHT.search(text)
    if outright and canonical(outright["unit"]) in TIME_PS:
        return TIME_PS[canonical(outright["unit"])]
    for clause in _NEXT_KEY.split(text):
        if _PER_TICK.search(clause):
            found = _first_time(_PER_TICK.sub("", clause))
        elif key := ABOUT_THE_UNIT.search(clause):
            rest = clause[key.end() :]
            # Without a unit, so small a number can only be seconds.
            found = _first_time(f"{rest} s" if re.fullmatch(r"\W*\d[\d.]*[eE]-\d\d?\s*", rest) else rest)
        else:
            continue
        if found is not None:
            return found
    return None


def _first_time(text: str) -> Decimal | None:
    for found in _QUANTITY.finditer(text):
        if unit_ps := TIME_PS.get(canonical(found["word"])):
            return unit_ps * Decimal((found["before"] or found["value"] or found["last"] or "1").replace(",", "."))
    return None


def tick_above(above: list[Row], separator: str, notes: dict[str, str]) -> Decimal | None:
    """From the nearest line that states it."""
    for line, cells in reversed(above):
        if (tick_ps := tick_in(cells, separator)) is not None:
            notes["unit"] = f"By line {line}, the times are in units of {float(tick_ps):g} ps."
            return tick_ps
        text = separator.join(cells)[:200]
        if _MAY_BE_ABOUT_IT.search(text) and not _OF_ANOTHER_THING.search(text):
            notes["unit"] = f"Line {line} may speak of the unit of time, but gives none that can be used. Check it."
    return None
