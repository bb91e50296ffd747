"""Right, wrong and inconclusive for any rule on any bench, exactly and in time linear in n."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Floats, row_sums
from .rules import GIVES_UP, Rule

# Long strings repeat one strength, up to the rounding of its last digit.
_SAME_WEIGHT = 1e-15
_MATRICES_AT_ONCE = 64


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


def exact_verdicts(rule: Rule, chances: Floats) -> Verdicts:
    """`chances` is by [state, position, the rule's choice, outcome]."""
    moves, memories = _moves(rule), len(rule.after)
    before, after = chances.reshape(2, chances.shape[1], -1)
    hypotheses, longest_lag = len(before) + 1, int(rule.lag.max())

    # Forwards through photons in |0⟩: the chance of reaching each position with each memory.
    reach = _walk(np.eye(memories)[rule.start], before, moves[:, :-1, :-1])
    ends_early = row_sums(reach[:-1] * (before @ moves[:, :-1, -1]))[:, 0]

    # Backwards through photons in |φ⟩: the chance of any verdict from there on. A verdict that is given lasts.
    lasting = np.zeros((1, memories + 1, memories + 1))
    lasting[0, -1, -1] = 1.0
    weights = np.column_stack([after, np.ones(len(after))])[::-1]
    backwards = np.concatenate([moves, lasting]).transpose(0, 2, 1)
    any_verdict = _walk(np.append(rule.names_the_last, 1.0), weights, backwards)[::-1, :-1]

    # A verdict is right if it comes just its lag after the change. So all k are followed that far together.
    names = np.vstack([after @ moves[:, :-1, -1], rule.names_the_last])
    right, wrong = np.zeros(hypotheses), np.append(0.0, np.cumsum(ends_early))
    for since in range(min(longest_lag + 1, hypotheses)):
        named = reach * names[since:]
        right[: len(reach)] += named @ (rule.lag == since)
        wrong[: len(reach)] += named @ (rule.lag != since)
        reach = _step(reach[:-1], after[since:], moves[:, :-1, :-1])
    wrong[: len(reach)] += row_sums(reach * any_verdict[hypotheses - len(reach) :])[:, 0]
    return Verdicts(right=right, wrong=wrong)


@lru_cache(maxsize=64)
def _moves(rule: Rule) -> Floats:
    """Ones by [the choice and the outcome, memory before, memory after]. The last memory stands for a verdict."""
    memories, outcomes = rule.after.shape
    moves = np.zeros((rule.choices, outcomes, memories + 1, memories + 1))
    for (memory, outcome), onward in np.ndenumerate(rule.after):
        if onward != GIVES_UP:
            moves[rule.choice[memory], outcome, memory, min(int(onward), memories)] = 1.0
    return moves.reshape(-1, *moves.shape[2:])


def _step(vectors: Floats, weights: Floats, moves: Floats) -> Floats:
    """Each vector after one step with its own row of weights."""
    stepped = np.zeros_like(vectors)
    for kind in np.flatnonzero(weights.any(axis=0)):
        stepped += weights[:, kind, None] * (vectors @ moves[kind])
    return stepped


def _walk(start: Floats, weights: Floats, moves: Floats) -> Floats:
    """`start`, and the vector after each step. A step's matrix is the sum of `moves`, weighted by its row."""
    size = len(start)
    flat_moves = moves.reshape(len(moves), -1)
    vectors = np.empty((len(weights) + 1, size))
    vectors[0] = start
    changes = np.flatnonzero((abs(np.diff(weights, axis=0)) > _SAME_WEIGHT).any(axis=1)) + 1
    stretches = list(itertools.pairwise([0, *changes.tolist(), len(weights)]))
    for at in range(0, len(stretches), _MATRICES_AT_ONCE):
        some = stretches[at : at + _MATRICES_AT_ONCE]
        matrices = (weights[[first for first, _ in some]] @ flat_moves).reshape(-1, size, size)
        for (first, end), matrix in zip(some, matrices, strict=True):
            np.dot(vectors[first], matrix, out=vectors[first + 1])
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
