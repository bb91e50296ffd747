"""The sink of a real run: it counts each block, stores it, and tells whoever is watching."""

import copy
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
from qcodes.dataset.data_set import DataSet

from qcp_drivers.bench import GivesTotals
from qcp_protocols.tags import Counted
from qcp_protocols.theory import LOST

from .._analysis import tables
from .._analysis.facts import STOPPED_ITSELF
from .._analysis.mounts import dial_shifts
from .._config.model import RunConfig
from .._records.blocks import BlockLog, with_block
from .._records.corrections import Correction, LockLog
from .._records.latency import Latency
from .._records.overlap_counts import OverlapCounts
from .._records.photons import Photons
from .._records.record import Record
from .._records.stays import with_stays
from .._rig.stopping import Stop
from .._storage.database import Database
from .._storage.format import MAX_FAULTS, Progress, Status
from .._storage.records import include_progress
from .._storage.writer import PartWriter
from .block import Block
from .errors import TooManyWrong
from .watchdog import Watchdog

_LIVE_CURVE_EVERY_S = 2.0
_SUMMARY_ROWS = 1_000
_MAX_ALARMS = 20
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RunProgress:
    """The trials of a run that are safely stored."""

    run_id: int
    overlap: float
    simulated: bool
    trials: int
    target: int
    success: float | None
    predicted: float
    wrong: float | None
    """The share of those trials that gave a wrong verdict."""
    wrong_predicted: float
    post_selected: bool
    recent_wrong: float | None
    """The same share among the last thousand trials, or in the last block if that is longer."""
    warning: str | None
    """Set for as long as the wrong rate has left its prediction."""
    n: int = 0
    feed_forward: bool = True
    sweep_done: int = 0
    sweep_total: int = 0
    """Over all runs of the sweep, with each trial counted n times."""
    runs: int = 1


@dataclass(frozen=True, kw_only=True)
class Watchers:
    """Whom a run tells how it is getting on."""

    saved: Callable[[RunProgress], None] | None = None
    under_way: Callable[[float], None] | None = None


NOBODY = Watchers()


