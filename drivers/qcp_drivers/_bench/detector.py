"""What the detectors can offer. Whoever needs more than events asks for it by one of these protocols."""

import collections
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from qcp_protocols.arrays import Counts, Outcomes
from qcp_protocols.tags import Counted, Wiring
from qcp_protocols.theory import CLICK_OF, LOST, MULTI

from .contract import EventCounter, Setting, Tagger
from .errors import InstrumentError


@dataclass(frozen=True, kw_only=True)
class RateLimits:
    """The count rates of a healthy bench, and how long to wait for them."""

    min_event_rate_hz: float
    max_rate_hz: float
    patience_s: float

    def refuse_a_flood(self, who: str, rate_hz: float) -> None:
        if rate_hz > self.max_rate_hz:
            raise InstrumentError(
                f"{who} is flooded with {rate_hz:,.0f} counts a second (max_rate_hz is {self.max_rate_hz:,.0f}). "
                "Check for stray light."
            )


class Detector(ABC):
    def __init__(self, name: str) -> None:
        self.name = name
        self._counted = Counted()

    @abstractmethod
    def events(self, count: int, setting: Setting) -> Outcomes:
        """The next `count` clicks. None dates from before the call."""

    def take_counted(self) -> Counted:
        """The single clicks since the last call, as far as it knows them."""
        counted, self._counted = self._counted, Counted()
        return counted


@runtime_checkable
class GivesTags(Protocol):
    name: str
    tagger: Tagger
    wiring: Wiring
    limits: RateLimits

    def describe(self, role: str) -> str: ...


@dataclass(frozen=True, kw_only=True)
class Totals:
    """What a counter gave for one interval."""

    heralds: int | None
    """None where there is no herald. Each single click is then an event."""
    coincidences: Mapping[str, int]
    """By detector, where there is a herald."""
    multi: int | None
    """The heralds that both of two detectors saw, where those are counted."""
    singles: Mapping[str, int]
    """By detector, where they are counted."""
    seconds: float

    @property
    def counted(self) -> Counted:
        herald = {} if self.heralds is None else {"herald": self.heralds}
        return Counted(clicks=collections.Counter({**herald, **self.singles}), seconds=self.seconds)

    @property
    def events(self) -> Counts:
        """By click. Without `multi`, a herald with two clicks is an event at each of the two detectors."""
        events = np.zeros(MULTI + 1, np.int64)
        for name, count in (self.coincidences or self.singles).items():
            events[CLICK_OF[name]] = max(count - (self.multi or 0), 0)
        events[MULTI] = self.multi or 0
        events[LOST] = max((self.heralds or 0) - events.sum(), 0)
        return events


@runtime_checkable
class GivesTotals(Protocol):
    name: str
    limits: RateLimits
    sees_multi: bool
    """Whether it can tell a herald with two clicks, as far as its totals so far show."""
    warning: str | None
    """Why its totals so far may not be counts."""

    def totals(self, duration_s: float) -> Totals: ...


class EventDetector(Detector):
    """Electronics that do their own coincidence logic, and tell nothing else."""

    def __init__(self, name: str, counter: EventCounter) -> None:
        super().__init__(name)
        self._counter = counter

    def events(self, count: int, setting: Setting) -> Outcomes:
        clicks = np.asarray(self._counter.events(count))
        if clicks.shape != (count,) or not np.isin(clicks, range(MULTI + 1)).all():
            raise InstrumentError(f"{self.name} was asked for {count} outcomes from 0 to 4, and gave {clicks!r:.80}.")
        return clicks.astype(np.uint8)


def source_is_dark(name: str, limits: RateLimits, *, heralded: bool = True) -> InstrumentError:
    parts = "the pump laser, the shutter and the herald detector"
    if not heralded:
        parts = "the laser against bench.herald_rate_hz, and each detector"
    return InstrumentError(
        f"{name}: the source is dark, below {limits.min_event_rate_hz:g} events a second "
        f"for {limits.patience_s:g} s. Check {parts}."
    )
