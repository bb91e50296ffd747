"""The schedule for slow mounts: a setting stays for as long as any trial of a block waits for it."""

from collections import defaultdict
from collections.abc import Mapping
from time import perf_counter_ns

import numpy as np

from qcp_drivers.bench import Bench
from qcp_protocols.arrays import Counts, Integers, Outcomes
from qcp_protocols.theory import LOST, MULTI, PHI, THINNED, WAITING, ZERO

from .._lab.program import Program
from .._records.stays import one_stay
from .._rig.stopping import Stop
from .block import MAX_RETRIES, Block, Sink, no_click, without_garbage_collection
from .change_points import ChangePoints
from .waiting import Waiting

# Only a false 0 takes a trial away from `WAITING` after its change. So those there can fall this many positions behind.
_PATIENCE = 6
_MOST_EVENTS_AT_ONCE = 1 << 20


def batched(bench: Bench, program: Program, source: ChangePoints, trials: range, sink: Sink, stop: Stop) -> None:
    """A block that is cut short is dropped whole: its finished trials are just those that ended early on a φ."""
    loop = _Loop(bench, program, sink, stop)
    for start in trials[:: program.block_trials]:
        block = range(start, min(start + program.block_trials, trials.stop))
        with without_garbage_collection():
            sink.add(loop.measure(block, np.concatenate(list(source.chunks(block)))))
        sink.save()


class _Loop:
    def __init__(self, bench: Bench, program: Program, sink: Sink, stop: Stop) -> None:
        self._sink = sink
        self._bench, self._program, self._plan, self._stop = bench, program, program.plan, stop
        self._settings, self._places = list(program.every_setting()), program.places.ravel().tolist()
        """Both by queue."""
        self._in_place: int | None = None
        self._photons_here = 0
        self._changed_and_waiting = self._plan.settings + WAITING
        thinned = range(THINNED, THINNED + LOST) if self._plan.thins else ()
        self._discards = [LOST, MULTI, *thinned]
        self._yield = 1.0
        """The share of heralds that gave a single click lately."""

    def measure(self, trials: range, change_points: Integers) -> Block:
        plan = self._plan
        waiting = Waiting(plan.machine, plan.settings, change_points)
        discarded = np.zeros(plan.response.shape, np.int64)
        latencies_ns, changes, in_hand_ns = [], 0, 0
        # By the changes so far and the queue: the outcomes 0 and φ, and all single clicks.
        stays: defaultdict[tuple[int, int], list[int]] = defaultdict(lambda: [0, 0, 0])
        reads: dict[tuple[int, int], list[int]] = {}
        while waiting.earliest:
            self._stop.check()
            queue = self._next(waiting.earliest)
            moves = self._in_place is None or self._places[queue] != self._places[self._in_place]
            if self._bench.setting is not self._settings[queue]:
                self._bench.configure(self._settings[queue])
            if moves and in_hand_ns:
                latencies_ns.append(perf_counter_ns() - in_hand_ns)
            self._in_place, changes = queue, changes + moves
            # Each read begins after the decisions that it serves, even where the setting stays.
            state, setting = divmod(queue, plan.settings)
            outcomes = self._fresh_outcomes(waiting.length(queue), discarded[setting, state])
            in_hand_ns = perf_counter_ns()
            waiting.step(queue, outcomes)
            counts = [int(np.count_nonzero(fits)) for fits in (outcomes == ZERO, outcomes == PHI, outcomes < LOST)]
            reads[len(reads), queue] = counts
            stays[changes, queue] = [one + other for one, other in zip(stays[changes, queue], counts, strict=True)]
            self._photons_here = len(outcomes) + (0 if moves else self._photons_here)
            self._sink.under_way(waiting.progress)
        photons = waiting.photons(np.arange(trials.start, trials.stop, dtype=np.uint32))
        rows = [
            one_stay(queue % len(discarded), queue // len(discarded), outcome, by_read, counts[-1], counts[outcome])
            for by_read, some in enumerate((stays, reads))
            for (_, queue), counts in some.items()
            for outcome in (ZERO, PHI)
        ]
        return Block(
            photons=photons, discarded=discarded, latencies_ns=latencies_ns, setting_changes=changes, stays=rows
        )

    def _next(self, earliest: Mapping[int, int]) -> int:
        """A queue that needs no move, or else that of the trial which is furthest behind, so that the others fill up.

        All photons in |0⟩ therefore come first, and `prepare` moves once. Of equal queues, the nearest is taken.
        """
        here = self._in_place
        at_hand = [queue for queue in earliest if here is not None and self._places[queue] == self._places[here]]
        if at_hand and (self._photons_here < self._program.photons_in_a_stay or len(at_hand) == len(earliest)):
            return min(at_hand, key=earliest.__getitem__)
        earliest = {
            queue: stage + _PATIENCE * (queue == self._changed_and_waiting)
            for queue, stage in earliest.items()
            if queue not in at_hand
        }
        lowest = min(earliest.values())
        behind = [queue for queue, stage in earliest.items() if stage == lowest]
        return min(behind, key=lambda queue: self._program.seconds(self._settings[here or 0], self._settings[queue]))

    def _fresh_outcomes(self, count: int, discarded: Counts) -> Outcomes:
        if self._plan.lost_photon != "retry":
            return self._bench.events(count)
        kept, fruitless = [], 0
        while count:
            # Asking for a few too many is quicker than asking again. What comes after the last one needed is unseen.
            spare = 2 * (count * (1 - self._yield)) ** 0.5
            events = self._bench.events(min(round((count + spare) / self._yield), _MOST_EVENTS_AT_ONCE))
            if events.max() < LOST:
                clicks, seen = events[:count], min(count, len(events))
            else:
                single = (events < LOST).nonzero()[0][:count]
                clicks, seen = events.take(single), int(single[-1]) + 1 if len(single) == count else len(events)
                for outcome in self._discards:
                    discarded[outcome % THINNED] += np.count_nonzero(events[:seen] == outcome)
            kept.append(clicks)
            count -= len(clicks)
            self._yield = (len(clicks) + 20 * self._yield) / (seen + 20)
            fruitless = 0 if len(clicks) else fruitless + seen
            if fruitless > MAX_RETRIES:
                raise no_click()
        return np.concatenate(kept)
