import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import qcp_lab
from helpers import chromium, cli, config

HOSTILE = '<script>document.title="owned"</script> $\\frac$'
# Reads the report as the browser has laid it out. It is appended to a copy, since the page itself allows no script.
PROBE = """<script>onload = () => {
  document.title += `|drawn ${[...document.images].filter(i => i.naturalWidth).length}`
  + `|overflow ${document.documentElement.scrollWidth > innerWidth}`; }</script>"""


@pytest.mark.slow
def test_the_page_in_a_browser(tmp_path):
    browser = chromium()
    qcp_lab.run(config(name=HOSTILE, mock__offsets_deg={"analyzer": 3}))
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
    results = qcp_lab.run(config(4, [0.2, 0.5], run__trials=500))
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
    (result,) = qcp_lab.run(config(4, 0.5, bench={"visibility": 0.9, "efficiency": 0.5}))
    drawn = qcp_lab.figures(result)
    assert drawn["success"].axes[-1].yaxis.get_major_formatter()(0.07) == "7"
    for name, label in {"success": "wrong / %", "efficiency": "wrong", "drift": "wrong"}.items():
        assert drawn[name].axes[-1].get_ylabel() == label
        assert "post-selected" in drawn[name].axes[0].get_title("left")
    assert drawn["success"].axes[-1].containers[0][0].get_ydata().tolist() == [result.balanced.wrong_rate.measured]
    plane = drawn["bound"].axes[0]
    assert plane.containers[0][0].get_xydata().tolist() == [[result.wrong / 2000, result.correct / 2000]]
    wrong, highest = plane.lines[0].get_data()
    assert (highest[0], np.interp(0.01, wrong, highest)) == (0.4375, pytest.approx(0.606040 + 0.002, abs=0.002))
