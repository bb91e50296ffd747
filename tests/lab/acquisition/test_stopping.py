"""Real processes, real signals and injected faults."""

import json
import signal
import time
from pathlib import Path

import pandas as pd
import pytest

import qcp_lab
from helpers import (
    UNSEEDED_LEVEL,
    cli,
    cli_json,
    config,
    counts,
    example,
    needs_posix,
    plausible,
    saved,
    start,
    wait_for,
)
from qcp_drivers._simulation.emulators import ell14, keysight
from qcp_drivers._simulation.mock import MockBench
from qcp_lab._acquisition.changes import _differences
from qcp_lab._acquisition.views import _Balanced
from qcp_lab._planning.setup import load_setup
from soak import soak

pytestmark = needs_posix
IMPATIENT = {
    "run__attempts": 2,
    "instruments__detector__patience_s": 0.2,
    "instruments__devices__mounts__init__timeout": 0.25,
    "instruments__devices__mounts__init__home_timeout_s": 0.25,
    "instruments__devices__tagger__init__timeout": 0.25,
}


def volts(emulation):
    return [emulation._devices[name].volts(channel) for name in ("source_awg", "awg") for channel in (1, 2)]


def signal_at(trials, number=signal.SIGINT):
    return lambda progress: progress.trials >= trials and signal.raise_signal(number)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signals", "schedule"),
    [([signal.SIGINT], "stream"), ([signal.SIGTERM], "batched"), ([signal.SIGINT] * 6, "stream")],
)
def test_a_signal_stops_safely_and_says_how_to_resume(signals, schedule):
    endless = example("fast", run__trials=10**6, run__block_trials=500, run__schedule=schedule)
    with qcp_lab.emulate(endless, speed=20) as emulation:
        emulation.write("e.yaml")
        process = start("run", "e.yaml", "--json")
        before = wait_for(saved)
        assert "in use by another qcp-lab" in cli("check", "e.yaml").stderr
        for number in signals:
            process.send_signal(number)
            time.sleep(0.002)
        out, error = process.communicate(timeout=60)
        assert volts(emulation) == [0] * 4
    (result,) = qcp_lab.analyze("qcp.db")
    assert (process.returncode, result.status, "Traceback" in error) == (130, "interrupted", False)
    assert "qcp-lab resume" in error
    assert json.loads(out)["runs"][0]["trials"] == result.trials >= before


@pytest.mark.slow
def test_a_signal_while_homing_leaves_a_run_at_trial_0_that_resumes():
    with qcp_lab.emulate(example("motorised", run__trials=300), speed=2000) as emulation:
        emulation._devices["mounts"].late_s = 1
        emulation.inject("mounts", "slow-home")
        emulation.write("e.yaml")
        process = start("run", "e.yaml")
        wait_for(lambda: emulation.faults_struck.get("slow-home"))
        process.terminate()
        assert "0 trials are saved" in process.communicate(timeout=60)[1]
        assert "no finished trial" in cli("analyze", "qcp.db", "--report", "r.html").stdout
        (run,) = cli_json("resume", "qcp.db")["runs"]
    assert (process.returncode, run["trials"], run["status"], run["run_id"]) == (130, 300, "completed", 1)


@pytest.mark.slow
def test_after_a_kill_the_run_is_not_live_and_the_next_start_is_safe_first(monkeypatch):
    # With the change at 1, the source's modulator is never at 0 V during the run.
    with qcp_lab.emulate(
        example("fast", run__trials=600, run__schedule="stream", run__change_point=1), speed=20
    ) as emulation:
        emulation.write("e.yaml")
        process = start("run", "e.yaml")
        before = wait_for(saved)
        assert qcp_lab.analyze("qcp.db")[0].status == "running"
        process.kill()
        process.communicate()
        (killed,) = qcp_lab.analyze("qcp.db")
        assert (killed.status, killed.trials >= before, any(volts(emulation))) == ("interrupted", True, True)

        emulation.inject("tagger", "wrong-model", times=99)
        assert cli("resume", "qcp.db").exit_code == 1
        assert volts(emulation) == [0] * 4
        emulation.inject("tagger", "wrong-model", times=0)
        with monkeypatch.context() as patch:
            patch.setattr(keysight, "SERIAL", "ANOTHER")
            assert "The bench has changed: source_awg" in cli("resume", "qcp.db").stderr

    with qcp_lab.emulate(example("fast"), speed=20) as elsewhere:
        addresses = {name: device.address for name, device in elsewhere.config.instruments.devices.items()}
        (result,) = qcp_lab.resume("qcp.db", addresses=addresses)
    assert (result.trials, result.status, result.agrees, result.guid) == (600, "completed", True, killed.guid)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["stream", "batched"])
