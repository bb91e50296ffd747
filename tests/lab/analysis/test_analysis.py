"""Intervals, the test of agreement, the audit and the diagnosis."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, binomtest

import honesty
import qcp_lab
from helpers import EVERYDAY, config, lab_rows, table_text
from qcp_lab._analysis.statistics import interval, two_sided_p


def analyze_rows(rows, *, strengths=True, c=0.4):
    text = table_text(rows, c=c)
    Path("t.csv").write_text(text if strengths else text.replace("strength", "unused"))
    return qcp_lab.analyze("t.csv")[0]


def assert_named(result, parameter, truth):
    """First, or among those that cannot be told from the first, and within four of its stated errors."""
    first = result.diagnosis[0].parameter
    named = {c.parameter: c for c in result.diagnosis if first in (c.parameter, c.rival_of)}
    assert result.diagnosis_explains
    assert named[parameter].estimate == pytest.approx(truth, abs=4 * named[parameter].error)
    assert named[parameter].error < abs(truth - named[parameter].believed) / 3


@pytest.mark.parametrize(("k", "n"), [(0, 10), (10, 10), (1, 1), (3465, 10_000)])
def test_intervals_and_tails_are_exact(k, n):
    assert interval(k, n) == pytest.approx(tuple(binomtest(k, n).proportion_ci(method="exact")))
    assert two_sided_p(k, n, 0.35) == pytest.approx(min(1, 2 * binom.cdf(k, n, 0.35), 2 * binom.sf(k - 1, n, 0.35)))


def test_what_cannot_happen_and_what_a_measured_response_cannot_know():
    assert two_sided_p([0, 1], 100, 0).tolist() == [1, 0]
    assert two_sided_p(1, 100, 0, basis=100) > 0.5
    rng = np.random.default_rng(0)
    p = two_sided_p(rng.binomial(10**5, 0.3, 4000), 10**5, rng.binomial(1000, 0.3, 4000) / 1000, basis=1000)
    assert (p < 0.05).sum() <= binom.isf(1e-4, 4000, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("case", list(honesty.MATCHED)[:3])
def test_a_matched_bench_is_covered_and_seldom_accused(case):
    covered, accused = honesty.covered_and_accused(100, case)
    assert covered >= binom.ppf(1e-3, 100, 0.95)
    assert accused <= binom.isf(1e-3, 100, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("layout", honesty.PLATES)
def test_a_plate_one_degree_off_is_caught(layout):
    assert all(honesty.caught(3, layout, plate) == 3 for plate in honesty.PLATES[layout])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "parameter", "truth"),
    [
        *((layout, f"offsets_deg.{plate}", 1.5) for layout, plates in honesty.PLATES.items() for plate in plates),
        ("two-plate", "offsets_deg.tap", -88),
        ("two-plate", "visibility", 0.95),
        ("three-plate", "visibility", 0.95),
        *(("two-plate", f"efficiency.{name}", 0.4) for name in ("zero", "phi", "inconclusive")),
        ("two-plate", "leakage.reflected", 0.03),
        ("two-plate", "multi_photon", 0.02),
    ],
)
def test_a_planted_fault_is_named_with_its_size(layout, parameter, truth):
    bench = {"layout": layout, "visibility": 0.99, "efficiency": 0.6}
    qcp_lab.run(config(31, 0.5, bench=bench, run__trials=10_000, **{f"mock__{parameter}": truth}))
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert_named(result, parameter, truth)
    assert result.budget[0].success == pytest.approx(0.347670251)
    assert result.budget[-2].success == pytest.approx(result.success.measured, abs=4 * 0.005)


def test_causes_that_cannot_be_told_apart_are_said_to_be_so():
    qcp_lab.run(config(bench__layout="three-plate", mock__offsets_deg={"input": 2}))
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert {cause.parameter for cause in result.diagnosis} == {"offsets_deg.prepare", "offsets_deg.input"}
    assert "cannot tell that apart" in result.finding


@pytest.mark.slow
def test_two_faults_at_once():
    qcp_lab.run(config(31, 0.5, mock={"visibility": 0.96, "efficiency": {"phi": 0.8}}, run__trials=10_000))
    causes = {cause.parameter: cause for cause in qcp_lab.analyze("logs/qcp.db")[0].diagnosis}
    for parameter, truth in (("visibility", 0.96), ("efficiency.phi", 0.8)):
        assert causes[parameter].estimate == pytest.approx(truth, abs=4 * causes[parameter].error)


@pytest.mark.slow
def test_another_overlap():
    assert_named(analyze_rows(lab_rows(trials=4000, source_overlap=0.5)), "overlap", 0.5)
    assert_named(analyze_rows(lab_rows(c=0.3, trials=4000), strengths=False), "protocol.overlap", 0.3)


def test_feed_forward_switched_off():
    rows = lab_rows(trials=4000, feed_forward=False)
    unarmed = [now for before, now in pairwise(rows) if before[4] == "I" and now[2] > 1]
    logged = analyze_rows(rows)
    assert (logged.feed_forward_violations, logged.agrees) == (len(unarmed), False)
    first = logged.first_violations[0]
    assert (first.trial, first.position, first.strength, first.policy_strength) == pytest.approx(
        (unarmed[0][0], *unarmed[0][2:4], 0.4)
    )
    assert_named(logged, "feed_forward", 1)
    unlogged = analyze_rows(rows, strengths=False)
    assert unlogged.feed_forward_violations is None
    assert_named(unlogged, "feed_forward", 1)


@pytest.mark.slow
def test_where_no_cause_fits_it_says_so():
    # No optics makes the first photon of |0⟩ give φ in every other trial, and no other photon ever.
    rows = [row for row in lab_rows(trials=4000) if row[0] % 2 or row[1] == 1]
    rows += [(trial, 3, 1, rows[0][3], "phi") for trial in set(range(1, 4001)) - {row[0] for row in rows}]
    result = analyze_rows(rows)
    assert (result.agrees, result.diagnosis_explains) == (False, False)
    assert "No cause in the bench model fits" in result.finding


def test_a_sound_run_has_no_diagnosis_but_a_budget():
    unequal = {"zero": 0.6, "phi": 0.5, "inconclusive": 0.7}
    qcp_lab.run(config(bench={"efficiency": unequal, "visibility": 0.98}, run__lost_photon="inconclusive"))
    (result,) = qcp_lab.analyze("logs/qcp.db", level=1e-4)
    assert (result.diagnosis, [step.step for step in result.budget]) == (
        [],
        ["ideal bench", "efficiency", "visibility and phase", "measured"],
    )
    assert (result.budget[2].success, result.budget[2].wrong) == pytest.approx((0.201726015, 0.004636321), abs=1e-9)
    assert result.confusion().to_numpy()[:, 1:].trace() == result.drift().correct.sum() == result.correct


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mock", "parameter"),
    [
        ({"swapped": ["zero", "phi"]}, "swapped.zero.phi"),
        ({"swapped": ["inconclusive", "phi"], "visibility": 0.9}, "swapped.phi.inconclusive"),
        ({"swapped": ["zero", "inconclusive"]}, "swapped.zero.inconclusive"),
        ({"reversed": ["analyzer"]}, "reversed.analyzer"),
    ],
)
def test_exchanged_cables_and_a_reversed_mount_are_named(mock, parameter):
    qcp_lab.run(config(bench=EVERYDAY, mock=mock, run__trials=10_000))
    (result,) = qcp_lab.analyze("logs/qcp.db", level=1e-4)
    first = result.diagnosis[0].parameter
    assert parameter in [cause.parameter for cause in result.diagnosis if first in (cause.parameter, cause.rival_of)]
    assert result.diagnosis_explains


def test_one_photon_at_the_wrong_strength_is_a_disagreement():
    rows = lab_rows(trials=500)
    Path("sound.csv").write_text(table_text(rows))
    at = next(index for index, row in enumerate(rows) if row[3] == 0.4 and row[4] == "I")
    rows[at] = (*rows[at][:3], 0.41, "I")
    Path("slipped.csv").write_text(table_text(rows))
    (sound,), (slipped,) = map(qcp_lab.analyze, ("sound.csv", "slipped.csv"))
    assert (sound.agrees, slipped.feed_forward_violations, slipped.p_value, slipped.agrees) == (True, 1, 0, False)


@pytest.mark.slow
def test_a_loss_aware_experiment_that_was_set_for_another_overlap_is_named():
    keys = {"protocol__strategy": "loss-aware", "run__lost_photon": "inconclusive", "bench__efficiency": 0.5}
    (run,) = qcp_lab.run(config(6, 0.3, **keys, run__trials=30_000))
    run.by_photon().drop(columns="strength").to_csv("t.csv", index=False)
    (result,) = qcp_lab.analyze("t.csv", config=config(6, 0.25, **keys))
    (cause,) = [one for one in result.diagnosis if one.rival_of is None]
    assert (cause.parameter, result.diagnosis_explains) == ("protocol.overlap", True)
    assert cause.estimate == pytest.approx(0.3, abs=4 * cause.error)


def test_the_diagnosis_and_the_budget_of_a_run_with_no_herald_speak_of_none():
    qcp_lab.run(config(4, bench=EVERYDAY | {"heralded": False, "multi_photon": 0.01}, mock__multi_photon=0.2))
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert_named(result, "multi_photon", 0.2)
    steps = [step.step for step in result.budget]
    assert "herald" not in " ".join([*steps, *(cause.text for cause in result.diagnosis), result.finding])
    assert "second photons" in steps
