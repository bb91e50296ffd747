"""Our emulators against clients that other people wrote."""

import pytest

from helpers import needs_posix, wait_for


@pytest.mark.slow
@needs_posix
def test_elliptec(serve):
    import elliptec

    table = serve(pty=True)
    with elliptec.Controller(table.bus.port, debug=False) as controller:
        mount = elliptec.Rotator(controller, address="1", debug=False)
        mount.home()
        mount.set_angle(22.5)
        mount.shift_angle(-2.5)
        assert mount.get_angle() == pytest.approx(20, abs=0.01)
    assert [track.value for track in table.tracks.values()] == pytest.approx([0, 20, 0], abs=0.01)


@pytest.mark.slow
@needs_posix
def test_thorlabs_elliptec(serve):
    from thorlabs_elliptec import ELLx

    table = serve(pty=True)
    mount = ELLx(serial_port=table.bus.port, device_id=2)
    try:
        mount.move_absolute(45, blocking=True)
        wait_for(lambda: mount.get_position() == pytest.approx(45, abs=0.01), 10)
        assert "ELL14" in mount.model_number
    finally:
        mount.close()
    assert table.tracks["analyzer"].value == pytest.approx(45, abs=0.01)


@pytest.mark.slow
@needs_posix
def test_s15lib(serve):
    from S15lib.instruments import TimestampTDC1

    table = serve(speed=1, pty=True)
    tagger = TimestampTDC1(table.tagger.port, level="TTL")
    heralds, zero, phi, inconclusive = tagger.get_counts(0.2)
    # With all plates at 0° every photon reaches detector I. Five standard deviations of 2,000 are 224.
    assert (heralds, zero, phi, inconclusive) == (pytest.approx(2000, abs=224), 0, 0, heralds)
    assert tagger.get_counts_and_coincidences(0.2)[5] == pytest.approx(2000, abs=224)
    times_ns, patterns = tagger.get_timestamps(0.3)
    events = [time for time, pattern in zip(times_ns, patterns, strict=True) if pattern == "1001"]
    assert len(events) > 100
    assert (events[-1] - events[0]) / len(events) == pytest.approx(1e5, rel=5 / len(events) ** 0.5)
    tagger._com.close()


@pytest.mark.slow
def test_qcodes_33500b_driver_falls_into_the_doubling_trap(serve):
    from qcodes.instrument_drivers.Keysight import Keysight33512B

    table = serve()
    generator = Keysight33512B("awg", table.generator.address, visalib="@py", silent=True)
    generator.ch2.function_type("DC")
    generator.ch2.offset(1.25)
    generator.ch2.output("ON")
    assert (generator.ch2.offset(), generator.error()[0], table.generator.volts(2)) == (1.25, 0, 2.5)
    generator.ch2.offset(500)
    assert generator.error()[0] == -222


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("model", ["KDC101", "TDC001"])
def test_thorlabs_apt_device(serve_mount, model):
    import thorlabs_apt_device

    served = serve_mount(model, pty=True)
    mount = getattr(thorlabs_apt_device, model)(serial_port=served.port, home=False)
    try:
        mount.home()
        wait_for(lambda: mount.status["homed"], 10)
        mount.move_absolute(43_192)
        wait_for(lambda: mount.status["position"] == 43_192, 10)
        assert mount.velparams["max_velocity"] == 429_417
    finally:
        mount.close()
        # It closes in a thread of its own.
        wait_for(lambda: not mount._thread.is_alive(), 10)
    assert served.plate_deg == pytest.approx(22.5, abs=0.001)


@pytest.fixture
def qmi_context():
    from qmi.core.context import QMI_Context

    # It is never started, so it opens no socket.
    return QMI_Context("test")


@pytest.mark.slow
@needs_posix
def test_qmi_k10cr1(serve_mount, qmi_context):
    from qmi.instruments.thorlabs.k10cr1 import Thorlabs_K10CR1

    served = serve_mount("K10CR1", pty=True)
    mount = Thorlabs_K10CR1(qmi_context, "mount", f"serial:{served.port}")
    mount.open()
    try:
        mount.move_home()
        wait_for(lambda: served.device._homed)
        mount.move_absolute(22.5)
        wait_for(lambda: served.plate_deg == pytest.approx(22.5))
        assert mount.get_absolute_position() == pytest.approx(22.5)
    finally:
        mount.close()


@pytest.mark.slow
@needs_posix
def test_qmi_smc100(serve_mount, qmi_context, monkeypatch):
    from qmi.instruments.newport.actuators import LinearActuator
    from qmi.instruments.newport.smc_100cc import Newport_SMC100CC

    served, stage = serve_mount("SMC100", pty=True), LinearActuator(-200, 200, 20, 0, 0, 0, 0)
    monkeypatch.setattr(Newport_SMC100CC, "COMMAND_EXEC_TIME", 0.05)
    mount = Newport_SMC100CC(qmi_context, "mount", f"serial:{served.port}", "1", {1: stage})
    mount.open()
    try:
        assert mount.get_positioner_error_and_state() == ([], "NOT REFERENCED from RESET")
        mount.home_search()
        mount.move_absolute(22.5)
        assert (mount.get_position(), mount.get_positioner_error_and_state()[1]) == (22.5, "READY from MOVING.")
        with pytest.raises(Exception, match="Error G"):
            mount.move_absolute(190)
    finally:
        mount.close()
    assert served.plate_deg == pytest.approx(22.5)
