"""Measures the bench from photon counts alone."""

import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime

import numpy as np
from qcodes.station import Station

from qcp_drivers import InstrumentError
from qcp_drivers.bench import GivesTags
from qcp_protocols import InputError, Outcome
from qcp_protocols.arrays import Floats
from qcp_protocols.optics import LINE, PHASE, TAPPED, BenchModel, Drive
from qcp_protocols.theory import WAITING

from .._config.bench import BenchConfig
from .._config.loading import ConfigLike, load_config
from .._config.model import Config
from .._lab.lab import Lab, open_lab
from .._lab.owner import Owner
from .._lab.program import Program
from .._planning.actuators import DEG_PER_V_PI, Actuator
from .._planning.calibration import SAME_SETTING_DEG, Calibration, ElementCalibration, MeasuredResponse, StoredScan
from .._planning.calibration_files import calibration_folder, newest_calibration, refuse_if_not_writable, wiring
from .._planning.comparison import comparison
from .._planning.plan import Plan
from .._planning.seeds import CALIBRATION, with_seed
from .._planning.setup import Setup, make_setup
from .._storage.database import Database
from .fit import BenchFit, fit_bench
from .lock import PhaseLock, fringe_of
from .meter import CalibrationProgress, Meter
from .scans import Misfit, Scan, events_of_the_scans, plate_with_a_wrong_gain, take_scans
from .survey import survey

_NOT_SAVED = "No calibration was saved, and the scans are in the database."
_FEWER_EVENTS, _LEAST_EVENTS = 10, 1_000


def calibrate(
    config: ConfigLike,
    *,
    database: str | os.PathLike[str] | None = None,
    station: Station | None = None,
    progress: Callable[[str], None] | None = None,
    under_way: Callable[[CalibrationProgress], None] | None = None,
) -> Calibration:
    """Find the delays, zeros, V_π, efficiencies and visibility, and measure the response at the plan's settings.

    The scans go to the database, and the result to a new dated file that later runs of this config use. Scans that
    do not fit the layout at all are an `InstrumentError`. A calibration that is merely poor has `warnings`.
    `progress` is told of each stage, and `under_way` of the events that are done and due.
    """

    def hear(event: object) -> None:
        if under_way and isinstance(event, CalibrationProgress):
            under_way(event)

    return calibrate_with(Owner(station, publish=hear), config, database, progress)


