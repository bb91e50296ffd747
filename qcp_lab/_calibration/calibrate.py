"""Measures the bench from photon counts alone."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from datetime import UTC, datetime

import numpy as np
from qcodes.station import Station

from qcp_drivers import InstrumentError
from qcp_drivers._bench import Bench, Setting
from qcp_drivers._detector import TagDetector
from qcp_drivers._live import LiveBench
from qcp_protocols import InputError, Outcome
from qcp_protocols._arrays import Counts
from qcp_protocols._optics import BenchModel

from .._acquisition.check import judge
from .._acquisition.program import CALIBRATION, Program, generator
from .._acquisition.rig import connected
from .._acquisition.run import with_seed
from .._acquisition.simulation import mock_bench
from .._acquisition.stopping import Stop
from .._acquisition.survey import corners, survey
from .._actuators import DEG_PER_V_PI, drives, is_voltage
from .._config.bench import BenchConfig
from .._config.loading import ConfigLike, load_config
from .._config.model import Config, bench_model, database_path
from .._plan import make_plan
from .._storage.database import Database
from .choice import calibration_folder
from .file import SAME_SETTING_DEG, Calibration, ElementCalibration, MeasuredResponse, wiring
from .fit import BenchFit, fit_bench
from .scans import Scan, count, take_scans


def calibrate(
    config: ConfigLike,
    *,
    database: str | os.PathLike[str] | None = None,
    station: Station | None = None,
    progress: Callable[[str], None] | None = None,
) -> Calibration:
    """Find the delays, zeros, V_π, efficiencies and visibility, and measure the response at the plan's settings.

    The scans go to the database, and the result to a new dated file that later runs of this config use.
    `progress` is told of each stage.
    """
    config, tell = with_seed(load_config(config)), progress or (lambda stage: None)
    if config.run.external:
        raise InputError(
            "Calibrating needs a source that we command. Use a config with prepare, and another change_point."
        )
    model = replace(bench_model(config), offsets_deg={}, phase_error_deg=0.0)
    identities: dict[str, str] = {}
    delays_ns: dict[str, float] = {}
    scans: list[Scan] = []
    guids: list[str] = []
    with Stop() as stop, ExitStack() as stack:
        if config.instruments.present:
            rig = stack.enter_context(connected(config, station, stop))
            live = rig.bench(None, [])
            identities, simulated = rig.identities, rig.simulated
            tell("count rates and delays")
            delays_ns, model = _time_the_channels(config, live, model, stop)
            bench: Bench = live
        else:
            bench, simulated = mock_bench(config, None, generator(config.run.seed or 0, CALIBRATION)), True
        log = stack.enter_context(closing(Database(database_path(config, database), check_stop=stop.check)))

        def measure(setting: Setting, events: int) -> Counts:
            return count(bench, setting, events, stop.check)

        def keep(scan: Scan) -> None:
            scans.append(scan)
            with stop.shielded():
                guids.append(_store(log, config, scan, simulated))
            tell(f"scan {len(scans)}: {scan.element}")

        rough = take_scans(config, drives(config), measure, keep)
        fit = fit_bench(scans, rough, model, [name for name in rough if is_voltage(config, name)])
        calibration = Calibration(
            name=config.name,
            created=datetime.now(UTC),
            simulated=simulated,
            wiring=wiring(config),
            identities=identities,
            elements={name: _element(config, name, fit) for name in rough},
            delays_ns=delays_ns,
            believed=BenchConfig.model_validate(asdict(bench_model(config))),
            bench=BenchConfig.model_validate(asdict(fit.model)),
            errors={key: error for key, error in fit.errors.items() if not key.startswith(("zero.", "gain."))},
            deviance_per_point=fit.deviance_per_point,
            responses=[],
            response_photons=2 * config.calibration.photons,
            scan_guids=guids,
        )
        responses = []
        for overlap in dict.fromkeys(config.protocol.overlaps):
            tell(f"the response at overlap {overlap:g}")
            responses += _measure_responses(config, calibration, overlap, measure)
        with stop.shielded():
            return calibration.model_copy(update={"responses": responses}).save(calibration_folder(config))


def _time_the_channels(
    config: Config, bench: LiveBench, model: BenchModel, stop: Stop
) -> tuple[dict[str, float], BenchModel]:
    """Sets the detector's delays. Also gives the model with the measured herald and background rates."""
    detector = bench.detector
    if not isinstance(detector, TagDetector):
        return {}, model
    found = survey(bench, detector, corners(config, drives(config), {}), stop.check)
    if problems := judge(detector, found)["problems"]:
        raise InstrumentError(" ".join(problems))
    if not model.heralded:
        return dict(detector.wiring.delays_ns), model
    delays_ns = {name: delay.delay_ns or 0.0 for name, delay in found.delays.items()}
    detector.wiring = replace(detector.wiring, delays_ns=delays_ns)
    return delays_ns, replace(model, herald_rate_hz=found.rates_hz["herald"], dark_rate_hz=found.background_hz)


def _store(log: Database, config: Config, scan: Scan, simulated: bool) -> str:
    rows = [
        {name: float(values[point]) for name, values in scan.values.items()}
        | {f"counts_{outcome.name.lower()}": int(counts[outcome]) for outcome in Outcome}
        for point, counts in enumerate(scan.counts)
    ]
    name = f"scan of {scan.element}"
    return log.store_curves(name, against=[scan.element], rows=rows, experiment=config.name, simulated=simulated).guid


def _element(config: Config, name: str, fit: BenchFit) -> ElementCalibration:
    drive, error_deg = fit.drives[name], fit.errors.get(f"zero.{name}")
    error = None if error_deg is None else error_deg * abs(drive.scale)
    if not is_voltage(config, name):
        return ElementCalibration(unit="deg", zero=drive.zero % 180, zero_error=error, scale=drive.scale)
    v_pi = abs(drive.scale) * DEG_PER_V_PI
    v_pi_error = v_pi * fit.errors[f"gain.{name}"]
    return ElementCalibration(
        unit="V", zero=drive.zero, zero_error=error, scale=drive.scale, v_pi=v_pi, v_pi_error=v_pi_error
    )


def _measure_responses(
    config: Config, calibration: Calibration, overlap: float, measure: Callable[[Setting, int], Counts]
) -> list[MeasuredResponse]:
    """One measurement serves all settings near it, and the most used settings come first."""
    plan = make_plan(config, overlap, calibration)
    settings, angles = Program(config, plan, calibration).settings, np.hstack(list(plan.angles_deg.values()))
    covered, responses = np.zeros(len(angles), bool), []
    for index in np.argsort(-np.bincount(plan.armed_settings), kind="stable"):
        if not covered[index]:
            covered |= abs(angles - angles[index]).max(axis=1) <= SAME_SETTING_DEG
            counts = [measure(row[index], calibration.response_photons).tolist() for row in settings]
            strength = float(plan.setting_strengths[index])
            responses.append(
                MeasuredResponse.model_validate({"overlap": overlap, "strength": strength, "counts": counts})
            )
    return responses
