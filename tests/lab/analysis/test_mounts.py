"""Plates that land beside their readings, and plates that steer the beam."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import qcp_lab
from helpers import UNDER_WINE, cli
from qcp_drivers.bench import Setting
from qcp_lab._analysis.evaluate import evaluate
from qcp_lab._planning.coupling import coupling_error
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.optics_check import check_optics
from qcp_lab._procedures.totals_survey import background_hz
from qcp_lab._rig.mock import mock_bench

DIAL = {"type": "qcp_drivers.ManualMount", "init": {"resolution_deg": 1}}
COUNTER = {
    "type": "qcp_drivers.DE2",
    "address": "ASRL3::INSTR",
    "init": {
        "inputs": {"herald": "A", "conclusive": "B", "inconclusive": "B'"},
        "coincidences": {"conclusive": 1, "inconclusive": 2, "multi": 3},
    },
}
BY_HAND = {
    "instruments": {
        "devices": {"first": DIAL, "second": DIAL, "counter": COUNTER},
        "elements": {"prepare": {"angle": "first.angle"}, "analyzer": {"angle": "second.angle"}},
        "detector": {"device": "counter"},
    },
    "mock": {"hand_error_deg": 0.5},
}


def config(mounts, *, protocol=None, **run):
    return mounts | {
        "protocol": {"n": 4, "overlap": 0.5} | (protocol or {}),
        "run": {"schedule": "batched", "trials": 20_000, "seed": 0} | run,
        "bench": {"layout": "one-plate", "efficiency": 0.5},
    }


def dry_run(mounts, **keys):
    return qcp_lab.run(config(mounts, **keys), dry_run=True)


def test_a_hand_lands_anew_at_each_turn_and_stays_where_it_is_between_runs():
    setup = load_setup(config(BY_HAND))
    bench, missed_deg = mock_bench(setup, None, np.random.default_rng(0)), []

    def miss_deg(bench):
        """By Malus's law."""
        clicks = np.bincount(bench.events(200_000))
        return math.degrees(math.asin(math.sqrt(clicks[0] / clicks[:3].sum()))) / 2 - 22.5

    for _ in range(30):
        for reading in (0.0, 22.5):
            bench.configure(Setting({"prepare": 0.0, "analyzer": reading}))
        missed_deg.append(miss_deg(bench))
    assert np.std(missed_deg) == pytest.approx(1 / math.sqrt(12), rel=0.3)
    next_run = mock_bench(setup, None, np.random.default_rng(1))
    next_run.take_over(bench)
    next_run.configure(Setting({"prepare": 0.0, "analyzer": 22.5}))
    assert miss_deg(next_run) == pytest.approx(missed_deg[-1], abs=0.2)


@pytest.mark.slow
def test_sound_pairs_by_hand_agree_and_scatter_as_their_errors_say():
    """At n = 3 these strengths make the run and its control the same, so the true advantage is 0."""
    protocol = {"n": 3, "feed_forward": [True, False]}
    pairs = [dry_run(BY_HAND, protocol=protocol, trials=60_000, seed=seed, measure_overlap=True) for seed in range(16)]
    sigmas = [qcp_lab.advantages(pair)[0].sigma for pair in pairs]
    overlaps = [(run.overlap_measured.measured - 0.5) / run.overlap_measured.error for run, _ in pairs]
    # The rms of 16 standard normal numbers is outside these limits once in 300 times.
    assert 0.5 < np.sqrt(np.mean(np.square(sigmas))) < 1.55
    assert 0.5 < np.sqrt(np.mean(np.square(overlaps))) < 1.55
    assert sum(not run.agrees for pair in pairs for run in pair) <= 2
    assert not any(run.overlap_measured.unexplained or run.alarms for run, _ in pairs)


def test_dials_excuse_neither_a_wrong_zero_nor_a_drift_and_are_no_drift_themselves():
    (sound,) = dry_run(BY_HAND, trials=80_000, block_trials=10_000)
    assert (sound.agrees, sound.steady, sound.bunched) == (True, True, False)
    assert any("turned by hand" in note for note in sound.notes)
    (off,) = dry_run(BY_HAND | {"mock": {"hand_error_deg": 0.5, "offsets_deg": {"analyzer": 3}}})
    assert not off.agrees
    drift = {"analyzer": 5 * 3600 / sound.bench_time_s}
    (moved,) = dry_run(BY_HAND | {"mock": {"drift_deg_per_hour": drift}}, trials=80_000, block_trials=10_000)
    assert not moved.steady


