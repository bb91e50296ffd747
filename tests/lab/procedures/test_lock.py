"""The lock, against an interferometer that shares no code with ours, on the mock, and on the emulators."""

import signal
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from qcodes.station import Station

import qcp_lab
from arms import PARTS, WIRED, WITH_A_PIEZO, Arms
from helpers import CONFIGS, cli_json, config, example, start, wait_for
from qcp_drivers._simulation.interferometer import Piezo, Walk
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.lock import Fringe, NoFringe, PhaseLock

EFFICIENCY = {"zero": 0.6, "phi": 0.55, "inconclusive": 0.62}
BELIEF = PARTS | {"visibility": 0.99, "efficiency": EFFICIENCY}
AT_EVERY_READ = 1e-6


def on(arms, command=qcp_lab.run, *, options=None, **keys):
    keys = {"bench": BELIEF, "instruments": WITH_A_PIEZO, "run__lock_every_s": 1000} | keys
    with closing(arms):
        return command(config(8, 0.5, **keys), station=Station(arms), **options or {})


@pytest.mark.parametrize("v_pi", [13.5, 16.5])
@pytest.mark.parametrize("phase_deg", [0, 60, 90, 135, 180, 181, 270])
def test_it_finds_the_fringe_from_any_phase_with_v_pi_off(phase_deg, v_pi):
    arms = Arms(phase_deg, phase_deg=phase_deg, v_pi=v_pi)
    (run,) = on(arms)
    # Four times the counting error of one correction, and a tenth of the largest that goes unchecked.
    assert arms.rms_deg < 4 * 1.5 + 1
    assert (run.lock.corrections, arms.volts.cache.get()) == (1, 0)


def test_it_follows_a_drift_through_many_fringes_and_steps_back(monkeypatch):
    arms = Arms(drift_deg=1e-3, v_pi=16)
    # The bench's clock is its photons, at 10,000 a second.
    monkeypatch.setattr("qcp_drivers._bench.live.LiveBench.clock_s", property(lambda _: arms.phase_deg / 10))
    (run,) = on(arms, run__lock_every_s=0.6, run__trials=60_000, run__lock_photons=900)
    table = run.corrections()
    assert (arms.phase_deg > 700, run.lock.steps_back >= 1, table.fringes.sum()) == (True, True, run.lock.steps_back)
    assert (arms.rms_deg < 6, len(table), table.volts.between(0, 75).all()) == (True, run.lock.corrections, True)
    assert run.lock.rms_deg == pytest.approx((table.error_deg**2).mean() ** 0.5)


@pytest.mark.parametrize(("takes_s", "due_s"), [(1, 10), (30, 35)])
def test_it_is_due_after_its_interval_but_leaves_the_trials_half_of_one(monkeypatch, takes_s, due_s):
    bench = SimpleNamespace(clock_s=0.0, setting=SimpleNamespace(values={}), configure=lambda setting: None)

    def find(fringe):
        bench.clock_s += takes_s
        return 0.0, 0

    monkeypatch.setattr(Fringe, "find", find)
    lock = PhaseLock(SimpleNamespace(bench=bench), load_setup(config(run__lock_every_s=10)))
    lock.keep()
    bench.clock_s = due_s - 0.1
    assert not lock.is_due
    bench.clock_s = due_s + 0.1
    assert lock.is_due


def test_without_a_fringe_the_run_waits_and_then_stops_with_the_cause():
    arms = Arms(visibility=0.0)
    with pytest.raises(qcp_lab.RunFailed, match=r"could not be locked after .* no fringe.*qcp_lab.resume"):
        on(arms, run__lock_patience_s=0.05)
    assert arms.volts.cache.get() == 0
    with closing(Arms(phase_deg=100)) as mended:
        (run,) = qcp_lab.resume("logs/qcp.db", station=Station(mended))
    assert (run.trials, run.p_value > 1e-4) == (2000, True)
    assert (run.lock.losses, run.lock.paused_s > 0.05) == (1, True)


