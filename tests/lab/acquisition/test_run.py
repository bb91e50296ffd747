"""The two loops on the mock bench."""

import gc
import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcp_lab
from helpers import CONFIGS, cli, cli_json, config, counts, plausible
from qcp_drivers._simulation.mock import MockBench
from qcp_protocols._optics.layouts import TwoPlate

SCHEDULES = ["stream", "batched"]
UNEQUAL = {"zero": 0.6, "phi": 0.5, "inconclusive": 0.7}


def photons(database="logs/qcp.db", run_id=None):
    qcp_lab.export(database, "photons.csv", run_id=run_id)
    return pd.read_csv("photons.csv", comment="#", dtype={"outcome": str})


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("n", "overlap", "keys", "right", "wrong"),
    [
        (31, 0.5, {}, 0.347670251, 0),
        (6, 0.65, {"bench__layout": "three-plate", "bench__modulators": ["input", "filter"]}, 0.280850973, 0),
        (3, 0.5, {"protocol__allow_no_change": True}, 0.4375, 0),
        (4, 0.5, {"protocol__strategy": [2, 2, 1]}, 0.421875, 0),
        (4, 0.5, {"run__change_point": 1}, 0.625, 0),
        (5, 0, {}, 1, 0),
        (5, 1, {"bench__layout": "three-plate"}, 0, 0),
        (31, 0.5, {"bench__visibility": 0.99, "bench__layout": "three-plate"}, 0.345146472, 0.005320016),
        (8, 0.4, {"bench__efficiency": UNEQUAL}, 0.424645617, 0),
        (
            8,
            0.4,
            {"bench__efficiency": UNEQUAL, "bench__visibility": 0.98, "run__lost_photon": "inconclusive"},
            0.201726015,
            0.004636321,
        ),
    ],
)
def test_a_run_gives_the_reference_rates(schedule, n, overlap, keys, right, wrong):
    (result,) = qcp_lab.run(config(n, overlap, run__schedule=schedule, run__trials=20_000, **keys))
    assert (result.success.predicted, result.wrong_rate.predicted) == pytest.approx((right, wrong), abs=1e-9)
    assert plausible(result.correct, 20_000, right)
    assert plausible(result.wrong, 20_000, wrong)
    assert result.p_value > 1e-4
    assert result.correct + result.wrong + result.inconclusive == 20_000
    assert result.feed_forward_violations == 0
    assert counts(qcp_lab.analyze("logs/qcp.db")[0]) == counts(result)


def single_clicks(c, x, changed, bench):
    """The shares of 0, φ and I on two plates, by density matrices and a sum over every way of clicking."""

    def plate(name, angle):
        turn = angle + np.radians(bench["offsets_deg"].get(name, 0))
        axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        return axes @ np.diag([1, -np.exp(1j * np.radians(bench["retardance_error_deg"].get(name, 0)))]) @ axes.T

    h, v = plate("prepare", np.arccos(c) / 2 * changed)[:, 0]
    stays, leaves = plate("tap", np.arcsin(np.sqrt((1 - c / x) / (1 - c * c))) / 2)[:, 0] * v
    coherence = bench["visibility"] * np.exp(1j * np.radians(bench["phase_error_deg"]))
    rho = np.outer([h, stays], np.conj([h, stays])) * [[1, coherence], [np.conj(coherence), 1]]
    analyzer = plate("analyzer", np.arccos(np.sqrt(min(c * x, 1))) / 2)
    in_h, in_v = (analyzer @ rho @ analyzer.conj().T).diagonal().real
    leaks = bench["leakage"]
    reflected = in_v * (1 - leaks["transmitted"]) + in_h * leaks["reflected"]
    one = np.array([reflected, abs(leaves) ** 2, in_h + in_v - reflected]) * list(bench["efficiency"].values())
    dark, second, found = -np.expm1(-bench["dark_rate_hz"] * 2e-9), bench["multi_photon"] * one, np.zeros(3)
    for a, b, *noise in itertools.product(range(4), range(4), *[(0, 1)] * 3):
        if len(clicked := {a, b, *np.flatnonzero(noise)} - {3}) == 1:
            chances = [[*one, 1 - one.sum()][a], [*second, 1 - second.sum()][b]]
            found[clicked.pop()] += np.prod(chances + [dark if some else 1 - dark for some in noise])
    return found / found.sum()


def rates_by_density_matrices(n, c, bench):
    right = wrong = 0
    for k in range(1, n + 1):
        armed, unarmed, named = 1, 0, np.zeros(n + 1)
        for j in range(1, n):
            a, u = (single_clicks(c, x, j >= k, bench) for x in ((1 + c) / (1 - (-c) ** (n - j)), c))
            named[j], armed, unarmed = armed * a[1], armed * a[0] + unarmed * u[0], armed * a[2] + unarmed * u[2]
        named[n] = armed
        right, wrong = right + named[k] / n, wrong + (named.sum() - named[k]) / n
    return right, wrong


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_imperfection_at_once_still_agrees(schedule):
    bench = {
        "efficiency": UNEQUAL,
        "visibility": 0.97,
        "phase_error_deg": 8,
        "leakage": {"transmitted": 1e-3, "reflected": 1e-2},
        "dark_rate_hz": 1e6,
        "multi_photon": 0.05,
        "offsets_deg": {"tap": 1, "prepare": -0.5},
        "retardance_error_deg": {"analyzer": 5},
    }
    (result,) = qcp_lab.run(config(bench=bench, run__schedule=schedule, run__trials=20_000))
    assert result.p_value > 1e-4
    right, wrong = rates_by_density_matrices(8, 0.4, bench)
    assert (result.success.predicted, result.wrong_rate.predicted) == pytest.approx((right, wrong), rel=1e-9)
    assert plausible(result.correct, 20_000, right)
    assert plausible(result.wrong, 20_000, wrong)
    assert result.responses().query("outcome == 'multi'")["count"].sum() > 500
    assert "Post-selected" in " ".join(result.notes)


