"""The likeliest change point of each trial, and its probability, from all of the trial's outcomes."""

import numpy as np

from ..arrays import Counts, Floats, Integers

# An outcome that a state cannot give gets this likelihood, so that sums of logarithms stay finite.
_IMPOSSIBLE = 1e-100
# Of guesses whose logarithms differ by no more than rounding does, the earliest is given.
_TIE = 1e-6


def best_guesses(position: Integers, likelihoods: Floats, hypotheses: int) -> tuple[Counts, Floats]:
    """The peak of each trial's posterior over k, and its height. Every k is taken as equally likely beforehand.

    The photons are whole trials laid end to end. `likelihoods` has, by [photon, state], the probability of the outcome
    that was seen. The height is NaN where no k could have given the trial's outcomes.
    """
    first = np.flatnonzero(position == 1)
    last = np.append(first[1:], len(position)) - 1
    trial = np.cumsum(position == 1) - 1
    logs = np.log(np.maximum(likelihoods, _IMPOSSIBLE))

    # Against a string that is all |φ⟩, the change point k turns the photons before k into |0⟩.
    gains = logs[:, 0] - logs[:, 1]
    before = np.cumsum(gains) - gains
    measured = before - before[first][trial]
    # Every k beyond the last photon that was measured is as likely as the next.
    unmeasured, unmeasured_count = measured[last] + gains[last], hypotheses - position[last].astype(np.int64)

    peak = np.maximum(np.maximum.reduceat(measured, first), unmeasured)
    total = np.add.reduceat(np.exp(measured - peak[trial]), first) + unmeasured_count * np.exp(unmeasured - peak)
    at_the_peak = np.where(
        measured >= peak[trial] - _TIE, position.astype(np.int64), position[last][trial] + np.int64(1)
    )
    return np.minimum.reduceat(at_the_peak, first), _where_possible(1 / total, likelihoods, position, first)


def _where_possible(confidence: Floats, likelihoods: Floats, position: Integers, first: Counts) -> Floats:
    """A trial is possible if some k comes after each photon that cannot be |φ⟩, and by the first that cannot be |0⟩."""
    position = position.astype(np.int64)
    last_not_phi = np.maximum.reduceat(np.where(likelihoods[:, 1] == 0, position, 0), first)
    first_not_zero = np.minimum.reduceat(np.where(likelihoods[:, 0] == 0, position, np.iinfo(np.int64).max), first)
    return np.where(last_not_phi < first_not_zero, confidence, np.nan)
