"""A bench with imperfect parts: from angles, through Jones matrices, to clicks."""

import cmath
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._theory.measurement import DETECTORS
from ..arrays import Floats, normalised, row_sums
from .angles import USUAL_ZERO_PORT, Layout, ZeroPort, element_angles

_Amplitude = NDArray[np.inexact[Any]]
"""Real where every plate is a true half-wave plate, since that is much quicker."""
# Below this a probability is the rounding error of a perfect null.
_ROUNDING = 1e-14


@dataclass(frozen=True, kw_only=True)
class BenchModel:
    """The optics and detectors of a bench. The fields are the keys of a config's `bench`; the default is ideal."""

    layout: Layout = "two-plate"
    zero_port: ZeroPort | None = None
    """Left out, it is set to the layout's usual one."""
    efficiency: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(DETECTORS, 1.0))
    efficiency_error: Mapping[str, float] = field(default_factory=dict)
    dark_rate_hz: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(DETECTORS, 0.0))
    visibility: float = 1.0
    phase_error_deg: float = 0.0
    leakage: Mapping[str, float] = field(default_factory=dict)
    offsets_deg: Mapping[str, float] = field(default_factory=dict)
    retardance_error_deg: Mapping[str, float] = field(default_factory=dict)
    multi_photon: float = 0.0
    window_ns: float = 2.0
    herald_rate_hz: float = 10_000.0
    heralded: bool = True
    modulators: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "zero_port", self.zero_port or USUAL_ZERO_PORT[self.layout])

    def perfect(self) -> "BenchModel":
        """The same design, of perfect parts."""
        return BenchModel(layout=self.layout, zero_port=self.zero_port, modulators=self.modulators)

    def angles_deg(self, overlap: float, strengths: Floats) -> dict[str, Floats]:
        """Where this design wants each element, by [setting, state]. The light itself is given the angles alone."""
        return element_angles(overlap, strengths, self.layout, self.modulators, self.zero_port)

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
        """The probability that a photon reaches the detectors 0, φ and I, along a new last axis."""
        h, _, v, _ = self._jones("prepare", angles_deg)
        if self.layout == "two-plate":
            kept, tapped = self._arm("tap", angles_deg)
            to_zero, to_other = self._rejoin_and_split(h, v * np.conj(kept), angles_deg)
            ports = to_zero, tapped * _power(v), to_other
        else:
            hh, hv, vh, vv = self._jones("input", angles_deg)
            h, v = hh * h + hv * v, vh * h + vv * v
            kept, tapped = self._arm("filter", angles_deg)
            ports = *self._rejoin_and_split(h * kept, v, angles_deg), tapped * _power(h)
        return np.stack(np.broadcast_arrays(*ports), axis=-1)

    def response(self, angles_deg: Mapping[str, ArrayLike]) -> Floats:
        """The probability of each `Outcome` of an event, along a new last axis."""
        return self.clicks(self.shares(angles_deg))

    def clicks(self, shares: Floats) -> Floats:
        """The response, where light reaches the detectors in these shares."""
        detected = shares * np.minimum([self.efficiency[name] for name in DETECTORS], 1.0)
        dark_hz = np.array([self.dark_rate_hz[name] for name in DETECTORS])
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
        response = np.concatenate([single, lost, multi], axis=-1)
        response[response < _ROUNDING] = 0.0
        return normalised(response)

    def _jones(self, name: str, angles_deg: Mapping[str, ArrayLike]) -> tuple[_Amplitude, ...]:
        """The entries HH, HV, VH and VV of an element's Jones matrix."""
        turn = 2 * np.radians(np.asarray(angles_deg[name], dtype=float) + self.offsets_deg.get(name, 0.0))
        cos, sin = np.cos(turn), np.sin(turn)
        if name in self.modulators:
            return cos, -sin, sin, cos
        half_error = math.radians(self.retardance_error_deg.get(name, 0.0)) / 2
        if not half_error:
            return cos, sin, sin, -cos
        cos, sin, unturned = math.cos(half_error) * cos, math.cos(half_error) * sin, -1j * math.sin(half_error)
        return unturned + cos, sin, sin, unturned - cos

    def _arm(self, name: str, angles_deg: Mapping[str, ArrayLike]) -> tuple[_Amplitude, Floats]:
        """The amplitude that stays in an H arm, and the share that leaves for a detector."""
        kept, _, tapped, _ = self._jones(name, angles_deg)
        if name not in self.modulators and (error_deg := self.retardance_error_deg.get(name)):
            # Aligning the interferometer takes out the phase that the plate gives at 0°.
            kept = kept * cmath.exp(0.5j * math.radians(error_deg))
        return kept, _power(tapped)

    def _rejoin_and_split(
        self, h: _Amplitude, v: _Amplitude, angles_deg: Mapping[str, ArrayLike]
    ) -> tuple[Floats, Floats]:
        """The power at detector 0 and at the splitter's other port, after the arms rejoin and pass the analyzer."""
        coherence = cmath.rect(self.visibility, math.radians(self.phase_error_deg)) * h * np.conj(v)
        hh, hv, _, _ = self._jones("analyzer", angles_deg)
        in_h, in_v = _power(h), _power(v)
        horizontal = _power(hh) * in_h + _power(hv) * in_v + 2 * (hh * np.conj(hv) * coherence).real
        vertical = in_h + in_v - horizontal
        leaked = self.leakage.get("transmitted", 0.0) * vertical - self.leakage.get("reflected", 0.0) * horizontal
        transmitted, reflected = np.maximum(horizontal + leaked, 0.0), np.maximum(vertical - leaked, 0.0)
        return (transmitted, reflected) if self.zero_port == "transmitted" else (reflected, transmitted)


def _power(amplitude: _Amplitude) -> Floats:
    return cast(Floats, (amplitude * amplitude.conjugate()).real)


def exchanged(by_outcome: NDArray[Any], cables: Collection[str]) -> NDArray[Any]:
    """Counts or probabilities along the last axis, as they read with these two detectors' cables exchanged."""
    order = np.arange(by_outcome.shape[-1])
    places = [DETECTORS.index(name) for name in cables]
    order[places] = places[::-1]
    return by_outcome[..., order]
