"""Adding up runs, and what is written for a paper."""

import csv
import math
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, binomtest, chi2_contingency

import qcp_lab
from helpers import EVERYDAY, cli, cli_json, config
from qcp_lab._analysis.evaluate import evaluate
from qcp_lab._analysis.pooling import _homogeneity

DB = "logs/qcp.db"
HOSTILE = r"=cmd|'/c calc'!A1 \input{/etc/passwd} 50% & #1 $x_1^2$ ~ [*] φ é 中"


def night(seed, **keys):
    return qcp_lab.run(config(**{"bench": EVERYDAY, "run__seed": seed} | keys))[0]


@pytest.mark.slow
def test_counts_add_and_each_run_keeps_its_own_prediction():
    runs = [
        night(1),
        night(2, run__trials=6000, bench=EVERYDAY | {"visibility": 0.9}),
        night(3, run__schedule="stream"),
    ]
    (pool,) = cli_json("analyze", DB, "--pool")["pooled"]
    correct, wrong = sum(run.correct for run in runs), sum(run.wrong for run in runs)
    assert [pool[key] for key in ("run_ids", "trials", "correct", "wrong")] == [[1, 3, 5], 10_000, correct, wrong]
    exact = binomtest(correct, 10_000).proportion_ci()
    assert [pool["success"][key] for key in ("measured", "low", "high")] == pytest.approx([correct / 1e4, *exact])
    predicted = [run.wrong_rate.predicted for run in runs]
    assert pool["wrong_rate"]["predicted"] == pytest.approx(np.dot([0.2, 0.6, 0.2], predicted))
    # The raw counts differ by far, and just as predicted.
    assert chi2_contingency([[run.wrong, run.trials - run.wrong] for run in runs]).pvalue < 1e-6
    assert (pool["alike"], pool["agrees"]) == (True, True)
    assert "describes none of them" in qcp_lab.methods(qcp_lab.analyze(DB), pool=True)


@pytest.mark.slow
def test_systematic_errors_do_not_average_out():
    runs = [night(seed, bench=EVERYDAY | {"efficiency_error": 0.02}) for seed in range(4)]
    (pool,) = qcp_lab.pool(runs + runs)
    errors = np.mean([[run.balanced.statistical_error, run.balanced.systematic_error] for run in runs], axis=0)
    assert pool.trials == 8000
    assert [pool.balanced.statistical_error, pool.balanced.systematic_error] == pytest.approx(errors / [2, 1], rel=0.01)


@pytest.mark.slow
def test_a_misaligned_night_is_not_merged():
    for seed in range(3):
        night(seed, mock__visibility=0.8 if seed == 1 else 0.99)
    found = cli_json("analyze", DB, "--pool", "--strict", "--table", "t.csv", exit_code=3)
    (pool,) = found["pooled"]
    assert (pool["homogeneity_p_value"] < 1e-6, pool["alike"], pool["success"]["measured"]) == (True, False, None)
    assert "run 3 failed" in pool["finding"]
    with Path("t.csv").open(encoding="utf-8") as file:
        assert [row["run"] for row in csv.DictReader(file)] == ["1", "3", "5"]


@pytest.mark.slow
def test_other_experiments_are_never_merged():
    others = [
        {},
        {"n": 7},
        {"overlap": 0.5},
        {"protocol__strategy": "fixed"},
        {"protocol__strategy": [1.0] * 7},
        {"protocol__strategy": [1.1] * 7},
        {"protocol__guard": 2},
        {"protocol__allow_no_change": True},
        {"run__lost_photon": "inconclusive"},
        {"run__balance_detectors": True},
        {"run__change_point": 2},
        {"run__change_point": 3},
        {"bench": EVERYDAY | {"layout": "three-plate"}},
        {"bench": EVERYDAY | {"zero_port": "transmitted"}},
    ]
    runs = [night(seed, run__trials=50, **keys) for seed, keys in enumerate(others)]
    assert [len(pool.runs) for pool in qcp_lab.pool(runs)] == [1] * len(others)


