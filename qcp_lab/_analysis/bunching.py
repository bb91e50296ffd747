"""How much less sure the rates are, where a setting is not the same each time. docs/statistics.md gives the method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.theory import INCONCLUSIVE, LOST

from .._records.record import Record
from .._records.stays import Scatter
from .mounts import dial_shifts, variance_of
from .statistics import CONFIDENCE

_BY_CHANCE_BELOW, _LEAST_HITS = 1e-3, 10
_FEWEST_STAYS, _A_NULL = 1.2, 0.05
# The square of a normal number has a variance of twice its mean's square. That counts as much as four stays.
_SCATTER_AT_A_NULL, _USUAL_WEIGHT = 2.0, 4.0


class Bunch(NamedTuple):
    """An outcome whose share scatters from stay to stay by more than counting and the dials explain."""

    cell: Scatter
    variance: float
    """Of its mean share, beyond what those give."""
    freedom: float


def bunches(record: Record) -> list[Bunch]:
    """For each setting, state and outcome that has any: by its stays or by its reads, whichever gives more."""
    cells = [cell for cell in map(Scatter._make, record.course.stays) if min(cell.k, cell.n - cell.k) >= _LEAST_HITS]
    found: dict[tuple[int, int, int], Bunch] = {}
    plan, shifts = record.plan, dial_shifts(record, of_one_turn=True)
    of_a_turn = variance_of(lambda response: normalised(plan.thinned(response)[..., :LOST]), plan, shifts)
    each = (_bunch(cell, len(cells), of_a_turn[cell.setting, cell.state, cell.outcome]) for cell in cells)
    for bunch in sorted(filter(None, each), key=lambda one: one.variance):
        found[bunch.cell.setting, bunch.cell.state, bunch.cell.outcome] = bunch
    return list(found.values())


def _bunch(cell: Scatter, tests: int, of_a_turn: float) -> Bunch | None:
    share, stays = cell.k / cell.n, cell.n**2 / cell.nn
    if stays < _FEWEST_STAYS:
        return None
    freedom, expected = stays - 1, share * (1 - share) / cell.n + of_a_turn / stays
    variance = (cell.kk - 2 * share * cell.nk + share**2 * cell.nn) / cell.n**2 * stays / freedom
    if chdtrc(freedom, freedom * variance / expected) > _BY_CHANCE_BELOW / tests:
        return None
    if share < _A_NULL:
        # At a null a jitter enters squared, so a few stays mostly miss the worst. Its usual scatter is added in.
        usual = _SCATTER_AT_A_NULL * share**2 / stays
        variance = max(variance, (freedom * variance + _USUAL_WEIGHT * usual) / (freedom + _USUAL_WEIGHT))
        freedom += _USUAL_WEIGHT
    return Bunch(cell, variance - expected, max(freedom, 1.0))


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
