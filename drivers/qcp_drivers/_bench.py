"""What a bench must offer to the loop, and what a lab's own devices must offer to a bench."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, runtime_checkable

from qcp_protocols import Tags
from qcp_protocols._arrays import Floats, Outcomes

_Value = TypeVar("_Value", float, Floats)


@dataclass(frozen=True, eq=False)
class Setting:
    """A value for each element, in degrees or volts. Compared by identity, which keeps the loop's look-ups cheap."""

    values: Mapping[str, float]
    lit: tuple[str, ...] = ()
    """The detectors that should see light here, so that a dead one can be told from a lost photon."""
    steady: bool = True
    """False with an external source, whose state, and so each detector's share, may change unseen."""


class Bench(Protocol):
    """The optical table, real or not, as the loop sees it."""

    def configure(self, setting: Setting) -> None:
        """Return once every element has settled."""

    def cue_source(self, position: int) -> None:
        """Tell an external source which photon of its string comes next. Position 1 starts a trial."""

    @property
    def event(self) -> Callable[[], int]:
        """Call this for the `Outcome` of the next event after the call. Look it up anew after `configure`."""

    def another_event(self) -> int:
        """One more, to replace a lost photon. No decision lies between the two, so it may be in hand already."""

    def events(self, count: int) -> Outcomes:
        """The outcomes of the next `count` events after this call."""


@runtime_checkable
class Tagger(Protocol):
    """A time tagger."""

    def acquire(self, duration_s: float) -> Tags:
        """Listen for about this long. No tag may date from before the call; raise `EventsLost` if any is missing."""


@runtime_checkable
class EventCounter(Protocol):
    """Detector electronics that do their own coincidence logic."""

    def events(self, count: int) -> Outcomes:
        """The `Outcome` of each of the next `count` events. None may date from before the call."""


@dataclass(frozen=True, kw_only=True)
class Drive:
    """How an element's angle becomes what its device is told: value = zero + scale · angle."""

    zero: float = 0.0
    scale: float = 1.0

    def value(self, angle_deg: _Value) -> _Value:
        return self.zero + self.scale * angle_deg

    def angle_deg(self, value: _Value) -> _Value:
        return (value - self.zero) / self.scale


@dataclass(frozen=True, kw_only=True)
class Motion:
    """How long an element takes. A change of no more than `tolerance` is not made."""

    move_s: float
    speed_per_s: float = float("inf")
    tolerance: float = 0.0

    def seconds(self, distance: float) -> float:
        return self.move_s + abs(distance) / self.speed_per_s if abs(distance) > self.tolerance else 0.0


# Fitted to a published log of an ELL14 (0.2 to 0.34 s for up to 45°) and to its rated speed.
ELL14_MOTION = Motion(move_s=0.2, speed_per_s=430.0, tolerance=0.01)


@dataclass(frozen=True, kw_only=True)
class Timing:
    """What a bench spends on other things than waiting for photons."""

    motions: Mapping[str, Motion] = field(default_factory=dict)
    read_s: float = 0.0

    def seconds(self, before: Setting, after: Setting) -> float:
        """From one setting to another. The elements move one at a time."""
        return sum(self.motions[name].seconds(value - before.values[name]) for name, value in after.values.items())
