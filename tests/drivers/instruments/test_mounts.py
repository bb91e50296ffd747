"""One contract for every mount driver, and then what only the geared ones have. The plate is the judge."""

import time

import pytest
from qcodes.station import Station

from helpers import needs_posix
from qcp_drivers import InstrumentError, InstrumentTimeout, NewportSMC100, ThorlabsAPT
from qcp_drivers._bench.stopwatch import Stopwatch
from qcp_drivers._simulation.emulators.apt import APTEmulator
from qcp_drivers._simulation.emulators.smc100 import SMC100Emulator
from qcp_protocols import InputError

GEARED = ["K10CR1", "K10CR2", "KDC101", "TDC001", "SMC100"]
EVERY_MOUNT = ["ELL14", *GEARED]
ONE_OF_EACH_PROTOCOL = ["ELL14", "K10CR1", "SMC100"]


def deliver_at_once(instrument, device):
    """On a busy machine the emulator would get two requests together, whatever pause lay between them."""
    heard, receive, send = bytearray(), device.receive, instrument._send

    def send_and_wait(request, *meaning):
        due = len(heard) + len(request)
        send(request, *meaning)
        while len(heard) < due:
            time.sleep(0.0005)

    device.receive, instrument._send = lambda data: (receive(data), heard.extend(data)), send_and_wait


def ready(served, **options):
    instrument, mount = served.connect(**options)
    told = []
    instrument.on_recovery = told.append
    instrument.make_ready()
    return instrument, mount, told


@pytest.mark.slow
@pytest.mark.parametrize("pty", [False, pytest.param(True, marks=needs_posix)])
@pytest.mark.parametrize("kind", EVERY_MOUNT)
def test_the_plate_is_there_when_set_returns_from_whichever_side(serve_mount, kind, pty):
    served = serve_mount(kind, pty=pty)
    instrument, mount, told = ready(served)
    for angle in (45, 45.1, 22.5, 22.4, 0, 0, 160):
        mount.angle(angle)
        assert (served.plate_deg, mount.angle()) == pytest.approx((angle, angle), abs=0.005)
    instrument.make_safe()
    assert told == []
    assert "EMULATED" in str(instrument.IDN())
    assert instrument.name in Station(instrument, default=False).snapshot(update=True)["instruments"]
    with pytest.raises(ValueError, match="invalid"):
        mount.angle(1000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_MOUNT)
def test_another_device_and_a_dead_port_are_named(serve_mount, kind):
    served = serve_mount(kind)
    served.device.pending_faults["wrong-model"] = 1
    with pytest.raises(InstrumentError, match=r"tap .*Check the (bus )?address"):
        served.connect()
    served.server.close()
    with pytest.raises(InstrumentError, match="cannot be reached"):
        served.connect()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["late", "silent", "half", "garbage", "drop"])
@pytest.mark.parametrize("kind", ONE_OF_EACH_PROTOCOL)
def test_a_broken_reply_is_an_error_and_the_next_move_is_right(serve_mount, kind, fault):
    served = serve_mount(kind)
    _, mount, _ = ready(served)
    mount.angle(10)
    served.device.pending_faults[fault] = 1
    with pytest.raises(InstrumentError, match=r"tap|mounts"):
        mount.angle()
    mount.angle(5)
    assert (served.plate_deg, mount.angle()) == pytest.approx((5, 5), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "command"), [("ELL14", "`1gp`"), ("K10CR1", "0x0480"), ("SMC100", "`1TS`")])
def test_a_timeout_names_the_command_and_the_mount(serve_mount, kind, command):
    served = serve_mount(kind)
    _, mount = served.connect()
    served.device.pending_faults["silent"] = 1
    with pytest.raises(InstrumentTimeout, match=f"tap .* did not answer .*{command}"):
        mount.angle()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ONE_OF_EACH_PROTOCOL)