def test_a_wrong_angle_formula_makes_a_dry_run_disagree(monkeypatch):
    right = TwoPlate.turns
    monkeypatch.setattr(TwoPlate, "turns", lambda *args: (right(*args)[0], 0.95 * right(*args)[1]))
    (result,) = qcp_lab.run(config(31, 0.5))
    assert result.wrong > 0
    assert not result.agrees


@pytest.mark.slow
def test_the_mock_differs_from_the_belief_and_drifts():
    (steady,) = qcp_lab.run(config(mock__offsets_deg={"analyzer": 2}, run__trials=10_000))
    (drifting,) = qcp_lab.run(
        config(mock__drift_deg_per_hour={"analyzer": 1}, run__schedule="stream", run__trials=10_000)
    )
    assert not steady.agrees
    assert steady.success.predicted == pytest.approx(steady.success.ideal)
    assert steady.drift_p_value > 1e-4 > drifting.drift_p_value
    assert "drift" in " ".join(drifting.notes)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.slow
def test_the_seed_fixes_the_photons_and_is_recorded(schedule):
    (first,) = qcp_lab.run(config(run__schedule=schedule, run__seed=None, bench__efficiency=0.7), database="a.db")
    for name, seed in (("b.db", first.provenance["seed"]), ("c.db", first.provenance["seed"] + 1)):
        qcp_lab.run(config(run__schedule=schedule, run__seed=seed, bench__efficiency=0.7), database=name)
    assert photons("a.db").equals(photons("b.db"))
    assert not photons("a.db").equals(photons("c.db"))


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_balanced_takes_each_change_point_equally_often(schedule):
    (result,) = qcp_lab.run(config(7, run__schedule=schedule, run__change_point="balanced", run__trials=21_002))
    assert sorted(result.by_change_point().trials) == [3000] * 5 + [3001] * 2


@pytest.mark.slow
def test_an_external_source_gives_verdicts_only():
    (result,) = qcp_lab.run(config(4, 0.5, run__schedule="stream", run__change_point="external", run__trials=8000))
    assert (result.correct, result.success.measured, result.agrees) == (None, None, True)
    # γ_4 is 5/8, 1/4, 1/4, 5/8.
    assert all(
        plausible(result.verdicts[k], 8000, gamma / 4)
        for k, gamma in zip((1, 2, 3, 4), (0.625, 0.25, 0.25, 0.625), strict=True)
    )
    assert "change_point" not in photons()
    assert qcp_lab.analyze("photons.csv")[0].verdicts == result.verdicts
    assert "not scored" in " ".join(cli("analyze", "logs/qcp.db", "--report", "r.html").stdout.split())


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.slow
def test_a_long_string(schedule):
    (result,) = qcp_lab.run(config(700, 0.5, run__schedule=schedule, run__trials=600))
    assert plausible(result.correct, 600, 1 / 3 + 4 / 9 / 700)
    assert counts(qcp_lab.analyze("logs/qcp.db")[0]) == counts(result)


def test_nothing_is_collected_or_written_within_a_trial(monkeypatch):
    seen, configure = set(), MockBench.configure
    monkeypatch.setattr(MockBench, "configure", lambda *arguments: seen.add(gc.isenabled()) or configure(*arguments))
    qcp_lab.run(config(run__schedule="stream"), progress=lambda progress: seen.add(("saved", gc.isenabled())))
    assert seen == {False, ("saved", True)}


@pytest.mark.slow
def test_memory_does_not_grow_with_the_trials():
    peaks = []
    for trials in (100, 40_000, 400_000):
        tracemalloc.start()
        qcp_lab.run(config(run__trials=trials, run__block_trials=10_000), database=f"{trials}.db")
        qcp_lab.analyze(f"{trials}.db")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_the_virtual_clock_counts_moves_and_photons():
    # At c = 0 and k = 2 each trial moves `prepare` by 45° and back, and takes two photons.
    keys = {"bench__move_s": 1, "bench__speed_deg_s": 45, "bench__herald_rate_hz": 10, "run__change_point": 2}
    (result,) = qcp_lab.run(config(3, 0, run__schedule="stream", run__trials=100, **keys), dry_run=True)
    assert result.bench_time_s == pytest.approx(2 * 2 + 199 * 2 + 200 / 10)
    assert result.estimated_bench_time_s["batched"] == pytest.approx(4 * (2 * 2 + 2 + 50 / 10))


@pytest.mark.slow
def test_the_demo_and_the_papers_figure():
    text = cli("run", CONFIGS / "demo.yaml", "--db", "demo.db", "--verbose")
    assert all(words in text.stdout for words in ("SIMULATED", "0.34767", "data agree"))
    assert text.stderr == ""
    runs = cli_json("run", CONFIGS / "paper-figure-1.yaml", "--db", "figure.db")["runs"]
    assert [run["overlap"] for run in runs] == pytest.approx(np.linspace(0, 1, 21))
    assert runs[16]["success"]["global_bound"] == pytest.approx(0.123187519)
    assert all(run["p_value"] > 1e-4 and run["wrong"] == 0 for run in runs)
    assert all(run["success"]["predicted"] <= run["success"]["global_bound"] + 1e-12 for run in runs)
    assert sorted(path.name for path in Path().iterdir()) == ["demo.db", "figure.db"]
