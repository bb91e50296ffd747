"""Names for the array types in use, and rows of weights as shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Counts = NDArray[np.int64]
Mask = NDArray[np.bool_]
Outcomes = NDArray[np.uint8]


def row_sums(rows: Floats) -> Floats:
    """Along the last axis, which is kept. For short rows a product is several times quicker than `sum`."""
    return rows @ np.ones((rows.shape[-1], 1))


def normalised(weights: ArrayLike) -> Floats:
    """Each row along the last axis over its sum. A row of zeros stays so."""
    rows = np.asarray(weights, dtype=float)
    total = row_sums(rows)
    shares: Floats = rows / np.where(total > 0, total, 1.0)
    return shares


def look_up(table: Outcomes, index: Outcomes) -> Outcomes:
    """`table[index]`, read-only. For bytes, this is several times quicker than NumPy's indexing."""
    return np.frombuffer(index.tobytes().translate(table.tobytes().ljust(256)), np.uint8)
