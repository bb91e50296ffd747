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
        b"echo=0\r": b"[Echo Off]\r",
        b"id?\r": IDENTITY,
        b"vlimit?\r": b"[ 100]\r",
        b"xvoltage=12.500\r": b"",
        b"xvoltage?\r": b"[ 14.1]\r",
    }
    address = transcript(
        *((ask, ask * (ask == b"echo=0\r") + before + reply + after) for ask, reply in replies.items())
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
@pytest.mark.parametrize("habit", ["echo-stays-on", "one-channel", "limit-150"])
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
@pytest.mark.parametrize("fault", ["late", "silent", "garbage", "drop"])
def test_it_recovers_from_a_broken_exchange(controller, fault):
    with closing(ThorlabsMDT69x("piezo", controller.address, visalib="@py", timeout=0.3)) as piezo:
        controller.pending_faults[fault] = 1
        with pytest.raises(InstrumentError):
            piezo.x(40)
        piezo.timeout(10)
        piezo.x(10)
        assert (controller.volts("x"), piezo.x()) == (10, pytest.approx(10, abs=2))


@pytest.mark.slow
def test_limits_beyond_the_rear_switch_and_another_model_are_refused(controller):
    with pytest.raises(InputError, match="switch on its rear is at 75 V"):
        ThorlabsMDT69x("piezo", controller.address, limits_v=[0, 100], visalib="@py")
    controller.pending_faults["wrong-model"] = 1
    with pytest.raises(InstrumentError, match="not an MDT693B"):
        ThorlabsMDT69x("piezo", controller.address, visalib="@py")
