"""A bench made of instruments. It recovers from their faults, a bounded number of times."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from qcp_protocols import QcpError
from qcp_protocols.arrays import Outcomes
from qcp_protocols.optics import PHASE
from qcp_protocols.tags import Counted

from .contract import Setting
from .detector import Detector
from .errors import InstrumentError, PhotonSpoiled
from .steps import Steps, finish, together

_Result = TypeVar("_Result")
# A fault spoils no more than this many events.
_EVENTS_AT_ONCE = 5_000
_SPARE_EVENTS = 8
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 10.0
# Longer than a controller takes to renew the position that it reports.
_REST_S = 0.2


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn whatever someone else's driver raises into an `InstrumentError` that names the device."""
    try:
        yield
    except (InstrumentError, KeyboardInterrupt, GeneratorExit):
        raise
    except SystemExit as error:
        raise InstrumentError(f"{name} failed: its driver tried to end the program, with {error!r}.") from error
    except BaseException as error:
        # QCoDeS appends its own context as a second argument.
        has_context = len(error.args) == 2 and not isinstance(error, OSError)
        cause = " ".join(str(error.args[0] if has_context else error).split())
        raise InstrumentError(f"{name} failed with {type(error).__name__}: {cause}") from error


def persist(action: Callable[[], _Result], *, attempts: int, on_fault: Callable[[InstrumentError], None]) -> _Result:
    """Try an action up to `attempts` times, with pauses that double. `on_fault` hears of each fault but the last."""
    for attempt in range(attempts - 1):
        try:
            return action()
        except InstrumentError as fault:
            on_fault(fault)
            pause_after(attempt)
    return action()


def try_every(actions: Iterable[Callable[[], object]]) -> None:
    """One that fails does not keep the others from their turn. The first failure is raised in the end."""
    failures = []
    for action in actions:
        try:
            action()
        except QcpError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def pause_after(attempt: int) -> None:
    time.sleep(min(_FIRST_PAUSE_S * 2**attempt, _LONGEST_PAUSE_S))


@dataclass(frozen=True, kw_only=True)
class Element:
    """A plate or a modulator, as the QCoDeS parameter that sets it."""

    name: str
    parameter: Any
    tolerance: float = 0.0
    """A change of no more than this is not made."""
    settle_s: float = 0.0
    confirm_within: float | None = None
    """For a driver that does not confirm its moves: read the parameter until it rests this close."""
    period: float | None = None
    timeout_s: float = 30.0
    waits_while_nearing: bool = False
    """Whether `timeout_s` starts again whenever it has come closer."""
    per_unit: float = 1.0
    """The parameter's own unit in a degree or a volt."""
    moving_to: Callable[[float], Steps] | None = None
    """Of a mount that can move while others do."""
    by_hand: bool = False
    """A person turns one plate at a time, and is not asked again because some other device had a fault."""
    is_a_line: bool = False
    watched: Callable[[], AbstractContextManager[None]] = nullcontext
    """Around each call that might never return."""

    def set(self, value: float) -> None:
        with blaming(f"{self.name} ({self.parameter.full_name})"):
            with self.watched():
                self.parameter.set(self.in_its_unit(value))
            if self.confirm_within is not None:
                self._await(value, self.confirm_within)
        if self.settle_s:
            time.sleep(self.settle_s)

    def in_its_unit(self, value: float) -> float:
        if self.is_a_line:
            return bool(value)
        # A source's position stays a whole number.
        return value if self.per_unit == 1 else value * self.per_unit

    def steps_to(self, value: float) -> Steps:
        """As `set`, for an element that has `moving_to`."""
        assert self.moving_to is not None
        with blaming(f"{self.name} ({self.parameter.full_name})"):
            self.parameter.validate(value)
            yield from self.moving_to(value)
            self.parameter.cache.set(value)
        settled = time.perf_counter() + self.settle_s
        while time.perf_counter() < settled:
            yield

    def is_at(self, value: float) -> bool:
        """By what its driver says."""
        reading = self.parameter.get()
        return reading is not None and abs(math.remainder(reading - value, self.period or math.inf)) <= self.tolerance

    def _await(self, value: float, within: float) -> None:
        deadline = time.perf_counter() + self.timeout_s
        miss = nearest = self._miss(value)
        # A driver that returns only on arrival costs no wait. A plate must also read the same twice.
        if abs(miss) <= within and (self.period is None or self._miss(value) == miss):
            return
        while not (abs(miss) <= within and self._rests(value, within)):
            if self.waits_while_nearing and abs(miss) < abs(nearest) - within:
                nearest, deadline = miss, time.perf_counter() + self.timeout_s
            if time.perf_counter() > deadline:
                raise InstrumentError(
                    f"{self.name} ({self.parameter.full_name}) is at {value + miss:.3f} instead of {value:.3f}, or not "
                    f"at rest, after {self.timeout_s:g} s. Check the device, and its confirm_within."
                )
            time.sleep(0.01)
            miss = self._miss(value)

    def _rests(self, value: float, within: float) -> bool:
        """Whether it stays near the target until its readings have stopped spreading. Jitter soon does, a creep not."""
        misses: list[float] = []
        spread, since = 0.0, time.perf_counter()
        while True:
            now = time.perf_counter()
            misses.append(self._miss(value))
            if not abs(misses[-1]) <= within:
                return False
            if max(misses) - min(misses) > spread + within / 4:
                spread, since = max(misses) - min(misses), now
            if now - since >= _REST_S:
                return True
            time.sleep(0.01)

    def _miss(self, value: float) -> float:
        with self.watched():
            reached = float(self.parameter.get()) / self.per_unit
        return math.remainder(reached - value, self.period) if self.period else reached - value


