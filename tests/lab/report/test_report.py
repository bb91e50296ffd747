import os
import re
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import qcp_lab
from helpers import chromium, cli, config
from qcp_lab._records.latency import BINS_PER_DECADE
from qcp_lab._report.style import STYLE

HOSTILE = '<script>document.title="owned"</script> $\\frac$'
# Reads the report as the browser has laid it out. It is appended to a copy, since the page itself allows no script.
PROBE = """<script>onload = () => {
  document.title += `|drawn ${[...document.images].filter(i => i.naturalWidth).length}`
  + `|overflow ${document.documentElement.scrollWidth > innerWidth}`; }</script>"""


@pytest.mark.slow
def test_the_page_in_a_browser(tmp_path):
    browser = chromium()
    qcp_lab.run(config(name=HOSTILE, run__block_trials=1000, mock__offsets_deg={"analyzer": 3}))
    assert cli("analyze", "logs/qcp.db", "--report", "report.html").exit_code == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert not re.search(r'(src|href)="(?!data:)', page)
    Path("probed.html").write_text(re.sub("<meta http-equiv.*", "", page) + PROBE, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    command = [
        browser,
        *flags.split(),
        offline,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probed.html").as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert re.search(r"<title>SIMULATED: &lt;script&gt;.*\|drawn 7\|overflow false</title>", shown)
    assert shown.index("SIMULATED data") < shown.index("likeliest cause: analyzer is") < shown.index("<img")


@pytest.mark.slow
def test_the_figures_show_the_runs():
    results = qcp_lab.run(config(4, [0.2, 0.5], run__trials=500, run__block_trials=250))
    top = qcp_lab.figures(results)["success"].axes[0]
    curves = {line.get_label(): line.get_xydata() for line in top.lines}
    assert curves["global bound"][50].tolist() == pytest.approx([0.5, 0.4375])
    assert top.containers[0][0].get_ydata().tolist() == [result.success.measured for result in results]
    assert "SIMULATED" in top.get_title("left")
    paths = qcp_lab.save_figures(results[:1], "figures")
    assert {path.stem for path in paths} == {
        "success",
        "bound",
        "efficiency",
        "verdicts",
        "responses",
        "drift",
        "latency",
    }
    assert {path.read_bytes()[:4] for path in paths} == {b"%PDF", b"\x89PNG"}


@pytest.mark.slow
def test_every_figure_of_p_s_shows_the_wrong_rate():
    (result,) = qcp_lab.run(config(4, 0.5, bench={"visibility": 0.9, "efficiency": 0.5}, run__block_trials=500))
    drawn = qcp_lab.figures(result)
    for name in ("success", "efficiency", "drift"):
        assert drawn[name].axes[-1].get_ylabel() == "wrong / %"
        assert drawn[name].axes[-1].yaxis.get_major_formatter()(0.07) == "7"
        assert "post-selected" in drawn[name].axes[0].get_title("left")
    assert drawn["success"].axes[-1].containers[0][0].get_ydata().tolist() == [result.balanced.wrong_rate.measured]
    plane = drawn["bound"].axes[0]
    assert plane.containers[0][0].get_xydata().tolist() == [
        [result.balanced.wrong_rate.measured, result.balanced.measured]
    ]
    wrong, highest = next(line for line in plane.lines if line.get_label().startswith("bound")).get_data()
    assert (highest[0], np.interp(0.01, wrong, highest)) == (0.4375, pytest.approx(0.606040 + 0.002, abs=0.002))


@pytest.mark.slow
def test_each_advantage_has_its_interval_and_both_wrong_rates():
    keys = {"protocol__feed_forward": [True, False], "run__trials": 400, "bench__visibility": 0.9}
    runs = qcp_lab.run(config([4, 6], [0.3, 0.5], **keys))
    (axes,) = qcp_lab.figures(runs)["advantage"].axes
    bars = axes.containers[0].lines[2][0].get_segments()
    for found, bar, label in zip(qcp_lab.advantages(runs), bars, axes.get_yticklabels(), strict=True):
        assert bar[:, 0] == pytest.approx([found.low, found.high])
        assert f"wrong: {found.run.wrong / 4:.2f} %, control {found.control.wrong / 4:.2f} %" in label.get_text()


@pytest.mark.slow
@pytest.mark.parametrize("block_trials", [200, 400])
def test_a_controls_figures_say_so_and_one_block_claims_no_steadiness(block_trials):
    run = qcp_lab.run(config(protocol__feed_forward=False, run__trials=400, run__block_trials=block_trials))
    drawn = qcp_lab.figures(run)
    assert all("control" in drawn[name].axes[0].get_title("left") for name in ("efficiency", "responses"))
    assert "drift" in drawn
    assert (Path("f/drift.pdf") in qcp_lab.save_figures(run, "f")) == (block_trials == 200)


@pytest.mark.slow
def test_a_calibrated_prediction_is_drawn_with_its_error():
    bench = {"layout": "one-plate", "leakage": {"transmitted": 0.002}}
    cube = config(4, 0.5, bench=bench, calibration__photons=5000, run__trials=300)
    qcp_lab.calibrate(cube)
    (run,) = qcp_lab.run(cube)
    figure = qcp_lab.figures(run)["success"]
    wrong, bottom = (run.balanced or run).wrong_rate, figure.axes[-1]
    ((_, highest),) = (ends[:, 1] for ends in bottom.collections[0].get_segments())
    assert highest - wrong.predicted == pytest.approx(1.96 * wrong.error, rel=1e-3)
    assert wrong.predicted < highest < bottom.get_ylim()[1]
    (around_zero,) = (ends[:, 1] for ends in figure.axes[1].collections[0].get_segments())
    assert around_zero / (run.balanced or run.success).error == pytest.approx([-1.96, 1.96], rel=1e-3)
    assert "from the calibration" in " ".join(text.get_text() for text in figure.legends[0].texts)


@pytest.mark.slow
def test_no_curve_jumps_at_an_overlap_of_zero():
    top = qcp_lab.figures(qcp_lab.run(config(protocol__strategy="projective", run__trials=50)))["success"].axes[0]
    (curve,) = (
        line.get_ydata() for line in top.lines if line.get_label() == "projective" and len(line.get_ydata()) > 1
    )
    # Only a change at every second position can be named.
    assert curve[:2] == pytest.approx([0.5, 0.5], abs=0.001)


@pytest.mark.slow
def test_the_output_explains_its_run_ids_and_names_the_runs_that_were_drawn():
    Path("c.yaml").write_text("protocol: {n: 3, overlap: [0.1, 0.4, 0.5, 0.6, 0.7]}\nrun: {trials: 30, seed: 1}\n")
    assert "Run ids skip numbers" in cli("run", "c.yaml", "--db", "a.db", "--verbose").stdout
    assert "Run ids skip numbers" in cli("list", "a.db").stdout
    said = cli("analyze", "a.db", "--figures", "f").stdout
    assert "Runs 3, 5, 7 and 9 got figures of their own" in said
    assert "For a paper, take bound.pdf and success.pdf." in said
    assert sorted(path.name for path in Path("f").glob("verdicts*.pdf")) == [
        f"verdicts-run{i}.pdf" for i in (3, 5, 7, 9)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [0.5, [0.2, 0.4, 0.6, 0.8]])
def test_no_label_is_cut_off_and_the_control_stands_out(overlap):
    keys = {"protocol__feed_forward": [True, False], "bench__efficiency": 0.5, "bench__visibility": 0.99}
    runs = qcp_lab.run(config(8, overlap, **keys, run__trials=20_000, run__schedule="batched"))
    drawn = qcp_lab.figures(runs)
    # The latency's axis depends on the machine's speed.
    for name, figure in (item for item in drawn.items() if not item[0].startswith("latency")):
        with matplotlib.rc_context(STYLE):
            used = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
        assert (used.min >= 0).all(), name
        assert (used.max <= figure.get_size_inches()).all(), name
    assert {bars.lines[0].get_marker() for bars in drawn["bound"].axes[0].containers} == {"o", "^"}


@pytest.mark.slow
def test_latencies_that_are_all_alike_get_a_legible_axis():
    (run,) = qcp_lab.run(config(run__trials=20))
    run._record.course.latency.bins.clear()
    run._record.course.latency.bins.update({round(decades * BINS_PER_DECADE): 6 for decades in (8.5, 8.6)})
    figure = qcp_lab.figures(run)["latency"]
    FigureCanvasAgg(figure).draw()
    (axes,) = figure.axes
    assert axes.get_xlim() == pytest.approx((0.1, 1))
    assert not any(label.get_text() for label in axes.get_xticklabels(minor=True))
