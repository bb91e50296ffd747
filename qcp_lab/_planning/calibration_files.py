"""Which calibration file a config uses, and reading it."""

import json
import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from qcp_protocols import InputError
from qcp_protocols.optics import LAYOUTS

from .._config.document import parse_yaml
from .._config.model import Config, database_path, resolve
from .._files.errors import StorageError
from .._files.text import decode, read_bytes
from .._files.words import file_stem, listed

# Its models take 5 ms to define, which a command that finds no calibration does not wait for.
if TYPE_CHECKING:
    from .calibration import Calibration


def calibration_folder(config: Config) -> Path:
    folder = config.calibration.folder
    return resolve(config, folder) if folder else database_path(config).parent / "calibrations"


def choose_calibration(config: Config) -> "Calibration | None":
    """The file that the config names, or else the newest for this name and this kind of bench."""
    use = config.calibration.use
    if use.lower() == "none":
        return None
    calibration = newest_calibration(config) if use.lower() == "latest" else load_calibration(resolve(config, use))
    if calibration is None:
        return None
    if calibration.simulated and not _is_simulated(config):
        raise InputError(
            f"{calibration.path} is of a simulated bench, and cannot serve a real one. Calibrate this bench."
        )
    # Format 1 knows only each layout's usual port.
    then = {"zero_port": LAYOUTS[calibration.bench.layout].usual_zero_port} | calibration.wiring
    if changed := [key for key, value in wiring(config).items() if then.get(key) != value]:
        raise InputError(
            f"The config has changed since {calibration.path} was made, in its {listed(changed)}. "
            "Calibrate again, or set calibration.use to none."
        )
    return calibration


def _is_simulated(config: Config) -> bool:
    return config.instruments.emulated or not config.instruments.present


def newest_calibration(config: Config) -> "Calibration | None":
    stems = {file_stem(config.name), file_stem(_as_a_number(config.name))}
    paths = [path for stem in stems for path in calibration_folder(config).glob(f"{stem}-*Z-*.json")]
    kind = _is_simulated(config), config.instruments.present
    named = [one for one in map(load_calibration, paths) if _has_the_name(one, config.name)]
    fitting = [one for one in named if (one.simulated, bool(one.identities)) == kind]
    return max(fitting, key=lambda one: one.rank, default=None)


def _has_the_name(calibration: "Calibration", name: str) -> bool:
    if calibration.format == 1:
        # Those files lost the spaces of a name such as `scan [1, 2]`.
        name = re.sub(r"\[[\d\s,]+\]", lambda found: "".join(found[0].split()), name)
    return calibration.name == name or (calibration.format < 3 and calibration.name == _as_a_number(name))


def _as_a_number(name: str) -> str:
    """Up to format 2, a name such as 1.10 was stored as 1.1."""
    value = parse_yaml(name, "name").data if re.fullmatch(r"[-+]?\.?[0-9][-+0-9._eE]*", name) else name
    return str(value) if type(value) in (int, float) else name


def load_calibration(path: Path) -> "Calibration":
    from .calibration import Calibration

    try:
        calibration = Calibration.model_validate_json(decode(read_bytes(path, limit_mb=64), path))
    except ValidationError as error:
        first = error.errors()[0]
        if first["loc"] == ("format",):
            raise InputError(f"{path} was written by a newer qcp-lab. Upgrade to use it.") from None
        if path.suffix.lower() in (".yaml", ".yml"):
            raise InputError(f"{path} is a config, not a calibration. `qcp-lab calibrate` measures one.") from None
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"{path} is not a calibration, or is damaged: {where} {first['msg']}.") from None
    return calibration.model_copy(update={"path": path})


def wiring(config: Config) -> dict[str, Any]:
    """What must stay the same for a calibration to hold."""
    detector = config.instruments.detector
    return {
        "layout": config.bench.layout,
        "zero_port": config.bench.zero_port or config.layout.usual_zero_port,
        "modulators": sorted(config.bench.modulators) if detector is None else None,
        "elements": {name: element.parameter for name, element in config.instruments.elements.items()},
        "channels": dict(detector.channels) if detector else {},
        "window_ns": config.bench.window_ns,
    }


def stored_calibration(stored: dict[str, Any] | None) -> "Calibration | None":
    """From the copy that a run keeps."""
    if stored is None:
        return None
    from .calibration import Calibration

    try:
        return Calibration.model_validate_json(json.dumps(stored))
    except ValidationError as error:
        raise StorageError(
            f"The calibration that this run has stored is damaged: {error.errors()[0]['msg']}."
        ) from error


def refuse_if_not_writable(folder: Path) -> None:
    """Without making the folder, since a calibration that fails leaves none."""
    nearest = next(one for one in (folder, *folder.absolute().parents) if os.path.lexists(one))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise StorageError(
            f"A calibration cannot be saved in {folder}: {error.strerror}. Nothing was measured."
        ) from error
