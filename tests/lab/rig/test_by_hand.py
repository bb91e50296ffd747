"""Plates that a person turns: at a terminal, in a notebook, and with nobody there."""

import os
import re
import select
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

import qcp_lab
from helpers import CONFIGS, cli, cli_json, example, needs_posix, plausible
from kit import CUBE, rates
from qcp_drivers import ManualMount
from qcp_drivers._bench import person

EQUAL = {"conclusive": 0.2, "inconclusive": 0.2}
WITH_QUICK_HANDS = """
import qcp_drivers._bench.person, qcp_lab.__main__
qcp_drivers._bench.person._QUICKEST_HAND_S = 0
qcp_lab.__main__.main()
"""


class Student:
    """Reads each request off a pseudo-terminal, turns the emulated plate, and presses Enter."""

    def __init__(self, emulation):
        self.emulation = emulation

    def attend(self, *arguments, ctrl_c_at=None):
        import pty

        ours, theirs = pty.openpty()
        command = [sys.executable, "-c", WITH_QUICK_HANDS, *arguments, "--json"]
        process = subprocess.Popen(command, stdin=theirs, stderr=theirs, stdout=subprocess.PIPE)
        os.close(theirs)
        # An Enter from before a request must not confirm it.
        os.write(ours, b"\n\n")
        self.turns, self.screen, deadline = [], "", time.monotonic() + 300
        with process, suppress(OSError):
            while time.monotonic() < deadline:
                if select.select([ours], [], [], 0.1)[0]:
                    self.screen += os.read(ours, 4096).decode(errors="replace")
                for plate, reading in re.findall(r"Turn (\w+) to ([\d.]+)", self._whole_lines())[len(self.turns) :]:
                    self.turns.append((plate, float(reading)))
                    if len(self.turns) == ctrl_c_at:
                        process.send_signal(signal.SIGINT)
                    else:
                        # Photons that counted before the Enter would see the plate on its way.
                        self.emulation.turn(plate, float(reading) + 20)
                        time.sleep(0.05)
                        self.emulation.turn(plate, float(reading))
                        os.write(ours, b"\n")
            process.kill()
        os.close(ours)
        return process.returncode

    def _whole_lines(self):
        return self.screen.rpartition("\n")[0]


@needs_posix
@pytest.mark.slow
def test_an_afternoon_from_the_kit_to_the_result(tmp_path, monkeypatch):
    # A dial is locked by its name, in this folder.
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    qcp_lab.init()
    keys = {"mock.offsets_deg": {"prepare": 12, "analyzer": 71}, "calibration.photons": 20_000, "analysis.level": 1e-6}
    with qcp_lab.emulate(qcp_lab.load_config("configs/teaching.yaml", keys), speed=20) as emulation:
        nobody_else = {f"instruments.devices.{name}.address": None for name in ("first_dial", "second_dial")}
        emulation.config = qcp_lab.load_config(emulation.config, nobody_else)
        emulation.write("e.yaml")
        student = Student(emulation)
        assert (student.attend("calibrate", "e.yaml"), len(student.turns) <= 25) == (0, True), student.screen
        assert (student.attend("run", "e.yaml", ctrl_c_at=5), len(student.turns)) == (130, 5), student.screen
        assert "qcp-lab resume" in student.screen
        assert (student.attend("resume", "logs/qcp.db"), len(student.turns) <= 15) == (0, True), student.screen
    assert "(by hand, until confirmed)" in " ".join(cli("analyze", "logs/qcp.db", "--verbose").stdout.split())
    assert {reading for plate, reading in student.turns if plate == "analyzer"} == {31 + 45, 31 + 75}
    (result,), (right, wrong) = cli_json("analyze", "logs/qcp.db")["runs"], rates(8, 0.5, efficiency=EQUAL)
    assert (result["trials"], result["agrees"], result["order_drawn"], result["simulated"]) == (
        10_000,
        True,
        True,
        True,
    )
    for rate, truth in ((result["success"], right), (result["wrong_rate"], wrong)):
        assert rate["measured"] == pytest.approx(truth, abs=5 * (truth / 10_000) ** 0.5)


