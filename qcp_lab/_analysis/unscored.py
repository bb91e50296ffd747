"""The test of agreement for a run whose true change points are unknown."""

import math

import numpy as np

from qcp_protocols.arrays import normalised
from qcp_protocols.theory import LOST, OUTCOME_LABELS

from .._planning.precision import prediction_errors, strength_groups
from .._records.record import Record
from .statistics import Comparison, smallest_of, two_sided_p


def compare_unscored(record: Record) -> tuple[float, list[Comparison]]:
    parts = [_verdicts(record), _worst_outcome(record)]
    return 0.0 if record.tally.violations else smallest_of(np.array([part.p_value for part in parts]), 2), parts


def _verdicts(record: Record) -> Comparison:
    """As if the change points were uniform, which is how each confidence takes them."""
    plan, trials = record.plan, int(record.tally.totals[0])
    verdicts, chance = trials - int(record.tally.verdicts[0]), sum(plan.rates())
    error = sum(filter(None, prediction_errors(plan, plan.prior)))
    basis = max(chance * (1 - chance), error) / error**2 if error else math.inf
    p_value = float(two_sided_p(verdicts, trials, chance, basis))
    return Comparison(quantity="verdicts", measured=verdicts / trials, predicted=chance, p_value=p_value)


def _worst_outcome(record: Record) -> Comparison:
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
    shares, basis = (
        normalised(observed),
        plan.response_photons * max(plan.response[..., kinds].sum(axis=-1).min(), 1e-9),
    )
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
