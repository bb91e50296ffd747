"""Other people's drivers: as a station file loads them, in their own units, and when they hang."""

import itertools
import json
import math
import sqlite3
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest
from qcodes.instrument import Instrument

import qcp_lab
from helpers import config, wait_for
from qcp_lab._rig import hangs

DRIVERS = """
import threading
import numpy as np
from qcodes.instrument import Instrument

TOLD, HOMED, GO_ON = {}, [], threading.Event()

class Mount(Instrument):
    def __init__(self, name, unit="deg", hangs_in=None):
        super().__init__(name)
        self.hangs_in, self.told = hangs_in, TOLD.setdefault(name, [])
        self.add_parameter("angle", unit=unit, set_cmd=self.go)
        self.add_parameter("speed", set_cmd=None, initial_value=1)
        self.add_parameter("table", set_cmd=None, initial_value={np.int64(810): 0.5, (1, 2): 3})

    def go(self, value):
        self.told.append(value)
        if self.hangs_in == "set" and len(self.told) == 2:
            GO_ON.wait()

    def stop(self):
        if self.hangs_in == "stop":
            GO_ON.wait()

class PortFirst(Mount):
    def __init__(self, port, name):
        super().__init__(name)

class Labelled(Mount):
    def __init__(self, label):
        super().__init__(label)

class NoSnapshot(Mount):
    def snapshot_base(self, *_, **__):
        raise RuntimeError("no")

class Kinesis(Mount):
    serial_number = "27000001"

    def go_home(self):
        HOMED.append(self.name)

    def get_idn(self):
        return {"vendor": "Thorlabs", "model": "KDC101", "serial": "3.1", "firmware": self.serial_number}

    def close(self):
        pass

Kinesis.__module__ = "qcodes_contrib_drivers.drivers.Thorlabs.KDC101"

class Counter(Instrument):
    def events(self, count):
        return [2] * count
"""


@pytest.fixture
def drivers(monkeypatch):
    Path("their_drivers.py").write_text(DRIVERS)
    monkeypatch.syspath_prepend(Path.cwd())
    # These devices have no address, so tests that run side by side would share their locks.
    monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    import their_drivers

    monkeypatch.setitem(sys.modules, their_drivers.Kinesis.__module__, their_drivers)
    yield their_drivers
    their_drivers.GO_ON.set()
    del sys.modules["their_drivers"]
    Instrument.close_all()


def bench(prepare, *, parameter="angle", **element):
    """The change comes at the second photon, so `prepare` goes to 30° for an overlap of 1/2."""
    devices = {
        "p": prepare | {"type": f"their_drivers.{prepare.get('type', 'Mount')}"},
        "t": {"type": "their_drivers.Mount"},
        "v": {"type": "their_drivers.Mount", "init": {"unit": "V"}},
        "d": {"type": "their_drivers.Counter"},
    }
    elements = {
        "prepare": {"angle": f"p.{parameter}", **element},
        "tap": {"angle": "t.angle"},
        "analyzer": {"voltage": "v.angle", "v_pi": 2, "limits_v": [-5, 5]},
    }
    wiring = {"devices": devices, "elements": elements, "detector": {"device": "d"}}
    return config(4, 0.5, instruments=wiring, run__trials=1, run__change_point=2)


def stored_snapshot():
    with closing(sqlite3.connect("logs/qcp.db")) as connection:
        (text,) = connection.execute("SELECT snapshot FROM runs WHERE run_id = 1").fetchone()
    return json.loads(text)["station"]["instruments"]


