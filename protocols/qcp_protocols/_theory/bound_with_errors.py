"""The best that any measurement on the whole string can do, if it may give some wrong verdicts.

Give each wrong verdict the price λ. Then P_s − λ·ε + λ is at most the best success of a measurement that must tell
apart the n states (1+λ)·ρ_k/n and one more, λ·ρ, for "inconclusive". Here ρ is the mean of the ρ_k. That problem is
solved by the iteration of Ježek, Řeháček and Fiurášek. Each λ so gives a straight
line that lies above the bound, and the bound is the lowest of them.
"""

import itertools
import math
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..arrays import Floats
from .bound import global_bound
from .measurement import check_n, check_overlap

MAX_BOUND_N = 256
_PRICES = (1e-4, 1e4)
_CURVE_PRICES, _CURVE_GAP = (0.0, 0.5, 3.0, 20.0, 150.0), 2e-3
_MOST_STEPS, _STEPS_BETWEEN_CHECKS = 2_000, 10
# Nearer to 1 the Gram matrix is too close to singular. States that overlap more are never easier to tell apart.
_LARGEST_OVERLAP = 0.9999


class _Line(NamedTuple):
    """P_s ≤ intercept + price · ε, for every measurement. It touches the bound near `wrong`."""

    intercept: float
    price: float
    wrong: float


def bound_with_errors(*, n: int, overlap: float, wrong_probability: float) -> float:
    """The largest P_s that quantum mechanics allows when a share `wrong_probability` of the trials may be wrong.

    It takes n up to 256 and uniform change points. The value is certified: it may lie slightly above the true
    maximum, and never below. With no wrong verdicts it is `global_bound`.
    """
    from scipy.optimize import brentq

    _check(n, overlap)
    if not 0 <= wrong_probability <= 1:
        raise InputError(f"The wrong probability is {wrong_probability:g}, but it must lie between 0 and 1.")
    if wrong_probability == 0 or overlap == 0:
        return global_bound(n=n, overlap=overlap)
    if overlap == 1:
        # The states are all the same, so one guess in n is right.
        return min(1 / n, wrong_probability / (n - 1))
    line = partial(_line, n, overlap, 1e-7)
    lines = [line(0.0)]

    def excess(log_price: float) -> float:
        lines.append(line(math.exp(log_price)))
        return math.log(max(lines[-1].wrong, 1e-300) / wrong_probability)

    # The higher the price, the fewer wrong verdicts. High prices are slow to solve, so they come last.
    low, highest = map(math.log, _PRICES)
    if excess(low) > 0:
        high = 0.0
        while (too_many := excess(high) > 0) and high < highest:
            low, high = high, min(high + 1.5, highest)
        if not too_many:
            # A root that rounding has moved out of the bracket is near a line that is in hand already.
            with suppress(ValueError):
                brentq(excess, low, high, xtol=1e-3)
    return float(_lowest(lines, np.array([wrong_probability]))[0])


def bound_curve(n: int, overlap: float, wrong_probabilities: Floats) -> Floats:
    """The same for a figure. It is certified too, but may lie a few thousandths too high."""
    _check(n, overlap)
    if overlap in (0, 1):
        return np.array([bound_with_errors(n=n, overlap=overlap, wrong_probability=e) for e in wrong_probabilities])
    line = partial(_line, n, overlap, _CURVE_GAP / 4)
    lines = [line(price) for price in _CURVE_PRICES]
    pairs = list(itertools.pairwise(lines))
    while pairs:
        cheap, dear = pairs.pop()
        if dear.wrong > np.max(wrong_probabilities, initial=0):
            continue
        # The bound is concave, so between two lines it falls short of them by no more than this.
        if (dear.price - cheap.price) * (cheap.wrong - dear.wrong) / 4 > _CURVE_GAP:
            lines.append(line(math.sqrt(cheap.price * dear.price) or dear.price / 2))
            pairs += [(cheap, lines[-1]), (lines[-1], dear)]
    return np.where(wrong_probabilities > 0, _lowest(lines, wrong_probabilities), global_bound(n=n, overlap=overlap))


