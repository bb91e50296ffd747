"""All that is known of one run, whichever kind of file it came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from qcp_protocols.arrays import Floats, Integers, normalised
from qcp_protocols.theory import INCONCLUSIVE, LOST

from .._planning.plan import Plan
from .corrections import Correction
from .course import Course
from .origin import Origin
from .photons import Photons
from .tally import Tally

if TYPE_CHECKING:
    from .._planning.calibration import Calibration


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
    course: Course = field(default_factory=Course)
    has_strengths: bool = True
    has_losses: bool = True
    """Whether heralds without a single click were written down."""
    has_thinned: bool = True
    """Whether the clicks that were discarded to balance the detectors were."""
    read_corrections: Callable[[list[str]], list[Correction]] = lambda guids: []
    sweep: str | None = None
    """The id of the sweep, where that had several runs."""
    round_trials: int | None = None
    """Where those took turns: the trials of one turn."""
    said_to_be_post_selected: bool = False
    guard_chosen_after_run: bool = False
    """Whether the plan's guard is another than the one that the data were recorded with."""
    confirm_chosen_after_run: bool = False
    prediction_chosen_after_run: bool = False
    """Whether the bench is believed to be another than the one that the data were recorded with."""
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

    def corrections(self) -> list[Correction]:
        return self.read_corrections(self.course.lock.guids) if self.course.lock else []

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

    @property
    def is_a_part(self) -> bool:
        """Whether some of the run's photons are left out, so that its totals of retries no longer belong to them."""
        return bool(self.trial_ranges) or self.confirm_chosen_after_run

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
