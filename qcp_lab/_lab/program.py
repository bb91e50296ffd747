"""What the loops look up: the plan as settings for the bench."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Integers, Mask
from qcp_protocols.theory import by_click

from .._planning.plan import Plan
from .._planning.setup import Setup
from .._rig.timing import bench_timing

_LIT_SHARE = 0.02
_BLOCKS = 4
# About this share of all positions is spent unarmed after the change, where a false click does most harm.
_WAITING_SHARE, _STAYS = 0.4, 10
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
            return Setting(
                at, tuple(name for name, click in plan.model.detectors.items() if lit[click]), steady=not run.external
            )

        if run.external:
            # The state is unknown, so a detector that only one state lights can prove itself by its dark counts alone.
            noisy = by_click(plan.model.dark_rate_hz) > 0
            watched = np.where(noisy, lit[:, 0] | lit[:, 1], lit[:, 0] & lit[:, 1])
            either = [setting(index, 0, row) for index, row in enumerate(watched.tolist())]
            self.settings = [either, either]
        else:
            self.settings = [
                [setting(i, state, row) for i, row in enumerate(lit[:, state].tolist())] for state in (0, 1)
            ]
            """By [state][setting]."""
        usual = run.trials if setup.by_hand else math.ceil(run.trials / _BLOCKS)
        wanted = min(run.block_trials or run.round_trials or usual, run.round_trials or run.trials)
        self.block_trials = max(1, min(wanted, _BLOCK_CELLS // plan.hypotheses))
        self.photons_in_a_stay = math.inf
        """In `batched`, at most. An interferometer's phase may be another at each, and only several can show that."""
        if plan.model.optics.arm and not setup.by_hand:
            self.photons_in_a_stay = _WAITING_SHARE * run.trials * plan.hypotheses / _STAYS
        self.trials_between_saves = run.trials
        """In `stream`, at most. A run that may have to stop itself looks at least `_LOOKS` times."""
        if run.stop_above_wrong_rate is not None:
            self.trials_between_saves = max(run.trials // _LOOKS, _LEAST_TRIALS_A_LOOK)
        self._timing = bench_timing(setup)
        self.seconds = lru_cache(maxsize=4096)(self._seconds)
        # An element does not move for a change within its tolerance.
        marks = [np.rint(np.array(table) / self._timing.motions[name].tolerance).T for name, table in values.items()]
        self.places = np.unique(np.reshape(marks, (len(marks), -1)), axis=1, return_inverse=True)[1].reshape(2, -1)
        """By [state, setting]: the same number for settings between which nothing moves."""

    def changes_along(self, changed: Mask, settings: Integers) -> int:
        """The changes of setting from each of these photons to the next."""
        places = self.places.take(changed * self.places.shape[1] + settings)
        return int(np.count_nonzero(places[1:] != places[:-1]))

    def every_setting(self) -> Iterator[Setting]:
        return itertools.chain.from_iterable(self.settings)

    def _seconds(self, start: Setting, stop: Setting) -> float:
        return self._timing.seconds(start.values, stop.values)
