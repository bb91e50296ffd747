"""The best strengths that are fixed in advance: the control against which feed-forward must show its worth.

Their P_s is the mean over k of (1 − c·x(k−1))·(1 − c/x(k)), where the first factor is 1 at k = 1 and the second at n.
Where a lost photon counts as inconclusive, each factor that is not 1 has its detector's efficiency too.
"""

from functools import lru_cache

import numpy as np

from ..arrays import Floats

_GRID_POINTS = 129
_MOST_ROUNDS, _CONVERGED = 2_000, 1e-12
# A longer string only has more of the same in its middle.
_LONGEST_SEARCHED = 1_000


def best_fixed_strengths(n: int, c: float, eta_zero: float, eta_phi: float) -> Floats:
    """That sum has many local maxima. So the best path on a grid is found first, and then refined."""
    extra_pairs = max(n - _LONGEST_SEARCHED, 0) // 2
    found = _searched(n - 2 * extra_pairs, c, eta_zero, eta_phi)
    if not extra_pairs:
        return found.copy()
    wobble = abs(found[2:] - found[:-2])
    at = int(np.argmin(wobble[1:] + wobble[:-1])) + 1
    return np.concatenate([found[:at], np.tile(found[at : at + 2], extra_pairs), found[at:]])


def best_fixed_projections(n: int, c: float) -> Floats:
    """With 1/c and c alone: the two in turn. The last is c, because only that can name k = n."""
    found = np.where(np.arange(n - 1) % 2, c, 1 / c)
    if n > 2:
        found[-1] = c
    return found


@lru_cache(maxsize=64)
def _searched(n: int, c: float, eta_zero: float, eta_phi: float) -> Floats:
    return _refined(_best_on_a_grid(n, c, eta_zero, eta_phi), c, eta_zero, eta_phi)


def _best_on_a_grid(n: int, c: float, eta_zero: float, eta_phi: float) -> Floats:
    grid = np.geomspace(c, 1 / c, _GRID_POINTS)
    gives_zero, gives_phi = eta_zero * (1 - c * grid), eta_phi * (1 - c / grid)
    # By [this strength, the one before]: the chance of a 0 and then a φ.
    pairs = np.outer(gives_phi, gives_zero)
    best, came_from = gives_phi, []
    for _ in range(n - 2):
        sums = pairs + best
        came_from.append(sums.argmax(axis=1))
        best = sums[np.arange(len(grid)), came_from[-1]]
    path = [int(np.argmax(best + gives_zero))]
    for choices in reversed(came_from):
        path.append(int(choices[path[-1]]))
    return grid[path[::-1]]


def _refined(start: Floats, c: float, eta_zero: float, eta_phi: float) -> Floats:
    """Each strength in turn becomes the best for its neighbours, every second one at once."""
    x = start.copy()
    for _ in range(_MOST_ROUNDS):
        before = x.copy()
        for some in (slice(0, None, 2), slice(1, None, 2)):
            zero_before = eta_phi * np.append(1.0, eta_zero * (1 - c * x[:-1]))
            phi_after = eta_zero * np.append(eta_phi * (1 - c / x[1:]), 1.0)
            best = np.sqrt(np.maximum(zero_before, 0.0) / np.maximum(phi_after, 1e-300))
            x[some] = np.clip(best, c, 1 / c)[some]
        if abs(x - before).max() < _CONVERGED:
            break
    # Strengths that differ by rounding alone would each get a setting.
    return np.asarray(np.where((c < x) & (x < 1 / c), x.round(9).clip(c, 1 / c), x))
