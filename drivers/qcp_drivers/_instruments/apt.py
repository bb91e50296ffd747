"""A Thorlabs K10CR1 or K10CR2, or a KDC101 or TDC001 with a PRM1Z8, through the APT protocol."""

import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from types import MappingProxyType
from typing import Any

from pyvisa.constants import ControlFlow

from qcp_protocols import InputError

from .._bench.contract import Assumption
from .._bench.errors import InstrumentError
from .._bench.speeds import APT_MOTION
from .._bench.steps import Steps
from .geared import GearedMount, Limits, MountState
from .wire import WireInstrument

# A message is a header of six bytes, and sometimes a payload. All is little-endian.
_HEADER = struct.Struct("<H2sBB")
"""The id, two bytes of data or else the payload's length, the destination and the source."""
_HOST, _USB_UNIT, _FIRST_BAY, _CHANNEL = 0x01, 0x50, 0x21, 1
_HAS_PAYLOAD = 0x80
_LONGEST_PAYLOAD = 255


class _Id(IntEnum):
    """A reply's id is one more than its request's."""

    ASK_INFO, INFO, STOP_UPDATES = 0x0005, 0x0006, 0x0012
    NO_FLASH_PROGRAMMING = 0x0018
    FAULT, FAULT_WITH_TEXT = 0x0080, 0x0081
    ENABLE = 0x0210
    SET_SPEED, ASK_SPEED = 0x0413, 0x0414
    SET_BACKLASH = 0x043A
    SET_HOMING, ASK_HOMING = 0x0440, 0x0441
    HOME, HOMED = 0x0443, 0x0444
    MOVE, MOVED, STOP = 0x0453, 0x0464, 0x0465
    ASK_STEPPER_STATUS = 0x0480
    ASK_SERVO_STATUS = 0x0490
    KEEP_ALIVE = 0x0492


@dataclass(frozen=True, kw_only=True)
class _Model:
    """The device's units in a degree, a degree a second, and a degree a second squared."""

    per_deg: float
    per_speed: float
    per_acceleration: float
    top_speed_deg_s: float
    is_stepper: bool
    address: int = _USB_UNIT


_PRM1Z8: dict[str, Any] = {"per_deg": 1919.64186, "per_speed": 42941.66, "per_acceleration": 14.66}
_K10CR: dict[str, Any] = {"per_deg": 409_600 / 3, "per_speed": 7_329_109, "per_acceleration": 1_502}
_MODELS = {
    "K10CR1": _Model(**_K10CR, top_speed_deg_s=10, is_stepper=True),
    "K10CR2": _Model(**_K10CR, top_speed_deg_s=20, is_stepper=True),
    "KDC101": _Model(**_PRM1Z8, top_speed_deg_s=25, is_stepper=False),
    "TDC001": _Model(**_PRM1Z8, top_speed_deg_s=25, is_stepper=False, address=_FIRST_BAY),
}
# The channel, the direction (reverse), the switch (reverse), 10°/s and an offset of 4°.
_K10CR1_HOMING = struct.pack("<3H2i", _CHANNEL, 2, 1, 73_300_775, 546_133)
_INFO, _STATUS = struct.Struct("<i8sH4B48s10xH6x"), struct.Struct("<2xi4xI")
_SPEED, _HOMING = struct.Struct("<H3i"), struct.Struct("<3H2i")
_MOVING_BITS, _HOMED_BIT, _POSITION_ERROR_BIT = 0x2F0, 0x400, 0x4000
_RAMPED = 2
# By a field of the identity that APT calls internal. So only a number that is known to mean another stage is refused.
_OTHER_STAGES = {5: "a CR1-Z7"} | dict.fromkeys((2, 3, 4, 7, 8, 9, 10, 11), "a linear stage")
_OPENING_PAUSE_S = 0.05
# Commands in a burst are said to corrupt the replies.
_PAUSE_S = 0.005
_ASK_EVERY_S = 0.5


