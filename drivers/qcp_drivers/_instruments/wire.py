"""What our VISA drivers share: bounded reads, named errors, and a fresh start after any broken exchange."""

import inspect
import logging
import os
import re
import select
import socket
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import MappingProxyType
from typing import Any

import serial
from pyvisa import VisaIOError
from pyvisa.constants import StatusCode
from pyvisa.errors import InvalidSession
from pyvisa.resources import SerialInstrument
from qcodes.instrument import VisaInstrument

from qcp_protocols import InputError

from .._bench.contract import Assumption
from .._bench.errors import InstrumentError, InstrumentTimeout
from .._bench.rehearsal import REHEARSING, Rehearsed
from .._bench.stopwatch import Stopwatch
from .._bench.trace import TRACE

CONFIRMED = {"confirmed": True}
"""The metadata of a parameter whose `set` returns only once the device has confirmed it."""
_CHUNK_BYTES = 1 << 16
_MAX_LINE_BYTES = 4096
_POLL_S, _LEAST_WRITE_TIMEOUT_S = 0.02, 2.0
# An FTDI adapter holds a short reply back for 16 ms, unless it is told otherwise.
_EXCHANGES_TO_TIME, _LONGEST_LATENCY_S, _BITS_IN_A_BYTE = 9, 0.010, 10


def route(address: str, visalib: str | None) -> tuple[str, str | None]:
    """The resource and the VISA library. PyVISA would prefer a vendor's, but our drivers are tested with PyVISA-py."""
    library = visalib or os.environ.get("PYVISA_LIBRARY")
    if library and not library.endswith("@py"):
        return address, visalib
    if port := re.fullmatch(r"(?i)(?:ASRL)?COM(\d+)(?:::INSTR)?", address):
        address = f"ASRL{port[1]}::INSTR"
    # Outside Windows only a vendor's library knows a serial port by a number.
    serial_port = r"\d+" if sys.platform == "win32" else "/.+"
    if re.fullmatch(rf"(?i)ASRL{serial_port}(::INSTR)?|TCPIP.+::SOCKET", address):
        return address, visalib or "@py"
    return address, visalib


def checked_limits_v(name: str, limits_v: Sequence[float], reach_v: float) -> tuple[float, float]:
    if len(limits_v) != 2 or reach_v <= 0 or not -reach_v <= limits_v[0] <= 0 <= limits_v[1] <= reach_v:
        raise InputError(f"{name}: limits_v must be a low and a high voltage around 0 V, within ±{reach_v:g} V.")
    return float(limits_v[0]), float(limits_v[1])


