"""A chain of Newport SMC100 controllers, each with a rotation stage. It shares no code with the driver."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .device import SERIAL, Clock, EmulatedDevice
from .gear import Gear

_TRAVEL_DEG, _TOP_SPEED, _ACCELERATION = 170.0, 20.0, 80.0
_RESET, _HOMING, _MOVING, _HOMED, _READY, _ENABLED, _DISABLED, _STUCK = 0x0A, 0x1E, 0x28, 0x32, 0x33, 0x34, 0x3C, 0x3D
_HOMING_STOPPED, _LOST = 0x0B, 0x0F
_UNHOMED, _AT_REST = (_RESET, _HOMING_STOPPED, _LOST), (_HOMED, _READY, _ENABLED)
_ALLOWED_IN = {"OR": _UNHOMED, "MM": (*_AT_REST, _DISABLED, _STUCK), "PA": _AT_REST, "PR": _AT_REST, "VA": _AT_REST}
"""The states that allow each command. Those that are not listed are obeyed in any."""
_FOLLOWING_ERROR = 1 << 5
_RESET_S, _SLOW_RESET_S, _DEAF_S = 2.0, 5.0, 0.06
_SHORT_BY_DEG = 2.0


@dataclass
class _Controller:
    gear: Gear
    state: int = _RESET
    then: tuple[int, int] = (_READY, 0)
    """The state and the fault bits with which the present move will end."""
    fault_bits: int = 0
    error: str = "@"
    speed: float = _TOP_SPEED
    deaf_until: float = -math.inf

    def catch_up(self) -> None:
        if self.state in (_HOMING, _MOVING) and not self.gear.moving:
            self.state, self.fault_bits = self.then

    def reset(self) -> None:
        self.gear.lose_power()
        self.state, self.error, self.speed = _RESET, "@", _TOP_SPEED

    @property
    def refusal(self) -> str:
        """The error for a command that its state does not allow."""
        if self.state in _UNHOMED:
            return "H"
        return {_HOMING: "L", _MOVING: "M", _DISABLED: "J", _STUCK: "J"}.get(self.state, "K")


class SMC100Emulator(EmulatedDevice):
    """`gears` gives the stage at each address. All start unhomed, and none announces the end of a move."""

    FAULTS = (
        *EmulatedDevice.FAULTS,
        *("wrong-address", "stop-short", "stuck", "lost-home", "power-cut", "stall", "endless-homing"),
    )
    HABITS = ("deaf-after-commands", "slow-restart", "stale-error", "home-in-place", "ftdi-latency")

    def __init__(self, clock: Clock, rng: np.random.Generator, gears: Mapping[int, Gear]) -> None:
        super().__init__(clock, rng)
        self._controllers = {number: _Controller(gear) for number, gear in gears.items()}
        self._unparsed = ""

    def receive(self, data: bytes) -> None:
        *lines, self._unparsed = re.split("[\r\n]", self._unparsed[-256:] + data.decode("latin-1"))
        for line in lines:
            if match := re.fullmatch("([0-9]{0,2})([A-Z]{2})(.*)", line.replace(" ", "").upper()):
                address, command, argument = match.groups()
                # Without an address, these two are for all.
                everyone = list(self._controllers) if command in ("MM", "ST") else []
                for number in [int(address)] if address else everyone:
                    if number in self._controllers:
                        self._execute(number, command, argument)

    def _execute(self, number: int, command: str, argument: str) -> None:
        controller = self._controllers[number]
        if self.clock.now() < controller.deaf_until:
            return
        controller.catch_up()
        if command == "VE" and "stale-error" in self.habits:
            controller.error = "A"
        answer = self._answer(controller, command, argument)
        if answer is not None:
            shown = number + 1 if self.strikes("wrong-address") else number
            self.reply(f"{shown}{command}{answer}\r\n".encode())
            return
        if "deaf-after-commands" in self.habits:
            controller.deaf_until = self.clock.now() + _DEAF_S
        self._obey(controller, command, argument)

    def _answer(self, controller: _Controller, command: str, argument: str) -> str | None:
        if command == "TS":
            bits, controller.fault_bits = controller.fault_bits, 0
            return f"{bits:04X}{controller.state:02X}"
        if command == "TE":
            error, controller.error = controller.error, "@"
            return error
        if command in ("TP", "TH"):
            return f"{controller.gear.counted_deg:.5f}"
        if command == "VE":
            return " ESP301 Version 3.0.1" if self.strikes("wrong-model") else f" SMC_CC 3.1.2 {SERIAL}"
        if command == "TB":
            return f"{argument[:1]} See the manual"
        settings = {"SL": -_TRAVEL_DEG, "SR": _TRAVEL_DEG, "VA": controller.speed, "AC": _ACCELERATION}
        settings["HT"] = 1 if "home-in-place" in self.habits else 2
        return f"{settings[command]:g}" if command in settings and argument == "?" else None

    def _obey(self, controller: _Controller, command: str, argument: str) -> None:
        if command in ("PA", "PR") and self.strikes("power-cut"):
            controller.reset()
        if command in ("PA", "PR", "VA") and not re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*", argument):
            controller.error = "C"
        elif command in _ALLOWED_IN and controller.state not in _ALLOWED_IN[command]:
            controller.error = controller.refusal
        elif command == "RS":
            controller.reset()
            controller.deaf_until = self.clock.now() + (_SLOW_RESET_S if "slow-restart" in self.habits else _RESET_S)
        elif command == "OR":
            controller.gear.go_home(0.0 if self.strikes("endless-homing") else _TOP_SPEED, _ACCELERATION)
            controller.state, controller.then = _HOMING, (_HOMED, 0)
        elif command == "ST":
            controller.gear.halt()
            controller.then = (_HOMING_STOPPED if controller.state == _HOMING else _READY, 0)
        elif command == "MM":
            controller.state = _ENABLED if argument == "1" else _DISABLED
        elif command in ("PA", "PR"):
            self._move(controller, float(argument) + (controller.gear.counted_deg if command == "PR" else 0.0))
        elif command == "VA" and 0 < float(argument) <= _TOP_SPEED:
            controller.speed = float(argument)
        else:
            controller.error = "C" if command == "VA" else "A"

    def _move(self, controller: _Controller, target_deg: float) -> None:
        if abs(target_deg) > _TRAVEL_DEG:
            controller.error = "G"
            return
        then = (_READY, 0)
        if self.strikes("stuck"):
            then = (_STUCK, _FOLLOWING_ERROR)
        elif self.strikes("lost-home"):
            then = (_LOST, 0)
        if then[0] != _READY or self.strikes("stop-short"):
            target_deg -= math.copysign(_SHORT_BY_DEG, target_deg - controller.gear.counted_deg)
        controller.gear.go(target_deg, 0.0 if self.strikes("stall") else controller.speed, _ACCELERATION)
        controller.state, controller.then = _MOVING, then
