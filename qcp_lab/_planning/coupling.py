"""Whether the fibres' coupling moves from pose to pose. docs/statistics.md gives the method."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri, stdtrit

from qcp_protocols.theory import LOST, MULTI

_BY_CHANCE_BELOW, _LEAST_CLICKS = 5e-3, 100
# Second photons and dead time move a sum by about this much.
_LEAST_ERROR = 0.002


def coupling_error(series: Sequence[ArrayLike]) -> float:
    """One standard deviation of a detector's coupling at a pose, as a share of it. 0 where counting explains all.

    Each series has the heralds of some poses, by [pose, click]. With a steady coupling, some efficiencies make the
    weighted sum of the clicks the same throughout a series. They are fitted, so that a wrong belief is no wedge.
    """
    tables = [np.reshape(one, (-1, MULTI + 1)) for one in series]
    tables = [table[lit] for table in tables if (lit := table[:, :LOST].sum(axis=1) >= _LEAST_CLICKS).any()]
    if not tables:
        return 0.0
    counts = np.concatenate(tables)
    heralds, clicks = counts.sum(axis=1), counts[:, :LOST].sum(axis=1)
    light = counts[:, :LOST] * ((clicks + counts[:, MULTI]) / clicks / heralds)[:, None]
    # The first series sums to 1, and each other to a level of its own.
    belongs = np.repeat(np.eye(len(tables)), [len(table) for table in tables], axis=0)
    terms, wanted = np.hstack([light, -belongs[:, 1:]]), belongs[:, 0]
    variance = 1 / clicks
    for _ in range(2):
        fitted, _, rank, _ = np.linalg.lstsq(terms / np.sqrt(variance)[:, None], wanted / np.sqrt(variance))
        parts = light * fitted[:LOST]
        variance = abs(parts @ fitted[:LOST] - parts.sum(axis=1) ** 2) / heralds + _LEAST_ERROR**2
    freedom, chi_squared = len(counts) - rank, ((terms @ fitted - wanted) ** 2 / variance).sum()
    if freedom < 1 or chdtrc(freedom, chi_squared) > _BY_CHANCE_BELOW:
        return 0.0
    # What the χ² would gain if every coupling were off by its whole size.
    gain = freedom * np.mean((parts**2).sum(axis=1) / variance)
    return math.sqrt((chi_squared - freedom) / gain) * float(stdtrit(freedom, 0.975) / ndtri(0.975))
