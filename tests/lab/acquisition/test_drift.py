"""A run that watches itself, and the analysis of one that drifted."""

import json
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import qcp_lab
from helpers import EVERYDAY, cli_json, config, example, lab_rows, table_text
from qcp_lab._analysis.evaluate import evaluate


def drifting(drift, **keys):
    """About 19 hours on the mock's clock."""
    keys = {"run__schedule": "stream", "run__trials": 10_000, **keys}
    return config(31, 0.5, bench=EVERYDAY, mock__drift_deg_per_hour=drift, **keys)


@pytest.mark.slow
def test_a_phase_drift_is_warned_of_and_named(caplog):
    seen = []
    (run,) = qcp_lab.run(drifting({"phase": 3}), progress=seen.append)
    assert seen[-1].recent_wrong > 0.3 > seen[-1].wrong
    assert "against a predicted 8.04 %" in seen[-1].warning
    assert ("Run 1:" in caplog.text, "the run warned" in run.alarms[0]) == (True, True)

    (result,) = qcp_lab.analyze("logs/qcp.db")
    drifts = {drift.parameter: drift for drift in result.drifts}
    assert (set(drifts), result.diagnosis, result.steady) == ({"wrong_rate", "visibility"}, [], False)
    # The last stretch is the last twentieth of the run.
    assert drifts["visibility"].start == pytest.approx(0.99, abs=0.01)
    last = 0.99 * np.cos(np.radians(3 * 0.975 * run.bench_time_s / 3600))
    assert drifts["visibility"].furthest == pytest.approx(last, abs=0.05)
    assert drifts["visibility"].from_s / run.bench_time_s == pytest.approx(
        drifts["visibility"].from_trial / 1e4, abs=0.05
    )
    assert "the wrong rate rose" in result.finding
    assert "the visibility fell" in result.finding
    # Equal detectors change the wrong rate by a few percent of itself, and the mean response would give a fifth more.
    assert result.balanced.wrong_rate.measured == pytest.approx(result.wrong_rate.measured, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("plate", "rate", "way"), [("analyzer", -0.3, "fell"), ("tap", 0.3, "rose")])
def test_a_plate_that_creeps(plate, rate, way):
    (run,) = qcp_lab.run(drifting({plate: rate}))
    (result,) = qcp_lab.analyze("logs/qcp.db")
    (drift,) = (one for one in result.drifts if one.parameter.startswith("offsets"))
    assert (drift.parameter, f"the offset of {plate} {way}" in result.finding) == (f"offsets_deg.{plate}", True)
    assert drift.furthest == pytest.approx(rate * run.bench_time_s / 3600, abs=1)


@pytest.mark.slow
def test_a_step_in_a_labs_table_is_found_where_it_is():
    before, after = lab_rows(trials=4096), lab_rows(trials=4096, seed=1, source_overlap=0.55)
    Path("t.csv").write_text(table_text(before + [(trial + 4096, *rest) for trial, *rest in after]))
    (result,) = qcp_lab.analyze("t.csv")
    (drift,) = (one for one in result.drifts if one.parameter == "overlap")
    assert (drift.start, drift.furthest) == pytest.approx((0.4, 0.55), abs=0.04)
    assert (drift.from_trial, drift.from_s, result.diagnosis) == (4097, None, [])