@pytest.mark.slow
def test_calibrate_measures_v_pi_and_check_tests_it():
    found = on(Arms(phase_deg=100, v_pi=18), qcp_lab.calibrate, calibration__photons=10_000)
    assert (found.elements["phase"].v_pi, found.bench.visibility) == (
        pytest.approx(18, rel=0.02),
        pytest.approx(0.99, abs=0.005),
    )
    assert on(Arms(phase_deg=200, v_pi=18), qcp_lab.check, calibration__photons=10_000).problems == []
    assert "does not follow the piezo" in " ".join(on(Arms(v_pi=1e9), qcp_lab.check).problems)


def test_align_can_lock():
    walking = example("locked", mock__phase_error_deg=120, instruments=None)
    assert qcp_lab.align(walking, task="visibility", seconds=0.3).visibility < 0
    reading = qcp_lab.align(walking, task="lock", seconds=0.3)
    assert (reading.visibility > 0.95, "is locked" in " ".join(reading.notes)) == (True, True)


@pytest.mark.parametrize("layout", ["two-plate", "three-plate"])
@pytest.mark.parametrize(("schedule", "trials"), [("batched", 6000), ("stream", 100)])
@pytest.mark.slow
def test_on_the_mock_it_does_what_predict_says(layout, schedule, trials):
    keys = {"bench": BELIEF | {"layout": layout, "phase_walk_deg_per_root_s": 2}, "mock__phase_error_deg": 150}
    locked = config(
        8, 0.5, **keys, run__lock_every_s=8, run__schedule=schedule, run__trials=trials, run__block_trials=200
    )
    (run,), expected = qcp_lab.run(locked), qcp_lab.predict_lock(locked).configured
    assert (run.p_value > 1e-4, run.lock.corrections > 20) == (True, True)
    assert run.lock.time_share == pytest.approx(expected.time_share, rel=0.3)
    # Each correction finds the walk of one interval, and the counting errors of two.
    assert run.lock.rms_deg == pytest.approx((4 * 8 + 2 * 1.44**2) ** 0.5, rel=4 / (2 * run.lock.corrections) ** 0.5)
    assert (run.lock.held, run.lock.expected_rms_deg) == (True, pytest.approx((4 * 8 + 2 * 1.44**2) ** 0.5, rel=0.01))
    assert "corrected" in qcp_lab.methods(run)
    assert "The lock held" in " ".join(run.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "held", "cause"),
    [({"mock__phase_walk_deg_per_root_s": 8}, False, "phase"), ({"mock__visibility": 0.93}, True, "visibility")],
)
def test_the_corrections_tell_a_moving_phase_from_a_low_visibility(fault, held, cause):
    qcp_lab.run(example("locked", run__trials=3000, run__seed=1, **fault), dry_run=True, database="a.db")
    (run,) = qcp_lab.analyze("a.db")
    named = {one.parameter for one in (*run.diagnosis, *run.drifts)} & {"phase", "visibility"}
    assert (run.agrees, run.to_json()["lock"]["held"], named) == (False, held, {cause})
    assert ("did NOT hold" in " ".join(run.notes), "visibility" in run.finding) == (not held, held)


def test_predict_gives_the_best_interval():
    lock = cli_json("predict", CONFIGS / "realistic.yaml", "--walk", 1, "--lock-every", 4)["lock"]
    assert lock["best"]["wrong_share"] <= 0.02 < lock["best"]["wrong_share"] + 0.0005
    assert (lock["configured"]["rms_deg"], lock["best"]["every_s"] > 10) == (pytest.approx(2.05, abs=0.1), True)
    assert not cli_json("predict", CONFIGS / "realistic.yaml", "--walk", 5)["lock"]["meets_the_goal"]


