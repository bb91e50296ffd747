"""The schedule `hardware`: on the real gateware in a simulator, and on its model through `emulate`."""

import signal
import time
from contextlib import closing

import pandas as pd
import pytest

import qcp_lab
from helpers import CONFIGS, cli_json, example, needs_posix, saved, start, wait_for
from qcp_drivers import Sequencer
from qcp_drivers._sequencing import protocol
from qcp_drivers._simulation.emulators.server import Server
from qcp_protocols import Policy, strengths
from simulated_gateware import OnTheTable

DELAYS = {"zero": 37, "phi": 55, "inconclusive": -12}


def sequenced(**overrides):
    return example("sequencer", **{"run__schedule": "hardware", "calibration__photons": 4000, **overrides})


@pytest.mark.slow
def test_the_real_gateware_through_the_real_driver_gives_the_policys_verdicts():
    device = OnTheTable(efficiency=0.8)
    with closing(Server()) as server:
        address = server.add(device)
        server.start()
        ideal = {"zero_port": "transmitted", "efficiency": 0.8, "window_ns": 2500, "herald_rate_hz": 6e4}
        config = sequenced(
            bench=ideal,
            protocol={"n": 6, "overlap": 0.4},
            run__trials=150,
            instruments__devices__sequencer__address=address,
            instruments__devices__sequencer__init={"limits_v": [-5, 5], "visalib": "@py", "timeout": 30},
            instruments__detector__delays_ns=dict.fromkeys(DELAYS, 2000),
        )

        def damage_a_frame(now):
            if now.trials and not device.faults_struck:
                device.faults_struck["damaged"] += 1
                device.corrupt.append(len(device.board.sent) + 200)

        (run,) = qcp_lab.run(config, progress=damage_a_frame)
    assert (run.simulated, run.trials, run.wrong, run.feed_forward_violations, run.agrees) == (True, 150, 0, 0, True)
    assert (run.fault_count, "damaged frame" in run.faults[0][1], run.heralds_ignored > 100) == (1, True, True)
    qcp_lab.export("qcp.db", "photons.csv")
    photons, verdicts = pd.read_csv("photons.csv", comment="#", dtype={"outcome": str}), []
    for _, trial in photons.groupby("trial"):
        policy = Policy(overlap=0.4, strengths=strengths(n=6, overlap=0.4))
        for strength, outcome in zip(trial.strength, trial.outcome, strict=True):
            assert strength == pytest.approx(policy.strength)
            policy.observe(["0", "phi", "I"].index(outcome))
        verdicts.append(policy.verdict or 0)
    assert verdicts == run.by_trial().verdict.tolist()
    assert device.board.history[-1][1] == 2048 * (1 + 2**12 + 2**24)


@pytest.mark.slow
def test_check_align_calibrate_and_every_schedule_on_the_emulator():
    truth = {"delays_ns": DELAYS, "v_pi": {"tap": 2.1}, "offsets_deg": {"analyzer": 3}}
    with qcp_lab.emulate(sequenced(mock=truth), speed=50) as emulation:
        config = emulation.config
        assert "Run calibrate" in qcp_lab.check(config).warnings[0]
        calibration = qcp_lab.calibrate(config)
        assert calibration.delays_ns == pytest.approx(DELAYS, abs=0.5)
        assert calibration.elements["tap"].v_pi == pytest.approx(2.1, abs=5 * calibration.elements["tap"].v_pi_error)
        assert qcp_lab.check(config).ok
        assert qcp_lab.align(config, seconds=0.2).visibility == pytest.approx(0.99, abs=0.02)
        for schedule, trials in (("hardware", 10_000), ("batched", 1000), ("stream", 30)):
            (run,) = qcp_lab.run(qcp_lab.load_config(config, {"run.schedule": schedule, "run.trials": trials}))
            assert (run.agrees, run.feed_forward_violations, run.fault_count) == (True, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"run__lost_photon": "inconclusive", "protocol__allow_no_change": True, "protocol__overlap": [0.3, 0.7]},
        {"run__balance_detectors": True, "bench__efficiency": {"zero": 0.3, "phi": 0.6, "inconclusive": 0.45}},
        {"protocol__n": 1000, "run__trials": 40, "protocol__guard": None},
        {"protocol__n": 12, "protocol__confirm": 2, "protocol__tilt_deg": {"probing": 2, "waiting": 1}},
    ],
)
def test_the_rules_agree_with_their_predictions(keys):
    with qcp_lab.emulate(sequenced(**{"run__trials": 4000, **keys}), speed=50) as emulation:
        runs = qcp_lab.run(emulation.config)
    for run, stored in zip(runs, qcp_lab.analyze("qcp.db"), strict=True):
        assert (run.agrees, run.feed_forward_violations, run.fault_count) == (True, 0, 0)
        assert (run.thinned > 0) == ("run__balance_detectors" in keys)
        assert (stored.correct, stored.heralds_ignored) == (run.correct, run.heralds_ignored)


