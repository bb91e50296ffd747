"""The null of a bench: the click that should never come, and that makes verdicts wrong when it does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcp_protocols.arrays import Counts, normalised
from qcp_protocols.theory import ARMED, LOST, UNARMED

from .plan import WAITING, Plan


class PlannedNull(NamedTuple):
    setting: int
    state: int
    outcome: int

    def share(self, by_outcome: ArrayLike) -> float:
        """Among the single clicks."""
        return float(normalised(np.asarray(by_outcome)[:LOST])[self.outcome])


def nulls_of(plan: Plan) -> list[PlannedNull]:
    """The most harmful first. They are at the first position's settings, which in a long string serve nearly all."""
    settings = {UNARMED: WAITING, ARMED: plan.usual_setting}
    return [PlannedNull(settings[memory], state, outcome) for memory, state, outcome in plan.model.optics.nulls]


def rates_with_these_nulls(plan: Plan, counts: Sequence[Counts]) -> tuple[float, float]:
    """P_s and the wrong rate, if each null has these counts by outcome.

    With an interferometer, the other settings are taken to have the visibility that would give the first null.
    """
    nulls, response = nulls_of(plan), plan.response.copy()
    if plan.model.optics.arm:
        null = nulls[0]
        # The light at every port is linear in the visibility.
        none, full = (plan.on(replace(plan.model, visibility=v, phase_error_deg=0.0)).response for v in (0.0, 1.0))
        at_none, at_full = (null.share(one[null.setting, null.state]) for one in (none, full))
        visibility = (null.share(counts[0]) - at_none) / (at_full - at_none) if at_none > at_full else 1.0
        response = np.maximum(none + min(max(visibility, -1.0), 1.0) * (full - none), 0.0)
    for null, counted in zip(nulls, counts, strict=True):
        response[null.setting, null.state] = normalised(counted)
    return plan.rates(plan.verdicts(response))