class ThorlabsAPT(WireInstrument, GearedMount):
    """One mount on its own serial port. `model` is K10CR1, K10CR2, or a PRM1Z8's KDC101 or TDC001."""

    default_timeout = 2.0
    serial_settings = MappingProxyType({"baud_rate": 115_200, "flow_control": ControlFlow.rts_cts})
    _status_lag_s = _ASK_EVERY_S

    def __init__(
        self,
        name: str,
        address: str,
        *,
        model: str,
        speed_deg_s: float = APT_MOTION.speed_per_s,
        approach_deg: float = APT_MOTION.approach,
        tolerance_deg: float = 0.05,
        home_timeout_s: float = 120.0,
        check_stage: bool = True,
        **kwargs: Any,
    ) -> None:
        self.model = str(model).upper()
        if self.model not in _MODELS:
            raise InputError(f"{name}: the model must be one of {', '.join(_MODELS)}, not {model!r}.")
        self._model, self._check_stage = _MODELS[self.model], check_stage
        limits = Limits(speed_deg_s, approach_deg, tolerance_deg, home_timeout_s)
        limits.check(name)
        if speed_deg_s > self._model.top_speed_deg_s:
            raise InputError(f"{name}: speed_deg_s can be at most {self._model.top_speed_deg_s:g} for a {self.model}.")
        super().__init__(name, address, **kwargs)
        self.description = f"{name} ({self.model} at {address})"
        self._identity: dict[str, str | None] = {}
        self._awaited, self._announced, self._fault, self._asked_at = _Id.MOVED, False, "", 0.0
        with self._closing_on_failure():
            self._add_angle(limits, APT_MOTION, (-720.0, 720.0))
            with self._exchange(self.description):
                self._resynchronise()

    def get_idn(self) -> dict[str, str | None]:
        return dict(self._identity)

    def getting_ready(self) -> Steps:
        return self.homing()

    def make_ready(self) -> None:
        """Home the mount."""
        self.home()

    def first_contact(self) -> list[Assumption]:
        """Test what the driver takes for granted. The mount has been homed, and has moved."""
        state = self._state()
        return [
            Assumption(
                device=self.name,
                claim="It announces the end of a move, and is then homed and at rest",
                holds=state.announced and state.homed and not state.moving,
                found=f"It is at {state.position_deg:.2f}°.",
                spoils_a_run=True,
            )
        ]

    def short_exchange(self) -> None:
        with self._exchange(self.description):
            self._ask(_Id.ASK_SPEED, _SPEED)

    def _state(self) -> MountState:
        with self._exchange(self.description):
            # After some 50 messages with no keep-alive, the device stops announcing the ends of moves.
            self._command(_Id.KEEP_ALIVE)
            request = _Id.ASK_STEPPER_STATUS if self._model.is_stepper else _Id.ASK_SERVO_STATUS
            counts, bits = self._ask(request, _STATUS)
        self._asked_at = time.perf_counter()
        fault, self._fault = self._fault, ""
        # That bit can be set for a moment while the motor speeds up.
        if bits & _POSITION_ERROR_BIT and not (bits & _MOVING_BITS or self._model.is_stepper):
            fault = "a position error"
        return MountState(
            position_deg=counts / self._model.per_deg,
            moving=bool(bits & _MOVING_BITS),
            homed=bool(bits & _HOMED_BIT),
            fault=fault,
            announced=self._announced,
        )

    def _news(self) -> MountState | None:
        was_announced = self._announced
        with self._exchange(self.description), suppress(TimeoutError):
            self._next_message(self._deadline(0.001))
        is_due = time.perf_counter() - self._asked_at > _ASK_EVERY_S
        return self._state() if is_due or self._fault or self._announced != was_announced else None

    def _begin_move(self, angle_deg: float) -> str:
        return self._begin(_Id.MOVE, struct.pack("<Hi", _CHANNEL, round(angle_deg * self._model.per_deg)), _Id.MOVED)

    def _begin_homing(self) -> str:
        with self._exchange(self.description):
            self._set_up()
        return self._begin(_Id.HOME, bytes([_CHANNEL]), _Id.HOMED)

    def _begin(self, message: _Id, data: bytes, end: _Id) -> str:
        with self._exchange(self.description):
            self._awaited, self._announced, self._asked_at = end, False, time.perf_counter()
            self._command(message, data)
        return ""

    def _begin_stop(self) -> None:
        with self._exchange(self.description):
            self._command(_Id.STOP, bytes([_CHANNEL, _RAMPED]))
            # A fault may have switched the motor off, and every recovery begins with a stop.
            self._command(_Id.ENABLE, bytes([_CHANNEL, 1]))

    def _request(self, message: _Id, data: bytes = b"") -> None:
        is_for_the_unit = message in (_Id.ASK_INFO, _Id.STOP_UPDATES, _Id.NO_FLASH_PROGRAMMING)
        destination = _USB_UNIT if is_for_the_unit else self._model.address
        if len(data) <= 2:
            request = _HEADER.pack(message, data, destination, _HOST)
        else:
            request = _HEADER.pack(message, len(data).to_bytes(2, "little"), destination | _HAS_PAYLOAD, _HOST) + data
        self._send(request, f"`{message.name.lower().replace('_', ' ')}` (0x{message:04X})")

    def _command(self, message: _Id, data: bytes = b"") -> None:
        self._request(message, data)
        time.sleep(_PAUSE_S)

    def _ask(self, question: _Id, layout: struct.Struct) -> tuple[Any, ...]:
        deadline = self._deadline()
        self._request(question, bytes([_CHANNEL]))
        message = None
        while message != question + 1:
            message, payload = self._next_message(deadline)
        if len(payload) < layout.size:
            raise InstrumentError(
                f"{self.description} gave too short a reply to {self._last_request}. Check its cable."
            )
        return layout.unpack_from(payload)

    def _next_message(self, deadline: float) -> tuple[int, bytes]:
        """Its id and its payload. Notes the end of a move, and a fault, whenever they come."""
        header = self._peek(_HEADER.size, deadline)
        # Some devices get their addresses wrong, so those go unread.
        message, data, destination, _ = _HEADER.unpack(header)
        length = int.from_bytes(data, "little") if destination & _HAS_PAYLOAD else 0
        # The protocol has no mark at which to find the next message.
        if length > _LONGEST_PAYLOAD or not 0 < message < 0x1000:
            raise InstrumentError(
                f"{self.description} sent {header.hex(' ')}, which is not a message. Check its cable."
            )
        payload = self._peek(_HEADER.size + length, deadline)[_HEADER.size :]
        self._unread = self._unread[_HEADER.size + length :]
        if message == self._awaited:
            self._announced = True
        elif message in (_Id.FAULT, _Id.FAULT_WITH_TEXT):
            text = _text(payload[4:])
            self._fault = f"a fault ({text})" if text else "a fault"
        return message, payload

    def _resynchronise(self) -> None:
        time.sleep(_OPENING_PAUSE_S)
        self._command(_Id.NO_FLASH_PROGRAMMING)
        self._command(_Id.STOP_UPDATES)
        self._identify()
        self._set_up()

    def _identify(self) -> None:
        """Whatever comes before the header of the identity is old, and is discarded."""
        deadline = self._deadline()
        self._request(_Id.ASK_INFO)
        header = struct.pack("<2H", _Id.INFO, _INFO.size)
        while header not in self._unread:
            self._unread = self._unread[-len(header) :] + self._receive(deadline)
        self._unread = self._unread[self._unread.index(header) :]
        _, payload = self._next_message(deadline)
        serial, model, _, minor, interim, major, _, notes, stage = _INFO.unpack(payload.ljust(_INFO.size, b"\0"))
        if _text(model) != self.model:
            raise InstrumentError(f"{self.description} calls itself {_text(model)!a}. Check the address and `model`.")
        if self._check_stage and not self._model.is_stepper and stage in _OTHER_STAGES:
            raise InstrumentError(
                f"{self.description} says that it drives {_OTHER_STAGES[stage]}, and only a PRM1Z8's scale is known. "
                "If it is a PRM1Z8, give the option check_stage: false."
            )
        if self._identity and self._identity["serial"] != str(serial):
            raise InstrumentError(f"{self.description} is now another mount, number {serial}. Check the address.")
        self._identity = {
            "vendor": "Thorlabs",
            "model": f"{self.model} {_text(notes)}".strip(),
            "serial": str(serial),
            "firmware": f"{major}.{interim}.{minor}",
        }

    def _set_up(self) -> None:
        """A K10CR1 loses all of this when it is switched off. A K10CR2 keeps its own homing, which we do not know."""
        acceleration = round(self._motion.acceleration * self._model.per_acceleration)
        speed = round(self._motion.speed_per_s * self._model.per_speed)
        self._command(_Id.ENABLE, bytes([_CHANNEL, 1]))
        self._command(_Id.SET_SPEED, _SPEED.pack(_CHANNEL, 0, acceleration, speed))
        # We make the approach ourselves, and so know that it is made.
        self._command(_Id.SET_BACKLASH, struct.pack("<Hi", _CHANNEL, 0))
        if self.model == "K10CR1":
            self._command(_Id.SET_HOMING, _K10CR1_HOMING)
        *_, speed_now = self._ask(_Id.ASK_SPEED, _SPEED)
        if abs(speed_now - speed) > 0.01 * speed:
            raise InstrumentError(f"{self.description} did not take its speed. Switch it off and on again.")
        *_, homing_speed, _ = self._ask(_Id.ASK_HOMING, _HOMING)
        if homing_speed <= 0:
            raise InstrumentError(
                f"{self.description} has a homing speed of 0. Store the stage's settings in it with Thorlabs's Kinesis."
            )


def _text(field: bytes) -> str:
    return "".join(filter(str.isprintable, field.partition(b"\0")[0].decode("ascii", "ignore"))).strip()
