"""Maximum-likelihood fits of a model's probabilities to counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import xlogy

from qcp_protocols.arrays import Counts, Floats, row_sums

Model = Callable[[Mapping[str, float]], Floats]
"""From named values to probabilities that sum to 1 along the last axis."""
# Keeps the cost of an impossible count large but finite, so that a fit can move away from it.
_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, kw_only=True)
class Fit:
    values: dict[str, float]
    errors: dict[str, float]
    """One standard deviation."""
    deviance: float


def deviance_residuals(probabilities: Floats, counts: Counts) -> Floats:
    """How far each count lies from its expectation, in standard deviations."""
    return _residuals_from(counts)(probabilities)


def _residuals_from(counts: Counts) -> Callable[[Floats], Floats]:
    """A fit asks thousands of times, so what depends on the counts alone is worked out once."""
    counted = np.asarray(counts, dtype=float)
    totals, of_the_counts = row_sums(counted), xlogy(counted, counted) - counted

    def residuals(probabilities: Floats) -> Floats:
        expected = (probabilities + _LEAST_PROBABILITY) * totals
        # A row without counts expects none either, and must not meet the logarithm of 0.
        each = 2 * (of_the_counts - counted * np.log(expected + (totals == 0)) + expected)
        signed: Floats = np.copysign(np.sqrt(np.maximum(each, 0.0)), counted - expected)
        return signed

    return residuals


def deviance(probabilities: Floats, counts: Counts) -> float:
    """Twice the log-likelihood by which these probabilities fall short of the observed frequencies."""
    return float((deviance_residuals(probabilities, counts) ** 2).sum())


def fit_counts(
    model: Model, counts: Counts, start: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]
) -> Fit:
    """A value whose two bounds are the same stays as it is, and has no error."""
    names = [name for name in start if bounds[name][0] < bounds[name][1]]
    no_errors = dict.fromkeys(start, 0.0)
    if not names:
        return Fit(values=dict(start), errors=no_errors, deviance=deviance(model(start), counts))
    low, high = np.array([bounds[name] for name in names]).T
    residuals_at = _residuals_from(counts)

    def named(values: Floats) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    def residuals(values: Floats) -> Floats:
        return residuals_at(model({**start, **named(values)})).ravel()

    result = least_squares(
        residuals,
        np.clip([start[name] for name in names], low + 1e-9 * (high - low), high - 1e-9 * (high - low)),
        bounds=(low, high),
        x_scale="jac",
        ftol=1e-7,
        max_nfev=60,
    )
    # The width of each range acts as a weak prior, so a value that the counts do not fix gets a wide error.
    jacobian = np.asarray(result.jac) * (high - low)
    variance = np.diag(np.linalg.pinv(jacobian.T @ jacobian + np.eye(len(names)), rcond=1e-30, hermitian=True))
    return Fit(
        values={**start, **named(result.x)},
        errors=no_errors | named(np.sqrt(abs(variance)) * (high - low)),
        deviance=2 * float(result.cost),
    )
