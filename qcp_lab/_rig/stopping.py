"""Ctrl-C and SIGTERM: the first asks for a stop at the next safe point, a second insists."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
# Windows allows about 5 s when the console closes, the user signs out or the system shuts down.
_LAST_SECONDS = 4.5


class Stop:
    """Takes over the signals while it is entered. No signal cuts into a `shielded` block."""

    def __init__(self) -> None:
        self.requested = False
        self.is_final = False
        """Whether the program is to end, and not just the task under way."""
        self.grace_s = 0.0
        """How long `check` lets the work under way go on after a request."""
        self._requested_at, self._shields, self._depth = 0.0, 0, 0
        self._urgent, self._left = False, threading.Event()
        self._hooks = ExitStack()

    def __enter__(self) -> Self:
        self._depth += 1
        if self._depth > 1:
            return self
        if threading.current_thread() is threading.main_thread():
            # `nohup` asks for SIGHUP to be ignored, and so it stays.
            for number in _SIGNALS:
                if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                    previous = signal.signal(number, self._handle)
                    self._hooks.callback(signal.signal, number, previous or signal.SIG_DFL)
        if sys.platform == "win32":
            from .windows import before_the_end

            self._hooks.enter_context(before_the_end(self.stop_and_wait))
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._left.set()
            self._hooks.close()

    def stop_and_wait(self) -> None:
        """From another thread, when the process is about to be ended."""
        self.end_now()
        self._left.wait(_LAST_SECONDS)

    def cancel(self) -> None:
        if not self.requested:
            self._requested_at = time.perf_counter()
            self.requested = True

    def end_now(self) -> None:
        """At the next safe point, with no grace."""
        self.is_final = self._urgent = self.requested = True

    def reset(self) -> None:
        """Between two tasks. A request to end the program stands."""
        self.requested, self.grace_s, self._shields = False, 0.0, 0
        if self.is_final:
            self.requested = True

    def _handle(self, *_: object) -> None:
        if not self.is_final:
            self.is_final = True
            self.cancel()
        elif not self._shields:
            # Everything after this is clean-up, which a third signal must not cut short.
            self._shields += 1
            raise KeyboardInterrupt

    def check(self) -> None:
        """A safe point."""
        if self.requested and (self._urgent or time.perf_counter() - self._requested_at >= self.grace_s):
            self._shields += 1
            raise KeyboardInterrupt

    @contextmanager
    def shielded(self) -> Iterator[None]:
        self._shields += 1
        try:
            yield
        finally:
            self._shields -= 1
