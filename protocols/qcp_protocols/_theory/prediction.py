"""What the paper's rule gives on a perfect bench and on any other, and the trials that it takes to see that."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .machine import LostPhoton, Machine
from .markov import Verdicts
from .measurement import failure_probabilities, ideal_response
from .rules import one_bit_rule
from .strategies import strengths

_TAIL, _TAIL_SIGMAS = 0.025, 1.959964


def ideal_verdicts(
    *, overlap: float, strengths: ArrayLike, guard: int | None = None, feed_forward: bool = True, confirm: int = 0
) -> Verdicts:
    """D(k) and P_s of any list of n−1 strengths on a perfect bench. Without `feed_forward` they serve unarmed too."""
    armed = ideal_response(overlap, strengths)
    unarmed = ideal_response(overlap, overlap) if feed_forward else armed
    return verdicts_from_response(armed=armed, unarmed=unarmed, guard=guard, confirm=confirm)


def best_control(*, n: int, overlap: float) -> float:
    """The highest P_s that a perfect bench reaches with no feed-forward."""
    best = strengths(n=n, overlap=overlap, feed_forward=False)
    zero_fails, phi_fails = failure_probabilities(overlap, best)
    return float(np.append(1.0, 1 - zero_fails) @ np.append(1 - phi_fails, 1.0)) / n


def verdicts_from_response(
    *,
    armed: ArrayLike,
    unarmed: ArrayLike,
    lost_photon: LostPhoton = "retry",
    guard: int | None = None,
    confirm: int = 0,
) -> Verdicts:
    """The verdicts of a bench with this response, whose last two axes are [state, outcome].

    `armed` has one entry for each of the n−1 measured positions. `unarmed` has one for all, or one for each.
    A verdict that the `guard` withholds is inconclusive. `confirm` is as in `Policy`.
    """
    both_rows = [np.asarray(response, dtype=float) for response in (armed, unarmed)]
    if not all(rows.shape[-2:] == (2, 5) and (rows >= 0).all() for rows in both_rows):
        raise InputError("A response holds, for each of the two states, five probabilities: 0, φ, I, lost and multi.")
    when_armed, when_unarmed = np.broadcast_arrays(*(rows.reshape(-1, 2, 5) for rows in both_rows))
    positions = len(when_armed)
    rows = np.arange(2 * positions).reshape(2, -1).T
    machine = Machine(rule=one_bit_rule(guard, confirm), rows=rows, row_of=np.arange(-1, positions))
    return machine.predict(np.concatenate([when_unarmed, when_armed]), lost_photon)


def trials_needed(*, success_probability: float, error: float) -> int:
    """The trials after which the 95 % interval on P_s reaches ± `error`."""
    if not 1e-9 <= error < 1:
        raise InputError(f"The wanted error bar is {error:g}, but it must lie between 1e-9 and 1.")
    by_variance = success_probability * (1 - success_probability) * (_TAIL_SIGMAS / error) ** 2
    # At P_s = 0 or 1 the variance vanishes, but the exact interval does not.
    return math.ceil(max(by_variance, math.log(_TAIL) / math.log1p(-error)))
