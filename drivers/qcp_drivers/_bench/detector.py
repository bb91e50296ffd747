"""What the detectors can offer. Whoever needs more than events asks for it by one of these protocols."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from qcp_protocols.arrays import Outcomes
from qcp_protocols.tags import Counted, Wiring
from qcp_protocols.theory import MULTI

from .contract import EventCounter, Setting, Tagger
from .errors import InstrumentError


@dataclass(frozen=True, kw_only=True)
class RateLimits:
    """The count rates of a healthy bench, and how long to wait for them."""

    min_event_rate_hz: float
    max_rate_hz: float
    patience_s: float


class Detector(Protocol):
    name: str

    def events(self, count: int, setting: Setting) -> Outcomes:
        """The next `count` clicks. None dates from before the call."""

    def take_counted(self) -> Counted:
        """The single clicks since the last call, as far as it knows them."""


@runtime_checkable
class GivesTags(Protocol):
    name: str
    tagger: Tagger
    wiring: Wiring
    limits: RateLimits

    def describe(self, role: str) -> str: ...


class EventDetector:
    """Electronics that do their own coincidence logic, and tell nothing else."""

    def __init__(self, name: str, counter: EventCounter) -> None:
        self.name, self._counter = name, counter

    def events(self, count: int, setting: Setting) -> Outcomes:
        clicks = np.asarray(self._counter.events(count))
        if clicks.shape != (count,) or not np.isin(clicks, range(MULTI + 1)).all():
            raise InstrumentError(f"{self.name} was asked for {count} outcomes from 0 to 4, and gave {clicks!r:.80}.")
        return clicks.astype(np.uint8)

    def take_counted(self) -> Counted:
        return Counted()
