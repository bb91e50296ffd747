"""A Thorlabs K10CR1 or K10CR2, or a KDC101 or TDC001 with a PRM1Z8, through the APT protocol."""

import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from pyvisa.constants import ControlFlow

from qcp_protocols import InputError

from .._bench.contract import Assumption
from .._bench.errors import InstrumentError
from .._bench.speeds import APT_MOTION
from .._bench.steps import Steps
from .apt_messages import CHANNEL, FIRST_BAY, USB_UNIT, Id, Message, Slipped, long, short, take
from .geared import GearedMount, MountState, checked_limits
from .wire import WireInstrument


@dataclass(frozen=True, kw_only=True)
class _Model:
    """The device's units in a degree, a degree a second, and a degree a second squared."""

    per_deg: float
    per_speed: float
    per_acceleration: float
    top_speed_deg_s: float
    is_stepper: bool
    address: int = USB_UNIT


_PRM1Z8: dict[str, Any] = {"per_deg": 1919.64186, "per_speed": 42941.66, "per_acceleration": 14.66}
_K10CR: dict[str, Any] = {"per_deg": 409_600 / 3, "per_speed": 7_329_109, "per_acceleration": 1_502}
_MODELS = {
    "K10CR1": _Model(**_K10CR, top_speed_deg_s=10, is_stepper=True),
    "K10CR2": _Model(**_K10CR, top_speed_deg_s=20, is_stepper=True),
    "KDC101": _Model(**_PRM1Z8, top_speed_deg_s=25, is_stepper=False),
    "TDC001": _Model(**_PRM1Z8, top_speed_deg_s=25, is_stepper=False, address=FIRST_BAY),
}
# The channel, the direction (reverse), the switch (reverse), 10°/s and an offset of 4°.
_K10CR1_HOMING = struct.pack("<3H2i", CHANNEL, 2, 1, 73_300_775, 546_133)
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
        limits = checked_limits(
            name,
            APT_MOTION,
            speed_deg_s=speed_deg_s,
            approach_deg=approach_deg,
            tolerance_deg=tolerance_deg,
            home_timeout_s=home_timeout_s,
        )
        if speed_deg_s > self._model.top_speed_deg_s:
            raise InputError(f"{name}: speed_deg_s can be at most {self._model.top_speed_deg_s:g} for a {self.model}.")
        super().__init__(name, address, **kwargs)
        self.description = f"{name} ({self.model} at {address})"
        self._identity: dict[str, str | None] = {}
        self._awaited, self._announced, self._fault, self._asked_at = Id.MOVED, False, "", 0.0
        with self._closing_on_failure():
            self._add_angle(limits, (-720.0, 720.0))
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
            self._ask(Id.ASK_SPEED, _SPEED)

    def _state(self) -> MountState:
        with self._exchange(self.description):
            # After some 50 messages with no keep-alive, the device stops announcing the ends of moves.
            self._command(short(Id.KEEP_ALIVE, self._model.address))
            request = Id.ASK_STEPPER_STATUS if self._model.is_stepper else Id.ASK_SERVO_STATUS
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
        payload = struct.pack("<Hi", CHANNEL, round(angle_deg * self._model.per_deg))
        return self._begin(long(Id.MOVE, self._model.address, payload), Id.MOVED)

    def _begin_homing(self) -> str:
        with self._exchange(self.description):
            self._set_up()
        return self._begin(short(Id.HOME, self._model.address, CHANNEL), Id.HOMED)

    def _begin(self, request: bytes, end: Id) -> str:
        with self._exchange(self.description):
            self._awaited, self._announced, self._asked_at = end, False, time.perf_counter()
            self._command(request)
        return ""

    def _begin_stop(self) -> None:
        with self._exchange(self.description):
            self._command(short(Id.STOP, self._model.address, CHANNEL, _RAMPED))
            # A fault may have switched the motor off, and every recovery begins with a stop.
            self._command(short(Id.ENABLE, self._model.address, CHANNEL, 1))

    def _command(self, request: bytes) -> None:
        self._send(request, _name_of(request))
        time.sleep(_PAUSE_S)

    def _ask(self, request: Id, layout: struct.Struct) -> tuple[Any, ...]:
        """A reply's id is one more than its request's."""
        data, deadline = short(request, self._model.address, CHANNEL), self._deadline()
        self._send(data, _name_of(data))
        while (message := self._next_message(deadline)).id != request + 1:
            pass
        if len(message.payload) < layout.size:
            raise InstrumentError(f"{self.description} gave too short a reply to {_name_of(data)}. Check its cable.")
        return layout.unpack_from(message.payload)

    def _next_message(self, deadline: float) -> Message:
        """Notes the end of a move, and a fault, whenever they come."""
        while True:
            try:
                message, self._unread = take(self._unread)
            except Slipped as error:
                raise InstrumentError(
                    f"{self.description} sent {error}, which is not a message. Check its cable."
                ) from None
            if message:
                break
            self._unread += self._receive(deadline)
        if message.id == self._awaited:
            self._announced = True
        elif message.id in (Id.FAULT, Id.FAULT_WITH_TEXT):
            text = _text(message.payload[4:])
            self._fault = f"a fault ({text})" if text else "a fault"
        return message

    def _resynchronise(self) -> None:
        time.sleep(_OPENING_PAUSE_S)
        self._command(short(Id.NO_FLASH_PROGRAMMING, USB_UNIT))
        self._command(short(Id.STOP_UPDATES, USB_UNIT))
        self._identify()
        self._set_up()

    def _identify(self) -> None:
        """Whatever comes before the header of the identity is old, and is discarded."""
        request, deadline = short(Id.ASK_INFO, USB_UNIT), self._deadline()
        self._send(request, _name_of(request))
        header = struct.pack("<2H", Id.INFO, _INFO.size)
        while header not in self._unread:
            self._unread = self._unread[-len(header) :] + self._receive(deadline)
        self._unread = self._unread[self._unread.index(header) :]
        payload = self._next_message(deadline).payload.ljust(_INFO.size, b"\0")
        serial, model, _, minor, interim, major, _, notes, stage = _INFO.unpack(payload)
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
        model, motion = self._model, self._limits.motion
        acceleration = round(motion.acceleration * model.per_acceleration)
        speed = round(motion.speed_per_s * model.per_speed)
        self._command(short(Id.ENABLE, model.address, CHANNEL, 1))
        self._command(long(Id.SET_SPEED, model.address, _SPEED.pack(CHANNEL, 0, acceleration, speed)))
        # We make the approach ourselves, and so know that it is made.
        self._command(long(Id.SET_BACKLASH, model.address, struct.pack("<Hi", CHANNEL, 0)))
        if self.model == "K10CR1":
            self._command(long(Id.SET_HOMING, model.address, _K10CR1_HOMING))
        *_, speed_now = self._ask(Id.ASK_SPEED, _SPEED)
        if abs(speed_now - speed) > 0.01 * speed:
            raise InstrumentError(f"{self.description} did not take its speed. Switch it off and on again.")
        *_, homing_speed, _ = self._ask(Id.ASK_HOMING, _HOMING)
        if homing_speed <= 0:
            raise InstrumentError(
                f"{self.description} has a homing speed of 0. Store the stage's settings in it with Thorlabs's Kinesis."
            )


def _name_of(request: bytes) -> str:
    message = Id(int.from_bytes(request[:2], "little"))
    return f"`{message.name.lower().replace('_', ' ')}` (0x{message:04X})"


def _text(field: bytes) -> str:
    return "".join(filter(str.isprintable, field.partition(b"\0")[0].decode("ascii", "ignore"))).strip()
