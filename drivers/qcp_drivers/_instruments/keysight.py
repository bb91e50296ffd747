"""A Keysight 33500B as the DC source of an electro-optic modulator's amplifier."""

import logging
import math
import re
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from qcodes.instrument_drivers.Keysight.KeysightAgilent_33XXX import Keysight33xxx
from qcodes.validators import Enum, Numbers

from .._bench.errors import InstrumentError
from .wire import CONFIRMED, LineInstrument, checked_limits_v

_SOURCE_OHM, _OPEN_CIRCUIT_V = 50.0, 10.0
_READ_BACK_V = 2e-3
# QCoDeS's table lacks these models. At DC each is like another with as many channels.
_KNOWN_AS = {"33509B": "33511B", "33519B": "33511B", "33521B": "33511B", "33520B": "33522B"}
_MODELS = (*_KNOWN_AS, "33510B", "33511B", "33512B", "33522B")


def parse_confirmation(reply: str) -> tuple[float, str] | None:
    """The number and the error (empty if none) in the reply to `<query>;:SYST:ERR?`. None if it is no such reply."""
    match = re.fullmatch(r"([-+]?\d+\.?\d*(?:E[-+]?\d{1,2})?);([-+]?\d{1,5}),\"(.*)\"", reply, re.IGNORECASE | re.ASCII)
    if match is None:
        return None
    number, error_code, error_text = match.groups()
    return float(number), (error_text or "an error") if int(error_code) else ""


