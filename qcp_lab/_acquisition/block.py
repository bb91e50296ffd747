"""What a loop hands to the log."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from qcp_drivers import InstrumentError
from qcp_protocols.arrays import Counts

from .._records.photons import Photons
from .._records.stays import Stays

MAX_RETRIES = 1_000_000
# Short trials end first, so dropping the one under way would favour them. It gets this long to finish.
GRACE_S = 10.0


@dataclass(frozen=True, kw_only=True)
class Block:
    """Whole trials. There may be none, where a fault came first."""

    photons: Photons | None = None
    discarded: Counts | None = None
    """The events that were measured again, by [setting, state, outcome]: thinned clicks, lost and multi."""
    latencies_ns: Sequence[int] = ()
    setting_changes: int = 0
    stays: Stays = field(default_factory=list)
    aborted: int = 0
    ignored: int = 0
    """The heralds that the sequencer let pass, because it was busy or the modulators had not settled."""
    paused: int = 0
    """Those that it let pass while it waited for the PC."""


class Sink:
    """This one keeps nothing, for when only the clock matters. A real run has a `RunLog`."""

    def add(self, block: Block) -> None:
        """Keep a block. This is quick and cannot fail, so a loop may call it on its way out."""

    def save(self) -> None:
        """Store what was added. A loop calls this between trials only."""

    def under_way(self, trials: float) -> None:
        """Hear how many trials' worth of a block has been measured. None of them is safe yet."""


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """With QCoDeS loaded, a full collection stalls for a tenth of a second."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def no_click() -> InstrumentError:
    return InstrumentError(
        f"The detectors gave no single click for {MAX_RETRIES:,} heralds. Check the delays and the beam path."
    )
