"""Listens to the detectors for a moment at a time, and takes no dark or blocked beam for a fault."""

import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qcp_drivers import EventsLost
from qcp_drivers.bench import GivesTags, GivesTotals, LiveBench, blaming, impossible
from qcp_protocols import Tags
from qcp_protocols.arrays import Counts
from qcp_protocols.tags import Counted, find_delay, time_differences, whole_events
from qcp_protocols.theory import MULTI

from .._lab.lab import Lab
from .._planning.seeds import ALIGNMENT, generator
from .._rig.mock import mock_tagger
from .survey import REACH_NS

HISTOGRAM_BIN_NS = 2.0
"""A whole number of the coarsest tagger's ticks."""
_GATE_S = 0.05
_LISTENS_IN_A_HISTOGRAM = 16
_MOST_PAIRS_A_GATE = 20_000


@dataclass(frozen=True, kw_only=True)
class Heard:
    """Counts that add."""

    counted: Counted = field(default_factory=Counted)
    events: Counts = field(default_factory=lambda: np.zeros(MULTI + 1, np.int64))
    """By click."""

    def __add__(self, other: "Heard") -> "Heard":
        return Heard(counted=self.counted + other.counted, events=self.events + other.events)


class Listener(ABC):
    def __init__(self, lab: Lab) -> None:
        self._lab, self.configure = lab, lab.bench.configure
        self.delays_ns: dict[str, float] = {}
        """The last single peak of each detector that has shown one."""
        self.trouble: list[str] = []
        """What was amiss during the last `listen`."""

    @abstractmethod
    def listen(self, seconds: float) -> Heard: ...

    def histograms(self) -> dict[str, Counts]:
        """Of each detector's delays after the herald, in bins from −`REACH_NS`. Only a tagger has any."""
        return {}


class TagListener(Listener):
    """On the mock, and until a calibration, coincidences are counted wherever each peak is found."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self._acquire: Callable[[float], Tags | None]
        if lab.live and (detector := lab.detector(GivesTags)):
            self._acquire = partial(_gate, lab.live, detector)
            self._wiring, self._max_rate_hz = detector.wiring, detector.limits.max_rate_hz
        else:
            tagger, self._wiring = mock_tagger(lab.setup, generator(lab.setup.config.run.seed or 0, ALIGNMENT))
            self.configure, self._acquire, self._max_rate_hz = tagger.configure, tagger.acquire, math.inf
        self._differences: deque[dict[str, Counts]] = deque(maxlen=_LISTENS_IN_A_HISTOGRAM)

    def listen(self, seconds: float) -> Heard:
        gates: list[Tags] = []
        counted, self.trouble, deadline = Counted(), [], time.perf_counter() + seconds
        # A simulation's clock may run faster than the real one, and a dark bench gives no tags to tell the time by.
        while counted.seconds < 0.95 * seconds and (not gates or time.perf_counter() < deadline):
            tags = self._acquire(min(_GATE_S, seconds - counted.seconds))
            if tags is None:
                self.trouble = ["The tagger lost events, as when a hand crosses the beam. That moment is left out."]
                break
            gates.append(tags)
            counted.add_gate(tags, self._wiring)
        if "herald" in self._wiring.channels and gates:
            self._find_delays(gates)
        self.trouble += _floods(counted, self._max_rate_hz)
        heard = Heard(counted=counted)
        for tags in gates:
            heard.events[:] += np.bincount(whole_events(tags, self._wiring)[1], minlength=MULTI + 1)
        return heard

    def histograms(self) -> dict[str, Counts]:
        edges_ps = 1e3 * np.arange(-REACH_NS, REACH_NS + 1, HISTOGRAM_BIN_NS) - 0.5
        return {
            name: np.histogram(self._recent(name), edges_ps)[0] for name in self._wiring.detectors if self._differences
        }

    def _recent(self, name: str) -> Counts:
        return np.concatenate([listen[name] for listen in self._differences])

    def _find_delays(self, gates: list[Tags]) -> None:
        channels = self._wiring.channels

        def differences(tags: Tags, name: str) -> Counts:
            heralds = tags.on(channels["herald"])[:_MOST_PAIRS_A_GATE]
            return time_differences(heralds, tags.on(channels[name]), reach_ns=REACH_NS)[:_MOST_PAIRS_A_GATE]

        self._differences.append(
            {name: np.concatenate([differences(tags, name) for tags in gates]) for name in self._wiring.detectors}
        )
        for name in self._wiring.detectors:
            delay = find_delay(self._recent(name), reach_ns=REACH_NS, tick_ps=gates[0].tick_ps)
            if delay.delay_ns is not None:
                self.delays_ns[name] = delay.delay_ns
        if self._lab.live is None or self._lab.setup.calibration is None:
            as_they_were = {name: self._wiring.after_herald_ns(name) for name in self._wiring.detectors}
            self._wiring = replace(self._wiring, delays_ns=as_they_were | self.delays_ns)
        self.trouble += [
            f"The peak of {name} is at {delay_ns:.1f} ns, but coincidences are counted at the calibrated "
            f"{self._wiring.after_herald_ns(name):.1f} ns. Was a cable changed?"
            for name, delay_ns in self.delays_ns.items()
            if self._wiring.is_off(name, delay_ns)
        ]


class EventListener(Listener):
    """For a detector that does its own coincidences, and so has no single rates and no delays to show."""

    def listen(self, seconds: float) -> Heard:
        began = time.perf_counter()
        outcomes = self._lab.bench.events(max(round(seconds * self._lab.setup.model.herald_rate_hz), 1))
        counted = Counted(seconds=max(time.perf_counter() - began, 1e-9))
        return Heard(counted=counted, events=np.bincount(outcomes, minlength=MULTI + 1))


class TotalsListener(Listener):
    def __init__(self, lab: Lab, bench: LiveBench, counter: GivesTotals) -> None:
        super().__init__(lab)
        self._bench, self._counter = bench, counter

    def listen(self, seconds: float) -> Heard:
        totals = self._bench.persistently(partial(self._counter.totals, seconds))
        self.trouble = _floods(totals.counted, self._counter.limits.max_rate_hz)
        if problem := impossible(totals):
            self.trouble.append(f"{self._counter.name}: {problem}")
        return Heard(counted=totals.counted, events=totals.events)


def _floods(counted: Counted, max_rate_hz: float) -> list[str]:
    return [
        f"{role} is FLOODED: check for stray light." for role, rate in counted.rates_hz.items() if rate > max_rate_hz
    ]


def _gate(bench: LiveBench, detector: GivesTags, seconds: float) -> Tags | None:
    def acquire() -> Tags | None:
        with blaming(detector.name), suppress(EventsLost):
            return detector.tagger.acquire(seconds)
        return None

    return bench.persistently(acquire)


def listener_of(lab: Lab) -> Listener:
    if lab.live is None or lab.detector(GivesTags) is not None:
        return TagListener(lab)
    if counter := lab.detector(GivesTotals):
        return TotalsListener(lab, lab.live, counter)
    return EventListener(lab)
