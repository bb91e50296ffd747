"""Takes the jobs of one sweep in order, and ends safe, saved and honest however that goes."""

import math
import os
import shlex
import subprocess

from qcp_drivers import InstrumentError
from qcp_protocols import InputError, QcpError

from .._analysis.evaluate import evaluate
from .._analysis.result import RunResult
from .._lab.lab import Lab
from .._storage.database import Database
from .._storage.format import Status
from .errors import RunFailed, RunInterrupted
from .job import Job, Series


class Sweep:
    """A single run is a sweep of one."""

    def __init__(self, lab: Lab, jobs: list[Job], series: Series) -> None:
        self._lab, self._jobs, self._series = lab, jobs, series

    def execute(self) -> list[RunResult]:
        lab = self._lab
        ending: BaseException | None = None
        with lab.stop:
            try:
                with lab.opened():
                    results = self._take_all()
            except (KeyboardInterrupt, QcpError) as error:
                with lab.stop.shielded():
                    ending, results = error, self._results()
        if ending is None and not lab.trouble:
            return results
        message = " ".join(dict.fromkeys([str(ending or ""), *lab.trouble, self._advice(results)])).strip()
        if isinstance(ending, KeyboardInterrupt):
            raise RunInterrupted(f"Interrupted. {message}", results) from None
        if isinstance(ending, InputError):
            raise InputError(str(ending)) from ending
        raise RunFailed(message, results) from ending

    def _take_all(self) -> list[RunResult]:
        database, unfinished = self._lab.database(), [job for job in self._jobs if not job.finished]
        for job in unfinished:
            self._take(job, last=job is unfinished[-1])
        with self._lab.stop.shielded():
            results = self._results()
            if len(results) > 1:
                _store_summary(database, results)
        return results

    def _take(self, job: Job, *, last: bool) -> None:
        lab = self._lab
        status: Status = "failed"
        try:
            with lab.stop.shielded():
                job.open(lab, self._series)
            lab.stop.check()
            self._connect(job)
            job.advance(lab)
            status = "completed"
        except KeyboardInterrupt:
            status = "interrupted"
            raise
        except QcpError as error:
            if job.log:
                job.log.add_fault(str(error))
            raise
        finally:
            with lab.stop.shielded():
                lab.stop.grace_s = 0.0
                # Safe first: the last write may have to wait for a lock.
                if last or status != "completed":
                    lab.release()
                job.close(lab, status)

    def _connect(self, first: Job) -> None:
        """Nothing is homed unless the devices are the known ones, and their drivers take every job's settings."""
        lab = self._lab
        if lab.rig and first.log and not lab.is_connected:
            lab.rig.on_fault = first.log.add_fault
            if changes := lab.changed_devices(self._series.identities):
                raise InstrumentError(changes[0])
            lab.connect(setting for job in self._jobs for setting in job.program.every_setting())

    def _results(self) -> list[RunResult]:
        level = self._lab.setup.config.analysis.level
        return [evaluate(job.record, level=level, with_diagnosis=False) for job in self._jobs if job.record]

    def _advice(self, results: list[RunResult]) -> str:
        if not results:
            return "No run was started."
        trials, path = sum(result.trials for result in results), self._lab.database_path
        saved = "1 trial is saved" if trials == 1 else f"{trials:,} trials are saved"
        if len(results) == len(self._jobs) and all(result.status == "completed" for result in results):
            return f"{saved}, and nothing is left to do."
        quoted = subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))
        return f"{saved}: continue with `qcp-lab resume {quoted} --run {results[-1].run_id}`."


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
