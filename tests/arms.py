"""The two-plate interferometer with a piezo, by its amplitudes. None of it is qcp_lab's."""

import cmath
import math

import numpy as np
from qcodes.instrument import Instrument

PARTS = {"zero_port": "transmitted", "leakage": {"transmitted": 1e-3, "reflected": 1e-2}}
PLATES = {name: {"angle": f"arms.{name}"} for name in ("prepare", "tap", "analyzer")}
WIRED = {"elements": PLATES, "detector": {"device": "arms"}}
WITH_A_PIEZO = WIRED | {"elements": PLATES | {"phase": {"voltage": "arms.volts", "v_pi": 15, "limits_v": [0, 75]}}}


def shares(prepare, tap, analyzer, phase_deg, visibility):
    """Of the detectors 0, φ and I."""
    p, t, a = (math.radians(2 * angle) for angle in (prepare, tap, analyzer))
    h, v = math.cos(p), math.sin(p) * math.cos(t)
    crossed = 2 * h * v * (visibility * cmath.exp(1j * math.radians(phase_deg))).real
    straight = (h * math.cos(a)) ** 2 + (v * math.sin(a)) ** 2 + crossed * math.sin(a) * math.cos(a)
    turned = h * h + v * v - straight
    zero = 0.99 * straight + 0.001 * turned
    return np.array([zero, (math.sin(p) * math.sin(t)) ** 2, h * h + v * v - zero]).clip(0)


class Arms(Instrument):
    """Its phase moves by `drift_deg` with each photon, and is drawn anew with `jitter_deg` after each move."""

    def __init__(self, seed=0, *, phase_deg=0.0, v_pi=15.0, visibility=0.99, jitter_deg=0.0, drift_deg=0.0):
        super().__init__("arms")
        self.rng, self.efficiency = np.random.default_rng(seed), np.array([0.6, 0.55, 0.62])
        self.phase_deg, self.v_pi, self.visibility, self.drift_deg = phase_deg, v_pi, visibility, drift_deg
        self.jitter_deg, self.shaken_deg, self.seen = jitter_deg, 0.0, []
        for name in PLATES:
            self.add_parameter(name, set_cmd=self._shake, get_cmd=None, initial_value=0)
        self.add_parameter("volts", unit="V", set_cmd=None, initial_value=0)

    def _shake(self, angle):
        self.shaken_deg = self.rng.normal(0, self.jitter_deg)

    def close(self):
        """Its attributes stay, for the test to look at."""
        self.remove_instance(self)

    def get_idn(self):
        return {"model": "Arms"}

    def events(self, count):
        self.phase_deg += self.drift_deg * count
        phase = math.remainder(self.phase_deg + self.shaken_deg + 180 * self.volts() / self.v_pi, 360)
        if self.prepare() != 22.5:
            self.seen.append((phase, count))
        clicks = shares(self.prepare(), self.tap(), self.analyzer(), phase, self.visibility) * self.efficiency
        return self.rng.choice(4, count, p=[*clicks, 1 - clicks.sum()])

    @property
    def rms_deg(self):
        """Of the photons that were not the lock's."""
        phases, counts = np.transpose(self.seen)
        return math.sqrt(np.average(phases**2, weights=counts))
