"""What a PC does to a long run: it signs out, falls asleep, blocks its console and holds files open."""

import ctypes
import errno
import io
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import wakepy
from rich.console import Console

import qcp_lab
from helpers import CONFIGS, cli, config, example, needs_windows, wait_for
from qcp_drivers.bench import find_a_person
from qcp_lab._cli.app import app
from qcp_lab._cli.progress import progress_bar
from qcp_lab._rig.awake import kept_awake
from qcp_lab._rig.stopping import Stop

WM_QUERYENDSESSION, WM_ENDSESSION = 0x11, 0x16


@pytest.fixture
def desktop():
    window = ctypes.windll.user32.CreateWindowExW(0, "STATIC", "", 0, 0, 0, 0, 0, None, None, None, None)
    if not window:
        pytest.skip("needs a desktop, which Wine has only with a display or its graphics driver `null`")
    ctypes.windll.user32.DestroyWindow(window)


def our_windows():
    """Those that Windows tells of a sign-out: this process's, at the top level."""
    user32, window, process, found = ctypes.windll.user32, None, ctypes.c_ulong(), []
    while window := user32.FindWindowExW(None, window, None, "qcp-lab"):
        user32.GetWindowThreadProcessId(window, ctypes.byref(process))
        if process.value == os.getpid():
            found.append(window)
    return found


def sign_out(*, called_off=False):
    for window in our_windows():
        assert ctypes.windll.user32.SendMessageW(window, WM_QUERYENDSESSION, 0, 0)
        ctypes.windll.user32.SendMessageW(window, WM_ENDSESSION, not called_off, 0)


def volts_when_it_returns(ending, monkeypatch):
    monkeypatch.setattr("qcp_lab._rig.stopping._LAST_SECONDS", 60)
    endless = example("fast", run__trials=10**6, run__schedule="stream", run__change_point=1)
    with qcp_lab.emulate(endless, speed=20) as emulation, ThreadPoolExecutor() as windows:

        def volts():
            return [emulation._devices[name].volts(channel) for name in ("source_awg", "awg") for channel in (1, 2)]

        def end():
            wait_for(lambda: any(volts()))
            ending()
            return volts()

        ended = windows.submit(end)
        with pytest.raises(qcp_lab.RunInterrupted):
            qcp_lab.run(emulation.config)
        return ended.result()


@pytest.mark.slow
def test_the_last_act_waits_until_the_bench_is_safe(monkeypatch):
    stops = []
    monkeypatch.setattr("qcp_lab._lab.owner.Stop", lambda: stops.append(Stop()) or stops[-1])
    assert volts_when_it_returns(lambda: stops[-1].stop_and_wait(), monkeypatch) == [0] * 4


@needs_windows
@pytest.mark.slow
def test_a_sign_out_waits_until_the_bench_is_safe(desktop, monkeypatch):
    assert volts_when_it_returns(sign_out, monkeypatch) == [0] * 4


@needs_windows
def test_a_sign_out_that_is_called_off_stops_nothing_and_no_window_is_left(desktop):
    wait_for(lambda: not our_windows())
    with Stop() as stop:
        (window,) = our_windows()
        sign_out(called_off=True)
        assert (stop.requested, ctypes.windll.user32.IsWindowVisible(window)) == (False, False)
    wait_for(lambda: not our_windows())


@needs_windows
@pytest.mark.parametrize(("event", "is_the_last"), [(0, False), (1, False), (2, True), (5, True), (6, True)])
def test_a_closing_console_stops_the_run_and_ctrl_c_is_left_to_python(monkeypatch, event, is_the_last):
    handlers = []
    monkeypatch.setattr("qcp_lab._rig.stopping._LAST_SECONDS", 0)
    monkeypatch.setattr(ctypes.windll.kernel32, "SetConsoleCtrlHandler", lambda handler, _: handlers.append(handler))
    with Stop() as stop:
        assert (handlers[0](event), stop.requested) == (is_the_last, is_the_last)


