"""The photons on the emulated table. Each sees the elements where they are at its own moment."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from qcp_protocols.arrays import Floats
from qcp_protocols.theory import by_click

from ..optical_table import Moment, OpticalTable

FLOOD_HZ = 8e6
_AFTERPULSE_S = 50e-9


class Track:
    """The recent course of one actuator, as straight lines between (time, value) corners."""

    def __init__(self) -> None:
        self._corners: deque[tuple[float, float]] = deque([(-1.0, 0.0)], maxlen=64)

    @property
    def value(self) -> float:
        """Where it is, or will be when it stops."""
        return self._corners[-1][1]

    @property
    def still_from(self) -> float:
        return self._corners[-1][0]

    def go(self, value: float, *, start: float, end: float) -> None:
        start = max(start, self.still_from)
        self._corners.extend([(start, self.value), (max(start, end), value)])

    def halt(self, now: float) -> None:
        value = float(self.at(np.array(now)))
        while self._corners and self._corners[-1][0] > now:
            self._corners.pop()
        self._corners.append((now, value))

    def at(self, times: Floats) -> Floats:
        corners = np.array(self._corners)
        return np.asarray(np.interp(times, corners[:, 0], corners[:, 1]))


class PiezoTrack(Track):
    """The voltage on the interferometer's piezo."""

    def __init__(self, table: OpticalTable) -> None:
        super().__init__()
        self.table = table

    def go(self, value: float, *, start: float, end: float) -> None:
        super().go(value, start=start, end=end)
        self.table.steer(value, start)


@dataclass(frozen=True, kw_only=True)
class Electronics:
    """What cables and detectors do to the time of a click."""

    delays_ns: Mapping[str, float] = field(default_factory=dict)
    jitter_ns: float = 0.0
    dead_time_ns: float = 0.0
    afterpulse: float = 0.0


class Light:
    """Draws clicks photon by photon, by another route than the closed form in `BenchModel.response`."""

    def __init__(
        self, table: OpticalTable, tracks: Mapping[str, Track], electronics: Electronics, rng: np.random.Generator
    ) -> None:
        self._table, self._tracks, self._electronics, self._rng = table, tracks, electronics, rng
        self._efficiency = by_click(table.model.efficiency)
        self._at_rest = lru_cache(maxsize=1024)(self._shares_at_rest)

    @property
    def window_s(self) -> float:
        """Of a counter that does its own coincidences."""
        return self._table.model.window_ns * 1e-9

    def rate_hz(self, broken: Callable[[str], bool]) -> float:
        """Roughly the clicks a second on all channels."""
        model = self._table.model
        flooded = sum(broken(f"flooded-{name}") for name in model.detectors)
        return 2 * model.herald_rate_hz + sum(model.dark_rate_hz.values()) + FLOOD_HZ * flooded

    def clicks(self, start: float, end: float, broken: Callable[[str], bool]) -> dict[str, Floats]:
        """The times of each role's clicks, in seconds after `start`."""
        model, rng, span = self._table.model, self._rng, end - start
        emitted = poisson_times(rng, 0.0 if broken("dark") else model.herald_rate_hz, span)
        # Pairs closer than the dead time would be accidentals, which `multi_photon` stands for.
        heralds = self._outside_dead_time(emitted) if model.heralded else emitted
        photons = np.concatenate([heralds, heralds[rng.random(len(heralds)) < model.multi_photon]])
        photons = photons[:0] if broken("blocked") else photons
        reach = np.cumsum(self._shares(start, photons) * self._efficiency, axis=-1)
        detector = (rng.random((len(photons), 1)) >= reach).sum(axis=1)
        found = {"herald": self._detected("herald", heralds)}
        for name, click in model.detectors.items():
            stray_hz = FLOOD_HZ if broken(f"flooded-{name}") else 0.0
            noise = poisson_times(rng, model.dark_rate_hz[name] + stray_hz, span)
            arrivals = np.sort(np.concatenate([photons[detector == click], noise]))
            found[name] = self._detected(name, np.empty(0) if broken(f"dead-{name}") else arrivals)
        # Each detector keeps its efficiency and its delay, and arrives on the other's input.
        if self._table.swapped:
            one, other = self._table.swapped
            found[one], found[other] = found[other], found[one]
        return found

    def _shares(self, start: float, photons: Floats) -> Floats:
        if all(track.still_from <= start for track in self._tracks.values()):
            return self._at_rest(tuple(track.value for track in self._tracks.values()), self._table.moment(start))
        values = {name: track.at(start + photons) for name, track in self._tracks.items()}
        return self._table.coupled_shares(self._table.model_at(start), self._table.angles_deg(values))

    def _shares_at_rest(self, values: tuple[float, ...], moment: Moment) -> Floats:
        angles = self._table.angles_deg(dict(zip(self._tracks, values, strict=True)))
        return self._table.coupled_shares(self._table.model_in(moment), angles)

    def _detected(self, role: str, arrivals: Floats) -> Floats:
        electronics, clicks = self._electronics, self._outside_dead_time(arrivals)
        if role != "herald":
            echoing = clicks[self._rng.random(len(clicks)) < electronics.afterpulse]
            echoes = echoing + electronics.dead_time_ns * 1e-9 + self._rng.exponential(_AFTERPULSE_S, len(echoing))
            clicks = np.concatenate([clicks, echoes])
        return clicks + 1e-9 * self._rng.normal(
            electronics.delays_ns.get(role, 0.0), electronics.jitter_ns, len(clicks)
        )

    def _outside_dead_time(self, times: Floats) -> Floats:
        alive = np.ones(len(times), bool)
        alive[1:] = times[1:] - times[:-1] > self._electronics.dead_time_ns * 1e-9
        return times[alive]


def coincidences(heralds: Floats, others: Iterable[Floats], window_s: float) -> int:
    """The heralds that have a click of each of the others within half a window."""
    together = np.ones(len(heralds), bool)
    for clicks in map(np.sort, others):
        together &= clicks.searchsorted(heralds + window_s / 2) > clicks.searchsorted(heralds - window_s / 2)
    return int(together.sum())


def poisson_times(rng: np.random.Generator, rate_hz: float, span_s: float) -> Floats:
    return np.sort(rng.random(rng.poisson(rate_hz * span_s))) * span_s
