"""The piezo controller, on transcripts of both kinds of firmware and on its emulator."""

from contextlib import closing

import numpy as np
import pytest

from qcp_drivers import InstrumentError, ThorlabsMDT69x
from qcp_drivers._simulation.emulators.device import Clock
from qcp_drivers._simulation.emulators.light import Track
from qcp_drivers._simulation.emulators.mdt import MDTEmulator
from qcp_drivers._simulation.emulators.server import Server
from qcp_protocols import InputError

IDENTITY = b"\r*****\rModel MDT694B Piezo Control Module\rFirmware Version: 1.10\rSerial#:140421-07\rFriendly Name:x\r"


@pytest.mark.parametrize(("before", "after"), [(b"*", b""), (b"", b">")])
def test_a_transcript(transcript, before, after):
    replies = {
        b"cm=0\r": b"[MDT693A Compatibility Mode Off]\r",
        b"echo=0\r": b"[Echo Off]\r",
        b"vlimit?\r": b"[ 100]\r",
        b"id?\r": IDENTITY,
        b"xvoltage=12.500\r": b"",
        b"xvoltage?\r": b"[ 12.7]\r",
    }
    address = transcript(
        (b"\r", b"!" if before else b"CMD_NOT_DEFINED>"),
        *((ask, ask * (ask == b"echo=0\r") + before + reply + after) for ask, reply in replies.items()),
    )
    piezo = ThorlabsMDT69x("piezo", address, visalib="@py")
    piezo.x(12.5)
    assert (piezo.get_idn()["serial"], piezo.limit_v, "y" in piezo.parameters) == ("140421-07", 100, False)


@pytest.fixture
def controller():
    with closing(Server()) as server:
        device = MDTEmulator(Clock(1), np.random.default_rng(0), {axis: Track() for axis in "xyz"})
        device.address, device.late_s = server.add(device), 0.45
        server.start()
        yield device


@pytest.mark.slow
@pytest.mark.parametrize("firmware", ["firmware-1.06", ""])
@pytest.mark.parametrize("habit", ["echo-stays-on", "one-channel", "limit-150", "compatibility-mode"])
def test_every_habit(controller, firmware, habit):
    controller.habits = {firmware, habit}
    controller._tracks["y"].go(20, start=0, end=0)
    with closing(ThorlabsMDT69x("piezo", controller.address, visalib="@py")) as piezo:
        for volts in (74, 3.25):
            piezo.x(volts)
            assert controller.volts("x") == volts
        with pytest.raises(ValueError, match="invalid"):
            piezo.x(151 if habit == "limit-150" else 76)
        piezo.make_safe()
    assert (controller.volts("x"), controller.volts("y")) == (0, 20)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["late", "silent", "garbage", "drop", "stray-byte"])
def test_it_recovers_from_a_broken_exchange(controller, fault):
    with closing(ThorlabsMDT69x("piezo", controller.address, visalib="@py", timeout=0.3)) as piezo:
        controller.pending_faults[fault] = 1
        with pytest.raises(InstrumentError):
            piezo.x(40)
        piezo.timeout(10)
        piezo.x(10)
        assert (controller.volts("x"), piezo.x()) == (10, pytest.approx(10, abs=2))


@pytest.mark.slow
@pytest.mark.parametrize("habit", ["firmware-1.06", "compatibility-mode", ""])
def test_it_connects_after_a_stray_byte(controller, habit):
    controller.habits, controller.pending_faults["stray-byte"] = {habit}, 1
    with closing(ThorlabsMDT69x("piezo", controller.address)) as piezo:
        piezo.x(30)
    assert (controller.volts("x"), controller.faults_struck["stray-byte"]) == (30, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("habit", "found"), [("max-set", "26.15"), ("master-scan", "33.15"), ("reads-high", "32.5")])
def test_an_output_that_is_a_few_volts_off_is_a_fault(controller, habit, found):
    controller.habits = {habit}
    with closing(ThorlabsMDT69x("piezo", controller.address)) as piezo:
        piezo._has_passed = lambda deadline: True
        with pytest.raises(InstrumentError, match=f"gives {found} V at x.*xmax and msenable.*read_back_v"):
            piezo.x(30)


@pytest.mark.slow
def test_a_reading_that_is_off_can_be_allowed_for(controller):
    controller.habits = {"reads-high"}
    with closing(ThorlabsMDT69x("piezo", controller.address, read_back_v=3)) as piezo:
        piezo.x(30)
    assert controller.volts("x") == 30


@pytest.mark.slow
def test_an_output_held_above_zero_is_not_called_safe_and_the_others_are_still_lowered(controller):
    controller.habits = {"min-set"}
    with closing(ThorlabsMDT69x("piezo", controller.address)) as piezo:
        piezo.x(30)
        piezo.y(30)
        piezo._has_passed = lambda deadline: True
        with pytest.raises(InstrumentError, match="where it was told 0 V"):
            piezo.make_safe()
    assert (controller.volts("x"), controller.volts("y")) == (4.5, 4.5)


@pytest.mark.slow
def test_limits_beyond_the_rear_switch_and_another_model_are_refused(controller):
    with pytest.raises(InputError, match="switch on its rear is at 75 V"):
        ThorlabsMDT69x("piezo", controller.address, limits_v=[0, 100], visalib="@py")
    controller.pending_faults["wrong-model"] = 1
    with pytest.raises(InstrumentError, match="not an MDT693B"):
        ThorlabsMDT69x("piezo", controller.address, visalib="@py")
