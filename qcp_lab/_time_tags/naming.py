"""Which column or array of a lab's own file holds the time and which the channel, and the unit of that time."""

import re
from collections.abc import Sequence
from decimal import Decimal

from qcp_protocols import InputError

from .._files.units import NO_UNIT, TIME_PS, canonical, factor_in, in_brackets, known_units, without_brackets

_TIME = re.compile(r"time|zeit|stamp|tick|(?<![a-z])(tags?|t|ts)(?![a-z])", re.IGNORECASE)
CHANNEL = re.compile(r"chan|kanal|(?<![a-z])(ch|det|input|port|pin)", re.IGNORECASE)
ASK_FOR_THE_UNIT = "Give its unit as in a header time_ns, by --tick-ps or analysis.tags.tick_ps."


def time_places(names: Sequence[str]) -> list[int]:
    """Those that are named as a time, and then those that only have its unit."""
    named = [place for place, name in enumerate(names) if _TIME.search(name)]
    return named + [place for place, name in enumerate(names) if known_units(name, TIME_PS) and place not in named]


def find_places(names: Sequence[str]) -> tuple[int, int] | None:
    """Of the time and the channel. Where there are only two names, one that is known settles both."""
    channels = [place for place, name in enumerate(names) if CHANNEL.search(name)]
    channels.sort(key=time_places(names).__contains__)
    times = [place for place in time_places(names) if place not in channels[:1]]
    if sum(bool(name.strip()) for name in names) == 2 and not "".join(names[2:]).strip():
        times = times or [1 - place for place in channels]
        channels = channels or [1 - place for place in times]
    return (times[0], channels[0]) if times and channels and times[0] != channels[0] else None


def stated_tick_ps(name: str, source: str, *, tick_is_given: bool) -> Decimal | None:
    """The unit in a name such as `time_ns` or `Time (81 ps)`. One that we do not know is refused."""
    if re.search(r"[?\ufffd]s\b", name):
        if tick_is_given:
            return None
        raise InputError(f"{source}: the unit of {name.strip()[:40]!r} has lost a letter. {ASK_FOR_THE_UNIT}")
    if times := known_units(name, TIME_PS):
        # The 2 of `time_2_ps` may number the column. That of `time_2ps` or `time (2 ps)` does not.
        if not re.search(r"\d_[^\W\d_]+$", without_brackets(name).strip()) or factor_in(name) == 1:
            return TIME_PS[times[0]] * factor_in(name)
        if tick_is_given:
            return None
        raise InputError(f"{source}: the number in {name.strip()[:40]!r} may be a tick or a name. {ASK_FOR_THE_UNIT}")
    unknown = [unit for unit in in_brackets(name) if canonical(unit) not in NO_UNIT]
    if ("ticks" in known_units(name) or unknown) and not tick_is_given:
        raise InputError(f"{source}: the unit of {name.strip()[:40]!r} is not a unit of time. {ASK_FOR_THE_UNIT}")
    return None


def agreed_tick_ps(stated: Decimal | None, given: float | None, source: str) -> Decimal | None:
    if given is None:
        if stated is not None and not Decimal("0.001") <= stated <= TIME_PS["h"]:
            raise InputError(f"{source} gives its times in units of {stated:g} ps, which cannot be right.")
        return stated
    if stated is not None and stated != Decimal(str(given)):
        raise InputError(
            f"{source} says that its times are in units of {float(stated):g} ps, and the tick that you give is "
            f"{given:g} ps. Leave the tick out, or correct the file."
        )
    return Decimal(str(given))
