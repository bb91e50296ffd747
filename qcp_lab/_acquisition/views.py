"""The bench as the policy sees it: with balanced detectors, and with outcomes in place of clicks."""

from collections.abc import Iterator, Sequence

import numpy as np

from qcp_drivers.bench import Bench, Setting
from qcp_protocols.arrays import Outcomes, look_up
from qcp_protocols.theory import THINNED

from .._lab.program import Program
from .._lab.sharing import View

_DRAWN_AT_ONCE = 4096


def as_the_policy_sees(bench: Bench, program: Program, rng: np.random.Generator) -> Bench:
    """A step that would change nothing is left out, and so costs no time."""
    if program.plan.thins:
        bench = _Balanced(bench, program.plan.kept_shares, rng)
    return bench if program.plan.readout.is_plain else _ReadOut(bench, program)


class _Balanced(View):
    """Keeps only a share of each detector's clicks, as a grey filter would. The policy never sees the others."""

    def __init__(self, bench: Bench, kept_shares: Sequence[float], rng: np.random.Generator) -> None:
        super().__init__(bench)
        self._kept, self._rng = [*kept_shares, 1.0, 1.0], rng
        self._uniforms = self._draw_ahead()

    def events(self, count: int) -> Outcomes:
        clicks = self._bench.events(count)
        discarded = self._rng.random(count) >= np.take(self._kept, clicks)
        return np.where(discarded, clicks + THINNED, clicks)

    def _one(self, click: int) -> int:
        return click if next(self._uniforms) < self._kept[click] else click + THINNED

    def _draw_ahead(self) -> Iterator[float]:
        while True:
            yield from self._rng.random(_DRAWN_AT_ONCE).tolist()


class _ReadOut(View):
    def __init__(self, bench: Bench, program: Program) -> None:
        super().__init__(bench)
        tables = np.hstack([program.plan.readout.table, program.plan.readout.table + THINNED])
        self._tables = {one: table for row in program.settings for one, table in zip(row, tables, strict=True)}
        self._table = tables[0]

    def configure(self, setting: Setting) -> None:
        self._bench.configure(setting)
        self._table = self._tables[setting]

    def events(self, count: int) -> Outcomes:
        return look_up(self._table, self._bench.events(count))

    def _one(self, click: int) -> int:
        return int(self._table[click])
