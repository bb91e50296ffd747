"""Whoever turns a plate by hand: at a terminal, in a notebook, or on a page."""

import ctypes
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Protocol, TextIO

from .steps import Steps

# Nobody reads a request, turns a plate and presses Enter in less.
_QUICKEST_HAND_S = 0.7


class Person(Protocol):
    def asked(self, request: str) -> Steps:
        """Show the request, and wait until it is confirmed, for however long. An earlier confirmation is not one."""


def find_a_person() -> Person | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if kernel := getattr(shell, "kernel", None):
        return _AtAKeyboard(_await_enter_in_a_notebook) if getattr(kernel, "_allow_stdin", True) else None
    return _AtAKeyboard(_await_enter_at_a_terminal) if _is_a_terminal(sys.stdin) else None


def _is_a_terminal(stream: TextIO | None) -> bool:
    if stream is None or not stream.isatty():
        return False
    if sys.platform == "win32":
        # There NUL passes for one too, but it has no console's mode.
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))
    return True


NOBODY = (
    "Plates that are turned by hand need a terminal or a notebook, in which you can confirm each turn, and this "
    "program has neither. Start it in one, or rehearse with `run --dry-run`."
)


class _AtAKeyboard:
    """An Enter that comes too soon was meant for the request before, or the key is held down."""

    def __init__(self, await_enter: Callable[[str], Steps]) -> None:
        self._await_enter = await_enter

    def asked(self, request: str) -> Steps:
        remark = ""
        while True:
            asked_at = time.perf_counter()
            yield from self._await_enter(f"{remark}{request}, and press Enter.")
            if time.perf_counter() - asked_at >= _QUICKEST_HAND_S:
                return
            remark = "That Enter came too soon to count. "


def _await_enter_at_a_terminal(prompt: str) -> Steps:
    """It looks for Enter again and again, because a blocking read would not let Ctrl-C stop the run."""
    # Standard error may go to a file, where nobody would see the request.
    is_seen = sys.__stderr__ is None or _is_a_terminal(sys.__stderr__) or not _is_a_terminal(sys.__stdout__)
    try:
        _forget_what_was_typed()
        print(prompt, file=sys.stderr if is_seen else sys.__stdout__, flush=True)
        while not _enter_was_pressed():
            yield
    except _TERMINAL_CLOSED:
        raise KeyboardInterrupt from None


def _await_enter_in_a_notebook(prompt: str) -> Steps:
    # A notebook has only a blocking read, so its stop button must raise at once.
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler) if is_main else None
    try:
        input(prompt)
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
    yield


if sys.platform == "win32":
    import msvcrt

    _TERMINAL_CLOSED = OSError

    def _forget_what_was_typed() -> None:
        while msvcrt.kbhit():
            msvcrt.getwch()

    def _enter_was_pressed() -> bool:
        return bool(msvcrt.kbhit()) and msvcrt.getwch() in "\r\n"

else:
    import termios

    _TERMINAL_CLOSED = OSError, termios.error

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
