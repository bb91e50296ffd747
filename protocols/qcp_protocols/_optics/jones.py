"""What each optical part does to the light, by its Jones matrix."""

import cmath
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats

_Amplitude = NDArray[np.inexact[Any]]
"""Real where every plate is a true half-wave plate, since that is much quicker."""


@dataclass(frozen=True, kw_only=True)
class Parts:
    """The parts of a bench as they stand. A layout says in which order the light meets them."""

    angles_deg: Mapping[str, ArrayLike]
    offsets_deg: Mapping[str, float]
    retardance_error_deg: Mapping[str, float]
    modulators: Collection[str]
    coherence: complex
    """Between H and V, where the arms rejoin."""
    leakage: Mapping[str, float]

    def prepared(self) -> tuple[_Amplitude, _Amplitude]:
        """The amplitudes H and V behind `prepare`."""
        h, _, v, _ = self._jones("prepare")
        return h, v

    def through(self, name: str, h: _Amplitude, v: _Amplitude) -> tuple[_Amplitude, _Amplitude]:
        hh, hv, vh, vv = self._jones(name)
        return hh * h + hv * v, vh * h + vv * v

    def arm(self, name: str, amplitude: _Amplitude, *, is_vertical: bool) -> tuple[_Amplitude, Floats]:
        """The amplitude that stays in an arm of the interferometer, and the power that leaves for a detector."""
        kept, _, tapped, _ = self._jones(name)
        if name not in self.modulators and (error_deg := self.retardance_error_deg.get(name)):
            # Aligning the interferometer takes out the phase that the plate gives at 0°.
            kept = kept * cmath.exp(0.5j * math.radians(error_deg))
        return amplitude * (np.conj(kept) if is_vertical else kept), _power(tapped) * _power(amplitude)

    def analysed(self, h: _Amplitude, v: _Amplitude) -> tuple[Floats, Floats]:
        """The power at the transmitted and at the reflected port of the splitter behind `analyzer`."""
        coherence = self.coherence * h * np.conj(v)
        hh, hv, _, _ = self._jones("analyzer")
        in_h, in_v = _power(h), _power(v)
        horizontal = _power(hh) * in_h + _power(hv) * in_v + 2 * (hh * np.conj(hv) * coherence).real
        vertical = in_h + in_v - horizontal
        leaked = self.leakage.get("transmitted", 0.0) * vertical - self.leakage.get("reflected", 0.0) * horizontal
        return np.maximum(horizontal + leaked, 0.0), np.maximum(vertical - leaked, 0.0)

    def _jones(self, name: str) -> tuple[_Amplitude, ...]:
        """The entries HH, HV, VH and VV of an element's Jones matrix."""
        turn = 2 * np.radians(np.asarray(self.angles_deg[name], dtype=float) + self.offsets_deg.get(name, 0.0))
        cos, sin = np.cos(turn), np.sin(turn)
        if name in self.modulators:
            return cos, -sin, sin, cos
        half_error = math.radians(self.retardance_error_deg.get(name, 0.0)) / 2
        if not half_error:
            return cos, sin, sin, -cos
        cos, sin, unturned = math.cos(half_error) * cos, math.cos(half_error) * sin, -1j * math.sin(half_error)
        return unturned + cos, sin, sin, unturned - cos


def _power(amplitude: _Amplitude) -> Floats:
    return cast(Floats, (amplitude * amplitude.conjugate()).real)
