"""Taking up a run that stopped."""

import copy
import logging
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from qcodes.station import Station

from qcp_protocols import InputError

from .._analysis.evaluate import evaluate
from .._analysis.result import RunResult
from .._config.bench import SPEED_KEYS, BenchConfig
from .._config.document import Document
from .._config.loading import validate
from .._files.errors import StorageError
from .._files.words import did_you_mean, percent
from .._lab.lab import Lab
from .._planning.actuators import DEG_PER_V_PI
from .._planning.calibration_files import choose_calibration, stored_calibration
from .._planning.setup import Setup, make_setup
from .._storage.liveness import writing
from .._storage.reader import StoredRun, read_log
from .._storage.records import record_from_log
from .job import Job, Series
from .run_log import RunProgress, Watchers
from .sweep import Sweep

_log = logging.getLogger(__name__)
_REALIGNED_DEG = 0.2


def resume(
    database: str | os.PathLike[str],
    *,
    run_id: int | None = None,
    addresses: Mapping[str, str] | None = None,
    station: Station | None = None,
    progress: Callable[[RunProgress], None] | None = None,
    under_way: Callable[[float], None] | None = None,
) -> list[RunResult]:
    """Top a run, and the rest of its sweep, up to its target, with the config and calibration stored in it.

    Without `run_id` it is the latest unfinished one that is not excluded. `addresses` moves devices to other ports,
    by name. A finished run is left as it is.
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
        latest = max(stored, key=lambda one: one.parts[-1].run_id)
        setup = _as_stored(path, latest, addresses or {})
        notes = _on_a_newer_calibration(setup, stored)
        begun, jobs = {one.header.index: one for one in stored}, []
        for index, point in enumerate(setup.config.protocol.points):
            if (one := begun.get(index)) is None:
                jobs.append(Job(setup, setup.plan(point), index))
            else:
                guids = [part.guid for part in one.parts]
                jobs.append(Job(setup, one.plan, index, earlier=record_from_log(log, one), guids=guids))
        log.close()
        series = Series(
            id=header.sweep,
            runs=len(jobs),
            watchers=Watchers(saved=progress, under_way=under_way),
            identities=next((one.identities for one in stored if one.identities), {}),
            config_so_far=latest.config,
            notes=notes,
            bench_s=sum(part.progress.bench_s for one in stored for part in one.parts),
        )
        return Sweep(Lab(setup, station=station, database=path, dry_run=header.on_mock), jobs, series).execute()


def _finished(sweep: list[StoredRun]) -> bool:
    return len(sweep) == sweep[0].header.runs and all(one.status == "completed" for one in sweep)


def _is_excluded(sweep: list[StoredRun]) -> bool:
    """By its unfinished runs or, where it stopped between two, by all."""
    return all(one.crossed_out for one in [one for one in sweep if one.status != "completed"] or sweep)


def _sweep_to_resume(path: Path, run_id: int | None) -> list[StoredRun]:
    sweeps: dict[str, list[StoredRun]] = {}
    with read_log(path) as log:
        for one in log.runs(run_id, whole_sweep=True):
            sweeps.setdefault(one.header.sweep, []).append(one)
    unfinished = [sweep for sweep in sweeps.values() if not _finished(sweep)]
    wanted = [sweep for sweep in unfinished if run_id is not None or not _is_excluded(sweep)]
    if unfinished and not wanted:
        last = unfinished[-1][-1].parts[0].run_id
        raise InputError(f"Every unfinished run of {path} is excluded. To resume one all the same, give --run {last}.")
    chosen = (wanted or list(sweeps.values()))[-1]
    if any(one.status == "running" for one in chosen):
        raise StorageError(f"Run {chosen[-1].parts[0].run_id} of {path} is still going on in another process.")
    return chosen


def _as_stored(path: Path, latest: StoredRun, addresses: Mapping[str, str]) -> Setup:
    devices = latest.config["instruments"]["devices"]
    if unknown := [name for name in addresses if name not in devices]:
        raise InputError(f"The run has no device {unknown[0]}. {did_you_mean(unknown[0], devices)}")
    overrides = {f"instruments.devices.{name}.address": address for name, address in addresses.items()}
    document = Document(f"The config stored in {path}", copy.deepcopy(latest.config))
    for key in SPEED_KEYS:
        if key not in latest.header.speeds_given and latest.config["bench"][key] == getattr(BenchConfig(), key):
            del document.data["bench"][key]
    config = validate(document, path.resolve().parent / latest.header.config_folder, overrides)
    return make_setup(config, stored_calibration(latest.calibration))


def _on_a_newer_calibration(setup: Setup, stored: list[StoredRun]) -> list[str]:
    """A run goes on with its own calibration. That is refused if a newer one has found the bench changed."""
    config = setup.config
    newest = choose_calibration(config) if config.calibration.use.lower() == "latest" else None
    began = min(one.parts[0].started or 0.0 for one in stored)
    dry_run = stored[0].header.on_mock and config.instruments.present
    if dry_run or newest is None or newest.created.timestamp() <= began:
        return []
    now = make_setup(config, newest)
    if what := _difference(setup, now):
        raise InputError(f"The bench has changed: {newest.path} has another {what} than this run. Start a new run.")
    point = config.protocol.points[stored[-1].header.index]
    before, after = (one.plan(point).rates()[1] for one in (setup, now))
    note = (
        f"There is a newer calibration, {newest.path}. It predicts a wrong rate of {percent(after)}, but this "
        f"run goes on as it began, and is held against {percent(before)}. To use the newer one, start a new run."
    )
    _log.warning("%s", note)
    return [note]


def _difference(then: Setup, now: Setup) -> str | None:
    """The first thing in which two setups of one config differ by enough to matter."""
    for name in then.actuators:
        old, new = then.actuators[name].drive, now.actuators[name].drive
        if abs(math.remainder(old.angle_deg(new.zero), then.config.layout.period_deg(name))) > _REALIGNED_DEG:
            return f"zero of {name}"
        if abs(new.scale / old.scale - 1) * DEG_PER_V_PI > _REALIGNED_DEG:
            return f"direction or V_π of {name}"
    if then.wiring and now.wiring:
        for name in then.wiring.detectors:
            if then.wiring.is_off(name, now.wiring.after_herald_ns(name)):
                return f"delay of {name}"
    return None
