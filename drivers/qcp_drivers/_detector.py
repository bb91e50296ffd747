"""From a time tagger to outcomes that can be trusted: no fault may pass for a lost photon."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from qcp_protocols import Tags
from qcp_protocols._arrays import Counts, Outcomes
from qcp_protocols._measurement import DETECTORS, LOST
from qcp_protocols._tags.coincidences import Wiring, find_events

from ._bench import Tagger
from ._errors import InstrumentError

_SHORTEST_GATE_S, _LONGEST_GATE_S = 0.0005, 0.2
_SPARE_EVENTS = 6
_TAGS_FOR_A_RATE = 50
# A detector with 2 % of the light and an efficiency of 5 % clicks ten times in this many events.
_EVENTS_WITHOUT_A_CLICK = 10_000


@dataclass(frozen=True, kw_only=True)
class RateLimits:
    """The count rates of a healthy bench, and how long to wait for them."""

    min_event_rate_hz: float
    max_rate_hz: float
    patience_s: float


class TagDetector:
    """Opens a fresh gate for every request, so that no event dates from before it."""

    def __init__(
        self, name: str, tagger: Tagger, wiring: Wiring, limits: RateLimits, check_stop: Callable[[], None]
    ) -> None:
        self.name, self.tagger, self.wiring, self.limits = name, tagger, wiring, limits
        self._check_stop = check_stop
        self._events_per_s = 10 * limits.min_event_rate_hz or 1e4

    def events(self, count: int, lit: Collection[str] = ()) -> Outcomes:
        """The next `count` outcomes. A lost photon is reported only once each `lit` detector has clicked since."""
        gathered: list[Outcomes] = []
        unproven: set[str] = set()
        missing, unproven_events = count, 0
        last_event = time.monotonic()
        while missing or unproven:
            self._check_stop()
            tags, times, outcomes = self._gate(missing or unproven_events)
            if len(outcomes):
                last_event = time.monotonic()
            elif time.monotonic() - last_event > self.limits.patience_s:
                raise InstrumentError(
                    f"{self.name}: the source is dark, below {self.limits.min_event_rate_hz:g} events a second "
                    f"for {self.limits.patience_s:g} s. Check the pump laser, the shutter and the herald detector."
                )
            gathered.append(outcomes[:missing])
            missing -= len(gathered[-1])
            lost = np.flatnonzero(gathered[-1] == LOST)
            clicks = {name: self.wiring.times(tags, name) for name in (lit if len(lost) else unproven)}
            unproven = {
                name for name, seen in clicks.items() if not len(seen) or (len(lost) and seen[-1] < times[lost[-1]])
            }
            silent = sorted(name for name in unproven if not len(clicks[name]))
            unproven_events = unproven_events + len(outcomes) if silent else 0
            if unproven_events > _EVENTS_WITHOUT_A_CLICK:
                raise InstrumentError(
                    f"{self.name}: {self.describe(silent[0])} is dead: it gave no click in {unproven_events:,} "
                    "events that should light it. Check its power, its fibre and its cable."
                )
        return np.concatenate(gathered)

    def describe(self, role: str) -> str:
        return f"{'the herald' if role == 'herald' else f'detector {role}'} (channel {self.wiring.channels[role]})"

    def _gate(self, wanted: int) -> tuple[Tags, Counts, Outcomes]:
        duration_s = min(max((1.1 * wanted + _SPARE_EVENTS) / self._events_per_s, _SHORTEST_GATE_S), _LONGEST_GATE_S)
        tags = self.tagger.acquire(duration_s)
        self._refuse_a_flood(tags)
        times, outcomes = find_events(tags, self.wiring)
        self._events_per_s = 0.7 * self._events_per_s + 0.3 * len(times) / duration_s + 1
        # A dark source still gives the herald detector's dark counts, and those would all look like lost photons.
        if len(times) < 3 or len(times) - 1 < self.limits.min_event_rate_hz * (times[-1] - times[0]) * 1e-12:
            return tags, times[:0], outcomes[:0]
        # The clicks of the first and the last event may have fallen outside the gate.
        return tags, times[1:-1], outcomes[1:-1]

    def _refuse_a_flood(self, tags: Tags) -> None:
        if len(tags.times_ps) < _TAGS_FOR_A_RATE:
            return
        for role in ("herald", *DETECTORS):
            times = tags.on(self.wiring.channels[role]) if role in self.wiring.channels else tags.times_ps[:0]
            if len(times) >= _TAGS_FOR_A_RATE:
                rate_hz = len(times) / max(int(times[-1] - times[0]), 1) * 1e12
                if rate_hz > self.limits.max_rate_hz:
                    raise InstrumentError(
                        f"{self.name}: {self.describe(role)} is flooded with {rate_hz:,.0f} counts a second "
                        f"(max_rate_hz is {self.limits.max_rate_hz:,.0f}). Check for stray light."
                    )
