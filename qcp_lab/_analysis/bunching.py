"""How much less sure the rates are, where a setting is not the same each time. docs/statistics.md gives the method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from qcp_protocols.arrays import Floats
from qcp_protocols.theory import INCONCLUSIVE, LOST

from .._records.record import Record
from .._records.stays import Scatter
from .statistics import CONFIDENCE

_BY_CHANCE_BELOW, _LEAST_HITS = 1e-3, 10


class Bunch(NamedTuple):
    """An outcome whose share scatters from stay to stay by more than counting explains."""

    cell: Scatter
    variance: float
    """Of its mean share, beyond that of counting."""
    freedom: float


def bunches(record: Record) -> list[Bunch]:
    cells = [
        cell
        for cell in map(Scatter._make, record.stays)
        if cell.stays > 1 and min(cell.k, cell.n - cell.k) >= _LEAST_HITS
    ]
    found = []
    for cell in cells:
        share, stays = cell.k / cell.n, cell.n**2 / cell.nn
        if stays < 1.2:
            continue
        variance = (cell.kk - 2 * share * cell.nk + share**2 * cell.nn) / cell.n**2 * stays / (stays - 1)
        counting = share * (1 - share) / cell.n
        if chdtrc(stays - 1, (stays - 1) * variance / counting) < _BY_CHANCE_BELOW / len(cells):
            found.append(Bunch(cell, variance - counting, max(stays - 1, 1.0)))
    return found


def widened(variance: Floats, record: Record, response: Floats, rates: Callable[[Floats], Floats]) -> Floats:
    """The variances of P_s and the wrong rate, with the bunches, and raised for how few stays tell of those."""
    parts, freedoms = [], []
    for cell, excess, freedom in bunches(record):
        nudged = response.copy()
        row = nudged[cell.setting, cell.state]
        # A rare outcome is made less rare, at the cost of I.
        step = 1e-6 * row[:LOST].sum() * (1 if row[INCONCLUSIVE] > row[cell.outcome] else -1)
        row[[cell.outcome, INCONCLUSIVE]] += step, -step
        parts.append(((rates(nudged) - rates(response)) / 1e-6) ** 2 * excess)
        freedoms.append(freedom)
    if not parts:
        return variance
    total = variance + np.sum(parts, axis=0)
    freedom_of_all = total**2 / ((np.square(parts) / np.array(freedoms)[:, None]).sum(axis=0) + 1e-300)
    tail = (1 + CONFIDENCE) / 2
    return np.asarray(total * (stdtrit(np.clip(freedom_of_all, 1, 1e9), tail) / ndtri(tail)) ** 2)
