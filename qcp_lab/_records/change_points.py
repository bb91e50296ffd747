"""How a run's change points were spread, where some trials ended too early to show theirs.

All photons of such a trial were in |0⟩, so its outcomes say nothing of how much later the change would have come.
That makes it a censored observation, and the product-limit estimate of Kaplan and Meier applies.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcp_protocols.arrays import Counts, Floats

from .tally import Tally


def at_risk(settled: Counts, unsettled: Counts) -> Counts:
    """For each k from 1, the trials that would have shown a change there. `unsettled` is by the last position."""
    return np.cumsum((settled + unsettled)[::-1])[::-1]


def even_hazard(hypotheses: int) -> Floats:
    """The chance of a change at k, given none before, where all k are equally likely."""
    return 1 / np.arange(hypotheses, 0, -1)


def shared_out(settled: Counts, unsettled: Counts) -> Floats:
    """Where the unsettled trials belong, by k. They may come in several columns, of which the first holds them all."""
    watched = at_risk(settled, unsettled[:, 0])
    hazard = np.divide(settled, watched, out=even_hazard(len(settled)), where=watched > 0)
    later = np.cumprod(1 - hazard)
    here = hazard * np.append(1.0, later[:-1])
    # A trial that ended at position j goes to each k > j with the chance of that k, given that it is past j.
    scaled = np.divide(unsettled, later[:, None], out=np.zeros(unsettled.shape), where=later[:, None] > 0)
    return np.asarray(here[:, None] * (np.cumsum(scaled, axis=0) - scaled))


def filed(tally: Tally) -> NDArray[Any]:
    """By [k − 1, trials or correct or wrong]. Unsettled trials are shared out, and the counts are then not whole."""
    settled = tally.by_change_point[1:]
    return settled + shared_out(settled[:, 0], tally.unsettled[1:]) if tally.unsettled.any() else settled
