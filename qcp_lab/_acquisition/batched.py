"""The schedule for slow mounts: a block of trials advances together, one position at a time."""

from time import perf_counter_ns

import numpy as np

from qcp_drivers.bench import Bench
from qcp_protocols.arrays import Counts, Integers, Outcomes, look_up
from qcp_protocols.theory import LOST, MULTI, NAMES_IT, THINNED

from .._lab.program import Program
from .._planning.plan import WAITING
from .._records.photons import Photons
from .._rig.stopping import Stop
from .block import MAX_RETRIES, Block, Sink, no_click, without_garbage_collection
from .change_points import ChangePoints

_OVER = 255
"""In place of an outcome, once a trial has its verdict."""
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
        self._in_place = program.settings[0][WAITING]
        thinned = range(THINNED, THINNED + LOST) if self._plan.thins else ()
        self._discards = [LOST, MULTI, *thinned]
        self._yield = 1.0
        """The share of heralds that gave a single click lately."""

    def measure(self, trials: range, change_points: Integers) -> Block:
        plan, settings, machine = self._plan, self._program.settings, self._plan.machine
        outcomes = np.full((plan.hypotheses - 1, len(trials)), _OVER, np.uint8)
        used = np.zeros(outcomes.shape, plan.armed_settings.dtype)
        discarded = np.zeros(plan.response.shape, np.int64)
        live, memory = np.ones(len(trials), bool), np.full(len(trials), machine.rule.start, np.uint8)
        lengths, latencies_ns, in_hand_ns = np.zeros(len(trials), change_points.dtype), [], 0

        for position, row in enumerate(outcomes, start=1):
            self._stop.check()
            changed, by_memory = change_points <= position, machine.settings[position]
            groups = [
                (state, index, members)
                for state, in_state in enumerate((live & ~changed, live & changed))
                for remembered, index in reversed(list(enumerate(by_memory)))
                if len(members := (in_state & (memory == remembered)).nonzero()[0])
            ]
            stops = tuple(settings[state][index] for state, index, _ in groups)
            for group in self._program.quickest_order(self._in_place, stops):
                state, index, members = groups[group]
                self._in_place = stops[group]
                self._bench.configure(self._in_place)
                if position > 1:
                    latencies_ns.append(perf_counter_ns() - in_hand_ns)
                row[members] = self._fresh_outcomes(len(members), discarded[index, state])
                in_hand_ns = perf_counter_ns()
            used[position - 1] = by_memory.take(memory, mode="clip")
            lengths += live
            memory = np.where(live, look_up(machine.rule.after.ravel(), memory * (MULTI + 1) + row), memory)
            live = memory < NAMES_IT
            if not live.any():
                break
            self._sink.under_way(len(trials) * position / len(outcomes))

        by_trial = outcomes.T.ravel()
        measured = by_trial != _OVER
        numbers = np.arange(trials.start, trials.stop, dtype=np.uint32)
        photons = Photons.of_trials(numbers, change_points, lengths, used.T.ravel()[measured], by_trial[measured])
        return Block(photons=photons, discarded=discarded, latencies_ns=latencies_ns)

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
