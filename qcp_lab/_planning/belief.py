"""The plan against which a lab's own file is judged."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qcp_protocols import InputError

from .._config.model import Config
from .._config.protocol import Point
from .calibration_files import choose_calibration
from .plan import Plan
from .setup import make_setup

if TYPE_CHECKING:
    from .calibration import Calibration


def believed_plan(config: Config, *, lost_photon: Any, scored: bool) -> Plan:
    if swept := [key for key in Point._fields if len({getattr(one, key) for one in config.protocol.points}) > 1]:
        flags = " ".join(f"--set protocol.{key}=VALUE" for key in swept)
        raise InputError(f"The config is a sweep, and this file is one run. Choose with {flags}.")
    calibration = _named_calibration(config)
    if config.run.balance_detectors and lost_photon != "retry":
        raise InputError("run.balance_detectors needs lost_photon: retry, and this file counts a lost photon as I.")
    config = config.model_copy(update={"run": config.run.model_copy(update={"lost_photon": lost_photon})})
    # The change points that a file holds say themselves how they were drawn.
    plan = make_setup(config, calibration).plan()
    return replace(plan, change_point="random" if scored else "external")


def believed_calibration_warnings(config: Config) -> list[str]:
    calibration = _named_calibration(config)
    return calibration.warnings if calibration else []


def _named_calibration(config: Config) -> "Calibration | None":
    """Only one that the config names is used: the latest may be younger than the data."""
    return None if config.calibration.use.lower() == "latest" else choose_calibration(config)
