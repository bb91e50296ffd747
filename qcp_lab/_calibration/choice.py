"""Which calibration a config uses."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from qcp_protocols import InputError

from .._config.model import Config, database_path, resolve

if TYPE_CHECKING:
    from .file import Calibration


def calibration_folder(config: Config) -> Path:
    folder = config.calibration.folder
    return resolve(config, folder) if folder else database_path(config).parent / "calibrations"


def file_stem(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:60]


def choose_calibration(config: Config) -> "Calibration | None":
    """The file that the config names, or else the newest for this name and this kind of bench."""
    use = config.calibration.use
    if use.lower() == "none":
        return None
    latest = use.lower() == "latest"
    paths = (
        list(calibration_folder(config).glob(f"{file_stem(config.name)}-*Z-*.json"))
        if latest
        else [resolve(config, use)]
    )
    if not paths:
        return None

    from .file import load_calibration, wiring

    simulated = config.instruments.emulated or not config.instruments.present
    found = [load_calibration(path) for path in paths]
    if latest:
        kind = config.name, simulated, config.instruments.present
        found = [one for one in found if (one.name, one.simulated, bool(one.identities)) == kind]
    if not found:
        return None
    calibration = max(found, key=lambda one: one.created)
    if calibration.simulated and not simulated:
        raise InputError(
            f"{calibration.path} is of a simulated bench, and cannot serve a real one. Calibrate this bench."
        )
    if changed := [key for key, value in wiring(config).items() if calibration.wiring.get(key) != value]:
        raise InputError(
            f"{calibration.path} was made with other {', '.join(changed)} than the config now has. "
            "Calibrate again, or set calibration.use to none."
        )
    return calibration
