"""A simulated bench. It is told angles or voltages, never a strength, so a wrong formula shows in a dry run."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import length_hint

import numpy as np

from qcp_protocols import Tags
from qcp_protocols.arrays import Outcomes
from qcp_protocols.optics import PHASE, Timing, exchanged
from qcp_protocols.tags import Counted
from qcp_protocols.theory import LOST

from .._bench.contract import Setting
from .emulators.light import Electronics, Light, PiezoTrack, Track
from .optical_table import OpticalTable

_FEWEST_DRAWS, _MOST_DRAWS = 16, 4096


@dataclass(slots=True, eq=False)
class _Pose:
    """What has been worked out for one setting."""

    setting: Setting
    edges: list[float]
    """Where each outcome's share of the unit interval ends."""
    moves: dict[Setting, tuple[float, "_Pose"]] = field(default_factory=dict)
    """The seconds to other settings."""
    unused: Iterator[int] = field(default_factory=lambda: iter(b""))
    """Outcomes that have been drawn ahead. They are independent, so nothing can tell."""
    next_outcome: Callable[[], int] = field(init=False)


class MockBench:
    """Jones optics, seeded random clicks, and a virtual clock that tells what the real bench would take."""

    _pose: _Pose
    event: Callable[[], int]
    """Set by `configure` to a built-in iterator's `__next__`, so that a photon costs no Python call."""

    def __init__(self, table: OpticalTable, timing: Timing, rng: np.random.Generator, *, start_s: float = 0.0) -> None:
        self._table, self._timing, self._rng = table, timing, rng
        self._herald_s = 1 / table.model.herald_rate_hz
        self._event_s = self._herald_s + timing.read_s
        self._drift_step_s = table.steady_s
        self._booked_s = start_s
        """The clock, as if every outcome that has been drawn had been used."""
        self._poses: dict[Setting, _Pose] = {}
        self._missed_deg: dict[str, float] = {}
        """By each plate's last turn by hand."""
        self._drift(Setting({name: drive.zero for name, drive in table.drives.items()}))

    @property
    def setting(self) -> Setting:
        return self._pose.setting

    @property
    def clock_s(self) -> float:
        return self._booked_s - self._event_s * sum(length_hint(pose.unused) for pose in self._poses.values())

    def take_over(self, other: "MockBench") -> None:
        """Go on at the time and in the pose at which another mock of the same table has got."""
        self._table, self._booked_s, self._poses = other._table, other.clock_s, {}
        self._missed_deg = dict(other._missed_deg)
        self._drift(other.setting)

    def configure(self, setting: Setting) -> None:
        try:
            seconds, pose = self._pose.moves[setting]
        except KeyError:
            if PHASE in setting.values or self._table.hand_error_deg:
                self._move_anew(setting)
                return
            move = self._timing.seconds(self._pose.setting.values, setting.values), self._pose_at(setting)
            seconds, pose = self._pose.moves.setdefault(setting, move)
        self._booked_s += seconds
        self._pose, self.event = pose, pose.next_outcome

    def _move_anew(self, setting: Setting) -> None:
        """No pose can be used again: the piezo stays where it is told, and a hand lands elsewhere at each turn."""
        others = {name: value for name, value in setting.values.items() if name != PHASE}
        self._booked_s += self._timing.seconds(self.setting.values, others)
        for name, most_deg in self._table.hand_error_deg.items():
            if name not in self._missed_deg or others[name] != self.setting.values[name]:
                self._missed_deg[name] = self._rng.uniform(-most_deg, most_deg)
        if PHASE in setting.values:
            self._booked_s += self._timing.motions[PHASE].move_s
            self._table.steer(setting.values[PHASE], self.clock_s)
            setting = Setting(others)
        self._drift(setting)

    def counted(self, events: int) -> Counted:
        """The mock makes no single clicks, so it knows only how long these heralds took."""
        clicks = Counter({"herald": events} if self._table.model.heralded else {})
        return Counted(clicks=clicks, seconds=events * self._herald_s)

    def cue_source(self, position: int) -> None:
        """The loop commands this source through `prepare`, so it needs no cue."""

    def another_event(self) -> int:
        return self.event()

    def events(self, count: int) -> Outcomes:
        self._booked_s += self._timing.read_s
        at_once = max(int(min(self._drift_step_s / self._herald_s, count)), 1)
        parts = []
        for first in range(0, count, at_once):
            self._catch_up()
            parts.append(self._draw(min(at_once, count - first)))
            self._booked_s += len(parts[-1]) * self._herald_s
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint8), *parts])

    def _draw(self, count: int) -> Outcomes:
        uniforms, outcomes = self._rng.random(count), np.zeros(count, np.uint8)
        for edge in self._pose.edges:
            if edge < 1:
                outcomes += (uniforms >= edge).view(np.uint8)
        return outcomes

    def _refills(self, pose: _Pose) -> Iterator[Iterator[int]]:
        """Drift is caught up with here, so a drifting bench draws few at a time."""
        count = _FEWEST_DRAWS
        while True:
            self._catch_up()
            if self._pose is not pose:
                yield iter([self.event()])
            pose.unused = iter(self._draw(count).tobytes())
            self._booked_s += count * self._event_s
            yield pose.unused
            count = min(2 * count, _MOST_DRAWS) if self._drift_step_s == math.inf else count

    def _catch_up(self) -> None:
        if self._booked_s > self._next_drift_s:
            self._drift(self._pose.setting)

    def _drift(self, setting: Setting) -> None:
        self._booked_s, self._poses = self.clock_s, {}
        self._model = self._table.model_at(self._booked_s)
        self._next_drift_s = self._booked_s + self._drift_step_s
        self._pose = self._pose_at(setting)
        self.event = self._pose.next_outcome

    def _pose_at(self, setting: Setting) -> _Pose:
        if setting not in self._poses:
            angles_deg = self._table.angles_deg(setting.values)
            angles_deg |= {name: angles_deg[name] + missed for name, missed in self._missed_deg.items()}
            response = self._model.clicks(self._table.coupled_shares(self._model, angles_deg))
            cumulative = np.cumsum(exchanged(response, self._table.swapped))
            edges = (cumulative[:-1] / cumulative[-1]).tolist() if cumulative[-1] else [0.0, 0.0, 0.0, 1.0]
            pose = self._poses[setting] = _Pose(setting, edges)
            pose.next_outcome = itertools.chain.from_iterable(self._refills(pose)).__next__
        return self._poses[setting]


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
        losses: Sequence[float] = (),
        start_s: float = 0.0,
    ) -> None:
        """`losses` are the chances that a photon comes too soon, with no change of setting before it and with one."""
        super().__init__(table, timing, rng, start_s=start_s)
        self._losses, self._has_changed = losses, False
        self._prepare_values, self._hypotheses = prepare_values, hypotheses
        self._with_source: dict[Setting, list[Setting]] = {}

    def configure(self, setting: Setting) -> None:
        if setting not in self._with_source:
            self._with_source[setting] = [Setting({**setting.values, "prepare": v}) for v in self._prepare_values]
        self._by_state, self._has_changed = self._with_source[setting], True

    def cue_source(self, position: int) -> None:
        if position == 1:
            self._change_point = int(self._rng.integers(self._hypotheses)) + 1
        super().configure(self._by_state[position >= self._change_point])
        if self._losses and position > 1 and self._rng.random() < self._losses[self._has_changed]:
            self.event = lambda: LOST
        self._has_changed = False


class MockTagger:
    """A mock bench that gives every click with its time, for work that needs single rates and delays.

    It is the emulators' light, with no wire between. Elements are in place at once, and the clock is virtual.
    """

    def __init__(
        self, table: OpticalTable, electronics: Electronics, channels: Mapping[str, int], rng: np.random.Generator
    ) -> None:
        self._tracks = {name: Track() for name in table.drives}
        self._light, self._channels = Light(table, self._tracks, electronics, rng), channels
        self._piezo, self._now_s = PiezoTrack(table), 0.0

    def configure(self, setting: Setting) -> None:
        for name, value in setting.values.items():
            self._tracks.get(name, self._piezo).go(value, start=self._now_s, end=self._now_s)

    def acquire(self, duration_s: float) -> Tags:
        clicks = self._light.clicks(self._now_s, self._now_s + duration_s, broken=lambda fault: False)
        self._now_s += duration_s
        times_s = np.concatenate([clicks[role] for role in self._channels])
        channels = np.repeat(list(self._channels.values()), [len(clicks[role]) for role in self._channels])
        return Tags(times_ps=np.rint(times_s * 1e12).astype(np.int64), channels=channels)
