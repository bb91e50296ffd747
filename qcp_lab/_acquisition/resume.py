"""Taking up a run that stopped."""

import copy
import logging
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
from .._config.model import Config
from .._files.errors import StorageError
from .._files.words import did_you_mean
from .._lab.lab import Lab
from .._lab.owner import Owner
from .._planning.calibration_files import stored_calibration
from .._planning.setup import Setup, make_setup
from .._storage.format import Header
from .._storage.liveness import writing
from .._storage.reader import StoredRun, read_log
from .._storage.records import record_from_log
from .changes import on_a_newer_calibration, with_its_file_now
from .events import RunProgress
from .job import Job, Series
from .run import owner_for_a_caller
from .sweep import Sweep

_log = logging.getLogger(__name__)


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
    by name. A finished or excluded run is left as it is. Where the config's file now has tighter limits, they hold.
    """
    owner = owner_for_a_caller(station, progress, under_way)
    return resume_with(owner, Path(database), run_id=run_id, addresses=addresses)


def resume_with(
    owner: Owner, path: Path, *, run_id: int | None = None, addresses: Mapping[str, str] | None = None
) -> list[RunResult]:
    stored = _sweep_to_resume(path, run_id)
    if _finished(stored, run_id):
        _log.warning("Run %d is finished, so there is nothing to resume.", stored[-1].parts[0].run_id)
        with read_log(path) as log:
            level = stored[0].config["analysis"]["level"]
            return [evaluate(record_from_log(log, one), level=level, with_diagnosis=False) for one in stored]

    header = stored[0].header
    with writing(path, header.sweep):
        # Read again under the lock: another process may have been at this run a moment ago.
        with read_log(path) as log:
            stored = log.runs(stored[0].parts[0].run_id, whole_sweep=True)
            latest = max(stored, key=lambda one: one.parts[-1].run_id)
            setup, notes = _setup_to_go_on_with(path, header, latest, addresses or {})
            begun, jobs = {one.header.index: one for one in stored}, []
            for index, point in enumerate(setup.config.protocol.points):
                if (one := begun.get(index)) is None:
                    jobs.append(Job(setup, setup.plan(point), index))
                else:
                    guids = [part.guid for part in one.parts]
                    jobs.append(Job(setup, one.plan, index, earlier=record_from_log(log, one), guids=guids))
                    jobs[-1].passed_over = _is_passed_over(one, run_id)
        series = Series(
            id=header.sweep,
            runs=len(jobs),
            identities=next((one.identities for one in stored if one.identities), {}),
            config_so_far=latest.config,
            notes=notes,
            bench_s=sum(part.progress.bench_s for one in stored for part in one.parts),
        )
        return Sweep(Lab(setup, owner, database=path, dry_run=header.on_mock), jobs, series).execute()


def _is_passed_over(run: StoredRun, run_id: int | None) -> bool:
    """An excluded run is resumed only by its own id."""
    return bool(run.crossed_out) and all(part.run_id != run_id for part in run.parts)


def _finished(sweep: list[StoredRun], run_id: int | None) -> bool:
    unfinished = [one for one in sweep if one.status != "completed"]
    if len(sweep) == sweep[0].header.runs:
        return all(_is_passed_over(one, run_id) for one in unfinished)
    # The runs that have not begun go with those that came last.
    return run_id is None and all(one.crossed_out for one in unfinished or sweep)


def _sweep_to_resume(path: Path, run_id: int | None) -> list[StoredRun]:
    sweeps: dict[str, list[StoredRun]] = {}
    with read_log(path) as log:
        for one in log.runs(run_id, whole_sweep=True):
            sweeps.setdefault(one.header.sweep, []).append(one)
    wanted = [sweep for sweep in sweeps.values() if not _finished(sweep, run_id)]
    left = [one for sweep in sweeps.values() for one in sweep if not _finished(sweep, one.parts[0].run_id)]
    if left and not wanted and run_id is None:
        last = left[-1].parts[0].run_id
        raise InputError(f"Every unfinished run of {path} is excluded. To resume one all the same, give --run {last}.")
    chosen = (wanted or list(sweeps.values()))[-1]
    if any(one.status == "running" for one in chosen):
        raise StorageError(f"Run {chosen[-1].parts[0].run_id} of {path} is still going on in another process.")
    return chosen


def _setup_to_go_on_with(
    path: Path, first: Header, latest: StoredRun, addresses: Mapping[str, str]
) -> tuple[Setup, list[str]]:
    """With notes on what has changed since the sweep began."""
    config, notes = _stored_config(path, latest, addresses), list[str]()
    file = config.folder / (first.config_file or "")
    if file.is_file():
        config, notes = with_its_file_now(config, Path(os.path.normpath(file)), first.overridden)
    setup = make_setup(config, stored_calibration(latest.calibration))
    if not (first.on_mock and config.instruments.present):
        notes += on_a_newer_calibration(setup, latest.plan, latest.header.index)
    for note in notes:
        _log.warning("%s", note)
    return setup, notes


def _stored_config(path: Path, latest: StoredRun, addresses: Mapping[str, str]) -> Config:
    devices = latest.config["instruments"]["devices"]
    if unknown := [name for name in addresses if name not in devices]:
        raise InputError(f"The run has no device {unknown[0]}. {did_you_mean(unknown[0], devices)}")
    overrides = {f"instruments.devices.{name}.address": address for name, address in addresses.items()}
    document = Document(f"The config stored in {path}", copy.deepcopy(latest.config))
    for key in SPEED_KEYS:
        if key not in latest.header.speeds_given and latest.config["bench"][key] == getattr(BenchConfig(), key):
            del document.data["bench"][key]
    return validate(document, path.resolve().parent / latest.header.config_folder, overrides)
