"""A short measurement at the plan's own settings, held against the calibration."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcp_protocols.arrays import normalised
from qcp_protocols.optics import DIAL
from qcp_protocols.theory import MULTI

from .._analysis.cause_wording import Cause
from .._analysis.diagnosis import diagnose
from .._analysis.statistics import settings_p_value
from .._lab.program import Program
from .._planning.coupling import coupling_error
from .._planning.nulls import nulls_of, rates_as_measured, telling_settings
from .._planning.plan import Plan
from .._planning.setup import Setup
from .._records.course import Course
from .._records.record import Record
from .._records.tally import Tally
from .meter import Meter

_MOST_EVENTS = 50_000
_LEVEL = 1e-3
# A real bench is never quite as it was. A change fails the check only if it is this large as well as certain.
_WRONG_FACTOR, _WRONG_RATE, _SUCCESS, _EFFICIENCY_SHARE = 1.25, 0.002, 0.01, 0.1
_SURE_SIGMAS = 4.0
_ONLY_IN_A_RUN = ("feed_forward", "overlap", "protocol.overlap")


@dataclass(frozen=True, kw_only=True)
class OpticsCheck:
    """What a run would give now, beside what the calibration, or else the config, expects."""

    overlap: float
    success: float
    success_expected: float
    wrong_rate: float
    wrong_rate_expected: float
    null: float
    """The share of the clicks that are false, at the setting where they do most harm."""
    null_expected: float
    coincidences: dict[str, float]
    """Each detector's share of the events, at the setting where it should be brightest."""
    coincidences_expected: dict[str, float]
    p_value: float
    changed: bool
    """Whether the difference is both certain and large enough to matter."""
    causes: list[Cause]
    causes_explain: bool


def check_optics(setup: Setup, meter: Meter, *, sees_multi: bool) -> OpticsCheck:
    """Of a sweep, the middle and both ends are tested, since a fault may harm one of them alone."""
    overlaps, central = setup.config.protocol.overlaps, setup.central
    checks = []
    for overlap in dict.fromkeys([central.overlap, max(overlaps), min(overlaps)]):
        checks.append(_check_at(setup, setup.plan(central._replace(overlap=overlap)), meter, sees_multi=sees_multi))
        if checks[-1].changed:
            return checks[-1]
    return checks[0]


def _check_at(setup: Setup, plan: Plan, meter: Meter, *, sees_multi: bool) -> OpticsCheck:
    plan = replace(plan, sees_multi=sees_multi)
    record = Record(
        tally=Tally(plan), read_photons=partial(iter, ()), name="check", simulated=False, course=_mounts(setup)
    )
    program, events = Program(setup, plan), min(setup.config.calibration.photons, _MOST_EVENTS)
    measured = telling_settings(plan)
    for state, index in itertools.product((0, 1), measured):
        record.tally.add_events(index, state, meter.outcomes(program, index, state, events))
    seen, expected = normalised(record.tally.counts), plan.as_counted(plan.response)

    counts = {pair: record.tally.counts[pair] for pair in itertools.product(measured, (0, 1))}
    (success, wrong), (success_then, wrong_then) = rates_as_measured(plan, counts), plan.rates()
    clicks = list(plan.model.detectors.values())
    rows_now, rows_then = (plan.readout.clicks(one)[measured].reshape(-1, MULTI + 1) for one in (seen, expected))
    lit_now, lit_then = (rows[rows_then.argmax(axis=0)[clicks], clicks] for rows in (rows_now, rows_then))
    clearly_by = _EFFICIENCY_SHARE * lit_then + _SURE_SIGMAS * np.sqrt(lit_then / events)
    matters = (
        wrong > _WRONG_FACTOR * wrong_then + _WRONG_RATE
        or abs(success - success_then) > _SUCCESS
        or bool((abs(lit_now - lit_then) > clearly_by).any())
    )
    p_value = settings_p_value(record, expected)
    diagnosis = diagnose(record, _LEVEL, ruled_out=_ONLY_IN_A_RUN) if p_value < _LEVEL else None
    null = nulls_of(plan)[0]
    return OpticsCheck(
        overlap=plan.overlap,
        success=success,
        success_expected=success_then,
        wrong_rate=wrong,
        wrong_rate_expected=wrong_then,
        null=null.share(seen[null.setting, null.state]),
        null_expected=null.share(expected[null.setting, null.state]),
        coincidences=dict(zip(plan.model.detectors, lit_now.tolist(), strict=True)),
        coincidences_expected=dict(zip(plan.model.detectors, lit_then.tolist(), strict=True)),
        p_value=p_value,
        changed=p_value < _LEVEL and matters,
        causes=[Cause(**vars(found)) for found in diagnosis.causes] if diagnosis else [],
        causes_explain=bool(diagnosis and diagnosis.explains),
    )


def _mounts(setup: Setup) -> Course:
    """Dials and wedges move a check's counts as they do a run's."""
    scans = setup.calibration.scans if setup.calibration and setup.model.heralded else []
    return Course(
        dial_steps_deg={name: actuator.step for name, actuator in setup.actuators.items() if actuator.kind is DIAL},
        calibrated_coupling_error=coupling_error([scan.counts for scan in scans]),
    )
