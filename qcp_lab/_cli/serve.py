"""`emulate`: serve until stopped, injecting faults on time."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qcp_protocols import InputError

from .._config.model import Config
from .._rig.emulation import emulate
from .._rig.stopping import Stop
from .shell import Announce, Reply
from .show import table

_TICK_S = 0.01


def serve(
    config: Config, path: Path, announce: Announce, *, faults: Sequence[str], fault_rate: float, **options: Any
) -> None:
    with Stop() as stop, emulate(config, **options) as emulation:
        schedule = sorted(map(_parse_fault, faults))
        for _, device, fault in schedule:
            emulation.inject(device, fault, times=0)
        while schedule and schedule[0][0] <= 0:
            emulation.inject(*schedule.pop(0)[1:])
        emulation.write(path)
        addresses = {name: device.address or "" for name, device in emulation.config.instruments.devices.items()}
        show = partial(table, ["SIMULATED device", "address"], list(addresses.items()))
        ready = f"Ready: {path} reaches them. Ctrl-C stops the emulators."
        announce(Reply({"config": path, "addresses": addresses, "simulated": True}, show, [ready]))
        began, drawn = time.perf_counter(), 0
        with suppress(KeyboardInterrupt):
            while not stop.requested:
                time.sleep(_TICK_S)
                elapsed_s = time.perf_counter() - began
                while schedule and schedule[0][0] <= elapsed_s:
                    emulation.inject(*schedule.pop(0)[1:])
                if drawn + 1 <= fault_rate * elapsed_s:
                    emulation.inject_at_random()
                    drawn += 1


def _parse_fault(text: str) -> tuple[float, str, str]:
    what, _, when = text.partition("@")
    device, colon, fault = what.partition(":")
    with suppress(ValueError):
        if colon and math.isfinite(float(when or 0)):
            return float(when or 0), device, fault
    raise InputError(f"--fault takes DEVICE:FAULT or DEVICE:FAULT@SECONDS, such as mounts:late@5, not {text!r}.")
