"""Each driver against the bytes that the published protocols give. No emulator of ours is involved."""

import struct
from types import SimpleNamespace

import pytest

from qcp_drivers import TDC1, ElliptecBus, InstrumentError, Keysight33500BModulator, NewportSMC100, ThorlabsAPT
from qcp_drivers._instruments import keysight, tdc1

IDENTITY = b"0IN0E1140000120241701016800023000\r\n"


def bus(address):
    return ElliptecBus("bus", address, mounts={"tap": 0}, visalib="@py")


def test_ell14_homes_moves_and_reads(transcript):
    mounts = bus(
        transcript(
            (b"0in", IDENTITY),
            (b"0ho0", b"0PO00000000\r\n"),
            (b"0ma00002300", b"0GS09\r\n0BS00\r\n1PO00000000\r\n0PO00002304\r\n"),
            (b"0ma00020D00", b"0POFFFFDD00\r\n"),
            (b"0gp", b"0POFFFFDD00\r\n"),
        )
    )
    mounts.tap.home()
    mounts.tap.angle(22.5)
    mounts.tap.angle(-22.5)
    assert mounts.tap.angle() == 337.5
    assert "11400001" in mounts.get_idn()["serial"]


def test_ell14_takes_its_scale_from_the_device(transcript):
    mounts = bus(transcript((b"0in", IDENTITY.replace(b"00023000", b"00040000")), (b"0ma00004000", b"0PO00004000\r\n")))
    mounts.tap.angle(22.5)
    assert mounts.tap.pulses_per_turn == 262_144


def test_ell14_retries_a_move_three_times(transcript):
    move = b"0ma00002300"
    short = (move, b"0PO00003089\r\n")
    mounts = bus(transcript((b"0in", IDENTITY), (move, b"0GS02\r\n"), (move, b"0PO00002300\r\n"), short, short, short))
    mounts.tap.angle(22.5)
    with pytest.raises(
        InstrumentError, match=r"tap \(ELL14 at .*address 0\) stopped at 31.20° instead of 22.50°, three"
    ):
        mounts.tap.angle(22.5)


@pytest.mark.parametrize(
    ("old", "new", "message"), [(b"IN0E", b"IN06", "ELL6"), (b"00023000", b"00000000", "0 pulses")]
)
def test_ell14_refuses_another_model_or_no_scale(transcript, old, new, message):
    with pytest.raises(InstrumentError, match=message):
        bus(transcript((b"0in", IDENTITY.replace(old, new))))


def test_tdc1_counts_only_the_words_of_its_own_gate(transcript, monkeypatch):
    monkeypatch.setattr(tdc1, "time", SimpleNamespace(time=lambda: 0, perf_counter=lambda: 0, sleep=lambda s: None))
    stale, name = struct.pack("<I", 77 << 5 | 0b1000), b"S-Fifteen TDC1\r\n"
    # The first word holds a line feed, at which a plain VISA read would stop.
    words = struct.pack("<3I", 0x0A << 8 | 0b0011, 500 << 5 | 0b10001, 1000 << 5 | 0b0100)
    end_gate = b"INPKT\r\nabort\r\nINPKT\r\n*IDN?\r\n"
    address = transcript(
        (b"\r\nINPKT\r\nabort\r\nINPKT\r\n", stale),
        (b"time 10001;time?\r\n", b"10001\r\n"),
        (b"*IDN?\r\n", name),
        (b"timestamp\r\nNEG -0.5\r\nSTATUS?\r\n", b"0000\r\n"),
        (end_gate, name),
        (end_gate, stale + name),
        (end_gate, name),
        (b"INPKT;time 0;counts?;\r\n", words[:6]),
        (end_gate, words[6:8] + name),
        (end_gate, words[8:] + name),
        (end_gate, name),
    )
    tags = TDC1("tagger", address, level=-0.5, visalib="@py").acquire(0.001)
    assert (tags.times_ps.tolist(), tags.channels.tolist()) == ([160_000, 160_000, 2_000_000], [1, 2, 3])


def test_33500b_sets_the_load_before_the_limits_and_confirms_each_level(transcript, monkeypatch):
    monkeypatch.setattr(keysight, "time", SimpleNamespace(time=lambda: 0))
    fine = b';+0,"No error"\n'
    level = b"SOUR1:VOLT:OFFS %s;*WAI;:SOUR1:VOLT:OFFS?;:SYST:ERR?\n"
    address = transcript(
        (b"\n*ESE 2;*ESE?;*IDN?\n", b"+2;Agilent Technologies,33512B,MY1,5.03\n"),
        (b"*CLS;:SOUR1:TRAC OFF;:SOUR2:TRAC OFF;:SOUR1:VOLT:COUP 0;:SOUR1:VOLT:COUP?;:SYST:ERR?\n", b"0" + fine),
        (b"*CLS;:OUTP1 0;:SOUR1:VOLT:LIM:STAT 0;:OUTP1:LOAD INF;:OUTP1:LOAD?;:SYST:ERR?\n", b"+9.9E+37" + fine),
        (
            b"SOUR1:FUNC DC;:SOUR1:VOLT:OFFS 0.0000;:SOUR1:VOLT:LIM:LOW -2;:SOUR1:VOLT:LIM:HIGH 3;"
            b":SOUR1:VOLT:LIM:STAT 1;:SOUR1:VOLT:OFFS?;:SYST:ERR?\n",
            b"+0.0E+00" + fine,
        ),
        (b"OUTP1 1;:OUTP1?;:SYST:ERR?\n", b"1" + fine),
        (b"SOURce1:FUNCtion?\n", b"DC\n"),
        (b"OUTPut1?\n", b"1\n"),
        (level % b"1.5000", b"+1.5E+00" + fine),
        (level % b"2.5000", b'+2.0E+00;-222,"Data out of range"\n'),
    )
    generator = Keysight33500BModulator("awg", address, limits_v=[-2, 3], visalib="@py")
    generator.ch1.level(1.5)
    for parameter in (generator.ch1.level, generator.ch1.offset):
        with pytest.raises(ValueError, match="between -2"):
            parameter(500)
    with pytest.raises(InstrumentError, match=r"awg .* Data out of range"):
        generator.ch1.level(2.5)