def test_a_sweep_resumes_twice_over_to_exactly_its_target(schedule, monkeypatch):
    monkeypatch.setattr("qcp_lab._acquisition.stream._SAVE_EVERY_PHOTONS", 3000)
    sweep = config(overlap=[0.3, 0.5, 0.7], run__schedule=schedule, run__change_point="balanced", bench__efficiency=0.8)
    with pytest.raises(qcp_lab.RunInterrupted, match="--run 1"):
        qcp_lab.run(sweep, progress=signal_at(0))
    for trials in (1, 1000):
        with pytest.raises(qcp_lab.RunInterrupted):
            qcp_lab.resume("logs/qcp.db", progress=signal_at(trials, signal.SIGTERM))
    results = qcp_lab.resume("logs/qcp.db", run_id=2)
    before = Path("logs/qcp.db").read_bytes()
    for again in (qcp_lab.resume("logs/qcp.db"), qcp_lab.analyze("logs/qcp.db")):
        assert [(*counts(r), r.retried) for r in again] == [(*counts(r), r.retried) for r in results]
    assert Path("logs/qcp.db").read_bytes() == before
    assert [(result.trials, result.p_value > 1e-4) for result in results] == [(2000, True)] * 3
    assert (len(results[0].provenance["parts"]), set(results[0].by_change_point().trials)) == (4, {250})


def test_a_resumed_run_repeats_no_random_numbers():
    with pytest.raises(qcp_lab.RunInterrupted):
        qcp_lab.run(config(run__change_point=4, run__block_trials=1000), progress=signal_at(1000))
    qcp_lab.resume("logs/qcp.db")
    qcp_lab.export("logs/qcp.db", "t.csv")
    first = pd.read_csv("t.csv", comment="#").query("position == 1").outcome.to_numpy()
    # The first outcome is 0 with probability 1 − c·x(1) = 0.4409, so two independent ones match half of the time.
    assert plausible(int((first[:1000] == first[1000:]).sum()), 1000, 0.4409**2 + 0.5591**2)


def test_a_broken_block_is_dropped_whole_and_a_broken_trial_too(monkeypatch):
    # Balancing puts a Python call into each photon of `stream`, and with these detectors discards next to none.
    keys = {"run__balance_detectors": True, "bench__efficiency": {"zero": 1 - 1e-9}}
    for schedule, owner, method, calls in (("batched", MockBench, "events", 45), ("stream", _Balanced, "event", 500)):
        real, made = getattr(owner, method), []

        def impatient(*arguments, real=real, made=made, calls=calls):
            made.append(1)
            if len(made) == calls:
                signal.raise_signal(signal.SIGINT)
                signal.raise_signal(signal.SIGINT)
            return real(*arguments)

        monkeypatch.setattr(owner, method, impatient)
        with pytest.raises(qcp_lab.RunInterrupted):
            qcp_lab.run(config(run__schedule=schedule, **keys))
    in_blocks, in_stream = qcp_lab.analyze("logs/qcp.db")
    assert in_blocks.trials == 500
    assert 493 <= in_stream.photons < 500


@pytest.mark.slow
@pytest.mark.parametrize(("calibrated", "offset"), [(True, 3), (True, 90), (False, 3)])
def test_a_realigned_bench_is_not_resumed(calibrated, offset):
    if calibrated:
        qcp_lab.calibrate(config())
    with pytest.raises(qcp_lab.RunInterrupted):
        qcp_lab.run(config(), progress=signal_at(500))
    qcp_lab.calibrate(config(mock__offsets_deg={"tap": offset}))
    with pytest.raises(qcp_lab.InputError, match="zero of tap"):
        qcp_lab.resume("logs/qcp.db")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "fault"),
    [
        *(
            ("mounts", fault)
            for fault in ell14.ElliptecEmulator.FAULTS
            if fault not in ("busy", "button", "slow-home", "wrong-model", "zero-scale")
        ),
        *(("tagger", fault) for fault in ("late", "silent", "half", "garbage", "drop", "slip", "overflow")),
    ],
)
def test_a_passing_fault_is_recorded_and_leaves_no_trace_in_the_outcomes(device, fault):
    # Every herald clicks on this bench, so a fault that became an outcome would show as a retry.
    perfect = {"bench": {"window_ns": 10}, "mock": {"afterpulse": 0, "position_error_deg": 0}, "protocol__n": 3}
    with qcp_lab.emulate(example("motorised", **(IMPATIENT | perfect | {"run__attempts": 5})), speed=2000) as emulation:
        (result,) = qcp_lab.run(
            emulation.config, progress=lambda p: p.trials == 500 and emulation.inject(device, fault)
        )
        assert emulation.faults_struck == {fault: 1}
    assert (result.trials, result.retried, result.wrong, result.aborted) == (2000, 0, 0, 0)
    assert result.fault_count >= 1
    assert any(("ELL14" if device == "mounts" else "tagger") in message for _, message in result.faults)
    assert qcp_lab.analyze("qcp.db")[0].fault_count == result.fault_count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "fault", "words"),
    [
        ("mounts", "silent", "ELL14.* did not answer"),
        ("mounts", "no-report", "ELL14.* did not answer"),
        ("mounts", "stop-short", "ELL14.* stopped at"),
        ("tagger", "slip", "tagger.* slipped"),
        ("tagger", "dark", "tagger: the source is dark"),
        ("tagger", "dead-phi", "tagger: detector phi.* is dead"),
        ("tagger", "flooded-zero", "tagger: detector zero.* is flooded"),
    ],
)
def test_a_lasting_fault_stops_the_run_with_the_devices_name(device, fault, words):
    with qcp_lab.emulate(example("motorised", protocol__n=3, **IMPATIENT), speed=2000) as emulation:
        with pytest.raises(qcp_lab.RunFailed, match=f"{words}.*500 trials are saved"):
            qcp_lab.run(
                emulation.config, progress=lambda p: p.trials == 500 and emulation.inject(device, fault, times=10**6)
            )
        (failed,) = qcp_lab.analyze("qcp.db")
        assert (failed.status, failed.trials, failed.fault_count >= 2) == ("failed", 500, True)
        emulation.inject(device, fault, times=0)
        (result,) = qcp_lab.resume("qcp.db")
    assert (result.trials, result.agrees) == (2000, True)


