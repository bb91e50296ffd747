"""Making devices safe and closing them. No device, whatever its driver does, keeps another from that."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

from qcodes.instrument import Instrument

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Element, blaming, persist, try_every
from qcp_protocols import InputError, QcpError
from qcp_protocols.optics import LINE

from .._config.instruments import ElementConfig
from .devices import find
from .foreign import is_ours, read_back_within
from .hangs import NeverReturned, call_or_leave

ATTEMPTS_TO_MAKE_SAFE = 3
_READ_BACK_S = 2.0


class Safety:
    """`instruments` holds those that are open at any moment."""

    def __init__(self, instruments: Mapping[str, Any], elements: list[ElementConfig]) -> None:
        self._instruments, self._elements = instruments, elements
        self._modulated = [element for element in elements if not element.kind.is_plate]
        self.modulators = list(dict.fromkeys(element.device for element in self._modulated))
        """The devices that drive one."""
        self.is_safe: dict[str, bool] = {}
        """By device, as `make_all_safe` last left it."""

    def make_safe(self, name: str, *, in_a_hurry: bool = True) -> None:
        """Voltages go to zero, and the driver's `make_safe` is called or, without one, a mount's `stop`."""
        device = self._instruments[name]
        steps = [device.make_safe] if hasattr(device, "make_safe") else []
        for element in (e for e in self._elements if e.device == name):
            with suppress(InputError):
                parameter = find(self._instruments, element.parameter)
                if not element.kind.is_plate:
                    steps.append(_zeroing(element, parameter, in_a_hurry=in_a_hurry))
                elif not hasattr(device, "make_safe") and hasattr(parameter.instrument, "stop"):
                    steps.append(parameter.instrument.stop)
        try_every(blaming(name)(step) for step in steps)

    def make_all_safe(self, left_out: set[str]) -> list[str]:
        """Modulators come first. A device whose driver never returns is added to `left_out`."""
        modulators = [name for name in self.modulators if name in self._instruments]
        failures: dict[str, QcpError] = {}
        skipped = set(left_out)
        for name in (name for name in dict.fromkeys([*modulators, *self._instruments]) if name not in left_out):
            try:
                if is_ours(self._instruments[name]):
                    self._insist_on_safe(name, ATTEMPTS_TO_MAKE_SAFE)
                else:
                    call_or_leave(name, partial(self.make_safe, name))
            except QcpError as error:
                failures[name] = error
        for name, failure in list(failures.items()):
            if name in modulators and isinstance(failure, NeverReturned) and self._ramp_ends(name, failure.call):
                del failures[name]
                if (cause := failure.call.exception()) is not None:
                    failures[name] = InstrumentError(str(cause))
        left_out.update(name for name, error in failures.items() if isinstance(error, NeverReturned))
        # Some drivers work only in the thread that opened them. By now a hang there can harm no other device.
        for name in [name for name in failures if name not in left_out and not is_ours(self._instruments[name])]:
            with suppress(QcpError):
                self._insist_on_safe(name, ATTEMPTS_TO_MAKE_SAFE - 1)
                del failures[name]
        self.is_safe |= {name: name not in failures for name in self._instruments if name not in skipped}
        return [f"{name} could not be made safe, so check it by hand: {error}" for name, error in failures.items()]

    def _ramp_ends(self, name: str, call: Future[None]) -> bool:
        """Waits for `timeout_s`, and again for as long as the voltages that were last set or read keep falling."""
        elements = [element for element in self._modulated if element.device == name]
        before = math.inf
        while not call.done() and (volts := sum(map(self._last_volts, elements))) < before:
            before = volts
            wait([call], max(element.timeout_s for element in elements))
        return call.done()

    def _last_volts(self, element: ElementConfig) -> float:
        """Without a word to the device, which is busy."""
        with suppress(Exception):
            return abs(float(find(self._instruments, element.parameter).cache.get(get_if_invalid=False)))
        return 0.0

    def _insist_on_safe(self, name: str, attempts: int) -> None:
        persist(partial(self.make_safe, name), attempts=attempts, on_fault=lambda fault: None)


def _zeroing(element: ElementConfig, parameter: Any, *, in_a_hurry: bool) -> Callable[[], None]:
    """Read back like any other change."""
    timeout_s = min(element.timeout_s, _READ_BACK_S) if in_a_hurry else element.timeout_s
    modulator = Element(
        name="the modulator",
        parameter=parameter,
        is_a_line=element.kind is LINE,
        confirm_within=read_back_within(element, parameter),
        timeout_s=timeout_s,
        waits_while_nearing=True,
    )
    return partial(modulator.set, 0.0)


def close(name: str, instrument: Instrument, *, is_stuck: bool) -> list[str]:
    """Returns what went wrong."""
    try:
        with blaming(f"Closing {name}"):
            if is_ours(instrument):
                instrument.close()
            elif not is_stuck:
                _close_anothers(name, instrument)
    except InstrumentError as error:
        return [str(error)]
    finally:
        # Some drivers' `close` leaves the name taken, and a second connection would then fail.
        Instrument.remove_instance(instrument)
    return []


def _close_anothers(name: str, instrument: Instrument) -> None:
    try:
        call_or_leave(name, instrument.close)
    except NeverReturned:
        raise
    except Exception:
        # It may work only in the thread that opened it.
        instrument.close()
