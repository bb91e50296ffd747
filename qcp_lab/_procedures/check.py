"""Is the bench ready for a night?"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from qcodes.station import Station

from qcp_drivers.bench import Assumption, GivesTags
from qcp_protocols.optics import PHASE

from .._analysis.cause_wording import diagnosis_text
from .._config.loading import ConfigLike
from .._files.words import percent, with_error
from .._lab.lab import Lab, open_lab
from .._lab.owner import Owner
from .._lab.program import Program
from .._planning.calibration import is_poor_visibility
from .._planning.guards import wrong_share
from .._planning.seeds import CHECK
from .._planning.setup import Setup, configured_actuator, load_setup
from .first_contact import look_for_a_sorted_order, look_for_stale_light, time_each_element
from .lock import NoFringe, PhaseLock, fringe_of
from .meter import Meter
from .optics_check import OpticsCheck, check_optics
from .survey import Survey, survey, survey_settings

_EVENTS = 2_000
_MOSTLY_WRONG, _V_PI_WITHIN, _RATE_WITHIN_A_FACTOR = 0.5, 0.25, 3


@dataclass(frozen=True, kw_only=True)
class CheckReport:
    """`problems` would stop a run or spoil it. `warnings` deserve a look first, and a calibration mends most."""

    simulated: bool
    devices: dict[str, str]
    ranges: dict[str, dict[str, Any]]
    """For each element: the `low` and `high` that the plan needs, their `unit`, and its `limits`."""
    rates_hz: dict[str, float]
    delays_ns: dict[str, float | None]
    calibration: str | None
    optics: OpticsCheck | None
    """None where something else had to be mended first, or the source is external."""
    problems: list[str]
    warnings: list[str]
    assumptions: list[Assumption] = field(default_factory=list)
    """What qcp_lab takes for granted about the instruments, each with the result of its test."""

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}


def verdict_of(report: CheckReport) -> str:
    if not report.ok:
        return "The bench is NOT ready."
    if report.warnings:
        return "The instruments work, but see to the warnings before you run."
    if report.optics:
        return f"The bench works, with the calibration {report.calibration}."
    return "The instruments work. With an external source the states are unknown, so the optics were not tested."


@dataclass(kw_only=True)
class _Findings:
    rates_hz: dict[str, float]
    delays_ns: dict[str, float | None]
    optics: OpticsCheck | None = None
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    assumptions: list[Assumption] = field(default_factory=list)

    def add(self, assumptions: list[Assumption]) -> None:
        self.assumptions += assumptions
        for one in assumptions:
            if one.holds is False:
                texts = self.problems if one.spoils_a_run else self.warnings
                texts.append(f"An assumption FAILED ({one.device}): {one.claim}. {one.found}")


def check(config: ConfigLike, *, station: Station | None = None) -> CheckReport:
    """Hold the plan against every limit, connect, identify, light each detector, and test optics and drivers.

    The plates are homed and moved. A config without instruments checks its mock.
    """
    return check_with(Owner(station), config)


def check_with(owner: Owner, config: ConfigLike) -> CheckReport:
    with open_lab(load_setup(config), owner) as lab:
        return check_bench(lab)


def check_bench(lab: Lab) -> CheckReport:
    setup = lab.setup
    planned = [setting for plan in setup.plans() for setting in Program(setup, plan).every_setting()]
    ranges: dict[str, dict[str, Any]] = {}
    for name, actuator in setup.actuators.items():
        values = [setting.values[name] for setting in planned]
        limits = actuator.limits if lab.rig else None
        ranges[name] = {"low": min(values), "high": max(values), "unit": actuator.kind.unit, "limits": limits}
    lab.connect(planned, purpose=CHECK)
    found = _examine(lab)
    if lab.rig and lab.live:
        found.add(time_each_element(setup, lab.live) + lab.rig.assumptions())
    found.problems += lab.changed_devices()
    label = setup.calibration.label if setup.calibration else None
    return CheckReport(simulated=lab.simulated, devices=lab.identities, ranges=ranges, calibration=label, **vars(found))


def _examine(lab: Lab) -> _Findings:
    setup, seen = lab.setup, survey(lab)
    found = _Findings(rates_hz=seen.rates_hz, delays_ns={role: one.delay_ns for role, one in seen.delays.items()})
    found.problems += seen.problems if seen.rates_hz else _silent_detectors(lab)
    can_count = not found.problems
    if detector := lab.detector(GivesTags):
        can_count = _examine_the_delays(setup, detector, seen, found)
    found.warnings += _unexpected_rate(setup, seen.source_rate_hz)
    if can_count and lab.live and not seen.rates_hz:
        found.add([look_for_a_sorted_order(lab, lab.live)])
    if not can_count or setup.config.run.external:
        return found
    if setup.piezo is None or _examine_the_piezo(lab, found):
        meter = Meter(lab)
        found.optics = check_optics(setup, meter, sees_multi=lab.sees_multi)
        _judge_the_optics(setup, found.optics, found)
        if lab.live:
            found.add(look_for_stale_light(setup, lab.live, meter))
    return found


def _unexpected_rate(setup: Setup, seen: float | None) -> list[str]:
    believed = setup.model.herald_rate_hz
    if not seen or 1 / _RATE_WITHIN_A_FACTOR <= seen / believed <= _RATE_WITHIN_A_FACTOR:
        return []
    source = "the calibration" if setup.calibration else "bench.herald_rate_hz"
    if not setup.model.heralded:
        return [f"The laser gives {seen / believed:.2g} times the clicks that {source} leads one to expect."]
    return [
        f"There are {seen:,.0f} heralds a second, against {believed:,.0f} by {source}. "
        "The accidentals, the time of a run and the test for a dark source all depend on that."
    ]


def _examine_the_piezo(lab: Lab, found: _Findings) -> bool:
    """Whether the optics can be judged. If the config locks, the lock is on from here."""
    setup = lab.setup
    assert setup.piezo is not None
    believed, claim = 180 * setup.piezo.drive.scale, "The piezo moves the phase as believed, and it can be locked"
    try:
        v_pi, error = fringe_of(lab, setup).v_pi()
        if setup.config.run.lock_every_s:
            lab.keeper = PhaseLock(lab, setup)
            lab.keeper.keep()
    except NoFringe as cause:
        # Zeros that are not known yet can hide a fringe.
        matters = bool(setup.calibration and setup.config.run.lock_every_s)
        found.add([Assumption(device=PHASE, claim=claim, holds=False, found=str(cause), spoils_a_run=matters)])
        lab.keeper = None
        return not setup.config.run.lock_every_s
    text = f"Its V_π is {with_error(v_pi, error)} V, against {believed:.3g} V."
    found.add([Assumption(device=PHASE, claim=claim, holds=abs(v_pi / believed - 1) < _V_PI_WITHIN, found=text)])
    return True


def _examine_the_delays(setup: Setup, detector: GivesTags, seen: Survey, found: _Findings) -> bool:
    """Whether coincidences can be counted."""
    wiring, late = detector.wiring, []
    for role, delay in seen.delays.items():
        channel = f"{detector.name}: {detector.describe(role)}"
        if 4 * (delay.width_ns or 0.0) > wiring.window_ns:
            found.warnings.append(f"{channel} spreads by {delay.width_ns:.1f} ns. Widen bench.window_ns.")
        if delay.delay_ns is not None and wiring.is_off(role, delay.delay_ns):
            late.append(f"{channel} is {delay.delay_ns:.1f} ns late, not {wiring.after_herald_ns(role):.1f} ns.")
    if found.problems:
        return False
    if late and not setup.calibration:
        found.warnings += [f"{text} Run calibrate." for text in late]
        return False
    if late:
        found.problems += [f"{text} That has changed since the calibration." for text in late]
        # With the delays as they are now, the optics can still show whether cables were exchanged.
        detector.wiring = replace(wiring, delays_ns=seen.delays_ns)
    return True


def _silent_detectors(lab: Lab) -> list[str]:
    setup, name = lab.setup, lab.live.detector.name if lab.live else "The mock"
    if lab.rig is None:
        # The mock's external source would send |0⟩ alone, so its `prepare` is turned like any other.
        setup = replace(setup, actuators={"prepare": configured_actuator(setup.config, "prepare"), **setup.actuators})
    counts = np.sum([Meter(lab).count(setting, _EVENTS) for setting in survey_settings(setup)], axis=0)
    silent = [role for role, click in setup.model.detectors.items() if not counts[click]]
    return [f"{name}: detector {role} is dead: it never clicked." for role in silent]


def _judge_the_optics(setup: Setup, optics: OpticsCheck, found: _Findings) -> None:
    at = f" at c = {optics.overlap:g}" if len(setup.config.protocol.overlaps) > 1 else ""
    now = f"A run{at} would now have a P_s of {optics.success:.3f} and a wrong rate of {percent(optics.wrong_rate)}"
    against = f"{now}, against {optics.success_expected:.3f} and {percent(optics.wrong_rate_expected)}"
    cause = diagnosis_text(optics.causes, explains=optics.causes_explain)
    if setup.calibration is None:
        if optics.changed and _is_beyond_a_calibration(optics):
            found.problems.append(f"{against} by the config. No calibration would mend that. {cause}")
        elif optics.changed:
            found.warnings.append(f"The bench is not calibrated. {against} by the config. Run calibrate.")
        else:
            found.warnings.append(
                "The bench is not calibrated, though its optics behave as the config says. Run calibrate."
            )
    elif optics.changed:
        found.problems.append(f"The optics have changed since the calibration. {against} then. {cause}")
    elif setup.calibration.warnings:
        poor = " ".join(setup.calibration.warnings)
        found.problems.append(
            f"The bench is as calibrated, but that is POOR. {poor} {now}. Align it, and calibrate again."
        )
    if not (found.problems or optics.changed) and wrong_share(optics.success, optics.wrong_rate) > _MOSTLY_WRONG:
        found.warnings.append(f"{now}, so most verdicts would be wrong. `qcp-lab predict` says what to change.")


def _is_beyond_a_calibration(optics: OpticsCheck) -> bool:
    """Whether the counts can only mean exchanged cables or a poor visibility. Unknown zeros can mimic much."""
    mendable = {
        cause.rival_of or cause.parameter
        for cause in optics.causes
        if cause.parameter.startswith(("offsets", "reversed"))
    }
    certain = [cause for cause in optics.causes if cause.rival_of is None and cause.parameter not in mendable]
    return optics.causes_explain and any(
        cause.parameter.startswith("swapped")
        or (cause.parameter == "visibility" and is_poor_visibility(cause.estimate + 3 * cause.error, cause.believed))
        for cause in certain
    )