def test_k10cr1_sends_what_another_encoder_would(transcript):
    import thorlabs_apt_protocol as apt

    def reply(message, layout, *values):
        return struct.pack("<2H2B", message, struct.calcsize(layout), 0x81, 0x50) + struct.pack(layout, *values)

    def status(counts, bits):
        ask = apt.mot_ack_dcstatusupdate(*to) + apt.mot_req_statusupdate(*to, 1)
        return ask, reply(0x0481, "<HiiI", 1, counts, 0, bits)

    to, homed = (0x50, 0x01), 0x400
    homing = bytes.fromhex("40 04 0E 00 D0 01 01 00 02 00 01 00 27 7B 5E 04 55 55 08 00")
    set_up = [
        (apt.mod_set_chanenablestate(*to, 1, 1) + apt.mot_set_velparams(*to, 1, 0, 15_020, 73_291_090), b""),
        (apt.mot_set_genmoveparams(*to, 1, 0) + homing, b""),
        (apt.mot_req_velparams(*to, 1), reply(0x0415, "<H3i", 1, 0, 15_020, 73_291_090)),
        (apt.mot_req_homeparams(*to, 1), reply(0x0442, "<14s", homing[6:])),
    ]
    address = transcript(
        (apt.hw_no_flash_programming(*to) + apt.hw_stop_updatemsgs(*to), b"left over"),
        (apt.hw_req_info(*to), reply(0x0006, "<i8sH4B60s3H", 55_001_234, b"K10CR1", 16, 3, 0, 1, 0, b"", 1, 0, 1)),
        *set_up,
        status(0, 0),
        *set_up,
        (bytes.fromhex("43 04 01 00 50 01"), bytes.fromhex("44 04 01 00 01 50")),
        status(0, homed),
        status(0, homed),
        # 21.5° and then 22.5°, at 409,600 counts in 3°.
        (apt.mot_move_absolute(*to, 1, 2_935_467), reply(0x0464, "<HiiI", 1, 2_935_467, 0, homed)),
        status(2_935_467, homed),
        (apt.mot_move_absolute(*to, 1, 3_072_000), bytes.fromhex("64 04 01 00 00 00")),
        status(3_072_000, homed),
        (bytes.fromhex("65 04 01 02 50 01") + apt.mod_set_chanenablestate(*to, 1, 1), b""),
        status(3_072_000, homed),
    )
    mount = ThorlabsAPT("tap", address, model="K10CR1", visalib="@py")
    mount.home()
    mount.angle(22.5)
    mount.stop()
    assert mount.get_idn() == {"vendor": "Thorlabs", "model": "K10CR1", "serial": "55001234", "firmware": "1.0.3"}


def test_smc100_resets_homes_and_confirms_each_move(transcript):
    def state(code, position):
        return (b"2TS\r\n", b"2TS0000%s\r\n" % code), (b"2TP\r\n", b"2TP%s\r\n" % position)

    def order(command, error=b"@"):
        return (b"2TE\r\n", b"2TEA\r\n"), (b"2%s\r\n2TE\r\n" % command, b"2TE%s\r\n" % error)

    address = transcript(
        (b"2VE\r\n", b"12VE other\r\n2VE SMC_CC - Controller-driver version  3. 0. 2\r\n"),
        (b"2SL?\r\n", b"2SL-170\r\n"),
        (b"2SR?\r\n", b"2SR170\r\n"),
        (b"2HT?\r\n", b"2HT2\r\n"),
        *state(b"33", b"12.5"),
        (b"2RS\r\n2TS\r\n", b"2TS00000A\r\n"),
        (b"2VE\r\n", b"2VE SMC_CC\r\n"),
        *order(b"OR"),
        *state(b"1E", b"-3.0"),
        *state(b"32", b"0.0001"),
        *state(b"32", b"0.0001"),
        *order(b"VA20"),
        *order(b"PA-1.0000"),
        *state(b"28", b"-0.99"),
        *state(b"33", b"-1.0"),
        *order(b"PA0.0000"),
        *state(b"35", b"-5e-05"),
    )
    chain = NewportSMC100("chain", address, mounts={"tap": 2}, pause_s=0, visalib="@py")
    chain.make_ready()
    chain.tap.angle(0)
    with pytest.raises(ValueError, match="between -169"):
        chain.tap.angle(-169.5)
