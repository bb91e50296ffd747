"""qcp_lab's own sequencer: an FPGA that feeds the outcome of each photon forward to the next."""

import math
import re
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import MappingProxyType
from typing import Any

from qcodes.validators import Bool, Numbers

from qcp_protocols import InputError, Tags

from .._bench.contract import Assumption
from .._bench.errors import EventsLost, InstrumentError
from .._sequencing import protocol
from .._sequencing.log import gate_has_ended, read_tags
from .._sequencing.program import Request
from .._sequencing.protocol import (
    PINS,
    STATUS,
    USUAL_FULL_SCALE_V,
    WORDS,
    ZERO_CODE,
    Command,
    Frame,
    Kind,
    Op,
    pack,
    unpack,
)
from .._sequencing.run import Polled
from .wire import CONFIRMED, WireInstrument, checked_limits_v

_SAFE = dict.fromkeys(WORDS, ZERO_CODE) | {"armed": 0, "changed": 0}
_KEEP_ALIVE_S = protocol.SILENCE_S / 8
_LONGEST_GATE_S, _POLL_S = 0.2, 0.002


class _PinsDiffer(InstrumentError):
    pass


class Sequencer(WireInstrument):
    """`dac1` to `dac3` are its voltages, and `armed` and `changed` its TTL lines. As a tagger it has inputs 1 to 4.

    The DACs span ±`full_scale_v`. No more than `buffer_bytes` are ever under way to the PC. A thread keeps the outputs
    up for as long as this object is open: two seconds after the last command the sequencer sets them to 0 V itself.
    """

    default_timeout = 2.0
    serial_settings = MappingProxyType({"baud_rate": protocol.BAUD})

    def __init__(
        self,
        name: str,
        address: str,
        *,
        full_scale_v: float = USUAL_FULL_SCALE_V,
        limits_v: Sequence[float] | None = None,
        buffer_bytes: int = 4096,
        **kwargs: Any,
    ) -> None:
        whole_span_v = (-full_scale_v, full_scale_v)
        self._limits_v = checked_limits_v(name, whole_span_v if limits_v is None else limits_v, full_scale_v)
        self._step_v = full_scale_v / ZERO_CODE
        self._frames_under_way = min(max(buffer_bytes // 256, 1), 128)
        self._lock, self._closing = threading.RLock(), threading.Event()
        self._pins, self._status = dict(_SAFE), dict[str, int]()
        self._number = self._frame = self._granted = 0
        self._echo, self._last_heard = int(time.time() * 1000), time.perf_counter()
        self.counted = Counter[str]()
        """Since it was opened: the clock's ticks, each input's clicks, and the heralds `ignored` and `paused`."""
        super().__init__(name, address, **kwargs)
        with self._closing_on_failure(), self._exchange():
            self._resynchronise()
        for pin in PINS:
            is_dac = pin in WORDS
            self.add_parameter(
                pin,
                unit="V" if is_dac else "",
                set_cmd=partial(self._set_pin, pin),
                get_cmd=partial(self._get_pin, pin),
                vals=Numbers(*self._limits_v) if is_dac else Bool(),
                initial_cache_value=0.0 if is_dac else False,
                metadata=CONFIRMED,
            )
        threading.Thread(target=self._keep_alive, name=f"{name} keep-alive", daemon=True).start()

    @property
    def clock_hz(self) -> float:
        return 1e3 * self._status["clock_khz"]

    @property
    def version(self) -> int:
        """Of the protocol that its bitstream speaks."""
        return self._status["version"]

    def get_idn(self) -> dict[str, str | None]:
        board = protocol.BOARDS.get(self._status["board"], "unknown")
        return {"vendor": "qcp_lab", "model": "Sequencer", "serial": board, "firmware": str(self._status["version"])}

    def short_exchange(self) -> None:
        self.poll()

    def word(self, volts: float) -> int:
        """The nearest that lies within the limits."""
        low, high = (limit / self._step_v for limit in self._limits_v)
        steps = min(max(round(volts / self._step_v), math.ceil(low)), math.floor(high), ZERO_CODE - 1)
        return ZERO_CODE + steps

    def acquire(self, duration_s: float) -> Tags:
        """The tags of one gate that opens now. It closes early if they come faster than the link carries them."""
        duration_s = min(duration_s, _LONGEST_GATE_S)
        wraps = max(math.ceil(duration_s * self.clock_hz / (1 << protocol.TAG["time"])), 1)
        with self._lock, self._exchange():
            deadline, data = self._deadline() + duration_s, self.poll([(Op.GATE, 0, wraps)]).data
            while not gate_has_ended(data):
                if self._has_passed(deadline):
                    raise TimeoutError
                time.sleep(min(_POLL_S, duration_s))
                data += self.poll().data
        return read_tags(data, self.clock_hz)

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """For a run, whose one thread may `poll` meanwhile. The outputs are at 0 V before and after."""
        with self._lock:
            self.make_safe()
            with self._exchange():
                yield
            self.make_safe()

    def poll(self, requests: Iterable[Request] = ()) -> Polled:
        """Send these commands, allow more frames, and read until the status shows that all were obeyed."""
        requests = list(requests)
        meaning = f"the command {requests[0][0].name if requests else 'STATUS'}"
        if self._granted != self._frame + self._frames_under_way:
            self._granted = self._frame + self._frames_under_way
            requests.append((Op.GRANT, 0, self._granted % 256))
        commands = [Command(self._number + place, *request) for place, request in enumerate(requests)]
        self._number += len(commands)
        self._send(b"".join(command.encode() for command in (*commands, self._ask_for_the_status())), meaning)
        deadline, data = self._deadline(), []
        while (frame := self._next_frame(deadline)).kind == Kind.DATA:
            data.append(frame.payload)
            self._frame += 1
        return Polled(b"".join(data), bool(self._status["busy"]))

    def make_safe(self) -> None:
        """End any run or gate, and set every output to 0 V."""
        with self._lock:
            self._pins, was_broken = dict(_SAFE), self._broken
            with self._exchange():
                if not was_broken:
                    self._resynchronise()
        for pin in PINS:
            self.parameters[pin].cache.set(0.0 if pin in WORDS else False)

    def first_contact(self) -> list[Assumption]:
        """Drive every output pin both ways. From 0 V to one step below it, every bit of a DAC changes."""
        claim = "Every output pin goes high and low"
        try:
            for pin in PINS:
                self.make_safe()
                self._set_pin(pin, -self._step_v if pin in WORDS else True)
            holds, found = True, "All read back as they were set. The strobe is not read back."
        except _PinsDiffer as error:
            holds, found = False, str(error)
        self.make_safe()
        if holds and self.word(-self._step_v) == ZERO_CODE:
            return [Assumption(device=self.name, claim=claim, holds=None, found="limits_v allows no negative voltage.")]
        return [Assumption(device=self.name, claim=claim, holds=holds, found=found, spoils_a_run=True)]

    def close(self) -> None:
        if hasattr(self, "_closing"):
            self._closing.set()
            with self._lock:
                super().close()

    def _keep_alive(self) -> None:
        """After a fault it leaves the line alone. The next real request then sets the outputs anew."""
        closing, lock = self._closing, self._lock
        while not closing.wait(_KEEP_ALIVE_S):
            with lock, suppress(InstrumentError):
                if not closing.is_set() and not self._broken and time.perf_counter() > self._last_heard + _KEEP_ALIVE_S:
                    with self._exchange():
                        self.poll()

    def _set_pin(self, pin: str, value: float) -> None:
        """To a DAC's voltage, or a line's level."""
        wanted = self.word(value) if pin in WORDS else int(value)
        with self._lock, self._exchange():
            self._write_the_pins(self._pins | {pin: wanted})

    def _write_the_pins(self, wanted: dict[str, int]) -> None:
        self.poll([(Op.OUTPUT, 0, pack(PINS, **wanted))])
        self._pins, sensed = wanted, unpack(PINS, self._status["pins"])
        if wrong := [pin for pin in PINS if sensed[pin] != wanted[pin]]:
            raise _PinsDiffer(
                f"{self._where}: the pins of {wrong[0]} read {sensed[wrong[0]]:#05x} instead of "
                f"{wanted[wrong[0]]:#05x}. Check their wires for a short."
            )

    def _get_pin(self, pin: str) -> float:
        with self._lock, self._exchange():
            self.poll()
        sensed = unpack(PINS, self._status["pins"])[pin]
        return (sensed - ZERO_CODE) * self._step_v if pin in WORDS else bool(sensed)

    def _ask_for_the_status(self) -> Command:
        self._echo = (self._echo + 1) % 2**16
        return Command(0, Op.STATUS, self._echo)

    def _next_frame(self, deadline: float) -> Frame:
        length = Frame.length(self._peek(protocol.FRAME_HEADER_BYTES, deadline))
        message = self._peek(length, deadline)
        self._unread = self._unread[length:]
        frame = Frame.decode(message)
        if message[0] != protocol.FRAME_SYNC or not protocol.is_intact(message):
            raise EventsLost(f"{self._where} has sent a damaged frame. Check its USB cable.")
        if frame.kind == Kind.STATUS:
            self._take_the_status(frame.payload)
        if frame.number != self._frame % 256:
            raise EventsLost(f"{self._where}: frame {self._frame % 256} is missing. Check its USB cable.")
        return frame

    def _take_the_status(self, payload: bytes) -> None:
        status = unpack(STATUS, int.from_bytes(payload, "little"))
        if status["tripped"]:
            raise InstrumentError(
                f"{self._where} has set its outputs to 0 V, because it heard nothing from the PC for "
                f"{protocol.SILENCE_S:g} s or was switched off."
            )
        if status["echo"] != self._echo or status["next_number"] != self._number % 256:
            raise InstrumentError(f"{self._where} did not get a command whole. Check its USB cable.")
        self.counted.update({name: (status[name] - self._status[name]) % 2**32 for name in protocol.COUNTERS})
        self._status, self._last_heard = status, time.perf_counter()

    def _resynchronise(self) -> None:
        """Zeros complete any half command. The echo is a mark that no earlier request can have asked for."""
        question = self._ask_for_the_status()
        self._send(
            bytes(protocol.COMMAND_BYTES) + Command(0, Op.RESET).encode() + question.encode(), "the command RESET"
        )
        status = self._hunt_for_the_status(self._deadline())
        if not protocol.OLDEST_VERSION <= status["version"] <= protocol.VERSION:
            raise InputError(
                f"{self._where} has a bitstream of protocol version {status['version']}, and this qcp_lab speaks "
                f"version {protocol.VERSION}. Build it anew with `qcp-lab gateware`, and load that."
            )
        # Its counters may have wrapped or started again meanwhile, so the PC's clock bridges the break.
        if self._status:
            self.counted["clock"] += round((time.perf_counter() - self._last_heard) * self.clock_hz)
        self._status, self._last_heard = status, time.perf_counter()
        self._number, self._frame, self._granted = 1, 0, 0
        self._write_the_pins(self._pins)

    def _hunt_for_the_status(self, deadline: float) -> dict[str, int]:
        """Among the remains of whatever was under way. Every version begins its status alike."""
        mark = re.compile(
            re.escape(protocol.MAGIC.to_bytes(3, "little")) + b"." + re.escape(self._echo.to_bytes(2, "little")),
            re.DOTALL,
        )
        while True:
            for found in mark.finditer(self._unread, protocol.FRAME_HEADER_BYTES):
                rest = self._unread[found.start() - protocol.FRAME_HEADER_BYTES :]
                length = Frame.length(rest)
                if len(rest) >= length and protocol.is_intact(rest[:length]):
                    self._unread = rest[length:]
                    return unpack(STATUS, int.from_bytes(Frame.decode(rest[:length]).payload, "little"))
            self._unread = self._unread[-512:] + self._receive(deadline)
