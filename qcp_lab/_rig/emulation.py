"""A config's instruments, served on this machine."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from qcp_drivers.bench import SMC100_PAUSE_S
from qcp_drivers.simulation import (
    LIGHT_FAULTS,
    Clock,
    DE2Emulator,
    DialEmulator,
    EmulatedDevice,
    Keysight33500BEmulator,
    LitDevice,
    Server,
    SMC100Emulator,
)
from qcp_protocols import InputError

from .._config.instruments import ElementConfig
from .._config.loading import ConfigLike, load_config
from .._config.model import Config, database_path
from .._files.output import replacing
from .._files.words import did_you_mean
from .._planning.calibration_files import calibration_folder
from .._planning.setup import make_setup
from .emulators import make_emulators

# These strike only while connecting, or need more than a moment's patience, so they are not drawn at random.
_NOT_RANDOM = ("wrong-model", "zero-scale", "slow-home", "stuck-armed", "zero-speed", "stall", "endless-homing")
_RANDOM_DURATION_S = 0.1


class Emulation:
    """Emulators that are being served. `config` reaches them, and marks its runs as simulated."""

    def __init__(self, config: Config, devices: dict[str, EmulatedDevice], rng: np.random.Generator) -> None:
        self.config, self._devices, self._rng = config, devices, rng

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save `config`. The file appears whole, so a script may wait for it."""
        text = yaml.safe_dump(
            self.config.model_dump(mode="json", exclude_unset=True), sort_keys=False, allow_unicode=True
        )
        with replacing(Path(path)) as draft:
            draft.write_text(
                f"# Written by `qcp-lab emulate`. These instruments are SIMULATED.\n{text}", encoding="utf-8"
            )

    def inject(self, device: str, fault: str, *, times: int = 1, seconds: float = math.inf) -> None:
        """Make a fault strike the next `times` that it can. A fault of the light lasts for real `seconds`.

        A habit lasts. `times=0` withdraws either.
        """
        if device not in self._devices:
            raise InputError(f"There is no emulated device {device!r}. {did_you_mean(device, self._devices)}")
        emulator = self._devices[device]
        known = (*emulator.FAULTS, *emulator.HABITS)
        if fault not in known:
            raise InputError(f"{device} has no fault {fault!r}. Choose from {', '.join(known)}.")
        if fault in emulator.HABITS:
            emulator.habits = emulator.habits | {fault} if times else emulator.habits - {fault}
        elif isinstance(emulator, LitDevice) and fault in LIGHT_FAULTS:
            emulator.break_for(fault, seconds if times else 0.0)
            if times:
                emulator.faults_struck[fault] += 1
        else:
            emulator.pending_faults[fault] = max(emulator.pending_faults[fault], times) if times else 0

    def turn(self, element: str, reading_deg: float) -> None:
        """Turn a plate that has a `ManualMount`, as a person would.

        Without this, such a plate goes to the reading that was asked for as soon as the turn is confirmed. To play the
        person alone, take the mount's `address` out of `config`.
        """
        elements: Mapping[Any, ElementConfig] = self.config.instruments.elements
        dial = self._devices.get(elements[element].device) if element in elements else None
        if not isinstance(dial, DialEmulator):
            raise InputError(f"There is no element {element!r} that is turned by hand.")
        dial.turn(reading_deg)

    def inject_at_random(self) -> None:
        """One passing fault of any kind, on any device."""
        choices = [
            (name, fault) for name, one in self._devices.items() for fault in one.FAULTS if fault not in _NOT_RANDOM
        ]
        self.inject(*choices[self._rng.integers(len(choices))], seconds=_RANDOM_DURATION_S)

    @property
    def faults_struck(self) -> dict[str, int]:
        """How often each kind of fault has happened."""
        return dict(sum((device.faults_struck.copy() for device in self._devices.values()), Counter()))


@contextmanager
def emulate(
    config: ConfigLike, *, speed: float = 1.0, pty: bool = False, port: int = 0, seed: int | None = None
) -> Iterator[Emulation]:
    """Serve the config's instruments, all acting on the bench that `mock:` describes.

    They listen on loopback, from `port` upwards or on any free ports. With `pty` the serial devices get
    pseudo-terminals. Time on the emulated table passes `speed` times as fast.
    """
    config = load_config(config)
    if not 1e-3 <= speed <= 1e6:
        raise InputError(f"The speed is {speed:g}, but it must lie between 0.001 and 1e6.")
    rng = np.random.default_rng(config.run.seed if seed is None else abs(seed))
    devices = make_emulators(make_setup(config, None), Clock(speed), rng.spawn(1)[0])
    # The new config may be saved anywhere, so its paths no longer start at this one's folder.
    overrides: dict[str, Any] = {
        "instruments.emulated": True,
        "log.database": str(database_path(config).absolute()),
    }
    if config.calibration.folder:
        overrides["calibration.folder"] = str(calibration_folder(config).absolute())
    if config.calibration.use.lower() != "none":
        overrides["calibration.use"] = "latest"
    with closing(Server()) as server:
        for offset, (name, device) in enumerate(devices.items()):
            serial = pty and not isinstance(device, Keysight33500BEmulator | DialEmulator)
            address = server.add(device, pty=serial, port=port + offset if port else 0)
            overrides[f"instruments.devices.{name}.address"] = address
            if not isinstance(device, DialEmulator):
                overrides[f"instruments.devices.{name}.init.visalib"] = "@py"
            if isinstance(device, DE2Emulator):
                overrides[f"instruments.devices.{name}.init.frame_s"] = 0.1 / speed
            if isinstance(device, SMC100Emulator):
                pause_s: Any = config.instruments.devices[name].init.get("pause_s", SMC100_PAUSE_S)
                overrides[f"instruments.devices.{name}.init.pause_s"] = pause_s / speed
        server.start()
        yield Emulation(load_config(config, overrides), devices, rng)
