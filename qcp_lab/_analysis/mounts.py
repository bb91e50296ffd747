"""How far dials and wedges may have moved a run's response. docs/statistics.md gives the method.

Each independent error is a shift of the response by one standard deviation, by [setting, state, outcome].
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from qcp_protocols.arrays import Floats
from qcp_protocols.theory import LOST, MULTI, WAITING

from .._planning.coupling import coupling_error
from .._planning.plan import Plan, rates_of
from .._records.record import Record
from .._records.stays import Scatter

Shifts = list[Floats]
_STEP = 1e-3
# A coupling that moves by more than this is a fault, and no excuse for a disagreement.
_MOST_TOLERATED_COUPLING = 0.08


def turn_errors_deg(record: Record) -> dict[str, float]:
    """One standard deviation, for each plate that was turned by hand."""
    return {name: step / math.sqrt(12) for name, step in record.course.dial_steps_deg.items()}


def dial_shifts(record: Record, *, of_one_turn: bool = False) -> Shifts:
    """Of the mean over the run's turns, or of a single one."""
    plan, shifts, curvatures = record.plan, [], []

    def response(name: str, by_deg: float) -> Floats:
        return plan.readout.outcomes(plan.model.response(plan.reached_deg | {name: plan.reached_deg[name] + by_deg}))

    for name, error_deg in turn_errors_deg(record).items():
        below, at, above = (response(name, by_deg) for by_deg in (-error_deg, 0.0, error_deg))
        for cells, turns in _readings(record, name):
            shifts.append(cells[..., None] * (above - below) / 2 / math.sqrt(1 if of_one_turn else turns))
        curvatures.append((above + below) / 2 - at)
    # At a null an error enters squared, and does not average out. A normal square's rms is √3 times its mean.
    return [*shifts, math.sqrt(3) * np.sum(curvatures, axis=0)] if shifts else []


def _readings(record: Record, name: str) -> Iterator[tuple[Floats, float]]:
    """The settings, in one state, that share a reading of this dial, and how many equal turns they are worth."""
    readings, used = record.plan.reached_deg[name].round(6), record.tally.counts.any(axis=-1)
    stays = [cell for cell in map(Scatter._make, record.course.stays) if cell.n and not cell.by_read]
    for state in (0, 1):
        for reading in np.unique(readings[:, state]):
            cells = (readings == reading) & (np.arange(2) == state)
            here = [cell for cell in stays if cells[cell.setting, cell.state]]
            if (readings[used] == reading).all():
                turns = 1.0
            elif record.schedule != "batched":
                turns = max(int(record.tally.totals[0]) / record.plan.hypotheses, 1.0)
            elif name == "prepare" or not here:
                turns = max(len(record.course.blocks), 1)
            else:
                turns = float(np.average([one.n**2 / one.nn for one in here], weights=[one.n for one in here]))
            yield cells, turns


def coupling_of(record: Record) -> float:
    """As the run's own sums and those of its overlap show it, or those of its calibration if that is more."""
    plan, series = record.plan, [np.array(counts.clicks) for counts in record.course.overlap_counts]
    if record.has_losses and record.has_thinned and plan.model.heralded and not plan.settling_losses:
        series.append(plan.readout.clicks(record.tally.counts))
    return max(coupling_error(series), record.course.calibrated_coupling_error)


def coupling_shifts(plan: Plan, error: float) -> Shifts:
    """A wedge in `prepare` goes with the state, and any other with the setting. The armed settings go together.

    No sum shows the part that all poses share, so that is taken to be as large.
    """
    if not error:
        return []
    clicks, shifts = plan.readout.clicks(plan.response), []
    waiting, changed = (np.arange(plan.settings) == WAITING)[:, None], np.array([False, True])
    for click in plan.model.detectors.values():
        from_the_lost = np.eye(MULTI + 1)[click] - np.eye(MULTI + 1)[LOST]
        for cells in (waiting, ~waiting, changed, ~changed, np.ones(2, bool)):
            shifts.append(plan.readout.outcomes(error * (cells * clicks[..., click])[..., None] * from_the_lost))
    return shifts


def tolerated_shifts(record: Record) -> Shifts:
    """Between a sound run and its prediction. A calibration measured each response after one turn."""
    in_the_prediction = dial_shifts(record, of_one_turn=True) if math.isfinite(record.plan.response_photons) else []
    coupling = min(coupling_of(record), _MOST_TOLERATED_COUPLING)
    return [*dial_shifts(record), *in_the_prediction, *coupling_shifts(record.plan, coupling)]


def variance_of(quantity: Callable[[Floats], Floats], plan: Plan, shifts: Shifts) -> Floats:
    """Of anything that follows from the response."""
    return np.asarray(np.square(_effects(quantity, plan, shifts)).sum(axis=0))


def covariance_of_rates(plan: Plan, prior: Floats, shifts: Shifts) -> Floats:
    """Of P_s and the wrong rate."""
    if not shifts:
        return np.zeros((2, 2))
    effects = _effects(lambda response: rates_of(plan.verdicts(response), prior), plan, shifts)
    return effects.T @ effects


def _effects(quantity: Callable[[Floats], Floats], plan: Plan, shifts: Shifts) -> Floats:
    as_it_is = quantity(plan.response)
    moved = [quantity(np.maximum(plan.response + _STEP * shift, 0.0)) - as_it_is for shift in shifts]
    return np.reshape(moved, (len(shifts), *as_it_is.shape)) / _STEP


def basis_with(basis: Floats | float, shares: Floats, variance: Floats) -> Floats:
    """How many events a predicted share is worth, if it has this variance beside that of a count of `basis`."""
    one_event = np.maximum(shares * (1 - shares), np.sqrt(variance)) + 1e-300
    with np.errstate(divide="ignore"):
        return np.where(variance > 1e-20, 1 / (1 / basis + variance / one_event), basis)
