"""The null of a bench: the click that should never come, and that makes verdicts wrong when it does."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcp_protocols.arrays import Counts, normalised
from qcp_protocols.theory import LOST, WAITING, Tilt

from .plan import Plan

_SURE_SIGMAS, _MATTERS_FROM = 4.0, 1.25


class PlannedNull(NamedTuple):
    setting: int
    state: int
    outcome: int

    def share(self, by_outcome: ArrayLike) -> float:
        """Among the single clicks."""
        return float(normalised(np.asarray(by_outcome)[:LOST])[self.outcome])

    def has_changed(self, before: Counts, now: Counts) -> bool:
        """Whether its share differs both for certain and by enough to matter."""
        shares, pooled = sorted([self.share(before), self.share(now)]), self.share(before + now)
        error = np.sqrt(pooled * (1 / before[:LOST].sum() + 1 / now[:LOST].sum()))
        return bool(shares[1] - shares[0] > _SURE_SIGMAS * error and shares[1] > _MATTERS_FROM * shares[0])


def nulls_of(plan: Plan) -> list[PlannedNull]:
    """The most harmful first. They are at the first position's settings, which in a long string serve nearly all."""
    return [
        PlannedNull(WAITING if null.waiting else plan.usual_setting, null.state, null.outcome)
        for null in plan.model.optics.nulls
    ]


def telling_settings(plan: Plan) -> list[int]:
    """The setting at x = c, the usual one, and that of the last position."""
    return list(dict.fromkeys([WAITING, plan.usual_setting, int(plan.strategy.first_settings[-1])]))


def rates_as_measured(
    plan: Plan, counts: Mapping[tuple[int, int], Counts], tilt: Tilt | None = None
) -> tuple[float, float]:
    """P_s and the wrong rate, from the outcomes of both states at the `telling_settings`.

    Each other setting is taken to have moved as the measured one of the nearest strength has. So is each setting
    with another `tilt`.
    """
    moved = np.zeros_like(plan.response)
    for setting_and_state, counted in counts.items():
        moved[setting_and_state] = normalised(counted) - plan.response[setting_and_state]
    plan = plan if tilt is None else plan.with_tilt(tilt)
    strengths, measured = plan.strategy.strengths, np.array(telling_settings(plan))
    nearest = measured[abs(strengths[:, None] - strengths[measured]).argmin(axis=1)]
    nearest[measured] = measured
    # A setting that gave no single click at all must not make the prediction fail.
    return plan.rates(plan.verdicts(normalised(np.maximum(plan.response + moved[nearest], 1e-12))))
