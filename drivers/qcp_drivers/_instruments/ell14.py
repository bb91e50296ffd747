"""Thorlabs Elliptec ELL14 rotation mounts, several on one bus."""

import re
import threading
import time
from collections.abc import Mapping
from typing import Any

from qcodes.instrument import InstrumentChannel
from qcodes.validators import Numbers

from .._bench.errors import InstrumentError
from .addresses import bus_addresses
from .wire import CONFIRMED, WireInstrument

_REPLY = re.compile(r"([0-9A-F])(?:(PO)([0-9A-F]{8})|(GS)([0-9A-F]{2})|(IN)([0-9A-F]{2}[ -~]{16}[0-9A-F]{12}))$")
_ELL14 = "0E"
_FINE, _BUSY = "00", "09"
_STATUS = {
    "01": "a communication timeout",
    "02": "a mechanical timeout",
    "03": "an unknown command",
    "04": "a bad value",
    "05": "that it is isolated",
    "06": "the end of its isolation",
    "07": "a start-up fault",
    "08": "overheating",
    "0A": "a sensor fault",
    "0B": "a motor fault",
    "0C": "a target beyond its travel",
    "0D": "over-current",
}
_MOVE_ATTEMPTS = 3
_PAUSE_S = 0.1


def parse_reply(line: str) -> tuple[str, str, str] | None:
    """The address, kind and data of a reply. None for noise, and for the frames that a button sends."""
    match = _REPLY.search(line)
    if match is None:
        return None
    address, kind, data = (group for group in match.groups() if group is not None)
    return address, kind, data


class ElliptecBus(WireInstrument):
    """One serial port or socket. `mounts` gives each mount's name and bus address: `{"tap": 1}` makes `bus.tap`."""

    default_timeout = 4.0

    def __init__(
        self,
        name: str,
        address: str,
        *,
        mounts: Mapping[str, int | str],
        tolerance_deg: float = 0.05,
        home_timeout_s: float = 10.0,
        **kwargs: Any,
    ) -> None:
        addresses = bus_addresses(name, mounts)
        super().__init__(name, address, **kwargs)
        self.tolerance_deg, self.home_timeout_s = tolerance_deg, home_timeout_s
        self._lock = threading.RLock()
        self._unanswered: set[ELL14] = set()
        self._mounts: list[ELL14] = []
        with self._closing_on_failure():
            for mount, bus_address in addresses.items():
                self._mounts.append(ELL14(self, mount, bus_address))
                self.add_submodule(mount, self._mounts[-1])

    def get_idn(self) -> dict[str, str | None]:
        serials = " ".join(f"{mount.short_name}={mount.serial}/{mount.pulses_per_turn}" for mount in self._mounts)
        return {"vendor": "Thorlabs", "model": "ELL14", "serial": serials, "firmware": None}

    def make_ready(self) -> None:
        """Home every mount."""
        for mount in self._mounts:
            mount.home()

    def make_safe(self) -> None:
        """Wait for a move that was cut short to end. The ELL14 has no command that stops one."""
        for mount in list(self._unanswered):
            mount.angle.get()

    def short_exchange(self) -> None:
        self._mounts[0].angle.get()

    def request(self, mount: "ELL14", command: str, expect: str, timeout_s: float | None = None) -> tuple[str, str]:
        """The kind and data of the reply: the kind that is expected, or a status other than busy."""
        with self._lock, self._exchange(mount.description):
            return self._converse(mount, command, (expect, "GS"), timeout_s)

    def _converse(
        self, mount: "ELL14", command: str, kinds: tuple[str, ...], timeout_s: float | None
    ) -> tuple[str, str]:
        deadline = self._deadline(timeout_s)
        self._unanswered.add(mount)
        self._send(mount.bus_address + command)
        while True:
            line = self._line(deadline)
            address, kind, data = parse_reply(line) or ("", "", "")
            if address != mount.bus_address:
                if line[1:3] not in ("BS", "BO"):
                    self.on_recovery(f"{mount.description}: ignored {line[:40]!a}, which is no reply of this mount.")
            elif kind == "GS" and data == _BUSY and command in ("in", "gp"):
                time.sleep(_PAUSE_S)
                self._send(mount.bus_address + command)
            elif kind in kinds and not (kind == "GS" and data in (_FINE, _BUSY)):
                self._unanswered.discard(mount)
                return kind, data

    def _resynchronise(self) -> None:
        # A mount answers in order, so whatever it still owed comes before its identity. CR resets its parser.
        self._send("\r")
        for mount in list(self._unanswered):
            self._converse(mount, "in", ("IN",), self.home_timeout_s if mount.homing else None)

    def identify(self, mount: "ELL14") -> str:
        """The mount's identity, past any reply that an earlier program left behind."""
        with self._lock, self._exchange(mount.description):
            return self._converse(mount, "in", ("IN",), None)[1]


