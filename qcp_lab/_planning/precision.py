"""How large the counting error of a run's P_s will be, and how sure a calibrated prediction is."""

import math

import numpy as np

from qcp_protocols.arrays import Floats, Integers, normalised
from qcp_protocols.theory import LOST, WAITING

from .design import comparable
from .plan import Plan, rates_of

_POOLING_DECIMALS = 2
_STEP = 1e-5
_DRAWS = 40
# A rarer outcome adds nothing to the error but the rounding of its slope.
_RAREST = 1e-9


def strength_groups(plan: Plan) -> tuple[Floats, Integers]:
    """The strengths to two decimals, and the group of each setting among them."""
    return np.unique(plan.strategy.strengths.round(_POOLING_DECIMALS), return_inverse=True)


def variance_of_one_trial(plan: Plan, wrong_costs: float) -> float:
    """Of the P_s that a comparison uses, less so many times the wrong rate. That of a run is this over its trials.

    Where the rates are corrected for unequal detectors, they come from every photon, and are surer than the verdicts.
    """
    goal = comparable(plan)
    right, wrong = goal.rates()
    score = right - wrong_costs * wrong
    if goal is plan or plan.thins or plan.lost_photon != "retry":
        return right + wrong_costs**2 * wrong - score**2
    (_, group_of), counts, variance = strength_groups(plan), _counts_in_a_trial(plan), 0.0
    for group, state, outcome in np.ndindex(int(group_of.max()) + 1, 2, LOST):
        cells = group_of == group, state, outcome
        if (count := counts[cells].sum()) > _RAREST:
            nudged = plan.response.copy()
            nudged[cells] *= 1 + _STEP
            right, wrong = goal.rates(goal.verdicts(nudged))
            variance += ((right - wrong_costs * wrong - score) / _STEP) ** 2 / count
    return float(variance)


def _counts_in_a_trial(plan: Plan) -> Floats:
    """The mean number of single clicks, by [setting, state, outcome]."""
    shares = normalised(plan.as_counted(plan.response)[..., :LOST])
    rule, settings, prior = plan.machine.rule, plan.machine.settings, plan.prior
    memories = np.arange(len(rule.after))
    # By [setting, state, memory before, memory after]. A trial that ends has no memory after.
    onward = np.einsum("xso,mon->xsmn", shares, rule.after[:, :LOST, None] == memories)
    still_to_change = 1 - np.cumsum(prior)
    unchanged, changed = np.eye(len(memories))[rule.start], np.zeros(len(memories))
    photons = np.zeros(shares.shape[:2])
    for position in range(1, plan.hypotheses):
        changed = changed + prior[position - 1] * unchanged
        here = settings[position, rule.choice]
        np.add.at(photons, here, np.column_stack([still_to_change[position - 1] * unchanged, changed]))
        unchanged, changed = unchanged @ onward[here, 0, memories], changed @ onward[here, 1, memories]
    return photons[..., None] * shares


def prediction_errors(plan: Plan, weights: Floats) -> list[float | None]:
    """Of P_s and the wrong rate, where a calibration measured the response."""
    if math.isinf(plan.response_photons):
        return [None, None]
    return list(_errors_of_rates(plan, weights, rates_of(plan.predicted, weights)).tolist())


def basis_of_rates(plan: Plan, weights: Floats, rates: Floats) -> Floats:
    """The number of trials that would fix the two rates as well as a measured response does."""
    if math.isinf(plan.response_photons):
        return np.full(2, math.inf)
    error = _errors_of_rates(plan, weights, rates)
    basis: Floats = np.maximum(rates * (1 - rates), error) / error**2
    return basis


def _errors_of_rates(plan: Plan, weights: Floats, rates: Floats) -> Floats:
    rng, draws = np.random.default_rng(0), []
    spread = np.sqrt((plan.response + 1 / plan.response_photons) / plan.response_photons)
    # The settings other than `WAITING` may share one measurement. Their errors go together, as in the worst case.
    shaken_with = (np.arange(len(spread)) != WAITING).astype(int)
    for _ in range(_DRAWS):
        shaken = np.maximum(plan.response + spread * rng.standard_normal((2, 2, 5))[shaken_with], 0)
        draws.append(rates_of(plan.verdicts(shaken), weights))
    return np.asarray(np.sqrt(np.mean((np.array(draws) - rates) ** 2, axis=0)) + 1e-12)
