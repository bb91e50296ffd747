"""Takes the runs of one sweep to their targets, and ends safe, saved and honest however that goes."""

import math
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qcodes.station import Station

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Bench, LiveBench
from qcp_protocols import InputError, QcpError

from .._analysis.evaluate import evaluate
from .._analysis.result import RunResult
from .._files.errors import StorageError
from .._planning.seeds import BALANCING, PHOTONS, generator
from .._planning.setup import Setup
from .._records.record import Record
from .._rig.devices import exclusive_use
from .._rig.mock import mock_bench
from .._rig.rig import Rig
from .._rig.stopping import Stop
from .._storage.database import Database, to_text
from .._storage.format import Header, Status
from .._storage.records import empty_record
from .._storage.writer import PartWriter
from .balancing import balanced_as_planned
from .errors import RunFailed, RunInterrupted
from .hardware import HardwareLoop
from .program import ChangePoints, Program
from .run_log import RunLog, Watchers
from .schedules import LOOPS


@dataclass(frozen=True, kw_only=True)
class Job:
    """One run. `earlier` is what its `parts` so far have stored."""

    program: Program
    earlier: Record | None = None
    parts: int = 0
    last_guid: str | None = None

    @property
    def finished(self) -> bool:
        return self.earlier is not None and self.earlier.status == "completed"


