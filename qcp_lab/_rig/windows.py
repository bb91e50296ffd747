"""How Windows tells a process that it is about to end it. It sends no signal that Python has time to act on."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from ctypes.wintypes import HWND, LPARAM, MSG, UINT, WPARAM

# This tells mypy to check the rest for Windows alone.
assert sys.platform == "win32"

# The console closes, the user signs out, the system shuts down.
_LAST_EVENTS = (2, 5, 6)
_WM_DESTROY, _WM_CLOSE, _WM_ENDSESSION = 0x02, 0x10, 0x16
_GWLP_WNDPROC = -4
_ConsoleHandler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
_WindowProcedure = ctypes.WINFUNCTYPE(LPARAM, HWND, UINT, WPARAM, LPARAM)

_user32 = ctypes.WinDLL("user32")
_user32.CreateWindowExW.restype = HWND
_user32.DefWindowProcW.argtypes = _user32.PostMessageW.argtypes = HWND, UINT, WPARAM, LPARAM
_user32.DefWindowProcW.restype = LPARAM
_user32.SetWindowLongPtrW.argtypes = HWND, ctypes.c_int, _WindowProcedure


@contextmanager
def before_the_end(last_act: Callable[[], None]) -> Iterator[None]:
    """Windows calls `last_act` in another thread, and ends the process when it returns."""

    def on_console_event(event: int) -> bool:
        if event in _LAST_EVENTS:
            last_act()
        return event in _LAST_EVENTS

    handler = _ConsoleHandler(on_console_event)
    opened: Future[int | None] = Future()
    threading.Thread(target=_keep_a_window, args=(last_act, opened), name="hidden window", daemon=True).start()
    window = opened.result()
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
        if window:
            _user32.PostMessageW(window, _WM_CLOSE, 0, 0)


def _keep_a_window(last_act: Callable[[], None], opened: Future[int | None]) -> None:
    """A process that has loaded user32.dll, as ours has, hears of a sign-out or a shutdown through a window alone."""

    def on_message(window: int, message: int, wparam: int, lparam: int) -> int:
        # With a `wparam` of 0, the sign-out was called off.
        if message == _WM_ENDSESSION and wparam:
            last_act()
        elif message == _WM_DESTROY:
            _user32.PostQuitMessage(0)
        return int(_user32.DefWindowProcW(window, message, wparam, lparam))

    procedure = _WindowProcedure(on_message)
    window = _user32.CreateWindowExW(0, "STATIC", "qcp-lab", 0, 0, 0, 0, 0, None, None, None, None)
    _user32.SetWindowLongPtrW(window, _GWLP_WNDPROC, procedure)
    opened.set_result(window)
    message = ctypes.byref(MSG())
    while window and _user32.GetMessageW(message, None, 0, 0) > 0:
        _user32.DispatchMessageW(message)
