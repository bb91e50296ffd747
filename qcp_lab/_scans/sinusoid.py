"""The fit of a plate or polarizer scan: y = mean · (1 + visibility · cos(2π · (x − maximum) / period))."""

from dataclasses import dataclass

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Sinusoid:
    """Errors are one standard deviation, from the scatter about the curve."""

    period: float
    maximum: float
    maximum_error: float
    mean: float
    amplitude: float
    visibility_error: float
    rms: float

    @property
    def minimum(self) -> float:
        return (self.maximum + self.period / 2) % self.period

    @property
    def visibility(self) -> float:
        return self.amplitude / self.mean

    def at(self, x: Floats) -> Floats:
        return self.mean + self.amplitude * np.cos(2 * np.pi * (x - self.maximum) / self.period)


def fit_sinusoid(x: Floats, y: Floats, period: float) -> Sinusoid:
    """Unweighted least squares at a fixed period, which is linear."""
    phase = 2 * np.pi * x / period
    design = np.column_stack([np.ones_like(x), np.cos(phase), np.sin(phase)])
    if len(x) < 4 or np.linalg.matrix_rank(design, tol=1e-6) < 3:
        raise InputError(f"A fit needs four points, at three or more different angles within a period of {period:g}.")
    inverse = np.linalg.pinv(design)
    mean, a, b = inverse @ y
    residuals, amplitude = y - design @ [mean, a, b], float(np.hypot(a, b))
    if not amplitude > 1e-9 * abs(y).max() or mean == 0:
        raise InputError(f"The readings do not vary with a period of {period:g} about a mean other than 0.")
    covariance = inverse @ inverse.T * (residuals @ residuals) / (len(x) - 3)
    of_maximum = np.array([0, -b, a]) / amplitude**2 * period / (2 * np.pi)
    of_visibility = np.array([-amplitude / mean, a / amplitude, b / amplitude]) / mean
    return Sinusoid(
        period=period,
        maximum=float(np.arctan2(b, a) * period / (2 * np.pi) % period),
        maximum_error=float(np.sqrt(abs(of_maximum @ covariance @ of_maximum))),
        mean=float(mean),
        amplitude=amplitude,
        visibility_error=float(np.sqrt(abs(of_visibility @ covariance @ of_visibility))),
        rms=float(np.sqrt(np.mean(residuals**2))),
    )