def test_a_mount_that_stops_short_is_moved_again_three_times_at_most(serve_mount, kind):
    served = serve_mount(kind)
    _, mount, told = ready(served)
    served.device.pending_faults["stop-short"] = 1
    mount.angle(30)
    assert (served.plate_deg, len(told)) == (pytest.approx(30, abs=0.005), 1)
    served.device.pending_faults["stop-short"] = 10
    with pytest.raises(InstrumentError, match=r"tap .* stopped at .* three times"):
        mount.angle(60)
    assert served.device.pending_faults["stop-short"] == 7


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("kind", ONE_OF_EACH_PROTOCOL)
def test_no_serial_setting_changes_once_there_is_traffic(serve_mount, kind, monkeypatch):
    instrument, mount = serve_mount(kind, pty=True).connect()
    changes = []
    monkeypatch.setattr(type(instrument._port), "_reconfigure_port", lambda *_, **__: changes.append(1))
    instrument.timeout(1.5)
    instrument.make_ready()
    mount.angle(20)
    assert changes == []
    expected = {"ELL14": (9600, False, False), "K10CR1": (115_200, True, False), "SMC100": (57_600, False, True)}
    assert (instrument._port.baudrate, instrument._port.rtscts, instrument._port.xonxoff) == expected[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["K10CR1", "SMC100"])
def test_without_the_approach_the_play_would_show(serve_mount, kind):
    served = serve_mount(kind)
    _, mount, _ = ready(served, approach_deg=0)
    mount.angle(40)
    mount.angle(20)
    assert (served.plate_deg, mount.angle()) == pytest.approx((20.4, 20), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fault", "words"),
    [
        ("K10CR1", "power-cut", "lost its home"),
        ("KDC101", "power-cut", "lost its home"),
        ("KDC101", "no-report", "never reported"),
        ("KDC101", "fault-notice", "Motor current limit"),
        ("KDC101", "stall", "still moving"),
        ("SMC100", "power-cut", "lost its home"),
        ("SMC100", "stuck", "a following error"),
        ("SMC100", "lost-home", "lost its home"),
        ("SMC100", "stall", "still moving"),
    ],
)
def test_a_geared_mount_recovers_and_says_from_what(serve_mount, kind, fault, words):
    served = serve_mount(kind)
    _, mount, told = ready(served)
    mount.angle(50)
    served.device.pending_faults[fault] = 1
    mount.angle(50.5)
    assert served.plate_deg == pytest.approx(50.5, abs=0.005)
    assert words in " ".join(told)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "habit"),
    [
        (kind, habit)
        for kind, emulator in (("TDC001", APTEmulator), ("SMC100", SMC100Emulator))
        for habit in emulator.HABITS
        if habit not in ("linear-stage", "home-in-place", "stops-off-target")
    ],
)
def test_every_reading_of_the_protocol_gives_the_same_moves(serve_mount, kind, habit):
    served = serve_mount(kind, speed=20)
    served.device.habits = {habit}
    instrument, mount = served.connect()
    told = []
    instrument.on_recovery = told.append
    deliver_at_once(instrument, served.device)
    for angle in (3, 2.9, 8):
        mount.angle(angle)
        assert served.plate_deg == pytest.approx(angle, abs=0.005)
    instrument.make_ready()
    assert (served.plate_deg, told) == (pytest.approx(0, abs=0.5), [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "habit", "words"), [("KDC101", "linear-stage", "a linear stage"), ("SMC100", "home-in-place", "HT1")]
)
def test_a_mount_whose_angles_would_be_wrong_is_refused(serve_mount, kind, habit, words):
    served = serve_mount(kind)
    served.device.habits = {habit}
    with pytest.raises(InstrumentError, match=words):
        served.connect()
    if kind == "KDC101":
        assert served.connect(check_stage=False)[1].angle() == 0


