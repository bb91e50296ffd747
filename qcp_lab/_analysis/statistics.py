"""Exact intervals, and the test of agreement. docs/statistics.md gives the reasons."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv

from qcp_protocols.arrays import Counts, Floats, normalised
from qcp_protocols.theory import LOST, OUTCOME_LABELS, STATE_LABELS

from .._planning.plan import rates_of
from .._planning.precision import basis_of_rates, prediction_errors, strength_groups
from .._records.change_points import at_risk, even_hazard, filed
from .._records.record import Record
from .._records.tally import Tally
from .mounts import basis_with, covariance_of_rates, tolerated_shifts, variance_of

CONFIDENCE = 0.95


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One measured share against its prediction."""

    quantity: str
    """`success`, `wrong_rate`, `verdicts` for their share where they are not scored, or `outcome`."""
    measured: float
    predicted: float
    p_value: float
    strength: float | None = None
    state: str | None = None
    outcome: str | None = None


def interval(hits: ArrayLike, trials: ArrayLike) -> tuple[Floats, Floats]:
    """The Clopper-Pearson interval."""
    k, n, tail = np.asarray(hits, float), np.asarray(trials, float), (1 - CONFIDENCE) / 2
    low = np.where(k > 0, betaincinv(np.maximum(k, 1e-9), n - k + 1, tail), 0.0)
    return low, np.where(k < n, betaincinv(k + 1, np.maximum(n - k, 1e-9), 1 - tail), 1.0)


def two_sided_p(hits: ArrayLike, trials: ArrayLike, probability: ArrayLike, basis: ArrayLike = math.inf) -> Floats:
    """Twice the smaller exact binomial tail.

    Where the probability was itself measured, on `basis` events, the test is instead of how the hits of both
    samples divide between them, for the rarer of hit and miss.
    """
    k, n, p, m = np.broadcast_arrays(*(np.asarray(value, float) for value in (hits, trials, probability, basis)))
    p, measured = np.clip(p, 0, 1), np.isfinite(m)
    m = np.where(measured, m, 1.0)
    rare_k, rare_p = np.where(p > 0.5, n - k, k), np.minimum(p, 1 - p)
    k, n, p = np.where(measured, [rare_k, rare_k + rare_p * m, n / (n + m)], [k, n, p])
    at_least = np.where(k > 0, betainc(np.maximum(k, 1e-9), n - k + 1, p), 1.0)
    at_most = np.where(k < n, betainc(np.maximum(n - k, 1e-9), k + 1, 1 - p), 1.0)
    return np.asarray(np.minimum(2 * np.minimum(at_least, at_most), 1.0))


def smallest_of(p_values: ArrayLike, tests: int) -> float:
    """Šidák's correction of the smallest of several p-values."""
    smallest = float(np.min(p_values, initial=1.0))
    return 1.0 if smallest >= 1 else -math.expm1(max(tests, 1) * math.log1p(-smallest))


def pooled(record: Record, response: Floats) -> tuple[Floats, Counts, Floats]:
    """Strengths, counts and expected shares by [group, state, outcome], with near-equal strengths as one group."""
    counts = record.tally.counts
    strengths, group = strength_groups(record.plan)
    observed, expected = np.zeros((len(strengths), *counts.shape[1:]), np.int64), np.zeros((len(strengths), 2, 5))
    np.add.at(observed, group, counts)
    np.add.at(expected, group, record.observable(response) * counts.sum(axis=-1, keepdims=True))
    return strengths, observed, normalised(expected)


def basis_of_shares(record: Record, shares: Floats) -> Floats:
    """By [group, state, outcome]: how many events the predicted shares are worth, for the calibration and mounts."""
    variance = variance_of(lambda response: pooled(record, response)[2], record.plan, tolerated_shifts(record))
    return basis_with(_calibration_events(record), shares, variance)


def _calibration_events(record: Record) -> Floats:
    """By [group, state, 1]: how many of the calibration's events are of the kinds that this record shows."""
    plan = record.plan
    shown = plan.response if record.has_thinned else plan.thinned(plan.response)
    only_clicks = not record.has_losses and plan.lost_photon == "retry"
    share = shown[..., : LOST if only_clicks else None].sum(axis=-1, keepdims=True)
    strengths, group = strength_groups(plan)
    least = np.ones((len(strengths), 2, 1))
    np.minimum.at(least, group, share)
    return np.maximum(least, 1e-9) * plan.response_photons


def settings_p_value(record: Record, response: Floats) -> float:
    """Of the count of each outcome at each setting and state."""
    return worst_outcome(record, response).p_value


def worst_outcome(record: Record, response: Floats) -> Comparison:
    """The count that fits this response least. Its p-value allows for how many counts there are."""
    strengths, observed, shares = pooled(record, response)
    events, basis = observed.sum(axis=-1, keepdims=True), basis_of_shares(record, shares)
    p_values = two_sided_p(observed, events, shares, basis)
    # A cell that is certain either way can raise no false alarm, so it costs nothing in the correction.
    uncertain = (shares > 0) & (shares < 1) & (events > 0)
    # Several p-values may round to 0, and then the largest distance decides.
    distance = abs(observed - events * shares) / np.sqrt(events * shares * (1 - shares) + 1)
    group, state, outcome = np.unravel_index(np.argmax(distance * (p_values == p_values.min())), shares.shape)
    return Comparison(
        quantity="outcome",
        measured=float(normalised(observed)[group, state, outcome]),
        predicted=float(shares[group, state, outcome]),
        p_value=smallest_of(p_values, int(uncertain.sum())),
        strength=float(strengths[group]),
        state=STATE_LABELS[state],
        outcome=OUTCOME_LABELS[outcome],
    )


