"""How far a run is ahead of its control, with the error of that. docs/advantage.md gives the method.

It is ahead in P_s less so many times the wrong rate: 0 times for P_s itself, and λ times for the score.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from qcp_protocols.arrays import Floats

from .._planning.efficiencies import efficiency_shifts
from .._records.ranges import tallies_by_stretch
from .balanced import BalancedRate, balanced_rates, coupling_covariance
from .evaluate import evaluate
from .mounts import covariance_of_rates, dial_shifts
from .numbers import Rate
from .pooling import Pool, runs_in
from .result import RunResult, analysis_of
from .statistics import CONFIDENCE

Shown = RunResult | Pool
# Fewer rounds give no scatter to speak of. More are added up, so that each stretch has enough trials.
_FEWEST_ROUNDS, _MOST_STRETCHES = 3, 40
_WELL_KNOWN = 1e9
"""The degrees of freedom of a counting error."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Difference:
    """With its 95 % interval."""

    difference: float
    low: float
    high: float
    sigma: float
    predicted: float
    error: float
    """One standard deviation, with the systematic error."""
    systematic_error: float | None
    """From the efficiencies, which the two share, and the coupling. None where their errors are not known."""
    from_scatter: bool
    """Whether the scatter between rounds exceeded the counting error, and took its place."""
    degrees_of_freedom: int | None
    """Of Student's t, from which the interval and `sigma` then come."""


def leading_rates(one: Shown) -> tuple[Rate | BalancedRate, Rate | BalancedRate]:
    """P_s and the wrong rate as they should be printed: balanced, if there are such."""
    return (one.balanced, one.balanced.wrong_rate) if one.balanced else (one.success, one.wrong_rate)


def took_turns(one: Shown, control: Shown) -> list[tuple[RunResult, RunResult]]:
    """Each run with its own control. Empty unless all have one, and the same rounds of both were taken."""
    ours, theirs = (
        {(analysis_of(run).record.sweep, tuple(run.trial_ranges)): run for run in runs_in(side)}
        for side in (one, control)
    )
    if ours.keys() != theirs.keys() or len(ours) + len(theirs) < len(runs_in(one)) + len(runs_in(control)):
        return []
    for key, run in ours.items():
        round_trials = analysis_of(run).record.round_trials
        fewer, more = sorted([run.trials, theirs[key].trials])
        if not round_trials or fewer < _FEWEST_ROUNDS * round_trials or more - fewer > round_trials:
            return []
    return [(run, theirs[key]) for key, run in ours.items()]


def differences(one: Shown, control: Shown, costs: Sequence[float]) -> list[Difference]:
    """One for each cost of a wrong verdict."""
    pairs = took_turns(one, control)
    (ours, our_wrong), (theirs, their_wrong) = leading_rates(one), leading_rates(control)
    measured = np.array([[rate.measured or 0.0 for rate in leading_rates(side)] for side in (one, control)])
    counting = sum(
        (run.trials / side.trials) ** 2 * _counting_covariance(run, with_bunches=not pairs)
        for side in (one, control)
        for run in runs_in(side)
    )
    scatter, stretches = _scatter(pairs) if pairs else (np.zeros((2, 2)), 0)
    found = []
    for cost in costs:
        weights = np.array([1.0, -cost])
        difference = float((measured[0] - measured[1]) @ weights)
        by_scatter, by_counting = float(weights @ scatter @ weights), float(weights @ counting @ weights)
        systematic = _systematic_error(one, control, cost)
        error = math.sqrt(max(by_scatter, by_counting) + (systematic or 0.0) ** 2)
        # All of the scatter counts as estimated. To take its counting part as known would overstate σ under a drift.
        freedom = stretches - 1 if by_scatter > by_counting else None
        reach = float(stdtrit(freedom or _WELL_KNOWN, (1 + CONFIDENCE) / 2)) * error
        distance = abs(difference) / error
        sigma = min(-float(ndtri(stdtr(freedom or _WELL_KNOWN, -distance))), distance)
        found.append(
            Difference(
                difference=difference,
                low=difference - reach,
                high=difference + reach,
                sigma=math.copysign(sigma, difference),
                predicted=ours.predicted - theirs.predicted - cost * (our_wrong.predicted - their_wrong.predicted),
                error=error,
                systematic_error=systematic,
                from_scatter=freedom is not None,
                degrees_of_freedom=freedom,
            )
        )
    return found


