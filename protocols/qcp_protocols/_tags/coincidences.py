"""From time tags to the click of each event."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._theory.measurement import INCONCLUSIVE, LOST, MULTI, PHI, ZERO, detectors_among
from ..arrays import Counts, Outcomes
from .tags import Tags

# By the three bits that say which detectors clicked.
OUTCOME_OF_PATTERN = np.array([LOST, ZERO, PHI, MULTI, INCONCLUSIVE, MULTI, MULTI, MULTI], np.uint8)


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """Which channel carries what. Without a `herald` among the channels, any click is an event."""

    channels: Mapping[str, int]
    delays_ns: Mapping[str, float] = field(default_factory=dict)
    """How much later than the herald each channel's tag comes."""
    window_ns: float
    """The full width of the coincidence window."""

    @cached_property
    def detectors(self) -> dict[str, int]:
        """With the number of each one's click."""
        return detectors_among(self.channels)

    def is_off(self, role: str, delay_ns: float) -> bool:
        """Whether clicks that come this long after the herald are too far from the middle of their window."""
        return abs(delay_ns - self.after_herald_ns(role)) > self.window_ns / 4

    def after_herald_ns(self, role: str) -> float:
        return self.delays_ns.get(role, 0.0) - self.delays_ns.get("herald", 0.0)

    @cached_property
    def reach_ps(self) -> tuple[int, int]:
        """From an event's time to a window before its earliest tag, and to one after its latest."""
        delays_ns = [self.delays_ns.get(role, 0.0) for role in ("herald", *self.detectors) if role in self.channels]
        return round((min(delays_ns) - self.window_ns) * 1e3), round((max(delays_ns) + self.window_ns) * 1e3)

    def times(self, tags: Tags, role: str) -> Counts:
        """The times of one role's tags, with its delay taken off."""
        times, delay_ps = tags.on(self.channels[role]), round(self.delays_ns.get(role, 0.0) * 1e3)
        return times - delay_ps if delay_ps else times


def find_events(tags: Tags, wiring: Wiring) -> tuple[Counts, Outcomes]:
    """The time and the click of each event, in order."""
    clicks = {bit: wiring.times(tags, name) for name, bit in wiring.detectors.items()}
    window_ps = round(wiring.window_ns * 1e3)
    if "herald" in wiring.channels:
        events, earliest = wiring.times(tags, "herald"), -(window_ps // 2)
    else:
        every = np.sort(np.concatenate(list(clicks.values())))
        events, earliest = every[np.diff(every, prepend=every[:1] - window_ps - 1) > window_ps], 0
    patterns = np.zeros(len(events), np.uint8)
    openings = events + earliest
    for bit, times in clicks.items():
        # A click belongs to the last event whose window has opened, so that none counts twice.
        owners = openings.searchsorted(times, side="right") - 1
        times, owners = times[owners >= 0], owners[owners >= 0]
        patterns[owners[times - openings[owners] <= window_ps]] |= 1 << bit
    return events, OUTCOME_OF_PATTERN.take(patterns)


def whole_events(tags: Tags, wiring: Wiring) -> tuple[Counts, Outcomes]:
    """Of one gate: the events for which it was open on every channel throughout their windows.

    Near either end a click may have fallen outside the gate, and its herald would pass for a lost photon. The ends are
    taken from the heralds, so that whether an event is kept does not depend on its outcome.
    """
    times, outcomes = find_events(tags, wiring)
    if not len(times):
        return times, outcomes
    roles = ["herald"] if "herald" in wiring.channels else list(wiring.detectors)
    seen = [found for role in roles if len(found := tags.on(wiring.channels[role]))]
    opened_by, closed_after = min(int(found[0]) for found in seen), max(int(found[-1]) for found in seen)
    earliest_ps, latest_ps = wiring.reach_ps
    whole = slice(*times.searchsorted([opened_by - earliest_ps, closed_after - latest_ps]))
    return times[whole], outcomes[whole]