def test_the_simulated_walk_and_piezo():
    walk = Walk(2.0, 0)
    assert np.std(np.diff([walk.at(9 * second + 0.05) for second in range(2000)])) == pytest.approx(6, rel=0.07)
    piezo, phases = Piezo(v_pi=15, limits_v=(0, 75), hysteresis=0.1, creep=0.02), []
    for volts in (75, 0, 37.5, 200, 37.5, 0):
        piezo.go(volts, 0.0)
        phases.append(piezo.at(0.0))
    _, low, rising, high, falling, _ = phases
    assert (falling - rising) / (high - low) == pytest.approx(0.1, abs=0.015)
    assert (high, piezo.at(1000.0)) == (pytest.approx(phases[0]), pytest.approx(1.02 * low))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"instruments__elements__phase__v_pi": 30}, "step back by a whole fringe"),
        ({"instruments__elements__phase": {"angle": "mounts.x.angle"}}, "needs a voltage"),
    ],
)
def test_a_piezo_that_cannot_serve_is_refused(keys, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        example("locked", **keys)


def test_a_lock_needs_a_piezo_and_an_interferometer():
    with pytest.raises(qcp_lab.InputError, match="needs a piezo"):
        qcp_lab.run(example("motorised", run__lock_every_s=4))
    with pytest.raises(qcp_lab.InputError, match="needs an interferometer"):
        example("one-plate", run__lock_every_s=4)


@pytest.mark.parametrize("schedule", ["batched", "stream"])
@pytest.mark.parametrize("hook", ["progress", "under_way"])
@pytest.mark.slow
def test_a_callers_function_that_moves_a_plate_or_the_piezo(hook, schedule):
    arms = Arms(phase_deg=70)

    def meddle(news):
        arms.analyzer(arms.analyzer() + 20)
        arms.prepare(11)
        arms.volts(3)

    keys = {"run__schedule": schedule, "run__block_trials": 100, "run__stop_above_wrong_rate": 0.9, "run__trials": 600}
    (run,) = on(arms, options={hook: meddle}, **keys)
    assert (run.p_value > 1e-4, arms.rms_deg < 7) == (True, True)


@pytest.mark.slow
def test_verdicts_that_come_in_bunches_widen_the_interval():
    def width(jitter_deg):
        keys = {"instruments": WIRED, "run__lock_every_s": None, "protocol__n": 31, "run__trials": 10_000}
        (run,) = on(Arms(visibility=0.998, jitter_deg=jitter_deg), **keys)
        assert (run.bunched, qcp_lab.analyze("logs/qcp.db")[-1].wrong_rate) == (jitter_deg > 0, run.wrong_rate)
        return (run.balanced.wrong_rate.high - run.balanced.wrong_rate.low) / run.balanced.wrong_rate.measured

    assert width(7) > 2 * width(0)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["batched", "hardware"])
