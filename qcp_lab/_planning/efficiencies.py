"""How far the balanced rates move if an efficiency is not what it is believed to be."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qcp_protocols.arrays import Floats
from qcp_protocols.theory import LOST, by_click

from .plan import Plan, rates_of

_STEP = 1e-5


def efficiency_shifts(plan: Plan, prior: Floats, wrong_costs: float) -> Floats:
    """By click: how far the balanced P_s, less so many wrong rates, moves if that efficiency is off by its error."""
    slopes = efficiency_slopes(plan.balanced(), lambda one: rates_of(one.predicted, prior))
    return np.asarray(slopes @ [1.0, -wrong_costs] * relative_errors(plan))


def relative_errors(plan: Plan) -> Floats:
    return by_click(plan.model.efficiency_error) / by_click(plan.model.efficiency, absent=1.0)


def efficiency_slopes(goal: Plan, rates: Callable[[Plan], Floats]) -> Floats:
    """Of both rates against the logarithm of each detector's efficiency, by [detector, right or wrong]."""
    as_it_is = rates(goal)
    nudged = np.array(goal.kept_shares) * (1 - _STEP * np.eye(LOST))
    return np.array([rates(replace(goal, kept_shares=tuple(kept))) - as_it_is for kept in nudged.tolist()]) / _STEP