def changed_half_way(bench, change):
    with pytest.raises(qcp_lab.RunInterrupted):
        qcp_lab.run(bench, progress=lambda now: 2 * now.trials == now.target and signal.raise_signal(signal.SIGINT))
    with closing(sqlite3.connect("logs/qcp.db")) as connection, connection:
        stored = json.loads(connection.execute("SELECT qcp_config FROM runs").fetchone()[0])
        stored["mock"] |= change
        connection.execute("UPDATE runs SET qcp_config = ?", (json.dumps(stored),))
    qcp_lab.resume("logs/qcp.db")
    return qcp_lab.analyze("logs/qcp.db")[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_plate_that_jumps_at_a_null_gets_its_sign_and_its_time(seed):
    bench = config(31, 0.5, bench=EVERYDAY, run__trials=15_000, run__block_trials=500, run__seed=seed)
    result = changed_half_way(bench, {"offsets_deg": {"tap": -2}})
    (drift,) = (one for one in result.drifts if one.parameter == "offsets_deg.tap")
    assert (drift.furthest, drift.either_way) == (pytest.approx(-2, abs=0.6), False)
    assert drift.from_trial - 1024 <= 7501 <= drift.by_trial
    assert f"in trials {drift.from_trial:,} to {drift.by_trial:,}" in result.finding


def test_stray_light_that_comes_on_is_no_steady_dark_rate():
    """Only a tagger gives single counts, and an emulator's background is steady, so they are put into the log."""
    bench = config(bench=EVERYDAY, run__trials=40_000, run__block_trials=5000)
    record = changed_half_way(bench, {"dark_rate_hz": {"zero": 1e6, "phi": 0, "inconclusive": 0}})._record
    for index, block in enumerate(record.course.blocks):
        block.clicks["zero"] = round(block.counted_s * (2_000 + 100 * index + 1e6 * (index >= 4)))
    result = evaluate(record, level=0.01, with_diagnosis=True)
    (drift,) = (one for one in result.drifts if one.parameter == "rate_hz.zero")
    assert (drift.furthest, drift.from_trial, result.diagnosis) == (pytest.approx(1e6, rel=0.02), 20_001, [])


def test_waiting_at_one_setting_is_no_stray_light():
    """A sequencer that has done its trials goes on counting, with all of the light on one detector."""
    bench = config(bench__efficiency=0.6, bench__window_ns=30, bench__herald_rate_hz=5e5, run__block_trials=250)
    record = qcp_lab.run(bench)[0]._record
    for block in record.course.blocks:
        rates_hz = (0, 0, 3e5) if block is record.course.blocks[-1] else (1.7e5, 1e4, 1.2e5)
        for name, rate_hz in zip(("zero", "phi", "inconclusive"), rates_hz, strict=True):
            block.clicks[name] = round(block.counted_s * rate_hz)
    result = evaluate(record, level=0.01, with_diagnosis=True)
    assert (len(record.course.blocks), result.steady, result.drifts) == (8, True, [])


def test_a_coupling_that_fades_is_no_steady_fault():
    bench = config(bench__efficiency=0.6, run__trials=8000, run__block_trials=1000)
    result = changed_half_way(bench, {"efficiency": 0.4, "herald_rate_hz": 5000})
    moved = {drift.parameter: (drift.start, drift.furthest, drift.from_trial) for drift in result.drifts}
    assert moved["efficiency"] == pytest.approx((0.6, 0.4, 4001), abs=0.025)
    assert (moved["herald_rate_hz"], result.diagnosis) == (pytest.approx((1e4, 5e3, 4001)), [])


@pytest.mark.slow
def test_a_steady_fault_is_no_drift():
    qcp_lab.run(config(31, 0.5, bench=EVERYDAY, mock__visibility=0.8, run__trials=20_000, run__block_trials=1000))
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert (result.steady, result.drifts, result.diagnosis[0].parameter) == (True, [], "visibility")


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"run__schedule": "batched", "run__block_trials": 250, "run__trials": 10_000}])
def test_a_run_stops_itself_and_can_be_resumed(keys):
    rate = 3 if not keys else 120
    Path("c.yaml").write_text(drifting({"phase": rate}, **keys).model_dump_json(exclude_unset=True))
    (run,) = cli_json("run", "c.yaml", "--set", "run.stop_above_wrong_rate=0.15", exit_code=1)["runs"]
    assert (run["status"], "stopped itself" in run["alarms"][-1]) == ("failed", True)
    # The rate passes 15 % at a phase of 15°, and is 25 % at 25°.
    assert 15 < rate * run["bench_time_s"] / 3600 < 30
    (again,) = cli_json("resume", "logs/qcp.db", exit_code=1)["runs"]
    assert again["trials"] > run["trials"]


@pytest.mark.slow
def test_each_block_has_its_time_and_its_rates():
    with qcp_lab.emulate(example("motorised"), speed=2000) as emulation:
        (run,) = qcp_lab.run(emulation.config)
    blocks = qcp_lab.analyze("qcp.db")[0].blocks()
    assert (blocks.first_trial.tolist(), blocks.ended.is_monotonic_increasing) == ([1, 501, 1001, 1501], True)
    assert blocks.seconds.sum() == pytest.approx(run.bench_time_s, abs=0.5)
    assert blocks.herald_hz.tolist() == pytest.approx([1e4] * 4, rel=0.1)
    assert (blocks.zero_hz + blocks.phi_hz + blocks.inconclusive_hz).tolist() == pytest.approx([6750] * 4, rel=0.1)


@pytest.mark.slow
def test_many_saves_are_merged_and_none_is_lost():
    (run,) = qcp_lab.run(config(3, run__trials=300, run__block_trials=1))
    assert (len(run.blocks()), run.blocks().trials.sum()) == (256, 300)


def test_the_bar_moves_within_a_block():
    seen = []
    qcp_lab.run(config(5, run__trials=800), under_way=seen.append)
    assert (seen == sorted(seen), seen[-1], {200, 400, 600} < set(seen)) == (True, 800, True)
    assert np.diff([0, *seen]).max() <= 100
