"""A Thorlabs MDT693B or MDT694B, whose outputs may push the emulated interferometer."""

import re
from collections.abc import Mapping

import numpy as np

from .device import SERIAL, Clock, EmulatedDevice
from .light import PiezoTrack, Track

_READING_OFF_V, _HIGH_READING_OFF_V, _BUMP_DEG = 0.15, 2.5, 90.0
_MIN_V, _MAX_V, _MASTER_SCAN_V = 4.5, 26.0, 3.0


class MDTEmulator(EmulatedDevice):
    """It starts as an MDT693B with firmware 1.10, its echo on, and its rear switch at 75 V.

    `bump` is no fault of the controller: the phase jumps by 90°, as when someone knocks the table.
    In `compatibility-mode`, which lasts until `cm=0`, it is taken to know none of the commands for a voltage.
    """

    FAULTS = (*EmulatedDevice.FAULTS, "power-cut", "bump", "stray-byte")
    HABITS = (
        "firmware-1.06",
        "one-channel",
        "echo-stays-on",
        "limit-100",
        "limit-150",
        "compatibility-mode",
        "reads-high",
        "min-set",
        "max-set",
        "master-scan",
    )

    def __init__(self, clock: Clock, rng: np.random.Generator, tracks: Mapping[str, Track]) -> None:
        super().__init__(clock, rng)
        self._tracks, self._unparsed, self._echoes = tracks, "", True

    def volts(self, axis: str) -> float:
        return self._tracks[axis].value

    def receive(self, data: bytes) -> None:
        if self.strikes("stray-byte"):
            data = b"\x00" + data
        *commands, self._unparsed = re.split(r"[\r\n]", self._unparsed[-256:] + data.decode("latin-1"))
        for command in commands:
            self._suffer()
            echo = f"{command}\r" if self._echoes or "echo-stays-on" in self.habits else ""
            was_compatible = "compatibility-mode" in self.habits
            answer = self._answer(command.strip().lower())
            if was_compatible:
                text = "!" if answer is None else f"{answer}*"
            elif "firmware-1.06" in self.habits:
                text = "!" if answer is None else f"*{answer}"
            else:
                text = f"{'CMD_NOT_DEFINED' if answer is None else answer}>"
            self.reply((echo + text).encode("latin-1"))

    def _suffer(self) -> None:
        if self.strikes("power-cut"):
            self._echoes = True
            for axis in self._tracks:
                self._drive(axis, 0.0)
        for track in self._tracks.values():
            if isinstance(track, PiezoTrack) and track.table.interferometer and self.strikes("bump"):
                track.table.interferometer.bumps_deg += _BUMP_DEG

    def _answer(self, command: str) -> str | None:
        limit_v = next((limit for limit in (100, 150) if f"limit-{limit}" in self.habits), 75)
        model, axes = ("MDT694B", "x") if "one-channel" in self.habits else ("MDT693B", "xyz")
        if command == "id?":
            lines = [
                f"Model {'KPZ101' if self.strikes('wrong-model') else model} Piezo Control Module",
                f"Firmware Version: {'1.06' if 'firmware-1.06' in self.habits else '1.10'}",
                f"Serial#:{SERIAL}",
                "Friendly Name:piezo",
            ]
            return "".join(f"{line}\r" for line in lines)
        if command in ("echo=0", "echo=1"):
            self._echoes = command == "echo=1"
            return f"[Echo {'On' if self._echoes else 'Off'}]\r"
        if command == "cm=0" and ("compatibility-mode" in self.habits or model == "MDT693B"):
            self.habits = self.habits - {"compatibility-mode"}
            return "[MDT693A Compatibility Mode Off]\r"
        if "compatibility-mode" in self.habits:
            return None
        if command == "vlimit?":
            return f"[{limit_v:>4}]\r"
        if found := re.fullmatch(rf"([{axes}])voltage(?:\?|=(\d{{1,3}}\.?\d*))", command):
            if found[2] is None:
                off_v = _HIGH_READING_OFF_V if "reads-high" in self.habits else _READING_OFF_V
                return f"[{self.volts(found[1]) + off_v:6.2f}]\r"
            lowest_v = _MIN_V if "min-set" in self.habits else 0.0
            highest_v = _MAX_V if "max-set" in self.habits else limit_v
            added_v = _MASTER_SCAN_V if "master-scan" in self.habits else 0.0
            self._drive(found[1], min(max(float(found[2]) + added_v, lowest_v), highest_v))
            return ""
        return None

    def _drive(self, axis: str, volts: float) -> None:
        self._tracks[axis].go(volts, start=self.clock.now(), end=self.clock.now())
