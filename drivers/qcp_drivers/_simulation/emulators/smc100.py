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
        if self.state < _HOMING:
            return "H"
        return {_HOMING: "L", _MOVING: "M", _DISABLED: "J", _STUCK: "J"}.get(self.state, "K")

    @property
    def is_ready(self) -> bool:
        return self.state in (_HOMED, _READY, _ENABLED)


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
        if error := self._obey(controller, command, argument):
            controller.error = error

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

    def _obey(self, controller: _Controller, command: str, argument: str) -> str | None:
        """Returns the letter of an error."""
        if command == "RS":
            controller.reset()
            controller.deaf_until = self.clock.now() + (_SLOW_RESET_S if "slow-restart" in self.habits else _RESET_S)
        elif command == "OR":
            return self._home(controller)
        elif command == "ST":
            controller.gear.halt()
            controller.then = (_HOMING_STOPPED if controller.state == _HOMING else _READY, 0)
        elif command == "MM":
            if not (controller.is_ready or controller.state in (_DISABLED, _STUCK)):
                return controller.refusal
            controller.state = _ENABLED if argument == "1" else _DISABLED
        elif command in ("PA", "PR", "VA"):
            return self._with_a_number(controller, command, argument)
        else:
            return "A"
        return None

    def _home(self, controller: _Controller) -> str | None:
        if controller.state >= _HOMING:
            return controller.refusal
        controller.gear.go_home(0.0 if self.strikes("endless-homing") else _TOP_SPEED, _ACCELERATION)
        controller.state, controller.then = _HOMING, (_HOMED, 0)
        return None

    def _with_a_number(self, controller: _Controller, command: str, argument: str) -> str | None:
        if command != "VA" and self.strikes("power-cut"):
            controller.reset()
        if not re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*", argument):
            return "C"
        if not controller.is_ready:
            return controller.refusal
        number = float(argument)
        if command != "VA":
            return self._move(controller, number if command == "PA" else controller.gear.counted_deg + number)
        if not 0 < number <= _TOP_SPEED:
            return "C"
        controller.speed = number
        return None

    def _move(self, controller: _Controller, target_deg: float) -> str | None:
        if abs(target_deg) > _TRAVEL_DEG:
            return "G"
        then = (_READY, 0)
        if self.strikes("stuck"):
            then = (_STUCK, _FOLLOWING_ERROR)
        elif self.strikes("lost-home"):
            then = (_LOST, 0)
        if then[0] != _READY or self.strikes("stop-short"):
            target_deg -= math.copysign(_SHORT_BY_DEG, target_deg - controller.gear.counted_deg)
        controller.gear.go(target_deg, 0.0 if self.strikes("stall") else controller.speed, _ACCELERATION)
        controller.state, controller.then = _MOVING, then
        return None
