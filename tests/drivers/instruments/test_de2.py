"""The DE2's driver on a script of bytes and times."""

from types import SimpleNamespace

import pytest

from qcp_drivers import DE2, InstrumentError
from qcp_drivers._instruments import de2
from qcp_drivers._instruments.addresses import de2_counters
from qcp_protocols import InputError

OPTIONS = {
    "inputs": {"herald": "A", "conclusive": "B", "inconclusive": "b′"},
    "coincidences": {"conclusive": 1, "inconclusive": 4},
}


def frame(first):
    return b"".join(bytes([(first + place) % 128, (first + place) // 128, 0, 0, 0]) for place in range(8)) + b"\xff"


@pytest.fixture
def reading(monkeypatch):
    """What the driver makes of bytes that come at these times after the call."""

    def read(*script, duration_s=0.1):
        driver, clock, waiting = object.__new__(DE2), SimpleNamespace(now=0.0), list(script)

        def receive(deadline):
            if not waiting or waiting[0][0] > deadline:
                raise TimeoutError
            clock.now = max(clock.now, waiting[0][0])
            return waiting.pop(0)[1]

        monkeypatch.setattr(de2, "time", SimpleNamespace(monotonic=lambda: clock.now))
        vars(driver).update(_stopwatch=SimpleNamespace(read=lambda: clock.now), _timeout_s=2)
        vars(driver).update(_receive=receive, _broken=False, _where="de2", _last_request="")
        vars(driver).update(_places=de2_counters("de2", **OPTIONS), _frame_s=0.1, _torn=0, _unread=frame(1) * 3)
        return driver.counts(duration_s)

    return read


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
