"""Starting an experiment, and taking up one that stopped."""

import json
import logging
import os
import secrets
import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qcodes.station import Station

from qcp_protocols import InputError
from qcp_protocols._angles import offset_period_deg

from .._actuators import DEG_PER_V_PI, drives
from .._analysis.evaluate import evaluate
from .._analysis.record import record_from_log
from .._analysis.result import RunResult
from .._calibration.choice import calibration_folder, choose_calibration
from .._calibration.file import Calibration
from .._config.document import Document
from .._config.loading import ConfigLike, load_config, validate
from .._config.model import Config, bench_model, database_path
from .._errors import StorageError
from .._plan import make_plan
from .._storage.liveness import writing
from .._storage.reader import StoredRun, read_log
from .._text import did_you_mean
from .program import Program
from .run_log import RunProgress
from .simulation import estimate_bench_times
from .sweep import Job, Sweep

_log = logging.getLogger(__name__)
_REALIGNED_DEG = 0.2


def run(
    config: ConfigLike,
    *,
    dry_run: bool = False,
    database: str | os.PathLike[str] | None = None,
    station: Station | None = None,
    progress: Callable[[RunProgress], None] | None = None,
) -> list[RunResult]:
    """Run the experiment, once for each overlap, on the config's instruments or else on the mock.

    `dry_run` uses the mock whatever the config says, and estimates the time on the bench under each schedule.
    `station` lends instruments that are open already. `progress` is called after each save.
    Raises `RunInterrupted` or `RunFailed`, with the hardware safe and the finished trials saved.
    """
    config = with_seed(load_config(config))
    # A calibration describes the instruments, and the mock that stands in for them is built from the config alone.
    calibration = None if dry_run and config.instruments.present else choose_calibration(config)
    if calibration and calibration.overruled(bench_model(config)):
        _log.warning("Predicting from the calibration %s.", calibration.describe(bench_model(config)))
    elif config.instruments.present and not (calibration or dry_run or config.calibration.use.lower() == "none"):
        _log.warning(
            "%s holds no calibration of %r. The config's zeros and delays are used.",
            calibration_folder(config),
            config.name,
        )
    programs = [Program(config, make_plan(config, c, calibration), calibration) for c in config.protocol.overlaps]
    sweep = Sweep(
        config=config,
        calibration=calibration,
        jobs=[Job(program=program) for program in programs],
        path=database_path(config, database),
        sweep_id=uuid.uuid4().hex,
        on_mock=dry_run or not config.instruments.present,
        station=station,
        watch=progress,
        identities={},
    )
    for program in programs:
        _ = program.plan.predicted  # A plan that can never end is refused here, before there is a database.
    with writing(sweep.path, sweep.sweep_id):
        results = sweep.execute()
    if not dry_run:
        return results
    return [
        replace(
            result,
            estimated_bench_time_s=estimate_bench_times(
                config, program, {config.run.schedule: result.bench_time_s or 0}
            ),
        )
        for result, program in zip(results, programs, strict=True)
    ]


def with_seed(config: Config) -> Config:
    seed = secrets.randbits(32) if config.run.seed is None else config.run.seed
    return config.model_copy(
        update={"run": config.run.model_copy(update={"seed": seed, "lost_photon": config.run.rule})}
    )


