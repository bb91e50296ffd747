"""Other people's drivers that share a name, quit, print, ramp or overshoot."""

import itertools
import json
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from qcodes.instrument import Instrument
from qcodes.parameters import Parameter

import qcp_lab
from helpers import cli, needs_linux, start, wait_for
from qcp_drivers import InstrumentError
from qcp_drivers._bench import live
from qcp_lab._config.instruments import ElementConfig
from qcp_lab._rig import hangs, safety

DRIVER = """
import asyncio, atexit, ctypes, os, sys
from qcodes.instrument import Instrument
from table_facts import SERIAL

class Table(Instrument):
    def __init__(self, name):
        super().__init__(name)
        for plate in ("prepare", "tap", "analyzer"):
            self.add_parameter(plate, set_cmd=None, initial_value=0)

    def get_idn(self):
        return {"serial": SERIAL}

    def events(self, count):
        pass  # counting
        return [2] * count
"""


@pytest.fixture(autouse=True)
def alone(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    yield
    for name in ("table_driver", "table_facts"):
        sys.modules.pop(name, None)
    Instrument.close_all()


def table(folder, driver=DRIVER):
    wiring = {
        "devices": {"table": {"type": "table_driver.Table"}},
        "elements": {plate: {"angle": f"table.{plate}"} for plate in ("prepare", "tap", "analyzer")},
        "detector": {"device": "table"},
    }
    given = {"protocol": {"n": 3, "overlap": 0.5}, "run": {"trials": 1, "attempts": 1}, "instruments": wiring}
    Path(folder).mkdir()
    Path(folder, "bench.yaml").write_text(json.dumps(given))
    Path(folder, "table_facts.py").write_text(f"SERIAL = {folder!r}")
    if driver:
        Path(folder, "table_driver.py").write_text(driver)
    return f"{folder}/bench.yaml"


@pytest.mark.parametrize("notebook_is_in_left", [False, True])
def test_each_config_gets_the_modules_beside_it(notebook_is_in_left, monkeypatch):
    left, right = table("left"), table("right")
    if notebook_is_in_left:
        monkeypatch.syspath_prepend(Path("left").resolve())
        __import__("table_driver")
    path = list(sys.path)
    serials = [qcp_lab.run(one)[0].provenance["instruments"]["table"] for one in (left, right, left)]
    assert (serials, sys.path) == (["left", "right", "left"], path)


def test_a_missing_module_is_not_taken_from_the_config_before():
    qcp_lab.run(table("left"))
    with pytest.raises(qcp_lab.InputError, match="table_driver cannot be imported"):
        qcp_lab.run(table("right", driver=None))


def test_a_file_beside_the_config_hides_no_installed_module(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    path = table("left", "import colorsys\n" + DRIVER)
    for name in ("colorsys", "qcodes"):
        Path(f"left/{name}.py").write_text("raise RuntimeError")
    assert qcp_lab.run(path)[0].trials == 1


@pytest.mark.parametrize("command", ["run", "check", "calibrate"])
@pytest.mark.parametrize("deed", ["sys.exit(0)", "raise asyncio.CancelledError"])
def test_whatever_a_driver_raises_is_a_fault_of_its_device(command, deed):
    result = cli(command, table("left", DRIVER.replace("pass  # counting", deed)))
    assert (result.exit_code, "table failed" in result.stderr) == (1, True)


def test_a_module_that_quits_as_it_is_imported_is_named():
    result = cli("run", table("left", DRIVER + "sys.exit(0)"))
    assert (result.exit_code, "importing table_driver ends the program" in result.stderr) == (2, True)


@needs_linux
@pytest.mark.slow
def test_nothing_that_a_library_prints_joins_the_json():
    noise = "os.write(1, b'at once'); ctypes.CDLL(None).puts(b'buffered'); atexit.register(print, 'at exit')"
    with start("run", table("left", DRIVER + noise), "--json") as process:
        output, errors = process.communicate()
    assert json.loads(output)["runs"][0]["trials"] == 1
    assert all(words in errors for words in ("at once", "buffered", "at exit"))


@pytest.fixture
def clock(monkeypatch):
    """It moves only while the bench sleeps."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(live, "time", clock)
    return clock


def plate(reading):
    parameter = Parameter("angle", get_cmd=reading, set_cmd=lambda degrees: None)
    return live.Element(name="tap", parameter=parameter, confirm_within=0.1, period=180)


@pytest.mark.parametrize("deg_per_s", [0.3, 1, 10])
def test_a_mount_that_passes_its_target_has_not_arrived(clock, deg_per_s):
    def reading():
        """It starts 0.5° short, goes 2° beyond, and comes back."""
        beyond = deg_per_s * clock.now - 0.5
        return 20 + min(beyond, max(4 - beyond, 0))

    plate(reading).set(20)
    assert 4.5 / deg_per_s <= clock.now <= 4.5 / deg_per_s + 0.25


def test_jitter_is_rest_and_a_driver_that_waits_by_itself_costs_no_time(clock):
    plate(lambda: 20.03).set(20)
    assert clock.now == 0
    jitter = iter([20.08, 19.92] * 50)
    plate(lambda: next(jitter)).set(20)
    assert clock.now < 0.25


def amplifier(**options):
    device = Instrument("amplifier")
    device.add_parameter("level", **options)
    element = ElementConfig(voltage="amplifier.level", v_pi=40)
    return device, safety.Safety({"amplifier": device}, [element])


def test_a_voltage_is_read_back_for_as_long_as_it_falls(clock):
    device, bench = amplifier(get_cmd=lambda: max(60 - clock.now, floor), set_cmd=lambda volts: None)
    floor = 30
    with pytest.raises(InstrumentError, match=r"is at 30\.000"):
        bench.make_safe("amplifier")
    floor = 0
    bench.make_safe("amplifier")
    assert device.level() == 0


@pytest.mark.parametrize("sticks_at", [None, 5])
def test_a_ramp_is_awaited_for_as_long_as_it_falls(monkeypatch, sticks_at):
    """The ramp takes one step of 1 V during each wait."""
    may_step = threading.Semaphore(0)

    def wait(calls, seconds):
        volts = device.level()
        if volts != sticks_at:
            may_step.release()
            wait_for(lambda: calls[0].done() if volts == 1 else device.level() < volts)

    device, bench = amplifier(set_cmd=lambda volts: may_step.acquire(), step=1, initial_cache_value=10)
    monkeypatch.setattr(hangs, "PATIENCE_S", 0)
    monkeypatch.setattr(safety, "wait", wait)
    trouble = bench.make_all_safe(set())
    assert (device.level(), len(trouble)) == ((0, 0) if sticks_at is None else (5, 1))
    may_step.release(10)


def test_a_short_settling_time_is_kept_where_the_clock_ticks_coarsely(monkeypatch):
    """Windows's `monotonic` jumps by 15.6 ms. Here it does so at each look."""
    monkeypatch.setattr(time, "monotonic", itertools.count(step=0.0156).__next__)
    parameter = Parameter("angle", set_cmd=None)
    element = live.Element(name="tap", parameter=parameter, settle_s=0.01, moving_to=lambda degrees: iter(()))
    began = time.perf_counter()
    for _ in element.steps_to(20):
        pass
    assert time.perf_counter() - began >= 0.01
