"""The best that any measurement on the whole string can do (Sec. II)."""

from functools import reduce

import numpy as np

from .._errors import InputError
from ..arrays import Floats
from .measurement import check_n, check_overlap

_MAX_POVM_N = 10


def global_efficiencies(*, n: int, overlap: float) -> Floats:
    """γ_n(k) for k = 1..n: Eq. (2) up to the critical overlap and Eq. (4) beyond it."""
    check_n(n)
    check_overlap(overlap)
    if overlap == 1:
        return np.zeros(n)
    c, k = float(overlap), np.arange(1, n + 1)
    gamma: Floats = (1 - c - (-c) ** k - (-c) ** (n - k + 1)) / (1 + c)
    if gamma[1] < 0 and n not in (2, 4):
        gamma -= gamma[1] * ((-c) ** abs(k - 2) + (-c) ** abs(n - k - 1)) / (1 + (-c) ** (n - 3))
    return np.maximum(gamma, 0.0)


def global_bound(*, n: int, overlap: float) -> float:
    """The largest P_s that quantum mechanics allows: Eqs. (3) and (5)."""
    return float(global_efficiencies(n=n, overlap=overlap).mean())


def critical_overlap(n: int) -> float | None:
    """c*, where γ_n(2) = 0 and the bound changes its form. None for n = 2 and 4, where it never does."""
    from scipy.optimize import brentq

    check_n(n)
    if n in (2, 4):
        return None
    # The root runs from 1/2 (n = 3) to 0.683 (n = 6) and tends to the golden ratio.
    return float(brentq(lambda c: 1 - c - c**2 - (-c) ** (n - 1), 0.4, 0.8, xtol=1e-14))


def global_povm(*, n: int, overlap: float) -> Floats:
    """The elements E_0 (inconclusive), E_1, ..., E_n of the best global measurement, each 2ⁿ × 2ⁿ, for n ≤ 10."""
    gamma = global_efficiencies(n=n, overlap=overlap)
    if n > _MAX_POVM_N:
        raise InputError(f"The global POVM acts on 2^n dimensions, so n is at most {_MAX_POVM_N}, not {n}.")
    zero, phi = np.array([1.0, 0.0]), np.array([overlap, np.sqrt(1 - overlap**2)])
    strings = np.array([reduce(np.kron, [zero] * k + [phi] * (n - k)) for k in range(n)])
    duals = np.linalg.pinv(strings).T
    conclusive = gamma[:, None, None] * duals[:, :, None] * duals[:, None, :]
    return np.concatenate([[np.eye(2**n) - conclusive.sum(axis=0)], conclusive])