def resume(
    database: str | os.PathLike[str],
    *,
    run_id: int | None = None,
    addresses: Mapping[str, str] | None = None,
    station: Station | None = None,
    progress: Callable[[RunProgress], None] | None = None,
) -> list[RunResult]:
    """Top a run, and the rest of its sweep, up to its target, with the config and calibration stored in it.

    Without `run_id` it is the latest unfinished one. `addresses` moves devices to other ports, by name.
    A finished run is left as it is.
    """
    path = Path(database)
    stored = _sweep_to_resume(path, run_id)
    if _finished(stored):
        _log.warning("Run %d is finished, so there is nothing to resume.", stored[-1].parts[0].run_id)
        with read_log(path) as log:
            level = stored[0].config["analysis"]["level"]
            return [evaluate(record_from_log(log, one), level=level, with_diagnosis=False) for one in stored]

    header = stored[0].header
    with writing(path, header.sweep), read_log(path) as log:
        # Read again under the lock: another process may have been at this run a moment ago.
        stored = log.runs(stored[0].parts[0].run_id, whole_sweep=True)
        config, calibration = _as_stored(path, stored, addresses or {})
        begun, jobs = {one.header.index: one for one in stored}, []
        for index, overlap in enumerate(config.protocol.overlaps):
            if (one := begun.get(index)) is None:
                jobs.append(Job(program=Program(config, make_plan(config, overlap, calibration), calibration)))
            else:
                program, record = Program(config, one.plan, calibration), record_from_log(log, one)
                jobs.append(Job(program=program, earlier=record, parts=len(one.parts), last_guid=one.parts[-1].guid))
        log.close()
        return Sweep(
            config=config,
            calibration=calibration,
            jobs=jobs,
            path=path,
            sweep_id=header.sweep,
            on_mock=header.on_mock,
            station=station,
            watch=progress,
            identities=next((one.identities for one in stored if one.identities), {}),
        ).execute()


def _finished(sweep: list[StoredRun]) -> bool:
    return len(sweep) == sweep[0].header.runs and all(one.status == "completed" for one in sweep)


def _sweep_to_resume(path: Path, run_id: int | None) -> list[StoredRun]:
    sweeps: dict[str, list[StoredRun]] = {}
    with read_log(path) as log:
        for one in log.runs(run_id, whole_sweep=True):
            sweeps.setdefault(one.header.sweep, []).append(one)
    unfinished = [sweep for sweep in sweeps.values() if not _finished(sweep)]
    chosen = (unfinished or list(sweeps.values()))[-1]
    if any(one.status == "running" for one in chosen):
        raise StorageError(f"Run {chosen[-1].parts[0].run_id} of {path} is still going on in another process.")
    return chosen


def _as_stored(path: Path, stored: list[StoredRun], addresses: Mapping[str, str]) -> tuple[Config, Calibration | None]:
    latest = max(stored, key=lambda one: one.parts[-1].run_id)
    devices = latest.config["instruments"]["devices"]
    for name in addresses.keys() - devices.keys():
        raise InputError(f"The run has no device {name}. {did_you_mean(name, devices)}")
    overrides = {f"instruments.devices.{name}.address": address for name, address in addresses.items()}
    document = Document(f"The config stored in {path}", latest.config)
    config = validate(document, path.resolve().parent / latest.header.config_folder, overrides)
    calibration = Calibration.model_validate_json(json.dumps(latest.calibration)) if latest.calibration else None
    newest = choose_calibration(config) if config.calibration.use.lower() == "latest" else None
    began = min(one.parts[0].started or 0.0 for one in stored)
    dry_run = latest.header.on_mock and config.instruments.present
    if (
        newest
        and not dry_run
        and newest.created.timestamp() > began
        and (what := _changed(config, calibration, newest))
    ):
        raise InputError(f"The bench has changed: {newest.path} has another {what} than this run. Start a new run.")
    return config, calibration


def _changed(config: Config, then: Calibration | None, now: Calibration) -> str | None:
    for (name, old), new in zip(drives(config, then).items(), drives(config, now).values(), strict=True):
        period = offset_period_deg(name)
        if abs((old.angle_deg(new.zero) + period / 2) % period - period / 2) > _REALIGNED_DEG:
            return f"zero of {name}"
        if abs(new.scale / old.scale - 1) * DEG_PER_V_PI > _REALIGNED_DEG:
            return f"direction or V_π of {name}"
    before: Mapping[Any, float] = (then or config.instruments.detector or now).delays_ns
    for name, delay_ns in now.delays_ns.items():
        if (
            abs(delay_ns - now.delays_ns.get("herald", 0) - before.get(name, 0) + before.get("herald", 0))
            > config.bench.window_ns / 4
        ):
            return f"delay of {name}"
    return None
