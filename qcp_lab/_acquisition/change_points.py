"""The change point of each trial, which the source side and the log know, and the policy does not."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qcp_protocols.arrays import Integers

from .._planning.plan import Plan
from .._planning.seeds import CHANGE_POINTS, generator

_DRAWN_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class ChangePoints:
    """A trial's change point follows from the seed and its number, so a resumed run carries the sequence on."""

    plan: Plan
    seed: int
    run_index: int

    def chunks(self, trials: range) -> Iterator[Integers]:
        """Those of these trials, numbered from 1, in pieces. An external source's are 0."""
        n, mode = self.plan.hypotheses, self.plan.change_point
        cycles = max(1, _DRAWN_AT_ONCE // n)
        size, kind = cycles * n, np.min_scalar_type(n)
        for chunk in range((trials.start - 1) // size, (trials.stop - 2) // size + 1):
            rng = generator(self.seed, CHANGE_POINTS, self.run_index, chunk)
            if mode == "random":
                drawn = rng.integers(1, n, size, kind, endpoint=True)
            elif mode == "balanced":
                drawn = rng.permuted(np.tile(np.arange(1, n + 1, dtype=kind), (cycles, 1)), axis=1).ravel()
            else:
                drawn = np.full(size, 0 if mode == "external" else mode, kind)
            yield drawn[max(trials.start - 1 - chunk * size, 0) : trials.stop - 1 - chunk * size]
