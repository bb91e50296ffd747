"""From the plan's angles to what each device is told, inside its limits."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Floats
from qcp_protocols.optics import DIAL, LINE, Drive, ElementKind

from .._config.instruments import SEQUENCER_BITS

DEG_PER_V_PI = 45.0
"""V_π rotates the polarization by 90°, as a plate at 45° does."""
# Whole half turns come first, because inside the interferometer a quarter turn changes the phase.
_QUARTER_TURNS = (0, 2, -2, 4, -4, 1, -1, 3, -3)


@dataclass(frozen=True, kw_only=True)
class Actuator:
    """The mount or the voltage that turns one element."""

    name: str
    kind: ElementKind
    drive: Drive
    limits: tuple[float, float] = (-math.inf, math.inf)
    step: float = 0.0
    """Of a DAC, a dial or a line."""
    is_in_an_arm: bool = False
    """There a quarter turn of a plate changes the phase. Anywhere else it changes nothing."""

    @property
    def is_voltage(self) -> bool:
        return self.kind.unit == "V"

    def values(self, angles_deg: Floats, *, overlap: float) -> Floats:
        """What the device is told for a plan's angles. A value beyond a limit is an error."""
        wanted, (low, high) = self.drive.value(angles_deg), self.limits
        if self.kind is LINE:
            return self.in_steps(wanted)
        # A plate is the same after half a turn. All of its angles shift together, so no move crosses 0°/360°.
        if self.kind.is_plate and (wanted.min() < low or wanted.max() >= high):
            shifted = wanted + 180 * np.ceil((low - wanted.min()) / 180)
            if shifted.max() <= high:
                wanted = shifted
        if (alike := self.within_limits(wanted)) is None:
            unit = self.kind.symbol
            raise InputError(
                f"At overlap {overlap:g} the plan takes {self.name} from {wanted.min():.3f} to {wanted.max():.3f}"
                f"{unit}, outside its {self.kind.limits_key} of {low:g} to {high:g}{unit}."
            )
        return self.in_steps(alike)

    def within_limits(self, values: Floats) -> Floats | None:
        """These values, with each that is beyond a limit replaced by one that acts alike. None if there is none."""
        low, high = self.limits
        turns_deg = (360, 180) if self.is_in_an_arm else (360, 180, 90)
        for turn_deg in turns_deg if self.kind.is_plate and math.isfinite(low) else ():
            values = np.where((values < low) | (values > high), low + (values - low) % turn_deg, values)
        return values if low <= values.min() and values.max() <= high else None

    def in_steps(self, values: Floats) -> Floats:
        """The nearest that the device can give. A DAC's top word is one step short of its full scale."""
        if not self.step:
            return values
        if self.kind is DIAL:
            return np.rint(values / self.step) * self.step
        low, high = (limit / self.step for limit in self.limits)
        most = min(math.floor(high), (1 << SEQUENCER_BITS - 1) - 1)
        return np.asarray(np.clip(np.rint(values / self.step), math.ceil(low), most) * self.step)

    def rounding_deg(self, angles_deg: Floats) -> Floats:
        """How far its steps keep the element from these angles."""
        wanted = self.drive.value(angles_deg)
        return (self.in_steps(wanted) - wanted) / self.drive.scale

    def reachable(self, angle_deg: float, slack: float = 0.0) -> float:
        """The value for this angle or, where the limits demand it, for one that gives the same intensities.

        Failing that, a limit will do that is within `slack` of such a value.
        """
        if self.kind is LINE:
            return min((1.0, 0.0), key=lambda level: abs(math.remainder(self.drive.angle_deg(level) - angle_deg, 90)))
        low, high = self.limits
        for beyond, quarter_turns in itertools.product((0.0, slack), _QUARTER_TURNS):
            value = self.drive.value(angle_deg + 90.0 * quarter_turns)
            if low - beyond <= value <= high + beyond:
                value = min(max(value, low), high)
                return float(self.in_steps(np.array(value))) if self.kind is DIAL else value
        unit = self.kind.symbol
        raise InputError(
            f"This needs {self.name} at {self.drive.value(angle_deg):g}{unit}, or a multiple of "
            f"{90 * abs(self.drive.scale):g}{unit} from there, and its {self.kind.limits_key} of {low:g} to "
            f"{high:g}{unit} allow none of those. Widen them, or move the element's zero."
        )
