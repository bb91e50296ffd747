"""The simulated optics that the mock bench and the emulators share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qcp_protocols.arrays import Floats
from qcp_protocols.optics import BenchModel, Drive
from qcp_protocols.theory import LOST

from .interferometer import Interferometer

_DRIFT_STEP_DEG, _WALK_STEP_S = 0.02, 0.25
# No two fibres are centred alike, so each has its best coupling at another angle.
_WEDGE_PHASES_DEG = 120.0 * np.arange(LOST)


class Moment(NamedTuple):
    seconds: float
    phase_deg: float
    """Of the walk and the piezo."""


@dataclass(frozen=True, kw_only=True)
class OpticalTable:
    """The truth of a simulation, which the experiment is not told."""

    model: BenchModel
    drives: Mapping[str, Drive]
    drift_deg_per_hour: Mapping[str, float] = field(default_factory=dict)
    """Of an element's offset, or of the interferometer's `phase`."""
    swapped: tuple[str, ...] = ()
    """Two detectors whose cables are exchanged."""
    interferometer: Interferometer | None = None
    """None where its phase stands still."""
    hand_error_deg: Mapping[str, float] = field(default_factory=dict)
    """The most by which each plate that is turned by hand misses its reading."""
    wedge: Mapping[str, float] = field(default_factory=dict)
    """The share by which each detector's coupling rises and falls as a plate turns."""
    wedge_phase_deg: float = 0.0

    @property
    def steady_s(self) -> float:
        """For how long the table may be taken to stay as it is."""
        fastest = max(map(abs, self.drift_deg_per_hour.values()), default=0.0)
        by_drift = 3600 * _DRIFT_STEP_DEG / fastest if fastest else math.inf
        return min(by_drift, _WALK_STEP_S) if self.interferometer else by_drift

    def moment(self, seconds: float) -> Moment:
        """Coarse, so that what was worked out for one moment serves for many."""
        moving_deg = self.interferometer.phase_deg(seconds) if self.interferometer else 0.0
        step_s = 60.0 if self.interferometer is None else _WALK_STEP_S
        return Moment(math.floor(seconds / step_s) * step_s if self.drift_deg_per_hour else 0.0, round(moving_deg, 1))

    def model_at(self, seconds: float) -> BenchModel:
        return self.model_in(self.moment(seconds)._replace(seconds=seconds))

    def model_in(self, moment: Moment) -> BenchModel:
        drifted = {"phase_error_deg": self.model.phase_error_deg + moment.phase_deg}
        for name, rate in self.drift_deg_per_hour.items():
            parameter = "phase_error_deg" if name == "phase" else f"offsets_deg.{name}"
            drifted[parameter] = drifted.get(parameter, self.model.value(parameter)) + rate * moment.seconds / 3600
        return self.model.changed(drifted)

    def coupled_shares(self, model: BenchModel, angles_deg: Mapping[str, Floats]) -> Floats:
        """The light at each detector, with what the wedges do to its coupling."""
        shares = model.shares(angles_deg)
        for name, wedge in self.wedge.items():
            phases_deg = np.add.outer(4 * angles_deg[name] + self.wedge_phase_deg, _WEDGE_PHASES_DEG)
            shares = shares * (1 - wedge * np.cos(np.radians(phases_deg)))
        return shares

    def steer(self, volts: float, seconds: float) -> None:
        if self.interferometer and self.interferometer.piezo:
            self.interferometer.piezo.go(volts, seconds)

    def angles_deg(self, values: Mapping[str, Any]) -> dict[str, Floats]:
        """From what the devices were told: a number or an array for each."""
        return {name: self.drives[name].angle_deg(value) for name, value in values.items()}
