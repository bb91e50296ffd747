"""Right, wrong and inconclusive for any rule on any bench, exactly and in time linear in n."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Floats, row_sums
from .rules import GIVES_UP, NAMES_IT, Rule, both

# Long strings repeat one strength, up to the rounding of its last digit.
_SAME_WEIGHT = 1e-15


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


def exact_verdicts(rule: Rule, guard: Rule | None, chances: Floats) -> Verdicts:
    """`chances` is by [state, position, the rule's memory, outcome]."""
    joint, own = both(rule, guard)
    moves, memories = _moves(rule, guard), len(own)
    before, after = chances.reshape(2, chances.shape[1], -1)
    # Forwards through photons in |0⟩: the chance of reaching each position with each memory.
    reach = _walk(np.eye(memories)[joint.start], before, moves[:, :-1, :-1])
    names_early, names_in_time = (row_sums(reach[:-1] * (one @ moves[:, :-1, -1]))[:, 0] for one in (before, after))
    # Backwards through photons in |φ⟩: the chance of any verdict from there on. A verdict that is given lasts.
    lasting = np.zeros((1, memories + 1, memories + 1))
    lasting[0, -1, -1] = 1.0
    weights = np.column_stack([after, np.ones(len(after))])[::-1]
    backwards = np.concatenate([moves, lasting]).transpose(0, 2, 1)
    any_verdict = _walk(np.append(joint.names_the_last, 1.0), weights, backwards)[::-1]
    too_late = np.zeros(len(reach))
    for outcome, onward in enumerate(joint.after.T):
        going_on = np.flatnonzero(onward < NAMES_IT)
        paths = reach[:-1, going_on] * chances[1][:, own[going_on], outcome] * any_verdict[1:, onward[going_on]]
        too_late[:-1] += row_sums(paths)[:, 0]
    right = np.append(names_in_time, reach[-1] @ joint.names_the_last)
    return Verdicts(right=right, wrong=np.append(0.0, np.cumsum(names_early)) + too_late)


@lru_cache(maxsize=8)
def _moves(rule: Rule, guard: Rule | None) -> Floats:
    """Ones by [the rule's memory and the outcome, memory before, memory after]. The last stands for a verdict."""
    joint, own = both(rule, guard)
    moves = np.zeros((*rule.after.shape, len(own) + 1, len(own) + 1))
    for (memory, outcome), onward in np.ndenumerate(joint.after):
        if onward != GIVES_UP:
            moves[own[memory], outcome, memory, min(int(onward), len(own))] = 1.0
    return moves.reshape(-1, *moves.shape[2:])


def _walk(start: Floats, weights: Floats, moves: Floats) -> Floats:
    """`start`, and the vector after each step. A step's matrix is the sum of `moves`, weighted by its row."""
    size = len(start)
    flat_moves = moves.reshape(len(moves), -1)
    vectors = np.empty((len(weights) + 1, size))
    vectors[0] = start
    changes = np.flatnonzero((abs(np.diff(weights, axis=0)) > _SAME_WEIGHT).any(axis=1)) + 1
    for first, end in itertools.pairwise([0, *changes.tolist(), len(weights)]):
        matrix = (weights[first] @ flat_moves).reshape(size, size)
        np.matmul(vectors[first], matrix, out=vectors[first + 1])
        if end > first + 1:
            _repeat(matrix, vectors[first + 1 : end + 1])
    return vectors


def _repeat(matrix: Floats, vectors: Floats) -> None:
    """Fill `vectors` from the first by equal steps. Squaring the matrix doubles the number that are known."""
    known = 1
    while known < len(vectors):
        new = min(known, len(vectors) - known)
        vectors[known : known + new] = vectors[:new] @ matrix
        known, matrix = known + new, matrix @ matrix
