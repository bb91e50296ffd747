"""The sink of a real run: it counts each block, stores it, and tells whoever is watching."""

import copy
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
from qcodes.dataset.data_set import DataSet

from qcp_drivers.bench import GivesTotals, LiveBench
from qcp_drivers.simulation import MockBench
from qcp_protocols.arrays import Counts
from qcp_protocols.theory import LOST, MULTI

from .._analysis import tables
from .._analysis.facts import STOPPED_ITSELF
from .._analysis.mounts import dial_shifts
from .._lab.lab import Lab
from .._records.blocks import BlockLog, with_block
from .._records.corrections import Correction, LockLog
from .._records.latency import Latency
from .._records.overlap_counts import OverlapCounts
from .._records.photons import Photons
from .._records.record import Record
from .._records.stays import with_stays
from .._storage.format import MAX_FAULTS, Progress, Status
from .._storage.records import include_progress
from .._storage.writer import PartWriter
from .block import Block, Sink
from .errors import RunFailed
from .events import LostLock, UnderWay
from .events import RunProgress as RunProgress
from .hardware import HardwareLoop
from .watchdog import Watchdog

_LIVE_CURVE_EVERY_S = 2.0
_SUMMARY_ROWS = 1_000
_MAX_ALARMS = 20
_log = logging.getLogger(__name__)
Tell = Callable[[RunProgress, Record], None]