def _counting_covariance(one: RunResult, *, with_bunches: bool) -> Floats:
    """Of P_s and the wrong rate. Between runs that take turns, the rounds' scatter shows any bunches or drift."""
    analysis = analysis_of(one)
    record = analysis.record
    if one.bunched and not with_bunches:
        record = replace(record, course=replace(record.course, stays=[], dial_steps_deg={}))
        one = evaluate(record, level=one.level, with_diagnosis=False, prior=analysis.prior)
    variances = []
    for rate, hits in zip(leading_rates(one), (one.correct, one.wrong), strict=True):
        # One hit and one miss are added, so that a count of none has an error too.
        chance = ((hits or 0) + 1) / (one.trials + 2)
        variances.append((rate.statistical_error or 0.0) ** 2 or chance * (1 - chance) / one.trials)
    if one.balanced:
        together = one.balanced.covariance
    else:
        by_dials = covariance_of_rates(record.plan, analysis.prior, dial_shifts(record))[0, 1]
        together = by_dials - (one.correct or 0) * (one.wrong or 0) / one.trials**3
    return np.array([[variances[0], together], [together, variances[1]]])


def _systematic_error(one: Shown, control: Shown, cost: float) -> float | None:
    if one.balanced is None or control.balanced is None:
        return None
    by_coupling = math.hypot(_coupling_error(one, cost), _coupling_error(control, cost))
    if one.balanced.systematic_error is None or control.balanced.systematic_error is None:
        return by_coupling or None

    def shifts(side: Shown) -> Floats:
        each = [efficiency_shifts(analysis_of(run).plan, analysis_of(run).prior, cost) for run in runs_in(side)]
        return np.asarray(np.average(each, axis=0, weights=[run.trials for run in runs_in(side)]))

    return math.hypot(float(np.linalg.norm(shifts(one) - shifts(control))), by_coupling)


def _coupling_error(side: Shown, cost: float) -> float:
    """The runs of a pool have the same settings, so it does not average out."""
    weights, runs = np.array([1.0, -cost]), runs_in(side)
    each = [weights @ coupling_covariance(run.record, run.prior) @ weights for run in map(analysis_of, runs)]
    return math.sqrt(np.average(each, weights=[run.trials for run in runs]))


def _scatter(pairs: Sequence[tuple[RunResult, RunResult]]) -> tuple[Floats, int]:
    """The covariance of both rates' differences, from their scatter between rounds, and how many stretches show it."""
    apart, weights = [], []
    for run, control in pairs:
        round_trials = analysis_of(run).record.round_trials
        assert round_trials is not None
        size = round_trials * math.ceil(min(run.trials, control.trials) / round_trials / _MOST_STRETCHES)
        ours, theirs = _by_stretch(run, size), _by_stretch(control, size)
        for stretch in ours.keys() & theirs.keys():
            apart.append(ours[stretch][0] - theirs[stretch][0])
            weights.append(min(ours[stretch][1], theirs[stretch][1]))
    return np.cov(np.transpose(apart), aweights=weights, bias=True) / (len(apart) - 1), len(apart)


def _by_stretch(run: RunResult, size: int) -> dict[int, tuple[Floats, int]]:
    """Both rates, worked out as the run's own are, and the trials."""
    analysis = analysis_of(run)
    is_by_recursion = run.balanced is not None and run.balanced.method == "corrected" and run.steady
    scales = [
        (leading.measured or 0.0) / counted.measured if counted.measured else 1.0
        for leading, counted in zip(leading_rates(run), (run.success, run.wrong_rate), strict=True)
    ]
    found = {}
    for stretch, tally in tallies_by_stretch(analysis.record, size):
        trials = int(tally.totals[0])
        if is_by_recursion:
            found[stretch] = balanced_rates(replace(analysis.record, tally=tally), analysis.prior), trials
        else:
            found[stretch] = tally.totals[1:] / trials * scales, trials
    return found
