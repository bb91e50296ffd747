"""What a sweep publishes. Each `Correction` of its lock is an event too."""

from dataclasses import dataclass

from .._records.record import Record
from .run_log import RunProgress


@dataclass(frozen=True)
class Saved:
    progress: RunProgress
    record: Record
    """It goes on growing, so a listener takes what it needs at once."""


@dataclass(frozen=True)
class UnderWay:
    trials: float
    """Of the run at work, with those of a block that is not saved yet."""


@dataclass(frozen=True)
class LostLock:
    message: str