@pytest.mark.slow
def test_wrong_delays_stop_a_run_before_it_fills_with_accidentals():
    delays = dict.fromkeys(("zero", "phi", "inconclusive"), 50)
    late = example("motorised", mock__delays_ns=delays, run__trials=4, **IMPATIENT)
    with qcp_lab.emulate(late, speed=2000) as emulation, pytest.raises(qcp_lab.RunFailed, match="delays are wrong"):
        qcp_lab.run(emulation.config)


@pytest.mark.slow
def test_absent_instruments_never_fall_back_to_the_mock():
    with qcp_lab.emulate(example("motorised", **IMPATIENT)) as emulation:
        emulation.write("e.yaml")
    found = cli_json("run", "e.yaml", exit_code=1)
    assert "mounts (TCPIP::127.0.0.1" in found["error"]
    assert (found["runs"][0]["trials"], found["runs"][0]["status"]) == (0, "failed")


@pytest.mark.slow
def test_a_short_soak(tmp_path):
    found = soak(tmp_path, photons=30_000, faults=20, kills=2)
    assert found.problems(UNSEEDED_LEVEL) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["apt", "smc100"])
def test_a_short_soak_on_geared_mounts(tmp_path, name):
    found = soak(tmp_path, photons=6_000, faults=8, kills=1, config=name, blocks=4)
    assert found.problems(UNSEEDED_LEVEL) == []


@pytest.mark.slow
def test_resume_mentions_a_newer_calibration(caplog):
    qcp_lab.calibrate(config())
    with pytest.raises(qcp_lab.RunInterrupted):
        qcp_lab.run(config(), progress=signal_at(500))
    newer = qcp_lab.calibrate(config(mock__visibility=0.9))
    (result,) = qcp_lab.resume("logs/qcp.db")
    assert all(newer.path.name in text for text in (caplog.text, result.notes[0]))


@pytest.mark.slow
def test_a_resume_that_is_refused_does_not_keep_its_address():
    with qcp_lab.emulate(example("motorised", **IMPATIENT), speed=2000) as emulation:
        devices = emulation.config.instruments.devices
        with pytest.raises(qcp_lab.RunInterrupted):
            qcp_lab.run(emulation.config, progress=signal_at(500))
        with pytest.raises(qcp_lab.RunFailed):
            qcp_lab.resume("qcp.db", addresses={"mounts": devices["tagger"].address})
        with pytest.raises(qcp_lab.RunInterrupted):
            qcp_lab.resume("qcp.db", progress=signal_at(1000))
    with qcp_lab.emulate(example("motorised"), speed=2000) as elsewhere:
        moved = {name: device.address for name, device in elsewhere.config.instruments.devices.items()}
        with pytest.raises(qcp_lab.RunInterrupted):
            qcp_lab.resume("qcp.db", addresses=moved, progress=signal_at(1500))
        assert qcp_lab.resume("qcp.db")[0].trials == 2000


@pytest.mark.parametrize(("late_ns", "difference"), [(0.9, None), (1.1, "delay of phi"), (-1.1, "delay of phi")])
def test_a_delay_that_has_moved_by_a_quarter_of_the_window_is_another_bench(late_ns, difference):
    def setup(**delays_ns):
        return load_setup(example("motorised", bench__window_ns=4, instruments__detector__delays_ns=delays_ns))

    assert next(_differences(setup(phi=30), setup(phi=30 + late_ns)), None) == difference