@dataclass(kw_only=True)
class Sweep:
    """A single run is a sweep of one."""

    setup: Setup
    """Its config has a seed."""
    jobs: list[Job]
    path: Path
    sweep_id: str
    on_mock: bool
    station: Station | None
    watchers: Watchers
    identities: dict[str, str]
    """Of the instruments, where a run has had them before."""
    config_so_far: dict[str, Any] | None = None
    """Of a resumed run. It stands until the instruments have been found at any new addresses, and accepted."""
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._stop = Stop()
        self._rig = None if self.on_mock else Rig(self.setup, self.station, self._stop)
        self._live: LiveBench | None = None
        self._records = [job.earlier for job in self.jobs]
        self._trouble: list[str] = []

    def execute(self) -> list[RunResult]:
        ending: BaseException | None = None
        with self._stop:
            try:
                results = self._take_all()
            except (KeyboardInterrupt, QcpError) as error:
                with self._stop.shielded():
                    ending, results = error, self._results()
        if ending is None and not self._trouble:
            return results
        message = " ".join(dict.fromkeys([str(ending or ""), *self._trouble, self._advice(results)])).strip()
        if isinstance(ending, KeyboardInterrupt):
            raise RunInterrupted(f"Interrupted. {message}", results) from None
        if isinstance(ending, InputError):
            raise InputError(str(ending)) from ending
        raise RunFailed(message, results) from ending

    def _take_all(self) -> list[RunResult]:
        with ExitStack() as stack:
            if self._rig:
                stack.enter_context(exclusive_use(self.setup.config))
                stack.callback(self._release)
                # Before the database, which may fail or be locked. Connecting meets any fault again, and records it.
                with suppress(QcpError):
                    self._rig.zero_voltages()
            database = stack.enter_context(closing(Database(self.path, check_stop=self._stop.check)))
            unfinished = [index for index, job in enumerate(self.jobs) if not job.finished]
            for index in unfinished:
                self._take(database, index, last=index == unfinished[-1])
            with self._stop.shielded():
                results = self._results()
                if len(results) > 1:
                    _store_summary(database, results)
            return results

    def _take(self, database: Database, index: int, *, last: bool) -> None:
        """The run is in the log before any instrument is opened, so that a stop at any moment can be resumed."""
        log: RunLog | None = None
        status: Status = "failed"
        try:
            with self._stop.shielded():
                log = self._open_log(database, index)
            self._measure(log, index)
            status = "completed"
        except KeyboardInterrupt:
            status = "interrupted"
            raise
        except QcpError as error:
            if log:
                log.add_fault(str(error))
            raise
        finally:
            with self._stop.shielded():
                self._stop.grace_s = 0.0
                # Safe first: the last write may have to wait for a lock.
                if last or status != "completed":
                    self._release()
                if log:
                    self._close_log(database, log, status)

    def _measure(self, log: RunLog, index: int) -> None:
        config, job, seed = self.setup.config, self.jobs[index], self.setup.config.run.seed or 0
        trials = range(int(log.record.tally.totals[0]) + 1, config.run.trials + 1)
        plan, schedule = job.program.plan, config.run.schedule
        source, thinning = ChangePoints(plan, seed, index), generator(seed, BALANCING, index, job.parts)
        self._stop.check()
        if self._rig is None:
            rng = generator(seed, PHOTONS, index, job.parts)
            mock = mock_bench(self.setup, plan, rng, start_s=log.record.bench_s or 0.0, schedule=schedule)
            snapshot = to_text({"station": {"mock": config.mock.model_dump(mode="json")}})
            log.writer.describe_bench(snapshot=snapshot, identities={}, simulated=True)
            log.begin(lambda: mock.clock_s, mock.counted)
            bench: Bench = mock
        elif schedule == "hardware":
            loop = HardwareLoop(self.setup, job.program, self._connect(self._rig, log), thinning)
            log.begin(loop.clock, lambda events: loop.take_counted())
            loop.measure(source, trials, log, self._stop)
            return
        else:
            bench = live = self._connect(self._rig, log)
            log.begin(time.monotonic, lambda events: live.take_counted())
        LOOPS[schedule](balanced_as_planned(bench, plan, thinning), job.program, source, trials, log, self._stop)

    def _connect(self, rig: Rig, log: RunLog) -> LiveBench:
        rig.on_fault = log.add_fault
        if self._live is None:
            rig.connect()
            changes = rig.changes_since(self.identities, "this run began")
            if self.setup.calibration:
                changes += rig.changes_since(self.setup.calibration.identities, "it was calibrated")
            if changes:
                raise InstrumentError(changes[0])
            self._live = rig.bench(setting for job in self.jobs for setting in job.program.every_setting())
        log.record.simulated |= rig.simulated
        log.record.provenance["instruments"] = rig.identities
        with self._stop.shielded():
            log.writer.describe_bench(snapshot=rig.snapshot(), identities=rig.identities, simulated=rig.simulated)
            if self.config_so_far:
                log.writer.replace_config(self.setup.config.model_dump(mode="json"))
                self.config_so_far = None
        return self._live

    def _open_log(self, database: Database, index: int) -> RunLog:
        config, job = self.setup.config, self.jobs[index]
        simulated = self.on_mock or config.instruments.emulated
        header = Header(
            name=config.name,
            sweep=self.sweep_id,
            index=index,
            runs=len(self.jobs),
            part=job.parts,
            target=config.run.trials,
            schedule=config.run.schedule,
            seed=config.run.seed or 0,
            on_mock=self.on_mock,
            config_folder=_seen_from(self.path, config.folder),
            versions={name: version(name) for name in ("qcp-lab", "qcodes", "numpy")}
            | {"python": sys.version.split()[0]},
        )
        calibration = self.setup.calibration.model_dump(mode="json") if self.setup.calibration else None
        stored_config = self.config_so_far or config.model_dump(mode="json")
        writer = PartWriter(
            database,
            header=header,
            plan=job.program.plan,
            config=stored_config,
            calibration=calibration,
            simulated=simulated,
            parent_guid=job.last_guid,
        )
        record = job.earlier or empty_record(
            header,
            job.program.plan,
            stored_config,
            calibration,
            database=self.path,
            run_id=writer.run_id,
            guid=writer.guid,
            started=time.time(),
        )
        record.simulated |= simulated
        record.notes = list(self.notes)
        record.provenance["parts"].append(writer.run_id)
        self._records[index] = record
        return RunLog(database, writer, record, self._stop, run=config.run, watchers=self.watchers)

    def _close_log(self, database: Database, log: RunLog, status: Status) -> None:
        # A stop must not give up the trials in hand, so this write waits its full time for a lock.
        database.check_stop = lambda: None
        for message in self._trouble:
            log.add_fault(message)
        try:
            log.finish(status)
        except StorageError as error:
            if status == "completed":
                raise
            self._trouble.append(str(error))
        finally:
            database.check_stop = self._stop.check

    def _release(self) -> None:
        if self._rig:
            self._trouble += self._rig.release()

    def _results(self) -> list[RunResult]:
        level = self.setup.config.analysis.level
        return [evaluate(record, level=level, with_diagnosis=False) for record in self._records if record]

    def _advice(self, results: list[RunResult]) -> str:
        if not results:
            return "No run was started."
        trials = sum(result.trials for result in results)
        saved = "1 trial is saved" if trials == 1 else f"{trials:,} trials are saved"
        if len(results) == len(self.jobs) and all(result.status == "completed" for result in results):
            return f"{saved}, and nothing is left to do."
        path = subprocess.list2cmdline([self.path]) if os.name == "nt" else shlex.quote(str(self.path))
        return f"{saved}: continue with `qcp-lab resume {path} --run {results[-1].run_id}`."


def _seen_from(database: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(folder.resolve(), database.resolve().parent)).as_posix()
    except ValueError:
        return folder.resolve().as_posix()


def _store_summary(database: Database, results: list[RunResult]) -> None:
    rows = []
    for result in results:
        row = {"overlap": result.overlap, "trials": result.trials, **vars(result.success)}
        row |= {f"wrong_{name}": value for name, value in vars(result.wrong_rate).items()}
        if any(one.balanced for one in results):
            row |= {f"balanced_{name}": getattr(result.balanced, name, None) for name in ("measured", "low", "high")}
        rows.append({name: math.nan if value is None else value for name, value in row.items()})
    database.store_curves(
        f"sweep from run {results[0].run_id}",
        against=["overlap"],
        rows=rows,
        experiment=results[0].name,
        simulated=results[0].simulated,
        post_selected=any(result.post_selected for result in results),
    )