def compare(record: Record) -> tuple[float, list[Comparison]]:
    """The p-value of the verdicts and the single outcomes together, and its parts."""
    if record.scored:
        verdicts, outcome = _scored_verdicts(record), worst_outcome(record, record.plan.response)
    else:
        verdicts, outcome = [_unscored_verdicts(record)], _worst_unscored_outcome(record)
    of_the_verdicts = smallest_of([part.p_value for part in verdicts], len(verdicts))
    together = smallest_of([of_the_verdicts, outcome.p_value], 2)
    return 0.0 if record.tally.violations else together, [*verdicts, outcome]


def _scored_verdicts(record: Record) -> list[Comparison]:
    """They are judged given the change points that occurred."""
    trials, *hits = record.tally.totals.tolist()
    rates, basis = expected_rates(record)
    p_values = two_sided_p(hits, trials, rates, basis)
    return [
        Comparison(quantity=name, measured=count / trials, predicted=float(rate), p_value=float(p_value))
        for name, count, rate, p_value in zip(("success", "wrong_rate"), hits, rates, p_values, strict=True)
    ]


def _unscored_verdicts(record: Record) -> Comparison:
    """As if the change points were uniform, which is how each confidence takes them."""
    plan, trials = record.plan, int(record.tally.totals[0])
    verdicts, chance = trials - int(record.tally.verdicts[0]), sum(plan.rates())
    error = sum(filter(None, prediction_errors(plan, plan.prior)))
    basis = max(chance * (1 - chance), error) / error**2 if error else math.inf
    p_value = float(two_sided_p(verdicts, trials, chance, basis))
    return Comparison(quantity="verdicts", measured=verdicts / trials, predicted=chance, p_value=p_value)


def _worst_unscored_outcome(record: Record) -> Comparison:
    """This needs no belief about the source: each outcome's share must lie between those of the two states."""
    plan = record.plan
    strengths, group = strength_groups(plan)
    # What the sequencer loses depends on the setting before, so there only the clicks are judged.
    kinds = slice(LOST if plan.settling_losses else None)
    expected = normalised(record.observable(plan.response)[..., kinds])
    shape = len(strengths), expected.shape[-1]
    observed, low, high = np.zeros(shape), np.ones(shape), np.zeros(shape)
    np.add.at(observed, group, record.tally.counts.sum(axis=1)[:, kinds])
    np.minimum.at(low, group, expected.min(axis=1))
    np.maximum.at(high, group, expected.max(axis=1))
    shares = normalised(observed)
    basis = plan.response_photons * max(plan.response[..., kinds].sum(axis=-1).min(), 1e-9)
    nearest = shares.clip(low, high)
    p_values = two_sided_p(observed, observed.sum(axis=1, keepdims=True), nearest, basis)
    at, outcome = np.unravel_index(np.argmin(p_values), shape)
    return Comparison(
        quantity="outcome",
        measured=float(shares[at, outcome]),
        predicted=float(nearest[at, outcome]),
        p_value=smallest_of(p_values, p_values.size),
        strength=float(strengths[at]),
        outcome=OUTCOME_LABELS[outcome],
    )


def expected_rates(record: Record, *, with_calibration: bool = True) -> tuple[Floats, Floats]:
    """P_s and the wrong rate for the change points that occurred, and how many trials their errors are worth."""
    weights = filed(record.tally)[:, 0] / record.tally.totals[0]
    rates = rates_of(record.plan.predicted, weights)
    basis = basis_of_rates(record.plan, weights, rates) if with_calibration else math.inf
    variance = covariance_of_rates(record.plan, weights, tolerated_shifts(record)).diagonal()
    return rates, basis_with(basis, rates, variance)


def is_uniform(tally: Tally) -> bool:
    """Whether change points could have been drawn evenly, judged on each and on up to eight ranges of position."""
    counts = tally.by_change_point[1:, 0]
    ranges = [part[0] for part in np.array_split(np.arange(len(counts)), min(8, len(counts)))]
    found = np.add.reduceat(counts, ranges)
    if tally.unsettled.any():
        watched, hazard = at_risk(counts, tally.unsettled[1:, 0]), even_hazard(len(counts))
        chances, expected = np.add.reduceat(watched, ranges), np.add.reduceat(watched * hazard, ranges)
        tests = [two_sided_p(found, chances, expected / np.maximum(chances, 1)), two_sided_p(counts, watched, hazard)]
    else:
        shares = normalised(np.diff(ranges, append=len(counts)))
        tests = [two_sided_p(found, counts.sum(), shares), two_sided_p(counts, counts.sum(), 1 / len(counts))]
    return min(smallest_of(test, len(test)) for test in tests) > 1e-5
