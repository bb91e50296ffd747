"""The null of a bench: the click that should never come, and that makes verdicts wrong when it does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcp_protocols.arrays import Counts, normalised
from qcp_protocols.theory import LOST

from .plan import Plan


class PlannedNull(NamedTuple):
    setting: int
    state: int
    outcome: int

    def share(self, by_outcome: ArrayLike) -> float:
        """Among the single clicks."""
        return float(normalised(np.asarray(by_outcome)[:LOST])[self.outcome])


def harmful_null(plan: Plan) -> PlannedNull:
    """At the first position, whose settings in a long string serve nearly all."""
    memory, state, outcome = plan.model.optics.null
    return PlannedNull(int(plan.machine.settings[1, memory]), state, outcome)


def rates_with_this_null(plan: Plan, counts: Counts) -> tuple[float, float]:
    """P_s and the wrong rate, if the null has these counts by outcome.

    The other settings are taken to have the visibility that would give such a null.
    """
    null = harmful_null(plan)
    # The light at every port is linear in the visibility.
    none, full = (plan.on(replace(plan.model, visibility=v, phase_error_deg=0.0)).response for v in (0.0, 1.0))
    at_none, at_full = (null.share(response[null.setting, null.state]) for response in (none, full))
    visibility = (null.share(counts) - at_none) / (at_full - at_none) if at_none > at_full else 1.0
    response = np.maximum(none + min(max(visibility, -1.0), 1.0) * (full - none), 0.0)
    response[null.setting, null.state] = normalised(counts)
    return plan.rates(plan.verdicts(response))
