"""The drivers through real PyVISA, with the faults of the field."""

import socket
import time
from contextlib import nullcontext

import numpy as np
import pytest
from qcodes.station import Station

from helpers import needs_posix, wait_for
from qcp_drivers import TDC1, ElliptecBus, EventsLost, InstrumentError, InstrumentTimeout, Keysight33500BModulator
from qcp_drivers._bench.contract import Setting
from qcp_drivers._bench.detector import RateLimits
from qcp_drivers._bench.tag_detector import TagDetector
from qcp_protocols import Outcome
from qcp_protocols._tags.coincidences import Wiring

ANY = Setting({})
TRANSPORTS = [False, pytest.param(True, marks=needs_posix)]
QUICK = {"visalib": "@py", "timeout": 0.3}


def mounts_of(table):
    return ElliptecBus("bus", table.bus.address, mounts={"prepare": 0, "tap": 1, "analyzer": 2}, **QUICK)


def tagger_of(table):
    return TDC1("tagger", table.tagger.address, **QUICK)


def generator_of(table):
    return Keysight33500BModulator("awg", table.generator.address, limits_v=[-4, 4], channels=[1, 2], **QUICK)


def detector_of(table):
    limits = RateLimits(min_event_rate_hz=1000, max_rate_hz=2e6, patience_s=0.3)
    return TagDetector("tagger", tagger_of(table), Wiring(channels=table.channels, window_ns=8), limits, lambda: None)


@pytest.mark.slow
@pytest.mark.parametrize("make", [mounts_of, tagger_of, generator_of])
def test_every_driver_is_an_ordinary_qcodes_instrument(serve, make):
    instrument = make(serve())
    snapshot = Station(instrument, default=False).snapshot(update=True)["instruments"][instrument.name]
    assert snapshot["parameters"]["timeout"]["value"] == 0.3
    assert "EMULATED" in instrument.IDN()["serial"]
    assert instrument._port.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.slow
@pytest.mark.parametrize("make", [mounts_of, tagger_of, generator_of])
def test_a_dead_port_and_a_wrong_model_are_named(serve, make):
    table = serve()
    for device in (table.bus, table.tagger, table.generator):
        device.pending_faults["wrong-model"] = 1
    with pytest.raises(InstrumentError, match=r"Check the (bus )?address"):
        make(table)
    table.server.close()
    with pytest.raises(InstrumentError, match=r"127\.0\.0\.1.* cannot be reached"):
        make(table)


@pytest.mark.slow
@pytest.mark.parametrize("pty", TRANSPORTS)
@pytest.mark.parametrize("fault", ["late", "silent", "half", "garbage", "drop", "wrong-address"])
def test_a_broken_reply_never_answers_the_next_query(serve, fault, pty):
    table = serve(pty=pty)
    mounts = mounts_of(table)
    mounts.tap.angle(10)
    table.bus.pending_faults[fault] = 1
    with pytest.raises(InstrumentError, match="tap"):
        mounts.tap.angle()
    table.bus._mounts["1"].pulses = 7168
    assert mounts.tap.angle() == 18


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["mechanical-timeout", "stop-short", "busy", "button"])
def test_a_mount_recovers_by_itself(serve, fault):
    table = serve()
    mounts = mounts_of(table)
    table.bus.pending_faults[fault] = 1
    mounts.analyzer.angle(33)
    assert (table.bus.faults_struck[fault], table.tracks["analyzer"].value) == (1, pytest.approx(33, abs=0.01))


@pytest.mark.slow
def test_homing_may_take_longer_than_a_move(serve):
    table = serve()
    mounts = mounts_of(table)
    mounts.tap.angle(50)
    table.bus.pending_faults["slow-home"] = 1
    mounts.make_ready()
    assert table.tracks["tap"].value == 0


@pytest.mark.slow
@needs_posix
def test_a_serial_port_is_not_shared(serve):
    table = serve(pty=True)
    first = tagger_of(table)
    with pytest.raises(InstrumentError, match="no other program has the port"):
        TDC1("second", table.tagger.address, **QUICK)
    first.close()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["late", "silent", "half", "garbage", "drop"])
