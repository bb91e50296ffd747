"""Readings for aligning a bench, with no page."""

from collections.abc import Iterator
from contextlib import contextmanager

from qcodes.station import Station

from qcp_drivers import InstrumentError
from qcp_protocols import InputError

from .._acquisition.program import Program
from .._config.loading import ConfigLike
from .._files.words import did_you_mean
from .._planning.setup import Setup, load_setup
from .._rig.rig import connected
from .._rig.stopping import Stop
from .aligner import Aligner, AlignReading
from .listening import live_listener, mock_listener
from .poses import TASKS

_MOST_SECONDS = 600


def align(
    config: ConfigLike, *, seconds: float = 1.0, task: str | None = None, station: Station | None = None
) -> AlignReading:
    """One reading of what the alignment page shows, after counting for `seconds` at each setting.

    Without a `task`, each detector is lit in turn, and then come the visibility and the null. A task is `couple-zero`,
    `couple-phi`, `couple-inconclusive`, `null` or `visibility`. A config without instruments reads its mock.
    """
    if not 0.01 <= seconds <= _MOST_SECONDS:
        raise InputError(f"The time to count is {seconds:g} s, but it must lie between 0.01 and {_MOST_SECONDS} s.")
    if task is not None and task not in TASKS:
        raise InputError(f"There is no task {task!r}. {did_you_mean(task, TASKS)}")
    with Stop() as stop, aligning(load_setup(config), station, stop) as aligner:
        if task is None:
            return aligner.overview(seconds)
        aligner.choose(task, look_s=seconds)
        return aligner.reading(aligner.listen(seconds))


@contextmanager
def aligning(setup: Setup, station: Station | None, stop: Stop) -> Iterator[Aligner]:
    """The bench is safe again afterwards, however this ends."""
    if not setup.config.instruments.present:
        yield Aligner(setup, mock_listener(setup), simulated=True, validate=lambda setting: None, check_stop=stop.check)
        return
    planned = list(Program(setup, setup.plan(setup.central_overlap)).every_setting())
    with connected(setup, station, stop) as rig:
        if setup.calibration and (changes := rig.changes_since(setup.calibration.identities, "it was calibrated")):
            raise InstrumentError(f"{changes[0]} To align it first, add --set calibration.use=none.")
        listener = live_listener(setup, rig.bench(planned))
        yield Aligner(setup, listener, simulated=rig.simulated, validate=rig.validate, check_stop=stop.check)
