"""Where no source says what a TDC1 or a 33500B does, the drivers are right under each reading."""

import socket
import struct

import numpy as np
import pytest

from helpers import wait_for
from qcp_drivers import TDC1, EventsLost, Keysight33500BModulator, trace
from qcp_drivers._simulation.emulators.tdc1 import TDC1Emulator

QUICK = {"visalib": "@py", "timeout": 1}


def raw_exchange(table, request, seconds=0.0049):
    """The gate is ended once this much light has been streamed."""
    first_tick = table.tagger._tick
    with socket.create_connection(("127.0.0.1", int(table.tagger.address.split("::")[2]))) as connection:
        connection.sendall(request)
        wait_for(lambda: (table.tagger._tick - first_tick) * 2e-9 >= seconds)
        connection.sendall(b"abort\r\n*IDN?\r\n")
        data = b""
        while not data.endswith(b"EMULATED\r\n"):
            data += connection.recv(1 << 20)
    return data.removesuffix(b"TDC1 EMULATED\r\n")


@pytest.mark.slow
@pytest.mark.parametrize("habit", [None, *TDC1Emulator.HABITS])
def test_no_gate_holds_a_tag_of_the_setting_before(serve, habit):
    table = serve(speed=1)
    table.tagger.habits = {habit} - {None}
    tagger = TDC1("tagger", table.tagger.address, **QUICK)
    for gate in range(20):
        # At 0° all light reaches input 4, and at 45° input 2.
        angle, lit, dark = (45, 2, 4) if gate % 2 else (0, 4, 2)
        now = table.tagger.clock.now()
        table.tracks["analyzer"].go(angle, start=now, end=now)
        # On a busy machine the emulator may get both ends of a gate at once, and the gate is then nearly empty.
        gates = (tagger.acquire(0.003) for _ in range(100))
        tags = next(one for one in gates if len(one.on(lit)) + len(one.on(dark)))
        assert (len(tags.on(lit)) > 0, len(tags.on(dark))) == (True, 0)
    failed = [one.claim for one in tagger.first_contact() if not one.holds]
    expected = {"lagging-tags": ["No tag comes after the end of its gate"], "no-status": ["It has an overflow flag"]}
    assert failed == expected.get(habit, [])


@pytest.mark.slow
@pytest.mark.parametrize("lag_s", [0.008, 0.06])
def test_tags_that_begin_to_come_late_stay_with_their_own_gate(serve, lag_s):
    table = serve(speed=1)
    tagger = TDC1("tagger", table.tagger.address, **QUICK)
    for _ in range(8):
        tagger.acquire(0.002)
    # A gate that is truly empty must not teach the driver to trust the next empty one.
    table.tagger.break_for("dark")
    tagger.acquire(0.002)
    table.tagger.break_for("dark", 0)
    table.tagger.habits, table.tagger.lag_s = {"lagging-tags"}, lag_s
    for angle, dark in [(45, 4), (0, 2)] * 4:
        now = table.tagger.clock.now()
        table.tracks["analyzer"].go(angle, start=now, end=now)
        assert not len(tagger.acquire(0.002).on(dark))


@pytest.mark.slow
def test_the_emulator_plays_those_readings(serve):
    table = serve(speed=1)
    assert raw_exchange(table, b"TTL;mode?;level?\r\n", 0) == b"0 1.600\r\n"
    table.tagger.habits = {"separate-replies"}
    assert raw_exchange(table, b"mode?;level?\r\n", 0) == b"0\r\n1.600\r\n"
    # A gate of 5 ms has some 50 words, which fill no packet.
    short_gate = b"timestamp;time 5;counts?\r\n"
    assert raw_exchange(table, short_gate) == b""
    assert len(raw_exchange(table, b"INPKT\r\n", 0)) > 40
    table.tagger.habits = {"dropped-tail"}
    assert raw_exchange(table, short_gate) + raw_exchange(table, b"INPKT\r\n", 0) == b""


@pytest.mark.slow
def test_fillers_come_only_in_the_dark_and_have_input_1_set(serve):
    table = serve(speed=1)
    table.tagger.habits = {"prompt-tail"}
    gate = b"timestamp;time 0;counts?\r\n"
    assert not (np.frombuffer(raw_exchange(table, gate, 0.3), "<u4") & 0x10).any()
    table.tagger.break_for("dark")
    assert {word & 0x1F for (word,) in struct.iter_unpack("<I", raw_exchange(table, gate, 0.45))} == {0x11}


@pytest.mark.slow
@pytest.mark.parametrize(("habits", "words"), [(set(), "status 0010"), ({"no-status"}, "a hole")])
def test_an_overflow_is_seen_with_a_flag_or_without_and_does_not_last(serve, habits, words):
    table = serve(speed=1000)
    table.tagger.habits = habits
    tagger = TDC1("tagger", table.tagger.address, **QUICK)
    table.tagger.pending_faults["overflow"] = 1
    with pytest.raises(EventsLost, match=words):
        tagger.acquire(0.01)
    assert len(tagger.acquire(0.01).times_ps) > 100


@pytest.mark.slow
def test_the_trace_holds_the_timed_bytes_and_shows_that_no_query_is_chained(serve, tmp_path):
    table = serve()
    with trace(tmp_path / "bytes.txt"):
        tagger = TDC1("tagger", table.tagger.address, **QUICK)
        tagger.acquire(0.001)
    tagger.acquire(0.001)
    lines = [line.split(maxsplit=3) for line in (tmp_path / "bytes.txt").read_text().splitlines()[1:]]
    times, sent = [float(line[0]) for line in lines], [line[3] for line in lines if line[1:3] == ["tagger", ">"]]
    assert times == sorted(times)
    assert (sum("counts?" in request for request in sent), max(request.count("?") for request in sent)) == (1, 1)
    assert ["tagger", "<", r"b'TDC1 EMULATED\r\n'"] in [line[1:] for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "channels"),
    [("33509B", 1), ("33510B", 2), ("33511B", 1), ("33519B", 1), ("33520B", 2), ("33521B", 1), ("33522B", 2)],
)
def test_every_33500b_connects_under_its_own_name(serve, model, channels):
    table = serve()
    table.generator.model = model
    generator = Keysight33500BModulator("awg", table.generator.address, limits_v=[-4, 4], **QUICK)
    generator.ch1.level(1.5)
    assert (generator.IDN()["model"], generator.num_channels, table.generator.volts(1)) == (model, channels, 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("left_on", ["coupled", "tracking"])
def test_one_modulator_never_follows_the_other(serve, left_on):
    table = serve()
    setattr(table.generator, left_on, True)
    generator = Keysight33500BModulator("awg", table.generator.address, limits_v=[-4, 4], channels=[1, 2], **QUICK)
    generator.ch1.level(1)
    generator.ch2.level(-2)
    assert [table.generator.volts(1), table.generator.volts(2)] == [1, -2]
