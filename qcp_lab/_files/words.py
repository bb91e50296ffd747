"""Small pieces of text: a suggestion for a wrong word, quantities for people, and a name for a file."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, or with all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word[:100].lower(), choices, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices) or 'nothing'}."


def percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def duration(seconds: float) -> str:
    for from_s, unit_s, unit in ((7200, 3600, "h"), (120, 60, "min"), (1, 1, "s"), (1e-3, 1e-3, "ms")):
        if seconds >= from_s:
            return f"{seconds / unit_s:,.1f} {unit}"
    return f"{seconds * 1e6:.1f} µs"


def file_stem(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:60]


def counted(count: int, noun: str) -> str:
    """`1 trial`, and `2,000 trials`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object]) -> str:
    """`a, b and c`."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def local_time(utc: str) -> str:
    """To the minute, by this computer's clock."""
    return datetime.fromisoformat(utc).astimezone().strftime("%Y-%m-%d %H:%M")


def strategy_text(strategy: str, feed_forward: bool) -> str:
    return strategy if feed_forward else f"{strategy} control"


def tilt_text(tilt_deg: Mapping[str, float]) -> str:
    """While probing, and while waiting."""
    return "/".join(f"{angle:+g}°" for angle in tilt_deg.values()) if any(tilt_deg.values()) else "none"


def with_error(value: float, error: float | None) -> str:
    """To the error's first two digits."""
    if not error:
        return f"{value:.4g}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 8)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def ranges_text(ranges: Iterable[tuple[int, int]]) -> str:
    return listed(f"{first:,} to {last:,}" for first, last in ranges)


def printable(text: str) -> str:
    """Without the control characters by which text in a file could steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