@pytest.mark.slow
@pytest.mark.parametrize("is_possible", [True, False])
def test_the_pc_is_kept_awake_while_instruments_are_in_use(monkeypatch, recwarn, is_possible):
    if not is_possible:
        monkeypatch.setenv("WAKEPY_FORCE_FAILURE", "1")
    awake, before = set(), wakepy.modecount()
    with qcp_lab.emulate(example("fast", run__trials=200), speed=20) as emulation:
        (result,) = qcp_lab.run(emulation.config, progress=lambda _: awake.add(wakepy.current_mode().active))
    assert (awake, result.trials, wakepy.modecount()) == ({is_possible}, 200, before)
    assert not [warning for warning in recwarn if warning.category is wakepy.ActivationWarning]


def test_a_desktop_that_has_gone_by_the_end_is_no_error(monkeypatch):
    tried = []

    def fail(*_):
        tried.append(True)
        raise RuntimeError("The exit_mode was unsuccessful!")

    def work():
        with kept_awake():
            monkeypatch.setattr("wakepy.core.mode.deactivate_method", fail)

    # wakepy then keeps its mode on the books of that thread.
    with ThreadPoolExecutor() as elsewhere:
        elsewhere.submit(work).result()
    assert tried == [True]


class ClickedConsole(io.StringIO):
    """After a click, each write waits for a key."""

    def __init__(self):
        super().__init__()
        self.key, self.is_clicked, self.stalled = threading.Event(), False, False

    def write(self, text):
        if self.is_clicked and not self.key.wait(60):
            self.stalled = True
            self.key.set()
        return super().write(text)


@pytest.mark.parametrize("has_a_bar", [True, False])
def test_a_blocked_console_stalls_no_run_and_loses_no_warning(monkeypatch, has_a_bar):
    screen, told = ClickedConsole(), []
    monkeypatch.setattr(sys, "stderr", screen)
    with progress_bar(Console(file=screen, force_terminal=True, width=100, _environ={}) if has_a_bar else None) as draw:

        def progress(now):
            if draw:
                draw(now)
            told.append(f"warning at {now.trials} trials")
            print(told[-1], file=sys.stderr, flush=True)

        screen.is_clicked = True
        (result,) = qcp_lab.run(config(), progress=progress)
        assert (result.trials, screen.stalled, "warning" in screen.getvalue()) == (2000, False, False)
        screen.key.set()
    places = [screen.getvalue().index(text) for text in told]
    assert (len(places) > 1, places) == (True, sorted(places))


@pytest.mark.parametrize(("command", "function"), [("app", "serve_app"), ("align", "align_page"), ("check", "check")])
def test_a_blocked_console_stalls_no_other_work_at_the_bench(monkeypatch, command, function):
    screen = ClickedConsole()

    def work(*_, **__):
        screen.is_clicked = True
        print("a warning", file=sys.stderr)
        screen.key.set()
        raise qcp_lab.InputError("Enough.")

    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(qcp_lab, function, work)
    with pytest.raises(SystemExit):
        app([command, str(CONFIGS / "demo.yaml")])
    assert (screen.stalled, screen.getvalue()) == (False, "a warning\nEnough.\n")


def test_a_stream_that_a_driver_kept_still_works_after_the_run(capsys):
    with progress_bar():
        kept = sys.stderr
    print("closing", file=kept)
    assert capsys.readouterr().err == "closing\n"


def test_the_null_device_is_no_person(monkeypatch):
    with Path(os.devnull).open() as nothing:
        monkeypatch.setattr(sys, "stdin", nothing)
        assert find_a_person() is None


def held_open(path, monkeypatch):
    """Windows replaces no file that is open. Elsewhere we play its refusal."""

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", refuse)
    return closing(path.open())


def test_a_table_that_excel_holds_open_is_kept_and_the_cause_is_named(monkeypatch):
    qcp_lab.run(config())
    table = Path("runs.csv")
    table.write_text("yesterday")
    with monkeypatch.context() as patch, held_open(table, patch):
        refused = cli("analyze", "logs/qcp.db", "--table", table)
    assert (refused.exit_code, "such as Excel, close it there" in refused.stderr) == (1, True)
    assert (table.read_text(), list(Path().glob("*runs.csv"))) == ("yesterday", [table])
    assert cli("analyze", "logs/qcp.db", "--table", table).exit_code == 0
    assert "2000" in table.read_text(encoding="utf-8")
