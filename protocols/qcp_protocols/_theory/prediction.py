"""Right, wrong and inconclusive for any bench, exactly and in time linear in n."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ..arrays import Floats, normalised
from .measurement import INCONCLUSIVE, LOST, MULTI, PHI, ZERO, failure_probabilities
from .memory import TRUSTING, memory_moves, walk
from .policy import check_guard

LostPhoton = Literal["retry", "inconclusive"]
_TAIL, _TAIL_SIGMAS = 0.025, 1.959964


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The probability of each kind of verdict, given the change point k = 1..n."""

    right: Floats
    """D(k), the efficiency of Eq. (6)."""
    wrong: Floats

    @property
    def inconclusive(self) -> Floats:
        return np.maximum(1 - self.right - self.wrong, 0.0)

    @property
    def success_probability(self) -> float:
        """P_s, Eq. (7)."""
        return float(self.right.mean())

    @property
    def wrong_probability(self) -> float:
        return float(self.wrong.mean())


def ideal_verdicts(*, overlap: float, strengths: ArrayLike, guard: int | None = None) -> Verdicts:
    """D(k) and P_s of any list of n−1 strengths on a perfect bench."""
    armed, unarmed = (ideal_response(overlap, x) for x in (strengths, overlap))
    return verdicts_from_response(armed=armed, unarmed=unarmed, guard=guard)


def ideal_response(overlap: float, strengths: ArrayLike) -> Floats:
    """The paper's conditional probabilities, by [..., state, outcome]."""
    zero_fails, phi_fails = failure_probabilities(overlap, strengths)
    never = np.zeros_like(zero_fails)
    from_zero = np.stack([1 - zero_fails, never, zero_fails, never, never], axis=-1)
    from_phi = np.stack([never, 1 - phi_fails, phi_fails, never, never], axis=-1)
    return np.stack([from_zero, from_phi], axis=-2)


def verdicts_from_response(
    *, armed: ArrayLike, unarmed: ArrayLike, lost_photon: LostPhoton = "retry", guard: int | None = None
) -> Verdicts:
    """The verdicts of a bench with this response, whose last two axes are [state, outcome].

    `armed` has one entry for each of the n−1 measured positions. `unarmed` has one for all, or one for each.
    A verdict that the `guard` withholds is inconclusive.
    """
    check_guard(guard)
    when_armed = _as_the_policy_sees(armed, lost_photon)
    when_unarmed = np.broadcast_to(_as_the_policy_sees(unarmed, lost_photon), when_armed.shape)
    # By [position, state, armed or unarmed, outcome]. An outcome φ ends the trial, so it leads to no memory.
    chances = np.stack([when_armed, when_unarmed], axis=2)[..., [ZERO, INCONCLUSIVE, LOST]]
    fires = when_armed[..., PHI]
    moves = memory_moves(guard)
    trusting = np.eye(moves.shape[-1])[TRUSTING]

    # Forwards through photons in |0⟩: the chance of reaching each position with each memory.
    reach = walk(trusting, chances[:, 0].reshape(-1, 6), moves.reshape(6, *moves.shape[2:]))
    too_early = np.append(0.0, np.cumsum(reach[:-1, TRUSTING] * fires[:, 0]))
    too_late = (reach * _later_verdicts(chances[:, 1], fires[:, 1], moves)).sum(axis=1)
    return Verdicts(right=reach[:, TRUSTING] * np.append(fires[:, 1], 1.0), wrong=too_early + too_late)


def _later_verdicts(chances: Floats, fires: Floats, moves: Floats) -> Floats:
    """By [position, memory]: the chance, if every photon from there is in |φ⟩, of a verdict for a later position."""
    memories = moves.shape[-1]
    # One more memory, which lasts, stands for a verdict given. It is the last.
    with_verdict = np.zeros((8, memories + 1, memories + 1))
    with_verdict[:6, :-1, :-1] = moves.reshape(6, memories, memories)
    with_verdict[6, TRUSTING, -1] = with_verdict[7, -1, -1] = 1.0
    weights = np.column_stack([chances.reshape(-1, 6), fires, np.ones(len(fires))])
    # After the last photon, a trusting policy names k = n.
    at_the_end = np.zeros(memories + 1)
    at_the_end[[TRUSTING, -1]] = 1.0
    any_verdict = walk(at_the_end, weights[::-1], with_verdict.transpose(0, 2, 1))[::-1, :-1]

    later = np.zeros_like(any_verdict)
    for chance, move in zip(chances.reshape(-1, 6).T, moves.reshape(6, memories, memories), strict=True):
        later[:-1] += chance[:, None] * (any_verdict[1:] @ move.T)
    return later


def _as_the_policy_sees(response: ArrayLike, lost_photon: LostPhoton) -> Floats:
    """The probabilities of 0, φ, I and anything else, once the rule for lost photons has been applied."""
    p = np.asarray(response, dtype=float)
    if p.shape[-2:] != (2, 5) or not (p >= 0).all():
        raise InputError("A response holds, for each of the two states, five probabilities: 0, φ, I, lost and multi.")
    unusable = np.zeros_like(p[..., LOST]) if lost_photon == "retry" else p[..., LOST] + p[..., MULTI]
    p = np.stack([p[..., ZERO], p[..., PHI], p[..., INCONCLUSIVE], unusable], axis=-1)
    if not (p.sum(axis=-1) > 0).all():
        raise InputError(
            "At one of the settings no single click can ever come, so the run would never end. "
            "Raise bench.efficiency, or set run.lost_photon to inconclusive."
        )
    return normalised(p)


def trials_needed(*, success_probability: float, error: float) -> int:
    """The trials after which the 95 % interval on P_s reaches ± `error`."""
    if not 1e-9 <= error < 1:
        raise InputError(f"The wanted error bar is {error:g}, but it must lie between 1e-9 and 1.")
    by_variance = success_probability * (1 - success_probability) * (_TAIL_SIGMAS / error) ** 2
    # At P_s = 0 or 1 the variance vanishes, but the exact interval does not.
    return math.ceil(max(by_variance, math.log(_TAIL) / math.log1p(-error)))