class LiveBench:
    """After any fault every element is set anew, and the photons that the fault touched are measured again."""

    def __init__(
        self,
        elements: Mapping[str, Element],
        detector: Detector,
        *,
        source: Element | None,
        attempts: int,
        record_fault: Callable[[str], None],
        check_stop: Callable[[], None],
        watched_read: Callable[[int], AbstractContextManager[None]],
    ) -> None:
        self.detector, self._watched_read = detector, watched_read
        self._elements, self._source, self._attempts = elements, source, attempts
        self._record_fault, self._check_stop = record_fault, check_stop
        self.setting = Setting({})
        self.waiting_for = detector.name, time.perf_counter()
        """The elements that move, or else the detector, and since when."""
        self._in_place: dict[str, float] = {}
        self._held: dict[str, float] = {}
        """The piezo stays where it was told, whatever settings follow."""
        self._spoiled_in_a_row, self._just_spoiled = 0, False
        self._spare: list[int] = []

    def configure(self, setting: Setting) -> None:
        self.setting = setting
        if PHASE in setting.values:
            self._held = {PHASE: setting.values[PHASE]}
        self.persistently(lambda: None)

    def cue_source(self, position: int) -> None:
        source = self._source
        if source is not None:
            # Only a whole trial ends a row of spoiled ones. A fault at one position would let the short trials through.
            if position == 1 and not self._just_spoiled:
                self._spoiled_in_a_row = 0
            self._just_spoiled = False
            self._once(lambda: source.set(position))

    def another_event(self) -> int:
        self._spare = self._spare or self.events(_SPARE_EVENTS).tolist()
        return self._spare.pop(0)

    def event(self) -> int:
        self._spare = []
        if self._source is None:
            return int(self.events(1)[0])
        return int(self._once(lambda: self._read(1))[0])

    def events(self, count: int) -> Outcomes:
        parts = []
        while count:
            part = min(count, _EVENTS_AT_ONCE)
            parts.append(self.persistently(partial(self._read, part)))
            count -= part
        return np.concatenate(parts)

    @property
    def clock_s(self) -> float:
        return time.perf_counter()

    def counted(self, events: int) -> Counted:
        """The clicks since the last call, which gave these events."""
        return self.detector.take_counted()

    def persistently(self, read: Callable[[], _Result]) -> _Result:
        """Call `read` with every element in place, and again after a fault."""

        def attempt() -> _Result:
            self._move()
            return read()

        return persist(attempt, attempts=self._attempts, on_fault=self.note)

    def _once(self, action: Callable[[], _Result]) -> _Result:
        """An external source cannot repeat a photon, so a fault costs the trial."""
        try:
            return action()
        except InstrumentError as fault:
            self._spoiled_in_a_row, self._just_spoiled = self._spoiled_in_a_row + 1, True
            if self._spoiled_in_a_row >= self._attempts:
                raise
            self.note(fault)
            raise PhotonSpoiled from fault

    def note(self, fault: InstrumentError) -> None:
        """Record a fault, after which no motor and no voltage is taken to be in place."""
        self._in_place = {name: value for name, value in self._in_place.items() if self._elements[name].by_hand}
        self._record_fault(str(fault))
        self._check_stop()

    def distrust(self) -> None:
        """Code that is not ours has run, and may have moved anything. A person is asked again only if it asked too."""
        self._in_place = {
            name: value
            for name, value in self._in_place.items()
            if (element := self._elements[name]).by_hand and element.is_at(value)
        }
        self.setting, self._spare = replace(self.setting), []

    def ask_again(self, reason: str) -> None:
        """Have each plate that is turned by hand set once more. The first request gives the reason."""
        dials = [name for name in self.setting.values if self._elements[name].by_hand]
        self._elements[dials[0]].parameter.instrument.remark = reason
        self._in_place = {name: value for name, value in self._in_place.items() if name not in dials}
        self.configure(self.setting)

    def _move(self) -> None:
        at_once = {}
        for name, value in {**self._held, **self.setting.values}.items():
            element, present = self._elements[name], self._in_place.get(name)
            if present is not None and abs(value - present) <= element.tolerance:
                continue
            self._check_stop()
            self._in_place.pop(name, None)
            self._wait_for(name)
            if element.by_hand:
                finish(element.steps_to(value), self._check_stop)
                self._in_place[name] = value
            elif element.moving_to:
                at_once[name] = value
            else:
                element.set(value)
                self._in_place[name] = value
        if at_once:
            self._wait_for(" and ".join(at_once))
            finish(together(self._elements[name].steps_to(value) for name, value in at_once.items()), self._check_stop)
            self._in_place.update(at_once)
        self._wait_for(self.detector.name)

    def _wait_for(self, name: str) -> None:
        if name != self.waiting_for[0]:
            self.waiting_for = name, time.perf_counter()

    def _read(self, count: int) -> Outcomes:
        self._check_stop()
        with blaming(self.detector.name), self._watched_read(count):
            return self.detector.events(count, self.setting)
