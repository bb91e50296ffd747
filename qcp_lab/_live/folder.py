"""The app's folder, its open config, and the paths to which it keeps."""

import json
import shlex
from pathlib import Path
from typing import Any

from qcp_protocols import InputError

from .._config.loading import ConfigLike, load_config
from .._config.model import Config, database_path, resolve, source_of
from .._planning.calibration_files import calibration_folder
from .._storage.reader import read_log


class Folder:
    def __init__(self, config: ConfigLike | None) -> None:
        self.path = Path.cwd().resolve()
        self.file: Path | None = None
        self.overrides: dict[str, Any] = {}
        self.loaded = None if config is None else load_config(config)
        self._permitted = [self.path]
        if self.loaded:
            self.file, overridden = source_of(self.loaded).file, source_of(self.loaded).overridden
            self.overrides = {key: value_at(self.loaded.model_dump(mode="json"), key) for key in overridden}
            self._permitted += [path.resolve() for path in filter(None, [self.file, *_paths_of(self.loaded)])]
        self._read = self._changed()

    @property
    def config(self) -> Config:
        """As it was last read."""
        assert self.loaded is not None
        return self.loaded

    @property
    def is_a_sheet(self) -> bool:
        config = self.loaded
        return config is not None and config.analysis.readings is not None and not config.instruments.present

    @property
    def database(self) -> Path:
        return database_path(self.config)

    def fresh(self) -> Config:
        """The command would read the file as it is now."""
        if self.file and self._changed() != self._read:
            self.open(self.file, self.overrides)
        return self.config

    def open(self, file: Path, overrides: dict[str, Any]) -> None:
        self.loaded = self.checked(load_config(self.permitted(file), overrides))
        self.file, self.overrides = file, dict(overrides)
        self._read = self._changed()

    def configs(self) -> list[Path]:
        found = [file for pattern in ("*.y*ml", "*/*.y*ml") for file in sorted(self.path.glob(pattern))]
        return [file for file in found if self._permits(file) and not self.name_of(file).startswith(".")]

    def moved_devices(self, run_id: int) -> dict[str, str]:
        """The new addresses, if the run is of the open config. Resuming reads its file, so that must be permitted."""
        with read_log(self.database) as log:
            (run,) = log.runs(run_id)
        if run.header.config_file is None:
            return {}
        file = self.permitted(self.database.parent / run.header.config_folder / run.header.config_file)
        if self.file is None or file.resolve() != self.file.resolve():
            return {}
        then, now = run.config["instruments"]["devices"], self.config.instruments.devices
        addresses = {name: device.address for name, device in now.items() if device.address and name in then}
        return {name: address for name, address in addresses.items() if address != then[name]["address"]}

    def checked(self, config: Config) -> Config:
        for path in _paths_of(config):
            self.permitted(path)
        return config

    def permitted(self, path: Path) -> Path:
        if not self._permits(path):
            raise InputError(f"{path} is outside the app's folder. To use it, start `qcp-lab app` with that config.")
        return path

    def name_of(self, path: Path) -> str:
        return str(path.relative_to(self.path) if path.is_relative_to(self.path) else path)

    def command(self, *words: object, config: bool = True) -> str:
        """What does the same in a terminal. The config and its overrides come last."""
        if config:
            sets = [word for key, value in self.overrides.items() for word in ("--set", f"{key}={json.dumps(value)}")]
            words = (*words, self.file or "CONFIG", *sets)
        return shlex.join(["qcp-lab", *(self.name_of(word) if isinstance(word, Path) else str(word) for word in words)])

    def _permits(self, path: Path) -> bool:
        return any(path.resolve().is_relative_to(place) for place in self._permitted)

    def _changed(self) -> int | None:
        return self.file.stat().st_mtime_ns if self.file and self.file.is_file() else None


def value_at(data: Any, dotted: str) -> Any:
    for key in dotted.split("."):
        data = data.get(key) if isinstance(data, dict) else None
    return data


def _paths_of(config: Config) -> list[Path]:
    paths = [database_path(config), calibration_folder(config)]
    if config.calibration.use.lower() not in ("latest", "none"):
        paths.append(resolve(config, config.calibration.use))
    return paths
