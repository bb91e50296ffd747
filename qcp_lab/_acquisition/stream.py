"""The paper's schedule: one trial at a time, one photon at a time."""

import itertools
from collections.abc import Iterator
from time import perf_counter_ns

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Bench, PhotonSpoiled, Setting
from qcp_protocols.theory import LOST, MULTI, NAMES_IT, THINNED

from .._lab.program import Program
from .._records.photons import Photons
from .._rig.stopping import Stop
from .block import GRACE_S, MAX_RETRIES, Block, Sink, no_click, without_garbage_collection
from .change_points import ChangePoints

_OUTCOMES = MULTI + 1
_SAVE_EVERY_NS = 500_000_000
_SAVE_EVERY_PHOTONS = 1 << 17


def stream(bench: Bench, program: Program, source: ChangePoints, trials: range, sink: Sink, stop: Stop) -> None:
    change_points = itertools.chain.from_iterable(chunk.tolist() for chunk in source.chunks(trials))
    loop = _Loop(bench, program, trials.start)
    while loop.next_trial < trials.stop:
        stop.grace_s = 0.0
        stop.check()
        stop.grace_s = GRACE_S
        try:
            with without_garbage_collection():
                loop.measure_for_a_while(itertools.islice(change_points, program.trials_between_saves), stop)
        except InstrumentError:
            loop.aborted += 1
            raise
        finally:
            with stop.shielded():
                sink.add(loop.take())
        sink.save()


class _Loop:
    """Within a trial there is nothing but look-ups, the bench and appends."""

    def __init__(self, bench: Bench, program: Program, first_trial: int) -> None:
        self._bench, self._program, self._plan, self._settings = bench, program, program.plan, program.settings
        machine = self._plan.machine
        self._start, self._after = machine.rule.start, machine.rule.after.tolist()
        rows = machine.rows[:, machine.rule.choice].tolist()
        self._positions = [(position, rows[row]) for position, row in enumerate(machine.row_of.tolist()) if position]
        """Each with its settings by memory."""
        self._retry_from = LOST if self._plan.lost_photon == "retry" else MULTI + 1
        self._in_place: Setting | None = None
        self._longest_ns = 0
        self.next_trial = first_trial
        self._clear()

    def _clear(self) -> None:
        self.aborted = 0
        self._used: list[int] = []
        self._outcomes = bytearray()
        self._retried: list[int] = []
        self._latencies_ns: list[int] = []
        self._finished = [(0, 0, 0)]
        """A trial's change point, and how many photons and retries there are up to its end."""

    def measure_for_a_while(self, change_points: Iterator[int], stop: Stop) -> None:
        """Until the next trial might keep a finished one unsaved for too long."""
        now = began = perf_counter_ns()
        # Since the last save, someone else may have used the bench.
        if self._bench.setting is not self._in_place:
            self._in_place = None
        for change_point in change_points:
            while not self._trial(change_point):
                _, photons, retries = self._finished[-1]
                del self._used[photons:], self._outcomes[photons:], self._retried[retries:]
                self._in_place, self.aborted = None, self.aborted + 1
            self._finished.append((change_point, len(self._outcomes), len(self._retried)))
            before, now = now, perf_counter_ns()
            if now - before > self._longest_ns:
                self._longest_ns = now - before
            overdue = now - began + self._longest_ns > _SAVE_EVERY_NS
            if overdue or stop.requested or len(self._outcomes) + len(self._retried) > _SAVE_EVERY_PHOTONS:
                # One stall should not mean a save after every trial for the rest of the night.
                self._longest_ns -= self._longest_ns // 8
                return

    def _trial(self, change_point: int) -> bool:
        """False where a fault spoiled it."""
        bench, changed, settings = self._bench, False, self._settings[False]
        used, outcomes, in_place = self._used, self._outcomes, self._in_place
        latencies_ns, retry_from, in_hand_ns = self._latencies_ns, self._retry_from, 0
        memory, after = self._start, self._after
        try:
            for position, by_memory in self._positions:
                if position == change_point:
                    changed, settings = True, self._settings[True]
                index = by_memory[memory]
                setting = settings[index]
                if setting is not in_place:
                    bench.configure(in_place := setting)
                    if in_hand_ns:
                        latencies_ns.append(perf_counter_ns() - in_hand_ns)
                if not change_point:
                    bench.cue_source(position)
                outcome = bench.event()
                if outcome >= retry_from:
                    outcome = self._retry(outcome, index, changed)
                in_hand_ns = perf_counter_ns()
                used.append(index)
                outcomes.append(outcome)
                memory = after[memory][outcome]
                if memory >= NAMES_IT:
                    break
        except PhotonSpoiled:
            return False
        self._in_place = in_place
        return True

    def _retry(self, outcome: int, setting: int, changed: bool) -> int:
        # The counts are by [setting, state, outcome], flattened.
        first_cell = (2 * setting + changed) * _OUTCOMES
        for _ in range(MAX_RETRIES):
            self._retried.append(first_cell + outcome % THINNED)
            if (outcome := self._bench.another_event()) < LOST:
                return outcome
        raise no_click()

    def take(self) -> Block:
        """The finished trials. One that was cut short is left out."""
        plan, count = self._plan, len(self._finished) - 1
        change_points, ends, retries = np.fromiter(itertools.chain(*self._finished), np.int64).reshape(-1, 3).T
        photons = Photons.of_trials(
            np.arange(self.next_trial, self.next_trial + count, dtype=np.uint32),
            change_points[1:].astype(np.min_scalar_type(plan.hypotheses)),
            np.diff(ends),
            np.fromiter(self._used, plan.machine.rows.dtype, ends[-1]),
            np.frombuffer(self._outcomes, np.uint8, ends[-1]),
        )
        cells = np.fromiter(self._retried, np.int64, retries[-1])
        discarded = np.bincount(cells, minlength=plan.response.size).reshape(plan.response.shape)
        changes = self._program.changes_along(photons.position >= photons.change_point, photons.setting)
        block = Block(
            photons=photons,
            discarded=discarded,
            latencies_ns=self._latencies_ns,
            setting_changes=changes,
            aborted=self.aborted,
        )
        self.next_trial += count
        self._clear()
        return block
