"""The strengths x(1), ..., x(n−1) that an armed policy uses."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from .._errors import InputError
from ..arrays import Floats
from .control import best_fixed_projections, best_fixed_strengths
from .measurement import check_n, check_overlap, checked_strengths, failure_probabilities

StrategyName = Literal["optimal", "fixed", "saturated", "symmetric", "loss-aware", "projective"]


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
        return best_fixed_strengths(n, c, *_efficiencies(efficiency))
    if not feed_forward and strategy == "projective":
        return best_fixed_projections(n, c)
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


def asymptotic_success(*, overlap: float, strength: float) -> float:
    """P_s for large n at one constant strength, Eq. (14): (1−c)/(1+c) at x = 1+c, (1−c²)²/(2−c²) at x = 1/c."""
    zero_fails, phi_fails = failure_probabilities(overlap, strength)
    return float((1 - overlap**2) / (1 + zero_fails - overlap**2) * (1 - phi_fails))


def saturation_overlap() -> float:
    """c_S, beyond which every optimal strength but the last is 1/c: where Eq. (B3) meets 1/c."""
    from scipy.optimize import brentq

    return float(brentq(lambda c: (2 - c) * (1 - c**2) - c, 0.5, 1.0, xtol=1e-14))