class RunLog(Sink):
    """`record` holds the earlier parts of the run, and grows by what has been stored and nothing else."""

    meter: LiveBench | MockBench | HardwareLoop
    """It tells the time on the bench, and the clicks. It is set before the first turn."""

    def __init__(self, lab: Lab, writer: PartWriter, record: Record, tell: Tell) -> None:
        self.record, self.writer = record, writer
        self.counter: GivesTotals | None = None
        """The detector, if it gives only totals."""
        self._lab, self._tell = lab, tell
        run, shifts = lab.setup.config.run, dial_shifts(record, of_one_turn=True)
        self._watchdog = Watchdog(record.plan, target=run.trials, stop_above=run.stop_above_wrong_rate, shifts=shifts)
        self._stored = Progress(
            setting_changes=0, latency=Latency(deadline_ns=run.deadline_ms * 1e6 if run.deadline_ms else None)
        )
        self._progress = copy.deepcopy(self._stored)
        """With what is yet to be stored. It shares its lists with `_stored`, so they are replaced and never changed."""
        self._discarded = np.zeros_like(record.tally.discarded)
        self._photons: list[Photons] = []
        self._corrections: list[Correction] = []
        self._curves: dict[str, DataSet] = {}
        self._live_curve_due = time.perf_counter() + _LIVE_CURVE_EVERY_S
        self._turn_began_s: float | None = None
        self._earlier_turns_s = 0.0

    @contextmanager
    def turn(self) -> Iterator[None]:
        """The time on the bench and its clicks are this run's meanwhile."""
        self._turn_began_s = self.meter.clock_s
        self.meter.counted(0)
        try:
            self._report()
            yield
        finally:
            self._earlier_turns_s = self._bench_s()
            self._turn_began_s = None

    def _bench_s(self) -> float:
        this_turn_s = 0.0 if self._turn_began_s is None else self.meter.clock_s - self._turn_began_s
        return self._earlier_turns_s + this_turn_s

    def add(self, block: Block) -> None:
        progress = self._progress
        with self._lab.stop.shielded():
            progress.aborted += block.aborted
            progress.ignored += block.ignored
            progress.paused += block.paused
            progress.setting_changes = (progress.setting_changes or 0) + block.setting_changes
            progress.stays = with_stays(progress.stays, block.stays)
            progress.latency.add(block.latencies_ns)
            if block.photons and block.discarded is not None:
                self._add_trials(block.photons, block.discarded)

    def _add_trials(self, photons: Photons, discarded: Counts) -> None:
        trials = int(photons.trial[-1]) - int(photons.trial[0]) + 1
        outcomes = np.array([np.count_nonzero(photons.outcome == outcome) for outcome in range(MULTI + 1)])
        events = (outcomes + discarded.sum(axis=(0, 1))).tolist()
        counted = self.meter.counted(sum(events))
        entry = BlockLog(
            trials=trials,
            ended=datetime.now(UTC).isoformat(timespec="seconds"),
            seconds=self._bench_s() - self._stored.bench_s,
            events=events,
            clicks=dict(counted.clicks),
            counted_s=counted.seconds,
        )
        self._photons.append(photons)
        self._discarded += discarded
        progress, retried, thinned = self._progress, self._discarded[..., LOST:], self._discarded[..., :LOST]
        progress.trials += trials
        progress.outcomes = (outcomes + progress.outcomes).tolist()
        progress.retried = retried.tolist() if retried.any() else []
        progress.thinned = thinned.tolist() if thinned.any() else []
        progress.blocks = with_block(progress.blocks, entry)
        progress.has_multi = self._lab.sees_multi

    def add_overlap_counts(self, counts: OverlapCounts) -> None:
        self._progress.overlap_counts = [*self._progress.overlap_counts, counts]

    def add_correction(self, correction: Correction, sums: LockLog) -> None:
        self._lab.publish(correction)
        self._corrections.append(correction._replace(time_s=(self.record.course.bench_s or 0.0) + self._bench_s()))
        self.add_to_the_lock(sums)

    def add_to_the_lock(self, sums: LockLog) -> None:
        self._progress.lock = (self._progress.lock or LockLog()) + sums

    def add_lost_lock(self, message: str) -> None:
        _log.warning("%s", message)
        self._lab.publish(LostLock(message))
        self.add_fault(message)

    def add_fault(self, message: str) -> None:
        fault = datetime.now(UTC).isoformat(timespec="milliseconds"), message
        self._progress.faults = [*self._progress.faults, fault][-MAX_FAULTS:]
        self._progress.fault_count += 1

    def _add_alarm(self, message: str) -> None:
        self._progress.alarms = [*self._progress.alarms, message][-_MAX_ALARMS:]

    def under_way(self, trials: float) -> None:
        self._lab.publish(UnderWay(int(self.record.tally.totals[0]) + trials))

    def save(self) -> None:
        with self._lab.stop.shielded():
            before = self.record.tally.totals
            self._store("running")
            trials, _, wrong = (self.record.tally.totals - before).tolist()
            if trials and self.record.scored:
                self._look(trials, wrong)
            progress = self._report()
            if time.perf_counter() > self._live_curve_due and progress.success is not None:
                self._extend_live_curve(progress)
        if (reason := self._watchdog.reason_to_stop) and progress.trials < progress.target:
            self._add_alarm(f"At trial {progress.trials:,} {STOPPED_ITSELF}: {reason}")
            raise RunFailed(
                f"The run has stopped itself: {reason} Realign the bench; `qcp-lab analyze` says what moved."
            )

    def _look(self, trials: int, wrong: int) -> None:
        was_fine = self._watchdog.warning is None
        self._watchdog.see(trials, wrong)
        if was_fine and (warning := self._watchdog.warning):
            self._add_alarm(f"At trial {int(self.record.tally.totals[0]):,} the run warned: {warning}")
            _log.warning("Run %d: %s", self.record.run_id, warning)

    def finish(self, status: Status) -> None:
        """Store the rest. Even where that fails, `record` says what the database holds."""
        self.record.status = "failed"
        try:
            self._store("running" if status == "completed" else status)
        finally:
            include_progress(self.record, self._stored)
        # In one transaction, so that no kill leaves a completed run without its summary.
        self._lab.database().write(partial(self._close, status))
        self.record.status = status

    def _close(self, status: Status) -> None:
        if status == "completed":
            self.writer.save([], self._stored, status)
            self._store_summary()
        self.writer.close()
        while self._curves:
            _, curve = self._curves.popitem()
            curve.mark_completed()

    def _store(self, status: Status) -> None:
        """Neither `_stored` nor the record changes until the transaction has gone through."""
        progress = self._progress
        if self._corrections and progress.lock:
            curve = self._draw("lock", [one._asdict() for one in self._corrections], against="time_s")
            progress.lock = replace(progress.lock, guids=[curve.guid])
            self._corrections = []
        if self.counter and self.counter.warning and self.counter.warning not in progress.alarms:
            self._add_alarm(self.counter.warning)
        progress.order_drawn = self.counter is not None
        progress.bench_s = self._bench_s()
        self.writer.save(self._photons, progress, status)
        self._stored = replace(progress, latency=copy.deepcopy(progress.latency))
        while self._photons:
            self.record.tally.add(self._photons.pop(0))

    def _report(self) -> RunProgress:
        record = self.record
        trials, correct, wrong = record.tally.totals.tolist()
        scored, (predicted, wrong_predicted) = trials > 0 and record.scored, record.plan.rates()
        progress = RunProgress(
            run_id=record.run_id or 0,
            overlap=record.plan.overlap,
            simulated=record.simulated,
            trials=trials,
            target=record.target or 0,
            success=correct / trials if scored else None,
            predicted=predicted,
            wrong=wrong / trials if scored else None,
            wrong_predicted=wrong_predicted,
            post_selected=record.post_selected or record.plan.post_selects,
            recent_wrong=self._watchdog.recent,
            warning=self._watchdog.warning,
            n=record.plan.n,
            feed_forward=record.plan.feed_forward,
        )
        self._tell(progress, record)
        return progress

    def _extend_live_curve(self, progress: RunProgress) -> None:
        row = {
            "trials": progress.trials,
            "measured": progress.success or 0.0,
            "predicted": progress.predicted,
            "wrong_measured": progress.wrong or 0.0,
            "wrong_predicted": progress.wrong_predicted,
            "wrong_recent": progress.recent_wrong or 0.0,
        }
        self._draw("progress", [row], against="trials", post_selected=progress.post_selected)
        self._live_curve_due = time.perf_counter() + _LIVE_CURVE_EVERY_S

    def _store_summary(self) -> None:
        columns = tables.by_change_point(self.record, bins=_SUMMARY_ROWS)
        if not self.record.scored:
            columns = {name: columns[name] for name in ("change_point", "verdicts")}
        table = np.column_stack(list(columns.values())).tolist()
        rows = [dict(zip(columns, row, strict=True)) for row in table]
        self._draw("summary", rows, against="change_point", post_selected=self.record.post_selected)

    def _draw(
        self, kind: str, rows: Sequence[Mapping[str, float]], *, against: str, post_selected: bool = False
    ) -> DataSet:
        """Add to one of the run's small datasets for plottr, which its first rows create."""
        database = self._lab.database()
        if kind not in self._curves:
            self._curves[kind] = database.create_curves(
                f"{kind} of run {self.record.run_id}",
                against=[against],
                columns=list(rows[0]),
                post_selected=post_selected,
                experiment=self.record.name,
                simulated=self.record.simulated,
                parent_guid=self.record.guid,
            )
        database.write(partial(self._curves[kind].add_results, rows))
        return self._curves[kind]
