"""What the policy and its guard remember between two photons, as a Markov chain."""

import itertools
from functools import lru_cache

import numpy as np

from ..arrays import Floats

TRUSTING, DOUBTING, _UNARMED = 0, 1, 2
"""The memories: armed by the start or a sound 0; armed by a doubtful 0; and unarmed after 0, 1, ..., m outcomes I."""
# Long strings repeat one strength, up to the rounding of its last digit.
_SAME_WEIGHT = 1e-15


@lru_cache(maxsize=8)
def memory_moves(guard: int | None) -> Floats:
    """Where each outcome leads, as ones by [armed or unarmed, outcome 0 or I or lost, memory before, memory after]."""
    most = guard or 0
    moves = np.zeros((2, 3, _UNARMED + most + 1, _UNARMED + most + 1))
    for before in range(_UNARMED + most + 1):
        count = max(before - _UNARMED, 0)
        after_zero = DOUBTING if count == guard else TRUSTING
        after_inconclusive = _UNARMED + min(count + 1, most)
        for outcome, after in enumerate((after_zero, after_inconclusive, _UNARMED + count)):
            moves[int(before >= _UNARMED), outcome, before, after] = 1.0
    moves.flags.writeable = False
    return moves


def walk(start: Floats, weights: Floats, moves: Floats) -> Floats:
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