class WireInstrument(VisaInstrument):
    """After a broken exchange the next one reopens the port and passes a fence, so no late reply can answer it.

    A serial port's settings, its timeout among them, are made once, before any traffic. On Windows every change
    rewrites them all, and an FTDI adapter then loses the bytes in flight.
    """

    serial_settings: Mapping[str, Any] = MappingProxyType({})
    """Attributes of PyVISA's serial resource, such as `baud_rate`."""

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        if REHEARSING.get():
            self._refuse_unknown_options(name, kwargs)
            raise Rehearsed
        self._bytes_passed = 0
        self._where = where = f"{name} ({address})"
        if not kwargs.get("pyvisa_sim_file"):
            address, kwargs["visalib"] = route(address, kwargs.get("visalib"))
        self._backend_name = kwargs.get("visalib")
        self._resource_name = address
        self._broken, self._last_request = False, ""
        self._unread = b""
        self._stopwatch = Stopwatch(longest_step_s=5 * _POLL_S)
        try:
            with self._closing_on_failure():
                super().__init__(name, address, **{"device_clear": False, **kwargs})
                self._tune()
        except Exception as error:
            if isinstance(error, OSError | VisaIOError | ValueError) or type(error) is Exception:
                raise self._unreachable(error, where) from error
            raise
        self.on_recovery: Callable[[str], None] = self.log.warning
        """Told of each fault from which the driver recovered by itself."""

    def _refuse_unknown_options(self, name: str, options: Mapping[str, Any]) -> None:
        unknown = options.keys() - {"label", "metadata"}
        for kind in type(self).__mro__:
            unknown -= inspect.signature(kind.__init__).parameters.keys()  # type: ignore[misc]
        if unknown:
            raise InputError(f"{name} has no option {', '.join(sorted(unknown))}.")

    def port_assumptions(self) -> list[Assumption]:
        """Of a serial port, if the driver has a `short_exchange` to time it with."""
        short_exchange = getattr(type(self), "short_exchange", None)
        is_serial = isinstance(self.visa_handle, SerialInstrument)
        return [self._latency(lambda: short_exchange(self))] if short_exchange and is_serial else []

    def _latency(self, short_exchange: Callable[[], None]) -> Assumption:
        """By the quickest of a few exchanges, less the time that their bytes take on the line."""
        delays_s = []
        for _ in range(_EXCHANGES_TO_TIME):
            passed, began = self._bytes_passed, time.perf_counter()
            short_exchange()
            on_the_line_s = (
                (self._bytes_passed - passed) * _BITS_IN_A_BYTE / self.serial_settings.get("baud_rate", 9600)
            )
            delays_s.append(max(time.perf_counter() - began - on_the_line_s, 0.0))
        # Only from the second on is an exchange in step with the adapter's timer.
        delay_s = min(delays_s[1:])
        found = f"It is {1e3 * delay_s:.0f} ms late."
        if delay_s > _LONGEST_LATENCY_S:
            found += (
                " If the port is an FTDI adapter, set its latency timer to 1 ms: in the port's advanced settings on "
                "Windows, or in /sys/bus/usb-serial/devices/ttyUSB*/latency_timer on Linux."
            )
        claim = "A short reply arrives at once"
        return Assumption(device=self.name, claim=claim, holds=delay_s <= _LONGEST_LATENCY_S, found=found)

    def _resynchronise(self) -> None:
        """Discard every reply to an earlier request. Called on a port that has just been opened again."""

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        """For `__init__`: QCoDeS would otherwise keep the port of a half-made instrument."""
        try:
            yield
        except BaseException:
            with suppress(Exception):
                VisaInstrument.close(self)
            raise

    @contextmanager
    def _exchange(self, who: str | None = None) -> Iterator[None]:
        """One request and its reply. Whatever cuts it short, Ctrl-C included, leaves the line marked as broken."""
        was_broken, self._broken = self._broken, True
        try:
            if was_broken:
                self._reopen()
                self._resynchronise()
            yield
        except (OSError, VisaIOError, InvalidSession) as error:
            if isinstance(error, TimeoutError) or getattr(error, "error_code", None) == StatusCode.error_timeout:
                command = f" {self._last_request}" if self._last_request else ""
                raise InstrumentTimeout(
                    f"{who or self._where} did not answer{command} in time. Check its power, cable and address."
                ) from error
            is_a_part = who is not None and not who.startswith(f"{self.name} ")
            raise self._unreachable(error, f"{who}: {self._where}" if is_a_part else who) from error
        self._broken = False

    def _unreachable(self, error: BaseException, who: str | None = None) -> InstrumentError:
        return InstrumentError(
            f"{who or self._where} cannot be reached: {' '.join(str(error).split()).rstrip('.')}. "
            "Check the address and the cable, and that no other program has the port."
        )

    def _send(self, request: str | bytes, meaning: str | None = None) -> None:
        """A timeout names the last request, by its `meaning` where its bytes say little."""
        data = request.encode("ascii") if isinstance(request, str) else request
        self._last_request = meaning or f"`{data.decode('latin-1').strip()[:80]}`"
        if TRACE.isEnabledFor(logging.DEBUG):
            TRACE.debug("%s > %r", self.name, data)
        self._bytes_passed += len(data)
        self.visa_handle.write_raw(data)

    def _receive(self, deadline: float) -> bytes:
        """Whatever has arrived, at least a byte, waiting no later than a `_deadline`."""
        while (remaining_s := deadline - self._stopwatch.read()) > 0:
            if data := self._read_some(min(remaining_s, _POLL_S)):
                return self._noted(data)
        raise TimeoutError

    def _look(self, wait_s: float) -> bytes:
        """What has arrived. Nothing means that the port was empty after this wait, even if the PC stood still.

        A timeout of `_receive` does not show that: its deadline may pass before it has read at all.
        """
        if isinstance(self._port, socket.socket):
            return self._noted(self._read_some(wait_s))
        time.sleep(wait_s)
        return self._noted(self._read_some(0))

    def _noted(self, data: bytes) -> bytes:
        if data and TRACE.isEnabledFor(logging.DEBUG):
            TRACE.debug("%s < %r", self.name, data)
        self._bytes_passed += len(data)
        return data

    def _read_some(self, longest_s: float) -> bytes:
        """PyVISA-py reads a serial port a byte at a time, and a socket up to a line end. So its ports are read here."""
        port: Any = self._port
        if isinstance(port, socket.socket):
            if not select.select([port], [], [], longest_s)[0]:
                return b""
            if not (data := port.recv(_CHUNK_BYTES)):
                raise ConnectionResetError("it has closed the connection")
            return data
        if isinstance(port, serial.SerialBase):
            return bytes(port.read(port.in_waiting or int(longest_s > 0)))  # type: ignore[attr-defined]
        handle: Any = self.visa_handle
        if isinstance(handle, SerialInstrument):
            if not (waiting := handle.bytes_in_buffer):
                time.sleep(0.001)
            return bytes(handle.read_bytes(waiting)) if waiting else b""
        with handle.ignore_warning(StatusCode.success_max_count_read):
            return bytes(handle.visalib.read(handle.session, _CHUNK_BYTES)[0])

    def _peek(self, count: int, deadline: float) -> bytes:
        """The next bytes, which stay unread."""
        while len(self._unread) < count:
            self._unread += self._receive(deadline)
        return self._unread[:count]

    def _line(self, deadline: float) -> str:
        while b"\n" not in self._unread:
            self._unread = self._unread[-_MAX_LINE_BYTES:] + self._receive(deadline)
        line, _, self._unread = self._unread.partition(b"\n")
        return line.decode("latin-1").strip()

    def _deadline(self, seconds: float | None = None) -> float:
        return self._stopwatch.read() + (seconds or self._timeout_s)

    def _has_passed(self, deadline: float) -> bool:
        return self._stopwatch.read() > deadline

    def _get_visa_timeout(self) -> float:
        return self._timeout_s

    def _set_visa_timeout(self, timeout: float | None) -> None:
        if not timeout or timeout == float("inf"):
            raise InstrumentError(f"{self._where} needs a finite timeout, so that nothing waits for ever.")
        self._timeout_s = timeout
        if not isinstance(self.visa_handle, SerialInstrument):
            self.visa_handle.timeout = 1000 * timeout

    def _reopen(self) -> None:
        with suppress(Exception):
            self.visa_handle.close()
        self._unread = b""
        try:
            self.set_address(self._resource_name, self._backend_name)
        except Exception as error:  # PyVISA-py raises a bare Exception for a socket that will not connect.
            raise self._unreachable(error) from error
        self._tune()

    def _tune(self) -> None:
        """Of a port that has just been opened. What PyVISA-py has no attribute for goes to its own port object."""
        self.visa_handle.read_termination = "\n"
        self.visa_handle.timeout = 1000 * self._timeout_s
        if isinstance(self.visa_handle, SerialInstrument):
            for setting, value in self.serial_settings.items():
                setattr(self.visa_handle, setting, value)
        session = getattr(self.visa_handle.visalib, "sessions", {}).get(self.visa_handle.session)
        self._port = getattr(session, "interface", None)
        connection = getattr(self._port, "_socket", self._port)
        if isinstance(connection, socket.socket):
            # Nagle's algorithm would hold a second write back for 44 ms.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if isinstance(self._port, serial.SerialBase):
            self._port.timeout = _POLL_S
            # pyserial calls a write timed out even if it went through, so this must outlast a stall of the PC.
            self._port.write_timeout = max(self._timeout_s, _LEAST_WRITE_TIMEOUT_S)
            # POSIX lets two programs open one port, and each would get half of the replies.
            self._port.exclusive = True


class LineInstrument(WireInstrument):
    """One whose commands and replies are lines of text."""

    _LINE_END = "\n"

    def ask_raw(self, cmd: str) -> str:
        with self._exchange():
            return self._query(cmd)

    def write_raw(self, cmd: str) -> None:
        with self._exchange():
            self._send(cmd + self._LINE_END)

    def _query(self, command: str) -> str:
        self._send(command + self._LINE_END)
        return self._line(self._deadline())
