"""The strengths x(1), ..., x(n−1) that an armed policy uses, and those of a control, which are fixed in advance.

A control's P_s is the mean over k of (1 − c·x(k−1))·(1 − c/x(k)), where the first factor is 1 at k = 1 and the second
at n. Where a lost photon counts as inconclusive, each factor that is not 1 has its detector's efficiency too.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from .._errors import InputError
from ..arrays import Floats
from .measurement import check_n, check_overlap, checked_strengths, failure_probabilities

StrategyName = Literal["optimal", "fixed", "saturated", "symmetric", "loss-aware", "projective"]
_GRID_POINTS = 129
_MOST_ROUNDS, _CONVERGED = 2_000, 1e-12
# A longer string only has more of the same in its middle.
_LONGEST_SEARCHED = 1_000


def strengths(
    *,
    n: int,
    overlap: float,
    strategy: StrategyName | Sequence[float] = "optimal",
    efficiency: float | tuple[float, float] = 1.0,
    feed_forward: bool = True,
) -> Floats:
    """The n−1 strengths of a named strategy, or a checked copy of a list.

    Only `loss-aware` and the best control use `efficiency`: one number, or those of the detectors 0 and φ.
    Where there may be no change among n photons, ask for n+1 (the paper's footnote in Sec. III).
    Without `feed_forward`, `optimal` and `projective` are the best of their kind that are fixed in advance.
    """
    check_n(n)
    check_overlap(overlap)
    if not isinstance(strategy, str):
        if len(strategy) != n - 1:
            raise InputError(f"The strategy lists {len(strategy)} strengths, but {n - 1} photons are measured.")
        return checked_strengths(overlap, strategy)
    if strategy not in get_args(StrategyName):
        raise InputError(f"There is no strategy {strategy!r}. Choose from {', '.join(get_args(StrategyName))}.")
    c = overlap
    if c == 0 or strategy == "symmetric":
        return np.ones(n - 1)
    if not feed_forward and strategy == "optimal":
        return _best_fixed_strengths(n, c, *_efficiencies(efficiency))
    if not feed_forward and strategy == "projective":
        return _best_fixed_projections(n, c)
    if strategy == "projective":
        # At x = 1/c, as at x = c, there are only two outcomes. No other choice between those two does better.
        return np.full(n - 1, 1 / c)
    if strategy == "optimal":
        return _best_strengths(n, c, 1.0, 1.0)
    if strategy == "loss-aware":
        return _best_strengths(n, c, *_efficiencies(efficiency))
    constant = min(1 + c, 1 / c) if strategy == "fixed" else 1 / c
    return np.append(np.full(n - 2, constant), 1.0)


def _efficiencies(efficiency: float | tuple[float, float]) -> tuple[float, float]:
    eta_zero, eta_phi = efficiency if isinstance(efficiency, tuple) else (efficiency, efficiency)
    if not (0 <= eta_zero <= 1 and 0 <= eta_phi <= 1):
        raise InputError(f"The efficiency is {efficiency}, but it must lie between 0 and 1.")
    return eta_zero, eta_phi


def _best_strengths(n: int, c: float, eta_zero: float, eta_phi: float) -> Floats:
    """The backward recursion of Appendix B, with detector efficiencies. Up to c = 1/2 it gives Eq. (13).

    `advantage` is how many more change points are found later from an armed start than from an unarmed one.
    """
    backwards = []
    advantage = 1.0
    for _ in range(n - 1):
        weight = eta_zero * advantage
        x = min(max(math.sqrt(eta_phi / weight), c), 1 / c) if weight > 0 else 1 / c
        advantage = eta_phi * (1 - c / x) - weight * c * (x - c)
        backwards.append(x)
    return np.array(backwards[::-1])


def _best_fixed_strengths(n: int, c: float, eta_zero: float, eta_phi: float) -> Floats:
    """A control's P_s has many local maxima. So the best path on a grid is found first, and then refined."""
    extra_pairs = max(n - _LONGEST_SEARCHED, 0) // 2
    found = _searched(n - 2 * extra_pairs, c, eta_zero, eta_phi)
    if not extra_pairs:
        return found.copy()
    wobble = abs(found[2:] - found[:-2])
    at = int(np.argmin(wobble[1:] + wobble[:-1])) + 1
    return np.concatenate([found[:at], np.tile(found[at : at + 2], extra_pairs), found[at:]])


def _best_fixed_projections(n: int, c: float) -> Floats:
    """With 1/c and c alone: the two in turn. The last is c, because only that can name k = n."""
    found = np.where(np.arange(n - 1) % 2, c, 1 / c)
    if n > 2:
        found[-1] = c
    return found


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


@lru_cache(maxsize=64)
def _searched(n: int, c: float, eta_zero: float, eta_phi: float) -> Floats:
    """From the best on a grid, each strength in turn becomes the best for its neighbours, every second one at once."""
    x = _best_on_a_grid(n, c, eta_zero, eta_phi)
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


def asymptotic_success(*, overlap: float, strength: float) -> float:
    """P_s for large n at one constant strength, Eq. (14): (1−c)/(1+c) at x = 1+c, (1−c²)²/(2−c²) at x = 1/c."""
    zero_fails, phi_fails = failure_probabilities(overlap, strength)
    return float((1 - overlap**2) / (1 + zero_fails - overlap**2) * (1 - phi_fails))


def saturation_overlap() -> float:
    """c_S, beyond which every optimal strength but the last is 1/c: where Eq. (B3) meets 1/c."""
    from scipy.optimize import brentq

    return float(brentq(lambda c: (2 - c) * (1 - c**2) - c, 0.5, 1.0, xtol=1e-14))