@pytest.mark.parametrize(("trials", "rates"), [([10_000, 2_000, 5_000], [0.35, 0.006]), ([40, 100], [0.9, 0.02])])
@pytest.mark.slow
def test_the_test_of_homogeneity_keeps_its_level_and_has_power(trials, rates):
    rng, trials = np.random.default_rng(0), np.array(trials, float)
    expected = np.array(rates) * np.linspace(1, 0.9, len(trials))[:, None]

    def alarms(true):
        draws = (
            np.array([rng.multinomial(n, [*p, 1 - sum(p)])[:2] for n, p in zip(trials, true, strict=True)])
            for _ in range(1000)
        )
        return sum(_homogeneity(trials, hits, expected, math.inf) < 0.05 for hits in draws)

    assert alarms(expected) <= binom.ppf(1 - 1e-4, 1000, 0.05)
    off = expected.copy()
    # Five standard deviations of the difference between the first run and the rest.
    off[0, 0] -= 5 * math.sqrt(0.25 / trials[0] + 0.25 / trials[1:].sum())
    assert alarms(off) > 950


@pytest.mark.slow
def test_the_table_gives_both_errors_and_keeps_text_as_text():
    run = night(1, name=HOSTILE, bench=EVERYDAY | {"efficiency_error": 0.02})
    qcp_lab.note(DB, 1, "@SUM(A1)")
    assert cli("analyze", DB, "--table", "t.csv", "--table", "t.tex").exit_code == 0
    with Path("t.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    error = math.sqrt(run.correct * (2000 - run.correct) / 2000**3)
    assert (row["name"], row["note"], row["simulated"]) == (f"'{HOSTILE}", "'@SUM(A1)", "True")
    assert float(row["success_statistical_error"]) == pytest.approx(error)
    assert float(row["balanced_systematic_error"]) == run.balanced.systematic_error > 0
    assert f"{run.correct / 2000:.4f}({1e4 * error:.0f})" in Path("t.tex").read_text()


@pytest.mark.slow
def test_the_latex_compiles_and_prints_the_users_text():
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")) and not os.environ.get("CI"):
        pytest.skip("needs pdflatex and pdftotext")
    night(1, name="[night]")
    night(2, name="*", overlap=0.0)
    other = EVERYDAY | {"layout": "three-plate", "zero_port": "transmitted", "efficiency_error": 0.01}
    for seed in range(5, 13):
        night(seed, name="third week, new cube", n=12, bench=other, protocol__strategy="saturated", protocol__guard=4)
    night(3, run__change_point="external", run__schedule="stream", run__trials=20)
    qcp_lab.note(DB, night(4).run_id, HOSTILE, exclude=True)
    assert cli("analyze", DB, "--pool", "--table", "t.tex", "--methods", "m.tex").exit_code == 0
    Path("d.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\input{m}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "d.tex"], capture_output=True, check=True)
    text = "".join(subprocess.check_output(["pdftotext", "d.pdf", "-"], encoding="utf-8").split())
    assert text.count("input{/etc/passwd}50%&#1") == text.count("[U+4E2D]") == 2
    assert "[night]" in text
    Path("d.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
    assert b"Overfull" not in subprocess.check_output(["pdflatex", "-halt-on-error", "-no-shell-escape", "d.tex"])


@pytest.mark.slow
def test_the_methods_say_what_the_log_says():
    calibration = qcp_lab.calibrate(config(bench=EVERYDAY, calibration__photons=5000))
    night(1, protocol__guard=3, run__balance_detectors=True)
    night(2, run__schedule="stream", run__lost_photon="inconclusive", calibration__use="none")
    text = qcp_lab.methods(qcp_lab.analyze(DB))
    _, second = (entry.run_id for entry in qcp_lab.list_runs(DB))
    for words in (
        "2 runs with 4,000 trials",
        "The data are SIMULATED",
        "In the run of the batched schedule, the trials were taken in blocks",
        "online in its logic but not in time",
        "batched schedule, the success probability P_s is post-selected",
        "batched schedule, the detectors were balanced during the run",
        "followed 3 or more inconclusive outcomes. This guard was fixed before",
        f"calibration of {calibration.created:%Y-%m-%d %H:%M} UTC",
        "stream schedule, a herald with no click, or several, counted as an inconclusive outcome",
        "No run was excluded",
        f"numpy {np.__version__}",
    ):
        assert words in text
    rescored = qcp_lab.analyze(
        DB, run_id=second, trials=(1, 500), overrides={"protocol.guard": 2, "bench.visibility": 0.9}
    )
    text = qcp_lab.methods(rescored)
    assert all(words in text for words in ("chosen after the data", "Only trials 1 to 500", "chosen after the run."))


@pytest.mark.slow
def test_no_slice_or_filter_of_the_runs_hides_what_was_left_out():
    fresh = [night(seed, run__trials=50) for seed in range(4)]
    assert "No run was excluded" not in qcp_lab.methods(fresh[0])
    assert "No run was excluded" not in qcp_lab.methods(qcp_lab.analyze(DB)[1:])
    qcp_lab.note(DB, fresh[3].run_id, "door open", exclude=True)
    runs, popped = qcp_lab.analyze(DB), qcp_lab.analyze(DB)
    popped.pop()
    one_by_one = qcp_lab.analyze(DB, run_id=1) + qcp_lab.analyze(DB, run_id=3)
    for two in (runs[:2], [run for run in runs if run.run_id != 3], popped, one_by_one):
        text = qcp_lab.methods(two)
        assert ("holds 1 more" in text, text.count("1 run was excluded (door open)")) == (True, 1)
        qcp_lab.write_table(two, "t.tex")
        assert "door open" in Path("t.tex").read_text()
    assert "larger log" not in qcp_lab.methods(runs[:1] + runs[1:])


@pytest.mark.slow
def test_figure_1_has_a_series_for_each_strategy_and_loss_rule_under_a_true_title():
    night(1, name="a")
    night(2, name="a")
    night(3, name="b", protocol__strategy="fixed", mock__visibility=0.8)
    night(4, name="b", run__lost_photon="inconclusive")
    figure = qcp_lab.figures(qcp_lab.analyze(DB), pool=True)["success"]
    top = figure.axes[0]
    assert {one.get_label(): len(one[0].get_xdata()) for one in top.containers} == {
        "optimal, balanced": 1,
        "fixed, balanced": 1,
        "optimal, no post-selection": 1,
    }
    title = "SIMULATED: runs 1, 3, 5 and 7, n = 8, nominal c = 0.4, partly post-selected, partly pooled"
    assert top.get_title("left").replace("\n", " ") == title
    (fixed,) = qcp_lab.analyze(DB, run_id=5)
    assert top.containers[1][0].get_ydata().tolist() == [fixed.balanced.measured]
    assert [fixed.success.measured] in [
        line.get_ydata().tolist() for line in top.lines if isinstance(line.get_marker(), list)
    ]
    assert "disagrees with its prediction" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.slow
def test_a_pool_is_held_to_its_least_certain_calibration():
    """A short calibration errs by chance, and the pool shares that error however many runs have a better one."""
    runs = [night(seed, run__trials=20_000) for seed in range(2)]
    assert qcp_lab.pool(runs)[0].agrees
    plan = runs[0]._record.plan
    off = plan.on(replace(plan.model, visibility=0.97))
    runs[0]._record.tally.plan = replace(off, response_photons=300)
    again = [evaluate(run._record, level=0.01, with_diagnosis=False) for run in runs]
    (pool,) = qcp_lab.pool(again)
    assert binomtest(pool.wrong, pool.trials, pool.wrong_rate.predicted).pvalue < 1e-6
    assert ([run.agrees for run in again], pool.agrees) == ([True, True], True)


def test_loss_aware_runs_are_pooled_only_if_their_strengths_are_the_same():
    keys = {"protocol__strategy": "loss-aware", "run__lost_photon": "inconclusive"}
    runs = [night(seed, **keys, bench={"efficiency": eta}) for seed, eta in enumerate((0.5, 0.9, 0.5))]
    assert [pool.run_ids for pool in qcp_lab.pool(runs)] == [[1, 5], [3]]
