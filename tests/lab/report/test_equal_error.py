import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import qcp_lab
from helpers import config
from qcp_protocols import bound_with_errors

pytestmark = pytest.mark.slow
CUBE = {"layout": "one-plate", "efficiency": 0.6, "leakage": {"transmitted": 1e-3, "reflected": 1e-2}}


def pair(n=8, overlap=0.5, **keys):
    usual = {"protocol__feed_forward": [True, False], "run__schedule": "batched", "run__trials": 4000, "bench": CUBE}
    return qcp_lab.run(config(n, overlap, **usual | keys))


def words_of(figure):
    texts = [text for axes in figure.axes for text in (*axes.texts, *axes.get_yticklabels())] + figure.legends[0].texts
    return " ".join(text.get_text() for text in texts)


def line_of(axes, start):
    return next(line for line in axes.lines if line.get_label().startswith(start)).get_xydata()


def test_the_advantage_at_equal_error_leads_everywhere():
    run, control = runs = pair(protocol__tune=True)
    ours, theirs = (one.balanced.measured - 10 * one.balanced.wrong_rate.measured for one in runs)
    drawn, (row, _) = qcp_lab.figures(runs), qcp_lab.to_dataframe(runs).itertuples()
    assert drawn["advantage"].axes[0].containers[0][0].get_xdata()[0] == pytest.approx(ours - theirs)
    assert np.diff(line_of(drawn["bound"].axes[0], "slope")[1:, 1]) == pytest.approx(ours - theirs)
    assert (row.advantage_at_equal_error, row.balanced_score) == pytest.approx((ours - theirs, ours))
    assert row.advantage == pytest.approx(run.balanced.measured - control.balanced.measured)
    assert row.score == pytest.approx((run.correct - 10 * run.wrong) / 4000)
    wrong = run.balanced.wrong_rate.measured
    assert row.bound_with_errors == bound_with_errors(n=8, overlap=0.5, wrong_probability=wrong) > row.global_bound
    qcp_lab.write_table(runs, "t.tex")
    table, text = Path("t.tex").read_text(), qcp_lab.methods(runs)
    assert all(f"{number:.4f}" in table for number in (ours - theirs, ours, row.bound_with_errors))
    assert f"advantage at equal error was {ours - theirs:.4f}" in text
    for words in ("the paper does not have", "lower limit", "only sorted photons", "λ = 10"):
        assert words in text
    assert f"up to {max(run.confirm, control.confirm)} photons after" in text
    assert "untuned" not in table + text + words_of(drawn["advantage"])
    assert "published rule" not in text


def test_an_untuned_control_is_named_everywhere():
    runs = pair()
    drawn = qcp_lab.figures(runs)
    qcp_lab.write_table(runs, "t.tex")
    assert "control not tuned" in words_of(drawn["bound"])
    assert all("untuned control" in text for text in (words_of(drawn["advantage"]), Path("t.tex").read_text()))
    assert "A tuned control is predicted to reach" in qcp_lab.methods(runs)
    assert qcp_lab.to_dataframe(runs).advantage_at_equal_error.isna().all()


def test_a_run_with_no_control_gets_both_curves_through_the_tuned_predictions():
    (panel,) = qcp_lab.figures(pair(protocol__feed_forward=True))["bound"].axes
    for side, run in zip(("one bit", "no feed-forward"), pair(protocol__tune=True, run__trials=10), strict=True):
        predicted = [run.wrong_rate.predicted, run.success.predicted]
        assert line_of(panel, f"{side}: predicted")[2] == pytest.approx(predicted)


def test_the_methods_claim_neither_the_papers_rule_nor_foresight_falsely():
    (run,) = pair(protocol__feed_forward=True, protocol__confirm=3, run__schedule="stream", run__trials=50)
    text = qcp_lab.methods(run)
    assert ("acted photon by photon" in text, "published rule" in text, "afterwards" in text) == (True, False, False)
    rescored = qcp_lab.analyze("logs/qcp.db", overrides={"protocol.confirm": 1})
    assert "shortened afterwards" in qcp_lab.methods(rescored)
    assert qcp_lab.to_dataframe(rescored).confirm_chosen_after_run.all()


def test_many_cases_and_long_strings_get_a_figure_that_says_what_it_leaves_out():
    runs = qcp_lab.run(config([2, 300], [0.0, 0.2, 0.4, 0.5, 0.6, 0.8, 1.0], run__trials=5, run__schedule="batched"))
    drawn = qcp_lab.figures(runs)
    assert [len(drawn[name].axes) for name in ("bound", "bound-n2", "bound-n300")] == [12, 7, 7]
    assert "12 of 14 cases, no curves above n = 256" in " ".join(drawn["bound"].get_suptitle().split())


def test_a_table_of_eighteen_tuned_runs_fits_a_plain_article():
    if not shutil.which("pdflatex") and not os.environ.get("CI"):
        pytest.skip("needs pdflatex")
    bench = CUBE | {"efficiency_error": 0.005}
    runs = pair([4, 6, 8], [0.3, 0.45, 0.6], protocol__tune=True, run__measure_overlap=True, bench=bench)
    qcp_lab.write_table(runs, "t.tex")
    Path("d.tex").write_text(r"\documentclass{article}\begin{document}\input{t}\end{document}")
    said = subprocess.check_output(["pdflatex", "-halt-on-error", "-no-shell-escape", "d.tex"], text=True)
    assert ("Overfull" in said, "too large" in said) == (False, False), said