class Keysight33500BModulator(LineInstrument, Keysight33xxx):
    """QCoDeS's driver, plus a `level` on each channel that is held inside `limits_v` and confirmed.

    Voltages are those at the amplifier's input, whose impedance is `load_ohm` (None: high). The generator assumes
    50 Ω unless it is told, and a high impedance then gets twice what was asked. Connecting sets the outputs to 0 V.
    """

    default_timeout = 2.0

    def __init__(
        self,
        name: str,
        address: str,
        *,
        limits_v: Sequence[float],
        load_ohm: float | None = None,
        channels: Sequence[int] = (1,),
        **kwargs: Any,
    ) -> None:
        reach_v = _OPEN_CIRCUIT_V * (1 if load_ohm is None else load_ohm / (load_ohm + _SOURCE_OHM))
        self._limits_v = checked_limits_v(name, limits_v, reach_v)
        self._load_ohm = load_ohm
        self._levels_v: dict[int, float] = {}
        self._nonce, self._identity = int(time.time() * 1000), ""
        # QCoDeS warns unless the model's number is in the class name, and this class serves them all.
        warnings = logging.getLogger(Keysight33xxx.__module__)
        warnings.addFilter(_is_not_about_class_names)
        self._known_as = _KNOWN_AS
        try:
            super().__init__(name, address, silent=True, **kwargs)
        finally:
            warnings.removeFilter(_is_not_about_class_names)
        self._known_as = {}
        self.model = self.IDN()["model"]
        with self._closing_on_failure():
            # A channel that is not listed has neither its load nor its limits set.
            for number in range(1, self.num_channels + 1):
                self.submodules[f"ch{number}"].parameters["offset"].vals = Enum(0)
            for number in channels:
                self._add_level(number)
            self._set_up()

    def get_idn(self) -> dict[str, str | None]:
        # QCoDeS's own version swallows a failed connection, and then fails on the missing model.
        if not self._identity:
            self._tune()
            with self._exchange():
                self._fence()
        fields = [field.strip() for field in self._identity.split(",")]
        if len(fields) != 4 or fields[1] not in _MODELS:
            raise InstrumentError(
                f"{self._where} calls itself {self._identity[:60]!a}, not a 33500B. Check the address."
            )
        fields[1] = self._known_as.get(fields[1], fields[1])
        return dict(zip(("vendor", "model", "serial", "firmware"), fields, strict=True))

    def make_safe(self) -> None:
        """Set every output in use to 0 V."""
        self._levels_v = dict.fromkeys(self._levels_v, 0.0)
        for number in self._levels_v:
            self.submodules[f"ch{number}"].parameters["level"].set(0.0)

    def snapshot_base(self, update: Any = True, params_to_skip_update: Sequence[str] | None = None) -> dict[Any, Any]:
        # Waveform settings mean nothing at DC, and some of their queries are errors there.
        return super().snapshot_base(False, params_to_skip_update)

    def _add_level(self, number: int) -> None:
        if f"ch{number}" not in self.submodules:
            raise InstrumentError(f"{self._where} is a {self.model}, which has no channel {number}.")
        channel: Any = self.submodules[f"ch{number}"]
        channel.offset.vals = Numbers(*self._limits_v)
        channel.add_parameter(
            "level",
            unit="V",
            set_cmd=partial(self._set_level, number),
            get_cmd=channel.offset.get,
            vals=Numbers(*self._limits_v),
            initial_cache_value=0.0,
            metadata=CONFIRMED,
        )
        self._levels_v[number] = 0.0

    def _set_level(self, number: int, volts: float) -> None:
        with self._exchange():
            self._confirm(f"SOUR{number}:VOLT:OFFS {volts:.4f};*WAI;:SOUR{number}:VOLT:OFFS?", volts, _READ_BACK_V)
        self._levels_v[number] = volts

    def _confirm(self, command: str, expected: float, within: float) -> None:
        """Send, read back and ask for errors in one line, which is one round trip."""
        reply = self._query(f"{command};:SYST:ERR?")
        value, error = parse_confirmation(reply) or (math.nan, f"the reply {reply[:40]!a}")
        if error or not abs(value - expected) <= within:
            raise InstrumentError(
                f"{self._where} answered {command} with {error or f'{value:g} instead of {expected:g}'}. "
                "Check its front panel."
            )

    def _set_up(self) -> None:
        with self._exchange():
            self._restore()
        for number in self._levels_v:
            channel: Any = self.submodules[f"ch{number}"]
            if channel.function_type() != "DC" or channel.output() != "ON":
                raise InstrumentError(f"{self._where}: channel {number} is not a DC output. Check its front panel.")

    def _restore(self) -> None:
        """The order matters: the load cannot change while limits are on, and changing it rescales the levels."""
        low, high = self._limits_v
        if self.num_channels == 2:
            # Either would make one modulator follow the other.
            self._confirm("*CLS;:SOUR1:TRAC OFF;:SOUR2:TRAC OFF;:SOUR1:VOLT:COUP 0;:SOUR1:VOLT:COUP?", 0, 0)
        for number, volts in self._levels_v.items():
            output, voltage = f"OUTP{number}", f"SOUR{number}:VOLT"
            self._confirm(
                f"*CLS;:{output} 0;:{voltage}:LIM:STAT 0;:{output}:LOAD {self._load_ohm or 'INF'};:{output}:LOAD?",
                self._load_ohm or 9.9e37,
                0.01 * (self._load_ohm or 9.9e37),
            )
            self._confirm(
                f"SOUR{number}:FUNC DC;:{voltage}:OFFS {volts:.4f};:{voltage}:LIM:LOW {low:g};"
                f":{voltage}:LIM:HIGH {high:g};:{voltage}:LIM:STAT 1;:{voltage}:OFFS?",
                volts,
                _READ_BACK_V,
            )
            self._confirm(f"{output} 1;:{output}?", 1, 0)

    def _fence(self) -> None:
        """The event mask, read back, is a mark that no recent request can have asked for."""
        self._nonce += 1
        mark = 1 + self._nonce % 255
        self._send(f"\n*ESE {mark};*ESE?;*IDN?\n")
        deadline = self._deadline()
        while not (match := re.search(rf"(?<!\d){mark};([^;]*,[^;\"]*)$", self._line(deadline))):
            pass
        self._identity = match[1]

    def _resynchronise(self) -> None:
        # The break may have been a power cut, after which the generator assumes 50 Ω again.
        self._fence()
        self._restore()


def _is_not_about_class_names(record: logging.LogRecord) -> bool:
    return "driver class name" not in record.getMessage()
