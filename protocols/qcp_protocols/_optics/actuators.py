"""What turns an element: how an angle becomes a device's value, and how long a change takes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

from ..arrays import Floats

_Value = TypeVar("_Value", float, Floats)
PHASE = "phase"
"""The element that is an interferometer's piezo. It is in no layout, and its angle is the phase."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ElementKind:
    """What an element is, and the words and config keys that go with that."""

    unit: Literal["deg", "V", "level"]
    symbol: str
    """As it follows a number."""
    limits_key: str
    speed_key: str
    column: str
    """The ending of its column in the table of angles."""
    period: float | None
    """After which its device is where it was."""
    confirm_within: float
    """How close another's driver must report it to be, unless the config says."""

    @property
    def is_plate(self) -> bool:
        return self.unit == "deg"


PLATE = ElementKind(
    unit="deg",
    symbol="°",
    limits_key="limits_deg",
    speed_key="move_s",
    column="mount_deg",
    period=360.0,
    confirm_within=0.1,
)
MODULATOR = ElementKind(
    unit="V", symbol=" V", limits_key="limits_v", speed_key="switch_s", column="v", period=None, confirm_within=0.01
)


DIAL = replace(PLATE)
"""A plate that a person turns, to the marks of its dial."""
LINE = replace(MODULATOR, unit="level", symbol="", column="level")
"""A modulator that a digital line switches between two voltages, which are set on its own driver."""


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
    speed_per_s: float = math.inf
    acceleration: float = math.inf
    approach: float = 0.0
    """A move downwards goes this much too far and comes back, so that a gear's play is always on the same side."""
    tolerance: float = 0.0

    def seconds(self, distance: float) -> float:
        if abs(distance) <= self.tolerance:
            return 0.0
        legs = (self.approach - distance, self.approach) if distance < 0 < self.approach else (abs(distance),)
        return sum(self.move_s + self.travel_s(leg) for leg in legs)

    def travel_s(self, distance: float) -> float:
        """Speeding up, going at full speed if there is room for that, and slowing down."""
        if self.acceleration == math.inf:
            return distance / self.speed_per_s
        if distance < self.speed_per_s**2 / self.acceleration:
            return 2 * math.sqrt(distance / self.acceleration)
        return distance / self.speed_per_s + self.speed_per_s / self.acceleration


@dataclass(frozen=True, kw_only=True)
class Timing:
    """What a bench spends on other things than waiting for photons."""

    motions: Mapping[str, Motion] = field(default_factory=dict)
    read_s: float = 0.0
    together: Collection[str] = ()
    """The elements that move at the same time as one another. The rest move one at a time, before them."""

    def seconds(self, before: Mapping[str, float], after: Mapping[str, float]) -> float:
        """From one value of each element to another."""
        each = {name: self.motions[name].seconds(value - before[name]) for name, value in after.items()}
        at_once = max((each.pop(name) for name in self.together if name in each), default=0.0)
        return sum(each.values()) + at_once