def test_a_log_and_its_table_keep_the_dials():
    (run,) = dry_run(BY_HAND)
    (stored,) = qcp_lab.analyze("logs/qcp.db")
    qcp_lab.export("logs/qcp.db", "photons.csv")
    (table,) = qcp_lab.analyze("photons.csv")
    counting = math.sqrt(run.success.measured * (1 - run.success.measured) / run.trials)
    assert run.success.statistical_error > 1.2 * counting
    for again in (stored, table):
        assert again.success.statistical_error == pytest.approx(run.success.statistical_error)


def test_a_wedge_in_prepare_moves_the_overlap_and_widens_its_interval():
    (run,) = dry_run({"mock": {"wedge": {"prepare": 0.04}}}, measure_overlap=True)
    found = run.overlap_measured
    assert abs(found.measured - 0.5) > 0.008
    assert found.low < 0.5 < found.high
    assert any("wedged plate" in note for note in run.notes)


def test_a_wedge_in_the_analyzer_enters_the_calibration_and_the_balanced_rate():
    exact = qcp_lab.calibrate(config({}))
    wedged = {"mock": {"wedge": {"analyzer": 0.04}, "wedge_phase_deg": 180}}
    calibration = qcp_lab.calibrate(config(wedged))
    assert calibration.errors["efficiency.conclusive"] > 2 * exact.errors["efficiency.conclusive"]
    (run,) = dry_run(wedged, trials=200_000)
    truth = qcp_lab.predict(config({}) | {"calibration": {"use": "none"}})[0].success_probability
    assert abs(run.balanced.measured - truth) > 3 * run.balanced.statistical_error
    assert run.balanced.low < truth < run.balanced.high
    assert run.agrees


@pytest.mark.skipif(UNDER_WINE, reason="there NumPy's lstsq crashes on a matrix this wide, even a random one")
def test_unknown_efficiencies_and_a_dimmer_series_are_no_wedge():
    rng, shares = np.random.default_rng(0), np.linspace(0, 1, 6)

    def counts(first, second):
        light = np.column_stack([first * shares, 0 * shares, second * (1 - shares)])
        return [rng.multinomial(100_000, [*row, 1 - row.sum(), 0]) for row in light]

    found = [coupling_error([counts(0.5, 0.2), counts(0.25, 0.1)]) for _ in range(200)]
    assert np.count_nonzero(found) <= 4
    moving = [counts(*(0.3 * (1 + 0.03 * rng.standard_normal((2, 6))))) for _ in range(40)]
    assert coupling_error(moving) == pytest.approx(0.03, rel=0.2)


def test_accidentals_come_from_the_counted_singles_or_are_not_given():
    (run,) = dry_run({}, trials=100, block_trials=100)
    assert "accidentals_hz" not in run.facts
    record = run._record
    clicks = {"herald": 200_000, "conclusive": 500_000, "inconclusive": 300_000}
    record.course.blocks = [replace(record.course.blocks[0], clicks=clicks, counted_s=2.0)]
    fact = evaluate(record, level=0.01, with_diagnosis=False).facts["accidentals_hz"]
    assert (fact.value, fact.basis) == (pytest.approx(100_000 * 400_000 * 2e-9), "stated")


def test_the_methods_name_the_dials_and_the_terminal_the_measured_overlap():
    text = qcp_lab.methods(dry_run(BY_HAND, trials=2000, measure_overlap=True))
    assert "Clopper-Pearson intervals, before any widening. The intervals include the error of turning" in text
    assert "Measured c: 0." in cli("analyze", "logs/qcp.db").stdout


def test_a_check_by_hand_allows_for_the_dials():
    """Each plate lands at the end of its step, which is a sound hand's worst."""
    setup = load_setup(config(BY_HAND))

    def changed(miss_deg):
        truth = config(BY_HAND) | {"mock": {"offsets_deg": {"analyzer": miss_deg, "prepare": -miss_deg}}}
        bench = mock_bench(load_setup(truth), None, np.random.default_rng(0))

        def outcomes(program, index, state, events):
            bench.configure(program.settings[state][index])
            return program.plan.readout.at(index, np.bincount(bench.events(events), minlength=5))

        return check_optics(setup, SimpleNamespace(outcomes=outcomes), sees_multi=True).changed

    assert (changed(0.45), changed(2)) == (False, True)


def test_the_background_s_error_includes_the_noise_of_the_coincidences():
    rng, misses = np.random.default_rng(0), []
    for _ in range(300):
        pairs = rng.poisson([300, 2000, 5000, 8000])
        singles = pairs + rng.poisson(19 * np.array([300, 2000, 5000, 8000]) + 20_000)
        found = [
            SimpleNamespace(coincidences={"zero": one}, singles={"zero": other}, seconds=1.0)
            for one, other in zip(pairs, singles, strict=True)
        ]
        rate, error = background_hz(found)["zero"]
        misses.append((rate - 20_000) / error)
    assert np.std(misses) == pytest.approx(1, abs=3 / math.sqrt(600))
