"""The trials of a block, each waiting for the setting of its next photon."""

import numpy as np

from qcp_protocols.arrays import Integers, Outcomes, look_up
from qcp_protocols.theory import MULTI, Machine

from .._records.photons import Photons

_OVER = 255
"""In place of an outcome, after a trial's end."""


class Waiting:
    """A photon is known by its place in the block's table, by [trial, position]."""

    def __init__(self, machine: Machine, settings: int, change_points: Integers) -> None:
        rule, self._settings, self._change_points = machine.rule, settings, change_points
        hypotheses, memories = len(machine.row_of), len(rule.after)
        # A trial that has ended gets one more memory, and one past its last photon stands at position n. Both then wait
        # for a queue that is never served.
        self._after = np.minimum(rule.after, memories)
        self._nowhere, self._width = 2 * settings, memories + 1
        queues = np.full((2, hypotheses, self._width), self._nowhere, np.min_scalar_type(self._nowhere))
        queues[:, :-1, :-1] = machine.settings[1:, rule.choice] + np.array([0, settings])[:, None, None]
        self._queue_of = queues.ravel()
        """By a photon's stage and the memory."""
        positions = np.arange(1, hypotheses + 1, dtype=np.min_scalar_type(queues.size))
        changed = change_points[:, None] <= positions
        self._stages = ((positions - 1 + changed * positions[-1]) * self._width).ravel()
        """Of each photon. Those in |0⟩ have the lower ones, and in either state the earlier ones."""
        self._outcomes = np.full(changed.size, _OVER, np.uint8)
        self._used = np.zeros(changed.size, machine.settings.dtype)
        self._queues: dict[int, list[tuple[Integers, Outcomes]]] = {}
        self.earliest: dict[int, int] = {}
        """The first position in each queue that holds a trial, counted on through |0⟩ and then |φ⟩.

        A queue's number is state · settings + setting."""
        self._hypotheses, self._done = hypotheses, 0
        self._file(np.arange(0, changed.size, hypotheses), np.full(len(change_points), rule.start, np.uint8))

    def length(self, queue: int) -> int:
        return sum(len(photons) for photons, _ in self._queues[queue])

    def step(self, queue: int, outcomes: Outcomes) -> None:
        """Give each trial in the queue its outcome, and file it under its next setting."""
        del self.earliest[queue]
        photons, memory = (np.concatenate(column) for column in zip(*self._queues.pop(queue), strict=True))
        self._outcomes[photons], self._used[photons] = outcomes, queue % self._settings
        self._done += len(outcomes)
        self._file(photons + 1, self._memories_after(memory, outcomes))

    def _memories_after(self, memory: Outcomes, outcomes: Outcomes) -> Outcomes:
        if self._after.size <= 256:
            return look_up(self._after, memory * (MULTI + 1) + outcomes)
        return self._after[memory, outcomes]

    @property
    def progress(self) -> float:
        """In trials' worth. A trial that has ended counts whole, however few photons it took."""
        return float(self._done / (self._hypotheses - 1))

    def photons(self, numbers: Integers) -> Photons:
        measured = self._outcomes != _OVER
        lengths = measured.reshape(len(numbers), -1).sum(axis=1, dtype=self._change_points.dtype)
        return Photons.of_trials(numbers, self._change_points, lengths, self._used[measured], self._outcomes[measured])

    def _file(self, photons: Integers, memory: Outcomes) -> None:
        stages = self._stages.take(photons)
        queues = self._queue_of.take(stages + memory)
        order = queues.argsort(kind="stable")
        queues, photons, memory = queues.take(order), photons.take(order), memory.take(order)
        starts = np.append(0, np.flatnonzero(queues[1:] != queues[:-1]) + 1)
        lowest, ends = (
            (np.minimum.reduceat(stages.take(order), starts) // self._width).tolist(),
            [*starts[1:].tolist(), len(order)],
        )
        for queue, stage, start, end in zip(queues[starts].tolist(), lowest, starts.tolist(), ends, strict=True):
            if queue == self._nowhere:
                self._done += int((self._hypotheses - 1 - photons[start:end] % self._hypotheses).sum())
            else:
                self._queues.setdefault(queue, []).append((photons[start:end], memory[start:end]))
                self.earliest[queue] = min(self.earliest.get(queue, stage), stage)
