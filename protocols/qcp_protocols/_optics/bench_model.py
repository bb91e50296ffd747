"""A bench with imperfect parts: from angles, through Jones matrices, to clicks."""

import cmath
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._theory.measurement import CLICK_OF, LOST, MULTI, by_click
from ..arrays import Floats, normalised, row_sums
from .jones import Parts
from .layout import Layout, ZeroPort
from .layouts import LAYOUTS, LayoutName

# Below this a probability is the rounding error of a perfect null.
_ROUNDING = 1e-14


@dataclass(frozen=True, kw_only=True)
class BenchModel:
    """The optics and detectors of a bench. The fields are the keys of a config's `bench`; the default is ideal."""

    layout: LayoutName = "two-plate"
    zero_port: ZeroPort | None = None
    """Left out, it is set to the layout's usual one."""
    efficiency: Mapping[str, float] = field(default_factory=dict)
    """A detector that is left out has 1."""
    efficiency_error: Mapping[str, float] = field(default_factory=dict)
    dark_rate_hz: Mapping[str, float] = field(default_factory=dict)
    visibility: float = 1.0
    phase_error_deg: float = 0.0
    leakage: Mapping[str, float] = field(default_factory=dict)
    offsets_deg: Mapping[str, float] = field(default_factory=dict)
    retardance_error_deg: Mapping[str, float] = field(default_factory=dict)
    multi_photon: float = 0.0
    window_ns: float = 2.0
    herald_rate_hz: float = 10_000.0
    heralded: bool = True
    dead_time_ns: float = 0.0
    """It counts only where there is no herald."""
    modulators: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "zero_port", self.zero_port or self.optics.usual_zero_port)
        for group, ideal in (("efficiency", 1.0), ("dark_rate_hz", 0.0)):
            object.__setattr__(self, group, {name: getattr(self, group).get(name, ideal) for name in self.detectors})
        if self.optics.arm is None:
            # Without an interferometer there is no visibility to lose.
            object.__setattr__(self, "visibility", 1.0)
            object.__setattr__(self, "phase_error_deg", 0.0)

    @property
    def optics(self) -> Layout:
        return LAYOUTS[self.layout]

    @property
    def detectors(self) -> Mapping[str, int]:
        """With the number of each one's click."""
        return self.optics.detectors

    @property
    def clicks_by_port(self) -> tuple[int, ...]:
        return tuple(CLICK_OF[name] for name in self.optics.detectors_on_the_ports(self.zero_port))

    def perfect(self) -> "BenchModel":
        """The same design, of perfect parts."""
        return BenchModel(layout=self.layout, zero_port=self.zero_port, modulators=self.modulators)

    def angles_deg(self, overlap: float, strengths: Floats, tilts_deg: Floats | float = 0.0) -> dict[str, Floats]:
        """Where this design wants each element, by [setting, state]. The light itself is given the angles alone."""
        return self.optics.angles_deg(overlap, strengths, self.modulators, self.zero_port, tilts_deg)

    def value(self, parameter: str) -> float:
        """One number by its dotted name, such as `offsets_deg.tap`. A whole group gives its mean."""
        group, _, key = parameter.partition(".")
        found = getattr(self, group)
        if not isinstance(found, Mapping):
            return float(found)
        return float(found.get(key, 0.0) if key else np.mean(list(found.values())))

    def changed(self, values: Mapping[str, float]) -> Self:
        """A copy with the numbers of these dotted names replaced. A whole group is scaled to the given mean."""
        changes: dict[str, Any] = {}
        for parameter, value in values.items():
            group, _, key = parameter.partition(".")
            found = changes.get(group, getattr(self, group))
            if key:
                changes[group] = {**found, key: value}
            elif isinstance(found, Mapping):
                mean = self.value(group)
                changes[group] = {name: value * (old / mean if mean else 1) for name, old in found.items()}
            else:
                changes[group] = value
        return replace(self, **changes)

    def shares(self, angles_deg: Mapping[str, ArrayLike]) -> Floats:
        """The probability that a photon reaches each detector, by its click along a new last axis."""
        light = dict(zip(self.clicks_by_port, self.optics.light(self._parts(angles_deg)), strict=True))
        return np.stack(np.broadcast_arrays(*(light.get(click, 0.0) for click in range(LOST))), axis=-1)

    def prepared_overlap(self, prepare_deg: ArrayLike) -> float:
        """Of the two states that `prepare` makes at these two angles."""
        zero, phi = np.transpose(self._parts({"prepare": prepare_deg}).prepared())
        return min(float(abs(np.vdot(zero, phi))), 1.0)

    def _parts(self, angles_deg: Mapping[str, ArrayLike]) -> Parts:
        return Parts(
            angles_deg=angles_deg,
            offsets_deg=self.offsets_deg,
            retardance_error_deg=self.retardance_error_deg,
            modulators=self.modulators,
            coherence=cmath.rect(self.visibility, math.radians(self.phase_error_deg)),
            leakage=self.leakage,
        )

    def response(self, angles_deg: Mapping[str, ArrayLike]) -> Floats:
        """The probability of each click, of none and of several, along a new last axis."""
        return self.clicks(self.shares(angles_deg))

    def clicks(self, shares: Floats) -> Floats:
        """The response, where light reaches the detectors in these shares."""
        detected = shares * np.minimum(by_click(self.efficiency), 1.0)
        dark_hz = by_click(self.dark_rate_hz)
        quiet = np.exp(-dark_hz * self.window_ns * 1e-9)
        others_quiet = quiet[[2, 0, 1]] * quiet[[1, 2, 0]]
        # Without a herald nothing thins the photons out, and a second one may fall into the window by chance.
        by_chance = 0.0 if self.heralded else self.herald_rate_hz * self.window_ns * 1e-9
        second = min(self.multi_photon + by_chance, 1.0)

        def no_photon(detected: Floats) -> Floats:
            return (1 - detected) * (1 - second * detected)

        in_all = row_sums(detected)
        lost = no_photon(in_all) * quiet.prod()
        single = no_photon(in_all - detected) * others_quiet - lost
        multi = 1 - lost - row_sums(single)
        if not self.heralded:
            # Any click is an event, so no loss is seen and dark counts compete with the photons at their full rate.
            single, lost = single + dark_hz / self.herald_rate_hz, np.zeros_like(lost)
            # The brighter a detector, the more of the time it is blind.
            single = single / (1 + (self.herald_rate_hz * detected + dark_hz) * self.dead_time_ns * 1e-9)
        response = np.concatenate([single, lost, multi], axis=-1)
        response[response < _ROUNDING] = 0.0
        return normalised(response)

    def with_each_click_an_event(self, response: Floats) -> Floats:
        """A herald with two clicks is then two events, and hides a lost one. Of three detectors, the bright get it."""
        shown, multi, clicks = response.copy(), response[..., MULTI:], list(self.detectors.values())
        shown[..., clicks] += multi * (1.0 if len(clicks) == 2 else 2 * normalised(shown[..., clicks]))
        shown[..., LOST:] = np.maximum(shown[..., LOST:] - multi, 0.0)
        return normalised(shown)


def exchanged(counts: NDArray[Any], cables: Collection[str]) -> NDArray[Any]:
    """Counts or probabilities by click along the last axis, as they read with these two detectors' cables exchanged."""
    order = np.arange(counts.shape[-1])
    places = [CLICK_OF[name] for name in cables]
    order[places] = places[::-1]
    return counts[..., order]
