"""Calls into other people's drivers, which may never return."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from qcp_drivers import InstrumentError, InstrumentTimeout

PATIENCE_S = 5.0
"""For a call that stops or closes a device."""
_LOOK_EVERY_S = 0.1


class NeverReturned(InstrumentTimeout):
    """The call is still under way, in a thread that has been left behind."""

    call: Future[None]


def call_or_leave(name: str, action: Callable[[], None]) -> None:
    ended: Future[None] = Future()

    def call() -> None:
        try:
            action()
        except BaseException as error:
            ended.set_exception(error)
        else:
            ended.set_result(None)

    thread = threading.Thread(target=call, name=f"call to {name}", daemon=True)
    thread.start()
    thread.join(PATIENCE_S)
    if not ended.done():
        late = NeverReturned(f"The driver of {name} has not returned after {PATIENCE_S:g} s.")
        late.call = ended
        raise late
    ended.result()


class Sentry:
    """While the main thread is stuck in a call to one device, makes the others safe from a thread of its own.

    The call itself stays in the main thread, since some drivers work in no other.
    """

    def __init__(self, make_others_safe: Callable[[str], list[str]]) -> None:
        self._make_others_safe = make_others_safe
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._call: tuple[str, float, float] | None = None
        """The device, the seconds that it is allowed, and when those end."""
        self._alarm = ""
        self._thread = threading.Thread(target=self._watch, name="sentry", daemon=True)

    @contextmanager
    def over(self, device: str, limit_s: float) -> Iterator[None]:
        """A call that returns after all is a fault, so every element is set anew."""
        if self._thread.ident is None:
            self._thread.start()
        self._call = (device, limit_s, time.perf_counter() + limit_s)
        try:
            yield
        finally:
            with self._lock:
                self._call, alarm, self._alarm = None, self._alarm, ""
        if alarm:
            raise InstrumentError(alarm)

    def close(self) -> None:
        self._closed.set()

    def _watch(self) -> None:
        while not self._closed.wait(_LOOK_EVERY_S):
            with self._lock:
                if self._call is None or self._alarm or time.perf_counter() < self._call[2]:
                    continue
                device, limit_s, _ = self._call
                trouble = self._make_others_safe(device) or ["The other devices were made safe."]
                self._alarm = " ".join([f"The driver of {device} did not return within {limit_s:g} s.", *trouble])
                logging.getLogger("qcp_lab").warning("%s Press Ctrl-C twice to give up on it.", self._alarm)
