"""Makes unequal detectors equal, as a grey filter before each of the better ones would."""

from collections.abc import Iterator, Sequence

import numpy as np

from qcp_drivers.bench import Bench, Setting
from qcp_protocols.arrays import Outcomes
from qcp_protocols.theory import MULTI

from .._planning.plan import Plan

THINNED = MULTI + 1
"""Added to the outcome of a click that is discarded. The loops measure again after any outcome from `LOST` up."""
_DRAWN_AT_ONCE = 4096


class BalancedBench:
    """A bench that keeps only a share of each detector's clicks. That is settled before the policy sees one."""

    def __init__(self, bench: Bench, kept_shares: Sequence[float], rng: np.random.Generator) -> None:
        self._bench, self._rng = bench, rng
        self._kept_by_outcome = [*kept_shares, 1.0, 1.0]
        self._uniforms = self._draw_ahead()

    def configure(self, setting: Setting) -> None:
        self._bench.configure(setting)

    def cue_source(self, position: int) -> None:
        self._bench.cue_source(position)

    def event(self) -> int:
        return self._thin(self._bench.event())

    def another_event(self) -> int:
        return self._thin(self._bench.another_event())

    def events(self, count: int) -> Outcomes:
        outcomes = self._bench.events(count)
        discarded = self._rng.random(count) >= np.take(self._kept_by_outcome, outcomes)
        return np.where(discarded, outcomes + THINNED, outcomes)

    def _thin(self, outcome: int) -> int:
        return outcome if next(self._uniforms) < self._kept_by_outcome[outcome] else outcome + THINNED

    def _draw_ahead(self) -> Iterator[float]:
        while True:
            yield from self._rng.random(_DRAWN_AT_ONCE).tolist()


def balanced_as_planned(bench: Bench, plan: Plan, rng: np.random.Generator) -> Bench:
    return BalancedBench(bench, plan.kept_shares, rng) if plan.thins else bench
