"""From what a run stores to its record."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols import InputError

from .._planning.calibration_files import stored_calibration
from .._planning.plan import Plan
from .._records.corrections import Correction, LockLog
from .._records.photons import Photons
from .._records.record import Record, Turns
from .._records.stays import with_stays
from .._records.tally import Tally
from .format import Header, Progress
from .reader import LogReader, StoredRun, read_log


def empty_record(
    header: Header,
    plan: Plan,
    config: dict[str, Any],
    calibration: dict[str, Any] | None,
    *,
    database: Path,
    run_id: int,
    guid: str,
    started: float,
) -> Record:
    """One of our own runs, as yet without photons."""
    used, round_trials = stored_calibration(calibration), config["run"].get("round_trials")
    return Record(
        calibration=used,
        calibration_warnings=used.warnings if used else [],
        tally=Tally(plan),
        read_photons=partial(_photons_of, database.resolve(), run_id, guid),
        read_corrections=partial(_corrections_of, database.resolve()),
        name=header.name,
        simulated=header.on_mock,
        run_id=run_id,
        guid=guid,
        schedule=header.schedule,
        target=header.target,
        setting_changes=0,
        turns=Turns(header.sweep, round_trials) if round_trials and header.runs > 1 else None,
        provenance={
            "started": datetime.fromtimestamp(started, UTC).isoformat(timespec="seconds"),
            "parts": [],
            "seed": header.seed,
            "index": header.index,
            "mock": header.on_mock,
            "versions": header.versions,
            "instruments": {},
            "calibration": calibration["created"] if calibration else None,
            "config": config,
        },
    )


def _photons_of(database: Path, run_id: int, guid: str) -> Iterator[Photons]:
    with read_log(database) as log:
        (run,) = log.runs(run_id)
        if run.parts[0].guid != guid:
            raise InputError(f"Run {run_id} of {database} is no longer the one that was analysed.")
        yield from log.photons(run)


def _corrections_of(database: Path, guids: list[str]) -> list[Correction]:
    with read_log(database) as log:
        tables = [found[1] for found in map(log.small_dataset, guids) if found]
    rows = (zip(*(table[name] for name in Correction._fields), strict=True) for table in tables)
    # QCoDeS stores what is not a number as a text.
    return [Correction(*np.array(row, float).tolist()) for some in rows for row in some]


def include_progress(record: Record, progress: Progress) -> None:
    """Add what one part of a run knows beside its photons."""
    record.aborted += progress.aborted
    record.ignored += progress.ignored
    record.paused += progress.paused
    record.order_drawn |= progress.order_drawn
    if not progress.has_multi:
        record.tally.plan = replace(record.plan, sees_multi=False)
    if progress.setting_changes is None:
        record.setting_changes = None
    elif record.setting_changes is not None:
        record.setting_changes += progress.setting_changes
    record.latency += progress.latency
    record.faults += progress.faults
    record.blocks += progress.blocks
    record.overlap_counts += progress.overlap_counts
    record.stays = with_stays(record.stays, progress.stays)
    if progress.lock:
        record.lock = (record.lock or LockLog()) + progress.lock
    record.alarms += progress.alarms
    record.fault_count += progress.fault_count
    record.bench_s = (record.bench_s or 0.0) + progress.bench_s
    if progress.retried:
        record.tally.retried[:] += np.array(progress.retried)
    if progress.thinned:
        record.tally.thinned[:] += np.array(progress.thinned)


def record_from_log(log: LogReader, run: StoredRun, plan: Plan | None = None) -> Record:
    """`plan` replaces the stored one, to compare the same photons with another belief about the bench."""
    first = run.parts[0]
    record = empty_record(
        run.header,
        plan or run.plan,
        run.config,
        run.calibration,
        database=log.path,
        run_id=first.run_id,
        guid=first.guid,
        started=first.started or 0.0,
    )
    record.simulated, record.status = any(part.simulated for part in run.parts), run.status
    record.guard_chosen_after_run = record.plan.guard != run.plan.guard
    record.notes += run.notes
    record.note, record.excluded = run.note, bool(run.crossed_out)
    record.provenance |= {"parts": [part.run_id for part in run.parts], "instruments": run.identities}
    for part in run.parts:
        include_progress(record, part.progress)
    for block in log.photons(run):
        record.tally.add(block)
    return record
