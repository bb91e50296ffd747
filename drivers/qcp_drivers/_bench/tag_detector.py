"""From a time tagger to outcomes that can be trusted: no fault may pass for a lost photon."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from qcp_protocols import Tags
from qcp_protocols.arrays import Counts, Outcomes
from qcp_protocols.tags import Wiring, whole_events
from qcp_protocols.theory import LOST, MULTI

from .contract import Setting, Tagger
from .detector import Detector, RateLimits, source_is_dark
from .errors import InstrumentError
from .watch import Watch

_SHORTEST_GATE_S, _LONGEST_GATE_S = 0.0005, 0.2
_SPARE_EVENTS = 6
_TAGS_FOR_A_RATE = 50
_EVENTS_TO_JUDGE_DELAYS = 50_000


class TagDetector(Detector):
    """Opens a fresh gate for every request, so that no event dates from before it."""

    def __init__(
        self, name: str, tagger: Tagger, wiring: Wiring, limits: RateLimits, check_stop: Callable[[], None]
    ) -> None:
        super().__init__(name)
        self.tagger, self.wiring, self.limits = tagger, wiring, limits
        self._check_stop = check_stop
        self._events_per_s = 10 * limits.min_event_rate_hz or 1e4
        self._history: dict[Setting, list[int]] = {}
        """The outcomes so far at each setting."""
        self._lately = (0, 0, 0)

    def events(self, count: int, setting: Setting) -> Outcomes:
        """The next `count` outcomes, once the detectors that this setting lights have shown that they work."""
        seen = self._history.get(setting, [0] * (MULTI + 1))
        watch = Watch(setting, seen, count, self._in_full)
        gathered: list[Outcomes] = []
        missing, last_event = count, time.perf_counter()
        while missing or not watch.is_satisfied:
            self._check_stop()
            tags, times, outcomes = self._gate(missing + watch.events_for_a_proof)
            if len(outcomes):
                last_event = time.perf_counter()
            elif time.perf_counter() - last_event > self.limits.patience_s:
                raise source_is_dark(self.name, self.limits)
            gathered.append(outcomes[:missing])
            missing -= len(gathered[-1])
            counts = np.bincount(outcomes, minlength=len(seen)).tolist()
            seen = [before + now for before, now in zip(seen, counts, strict=True)]
            self._refuse_wrong_delays(tags, counts)
            watch.see(times, outcomes, len(gathered[-1]), partial(self.wiring.times, tags))
        self._history[setting] = seen
        return np.concatenate(gathered)

    def _refuse_wrong_delays(self, tags: Tags, counts: list[int]) -> None:
        """Retrying would otherwise fill a run with accidental coincidences."""
        events, coincidences, every_tag = self._lately
        events, coincidences = events + sum(counts), coincidences + sum(counts) - counts[LOST]
        every_tag += len(tags.times_ps)
        self._lately = (events, coincidences, every_tag)
        if events > _EVENTS_TO_JUDGE_DELAYS:
            if 1_000 * coincidences < min(events, every_tag - events):
                raise InstrumentError(
                    f"{self.name}: the detectors click, but only {coincidences} times with {events:,} heralds. "
                    "The delays are wrong, or the beam is blocked: run check and calibrate."
                )
            self._lately = (0, 0, 0)

    def describe(self, role: str) -> str:
        who = "the herald" if role == "herald" else f"detector {role}"
        return f"{who} (channel {self.wiring.channels[role]})"

    def _in_full(self, role: str) -> str:
        return f"{self.name}: {self.describe(role)}"

    def _gate(self, wanted: int) -> tuple[Tags, Counts, Outcomes]:
        earliest_ps, latest_ps = self.wiring.reach_ps
        duration_s = (1.1 * wanted + _SPARE_EVENTS) / self._events_per_s + (latest_ps - earliest_ps) * 1e-12
        duration_s = min(max(duration_s, _SHORTEST_GATE_S), _LONGEST_GATE_S)
        tags = self.tagger.acquire(duration_s)
        self._refuse_a_flood(tags)
        self._counted.add_gate(tags, self.wiring)
        times, outcomes = whole_events(tags, self.wiring)
        self._events_per_s = 0.7 * self._events_per_s + 0.3 * len(times) / duration_s + 1
        # A dark source still gives the herald detector's dark counts, and those would all look like lost photons.
        if len(times) < 3 or len(times) - 1 < self.limits.min_event_rate_hz * (times[-1] - times[0]) * 1e-12:
            return tags, times[:0], outcomes[:0]
        return tags, times, outcomes

    def _refuse_a_flood(self, tags: Tags) -> None:
        if len(tags.times_ps) < _TAGS_FOR_A_RATE:
            return
        for role, channel in self.wiring.channels.items():
            times = tags.on(channel)
            if len(times) >= _TAGS_FOR_A_RATE:
                rate_hz = len(times) / max(int(times[-1] - times[0]), 1) * 1e12
                self.limits.refuse_a_flood(self._in_full(role), rate_hz)
