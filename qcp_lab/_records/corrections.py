"""What a lock did."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple


class Correction(NamedTuple):
    time_s: float
    """On the run's own clock."""
    error_deg: float
    """The phase that was found. Not a number for the first, which finds the fringe from anywhere."""
    volts: float
    """Where the piezo was left."""
    fringes: int
    """By which it stepped back from a limit."""
    seconds: float
    """That it took, with any pause."""


@dataclass(frozen=True, kw_only=True)
class LockLog:
    """The sums over a run's corrections. The corrections themselves are in the datasets with these GUIDs."""

    corrections: int = 0
    errors: int = 0
    squares_deg2: float = 0.0
    """Of that many errors."""
    steps_back: int = 0
    seconds: float = 0.0
    span_s: float = 0.0
    """The time in which those seconds were spent."""
    losses: int = 0
    paused_s: float = 0.0
    guids: list[str] = field(default_factory=list)

    def __add__(self, other: "LockLog") -> "LockLog":
        return replace(self, **{name: value + getattr(other, name) for name, value in vars(self).items()})
