"""Takes the jobs of one sweep, in order or in turns, and ends safe, saved and honest however that goes."""

import math
import os
import shlex
import subprocess
from contextlib import ExitStack
from dataclasses import replace

from qcp_drivers import InstrumentError
from qcp_protocols import InputError, QcpError

from .._analysis.evaluate import evaluate
from .._analysis.result import RunResult
from .._lab.lab import Lab
from .._planning.seeds import ROUNDS, generator
from .._procedures.lock import PhaseLock
from .._procedures.overlap import count_the_overlap
from .._records.record import Record
from .._storage.database import Database
from .._storage.format import Status
from .errors import RunFailed, RunInterrupted
from .events import RunProgress, Saved
from .hardware import refuse_an_old_bitstream
from .job import Job, Series


class Sweep:
    """A single run is a sweep of one."""

    def __init__(self, lab: Lab, jobs: list[Job], series: Series) -> None:
        self._lab, self._jobs, self._run = lab, jobs, lab.setup.config.run
        self._series = series
        self._at_work = jobs[0]
        due = [job for job in jobs if not job.passed_over]
        self._done = {job: job.trials * job.program.plan.n for job in due}
        self._total = sum(self._run.trials * job.program.plan.n for job in due)
        if self._run.lock_every_s:
            lab.keeper = PhaseLock(lab, lab.setup, patience_s=self._run.lock_patience_s)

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
        # The system's own messages end without a full stop.
        causes = [text + "." * text[-1].isalnum() for text in (str(ending or ""), *lab.trouble) if text]
        message = " ".join(dict.fromkeys([*causes, self._advice(results)]))
        if isinstance(ending, KeyboardInterrupt):
            raise RunInterrupted(f"Interrupted. {message}", results) from None
        if isinstance(ending, InputError):
            raise InputError(str(ending)) from ending
        raise RunFailed(message, results) from ending

    def _take_all(self) -> list[RunResult]:
        database, unfinished = self._lab.database(), [job for job in self._jobs if not job.finished]
        groups = [unfinished] if self._run.round_trials else [[job] for job in unfinished]
        for group in groups:
            self._take(group, last=group is groups[-1])
        with self._lab.stop.shielded():
            results = self._results()
            if len(results) > 1:
                for strategy in dict.fromkeys(result.strategy for result in results):
                    _store_summary(database, [result for result in results if result.strategy == strategy])
        return results

    def _take(self, jobs: list[Job], *, last: bool) -> None:
        """These are all open at once."""
        lab, self._at_work = self._lab, jobs[0]
        status: Status = "failed"
        try:
            for job in jobs:
                with lab.stop.shielded():
                    job.open(lab, self._series, self._tell)
                lab.stop.check()
            self._connect(jobs[0])
            self._measure_the_overlaps(jobs)
            self._take_turns(jobs)
            self._measure_the_overlaps(jobs)
            status = "completed"
        except KeyboardInterrupt:
            status = "interrupted"
            raise
        except QcpError as error:
            if self._at_work.log:
                self._at_work.log.add_fault(str(error))
            raise
        finally:
            with lab.stop.shielded(), ExitStack() as closing:
                lab.stop.grace_s = 0.0
                for job in reversed(jobs):
                    closing.callback(job.close, lab, status)
                # Safe first: the last write may have to wait for a lock.
                if last or status != "completed":
                    lab.make_safe()

    def _take_turns(self, jobs: list[Job]) -> None:
        """A round's order follows from the seed and its number, so a resumed sweep finishes the round as it began."""
        target, size = self._run.trials, self._run.round_trials or self._run.trials
        for number in range(min(job.trials for job in jobs) // size, math.ceil(target / size)):
            end = min((number + 1) * size, target)
            for index in generator(self._run.seed or 0, ROUNDS, number).permutation(len(jobs)):
                self._at_work = job = jobs[index]
                if job.trials < end:
                    job.advance(self._lab, end - job.trials)

    def _measure_the_overlaps(self, jobs: list[Job]) -> None:
        by_overlap: dict[float, list[Job]] = {}
        for job in jobs if self._run.measure_overlap else ():
            by_overlap.setdefault(job.program.plan.overlap, []).append(job)
        self._lab.stop.grace_s = 0.0
        for sharing in by_overlap.values():
            self._at_work = first = sharing[0]
            with first.turn(self._lab):
                counts = count_the_overlap(self._lab, first.program)
            for log in filter(None, (job.log for job in sharing)):
                log.add_overlap_counts(counts)

    def _tell(self, now: RunProgress, record: Record) -> None:
        self._done[self._at_work] = now.trials * now.n
        now = replace(now, sweep_done=sum(self._done.values()), sweep_total=self._total, runs=len(self._jobs))
        self._lab.publish(Saved(now, record))

    def _connect(self, first: Job) -> None:
        """Nothing is homed unless the devices are the known ones, and their drivers take every job's settings."""
        lab = self._lab
        if lab.rig and first.log and not lab.is_connected:
            lab.rig.on_fault = first.log.add_fault
            if changes := lab.changed_devices(self._series.identities):
                raise InstrumentError(changes[0])
            for job in self._jobs:
                if job.trials < self._run.trials and not job.passed_over:
                    refuse_an_old_bitstream(lab.rig.detector_device, job.setup, job.program.plan)
            lab.connect(setting for job in self._jobs for setting in job.program.every_setting())

    def _results(self) -> list[RunResult]:
        level = self._lab.setup.config.analysis.level
        return [evaluate(job.record, level=level, with_diagnosis=False) for job in self._jobs if job.record]

    def _advice(self, results: list[RunResult]) -> str:
        if not results:
            return "No run was started."
        if (path := self._lab.saved_in) is None:
            return "The trials are lost."
        trials = sum(result.trials for result in results)
        saved = "1 trial is saved" if trials == 1 else f"{trials:,} trials are saved"
        if all(job.finished for job in self._jobs):
            return f"{saved}, and nothing is left to do."
        wanted = [result for result in results if not result.excluded] or results
        run_id = next((result for result in wanted if result.trials < (result.target or 0)), wanted[-1]).run_id
        if self._lab.rig and self._lab.rig.borrows:
            call = f"qcp_lab.resume({str(path)!r}, run_id={run_id}, station=station)"
            return f"{saved}: continue from Python, with the same station: `{call}`."
        quoted = subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))
        return f"{saved}: continue with `qcp-lab resume {quoted} --run {run_id}`."


def _store_summary(database: Database, results: list[RunResult]) -> None:
    rows = []
    against = ["overlap", *(key for key in ("n", "feed_forward") if len({getattr(one, key) for one in results}) > 1)]
    for result in results:
        row = {**{key: float(getattr(result, key)) for key in against}, "trials": result.trials, **vars(result.success)}
        row |= {f"wrong_{name}": value for name, value in vars(result.wrong_rate).items()}
        if any(one.balanced for one in results):
            row |= {f"balanced_{name}": getattr(result.balanced, name, None) for name in ("measured", "low", "high")}
        rows.append({name: math.nan if value is None else value for name, value in row.items()})
    database.store_curves(
        f"sweep from run {results[0].run_id}",
        against=against,
        rows=rows,
        experiment=results[0].name,
        simulated=results[0].simulated,
        post_selected=any(result.post_selected for result in results),
    )
