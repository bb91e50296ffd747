"""Thorlabs's piezo controllers MDT693B and MDT694B."""

import re
from collections.abc import Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

from qcodes.validators import Numbers

from qcp_protocols import InputError

from .._bench.errors import InstrumentError
from .wire import CONFIRMED, WireInstrument

_AXES = {"MDT693B": "xyz", "MDT694B": "x"}
_LIMITS_V = (75, 100, 150)
# It reads its own output, and may be a few volts off.
_READ_BACK_V = 5.0
_NUMBER = r"\[\s*([-+]?\d{1,3}(?:\.\d*)?)\s*\]"
_MOST_BYTES = 4096


class ThorlabsMDT69x(WireInstrument):
    """Its outputs are the parameters `x`, and on an MDT693B `y` and `z`, in volts.

    None may go beyond `limits_v`, or the limit that the switch on the rear sets. Connecting changes no voltage.
    """

    default_timeout = 2.0
    serial_settings = MappingProxyType({"baud_rate": 115_200})

    def __init__(self, name: str, address: str, *, limits_v: Sequence[float] | None = None, **kwargs: Any) -> None:
        if limits_v is not None and (len(limits_v) != 2 or not 0 == limits_v[0] < limits_v[1]):
            raise InputError(f"{name}: limits_v must run from 0 to the highest voltage that the piezo may get.")
        self._ends_with_a_prompt, self._used = True, set[str]()
        super().__init__(name, address, **kwargs)
        with self._closing_on_failure():
            with self._exchange():
                self._resynchronise()
                self._identity = self._identify()
                self.limit_v = self._number("vlimit?")
                """Of the rear switch."""
            if self.limit_v not in _LIMITS_V:
                raise InstrumentError(
                    f"{self._where} gives a limit of {self.limit_v:g} V, which an MDT69x cannot have."
                )
            if limits_v and limits_v[1] > self.limit_v:
                raise InputError(
                    f"{name}: limits_v reaches {limits_v[1]:g} V, but the switch on its rear is at {self.limit_v:g} V."
                )
            for axis in _AXES[str(self._identity["model"])]:
                self.add_parameter(
                    axis,
                    unit="V",
                    get_cmd=partial(self._volts, axis),
                    set_cmd=partial(self._set_volts, axis),
                    vals=Numbers(0, limits_v[1] if limits_v else self.limit_v),
                    metadata=CONFIRMED,
                )

    def get_idn(self) -> dict[str, str | None]:
        return dict(self._identity)

    def make_safe(self) -> None:
        """Each output that was set from here goes to 0 V. The others may serve another experiment."""
        for axis in sorted(self._used):
            self.parameters[axis].set(0.0)

    def _resynchronise(self) -> None:
        """Firmware 1.06 puts a star before each reply. Later firmware puts a prompt after it."""
        self._send("echo=0\r")
        before = self._until(r"(\*?)\s*\[Echo Off\]")[1]
        self._ends_with_a_prompt = not before
        self._await_the_prompt()

    def _identify(self) -> dict[str, str | None]:
        self._send("id?\r")
        text = self._until(r"(?s)^.*?Serial#:[^\r]*\r")[0]
        self._await_the_prompt()
        model, firmware, serial = (
            found[1] if (found := re.search(pattern, text)) else None
            for pattern in (r"Model (\w+)", r"Firmware Version:\s*(\S+)", r"Serial#:[ \t]*(\S+)")
        )
        if model not in _AXES:
            raise InstrumentError(
                f"{self._where} is a {model!a:.30}, and not an MDT693B or MDT694B. Check the address."
            )
        return {"vendor": "Thorlabs", "model": model, "serial": serial, "firmware": firmware}

    def _volts(self, axis: str) -> float:
        with self._exchange():
            return self._number(f"{axis}voltage?")

    def _set_volts(self, axis: str, volts: float) -> None:
        self._used.add(axis)
        with self._exchange():
            self._send(f"{axis}voltage={volts:.3f}\r")
            self._until(">" if self._ends_with_a_prompt else r"\*")
            deadline = self._deadline()
            while abs((found := self._number(f"{axis}voltage?")) - volts) > _READ_BACK_V:
                if self._has_passed(deadline):
                    raise InstrumentError(
                        f"{self._where} gives {found:g} V at {axis}, where it was told {volts:g} V. Turn its knob to "
                        "zero, and check its external input and the switch on its rear."
                    )

    def _number(self, query: str) -> float:
        self._send(f"{query}\r")
        number = float(self._until(_NUMBER)[1])
        self._await_the_prompt()
        return number

    def _await_the_prompt(self) -> None:
        if self._ends_with_a_prompt:
            self._until(">")

    def _until(self, pattern: str) -> re.Match[str]:
        """What comes before it, such as an echo, is passed over."""
        deadline = self._deadline()
        while True:
            text = self._unread.decode("latin-1")
            if "CMD_NOT_DEFINED" in text or (not self._ends_with_a_prompt and "!" in text):
                raise InstrumentError(f"{self._where} refused {self._last_request}.")
            if found := re.search(pattern, text):
                self._unread = self._unread[found.end() :]
                return found
            self._unread = self._unread[-_MOST_BYTES:] + self._receive(deadline)
