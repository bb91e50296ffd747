"""Signs that a scan holds something other than it was taken for, although its fit may look good."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.special import stdtrit

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats

from .._files.sheet import Row, cell_at
from .._files.units import DECADES, NO_UNIT, canonical, is_unit
from .series import Series
from .sinusoid import Sinusoid, fit_sinusoid

_FEWEST_TO_JUDGE, _MOST_STRAYS = 10, 10
_FLAT_READINGS = 3
_FALSE_ALARMS = 1e-3
# Noise that grows with the light is this much above its rms at the maximum.
_BRIGHTEST_NOISE = 1.63
_LEAST_MISS, _MISS_OF_A_ZERO = 0.02, 3
_FAR_BETTER, _ROUNDING = 3, 1e-6
_SCALES = {"OD": DECADES["od"], "dB": DECADES["db"], "loss (dB)": -DECADES["db"]}
_MINUTES = re.compile(r"\b(arc ?)?min(utes?|uten)?\b|^['′]$", re.IGNORECASE)


def strays(angles: Floats, readings: Floats, curve: Sinusoid) -> list[int]:
    """The places of readings far off the curve of the others. Several may hide each other, so the worst go first."""
    kept, removed, found = np.ones(len(angles), bool), list[int](), 0
    # A failed reading is often written as 0, so less of a miss gives that away.
    zeros = np.flatnonzero((readings == 0) & (curve.at(angles) > _MISS_OF_A_ZERO * curve.rms + _ROUNDING * curve.mean))
    with suppress(InputError):
        for count in range(1, min(len(angles) // _FEWEST_TO_JUDGE, _MOST_STRAYS) + 1):
            worst = int(np.argmax(abs(readings - curve.at(angles)) * kept))
            removed.append(worst)
            kept[worst] = False
            curve = fit_sinusoid(angles[kept], readings[kept], curve.period)
            if abs(readings[worst] - curve.at(angles[worst])) > _largest_miss(curve, len(angles) - count):
                found = count
    return sorted({*removed[:found], *zeros.tolist()})


def _largest_miss(curve: Sinusoid, points: int) -> float:
    """That noise explains, for one more point than the curve was fitted to."""
    scatter = curve.rms * np.sqrt((points + 3) / (points - 3))
    deviations = -stdtrit(points - 3, _FALSE_ALARMS / 2 / points)
    return float(max(_BRIGHTEST_NOISE * deviations * scatter, _LEAST_MISS * curve.amplitude))


def on_the_scale(reading: Series, angles: Floats, readings: Floats, curve: Sinusoid) -> Iterator[str]:
    """For readings that were taken as linear, where no unit says that they are."""
    residual = curve.rms / curve.amplitude
    has_a_unit = any(
        is_unit(word) and canonical(word) not in NO_UNIT for word in re.split(r"[\s_()\[\]]+", reading.name)[1:]
    )
    if has_a_unit or len(angles) < _FEWEST_TO_JUDGE or residual < _ROUNDING:
        return
    residuals = {}
    for header, decades in _SCALES.items():
        exponents = decades * readings
        with suppress(InputError):
            other = fit_sinusoid(angles, 10.0 ** (exponents - exponents.max()), curve.period)
            residuals[header] = other.rms / other.amplitude
    if residuals and _FAR_BETTER * min(residuals.values()) < residual:
        yield (
            "The readings are taken as linear, but do not look it. Either the detector is not linear, or they are "
            f"logarithmic. Only if your meter was set so, head them `{min(residuals, key=residuals.__getitem__)}`."
        )


def on_saturation(readings: Floats) -> Iterator[str]:
    """A flat top, from which the other readings fall away by more than their last digit."""
    readings = readings[np.isfinite(readings)]
    levels = np.unique(readings)
    if len(levels) < _FLAT_READINGS**2 or levels[-1] - levels[-2] <= 2 * np.diff(levels).min():
        return
    top = levels[-1]
    if np.convolve(readings == top, np.ones(_FLAT_READINGS), "valid").max() >= _FLAT_READINGS:
        yield f"Several readings in a row are exactly {top:g}. If the detector saturated, the visibility is too low."


def on_minutes(angle: Series, columns: list[Series]) -> Iterator[str]:
    beside = [column for column in columns if column.index == angle.index + 1 and _MINUTES.search(column.name)]
    if beside and (angle.values == angle.values.round()).all() and 0 < beside[0].values.max() < 60:
        yield f"Column {beside[0]} is not used. If it holds minutes of arc, add them to the angles."


def remarked(data: list[Row], columns: list[Series]) -> list[int]:
    """The lines with a word, such as `dark`, in a column that most rows leave empty or fill alike."""
    lines: set[int] = set()
    for column in columns:
        cells = [cell_at(row, column.index).strip() for _, row in data]
        usual, count = Counter(cells).most_common(1)[0]
        if count > (0.8 if usual else 0.5) * len(data):
            remarks = {cell for cell in cells if cell != usual and re.search(r"[^\W\d_]{3}", cell)}
            lines |= {line for (line, _), cell in zip(data, cells, strict=True) if cell in remarks}
    return sorted(lines)