@lru_cache(maxsize=4096)
def _line(n: int, overlap: float, gap: float, price: float) -> _Line:
    """The rows of a table, and the figures of a report, ask for many of the same."""
    return _Solver(n, overlap, gap=gap).line(price)


def _check(n: int, overlap: float) -> None:
    check_n(n)
    check_overlap(overlap)
    if n > MAX_BOUND_N:
        raise InputError(f"The bound with errors is worked out for n up to {MAX_BOUND_N}, not {n}.")


def _lowest(lines: list[_Line], wrong_probabilities: Floats) -> Floats:
    heights = [line.intercept + line.price * wrong_probabilities for line in lines]
    return np.asarray(np.min(heights, axis=0).clip(max=1.0))


class _Solver:
    """Works in the n dimensions that the strings span, in the basis where ρ is diagonal. Weights are times n.

    A measurement is an n × 2n matrix with orthonormal rows. Its first n columns are the vectors e_k of the elements
    |e_k⟩⟨e_k|, and the other n are a root of the inconclusive element.
    """

    def __init__(self, n: int, overlap: float, *, gap: float) -> None:
        self._n, self._gap = n, gap
        gram = min(overlap, _LARGEST_OVERLAP) ** abs(np.subtract.outer(np.arange(n), np.arange(n)))
        self._rho, basis = np.linalg.eigh(gram)
        self._strings: Floats = np.sqrt(self._rho)[:, None] * basis.T
        self._start: Floats = np.hstack([basis.T, np.eye(n)]) / math.sqrt(2)

    def line(self, price: float) -> _Line:
        measurement = previous = self._start
        intercept, value, streak = math.inf, -math.inf, 0
        for step in range(1, _MOST_STEPS + 1):
            # Nesterov's momentum saves up to nine steps in ten. It starts anew whenever it overshoots.
            ahead = measurement + streak / (streak + 3) * (measurement - previous)
            previous = measurement
            measurement, lagrange = self._improve(ahead, price)
            right, wrong = self._rates(measurement)
            streak = streak + 1 if right - price * wrong >= value else 0
            value = right - price * wrong
            if step % _STEPS_BETWEEN_CHECKS == 0:
                intercept = min(intercept, self._certify(lagrange, price))
                if intercept - value < self._gap:
                    break
        return _Line(intercept, price, wrong)

    def _improve(self, measurement: Floats, price: float) -> tuple[Floats, Floats]:
        """One step of the iteration, and its Lagrange operator."""
        amplitudes = (self._strings * measurement[:, : self._n]).sum(axis=0)
        conclusive = (1 + price) * self._strings * amplitudes
        weighted = np.hstack([conclusive, price * self._rho[:, None] * measurement[:, self._n :]])
        squares, axes = np.linalg.eigh(weighted @ weighted.T)
        roots = np.sqrt(np.maximum(squares, 1e-16 * squares[-1]))
        return (axes / roots) @ (axes.T @ weighted), (axes * roots) @ axes.T

    def _rates(self, measurement: Floats) -> tuple[float, float]:
        named = (measurement[:, : self._n].T @ self._strings) ** 2 / self._n
        return float(named.trace()), float(named.sum() - named.trace())

    def _certify(self, lagrange: Floats, price: float) -> float:
        """The trace of any operator that lies above all n + 1 weighted states bounds the value. This makes one."""
        inconclusive = np.diag(price * self._rho)
        excess, axes = np.linalg.eigh(lagrange - inconclusive)
        above = (axes * np.maximum(excess, 0.0)) @ axes.T + inconclusive
        # An operator Y lies above w·|ψ⟩⟨ψ| if w·⟨ψ|Y⁻¹|ψ⟩ ≤ 1.
        shortfall = (1 + price) * (self._strings * np.linalg.solve(above, self._strings)).sum(axis=0).max()
        return float(max(shortfall, 1.0) * above.trace() / self._n - price)
