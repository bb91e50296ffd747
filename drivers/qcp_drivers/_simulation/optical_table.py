"""The simulated optics that the mock bench and the emulators share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qcp_protocols.arrays import Floats
from qcp_protocols.optics import BenchModel, Drive


@dataclass(frozen=True, kw_only=True)
class OpticalTable:
    """The truth of a simulation, which the experiment is not told."""

    model: BenchModel
    drives: Mapping[str, Drive]
    drift_deg_per_hour: Mapping[str, float] = field(default_factory=dict)
    """Of an element's offset, or of the interferometer's `phase`."""
    swapped: tuple[str, ...] = ()
    """Two detectors whose cables are exchanged."""

    def model_at(self, seconds: float) -> BenchModel:
        drifted = {}
        for name, rate in self.drift_deg_per_hour.items():
            parameter = "phase_error_deg" if name == "phase" else f"offsets_deg.{name}"
            drifted[parameter] = self.model.value(parameter) + rate * seconds / 3600
        return self.model.changed(drifted)

    def angles_deg(self, values: Mapping[str, Any]) -> dict[str, Floats]:
        """From what the devices were told: a number or an array for each."""
        return {name: self.drives[name].angle_deg(value) for name, value in values.items()}
