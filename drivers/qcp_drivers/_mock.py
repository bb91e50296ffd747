"""A simulated bench. It is told angles or voltages, never a strength, so a wrong formula shows in a dry run."""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from qcp_protocols._arrays import Outcomes

from ._bench import Setting, Timing
from ._optical_table import OpticalTable

_DRAWS_AT_ONCE = 4096
_DRIFT_STEP_DEG = 0.02


class MockBench:
    """Jones optics, seeded random clicks, and a virtual clock that tells what the real bench would take."""

    def __init__(self, table: OpticalTable, timing: Timing, rng: np.random.Generator, *, start_s: float = 0.0) -> None:
        self._table, self._timing, self._rng = table, timing, rng
        self._setting = Setting({name: drive.zero for name, drive in table.drives.items()})
        self._moves_s: dict[tuple[Setting, Setting], float] = {}
        self._uniforms: Iterator[float] = iter(())
        self._herald_s = 1 / table.model.herald_rate_hz
        self._event_s = self._herald_s + timing.read_s
        fastest_drift = max(map(abs, table.drift_deg_per_hour.values()), default=0.0)
        self._drift_step_s = 3600 * _DRIFT_STEP_DEG / fastest_drift if fastest_drift else math.inf
        self.clock_s = start_s
        self._drift()

    def configure(self, setting: Setting) -> None:
        move = self._setting, setting
        try:
            self.clock_s += self._moves_s[move]
        except KeyError:
            self.clock_s += self._moves_s.setdefault(move, self._timing.seconds(*move))
        self._setting = setting
        self._edges = self._edges_by_setting.get(setting) or self._propagate()

    def cue_source(self, position: int) -> None:
        """The loop commands this source through `prepare`, so it needs no cue."""

    def event(self) -> int:
        self.clock_s += self._event_s
        if self.clock_s > self._next_drift_s:
            self._drift()
        for uniform in self._uniforms:
            return bisect(self._edges, uniform)
        self._uniforms = iter(self._rng.random(_DRAWS_AT_ONCE).tolist())
        return bisect(self._edges, next(self._uniforms))

    another_event = event

    def events(self, count: int) -> Outcomes:
        if self.clock_s > self._next_drift_s:
            self._drift()
        self.clock_s += self._timing.read_s + count * self._herald_s
        uniforms = self._rng.random(count)
        outcomes = np.zeros(count, np.uint8)
        for edge in self._edges:
            if edge < 1:
                outcomes += (uniforms >= edge).view(np.uint8)
        return outcomes

    def _drift(self) -> None:
        self._model = self._table.model_at(self.clock_s)
        self._next_drift_s = self.clock_s + self._drift_step_s
        self._edges_by_setting: dict[Setting, list[float]] = {}
        self._edges = self._propagate()

    def _propagate(self) -> list[float]:
        """Where each outcome's share of the unit interval ends, at the present setting."""
        cumulative = np.cumsum(self._model.response(self._table.angles_deg(self._setting.values)))
        edges: list[float] = (cumulative[:-1] / cumulative[-1]).tolist() if cumulative[-1] else [0.0, 0.0, 0.0, 1.0]
        self._edges_by_setting[self._setting] = edges
        return edges


class MockBenchWithOwnSource(MockBench):
    """A mock whose source draws its own change points, and tells nobody."""

    def __init__(
        self,
        table: OpticalTable,
        timing: Timing,
        rng: np.random.Generator,
        *,
        prepare_values: Sequence[float],
        hypotheses: int,
        start_s: float = 0.0,
    ) -> None:
        super().__init__(table, timing, rng, start_s=start_s)
        self._prepare_values, self._hypotheses = prepare_values, hypotheses
        self._with_source: dict[Setting, list[Setting]] = {}

    def configure(self, setting: Setting) -> None:
        if setting not in self._with_source:
            self._with_source[setting] = [Setting({**setting.values, "prepare": v}) for v in self._prepare_values]
        self._by_state = self._with_source[setting]

    def cue_source(self, position: int) -> None:
        if position == 1:
            self._change_point = int(self._rng.integers(self._hypotheses)) + 1
        super().configure(self._by_state[position >= self._change_point])
