"""Output that cannot stall the bench. A click in a Windows console, or Ctrl-S, blocks whoever writes to it."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

_PATIENCE_S = 0.05


class Screen:
    """Another thread writes, in order. The caller waits for it a moment, so that it does not cut into a trial.

    Errors stay in that thread: a terminal that has gone away is no reason to lose a night.
    """

    def __init__(self) -> None:
        self._writer = ThreadPoolExecutor(1, "screen")
        self._latest: Future[object] | None = None
        self._is_in_use = False

    @property
    def is_blocked(self) -> bool:
        return self._latest is not None and not self._latest.done()

    def show(self, write: Callable[[], object]) -> None:
        if not self._is_in_use:
            # A library may keep the stream that it found, and write to it at exit.
            write()
            return
        patience_s = 0.0 if self.is_blocked else _PATIENCE_S
        self._latest = self._writer.submit(write)
        wait([self._latest], patience_s)

    @contextmanager
    def taking_all_output(self) -> Iterator[None]:
        """Warnings and whatever a driver prints. At the end it waits until all has been written."""
        self._is_in_use = True
        try:
            with redirect_stdout(_Relay(sys.stdout, self)), redirect_stderr(_Relay(sys.stderr, self)):
                yield
        finally:
            self._is_in_use = False
            self._writer.shutdown()


class _Relay:
    def __init__(self, stream: TextIO, screen: Screen) -> None:
        self._stream, self._screen = stream, screen

    def write(self, text: str) -> int:
        self._screen.show(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._screen.show(self._stream.flush)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
