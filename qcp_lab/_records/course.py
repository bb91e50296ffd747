"""What a run's log knows beside its photons."""

from dataclasses import dataclass, field

from .blocks import BlockLog
from .corrections import LockLog
from .latency import Latency
from .overlap_counts import OverlapCounts
from .stays import Stays


@dataclass(kw_only=True)
class Course:
    """How a run went. A lab's own file tells little of this."""

    aborted: int = 0
    aborted_whatever_the_outcome: int = 0
    """Those of them that were left out by a rule which cannot bias the result."""
    ignored: int = 0
    paused: int = 0
    """The heralds that the sequencer let pass: while it settled, and while it waited for the PC."""
    order_drawn: bool = False
    lock: LockLog | None = None
    lock_every_s: float | None = None
    lock_photons: int = 0
    phase_walk_deg_per_root_s: float = 0.0
    """As the config stated it."""
    stays: Stays = field(default_factory=list)
    dial_steps_deg: dict[str, float] = field(default_factory=dict)
    """Of each plate that was turned by hand."""
    calibrated_coupling_error: float = 0.0
    """As the scans of the run's calibration showed it."""
    overlap_counts: list[OverlapCounts] = field(default_factory=list)
    setting_changes: int | None = None
    latency: Latency = field(default_factory=Latency)
    faults: list[tuple[str, str]] = field(default_factory=list)
    fault_count: int = 0
    bench_s: float | None = None
    blocks: list[BlockLog] = field(default_factory=list)
    """Of the run's last trials. They cover all of it, unless its first parts are of format 1."""
    alarms: list[str] = field(default_factory=list)