class RunLog:
    """`record` holds the earlier parts of the run, and grows by what has been stored and nothing else."""

    def __init__(
        self,
        database: Database,
        writer: PartWriter,
        record: Record,
        stop: Stop,
        *,
        run: RunConfig,
        watchers: Watchers,
    ) -> None:
        self.record, self.writer = record, writer
        self._clock: Callable[[], float] | None = None
        """While the run has its turn on the bench."""
        self.counter: GivesTotals | None = None
        """The detector, if it gives only totals."""
        self._database, self._stop, self._watchers = database, stop, watchers
        shifts = dial_shifts(record, of_one_turn=True)
        self._watchdog = Watchdog(record.plan, target=run.trials, stop_above=run.stop_above_wrong_rate, shifts=shifts)
        self._counted: Callable[[int], Counted] = lambda events: Counted()
        self._stored = Progress(
            setting_changes=0, latency=Latency(deadline_ns=run.deadline_ms * 1e6 if run.deadline_ms else None)
        )
        self._discarded = np.zeros_like(record.tally.discarded)
        self._blocks: list[Block] = []
        self._faults: list[tuple[str, str]] = []
        self._alarms: list[str] = []
        self._overlap_counts: list[OverlapCounts] = []
        self._corrections: list[Correction] = []
        self._lock = LockLog()
        self._lock_curve: DataSet | None = None
        self._began_s = self._earlier_turns_s = 0.0
        self._live_curve: DataSet | None = None
        self._live_curve_due = time.perf_counter() + _LIVE_CURVE_EVERY_S

    @contextmanager
    def turn(self, clock: Callable[[], float], counted: Callable[[int], Counted]) -> Iterator[None]:
        """The time on the bench is this run's meanwhile.

        `counted` is given a block's number of events, and tells the clicks since it was last asked.
        """
        self._clock, self._began_s, self._counted = clock, clock(), counted
        counted(0)
        try:
            self._report()
            yield
        finally:
            self._earlier_turns_s, self._clock = self._bench_s(), None

    def _bench_s(self) -> float:
        return self._earlier_turns_s + (self._clock() - self._began_s if self._clock else 0.0)

    def add_overlap_counts(self, counts: OverlapCounts) -> None:
        self._overlap_counts.append(counts)

    def add_correction(self, correction: Correction, sums: LockLog) -> None:
        self._corrections.append(correction._replace(time_s=(self.record.course.bench_s or 0.0) + self._bench_s()))
        self._lock += sums

    def add_pause(self, sums: LockLog) -> None:
        self._lock += sums

    def add(self, block: Block) -> None:
        self._blocks.append(block)

    def under_way(self, trials: float) -> None:
        if self._watchers.under_way:
            self._watchers.under_way(int(self.record.tally.totals[0]) + trials)

    def add_fault(self, message: str) -> None:
        self._faults.append((datetime.now(UTC).isoformat(timespec="milliseconds"), message))

    def save(self) -> None:
        with self._stop.shielded():
            before = self.record.tally.totals
            self._store("running")
            trials, _, wrong = (self.record.tally.totals - before).tolist()
            if trials and self.record.scored:
                self._look(trials, wrong)
            progress = self._report()
            if time.perf_counter() > self._live_curve_due and progress.success is not None:
                self._extend_live_curve(progress)
        if (reason := self._watchdog.reason_to_stop) and progress.trials < progress.target:
            self._alarms.append(f"At trial {progress.trials:,} {STOPPED_ITSELF}: {reason}")
            raise TooManyWrong(
                f"The run has stopped itself: {reason} Realign the bench; `qcp-lab analyze` says what moved."
            )

    def _look(self, trials: int, wrong: int) -> None:
        was_fine = self._watchdog.warning is None
        self._watchdog.see(trials, wrong)
        if was_fine and (warning := self._watchdog.warning):
            self._alarms.append(f"At trial {int(self.record.tally.totals[0]):,} the run warned: {warning}")
            _log.warning("Run %d: %s", self.record.run_id, warning)

    def finish(self, status: Status) -> None:
        """Store the rest. Even where that fails, `record` says what the database holds."""
        self.record.status = "failed"
        try:
            self._store("running" if status == "completed" else status)
        finally:
            include_progress(self.record, self._stored)
        # In one transaction, so that no kill leaves a completed run without its summary.
        self._database.write(partial(self._close, status))
        self.record.status = status

    def _close(self, status: Status) -> None:
        if status == "completed":
            self.writer.save([], self._stored, status)
            self._store_summary()
        self.writer.close()
        for curve in (self._live_curve, self._lock_curve):
            if curve is not None:
                curve.mark_completed()

    def _store(self, status: Status) -> None:
        """Nothing here changes until the transaction has gone through."""
        self._store_the_corrections()
        if self.counter and self.counter.warning and self.counter.warning not in self._stored.alarms + self._alarms:
            self._alarms.append(self.counter.warning)
        stored, photons = self._stored, [block.photons for block in self._blocks if block.photons]
        discarded = sum((b.discarded for b in self._blocks if b.discarded is not None), self._discarded)
        retried, thinned = discarded[..., LOST:], discarded[..., :LOST]
        progress = replace(
            stored,
            trials=stored.trials + sum(int(part.trial[-1]) - int(part.trial[0]) + 1 for part in photons),
            aborted=stored.aborted + sum(block.aborted for block in self._blocks),
            ignored=stored.ignored + sum(block.ignored for block in self._blocks),
            paused=stored.paused + sum(block.paused for block in self._blocks),
            setting_changes=(stored.setting_changes or 0) + sum(block.setting_changes for block in self._blocks),
            order_drawn=self.counter is not None,
            has_multi=self.counter.sees_multi if self.counter and photons else stored.has_multi,
            outcomes=[count + _count(photons, outcome) for outcome, count in enumerate(stored.outcomes)],
            retried=retried.tolist() if retried.any() else [],
            thinned=thinned.tolist() if thinned.any() else [],
            latency=copy.deepcopy(stored.latency),
            faults=(stored.faults + self._faults)[-MAX_FAULTS:],
            fault_count=stored.fault_count + len(self._faults),
            bench_s=self._bench_s(),
            lock=self._lock if self._lock.corrections or self._lock.losses else None,
            overlap_counts=list(self._overlap_counts),
            alarms=(stored.alarms + self._alarms)[-_MAX_ALARMS:],
        )
        if photons:
            events = np.subtract(progress.outcomes, stored.outcomes) + (discarded - self._discarded).sum(axis=(0, 1))
            progress.blocks = with_block(stored.blocks, self._block_log(progress, events.tolist()))
        for block in self._blocks:
            progress.latency.add(block.latencies_ns)
            progress.stays = with_stays(progress.stays, block.stays)
        self.writer.save(photons, progress, status)
        self._stored, self._blocks, self._faults = progress, [], []
        self._discarded, self._alarms = discarded, []
        for part in photons:
            self.record.tally.add(part)

    def _store_the_corrections(self) -> None:
        if not self._corrections:
            return
        if self._lock_curve is None:
            self._lock_curve = self._database.create_curves(
                f"lock of run {self.record.run_id}",
                against=Correction._fields[:1],
                curves=Correction._fields[1:],
                experiment=self.record.name,
                simulated=self.record.simulated,
                parent_guid=self.record.guid,
            )
            self._lock += LockLog(guids=[self._lock_curve.guid])
        self._database.write(partial(self._lock_curve.add_results, [one._asdict() for one in self._corrections]))
        self._corrections = []

    def _block_log(self, progress: Progress, events: list[int]) -> BlockLog:
        counted = self._counted(sum(events))
        return BlockLog(
            trials=progress.trials - self._stored.trials,
            ended=datetime.now(UTC).isoformat(timespec="seconds"),
            seconds=progress.bench_s - self._stored.bench_s,
            events=events,
            clicks=dict(counted.clicks),
            counted_s=counted.seconds,
        )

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
        if self._watchers.saved:
            self._watchers.saved(progress)
        return progress

    def _extend_live_curve(self, progress: RunProgress) -> None:
        rates = {
            "measured": progress.success or 0.0,
            "predicted": progress.predicted,
            "wrong_measured": progress.wrong or 0.0,
            "wrong_predicted": progress.wrong_predicted,
            "wrong_recent": progress.recent_wrong or 0.0,
        }
        curve = self._live_curve = self._live_curve or self._database.create_curves(
            f"progress of run {self.record.run_id}",
            against=["trials"],
            curves=list(rates),
            post_selected=progress.post_selected,
            experiment=self.record.name,
            simulated=self.record.simulated,
            parent_guid=self.record.guid,
        )
        self._database.write(lambda: curve.add_results([{"trials": progress.trials, **rates}]))
        self._live_curve_due = time.perf_counter() + _LIVE_CURVE_EVERY_S

    def _store_summary(self) -> None:
        columns = tables.by_change_point(self.record, bins=_SUMMARY_ROWS)
        if not self.record.scored:
            columns = {name: columns[name] for name in ("change_point", "verdicts")}
        rows = np.column_stack(list(columns.values())).tolist()
        self._database.store_curves(
            f"summary of run {self.record.run_id}",
            against=["change_point"],
            rows=[dict(zip(columns, row, strict=True)) for row in rows],
            post_selected=self.record.post_selected,
            experiment=self.record.name,
            simulated=self.record.simulated,
            parent_guid=self.record.guid,
        )


def _count(photons: list[Photons], outcome: int) -> int:
    return sum(int(np.count_nonzero(part.outcome == outcome)) for part in photons)
