"""Readings for aligning a bench, with no page."""

from qcodes.station import Station

from qcp_protocols import InputError

from .._config.loading import ConfigLike
from .._files.words import did_you_mean
from .._lab.lab import open_lab
from .._lab.owner import Owner
from .._planning.setup import load_setup
from .aligner import Aligner, AlignReading
from .poses import tasks_of

_MOST_SECONDS = 600


def align(
    config: ConfigLike, *, seconds: float = 1.0, task: str | None = None, station: Station | None = None
) -> AlignReading:
    """One reading of what the alignment page shows, after counting for `seconds` at each setting.

    Without a `task`, each detector is lit in turn, and then come the visibility and the null. A task is `null`,
    `visibility`, or `couple-` and a detector's name. A config without instruments reads its mock.
    """
    if not 0.01 <= seconds <= _MOST_SECONDS:
        raise InputError(f"The time to count is {seconds:g} s, but it must lie between 0.01 and {_MOST_SECONDS} s.")
    setup = load_setup(config)
    if task is not None and task not in tasks_of(setup):
        raise InputError(f"There is no task {task!r} on this bench. {did_you_mean(task, tasks_of(setup))}")
    with open_lab(setup, Owner(station)) as lab:
        aligner = Aligner(lab)
        if task is None:
            return aligner.overview(seconds)
        aligner.choose(task, look_s=seconds)
        return aligner.reading(aligner.listen(seconds))