@pytest.mark.slow
def test_a_k10cr1_may_stop_a_little_off_its_target(serve_mount):
    served = serve_mount("K10CR1")
    served.device.habits = {"stops-off-target"}
    instrument, mount, told = ready(served, tolerance_deg=0.1)
    mount.angle(10)
    assert (served.plate_deg, told) == (pytest.approx(10.08, abs=0.005), [])
    instrument.close()
    with pytest.raises(InstrumentError, match="beyond its tolerance_deg"):
        ready(served)[1].angle(20)


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("kind", ["K10CR1", "SMC100"])
def test_an_adapter_that_holds_replies_back_is_found(serve_mount, kind):
    served = serve_mount(kind, pty=True)
    served.device.habits = {"ftdi-latency"}
    instrument, _ = served.connect()
    (found,) = instrument.port_assumptions()
    assert (found.holds, "latency timer" in found.found) == (False, True)
    assert instrument._latency(lambda: None).holds


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["K10CR1", "SMC100"])
def test_making_safe_stops_a_move_on_its_way(serve_mount, kind):
    served = serve_mount(kind, speed=10)
    # The table stands still when the PC does, or the move could end before it is stopped.
    stopwatch = Stopwatch(longest_step_s=0.03)
    served.clock.now = lambda: 10 * stopwatch.read()
    instrument, mount, _ = ready(served)
    for _ in mount.moving_to(160):
        if served.plate_deg > 5:
            break
    instrument.make_safe()
    stopped_at = served.plate_deg
    time.sleep(0.1)
    assert served.plate_deg == stopped_at < 100
    mount.angle(stopped_at - 0.2)
    assert served.plate_deg == pytest.approx(stopped_at - 0.2, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["K10CR1", "SMC100"])
def test_homing_without_end_is_stopped(serve_mount, kind):
    served = serve_mount(kind)
    instrument, mount = served.connect(home_timeout_s=0.1)
    served.device.pending_faults["endless-homing"] = 3
    with pytest.raises(InstrumentError, match=r"still homing after 0\.1 s, three times"):
        instrument.make_ready()
    assert not mount._state().moving


@pytest.mark.slow
def test_an_angle_is_not_made_up_after_a_power_cut_and_a_disabled_motor_is_enabled(serve_mount):
    served = serve_mount("K10CR1")
    _, mount, _ = ready(served)
    served.device._enabled = False
    mount.angle(30)
    assert served.plate_deg == pytest.approx(30)
    served.device._power_on(speed_deg_s=0)
    with pytest.raises(InstrumentError, match="its angle is unknown"):
        mount.angle()


@pytest.mark.slow
def test_apt_reports_go_on_past_fifty_moves_and_zero_speeds_are_mended_or_refused(serve_mount):
    served = serve_mount("K10CR1", speed=3000)
    served.device.pending_faults["zero-speed"] = 1
    instrument, mount, told = ready(served)
    for angle in range(1, 30):
        mount.angle(angle)
    assert (served.plate_deg, told) == (pytest.approx(29), [])
    instrument.close()
    servo = serve_mount("KDC101")
    servo.device.pending_faults["zero-speed"] = 1
    with pytest.raises(InstrumentError, match="homing speed of 0"):
        servo.connect()


@pytest.mark.parametrize(
    ("driver", "arguments", "words"),
    [
        (ThorlabsAPT, {"model": "PRM1Z8"}, "one of K10CR1"),
        (ThorlabsAPT, {"model": "K10CR1", "speed_deg_s": 20}, "at most 10"),
        (ThorlabsAPT, {"model": "KDC101", "approach_deg": -1}, "approach_deg"),
        (NewportSMC100, {"mounts": {"a": 1, "b": 1}}, "address of its own"),
        (NewportSMC100, {"mounts": {"a": 0}}, "from 1 to 31"),
        (NewportSMC100, {"mounts": {"a": 1}, "speed_deg_s": "fast"}, "speed_deg_s"),
    ],
)
def test_bad_arguments_are_refused_before_any_port_is_opened(driver, arguments, words):
    with pytest.raises(InputError, match=words):
        driver("mount", "no address", **arguments)


@pytest.mark.slow
def test_a_position_error_during_a_move_does_not_abort_it(serve_mount):
    # In real time this move takes over a second, so the driver asks for the status while it lasts.
    served = serve_mount("KDC101", speed=1)
    served.device.habits, served.device._homed = {"passing-position-error"}, True
    instrument, mount = served.connect(approach_deg=0)
    told = []
    instrument.on_recovery = told.append
    target_deg = mount.angle() + 8
    mount.angle(target_deg)
    assert (mount.angle(), told) == (pytest.approx(target_deg, abs=0.005), [])
