"""What a sweep publishes. Each `Correction` of its lock is an event too."""

from dataclasses import dataclass

from .._records.record import Record


@dataclass(frozen=True, kw_only=True)
class RunProgress:
    """The trials of a run that are safely stored."""

    run_id: int
    overlap: float
    simulated: bool
    trials: int
    target: int
    success: float | None
    predicted: float
    wrong: float | None
    """The share of those trials that gave a wrong verdict."""
    wrong_predicted: float
    post_selected: bool
    recent_wrong: float | None
    """The same share among the last thousand trials, or in the last block if that is longer."""
    warning: str | None
    """Set for as long as the wrong rate has left its prediction."""
    n: int = 0
    feed_forward: bool = True
    sweep_done: int = 0
    sweep_total: int = 0
    """Over all runs of the sweep, with each trial counted n times."""
    runs: int = 1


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