@needs_posix
@pytest.mark.slow
def test_an_afternoon_with_a_laser(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    hidden = {"offsets_deg": {"prepare": 12, "analyzer": 71}, "efficiency": {"conclusive": 0.3, "inconclusive": 0.4}}
    laser = example("laser", mock=hidden, calibration__photons=10_000, bench__herald_rate_hz=100_000)
    with qcp_lab.emulate(laser, speed=20) as emulation:
        nobody_else = {f"instruments.devices.{name}.address": None for name in ("first_dial", "second_dial")}
        emulation.config = qcp_lab.load_config(emulation.config, nobody_else)
        emulation.write("e.yaml")
        student = Student(emulation)
        assert student.attend("calibrate", "e.yaml") == 0, student.screen
        assert student.attend("run", "e.yaml", ctrl_c_at=5) == 130, student.screen
        assert student.attend("resume", "qcp.db") == 0, student.screen
    assert "Not from single photons" in " ".join(cli("analyze", "qcp.db").stdout.split())
    (result,) = cli_json("analyze", "qcp.db")["runs"]
    assert (result["trials"], result["agrees"], result["post_selected"]) == (2000, True, True)
    bench = result["used"]["bench"]
    full_hz = {name: bench["herald_rate_hz"] * one for name, one in bench["efficiency"].items()}
    assert full_hz == pytest.approx({"conclusive": 30_000, "inconclusive": 40_000}, rel=0.04)


@pytest.mark.slow
def test_the_prediction_and_the_dry_run_use_the_marks_of_the_dial():
    dials = {f"instruments__devices__{name}__init__resolution_deg": 5 for name in ("first_dial", "second_dial")}
    the_paper = {"protocol__overlap": 0.4, "protocol__confirm": 0}
    coarse = example("teaching", **dials, **the_paper, bench__dark_rate_hz=0, run__trials=20_000)
    # 33.2° becomes 35°, and 78.2° becomes 80°.
    right, wrong = rates(6, 0.4, dial=5, efficiency=EQUAL, leakage=CUBE)
    assert abs(right - rates(6, 0.4, efficiency=EQUAL)[0]) > 0.02
    (found,), (result,) = qcp_lab.predict(coarse), qcp_lab.run(coarse, dry_run=True)
    assert (found.success_probability, found.wrong_probability) == pytest.approx((right, wrong))
    assert (plausible(result.correct, 20_000, right), result.budget[-2].step) == (True, "rounding to the dials")
    assert set(qcp_lab.angle_table(coarse).analyzer_mount_deg) == {45, 80}
    qcp_lab.export("qcp.db", "t.csv")
    assert [one.success.predicted for one in qcp_lab.analyze(["qcp.db"]) + qcp_lab.analyze("t.csv")] == pytest.approx(
        [right] * 2
    )


@needs_posix
def test_an_enter_that_no_hand_could_have_earned_confirms_nothing(monkeypatch, capfd):
    import pty

    ours, theirs = pty.openpty()
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(person, "time", SimpleNamespace(perf_counter=lambda: clock.now_s))

    def press_enter(after_s):
        clock.now_s += after_s
        os.write(ours, b"\n")
        select.select([theirs], [], [], 60)

    with os.fdopen(theirs) as terminal, os.fdopen(ours), closing(ManualMount("dial", resolution_deg=1)) as mount:
        monkeypatch.setattr(sys, "stdin", terminal)
        press_enter(5)
        turn = mount.moving_to(30)
        next(turn)
        # As from a key that is held down, for longer than one turn takes.
        for _ in range(10):
            press_enter(0.15)
            next(turn)
        assert (mount.angle(), "".join(capfd.readouterr()).count("too soon to count. Turn dial to 30°")) == (None, 10)
        press_enter(2)
        assert (list(turn), mount.angle()) == ([], 30)


@pytest.mark.parametrize(("step", "angle", "mark"), [(1, 29.6, 30), (1, 29.4, 29), (2, -0.9, 0), (0.1, 0.3, 0.3)])
def test_the_nearest_mark_is_asked_for(step, angle, mark):
    requests = []
    with closing(ManualMount("dial", resolution_deg=step)) as mount:
        mount.person = SimpleNamespace(asked=lambda request: iter([requests.append(request)]))
        mount.angle(angle)
        assert (requests, mount.angle()) == ([f"Turn dial to {mark}°"], mark)


@needs_posix
@pytest.mark.slow
@pytest.mark.parametrize(("command", "hangs_up"), [("run", True), ("run", False), ("calibrate", True)])
def test_closing_the_terminal_during_a_request_is_an_interruption(command, hangs_up, monkeypatch):
    import pty

    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    ours, theirs = pty.openpty()
    # Only a program's controlling terminal sends it SIGHUP.
    start = "import os; os.login_tty(0)\n" * hangs_up + "import qcp_lab.__main__ as m; m.main()"
    with qcp_lab.emulate(example("teaching")) as emulation:
        emulation.write("e.yaml")
        arguments = [sys.executable, "-c", start, command, "e.yaml", "--set", "log.database=logs/qcp.db"]
        with subprocess.Popen(arguments, stdin=theirs, stdout=theirs, stderr=theirs) as process:
            os.close(theirs)
            screen = b""
            while b"press Enter" not in screen:
                screen += os.read(ours, 4096)
            os.close(ours)
            assert process.wait(60) == 130
    if command == "run":
        (result,) = qcp_lab.analyze("logs/qcp.db")
        assert (result.status, result.faults) == ("interrupted", [])


def test_with_no_terminal_it_refuses_at_once():
    for command in ("run", "check", "calibrate"):
        error = cli_json(
            command, CONFIGS / "teaching.yaml", "--set", f"log.database={Path('x.db').resolve()}", exit_code=2
        )
        assert "need a terminal or a notebook" in error["error"]
    assert not list(Path().iterdir())
    with closing(ManualMount("dial", resolution_deg=1)) as mount, pytest.raises(qcp_lab.InputError, match="terminal"):
        mount.angle(10)


@pytest.mark.parametrize("init", [{}, {"resolution_deg": 0.7}, {"resolution_deg": "fine"}])
def test_a_dial_needs_its_resolution(init):
    with pytest.raises(qcp_lab.InputError, match=r"first_dial\.init needs resolution_deg"):
        example("teaching", instruments__devices__first_dial__init=init)


@pytest.mark.slow
def test_in_a_notebook():
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel()
    try:
        client.execute("import qcp_drivers; m = qcp_drivers.ManualMount('prepare', resolution_deg=2); m.angle(22.9)")
        assert client.get_stdin_msg(timeout=120)["content"]["prompt"] == "Turn prepare to 22°, and press Enter."
        time.sleep(1)
        client.input("")
        assert client.get_shell_msg(timeout=60)["content"]["status"] == "ok"
        for code, allow_stdin, error in (("assert m.angle() == 22", True, None), ("m.angle(4)", False, "InputError")):
            assert (
                client.execute_interactive(code, allow_stdin=allow_stdin, timeout=60)["content"].get("ename") == error
            )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
