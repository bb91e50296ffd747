"""All that is known of one run, whichever kind of file it came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from qcp_protocols.arrays import Floats, Integers, normalised
from qcp_protocols.theory import INCONCLUSIVE, LOST

from .._planning.plan import Plan
from .blocks import BlockLog
from .corrections import Correction, LockLog
from .latency import Latency
from .origin import Origin
from .overlap_counts import OverlapCounts
from .photons import Photons
from .stays import Stays
from .tally import Tally

if TYPE_CHECKING:
    from .._planning.calibration import Calibration


class Turns(NamedTuple):
    """Runs with the same took turns on one bench, of this many trials each."""

    sweep: str
    trials: int


@dataclass(kw_only=True, eq=False)
class Record:
    tally: Tally
    read_photons: Callable[[], Iterator[Photons]]
    """Reads the photons again, in blocks of whole trials. The record itself keeps only counts."""
    name: str
    simulated: bool
    run_id: int | None = None
    guid: str | None = None
    status: str = "completed"
    schedule: str | None = None
    target: int | None = None
    aborted: int = 0
    aborted_whatever_the_outcome: int = 0
    """Those of them that were left out by a rule which cannot bias the result."""
    ignored: int = 0
    paused: int = 0
    """The heralds that the sequencer let pass: while it settled, and while it waited for the PC."""
    has_strengths: bool = True
    has_losses: bool = True
    """Whether heralds without a single click were written down."""
    has_thinned: bool = True
    """Whether the clicks that were discarded to balance the detectors were."""
    order_drawn: bool = False
    lock: LockLog | None = None
    read_corrections: Callable[[list[str]], list[Correction]] = lambda guids: []
    stays: Stays = field(default_factory=list)
    turns: Turns | None = None
    overlap_counts: list[OverlapCounts] = field(default_factory=list)
    setting_changes: int | None = None
    said_to_be_post_selected: bool = False
    guard_chosen_after_run: bool = False
    """Whether the plan's guard is another than the one that the data were recorded with."""
    prediction_chosen_after_run: bool = False
    """Whether the bench is believed to be another than the one that the data were recorded with."""
    latency: Latency = field(default_factory=Latency)
    faults: list[tuple[str, str]] = field(default_factory=list)
    fault_count: int = 0
    bench_s: float | None = None
    blocks: list[BlockLog] = field(default_factory=list)
    """Of the run's last trials. They cover all of it, unless its first parts are of format 1."""
    alarms: list[str] = field(default_factory=list)
    calibration: "Calibration | None" = None
    calibration_warnings: list[str] = field(default_factory=list)
    """Why the calibration that the prediction rests on is a poor one."""
    provenance: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    note: str = ""
    """The user's own."""
    excluded: bool = False
    file: str | None = None
    trial_ranges: list[tuple[int, int]] = field(default_factory=list)
    """The first and last trial of each range, where only those were asked for."""
    origin: Origin | None = None
    """None for a run that has just been taken, whose database was not looked through."""

    @property
    def key(self) -> str:
        return self.guid or str(self.file)

    @property
    def plan(self) -> Plan:
        return self.tally.plan

    @property
    def scored(self) -> bool:
        return self.plan.change_point != "external"

    @property
    def post_selected(self) -> bool:
        """Whether any photon was discarded, or may have been without a trace."""
        plan = self.plan
        unlisted_retries = plan.lost_photon == "retry" and not self.has_losses
        by_design = plan.thins or not plan.model.heralded
        return self.said_to_be_post_selected or bool(self.tally.discarded.any()) or unlisted_retries or by_design

    def as_the_policy_saw(self, response: Floats, settings: Integers | None = None) -> Floats:
        """A response as the record's photons show it, without the events that were measured again."""
        seen = self._with_unlisted_losses(self.plan.thinned(self.plan.as_counted(response, settings), settings))
        if self.plan.lost_photon == "retry":
            seen[..., LOST:] = 0.0
        return normalised(seen)

    def observable(self, response: Floats) -> Floats:
        """A response as this record's counts can show it."""
        response = self.plan.as_counted(response)
        if not self.has_thinned:
            response = normalised(self.plan.thinned(response))
        return response if self.has_losses else normalised(self._with_unlisted_losses(response.copy()))

    def _with_unlisted_losses(self, response: Floats) -> Floats:
        """Changes `response`. A file that lists no loss has them among its I, or has left them out."""
        if not self.has_losses:
            if self.plan.lost_photon == "inconclusive":
                response[..., INCONCLUSIVE] += response[..., LOST:].sum(axis=-1)
            response[..., LOST:] = 0.0
        return response
