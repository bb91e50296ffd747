"""A Thorlabs K10CR1, K10CR2, KDC101 or TDC001. It shares no code with the driver."""

import math
import struct

import numpy as np

from .device import SERIAL, Clock, EmulatedDevice
from .gear import Gear

# Counts in a degree, in a degree a second, and in a degree a second squared.
_STEPPER, _SERVO = (409_600 / 3, 7_329_109, 1_502), (1919.64186, 42_941.66, 14.66)
MODELS = {"K10CR1": (55, _STEPPER), "K10CR2": (55, _STEPPER), "KDC101": (27, _SERVO), "TDC001": (83, _SERVO)}
"""How each one's serial number begins, and its units."""
_ADDRESSES = (0x50, 0x21, 0x11)
_SPEED, _JOG, _BACKLASH, _HOMING = 0x0413, 0x0416, 0x043A, 0x0440
"""Each of these sets a block of settings. The next id asks for it, and the one after that is the reply."""
_HOMED, _MOVED, _STOPPED = 0x0444, 0x0464, 0x0466
_UNACKNOWLEDGED = 50
_STATUS_LAG_S = 0.3
_SHORT_BY_DEG, _OFF_TARGET_DEG = 2.0, 0.08
_PRM1Z8, _Z825 = 6, 4


