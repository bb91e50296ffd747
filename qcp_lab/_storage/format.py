"""What a run stores beside its photons. docs/data-format.md describes it for users."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from .._records.blocks import BlockLog
from .._records.corrections import LockLog
from .._records.latency import Latency
from .._records.overlap_counts import OverlapCounts
from .._records.stays import Stays

FORMAT = 4
Status = Literal["running", "completed", "interrupted", "failed"]
MAX_FAULTS = 2_000
ROW_PHOTONS = 1 << 16
# The metadata that a user may add afterwards. The tag and its value are plottr's.
NOTE, TAG, CROSS = "qcp_note", "inspectr_tag", "cross"

PARAMETER_LABELS = {
    "trial": "trial, from 1",
    "position": "position in the trial, from 1",
    "change_point": "true change point (0: unknown)",
    "setting": "index into setting_strengths of qcp_plan",
    "outcome": "outcome (0: 0, 1: phi, 2: I, 3: lost, 4: multi)",
}


@dataclass(frozen=True, kw_only=True)
class Header:
    """Fixed when a part of a run is created. A run that was resumed has several parts."""

    name: str
    sweep: str
    """Shared by all runs of one command, and by their later parts."""
    index: int
    """Of the run in its sweep."""
    runs: int
    """In the sweep."""
    part: int
    target: int
    schedule: str
    seed: int
    on_mock: bool
    config_folder: str
    """Relative to the database, where both are on one drive."""
    versions: dict[str, str]
    speeds_given: Sequence[str] = ()
    """Which of `bench.move_s` and `bench.speed_deg_s` the config gave. The stored config has both in any case."""
    config_file: str | None = None
    """Its name in `config_folder`."""
    overridden: Sequence[str] = ()
    """The dotted keys that were set over that file's."""


@dataclass(kw_only=True)
class Progress:
    """What one part has stored. It changes in the same transaction as the photons."""

    trials: int = 0
    aborted: int = 0
    ignored: int = 0
    paused: int = 0
    """The heralds that the sequencer let pass: while it settled, and while it waited for the PC."""
    setting_changes: int | None = None
    """None in older formats."""
    order_drawn: bool = False
    """Whether a counter gave only totals, so that the order within an interval was drawn."""
    has_multi: bool = True
    """Whether it told a herald with two clicks from two events."""
    outcomes: list[int] = field(default_factory=lambda: [0] * 5)
    """The stored photons by outcome, against which a reader checks what it finds."""
    retried: list[list[list[int]]] = field(default_factory=list)
    """By [setting, state, lost or multi]."""
    thinned: list[list[list[int]]] = field(default_factory=list)
    """By [setting, state, detector]."""
    latency: Latency = field(default_factory=Latency)
    faults: list[tuple[str, str]] = field(default_factory=list)
    """The time and the message of each, up to `MAX_FAULTS`."""
    fault_count: int = 0
    bench_s: float = 0.0
    """On the mock, by its virtual clock."""
    blocks: list[BlockLog] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    """What the run warned of as it went."""
    overlap_counts: list[OverlapCounts] = field(default_factory=list)
    lock: LockLog | None = None
    stays: Stays = field(default_factory=list)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return replace(
            cls(**stored),
            latency=Latency.from_json(stored["latency"]),
            faults=[(time, message) for time, message in stored.get("faults", [])],
            blocks=[BlockLog(**entry) for entry in stored.get("blocks", [])],
            overlap_counts=[OverlapCounts(**entry) for entry in stored.get("overlap_counts", [])],
            lock=LockLog(**stored["lock"]) if stored.get("lock") else None,
        )