def calibrate_with(
    owner: Owner,
    config: ConfigLike,
    database: str | os.PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Calibration:
    """It publishes each `Scan`, and its `CalibrationProgress`."""
    config = with_seed(load_config(config))
    if config.run.external:
        raise InputError(
            "To calibrate, qcp-lab must set the states. Use a config with prepare, and no external change_point."
        )
    with open_lab(make_setup(config, None), owner, database) as lab:
        return calibrate_bench(lab, progress or (lambda stage: None))


def calibrate_bench(lab: Lab, tell: Callable[[str], None]) -> Calibration:
    config = lab.setup.config
    setup, previous = make_setup(config, None), _previous(config)
    refuse_if_not_writable(calibration_folder(config))
    lab.connect(purpose=CALIBRATION)
    if lab.rig:
        tell("count rates and delays")
    delays_ns, model, rate_errors = _survey_the_channels(
        lab, replace(setup.configured, offsets_deg={}, phase_error_deg=0.0)
    )
    log = lab.database()
    scans: list[Scan] = []
    guids: list[str] = []

    def keep(scan: Scan) -> None:
        scans.append(scan)
        with lab.stop.shielded():
            guids.append(_store(log, config, scan, lab.simulated))
        lab.publish(scan)
        tell(f"scan {len(scans)}: {scan.element}")

    events = config.calibration.photons
    piezo = _take_hold_of_the_phase(lab, setup, tell) if setup.piezo else {}
    meter = Meter(lab, lab.publish)
    responses_due = sum(2 * len(settings) for _, settings in _settings_to_measure(setup))
    meter.stage, meter.total_events = "scans", events_of_the_scans(setup, events) + responses_due * 2 * events
    try:
        rough = take_scans(setup, meter, events, keep)
        fit = fit_bench(scans, rough, model, sees_multi=lab.sees_multi)
    except Misfit as misfit:
        meter.expect()
        tell("other orders of the cables")
        exchange = _exchange_that_fits(setup, model, meter)
        if not exchange and (wrong_gain := plate_with_a_wrong_gain(scans, setup)):
            raise InstrumentError(f"{wrong_gain} {_NOT_SAVED}") from None
        raise InstrumentError(_refusal(misfit, exchange, setup)) from None
    calibration = Calibration(
        name=config.name,
        created=datetime.now(UTC),
        simulated=lab.simulated,
        wiring=wiring(config),
        identities=lab.identities,
        elements={name: _element(actuator, fit) for name, actuator in setup.actuators.items()} | piezo,
        delays_ns=delays_ns,
        believed=BenchConfig.model_validate(asdict(setup.configured)),
        bench=BenchConfig.model_validate(asdict(fit.model)),
        errors={key: error for key, error in fit.errors.items() if not key.startswith(("zero.", "gain."))}
        | rate_errors,
        deviance_per_point=fit.deviance_per_point,
        responses=[],
        locked_with=(config.bench.phase_walk_deg_per_root_s, every_s) if (every_s := config.run.lock_every_s) else None,
        response_photons=2 * events,
        scan_guids=guids,
        scans=[_as_stored(scan) for scan in scans],
    )
    calibrated, responses = make_setup(config, calibration), []
    meter.expect(calibrated)
    if lock := lab.keeper:
        assert isinstance(lock, PhaseLock)
        lock.aim(calibrated)
    for plan, settings in _settings_to_measure(calibrated):
        meter.stage = f"the response at overlap {plan.overlap:g}"
        tell(meter.stage)
        responses += _measure_responses(Program(calibrated, plan), settings, calibration.response_photons, meter)
    calibration = calibration.model_copy(update={"responses": responses})
    with lab.stop.shielded():
        compared = comparison(make_setup(config, calibration), previous)
        return (
            calibration.model_copy(update={"comparison": compared}).following(previous).save(calibration_folder(config))
        )


def _take_hold_of_the_phase(lab: Lab, setup: Setup, tell: Callable[[str], None]) -> dict[str, ElementCalibration]:
    """Quick scans, which need no interference, find the zeros well enough to see the fringe."""
    tell("V_π of the piezo")
    events = max(setup.config.calibration.photons // _FEWER_EVENTS, 2_000)
    try:
        setup = replace(setup, actuators=take_scans(setup, Meter(lab), events, lambda scan: None))
    except Misfit:
        # The scans proper meet it again, and look for its cause.
        return {}
    v_pi, error = fringe_of(lab, setup).v_pi()
    if setup.config.run.lock_every_s and setup.piezo:
        lab.keeper = PhaseLock(lab, replace(setup, piezo=replace(setup.piezo, drive=Drive(scale=v_pi / 180))))
    return {
        PHASE: ElementCalibration(unit="V", zero=0.0, zero_error=None, scale=v_pi / 180, v_pi=v_pi, v_pi_error=error)
    }


def _previous(config: Config) -> Calibration | None:
    """It is only for comparison, so a damaged one must not keep the bench from getting a new one."""
    with suppress(InputError):
        return newest_calibration(config)
    return None


def _exchange_that_fits(setup: Setup, model: BenchModel, meter: Meter) -> tuple[str, str] | None:
    """Takes short scans again, as if each pair of detector cables were exchanged.

    The pairs are those with the detector in the interferometer. Exchanging the other two is the same as turning the
    analyzer by 45°, which a calibration takes in its stride.
    """
    in_the_arm = set(model.optics.detectors_by_port[TAPPED:])
    events = max(setup.config.calibration.photons // _FEWER_EVENTS, _LEAST_EVENTS)
    for pair in itertools.combinations(model.detectors, 2):
        if in_the_arm.intersection(pair):
            meter.exchanged = pair
            meter.stage = f"trying {pair[0]} and {pair[1]} exchanged"
            meter.total_events = meter.events + events_of_the_scans(setup, events)
            scans: list[Scan] = []
            with suppress(Misfit):
                rough = take_scans(setup, meter, events, scans.append)
                fit_bench(scans, rough, model)
                return pair
    return None


def _refusal(misfit: Misfit, exchange: tuple[str, str] | None, setup: Setup) -> str:
    if exchange:
        advice = (
            f"The scans fit if the cables of the detectors {exchange[0]} and {exchange[1]} are exchanged. "
            "Exchange them, or their numbers in instruments.detector.channels, and calibrate again."
        )
    else:
        steady = "the interferometer is stable" if setup.model.optics.arm else "the source gives one polarization"
        advice = (
            "No exchange of two detector cables would fit. Check the layout, that each element is in the beam, "
            f"that the coupling into the fibres is steady, and that {steady}."
        )
        if setup.by_hand:
            advice = f"One dial that was not at its reading is enough for that, so first calibrate again. {advice}"
    return f"{misfit} {advice} {_NOT_SAVED}"


def _as_stored(scan: Scan) -> StoredScan:
    values = {name: told.tolist() for name, told in scan.values.items()}
    return StoredScan(element=scan.element, values=values, counts=scan.counts.tolist())


def _survey_the_channels(lab: Lab, model: BenchModel) -> tuple[dict[str, float], BenchModel, dict[str, float]]:
    """Sets the detector's delays. Also gives the model with the measured herald and background rates, and errors."""
    found = survey(lab)
    if found.problems:
        raise InstrumentError(" ".join(found.problems))
    detector = lab.detector(GivesTags)
    if detector and model.heralded:
        detector.wiring = replace(detector.wiring, delays_ns=found.delays_ns)
    rates = {} if found.source_rate_hz is None else {"herald_rate_hz": found.source_rate_hz}
    errors = {}
    for name, (rate, error) in found.background_hz.items():
        rates[f"dark_rate_hz.{name}"] = rate
        errors[f"dark_rate_hz.{name}"] = error
    return dict(detector.wiring.delays_ns) if detector else {}, model.changed(rates), errors


def _store(log: Database, config: Config, scan: Scan, simulated: bool) -> str:
    rows = [
        {name: float(values[point]) for name, values in scan.values.items()}
        | {f"counts_{outcome.name.lower()}": int(counts[outcome]) for outcome in Outcome}
        for point, counts in enumerate(scan.counts)
    ]
    name = f"scan of {scan.element}"
    return log.store_curves(name, against=[scan.element], rows=rows, experiment=config.name, simulated=simulated).guid


def _element(actuator: Actuator, fit: BenchFit) -> ElementCalibration:
    name = actuator.name
    drive, error_deg = fit.drives[name], fit.errors.get(f"zero.{name}")
    error = None if error_deg is None else error_deg * abs(drive.scale)
    if actuator.kind is LINE:
        return ElementCalibration(unit="level", zero=drive.zero, zero_error=error, scale=drive.scale)
    if actuator.kind.is_plate:
        return ElementCalibration(unit="deg", zero=drive.zero % 180, zero_error=error, scale=drive.scale)
    v_pi = abs(drive.scale) * DEG_PER_V_PI
    v_pi_error = v_pi * fit.errors[f"gain.{name}"]
    return ElementCalibration(
        unit="V", zero=drive.zero, zero_error=error, scale=drive.scale, v_pi=v_pi, v_pi_error=v_pi_error
    )


def _settings_to_measure(setup: Setup) -> Iterator[tuple[Plan, list[int]]]:
    """One measurement serves all settings near it, in any run at its overlap. The most used settings come first.

    By hand only one run's settings are measured. The others take the fitted model's response.
    """
    measured: dict[float, list[Floats]] = {}
    for plan in [setup.plan()] if setup.by_hand else setup.plans():
        angles, chosen = np.hstack(list(plan.angles_deg.values())), []
        covered, known = np.zeros(len(angles), bool), measured.setdefault(plan.overlap, [])
        for earlier in known:
            covered |= abs(angles - earlier).max(axis=1) <= SAME_SETTING_DEG
        uses = np.bincount([WAITING, *plan.strategy.first_settings], minlength=plan.settings)
        for index in np.argsort(-uses, kind="stable").tolist():
            if not covered[index]:
                covered |= abs(angles - angles[index]).max(axis=1) <= SAME_SETTING_DEG
                chosen.append(index)
                known.append(angles[index])
        if chosen:
            yield plan, chosen


def _measure_responses(program: Program, settings: list[int], events: int, meter: Meter) -> list[MeasuredResponse]:
    plan, responses = program.plan, []
    for index in settings:
        from_zero, from_phi = (meter.outcomes(program, index, state, events).tolist() for state in (0, 1))
        strength = float(plan.strategy.strengths[index])
        rounding = {name: angles[index].tolist() for name, angles in plan.rounding_deg.items()}
        responses.append(
            MeasuredResponse(
                overlap=plan.overlap,
                strength=strength,
                tilt_deg=float(plan.strategy.tilts_deg[index]),
                counts=(from_zero, from_phi),
                rounding_deg=rounding,
            )
        )
    return responses
