"""What the loops look up: the plan as settings for the bench, and the change points."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Integers
from qcp_protocols.theory import DETECTORS

from .._planning.plan import Plan
from .._planning.seeds import CHANGE_POINTS, generator
from .._planning.setup import Setup

_LIT_SHARE = 0.02
_DRAWN_AT_ONCE = 1 << 14
_BLOCKS = 4
_LOOKS, _LEAST_TRIALS_A_LOOK = 50, 25
_BLOCK_CELLS = 2_000_000


class Program:
    """Checked against every limit when it is made."""

    def __init__(self, setup: Setup, plan: Plan) -> None:
        self.plan, run = plan, setup.config.run
        values = {name: table.tolist() for name, table in setup.device_values(plan).items()}
        lit = plan.model.shares(plan.angles_deg) > _LIT_SHARE

        def setting(index: int, state: int, lit: list[bool]) -> Setting:
            at = {name: table[index][state] for name, table in values.items()}
            return Setting(at, tuple(itertools.compress(DETECTORS, lit)), steady=not run.external)

        if run.external:
            # The state is unknown, so a detector that only one state lights can prove itself by its dark counts alone.
            noisy = np.array([plan.model.dark_rate_hz[name] > 0 for name in DETECTORS])
            watched = np.where(noisy, lit[:, 0] | lit[:, 1], lit[:, 0] & lit[:, 1])
            either = [setting(index, 0, row) for index, row in enumerate(watched.tolist())]
            self.settings = [either, either]
        else:
            self.settings = [
                [setting(i, state, row) for i, row in enumerate(lit[:, state].tolist())] for state in (0, 1)
            ]
            """By [state][setting]."""
        wanted = run.block_trials or math.ceil(run.trials / _BLOCKS)
        self.block_trials = max(1, min(wanted, _BLOCK_CELLS // plan.hypotheses))
        self.trials_between_saves = run.trials
        """In `stream`, at most. A run that may have to stop itself looks at least `_LOOKS` times."""
        if run.stop_above_wrong_rate is not None:
            self.trials_between_saves = max(run.trials // _LOOKS, _LEAST_TRIALS_A_LOOK)
        self._timing = setup.timing
        self.quickest_order = lru_cache(maxsize=4096)(self._quickest_order)

    def every_setting(self) -> Iterator[Setting]:
        return itertools.chain.from_iterable(self.settings)

    def _quickest_order(self, start: Setting, stops: tuple[Setting, ...]) -> tuple[int, ...]:
        """The order in which to visit up to four settings with the least motion."""
        seconds = [[self._timing.seconds(a.values, b.values) for b in stops] for a in (*stops, start)]
        return min(
            itertools.permutations(range(len(stops))),
            key=lambda order: sum(seconds[a][b] for a, b in itertools.pairwise((-1, *order))),
        )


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
