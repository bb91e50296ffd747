"""The pulses at a sequencer's inputs. Which detector a photon reaches is left open until the pins have been set."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from qcp_protocols.arrays import Counts, Floats
from qcp_protocols.theory import LOST, by_click

from ..._sequencing.program import Words
from ..._sequencing.protocol import LONGEST_DELAY, WORDS, ZERO_CODE
from ..optical_table import Moment, OpticalTable
from .light import FLOOD_HZ, Electronics, Track, poisson_times

CERTAIN = -1.0
"""In place of a draw, for a click that owes nothing to the optics."""
Ranges = Sequence[Sequence[tuple[float, float]]]
"""By [the external source's state, input]: the draws with which a photon clicks there."""


class Pins(NamedTuple):
    words: Words = (ZERO_CODE,) * len(WORDS)
    armed: bool = False
    changed: bool = False


@dataclass(frozen=True, kw_only=True)
class Clicks:
    """Those that one detector's input may get, in the order of time."""

    ticks: Counts
    draws: Floats
    """A photon has the same uniform number at all three inputs."""
    passed: Counts
    """The tick in which the photon passed the modulators."""
    states: Counts
    """Of an external source."""

    @classmethod
    def certain(cls, ticks: Counts) -> Self:
        return cls(ticks=ticks, draws=np.full(len(ticks), CERTAIN), passed=ticks, states=np.zeros_like(ticks))

    def joined(self, later: Self, *, from_tick: int) -> Self:
        both = {one.name: np.append(getattr(self, one.name), getattr(later, one.name)) for one in fields(self)}
        order = np.argsort(both["ticks"], kind="stable")
        order = order[both["ticks"][order] >= from_tick]
        return type(self)(**{name: values[order] for name, values in both.items()})


@dataclass(frozen=True, kw_only=True)
class Pulses:
    heralds: Counts
    triggers: Counts
    clicks: Sequence[Clicks]


@dataclass(frozen=True, kw_only=True)
class OwnSource:
    """It sends one string after another, each with a change point of its own and a trigger before it."""

    length: int
    hypotheses: int
    prepare_values: Sequence[float]


class PulseSource:
    def __init__(
        self,
        table: OpticalTable,
        tracks: Mapping[str, Track],
        electronics: Electronics,
        rng: np.random.Generator,
        *,
        driven: Mapping[str, str],
        full_scale_v: float,
        own_source: OwnSource | None = None,
    ) -> None:
        """`driven` gives the element behind each output that has one. Any other stands where its track has it."""
        self._table, self._tracks, self._electronics, self._rng = table, tracks, electronics, rng
        self._driven, self._step_v, self._own_source = driven, full_scale_v / ZERO_CODE, own_source
        # Each detector keeps its efficiency and its delay when it arrives on another's input.
        swap = dict(zip(table.swapped, table.swapped[::-1], strict=True))
        on_input = {click: swap.get(name, name) for name, click in table.model.detectors.items()}
        self._detectors = [on_input.get(click) for click in range(LOST)]
        """By input. None where nothing is plugged in."""
        self._ranges = lru_cache(maxsize=8192)(self._ranges_at)
        self._photons_sent, self._change_point = 0, 1
        self.herald_rate_hz = table.model.herald_rate_hz

    def ranges(self, seconds: float) -> Callable[[Pins], Ranges]:
        moment = self._table.moment(seconds)
        standing = tuple(track.value for track in self._tracks.values())
        return lambda pins: self._ranges(pins, standing, moment)

    def _ranges_at(self, pins: Pins, standing: tuple[float, ...], moment: Moment) -> Ranges:
        values = dict(zip(self._tracks, standing, strict=True))
        outputs = {dac: (word - ZERO_CODE) * self._step_v for dac, word in zip(WORDS, pins.words, strict=True)}
        outputs |= {"armed": pins.armed, "changed": pins.changed}
        values |= {name: outputs[output] for output, name in self._driven.items()}
        model, by_state = self._table.model_in(moment), []
        for prepare in self._own_source.prepare_values if self._own_source else [values["prepare"]]:
            shares = self._table.coupled_shares(model, self._table.angles_deg(values | {"prepare": prepare}))
            edges = np.cumsum([0, *(shares * by_click(model.efficiency))]).tolist()
            ranges: dict[str | None, tuple[float, float]] = {
                name: (edges[at], edges[at + 1]) for name, at in model.detectors.items()
            }
            by_state.append([ranges.get(name, (0.0, 0.0)) for name in self._detectors])
        return by_state

    def draw(self, start: int, end: int, clock_hz: float, broken: Callable[[str], bool]) -> Pulses:
        """No pulse comes before `start`, whatever the delays. Some come after `end`."""
        model, electronics, rng, span_s = self._table.model, self._electronics, self._rng, (end - start) / clock_hz

        def in_ticks(seconds: Floats, role: str | None = None) -> Counts:
            late_ns = (
                rng.normal(electronics.delays_ns.get(role, 0.0), electronics.jitter_ns, len(seconds)) if role else 0.0
            )
            return start + LONGEST_DELAY + 1 + np.floor((seconds + 1e-9 * late_ns) * clock_hz).astype(np.int64)

        emitted = poisson_times(rng, 0.0 if broken("dark") else model.herald_rate_hz, span_s)
        # Pairs closer than the dead time would be accidentals, which `multi_photon` stands for.
        heralds = emitted[np.diff(emitted, prepend=-1.0) > max(electronics.dead_time_ns * 1e-9, 2.5 / clock_hz)]
        herald_ticks = in_ticks(heralds, "herald")
        states, starts_a_string = self._states(len(heralds))
        twice = rng.random(len(heralds)) < model.multi_photon
        photons, states = np.append(heralds, heralds[twice]), np.append(states, states[twice])
        if broken("blocked"):
            photons, states = photons[:0], states[:0]
        draws, clicks = rng.random(len(photons)), []
        for name in self._detectors:
            if name is None:
                clicks.append(Clicks.certain(np.empty(0, np.int64)))
                continue
            noise_hz = model.dark_rate_hz[name] + FLOOD_HZ * broken(f"flooded-{name}")
            of_photons = Clicks(ticks=in_ticks(photons, name), draws=draws, passed=in_ticks(photons), states=states)
            both = of_photons.joined(Clicks.certain(in_ticks(poisson_times(rng, noise_hz, span_s))), from_tick=start)
            clicks.append(Clicks.certain(np.empty(0, np.int64)) if broken(f"dead-{name}") else both)
        return Pulses(heralds=np.sort(herald_ticks), triggers=herald_ticks[starts_a_string] - 1, clicks=clicks)

    def _states(self, count: int) -> tuple[Counts, Counts]:
        """Of the next photons, and the places of those that begin a string."""
        if self._own_source is None:
            return np.zeros(count, np.int64), np.empty(0, np.int64)
        positions = (self._photons_sent + np.arange(count)) % self._own_source.length + 1
        begins = positions == 1
        drawn = self._rng.integers(1, self._own_source.hypotheses, np.count_nonzero(begins), endpoint=True)
        change_points = np.append(self._change_point, drawn)
        self._photons_sent, self._change_point = self._photons_sent + count, int(change_points[-1])
        return (positions >= change_points[np.cumsum(begins)]).astype(np.int64), np.flatnonzero(begins)