class APTEmulator(EmulatedDevice):
    """It starts unhomed. The end of a move is announced whenever it comes, between a request and its reply too."""

    FAULTS = (
        *EmulatedDevice.FAULTS,
        *("stop-short", "no-report", "fault-notice", "power-cut", "stall", "endless-homing", "zero-speed"),
    )
    HABITS = (
        *("wrong-addresses", "bare-reports", "lagging-status", "chatter"),
        *("needs-greeting", "passing-position-error", "stops-off-target", "linear-stage", "ftdi-latency"),
    )

    def __init__(self, clock: Clock, rng: np.random.Generator, gear: Gear, *, model: str, number: int = 1) -> None:
        super().__init__(clock, rng)
        self._gear, self._model = gear, model
        prefix, units = MODELS[model]
        self._per_deg, self._per_speed, self._per_acceleration = units
        self._is_stepper, self._greeted = units == _STEPPER, False
        self._serial = prefix * 1_000_000 + number
        self._unparsed, self._began = b"", -math.inf
        self._power_on(speed_deg_s=10)

    def _power_on(self, *, speed_deg_s: float) -> None:
        speed, acceleration = round(speed_deg_s * self._per_speed), round(10 * self._per_acceleration)
        self._settings = {
            _SPEED: struct.pack("<H3i", 1, 0, acceleration, speed),
            _JOG: struct.pack("<2H4iH", 1, 2, round(self._per_deg), 0, acceleration, speed, 2),
            _BACKLASH: struct.pack("<Hi", 1, 0),
            _HOMING: struct.pack("<3H2i", 1, 2, 1, speed, round(4 * self._per_deg)),
        }
        self._homed, self._enabled, self._unacknowledged = False, True, 0
        self._doing: int | None = None
        """The message that will announce the end of the present move."""
        self._gear.lose_power()

    def receive(self, data: bytes) -> None:
        self._unparsed += data
        while len(self._unparsed) >= 6:
            message, first, second, destination, source = struct.unpack_from("<H4B", self._unparsed)
            end = 6 + (first | second << 8 if destination & 0x80 else 0)
            if source != 1 or end > 96:
                self._unparsed = self._unparsed[1:]
                continue
            if len(self._unparsed) < end:
                return
            payload, self._unparsed = self._unparsed[6:end], self._unparsed[end:]
            self._announce()
            if destination & 0x7F in _ADDRESSES:
                self._execute(message, second, payload)

    def due(self) -> bytes:
        self._announce()
        return super().due()

    def idle_s(self) -> float:
        until_the_end_s = (self._gear.ends_at - self.clock.now()) / self.clock.speed if self._doing else math.inf
        return min(super().idle_s(), until_the_end_s)

    def _execute(self, message: int, second: int, payload: bytes) -> None:
        self._greeted = self._greeted or message == 0x0018
        if "needs-greeting" in self.habits and not self._greeted:
            return
        if message in self._settings and len(payload) == len(self._settings[message]):
            self._settings[message] = payload
        elif message - 1 in self._settings:
            self._answer(message + 1, self._settings[message - 1])
        elif message in (0x0453, 0x0448) and len(payload) == 6:
            degrees = struct.unpack("<Hi", payload)[1] / self._per_deg
            self._move(degrees if message == 0x0453 else self._gear.counted_deg + degrees)
        elif message == 0x0443:
            self._home()
        elif message == 0x0465:
            self._gear.halt()
            self._doing = _STOPPED
        elif message == 0x0210:
            self._enabled = second == 1
        elif message == 0x0492:
            self._unacknowledged = 0
        else:
            self._answer_a_question(message)

    def _answer_a_question(self, message: int) -> None:
        if message == 0x0005:
            if self.strikes("zero-speed"):
                self._power_on(speed_deg_s=0)
            model = b"KST101" if self.strikes("wrong-model") else self._model.encode()
            stage = _Z825 if "linear-stage" in self.habits else _PRM1Z8
            info = struct.pack("<i8sH4B58s4H", self._serial, model, 16, 7, 0, 3, 0, SERIAL.encode(), stage, 1, 0, 1)
            self._answer(0x0006, info)
        elif message == 0x0211:
            self.reply(struct.pack("<H4B", 0x0212, 1, 1 if self._enabled else 2, 0x01, 0x50))
        elif message == 0x0411:
            self._answer(0x0412, self._status()[:6])
        elif message == 0x0429:
            self._answer(0x042A, struct.pack("<HI", 1, self._bits()))
        elif message == (0x0480 if self._is_stepper else 0x0490) and self._may_report():
            self._answer(message + 1, self._status())

    def _move(self, target_deg: float) -> None:
        if self.strikes("power-cut"):
            self._power_on(speed_deg_s=0 if self._model == "K10CR1" else 10)
        if not self._enabled:
            return
        if self.strikes("fault-notice"):
            self._answer(0x0081, struct.pack("<HH64s", 0x0453, 1, b"Motor current limit"))
            return
        if self.strikes("stop-short"):
            target_deg -= math.copysign(_SHORT_BY_DEG, target_deg - self._gear.counted_deg)
        if "stops-off-target" in self.habits:
            target_deg += _OFF_TARGET_DEG
        _, _, acceleration, speed = struct.unpack("<H3i", self._settings[_SPEED])
        speed = 0 if self.strikes("stall") else speed
        self._gear.go(target_deg, speed / self._per_speed, acceleration / self._per_acceleration)
        self._doing, self._began = _MOVED, self.clock.now()

    def _home(self) -> None:
        speed = 0 if self.strikes("endless-homing") else struct.unpack("<3H2i", self._settings[_HOMING])[3]
        self._gear.go_home(speed / self._per_speed, 10.0)
        self._homed, self._doing, self._began = False, _HOMED, self.clock.now()

    def _announce(self) -> None:
        if self._doing is None or self._gear.moving:
            return
        done, self._doing = self._doing, None
        self._homed = self._homed or done == _HOMED
        if self._may_report() and not self.strikes("no-report"):
            self._answer(done, b"" if done == _HOMED or "bare-reports" in self.habits else self._status())

    def _may_report(self) -> bool:
        self._unacknowledged += 1
        return self._unacknowledged <= _UNACKNOWLEDGED

    def _bits(self) -> int:
        lags = "lagging-status" in self.habits and self.clock.now() < self._began + _STATUS_LAG_S
        moving = (0x200 if self._doing == _HOMED else 0x10) if self._doing and not lags else 0
        if moving and "passing-position-error" in self.habits:
            moving |= 0x4000
        return 0x100 | moving | (0x400 if self._homed else 0) | (0x8000_0000 if self._enabled else 0)

    def _status(self) -> bytes:
        counts = round(self._gear.counted_deg * self._per_deg)
        return struct.pack("<HiiI", 1, (counts + 2**31) % 2**32 - 2**31, 0, self._bits())

    def _answer(self, message: int, payload: bytes) -> None:
        to, source = (0x00, 0x00) if "wrong-addresses" in self.habits else (0x01, 0x50)
        if "chatter" in self.habits:
            self.send(struct.pack("<2H2B", 0x0777, 3, to | 0x80, source) + b"\x64\x04\x0a")
        header = (message, len(payload), to | 0x80, source) if payload else (message, 1, to, source)
        self.reply(struct.pack("<2H2B", *header) + payload)