@pytest.mark.slow
def test_the_dry_run_times_it_as_the_sequencers_clock_does():
    config = sequenced(protocol__n=31, run__trials=2000)
    (dry,) = qcp_lab.run(config, dry_run=True)
    with qcp_lab.emulate(config) as emulation:
        (run,) = qcp_lab.run(emulation.config)
    assert list(dry.estimated_bench_time_s) == ["stream", "batched", "hardware"]
    heralds = run.photons + run.retried + run.heralds_ignored
    # Each of the two has the scatter of 2,000 trials' lengths, which is under 1 %.
    assert dry.estimated_bench_time_s["hardware"] == pytest.approx(heralds / 50_000, rel=0.04)
    assert run.blocks().herald_hz.median() == pytest.approx(50_000, rel=0.04)
    assert (heralds + run.heralds_paused) / 50_000 < 1.02 * run.bench_time_s


def test_the_prediction_allows_for_the_steps_of_the_dacs():
    coarse = {
        "bench": {"window_ns": 30},
        "instruments__devices__sequencer__init__full_scale_v": 300,
        "protocol__guard": None,
    }
    (run,) = qcp_lab.run(sequenced(run__trials=100_000, run__schedule="batched", **coarse), dry_run=True)
    assert (run.agrees, run.wrong > 0, [step.step for step in run.budget][1]) == (True, True, "DAC steps")


@pytest.mark.slow
def test_modulators_that_are_slower_than_settle_s_show_in_the_result():
    with qcp_lab.emulate(sequenced(run__trials=4000, mock__switch_s=1e-5), speed=50) as emulation:
        assert not qcp_lab.run(emulation.config)[0].agrees
        patient = {f"instruments.elements.{name}.settle_s": 1e-5 for name in ("prepare", "tap", "analyzer")}
        assert qcp_lab.run(qcp_lab.load_config(emulation.config, patient))[0].agrees


@pytest.mark.slow
def test_an_external_source_starts_each_trial_with_its_trigger():
    ideal = {"window_ns": 30, "herald_rate_hz": 5000}
    config = sequenced(run__change_point="external", run__trials=1500, bench=ideal, protocol={"n": 6, "overlap": 0.4})
    with qcp_lab.emulate(config, speed=50) as emulation:
        (run,) = qcp_lab.run(emulation.config)
    # About 1 % of the photons come during the settling, and are lost.
    chance = qcp_lab.predict(config)[0].success_probability
    assert (run.correct, run.aborted, run.feed_forward_violations) == (None, 0, 0)
    assert 1 - run.inconclusive / 1500 == pytest.approx(chance, abs=0.02 + 5 * (0.25 / 1500) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("garbage", "sequencer"),
        ("skip", "is missing"),
        ("deaf", "sequencer"),
        ("drop", "cannot be reached"),
        ("power", "switched off"),
        ("dark", "the source is dark"),
        ("dead-inconclusive", "detector inconclusive is dead"),
        ("flooded-phi", "phi is flooded"),
    ],
)
def test_a_passing_fault_is_recorded_and_biases_nothing(fault, words):
    quick = {"instruments__devices__sequencer__init__timeout": 0.5, "run__attempts": 8}
    with qcp_lab.emulate(sequenced(run__trials=12_000, run__stop_above_wrong_rate=0.5, **quick), speed=3) as emulation:

        def strike(now):
            if now.trials and not emulation.faults_struck:
                emulation.inject("sequencer", fault, seconds=0.15)

        (run,) = qcp_lab.run(emulation.config, progress=strike)
    assert (run.trials, run.agrees, run.feed_forward_violations) == (12_000, True, 0)
    assert words in " ".join(text for _, text in run.faults)
    assert run.by_trial().trial.tolist() == list(range(1, 12_001))


@pytest.mark.slow
@pytest.mark.parametrize("confirm", [0, 2])
def test_a_bit_that_is_stuck_shows_in_the_audit(confirm):
    with qcp_lab.emulate(sequenced(protocol__confirm=confirm), speed=50) as emulation:
        emulation.inject("sequencer", "stuck-armed")
        (run,) = qcp_lab.run(emulation.config)
    assert (run.agrees, run.feed_forward_violations > 1000) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize(("pin", "bit"), [("armed", 1), ("changed", 1), ("dac3", 1 << 6), ("dac1", 1 << 7)])
