"""What a resumed run makes of all that has changed since it stopped."""

import json
import signal
from contextlib import closing, suppress
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import yaml
from qcodes.station import Station

import qcp_lab
from arms import PARTS, WITH_A_PIEZO, Arms
from helpers import config

LOG = "logs/qcp.db"
LOCKED = {
    "protocol": {"n": 8, "overlap": 0.5},
    "run": {"trials": 2000, "schedule": "batched", "lock_every_s": 1000},
    "bench": PARTS | {"visibility": 0.99, "efficiency": {"zero": 0.6, "phi": 0.55, "inconclusive": 0.62}},
    "calibration": {"photons": 10_000},
    "instruments": WITH_A_PIEZO,
}


def stopped(*arguments, at=500, **options):
    with suppress(qcp_lab.RunInterrupted):
        qcp_lab.run(*arguments, progress=lambda now: now.trials >= at and signal.raise_signal(signal.SIGINT), **options)


def write(**piezo):
    data = json.loads(json.dumps(LOCKED))
    data["instruments"]["elements"]["phase"] |= piezo
    Path("c.yaml").write_text(yaml.safe_dump(data))


def a_stopped_locked_run(overrides=None):
    write()
    with closing(Arms()) as arms:
        stopped(qcp_lab.load_config("c.yaml", overrides), station=Station(arms))


def resumed():
    with closing(Arms(phase_deg=100)) as arms:
        told = []
        arms.volts.on_set_callback = lambda _, volts: told.append(volts)
        return qcp_lab.resume(LOG, station=Station(arms))[0], told


def test_tighter_limits_hold_and_other_changes_are_named():
    a_stopped_locked_run({"run.seed": 5, "run.trials": 1500})
    write(limits_v=[0, 53], v_pi=14)
    run, told = resumed()
    assert (run.trials, 20 < max(told) <= 53) == (1500, True)
    notes = " ".join(run.notes)
    assert "limits_v is now [0.0, 53.0]" in notes
    assert "as it began, with instruments.elements.phase.v_pi = 15.0 (now 14.0)." in notes


def test_without_them_the_piezo_goes_higher():
    a_stopped_locked_run()
    assert max(resumed()[1]) > 53


def test_wider_limits_do_not_hold():
    a_stopped_locked_run({"instruments.elements.phase.limits_v": [0, 53]})
    run, told = resumed()
    assert (max(told) <= 53, "c.yaml" in " ".join(run.notes)) == (True, False)


@pytest.mark.parametrize("piezo", [{"limits_v": [0, 20]}, {"limits_v": [0, 20], "v_pi": 5}])
def test_limits_that_the_run_cannot_keep_refuse_it(piezo):
    a_stopped_locked_run()
    write(**piezo)
    with pytest.raises(qcp_lab.InputError, match=r"limits.*range of 20 V"):
        resumed()


@pytest.mark.slow
def test_a_new_v_pi_of_the_piezo_is_caught():
    a_stopped_locked_run()
    with closing(Arms(v_pi=19)) as arms:
        qcp_lab.calibrate("c.yaml", station=Station(arms))
    with pytest.raises(qcp_lab.InputError, match="V_π of phase"):
        resumed()


def test_the_excluded_runs_of_a_sweep_stay_as_they_are():
    stopped(config(overlap=[0.3, 0.4, 0.5], run__round_trials=500), at=1000)
    before = qcp_lab.list_runs(LOG)
    qcp_lab.note(LOG, before[1].run_id, exclude=True)
    assert [run.trials for run in qcp_lab.resume(LOG)] == [2000, before[1].trials, 2000]
    with pytest.raises(qcp_lab.InputError, match=f"is excluded.*--run {before[1].run_id}"):
        qcp_lab.resume(LOG)
    assert [run.trials for run in qcp_lab.resume(LOG, run_id=before[1].run_id)] == [2000] * 3


@pytest.mark.slow
def test_the_last_calibration_is_the_latest_whatever_the_clock_said():
    bench = {"bench__layout": "one-plate", "calibration__photons": 10_000}
    first = qcp_lab.calibrate(config(**bench)).path
    stored = json.loads(first.read_text())
    ahead = datetime.fromisoformat(stored["created"]) + timedelta(hours=1)
    first.write_text(json.dumps(stored | {"created": ahead.isoformat()}))
    stopped(config(**bench))
    for offset_deg in (1.5, 3):
        moved = config(**bench, mock__offsets_deg={"analyzer": offset_deg})
        qcp_lab.calibrate(moved)
        (run,) = qcp_lab.run(moved, database="other.db")
        assert run.used["elements"]["analyzer"]["zero"] % 90 == pytest.approx(90 - offset_deg, abs=0.2)
    with pytest.raises(qcp_lab.InputError, match="zero of analyzer"):
        qcp_lab.resume(LOG)
