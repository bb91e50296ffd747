"""Thorlabs's piezo controllers MDT693B and MDT694B."""

import re
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from types import MappingProxyType
from typing import Any

from qcodes.validators import Numbers

from qcp_protocols import InputError

from .._bench.errors import InstrumentError
from .wire import CONFIRMED, WireInstrument

_AXES = {"MDT693B": "xyz", "MDT694B": "x"}
_LIMITS_V = (75, 100, 150)
_PAUSE_S = 0.05
_NUMBER = r"\[\s*([-+]?\d{1,3}(?:\.\d*)?)\s*\]"
_MOST_BYTES = 4096


class ThorlabsMDT69x(WireInstrument):
    """Its outputs are the parameters `x`, and on an MDT693B `y` and `z`, in volts.

    None may go beyond `limits_v`, or the limit that the switch on the rear sets. Connecting changes no voltage.
    The controller measures each output, which must come within `read_back_v` of what was asked.
    """

    default_timeout = 2.0
    serial_settings = MappingProxyType({"baud_rate": 115_200})

    def __init__(
        self,
        name: str,
        address: str,
        *,
        limits_v: Sequence[float] | None = None,
        read_back_v: float = 1.0,
        **kwargs: Any,
    ) -> None:
        if limits_v is not None and (len(limits_v) != 2 or not 0 == limits_v[0] < limits_v[1] <= max(_LIMITS_V)):
            raise InputError(
                f"{name}: limits_v must run from 0 to the highest voltage that the piezo may get, "
                f"and an MDT69x gives at most {max(_LIMITS_V)} V."
            )
        if not (isinstance(read_back_v, int | float) and 0 < read_back_v <= 5):
            raise InputError(f"{name}: read_back_v must be above 0 and at most 5 V, and is {read_back_v!r}.")
        self._read_back_v = read_back_v
        self._ends_with_a_prompt, self._used = True, set[str]()
        super().__init__(name, address, **kwargs)
        with self._closing_on_failure():
            with self._exchange():
                self._resynchronise()
                self._identity = self._identify()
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
        with ExitStack() as each_even_if_one_fails:
            for axis in sorted(self._used):
                each_even_if_one_fails.callback(self.parameters[axis].set, 0.0)

    def _resynchronise(self) -> None:
        """Firmware 1.06 puts a star before each reply. Later firmware puts a prompt after it."""
        # End any half-written line, and leave the MDT693A's dialect. The controller may refuse either.
        for command in ("\r", "cm=0\r"):
            self._send(command)
            time.sleep(_PAUSE_S)
        self._send("echo=0\r")
        self._until(r"\[Echo Off\]", despite_refusals=True)
        self._send("vlimit?\r")
        between, limit = self._until(rf"(?s)^(.*?){_NUMBER}").groups()
        self._ends_with_a_prompt = ">" in between
        self.limit_v = float(limit)
        """Of the rear switch."""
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
            while abs((found := self._number(f"{axis}voltage?")) - volts) > self._read_back_v:
                if self._has_passed(deadline):
                    raise InstrumentError(
                        f"{self._where} gives {found:g} V at {axis}, where it was told {volts:g} V. Turn its knob to "
                        f"zero. Check its external input, the switch on its rear, and its settings {axis}min, "
                        f"{axis}max and msenable. If only its reading is off, raise read_back_v."
                    )

    def _number(self, query: str) -> float:
        self._send(f"{query}\r")
        number = float(self._until(_NUMBER)[1])
        self._await_the_prompt()
        return number

    def _await_the_prompt(self) -> None:
        if self._ends_with_a_prompt:
            self._until(">")

    def _until(self, pattern: str, *, despite_refusals: bool = False) -> re.Match[str]:
        """What comes before it, such as an echo, is passed over."""
        deadline = self._deadline()
        while True:
            text = self._unread.decode("latin-1")
            is_refused = "CMD_NOT_DEFINED" in text or (not self._ends_with_a_prompt and "!" in text)
            if is_refused and not despite_refusals:
                raise InstrumentError(f"{self._where} refused {self._last_request}.")
            if found := re.search(pattern, text):
                self._unread = self._unread[found.end() :]
                return found
            self._unread = self._unread[-_MOST_BYTES:] + self._receive(deadline)