def test_the_generator_comes_back_with_its_load_even_after_a_power_cut(serve, fault):
    table = serve()
    generator = generator_of(table)
    generator.ch1.level(1.5)
    assert table.generator.volts(1) == 1.5
    table.generator.pending_faults[fault] = 1
    with pytest.raises(InstrumentError, match="awg"):
        generator.ch2.level(1)
    table.generator.power_cycle()
    generator.ch2.level(-3)
    assert [table.generator.volts(1), table.generator.volts(2)] == [1.5, -3]
    generator.make_safe()
    assert [table.generator.volts(1), table.generator.volts(2)] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("pty", TRANSPORTS)
def test_tags_that_pile_up_during_a_move_are_never_counted(serve, pty):
    table = serve(speed=1, pty=pty)
    mounts, detector = ElliptecBus("bus", table.bus.address, mounts={"analyzer": 2}, visalib="@py"), detector_of(table)
    table.tagger.pending_faults["stale"] = 1
    wait_for(lambda: table.tagger.faults_struck["stale"])
    first_tick = table.tagger._tick
    # Some 1,000 heralds then wait unread. Their photons went to detector I, as do half of those during the move.
    wait_for(lambda: (table.tagger._tick - first_tick) * 2e-9 > 0.1)
    mounts.analyzer.angle(45)
    assert set(detector.events(300, ANY)) == {Outcome.ZERO}


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 15, 22.5, 45])
def test_the_light_follows_a_mount_on_its_way(serve, angle):
    table = serve(speed=1)
    # A move from 0° to 45° that takes days, and has come as far as this angle.
    track = table.tracks["analyzer"]
    track._corners[0] = (-1e4 * angle - 1, 0.0)
    track.go(45, start=-1e4 * angle, end=1e4 * (45 - angle))
    outcomes = detector_of(table).events(2000, ANY)
    share = np.sin(np.radians(2 * angle)) ** 2
    assert np.mean(outcomes == Outcome.ZERO) == pytest.approx(share, abs=5 * np.sqrt(0.25 / 2000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "error"),
    [("slip", EventsLost), ("overflow", EventsLost), ("late", InstrumentTimeout), ("half", InstrumentTimeout)],
)
def test_a_broken_stream_is_a_fault_and_not_a_lost_photon(serve, fault, error):
    table = serve(speed=1000)
    detector = detector_of(table)
    table.tagger.pending_faults[fault] = 1
    with pytest.raises(error, match="tagger"):
        detector.events(5000, ANY)
    assert set(detector.events(5000, ANY)) == {Outcome.INCONCLUSIVE}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("dark", "the source is dark"),
        ("dead-inconclusive", r"detector inconclusive \(channel 4\) is dead"),
        ("flooded-phi", r"detector phi \(channel 3\) is flooded"),
    ],
)
def test_a_fault_of_the_light_gives_no_outcome(serve, fault, message):
    table = serve(speed=1000)
    detector = detector_of(table)
    table.tagger.break_for(fault)
    with pytest.raises(InstrumentError, match=message):
        detector.events(1, Setting({}, ("inconclusive",)))
    table.tagger.break_for(fault, 0)
    assert np.all(detector.events(50, Setting({}, ("inconclusive",))) == Outcome.INCONCLUSIVE)


@pytest.mark.slow
@pytest.mark.parametrize("is_late", [False, True])
def test_a_pc_that_stands_still_neither_makes_a_timeout_nor_hides_one(serve, is_late):
    table = serve()
    mounts, stalls = mounts_of(table), [0.6]
    mounts.tap.angle(18)
    read_some = mounts._read_some
    # The driver is held up for twice its timeout just after it has found nothing to read.
    mounts._read_some = lambda longest_s: (time.sleep(stalls.pop()) or b"") if stalls else read_some(longest_s)
    table.bus.pending_faults["late"] = int(is_late)
    with pytest.raises(InstrumentTimeout) if is_late else nullcontext():
        assert mounts.tap.angle() == 18
