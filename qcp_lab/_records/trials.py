"""From the photons of whole trials to their verdicts."""

from typing import NamedTuple

import numpy as np

from qcp_protocols.arrays import Counts, Integers, Mask
from qcp_protocols.theory import replay_doubtful, replay_verdicts

from .photons import Photons


class Trials(NamedTuple):
    """One entry a trial. A verdict of 0 is none, and a change point of 0 is unknown."""

    number: Counts
    change_point: Counts
    verdict: Counts
    withheld: Counts
    """The verdict that the paper's rule gives, where the guard withheld it."""
    last_photon: Integers
    """Its index among the photons."""


def score(photons: Photons, armed: Mask, guard: int | None) -> Trials:
    last = np.append(np.flatnonzero(photons.position[1:] == 1), len(photons) - 1)
    unguarded = replay_verdicts(photons.position[last], photons.outcome[last], armed[last])
    withheld = np.zeros_like(unguarded)
    if guard is not None:
        withheld = np.where(replay_doubtful(photons.position, photons.outcome, last, guard), unguarded, 0)
    return Trials(
        number=photons.trial[last].astype(np.int64),
        change_point=photons.change_point[last].astype(np.int64),
        verdict=unguarded - withheld,
        withheld=withheld,
        last_photon=last,
    )