def test_check_finds_a_pin_that_is_shorted_to_ground(monkeypatch, pin, bit):
    def shorted(layout, packed):
        values = protocol.unpack(layout, packed)
        return values | {pin: values[pin] & ~bit} if layout is protocol.PINS else values

    with qcp_lab.emulate(sequenced(), speed=50) as emulation:
        board = Sequencer("shorted", emulation.config.instruments.devices["sequencer"].address, visalib="@py")
        with closing(board):
            assert board.first_contact()[0].holds
            monkeypatch.setattr("qcp_drivers._instruments.sequencer.unpack", shorted)
            (found,) = board.first_contact()
    assert (found.holds, f"pins of {pin}" in found.found, found.spoils_a_run) == (False, True, True)


@pytest.mark.slow
def test_words_that_are_not_the_tables_stop_the_run(monkeypatch):
    monkeypatch.setattr("qcp_drivers._simulation.emulators.sequencer_trials.fingerprint", lambda words: words[0])
    with (
        qcp_lab.emulate(sequenced(run__attempts=2), speed=50) as emulation,
        pytest.raises(qcp_lab.RunFailed) as failure,
    ):
        qcp_lab.run(emulation.config)
    assert ("are not the table's" in str(failure.value), failure.value.runs[0].trials) == (True, 0)


@pytest.mark.slow
def test_a_stop_lets_the_trial_under_way_end():
    signals = [signal.SIGINT]

    def ask_once_for_a_stop(now):
        if now.trials and signals:
            signal.raise_signal(signals.pop())

    with qcp_lab.emulate(sequenced(run__trials=10**6), speed=5) as emulation:
        with pytest.raises(qcp_lab.RunInterrupted) as stopped:
            qcp_lab.run(emulation.config, progress=ask_once_for_a_stop)
        assert emulation._devices["sequencer"].model.trials.history[-1][1].words == (2048,) * 3
    assert (stopped.value.runs[0].trials > 0, stopped.value.runs[0].aborted) == (True, 0)


@pytest.mark.slow
@needs_posix
def test_after_a_kill_the_outputs_fall_to_0_v_and_the_run_resumes():
    config = sequenced(protocol__n=31, run__trials=4000)
    with qcp_lab.emulate(config, pty=True) as emulation:
        emulation.write("emulated.yaml")
        device = emulation._devices["sequencer"]
        with start("run", "emulated.yaml") as process:
            wait_for(lambda: device.model.trials.history[-1][1].words != (2048,) * 3)
            wait_for(saved)
            process.kill()
        wait_for(lambda: device.model.tripped)
        assert device.model.trials.history[-1][1].words == (2048,) * 3
        kept = saved()
        (run,) = cli_json("resume", "qcp.db")["runs"]
    assert (0 < kept < 4000, run["trials"], run["agrees"], run["schedule"]) == (True, 4000, True, "hardware")


@pytest.mark.slow
def test_the_manual_mode_and_another_protocol_version(monkeypatch):
    monkeypatch.setattr("qcp_drivers._sequencing.protocol.SILENCE_S", 0.8)
    with qcp_lab.emulate(sequenced()) as emulation:
        address = emulation.config.instruments.devices["sequencer"].address
        with closing(Sequencer("board", address, limits_v=[-1, 4.999], visalib="@py")) as board:
            board.dac2(1.2345)
            board.armed(True)
            time.sleep(1.2)
            assert (board.dac2(), board.armed()) == (pytest.approx(1.2345, abs=5 / 4096), True)
            with pytest.raises(ValueError, match="invalid"):
                board.dac1(-1.1)
        emulation.inject("sequencer", "wrong-model")
        with pytest.raises(qcp_lab.InputError, match="protocol version 4, and this qcp_lab speaks version 3"):
            Sequencer("board", address, visalib="@py")


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("protocol.n=1025", "holds 1,024 change points"),
        ("instruments.detector.channels={herald: 2, zero: 1, phi: 3, inconclusive: 4}", "as the sequencer is wired"),
        ("instruments.elements.tap={angle: mounts.tap.angle}", "tap would have to move within a trial"),
        ("instruments.devices.sequencer.type=qcp_drivers.TDC1", "needs a qcp_drivers.Sequencer"),
        ("bench.window_ns=10", "window lies between 20 and 140 ns"),
    ],
)
def test_what_the_sequencer_cannot_do_is_refused_before_anything_moves(key, words):
    assert (
        words
        in cli_json("run", CONFIGS / "sequencer.yaml", "--dry-run", "--db", "a.db", "--set", key, exit_code=2)["error"]
    )
