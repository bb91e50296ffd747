"""Names for the array types in use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Counts = NDArray[np.int64]
Mask = NDArray[np.bool_]
Outcomes = NDArray[np.uint8]
