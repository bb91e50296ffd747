"""From what a run stores to its record."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols import InputError

from .._config.instruments import MANUAL
from .._planning.calibration_files import stored_calibration
from .._planning.coupling import coupling_error
from .._planning.plan import Plan
from .._records.corrections import Correction, LockLog
from .._records.course import Course
from .._records.photons import Photons
from .._records.ranges import with_earlier_ends
from .._records.record import Record
from .._records.stays import with_stays
from .._records.tally import Tally
from .format import Progress
from .reader import LogReader, StoredRun, read_log


def empty_record(run: StoredRun, database: Path) -> Record:
    """One of our own runs, as yet without its photons and its progress."""
    header, config, first = run.header, run.config, run.parts[0]
    used, round_trials = stored_calibration(run.calibration), config["run"].get("round_trials")
    scans = used.scans if used and run.plan.model.heralded else []
    parts = [part.run_id for part in run.parts]
    return Record(
        calibration=used,
        calibration_warnings=used.warnings if used else [],
        tally=Tally(run.plan),
        read_photons=partial(_photons_of, database.resolve(), parts, first.guid),
        read_corrections=partial(_corrections_of, database.resolve()),
        name=header.name,
        simulated=run.simulated,
        run_id=first.run_id,
        guid=first.guid,
        status=run.status,
        notes=list(run.notes),
        note=run.note,
        excluded=bool(run.crossed_out),
        schedule=header.schedule,
        target=header.target,
        course=Course(
            setting_changes=0,
            lock_every_s=config["run"].get("lock_every_s"),
            lock_photons=config["run"].get("lock_photons", 0),
            phase_walk_deg_per_root_s=config.get("bench", {}).get("phase_walk_deg_per_root_s", 0.0),
            dial_steps_deg=_dial_steps_deg(config.get("instruments", {})),
            calibrated_coupling_error=coupling_error([scan.counts for scan in scans]),
        ),
        sweep=header.sweep if header.runs > 1 else None,
        round_trials=round_trials if header.runs > 1 else None,
        provenance={
            "started": datetime.fromtimestamp(run.started, UTC).isoformat(timespec="seconds"),
            "parts": parts,
            "seed": header.seed,
            "index": header.index,
            "mock": header.on_mock,
            "versions": header.versions,
            "instruments": run.identities,
            "calibration": run.calibration["created"] if run.calibration else None,
            "config": config,
        },
    )


def _dial_steps_deg(instruments: dict[str, Any]) -> dict[str, float]:
    steps = {}
    for name, element in instruments.get("elements", {}).items():
        device = instruments["devices"].get((element.get("angle") or "").partition(".")[0], {})
        if device.get("type") == MANUAL:
            steps[name] = float(device["init"]["resolution_deg"])
    return steps


def _photons_of(database: Path, parts: list[int], guid: str) -> Iterator[Photons]:
    with read_log(database) as log:
        run = log.run_of(parts)
        if run is None or run.parts[0].guid != guid:
            raise InputError(f"Run {parts[0]} of {database} is no longer the one that was analysed.")
        yield from log.photons(run)


def _corrections_of(database: Path, guids: list[str]) -> list[Correction]:
    with read_log(database) as log:
        tables = [found[1] for found in map(log.small_dataset, guids) if found]
    rows = (zip(*(table[name] for name in Correction._fields), strict=True) for table in tables)
    # QCoDeS stores what is not a number as a text.
    found = [Correction(*np.array(row, float).tolist()) for some in rows for row in some]
    return [one._replace(fringes=int(one.fringes)) for one in found]


def include_progress(record: Record, progress: Progress) -> None:
    """Add what one part of a run knows beside its photons."""
    course = record.course
    course.aborted += progress.aborted
    course.ignored += progress.ignored
    course.paused += progress.paused
    course.order_drawn |= progress.order_drawn
    if not progress.has_multi:
        record.tally.plan = replace(record.plan, sees_multi=False)
    if progress.setting_changes is None:
        course.setting_changes = None
    elif course.setting_changes is not None:
        course.setting_changes += progress.setting_changes
    course.latency += progress.latency
    course.faults += progress.faults
    course.blocks += progress.blocks
    course.overlap_counts += progress.overlap_counts
    course.stays = with_stays(course.stays, progress.stays)
    if progress.lock:
        course.lock = (course.lock or LockLog()) + progress.lock
    course.alarms += progress.alarms
    course.fault_count += progress.fault_count
    course.bench_s = (course.bench_s or 0.0) + progress.bench_s
    if progress.retried:
        record.tally.retried[:] += np.array(progress.retried)
    if progress.thinned:
        record.tally.thinned[:] += np.array(progress.thinned)


def record_from_log(log: LogReader, run: StoredRun, plan: Plan | None = None) -> Record:
    """`plan` replaces the stored one, to compare the same photons with another belief about the bench."""
    record = empty_record(replace(run, plan=plan or run.plan), log.path)
    record.guard_chosen_after_run = record.plan.guard != run.plan.guard
    for part in run.parts:
        include_progress(record, part.progress)
    blocks = log.photons(run)
    if record.plan.confirm < run.plan.confirm:
        record.confirm_chosen_after_run = True
        record = with_earlier_ends(record)
        blocks = record.read_photons()
        record.notes.append(
            f"The run was taken with a confirmation of {run.plan.confirm}, and is scored with {record.plan.confirm}. "
            "That was chosen after the run, so say so where you report it."
        )
    for block in blocks:
        record.tally.add(block)
    return record
