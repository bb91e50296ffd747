"""A bus of ELL14 mounts."""

import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..._bench.speeds import ELL14_MOTION
from .device import SERIAL, Clock, EmulatedDevice
from .light import Track

PULSES_PER_TURN = 143_360
_DATA_LENGTH = {"ma": 8, "mr": 8, "so": 8, "sj": 8, "sv": 2, "ho": 1, "ca": 1}
_PARSER_RESET_S = 2.0
_HOMING_S = 0.4


@dataclass
class _Mount:
    track: Track
    pulses: int = 0
    settings: dict[str, str] = field(default_factory=lambda: {"GV": "64", "HO": "00000000", "GJ": "00000000"})


class ElliptecEmulator(EmulatedDevice):
    """`tracks` gives the mount at each bus address. Its reply to a move comes when the motion ends."""

    FAULTS = (
        *EmulatedDevice.FAULTS,
        *(
            "wrong-address",
            "mechanical-timeout",
            "stop-short",
            "no-report",
            "busy",
            "button",
            "slow-home",
            "zero-scale",
        ),
    )

    def __init__(
        self, clock: Clock, rng: np.random.Generator, tracks: Mapping[str, Track], *, position_error_deg: float = 0.0
    ) -> None:
        super().__init__(clock, rng)
        self._mounts = {address: _Mount(track) for address, track in tracks.items()}
        self._error_pulses = round(position_error_deg / 360 * PULSES_PER_TURN)
        self._request, self._last_byte = "", 0.0
        self.moves = 0

    def receive(self, data: bytes) -> None:
        if time.perf_counter() - self._last_byte > _PARSER_RESET_S:
            self._request = ""
        self._last_byte = time.perf_counter()
        # Requests have no end mark: their length follows from the command.
        for character in data.decode("latin-1"):
            if character == "\r" or (not self._request and character not in "0123456789ABCDEF"):
                self._request = ""
                continue
            self._request += character
            if len(self._request) == 3 + _DATA_LENGTH.get(self._request[1:3], 0):
                request, self._request = self._request, ""
                if request[0] in self._mounts:
                    self._execute(request[0], request[1:3], request[3:])

    def _execute(self, address: str, command: str, data: str) -> None:
        mount = self._mounts[address]
        if self.strikes("button"):
            self.send(f"{address}BS00\r\n".encode())
        if mount.track.still_from > self.clock.now():
            self._answer(address, "GS09")
        elif not re.fullmatch("[0-9A-Fa-f]*", data):
            self._answer(address, "GS04")
        elif command == "in":
            model = "06" if self.strikes("wrong-model") else "0E"
            scale = 0 if self.strikes("zero-scale") else PULSES_PER_TURN
            self._answer(address, f"IN{model}{SERIAL}202417010168{scale:08X}")
        elif command == "gp":
            self._answer(address, _position(mount))
        elif command in ("ma", "mr"):
            pulses = int.from_bytes(bytes.fromhex(data), "big", signed=True)
            self._move(address, mount.pulses + pulses if command == "mr" else pulses)
        elif command in ("fw", "bw"):
            self._move(address, mount.pulses + int(mount.settings["GJ"], 16) * (1 if command == "fw" else -1))
        elif command == "ho":
            slow_s = self.late_s * self.clock.speed if self.strikes("slow-home") else 0.0
            self._move(address, 0, extra_s=_HOMING_S - ELL14_MOTION.move_s + slow_s)
        else:
            self._housekeeping(address, command, data)

    def _housekeeping(self, address: str, command: str, data: str) -> None:
        settings = self._mounts[address].settings
        key = {"v": "GV", "o": "HO", "j": "GJ"}.get(command[1])
        if key and command[0] == "g":
            self._answer(address, key + settings[key])
        elif key and command[0] == "s":
            settings[key] = data.upper()
            self._answer(address, "GS00")
        elif command == "ca":
            self._mounts[data.upper()] = self._mounts.pop(address)
            self._answer(data.upper(), "GS00")
        else:
            self._answer(address, "GS00" if command in ("gs", "us") else "GS03")

    def _move(self, address: str, target: int, extra_s: float = 0.0) -> None:
        mount, now = self._mounts[address], self.clock.now()
        self.moves += 1
        jammed = self.strikes("mechanical-timeout")
        if jammed or self.strikes("stop-short"):
            target -= 2_000 if target >= mount.pulses else -2_000
        target += int(self.rng.integers(-self._error_pulses, self._error_pulses + 1))
        degrees = target * 360 / PULSES_PER_TURN
        end = now + ELL14_MOTION.move_s + abs(degrees - mount.track.value) / ELL14_MOTION.speed_per_s + extra_s
        mount.pulses = target
        mount.track.go(degrees, start=now, end=end)
        if self.strikes("busy"):
            self._answer(address, "GS09")
        if not self.strikes("no-report"):
            self._answer(address, "GS02" if jammed else _position(mount), at=end)

    def _answer(self, address: str, text: str, *, at: float = 0.0) -> None:
        if self.strikes("wrong-address"):
            address = f"{(int(address, 16) + 1) % 16:X}"
        self.reply(f"{address}{text}\r\n".encode(), at=at)


def _position(mount: _Mount) -> str:
    return f"PO{mount.pulses & 0xFFFFFFFF:08X}"
