"""The guard on any log, the balanced P_s, and the guess for each trial."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import honesty
import qcp_lab
from helpers import CONFIGS, EVERYDAY, cli, config, counts, lab_rows, plausible, table_text
from tag_files import DELAYS_NS, PICOQUANT, t2, timeline

UNEQUAL = {"zero": 0.22, "phi": 0.25, "inconclusive": 0.2}
BOUND = 0.388671875  # γ_8 at c = 1/2


def photon_rows():
    qcp_lab.export("logs/qcp.db", "t.csv")
    return pd.read_csv("t.csv", comment="#", dtype={"outcome": str})


@pytest.mark.slow
def test_any_file_is_scored_anew_under_any_guard():
    (plain,) = qcp_lab.run(config(8, 0.4, bench__visibility=0.8))
    table = photon_rows()
    trials = table.groupby("trial").agg(k=("change_point", "first"), seen=("outcome", "".join))
    trials["verdict"] = trials.seen.str.removesuffix("phi").str.len() + 1
    trials = trials[trials.seen.str.fullmatch("(.*0)?(phi)?") & ~trials.seen.str.contains("II0(?:phi)?$")]
    correct, wrong = (trials.verdict == trials.k).sum(), (trials.verdict != trials.k).sum()
    assert wrong < plain.wrong / 2

    Path("t.ptu").write_bytes(t2(timeline(list(table.itertuples(index=False)), 8), PICOQUANT))
    tags = config(8, 0.4, bench__visibility=0.8, analysis__tags={"channels": PICOQUANT, "delays_ns": DELAYS_NS})
    for path, described in (("logs/qcp.db", None), ("t.csv", None), ("t.ptu", tags)):
        (result,) = qcp_lab.analyze(path, config=described, overrides={"protocol.guard": 2})
        assert (result.correct, result.wrong, result.inconclusive) == (correct, wrong, 2000 - correct - wrong)
        assert (result.unguarded.correct, result.unguarded.wrong) == (plain.correct, plain.wrong)
        assert result.withheld == result.inconclusive - plain.inconclusive
        assert (result.guard, result.p_value > 1e-4, "chosen after the run" in " ".join(result.notes)) == (
            2,
            True,
            True,
        )


@pytest.mark.slow
def test_a_run_keeps_its_own_guard():
    (run,) = qcp_lab.run(config(bench__visibility=0.8, protocol__guard=2))
    photon_rows()
    for path in ("logs/qcp.db", "t.csv"):
        for described in (None, config(bench__visibility=0.8)):
            (result,) = qcp_lab.analyze(path, config=described)
            assert (counts(result), result.guard, result.guard_chosen_after_run) == (counts(run), 2, False)
        (result,) = qcp_lab.analyze(path, overrides={"protocol.guard": None})
        assert (result.wrong, result.guard_chosen_after_run) == (run.unguarded.wrong, True)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["stream", "batched"])
def test_balancing_brings_p_s_back_to_the_bound(schedule):
    keys = {"run__schedule": schedule, "run__trials": 20_000, "run__balance_detectors": True}
    (result,) = qcp_lab.run(config(8, 0.5, bench__efficiency=UNEQUAL, **keys))
    assert plausible(result.correct, 20_000, BOUND)
    assert (result.success.predicted, result.balanced.measured) == (pytest.approx(BOUND), result.success.measured)
    # Whatever the setting, one herald in five is now used.
    assert plausible(result.photons, result.photons + result.retried + result.thinned, 0.2)
    clicks = result.responses().groupby("outcome")["count"].sum()
    seen = photon_rows().outcome.value_counts()
    assert plausible(seen["phi"], clicks["phi"], 0.2 / 0.25)
    assert (seen["I"], clicks["lost"], result.p_value > 1e-4) == (clicks["I"], result.retried, True)
    for path in ("logs/qcp.db", "t.csv"):
        (again,) = qcp_lab.analyze(path)
        assert (counts(again), again.thinned, again.retried) == (counts(result), result.thinned, result.retried)
        assert (again.p_value, again.balanced.method) == (pytest.approx(result.p_value), "thinned")
    (repeated,) = qcp_lab.run(config(8, 0.5, bench__efficiency=UNEQUAL, **keys))
    assert (counts(repeated), repeated.thinned) == (counts(result), result.thinned)


@pytest.mark.parametrize("keys", [{}, {"bench__heralded": False, "run__lost_photon": "inconclusive"}])
def test_a_log_is_corrected_afterwards(keys):
    (result,) = qcp_lab.run(config(8, 0.5, bench__efficiency=UNEQUAL, run__trials=40_000, **keys))
    assert plausible(result.correct, 40_000, 0.41905)
    assert result.balanced.measured == pytest.approx(BOUND, abs=4 * result.balanced.statistical_error)
    assert result.balanced.statistical_error < (BOUND * (1 - BOUND) / 40_000) ** 0.5
    assert (result.post_selected, result.balanced.systematic_error) == (True, None)
    assert 5 * result.balanced.shift_per_percent == pytest.approx(0.01, abs=0.002)


@pytest.mark.slow
def test_a_run_that_was_balanced_by_the_wrong_efficiencies_is_corrected_too():
    keys = {"bench__efficiency": UNEQUAL | {"phi": 0.2}, "mock__efficiency": UNEQUAL, "run__balance_detectors": True}
    (run,) = qcp_lab.run(config(8, 0.5, run__trials=40_000, **keys))
    assert (run.balanced.low > BOUND, "may be wrong too" in " ".join(run.notes)) == (True, True)
    photon_rows()
    for path in ("logs/qcp.db", "t.csv"):
        (result,) = qcp_lab.analyze(path, overrides={"bench.efficiency.phi": 0.25})
        assert result.balanced.measured == pytest.approx(BOUND, abs=4 * result.balanced.statistical_error)


@pytest.mark.slow
def test_the_corrected_interval_covers():
    assert honesty.balanced_covers(60, 500) >= binom.ppf(1e-3, 60, 0.95)


@pytest.mark.parametrize("balance", [False, True])
def test_both_routes_carry_the_calibrations_error(balance):
    bench = config(8, 0.5, mock__efficiency=UNEQUAL, calibration__photons=1000, run__balance_detectors=balance)
    found = qcp_lab.calibrate(bench)
    (result,) = qcp_lab.run(bench)

    def with_efficiencies(factors):
        efficiencies = {name: 0.2 * factors.get(name, 1) for name in UNEQUAL}
        keys = {"bench__efficiency": efficiencies, "calibration__use": "none"}
        return qcp_lab.predict(config(8, 0.5, **keys))[0].success_probability

    errors = {name: found.errors[f"efficiency.{name}"] / UNEQUAL[name] for name in UNEQUAL}
    expected = np.linalg.norm([with_efficiencies({name: 1 + error}) - BOUND for name, error in errors.items()])
    balanced = result.balanced
    assert balanced.systematic_error == pytest.approx(expected, rel=0.15)
    half_width = 1.96 * np.hypot(balanced.statistical_error, expected)
    assert (balanced.high - balanced.low) / 2 == pytest.approx(half_width, rel=0.05)


@pytest.mark.slow
def test_there_is_no_balanced_p_s_where_the_recursion_does_not_hold():
    # The source spoils the photon before each change, so the photons at one setting do not behave alike.
    rows = [
        (trial, k, j, x, outcome)
        for trial, k, j, x, outcome in lab_rows(20, trials=1000, efficiency=0.8)
        if j < k - 1 or k == 1
    ]
    for trial, k in {row[:2] for row in rows if row[1] > 1}:
        rows += [(trial, k, j, 0, "I") for j in range(k - 1, 20)]
    Path("t.csv").write_text(table_text(rows, 20).replace("strength", "unused"))
    (result,) = qcp_lab.analyze("t.csv", overrides={"bench.efficiency": 0.8})
    assert (result.post_selected, result.balanced) == (True, None)


def test_balancing_needs_retry():
    with pytest.raises(qcp_lab.InputError, match=r"balance_detectors .* needs lost_photon: retry"):
        config(run__balance_detectors=True, run__lost_photon="inconclusive")


def test_an_unheralded_bench_is_post_selected_everywhere():
    unheralded = ["--set", "bench={heralded: false, efficiency: {zero: 0.2, phi: 0.2, inconclusive: 0.15}}"]
    assert "post-selected P_s" in cli("predict", CONFIGS / "demo.yaml", *unheralded).stdout
    assert "P_s, post-selected" in cli("run", CONFIGS / "demo.yaml", "--db", "x.db", *unheralded, "--verbose").stdout
    (result,) = qcp_lab.analyze("x.db")
    assert (result.success.predicted, result.post_selected) == (pytest.approx(0.403, abs=5e-4), True)
    assert result.balanced.measured == pytest.approx(0.347670251, abs=4 * result.balanced.statistical_error)
    assert not qcp_lab.run(config(bench__efficiency=0.5, run__lost_photon="inconclusive"))[0].post_selected


def test_a_bench_without_interference_does_not_pass_for_a_good_one():
    (result,) = qcp_lab.run(config(31, 0.5, bench__visibility=0, run__trials=10_000))
    assert (result.success.predicted, result.wrong > 5000) == (pytest.approx(0.347670251), True)
    assert f"{result.wrong / 100:.3g} % of the trials gave a wrong verdict" in result.finding
    assert "far from exact" in result.finding


def test_a_finding_that_disagrees_names_the_quantity():
    (blurred,) = qcp_lab.run(config(31, 0.5, bench__visibility=0.99, mock__visibility=0.95, run__trials=10_000))
    assert f"wrong verdicts are {blurred.wrong / 244.14154:.2f} times" in blurred.finding
    # The visibility leaves P_s as it is, so only chance can take that far from its prediction.
    is_near = abs(blurred.correct - 3476.7) < 2.6 * (10_000 * 0.34767 * 0.65233) ** 0.5
    assert ("P_s agrees" in blurred.finding) == is_near
    # There, each false 0 is a missing I.
    assert any(f"At strength 0.5, photons in |φ⟩ gave the outcome {one} " in blurred.finding for one in "0I")
    (biased,) = qcp_lab.run(config(8, 0.5, bench__efficiency=0.22, mock__efficiency=UNEQUAL, run__trials=20_000))
    assert f"P_s is {biased.correct / 20_000 - BOUND:.4f} above its prediction." in biased.finding


@pytest.mark.parametrize(
    "keys",
    [
        {"bench__visibility": 0.99},
        {"bench": EVERYDAY, "run__balance_detectors": True, "protocol__guard": 4},
        {"bench": EVERYDAY | {"layout": "three-plate"}, "run__lost_photon": "inconclusive"},
    ],
)
def test_among_trials_of_confidence_p_the_share_p_is_right(keys):
    (result,) = qcp_lab.run(config(31, 0.5, run__trials=30_000, **keys))
    trials = result.by_trial()
    assert (len(trials), (trials.verdict == trials.change_point).sum()) == (30_000, result.correct)
    trials["right"] = trials.best_guess == trials.change_point
    for _, near in trials.groupby(trials.confidence.round(1)):
        assert plausible(int(near.right.sum()), len(near), near.confidence.mean())
    if len(keys) == 1:
        assert trials.right.mean() == pytest.approx(0.71, abs=0.005 + 4 * 0.0026)


def test_the_trials_of_an_external_source():
    (result,) = qcp_lab.run(config(run__schedule="stream", run__change_point="external", bench__visibility=0.9))
    assert "2,000 SIMULATED trials" in cli("export", "logs/qcp.db", "--per-trial", "--output", "t.csv").stdout
    table = pd.read_csv("t.csv", comment="#")
    pd.testing.assert_frame_equal(table, result.by_trial(), atol=1e-6)
    assert list(table) == ["trial", "change_point", "verdict", "best_guess", "confidence"]
    assert (set(table.change_point), table.verdict.value_counts().to_dict()) == ({0}, result.verdicts)
    guarded = cli("export", "logs/qcp.db", "--per-trial", "--output", "t.csv", "--set", "protocol.guard=1")
    assert (guarded.exit_code, "chosen after the run" in Path("t.csv").read_text()) == (0, True)


def test_another_config_cannot_take_the_mark_of_post_selection_away():
    qcp_lab.run(config(8, 0.5, bench={"efficiency": UNEQUAL, "heralded": False}, run__lost_photon="inconclusive"))
    photon_rows()
    for path in ("logs/qcp.db", "t.csv"):
        (result,) = qcp_lab.analyze(path, config=config(8, 0.5, bench__efficiency=UNEQUAL))
        assert (result.post_selected, result.p_value > 1e-4) == (True, True)
    Path("t.csv").write_text(table_text(lab_rows()))
    (result,) = qcp_lab.analyze("t.csv", overrides={"run.lost_photon": "inconclusive"})
    assert "If they were left out, P_s is post-selected" in " ".join(result.notes)


def test_multiple_clicks_do_not_bias_the_balanced_p_s():
    bench = {"efficiency": {"zero": 0.2, "phi": 0.8, "inconclusive": 0.4}, "heralded": False, "multi_photon": 0.2}
    (logged,) = qcp_lab.run(config(8, 0.5, bench=bench, run__lost_photon="inconclusive", run__trials=40_000))
    (thinned,) = qcp_lab.run(config(8, 0.5, bench=bench, run__balance_detectors=True, run__trials=40_000))
    error = np.hypot(logged.balanced.statistical_error, thinned.balanced.statistical_error)
    assert logged.balanced.measured == pytest.approx(thinned.success.measured, abs=4 * error)
