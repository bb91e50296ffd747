"""Numbers in a scan that are not what the light gave."""

import numpy as np

from qcp_protocols.arrays import Floats, Mask

# SCPI gives 9.9e37 for an overload and 9.91e37 for no reading. Other instruments fill their display or their word.
_SCPI_OVERLOAD = 1e30
_FULL_SCALE = (999, 9_999, 99_999, 999_999, 9_999_999, 32_767, 32_768, 65_535, 2**31 - 1, 2**31, 2**32 - 1)
_STUCK_READINGS, _FLAT_READINGS, _MANY_COUNTS = 4, 3, 100


def overloads(values: Floats) -> Mask:
    """Where the instrument wrote its value for "out of range" in place of a reading."""
    size = np.nan_to_num(abs(values))
    suspect = (size >= _SCPI_OVERLOAD) | np.isin(np.floor(size), _FULL_SCALE)
    others = size[~suspect].max(initial=0)
    is_stuck = np.count_nonzero(suspect & (size > others)) >= _STUCK_READINGS
    return np.asarray(suspect & (size > (others if is_stuck else 3 * others)))


def failed_counts(readings: Floats) -> Mask:
    """A script may write −1 where its counter gave no answer."""
    others = readings[np.isfinite(readings) & (readings != -1)]
    are_counts = len(others) > 0 and (others == abs(others).round()).all() and np.median(others) > _MANY_COUNTS
    return np.asarray((readings == -1) & are_counts)


def on_saturation(readings: Floats) -> list[str]:
    """A flat top, from which the other readings fall away by more than their last digit."""
    readings = readings[np.isfinite(readings)]
    levels = np.unique(readings)
    if len(levels) < _FLAT_READINGS**2 or levels[-1] - levels[-2] <= 2 * np.diff(levels).min():
        return []
    at_the_top = np.convolve(readings == levels[-1], np.ones(_FLAT_READINGS), "valid")
    if at_the_top.max() < _FLAT_READINGS:
        return []
    return [
        f"Several readings in a row are exactly {levels[-1]:g}. If the detector saturated, the visibility is too low."
    ]
