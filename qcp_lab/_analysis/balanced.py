"""What a post-selected run would have given with equal detectors. docs/statistics.md gives the method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.special import ndtri

from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.theory import LOST, MULTI

from .._planning.efficiencies import efficiency_slopes, relative_errors
from .._planning.plan import Plan, rates_of
from .._planning.precision import prediction_errors, strength_groups
from .._records.record import Record
from .bunching import bunches, widened
from .mounts import basis_with, coupling_of, coupling_shifts, covariance_of_rates, dial_shifts
from .statistics import CONFIDENCE, interval

# The recursion must give the run's own P_s back within this many standard deviations.
_CONSISTENT_SIGMAS = 4.5
_TRIALS_FOR_THE_RECURSION = 200


@dataclass(frozen=True, kw_only=True)
class BalancedRate:
    """The errors are one standard deviation. The 95 % interval, from `low` to `high`, holds both."""

    measured: float
    low: float
    high: float
    predicted: float
    statistical_error: float
    systematic_error: float | None
    """From the errors of the efficiencies, and any change of theirs with the setting. None where neither is known."""
    error: float | None = None
    """That of `predicted`, where it comes from a calibration."""


@dataclass(frozen=True, kw_only=True)
class Balanced(BalancedRate):
    """P_s with equal detectors, and the wrong rate beside it."""

    wrong_rate: BalancedRate
    method: Literal["thinned", "corrected"]
    """Whether the run itself balanced the detectors, or its counts were divided by the efficiencies afterwards."""
    shift_per_percent: float
    """The most by which P_s moves if one efficiency is off by 1 % of itself."""
    covariance: float = 0.0
    """Of the statistical errors of P_s and the wrong rate."""


def balanced(record: Record, prior: Floats, *, steady: bool) -> Balanced | None:
    """None where the counts of the settings do not describe the run, as when its feed-forward failed."""
    plan, (trials, *hits) = record.plan, record.tally.totals.tolist()
    goal = plan.balanced()
    if not all(goal.kept_shares) or not all(plan.kept_shares):
        return None

    def rates(one: Plan, response: Floats) -> Floats:
        return rates_of(one.verdicts(response), prior)

    direct = np.array(hits) / trials
    covariance: float | None = None
    by_dials = covariance_of_rates(goal, prior, dial_shifts(record))
    thinned = plan.thins and np.allclose(plan.kept_shares, goal.kept_shares, rtol=1e-9)
    if thinned:
        response, measured, worth = plan.response, direct, worth_as_counted(record, prior)
    elif trials < _TRIALS_FOR_THE_RECURSION and not record.tally.violations:
        # From so few counts the recursion is biased. The believed response gives the correction instead.
        response, worth = plan.response, basis_with(float(trials), direct, by_dials.diagonal())
        as_believed = rates(plan, response)
        measured = direct * np.divide(rates(goal, response), as_believed, out=np.ones(2), where=as_believed > 0)
    elif not steady and not record.tally.violations:
        # The mean response of a drifting bench does not give its mean rates, so it gives only their correction.
        response = _Counted(record).response
        measured = direct * rates(goal, response) / np.maximum(rates(plan, response), 1e-300)
        worth = worth_as_counted(record, prior)
    else:
        counted = _Counted(record)
        response = counted.response
        # The stays at one setting serve different positions, so a dial's errors need not weigh in both alike.
        of_a_turn = covariance_of_rates(plan, prior, dial_shifts(record, of_one_turn=True)).diagonal()
        if record.tally.violations or not _gives_back(rates(plan, response), direct, trials, of_a_turn):
            return None
        measured = rates(goal, response)
        matrix = counted.covariance(partial(rates, goal))
        covariance = float(matrix[0, 1])
        variance = widened(matrix.diagonal(), record, response, partial(rates, goal)) + by_dials.diagonal()
        worth = np.maximum(measured * (1 - measured), np.sqrt(variance)) / variance
    if covariance is None:
        covariance = -float(measured.prod()) / trials
    slopes = efficiency_slopes(goal, partial(rates, response=response))
    relative = relative_errors(plan)
    by_coupling = coupling_covariance(record, prior).diagonal()
    errors_of_both = np.sqrt(np.square(slopes * relative[:, None]).sum(axis=0) + by_coupling)
    systematic = errors_of_both.tolist() if any(relative) or any(by_coupling) else [None] * 2
    predicted, errors = rates(goal, plan.response).tolist(), prediction_errors(goal, prior)
    success, wrong = map(rate_with_errors, measured.tolist(), worth.tolist(), systematic, predicted, errors)
    return Balanced(
        **vars(success),
        wrong_rate=wrong,
        method="thinned" if thinned else "corrected",
        covariance=covariance + float(by_dials[0, 1]),
        shift_per_percent=float(abs(slopes[:, 0]).max()) / 100,
    )


def coupling_covariance(record: Record, prior: Floats) -> Floats:
    """Of the balanced rates, which take one efficiency for each detector at every setting."""
    return covariance_of_rates(record.plan.balanced(), prior, coupling_shifts(record.plan, coupling_of(record)))


def worth_as_counted(record: Record, prior: Floats) -> Floats:
    """For P_s and the wrong rate: the trials, or as many as they are worth with bunches or dials."""
    trials, *hits = record.tally.totals.tolist()
    if not trials or not (bunches(record) or record.course.dial_steps_deg):
        return np.full(2, float(trials))
    share = (np.array(hits) + 0.5) / (trials + 1)
    variance, plan = share * (1 - share) / trials, record.plan
    wider = widened(variance, record, _Counted(record).response, lambda one: rates_of(plan.verdicts(one), prior))
    by_dials = covariance_of_rates(plan, prior, dial_shifts(record)).diagonal()
    return np.asarray(trials * variance / (wider + by_dials))


def correction_by_change_point(record: Record, method: str) -> tuple[Floats, Floats]:
    """By k: the factors that turn the counted rates of right and of wrong verdicts into balanced ones."""
    plan = record.plan
    if method == "thinned":
        return np.ones(plan.hypotheses), np.ones(plan.hypotheses)
    # A little of the believed response keeps a rate from being 0 only because its cause was never seen.
    response = _Counted(record).response + 1e-6 * plan.response
    goal, seen = plan.balanced().verdicts(response), plan.verdicts(response)
    right, wrong = (
        np.divide(wanted, counted, out=np.ones_like(wanted), where=counted > 0)
        for wanted, counted in ((goal.right, seen.right), (goal.wrong, seen.wrong))
    )
    return right, wrong


def balanced_rates(record: Record, prior: Floats) -> Floats:
    """By the recursion alone, from the counts of a stretch of a run."""
    return rates_of(record.plan.balanced().verdicts(_Counted(record).response), prior)


def _gives_back(by_recursion: Floats, direct: Floats, trials: int, variance: Floats) -> bool:
    larger = np.maximum(by_recursion * (1 - by_recursion), direct * (1 - direct))
    reach = _CONSISTENT_SIGMAS * np.sqrt(larger / trials + variance) + 3 / trials
    return bool((abs(by_recursion - direct) <= reach).all())


def rate_with_errors(
    measured: float, trials: float, systematic: float | None, predicted: float, error: float | None
) -> BalancedRate:
    measured = min(max(measured, 0.0), 1.0)
    low, high = map(float, interval(measured * trials, trials))
    reach = float(ndtri((1 + CONFIDENCE) / 2)) * (systematic or 0.0)
    return BalancedRate(
        measured=measured,
        low=max(measured - math.hypot(measured - low, reach), 0.0),
        high=min(measured + math.hypot(high - measured, reach), 1.0),
        predicted=predicted,
        statistical_error=math.sqrt(measured * (1 - measured) / trials),
        systematic_error=systematic,
        error=error,
    )


class _Counted:
    """The response as the run's own counts give it, before any thinning. Near-equal strengths are pooled."""

    def __init__(self, record: Record) -> None:
        plan = record.plan
        _, self._group = strength_groups(plan)
        counts = np.zeros((self._group.max() + 1, *plan.response.shape[1:]))
        np.add.at(counts, self._group, record.tally.counts)
        self._scale = 1.0 if record.has_thinned else 1 / plan.thinned(np.ones(MULTI + 1))
        # Under `retry` only single clicks reach the policy.
        self._outcomes = LOST if plan.lost_photon == "retry" else MULTI + 1
        self._counts = counts[..., : self._outcomes]
        self._unseen = self._counts.sum(axis=-1) == 0
        self._believed = plan.response
        self.response = self._response(self._counts)

    def _response(self, counts: Floats) -> Floats:
        """A setting that no photon met has the believed response, and the error of having seen nothing."""
        counted = np.zeros((*counts.shape[:2], MULTI + 1))
        counted[..., : self._outcomes] = counts
        believed = self._believed * self._unseen[self._group][..., None]
        return normalised(counted[self._group] * self._scale + believed)

    def covariance(self, rates: Callable[[Floats], Floats]) -> Floats:
        """To first order in each count. Half a count is added to each, so that one of zero has an error too."""
        as_it_is, covariance = rates(self.response), 1e-24 * np.eye(2)
        for cell in np.ndindex(self._counts.shape):
            nudged = self._counts.copy()
            nudged[cell] += 1e-3 * math.sqrt(self._counts[cell] + 0.5)
            shift = 1e3 * (rates(self._response(nudged)) - as_it_is)
            covariance += np.outer(shift, shift)
        return covariance