def test_a_bad_night_on_the_emulators(schedule):
    piezo = example("locked").instruments
    keys = {"run__schedule": schedule, "run__lock_every_s": 0.3, "run__trials": 10**7, "run__block_trials": 300}
    keys |= {"instruments__devices__piezo": piezo.devices["piezo"].model_dump(), "run__attempts": 2}
    keys |= {
        "instruments__elements__phase": piezo.elements["phase"].model_dump(),
        "bench__phase_walk_deg_per_root_s": 0,
    }
    bench, seen = example("locked" if schedule == "batched" else "sequencer", **keys), []
    knock = threading.Event()
    with qcp_lab.emulate(bench, speed=30) as emulation:
        detector, controller = emulation.config.instruments.detector.device, emulation._devices["piezo"]
        optics = controller._tracks["x"].table.interferometer

        def after_more_trials():
            before = len(seen)
            wait_for(lambda: len(set(seen[before:])) > 3)

        def saved(now):
            # From the run's own thread, so that no bump falls within a correction.
            seen.append(now.trials)
            if knock.is_set():
                emulation.inject("piezo", "bump")
                knock.clear()

        def night():
            try:
                after_more_trials()
                emulation.inject(detector, "blocked", seconds=4)
                time.sleep(4)
                # Each bump takes the piezo a quarter of a fringe on, until it is at the end of its range.
                for _ in range(7):
                    knock.set()
                    wait_for(lambda: not knock.is_set() and not controller.pending_faults["bump"])
                    after_more_trials()
            finally:
                signal.raise_signal(signal.SIGINT)

        thread = threading.Thread(target=night)
        thread.start()
        with pytest.raises(qcp_lab.RunInterrupted) as stop:
            qcp_lab.run(emulation.config, progress=saved)
        thread.join()
        (run,) = stop.value.runs
        assert (optics.bumps_deg, controller.volts("x")) == (630, 0)
    assert (run.lock.losses >= 1, run.lock.steps_back >= 1, run.corrections().error_deg.abs().max() > 60) == (True,) * 3
    # It was regained: the bumps came after the loss, and trials after each bump.
    assert (run.lock.held, run.lock.wandered, "The lock held" in " ".join(run.notes)) == (False, True, False)
    assert "visibility" not in [drift.parameter for drift in qcp_lab.analyze("qcp.db")[0].drifts]
    assert "The lock was lost" in qcp_lab.methods(run)
    (pauses,) = qcp_lab.figures(run)["lock"].axes[0].collections
    assert 60 * sum(np.ptp(path.vertices[:, 0]) for path in pauses.get_paths()) >= run.lock.paused_s


@pytest.mark.slow
def test_a_kill_leaves_the_piezo_on_until_resume():
    keys = {
        "run__lock_every_s": 0.3,
        "bench__phase_walk_deg_per_root_s": 0,
        "run__block_trials": 200,
        "run__trials": 3000,
    }
    with qcp_lab.emulate(example("locked", **keys), speed=30) as emulation:
        emulation.write("e.yaml")
        controller = emulation._devices["piezo"]
        with start("run", "e.yaml") as process:
            wait_for(lambda: controller.volts("x") > 0)
            wait_for(lambda: qcp_lab.list_runs("qcp.db")[0].trials)
            process.kill()
        assert controller.volts("x") > 0
        (run,) = cli_json("resume", "qcp.db")["runs"]
        assert (run["trials"], run["p_value"] > 1e-5, run["lock"]["corrections"] > 2, controller.volts("x")) == (
            3000,
            True,
            True,
            0,
        )


@pytest.mark.slow
def test_a_longer_interval_than_the_calibrations_raises_the_predicted_wrong_rate():
    def locked(every_s):
        return example("realistic", run__lock_every_s=every_s, bench__phase_walk_deg_per_root_s=2)

    qcp_lab.calibrate(qcp_lab.load_config(locked(5), {"calibration.photons": 10_000}))
    (as_calibrated,), (rarely,) = qcp_lab.predict(locked(5)), qcp_lab.predict(locked(200))
    assert rarely.wrong_probability > 2 * as_calibrated.wrong_probability
    assert rarely.wrong_probability == pytest.approx(qcp_lab.predict_lock(locked(200)).configured.wrong_probability)


def test_an_interval_that_the_mounts_cannot_keep_earns_a_warning(caplog):
    qcp_lab.run(example("locked", run__lock_every_s=1, run__trials=20), dry_run=True)
    assert "run.lock_every_s of 1 cannot be kept" in caplog.text


def test_the_correction_after_a_pause_counts(monkeypatch):
    found = iter([(0.0, 0), NoFringe("blocked"), (90.0, 0)])

    def find(fringe):
        if isinstance(step := next(found, (0.0, 0)), Exception):
            raise step
        return step

    monkeypatch.setattr(Fringe, "find", find)
    (run,) = qcp_lab.run(example("locked", run__trials=2000), dry_run=True)
    assert (run.lock.losses, run.lock.rms_deg) == (1, pytest.approx(90 / (run.lock.corrections - 1) ** 0.5))