@pytest.mark.parametrize(
    ("prepare", "told"),
    [
        ({"init": {"unit": "rad"}}, math.pi / 6),
        ({"init": {"unit": "°"}}, 30),
        ({"type": "PortFirst", "port": 1}, 30),
        ({"type": "PortFirst", "init": {"port": 1}}, 30),
        ({"type": "Labelled"}, 30),
        ({"type": "NoSnapshot"}, 30),
        ({"init": {"unit": "steps"}, "parameters": {"angle": {"unit": "deg", "scale": 100}}}, 3000),
    ],
)
def test_a_mount_is_made_and_told_as_its_class_declares(drivers, prepare, told):
    qcp_lab.run(bench(prepare))
    assert drivers.TOLD["p"] == pytest.approx([0, told])


def test_parameters_are_given_as_in_a_station_file_or_as_plain_values(drivers):
    added = {"plate": {"source": "angle", "offset": 7, "unit": "deg"}}
    prepare = {
        "parameters": {"speed": {"initial_value": 5, "label": "Pace"}, "table": {"a": 1}},
        "add_parameters": added,
    }
    qcp_lab.run(bench(prepare, parameter="plate"))
    theirs, untouched = (stored_snapshot()[name]["parameters"] for name in "pt")
    assert (theirs["speed"]["value"], theirs["speed"]["label"], theirs["table"]["value"]) == (5, "Pace", {"a": 1})
    assert (drivers.TOLD["p"], untouched["table"]["value"]) == (pytest.approx([7, 37]), {"810": 0.5, "(1, 2)": 3})


@pytest.mark.parametrize(
    ("prepare", "words"),
    [
        ({"init": {"unit": "mm"}}, "p_angle is in 'mm'"),
        ({"parameters": {"angle": {"limits": [0, 20]}}}, "driver refuses"),
        ({"parameters": {"speed": {"unit": "x", "inital_value": 1}}}, "Did you mean initial_value"),
        ({"parameters": {"sped": {"initial_value": 1}}}, "sped"),
        ({"parameters": {"speed": {"scale": "big"}}}, "does not have the form of a QCoDeS station file"),
    ],
)
def test_what_cannot_be_right_is_refused_before_a_move(drivers, prepare, words):
    with pytest.raises(qcp_lab.QcpError, match=words):
        qcp_lab.run(bench(prepare))
    assert (drivers.TOLD["p"], Instrument.exist("p")) == ([], False)


def test_the_contributed_kdc101_is_homed_known_by_its_serial_and_can_be_opened_again(drivers):
    for _ in range(2):
        (result,) = qcp_lab.run(bench({"type": "Kinesis"}))
    assert (drivers.HOMED, result.provenance["instruments"]["p"]) == (["p", "p"], "Thorlabs KDC101 27000001")
    unhomed = [one.device for one in qcp_lab.check(bench({"type": "Kinesis"})).assumptions if one.holds is None]
    assert unhomed == ["t"]


def test_a_stop_that_never_returns_keeps_no_other_device_from_being_made_safe(drivers, monkeypatch):
    monkeypatch.setattr(hangs, "PATIENCE_S", 0.2)
    with pytest.raises(qcp_lab.RunFailed, match=r"p could not be made safe.*has not returned"):
        qcp_lab.run(bench({"init": {"hangs_in": "stop"}}))
    assert (any(drivers.TOLD["v"]), drivers.TOLD["v"][-1], Instrument.exist("p")) == (True, 0, False)


def test_a_move_that_hangs_in_the_night_leaves_no_voltage_on(drivers, caplog):
    volts_meanwhile = []

    def morning():
        wait_for(lambda: "did not return" in caplog.text)
        volts_meanwhile.append(drivers.TOLD["v"][-1])
        drivers.GO_ON.set()

    thread = threading.Thread(target=morning)
    thread.start()
    (result,) = qcp_lab.run(bench({"init": {"hangs_in": "set"}}, timeout_s=0.2))
    thread.join()
    assert (volts_meanwhile, result.trials, result.fault_count) == ([0], 1, 1)
    # It was on before the hang, and was set anew after it.
    assert [is_on for is_on, _ in itertools.groupby(map(bool, drivers.TOLD["v"]))] == [False, True, False, True, False]
