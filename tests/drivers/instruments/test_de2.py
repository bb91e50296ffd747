"""The DE2's driver on a script of bytes and times."""

import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import qcp_lab
from helpers import example
from qcp_drivers import DE2, InstrumentError
from qcp_drivers._instruments.addresses import de2_counters
from qcp_drivers._simulation.emulators.de2 import DE2Emulator
from qcp_protocols import InputError

OPTIONS = {
    "inputs": {"herald": "A", "conclusive": "B", "inconclusive": "b′"},
    "coincidences": {"conclusive": 1, "inconclusive": 4},
}


def frame(first):
    return b"".join(bytes([(first + place) % 128, (first + place) // 128, 0, 0, 0]) for place in range(8)) + b"\xff"


@pytest.fixture
def reading(monkeypatch):
    """What the driver makes of bytes that come at these times after the call.

    `stall` is the reading of the clock, by its number, before which the PC stands still, and for how long.
    """

    def read(*script, duration_s=0.1, stall=(0, 0.0)):
        driver, clock, waiting = object.__new__(DE2), SimpleNamespace(now=0.0, readings=0), list(script)

        def now():
            clock.readings += 1
            clock.now += stall[1] if clock.readings == stall[0] else 0.0
            return clock.now

        def read_some(longest_s):
            if not waiting or waiting[0][0] > clock.now + longest_s:
                clock.now += longest_s + 1e-9
                return b""
            clock.now = max(clock.now, waiting[0][0])
            return b"".join([waiting.pop(0)[1] for at, _ in list(waiting) if at <= clock.now])

        monkeypatch.setattr("qcp_drivers._instruments.wire.time", SimpleNamespace(sleep=sleep_on(clock)))
        vars(driver).update(_stopwatch=SimpleNamespace(read=now), _timeout_s=2, _port=None, _bytes_passed=0)
        vars(driver).update(_read_some=read_some, _broken=False, _where="de2", _last_request="", _count_bytes=40)
        vars(driver).update(_places=de2_counters("de2", **OPTIONS), _frame_s=0.1, _torn=0, _unread=frame(1) * 3)
        return driver.counts(duration_s)

    return read


def sleep_on(clock):
    return lambda seconds: setattr(clock, "now", clock.now + seconds)


def test_the_makers_example_and_the_order_of_the_counters(reading):
    found = reading((0.05, frame(1)), (0.15, frame(1)), (0.25, bytes.fromhex("1E15000000") + frame(500)[5:]))
    assert found == {
        "herald": 2718,
        "conclusive_singles": 501,
        "inconclusive_singles": 503,
        "conclusive": 504,
        "inconclusive": 507,
    }


def test_no_frame_counts_whose_interval_began_before_the_call(reading):
    backlog = [(0.0, frame(1) * 50 + frame(1)[:20]), (0.01, frame(1)[20:]), (0.11, frame(2))]
    assert reading(*backlog, (0.21, frame(300)), (0.31, frame(400)), duration_s=0.2)["herald"] == 700
    held_up = [(0.03, frame(1) * 6)]
    assert reading(*held_up, (0.13, frame(2)), (0.23, frame(300)))["herald"] == 300


def emulated(call_s, stale):
    """The emulator's bytes, timed from the call. An interval has 1 herald if it began before that, and else 300."""
    clock = SimpleNamespace(now=lambda: now_s, speed=1.0)
    now_s, script = 0.0, []
    light = SimpleNamespace(window_s=1e-9, clicks=lambda start, *_: {"herald": np.arange(1 if start < call_s else 300)})
    device = DE2Emulator(clock, np.random.default_rng(0), light, {"herald": 0})
    device._switched_to = lambda key: [key]
    for number in range(1, 30):
        now_s = 0.100001 * number
        device.pending_faults["stale"] += stale if number == 6 else 0
        if data := device.due():
            script.append((now_s - call_s, data))
    return script


@pytest.mark.parametrize("stale", [0, 1, 2])
@pytest.mark.parametrize("stall_s", [0.0, 0.003, 0.15, 0.45])
def test_no_old_frame_counts_wherever_frames_are_held_up_or_the_pc_stands_still(reading, stale, stall_s):
    for call_s in np.arange(0.51, 1.3, 0.04):
        script = emulated(call_s, stale)
        for at in range(1, 25) if stall_s else [0]:
            assert reading(*script, stall=(at, stall_s))["herald"] == 300, (call_s, at)


def test_held_up_frames_may_come_in_pieces(reading):
    pieces = [(0.2 + 0.016 * number, frame(1)) for number in range(6)]
    assert reading(*pieces, (0.38, frame(2)), (0.48, frame(300)))["herald"] == 300


@pytest.mark.slow
@pytest.mark.parametrize("pty", [False] if sys.platform == "win32" else [False, True])
def test_a_design_with_15_counters_at_9600_baud(pty):
    options = OPTIONS | {"coincidences": {"conclusive": 11, "inconclusive": 5}, "counters": 15, "baud_rate": 9600}
    config = example("teaching", instruments__devices__counter__init=options)
    with qcp_lab.emulate(config, speed=5, pty=pty) as served:
        address = served.config.instruments.devices["counter"].address
        with closing(DE2("de2", address, frame_s=0.02, **options)) as counter:
            found = counter.counts(0.5)
            assert counter.first_contact()[0].claim == "Every frame has 76 bytes"
        # Half a second of 10,000 heralds a second, a fifth of which have a click. Both within five deviations.
        assert found["herald"] == pytest.approx(5000, abs=355)
        assert found["conclusive"] + found["inconclusive"] == pytest.approx(1000, abs=160)
        mistakes = [OPTIONS | {"baud_rate": 9600}]
        if pty:
            mistakes.append(options | {"baud_rate": 19_200})
        for mistaken in mistakes:
            with pytest.raises(InstrumentError, match="`counters` and `baud_rate`"):
                DE2("de2", address, frame_s=0.02, **mistaken)


@pytest.mark.parametrize("wrong", [{"counters": 9}, {"counters": "15"}, {"baud_rate": 1200}, {"baud_rate": "fast"}])
def test_a_design_that_cannot_be_is_refused(wrong):
    with pytest.raises(InputError, match=f"{next(iter(wrong))} must be"):
        DE2("de2", "unused", **OPTIONS | wrong)


@pytest.mark.parametrize("torn", [frame(9)[3:], b"\x00" + frame(9), frame(9)[:-1] + frame(9), b"\x80" + frame(9)[1:]])
def test_a_torn_frame_never_counts(reading, torn):
    assert reading((0.05, frame(1)), (0.15, frame(1)), (0.25, torn), (0.45, frame(300)))["herald"] == 300


def test_another_device_and_a_silent_one_are_named(reading):
    with pytest.raises(InstrumentError, match="whole frames of a DE2"):
        reading((0.05, b"no end mark " * 100))
    with pytest.raises(InstrumentError, match="did not answer"):
        reading()


@pytest.mark.parametrize(
    "wrong", [{"inputs": {"herald": "A", "conclusive": "A", "inconclusive": "B"}}, {"coincidences": {"conclusive": 5}}]
)
def test_wiring_that_cannot_be_is_refused(wrong):
    with pytest.raises(InputError, match="of its own"):
        DE2("de2", "unused", **OPTIONS | wrong)
