"""Whoever turns a plate by hand: at a terminal, in a notebook, or on a page."""

import os
import select
import signal
import sys
import threading
from typing import Protocol

from .steps import Steps


class Person(Protocol):
    def asked(self, request: str) -> Steps:
        """Show the request, and wait until it is confirmed, for however long. An earlier confirmation is not one."""


def find_a_person() -> Person | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if kernel := getattr(shell, "kernel", None):
        return _InANotebook() if getattr(kernel, "_allow_stdin", True) else None
    return _AtATerminal() if sys.stdin is not None and sys.stdin.isatty() else None


NOBODY = (
    "Plates that are turned by hand need a terminal or a notebook, in which you can confirm each turn, and this "
    "program has neither. Start it in one, or rehearse with `run --dry-run`."
)


class _AtATerminal:
    """It looks for Enter again and again, because a blocking read would not let Ctrl-C stop the run."""

    def asked(self, request: str) -> Steps:
        _forget_what_was_typed()
        # Standard error may go to a file, where nobody would see the request.
        is_seen = sys.__stderr__ is None or sys.__stderr__.isatty() or not (sys.__stdout__ and sys.__stdout__.isatty())
        print(f"{request}, and press Enter.", file=sys.stderr if is_seen else sys.__stdout__, flush=True)
        while not _enter_was_pressed():
            yield


class _InANotebook:
    def asked(self, request: str) -> Steps:
        # A notebook has only a blocking read, so its stop button must raise at once.
        is_main = threading.current_thread() is threading.main_thread()
        handler = signal.signal(signal.SIGINT, signal.default_int_handler) if is_main else None
        try:
            input(f"{request}, and press Enter.")
        finally:
            if handler is not None:
                signal.signal(signal.SIGINT, handler)
        yield


if sys.platform == "win32":
    import msvcrt

    def _forget_what_was_typed() -> None:
        while msvcrt.kbhit():
            msvcrt.getwch()

    def _enter_was_pressed() -> bool:
        return bool(msvcrt.kbhit()) and msvcrt.getwch() in "\r\n"

else:
    import termios

    def _forget_what_was_typed() -> None:
        termios.tcflush(sys.stdin, termios.TCIFLUSH)

    def _enter_was_pressed() -> bool:
        if not select.select([sys.stdin], [], [], 0)[0]:
            return False
        typed = os.read(sys.stdin.fileno(), 1024)
        if not typed:
            # Ctrl-D, or a terminal that has closed. Nobody has confirmed anything.
            raise KeyboardInterrupt
        return b"\n" in typed or b"\r" in typed
