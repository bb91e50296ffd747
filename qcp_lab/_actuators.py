"""From the plan's angles to what each device is told, inside its limits."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from qcp_drivers._bench import ELL14_MOTION, Drive, Motion, Timing
from qcp_protocols import InputError
from qcp_protocols._angles import ELEMENTS
from qcp_protocols._arrays import Floats

from ._config.model import Config, bench_model
from ._plan import Plan

if TYPE_CHECKING:
    from ._calibration.file import Calibration

DEG_PER_V_PI = 45.0
"""V_π rotates the polarization by 90°, as a plate at 45° does."""
_TOLERANCE_V = 1e-4
_TAGGER_READ_S = 0.0015


def _element(config: Config, name: Any) -> Any:
    return config.instruments.elements.get(name)


def is_voltage(config: Config, name: str) -> bool:
    return (element := _element(config, name)) is not None and element.voltage is not None


def limits(config: Config, name: Any) -> tuple[float, float]:
    return config.instruments.limits(name) if _element(config, name) else (-math.inf, math.inf)


def drives(config: Config, calibration: "Calibration | None" = None) -> dict[str, Drive]:
    """Each element's drive, as calibrated or else as configured."""
    found = {}
    for name in ELEMENTS[config.bench.layout]:
        element = _element(config, name)
        if calibration:
            found[name] = Drive(zero=calibration.elements[name].zero, scale=calibration.elements[name].scale)
        elif is_voltage(config, name):
            found[name] = Drive(zero=element.zero_v, scale=element.direction * element.v_pi / DEG_PER_V_PI)
        else:
            found[name] = Drive(zero=element.zero_deg, scale=element.direction) if element else Drive()
    return found


def timing(config: Config, *, mock: bool = False) -> Timing:
    def value(name: str) -> float:
        return float(getattr(config.mock if mock and name in config.mock.model_fields_set else config.bench, name))

    motions = {}
    for name in ELEMENTS[config.bench.layout]:
        settle_s = element.settle_s if (element := _element(config, name)) else 0.0
        if name in bench_model(config).modulators:
            motions[name] = Motion(move_s=value("switch_s") + settle_s, tolerance=_TOLERANCE_V)
        else:
            move_s, speed = value("move_s") + settle_s, value("speed_deg_s")
            motions[name] = Motion(move_s=move_s, speed_per_s=speed, tolerance=ELL14_MOTION.tolerance)
    return Timing(motions=motions, read_s=_TAGGER_READ_S if config.instruments.present else 0.0)


def actuator_values(config: Config, plan: Plan, calibration: "Calibration | None") -> dict[str, Floats]:
    """What each commanded element is told, by [setting, state]. A value beyond a limit is an error."""
    values = {}
    for name, drive in list(drives(config, calibration).items())[config.run.external :]:
        wanted, (low, high) = drive.value(plan.angles_deg[name]), limits(config, name)
        # A plate is the same after half a turn. All of its angles shift together, so no move crosses 0°/360°.
        if not is_voltage(config, name) and (wanted.min() < low or wanted.max() >= high):
            shifted = wanted + 180 * np.ceil((low - wanted.min()) / 180)
            wanted = shifted if shifted.max() <= high else wanted
        if wanted.min() < low or wanted.max() > high:
            unit, key = (" V", "limits_v") if is_voltage(config, name) else ("°", "limits_deg")
            raise InputError(
                f"At overlap {plan.overlap:g} the plan takes {name} from {wanted.min():.3f} to {wanted.max():.3f}"
                f"{unit}, outside its {key} of {low:g} to {high:g}{unit}."
            )
        values[name] = wanted
    return values