class ELL14(InstrumentChannel):
    """One mount. Setting `angle` returns once the mount has reported that it got there."""

    def __init__(self, bus: ElliptecBus, name: str, bus_address: str) -> None:
        super().__init__(bus, name)
        self._bus, self.bus_address, self.homing = bus, bus_address, False
        self.description = f"{name} (ELL14 at {bus.address}, address {bus_address})"
        identity = bus.identify(self)
        self.serial, self.pulses_per_turn = identity[2:10], int(identity[22:], 16)
        if identity[:2] != _ELL14:
            raise InstrumentError(f"{self.description} is an ELL{int(identity[:2], 16)}. Check the bus address.")
        if not 0 < self.pulses_per_turn < 2**31:
            raise InstrumentError(
                f"{self.description} reports {self.pulses_per_turn} pulses a turn. Switch it off and on again."
            )
        self.angle = self.add_parameter(
            "angle",
            unit="deg",
            get_cmd=self._position_deg,
            set_cmd=self._move,
            vals=Numbers(-720, 720),
            metadata=CONFIRMED,
        )
        """The angle from home in degrees, modulo a turn."""

    def home(self) -> None:
        self.homing = True
        self._go("ho0", 0.0, self._bus.home_timeout_s, max(self._bus.tolerance_deg, 0.2))
        self.homing = False
        self.angle.cache.invalidate()

    def _move(self, angle_deg: float) -> None:
        # What a mount does with a target outside one turn is not documented.
        pulses = round(angle_deg / 360 * self.pulses_per_turn) % self.pulses_per_turn
        self._go(f"ma{pulses:08X}", angle_deg % 360, None, self._bus.tolerance_deg)

    def _go(self, command: str, target_deg: float, timeout_s: float | None, tolerance_deg: float) -> None:
        for attempt in range(1, _MOVE_ATTEMPTS + 1):
            kind, data = self._bus.request(self, command, "PO", timeout_s)
            if kind == "GS":
                trouble = self._status(data)
            elif abs((self._degrees(data) - target_deg + 180) % 360 - 180) > tolerance_deg:
                trouble = f"stopped at {self._degrees(data):.2f}° instead of {target_deg:.2f}°"
            else:
                return
            if attempt < _MOVE_ATTEMPTS:
                self._bus.on_recovery(f"{self.description} {trouble}.")
                time.sleep(_PAUSE_S)
        raise InstrumentError(f"{self.description} {trouble}, three times. Check the mount.")

    def _position_deg(self) -> float:
        kind, data = self._bus.request(self, "gp", "PO")
        if kind == "GS":
            raise InstrumentError(f"{self.description} {self._status(data)}. Check the mount.")
        return self._degrees(data)

    def _degrees(self, data: str) -> float:
        return int.from_bytes(bytes.fromhex(data), "big", signed=True) * 360 / self.pulses_per_turn % 360

    @staticmethod
    def _status(code: str) -> str:
        return f"reported {_STATUS.get(code, 'an unknown fault')} (GS{code})"
