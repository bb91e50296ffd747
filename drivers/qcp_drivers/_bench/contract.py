"""What a bench must offer to the loop, and what a lab's own devices must offer to a bench."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from qcp_protocols import Tags
from qcp_protocols.arrays import Outcomes


@dataclass(frozen=True, eq=False)
class Setting:
    """A value for each element, in degrees or volts. Compared by identity, which keeps the loop's look-ups cheap."""

    values: Mapping[str, float]
    lit: tuple[str, ...] = ()
    """The detectors that should see light here, so that a dead one can be told from a lost photon."""
    steady: bool = True
    """False with an external source, whose state, and so each detector's share, may change unseen."""


@dataclass(frozen=True, kw_only=True)
class Assumption:
    """Something that qcp_lab takes for granted about a device, and what a test of it found."""

    device: str
    claim: str
    holds: bool | None
    """None where it could not be tested."""
    found: str
    spoils_a_run: bool = False
    """Whether a run would give wrong numbers if it fails. Otherwise qcp_lab copes."""


class Bench(Protocol):
    """The optical table, real or not, as the loop sees it. It gives clicks, which a layout's readout makes outcomes."""

    @property
    def setting(self) -> Setting:
        """The one that is in place."""

    def configure(self, setting: Setting) -> None:
        """Return once every element has settled."""

    def cue_source(self, position: int) -> None:
        """Tell an external source which photon of its string comes next. Position 1 starts a trial."""

    @property
    def event(self) -> Callable[[], int]:
        """Call this for the click of the next event after the call. Look it up anew after `configure`."""

    def another_event(self) -> int:
        """One more, to replace a lost photon. No decision lies between the two, so it may be in hand already."""

    def events(self, count: int) -> Outcomes:
        """The clicks of the next `count` events after this call."""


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


@runtime_checkable
class Counter(Protocol):
    """A coincidence counter, which tells how many events an interval had and not in what order."""

    def counts(self, duration_s: float) -> Mapping[str, int]:
        """The totals of one interval of about this length, which began after the call.

        They are `herald`, each detector's coincidences with it under the detector's name, and `multi` if the threefold
        coincidences are counted. A detector's single clicks may come too, as in `conclusive_singles`.
        With no `herald`, as for an attenuated laser, each detector's name has its single clicks.
        """
