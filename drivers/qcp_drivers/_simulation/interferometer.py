"""The phase of a simulated interferometer: it walks, and a piezo with the faults of a real one pushes it."""

import math

import numpy as np

_STEP_S, _STEPS_AT_ONCE = 0.1, 4096
_PLAYS, _CREEP_S = 16, 10.0
# The widest play is a third of the range, which makes a full loop as wide as a third of the plays' weight.
_WIDEST_PLAY = 1 / 3


class Walk:
    """A random walk in degrees. It follows from the seed and the time alone."""

    def __init__(self, deg_per_root_s: float, seed: int) -> None:
        self.deg_per_root_s, self._rng = deg_per_root_s, np.random.default_rng(seed)
        self._path = np.zeros(1)

    def at(self, seconds: float) -> float:
        step = int(max(seconds, 0.0) / _STEP_S) if self.deg_per_root_s else 0
        while step >= len(self._path):
            steps = self._rng.normal(0, self.deg_per_root_s * _STEP_S**0.5, max(len(self._path), _STEPS_AT_ONCE))
            self._path = np.append(self._path, self._path[-1] + np.cumsum(steps))
        return float(self._path[step])


class Piezo:
    """`hysteresis` is the width of its loop over the whole range, and `creep` the share of a step that follows slowly.

    The hysteresis is a sum of plays of different widths (Prandtl and Ishlinskii). V_π holds for a swing of that size.
    """

    def __init__(self, *, v_pi: float, limits_v: tuple[float, float], hysteresis: float, creep: float) -> None:
        self._limits_v, self._creep, self._weight = limits_v, creep, min(hysteresis / _WIDEST_PLAY, 0.9)
        self._widths = (np.arange(_PLAYS) + 0.5) / _PLAYS * _WIDEST_PLAY * (limits_v[1] - limits_v[0])
        self._plays = np.zeros(_PLAYS)
        swing = (1 - self._weight) * v_pi + self._weight * np.maximum(v_pi - 2 * self._widths, 0).mean()
        self._deg_per_v = 180 / float(swing)
        self._length = self._crept = self._since_s = 0.0

    def go(self, volts: float, seconds: float) -> None:
        volts = min(max(volts, self._limits_v[0]), self._limits_v[1])
        self._crept, self._since_s = self._crept_by(seconds), seconds
        self._plays = self._plays.clip(volts - self._widths, volts + self._widths)
        self._length = (1 - self._weight) * volts + self._weight * float(self._plays.mean())

    def at(self, seconds: float) -> float:
        return self._deg_per_v * (self._length + self._creep * self._crept_by(seconds))

    def _crept_by(self, seconds: float) -> float:
        return self._length + (self._crept - self._length) * math.exp(min(self._since_s - seconds, 0.0) / _CREEP_S)


class Interferometer:
    def __init__(self, walk: Walk, piezo: Piezo | None) -> None:
        self.walk, self.piezo = walk, piezo
        self.bumps_deg = 0.0

    def phase_deg(self, seconds: float) -> float:
        return self.walk.at(seconds) + self.bumps_deg + (self.piezo.at(seconds) if self.piezo else 0.0)
