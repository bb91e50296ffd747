"""The reports, as a supervisor reads them."""

import html
import re
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import qcp_lab
from helpers import EVERYDAY, cli, config, example
from qcp_lab._records.corrections import Correction
from qcp_lab._report.style import STYLE
from qcp_protocols._theory import bound_with_errors as bounds

pytestmark = pytest.mark.slow
PAIR = {"protocol__feed_forward": [True, False], "bench": EVERYDAY}


def page_of(runs, **options):
    qcp_lab.write_report(runs, "r.html", **options)
    return re.sub('src="data:[^"]*"', "", html.unescape(Path("r.html").read_text(encoding="utf-8")))


def legend_of(figure):
    return " ".join(text.get_text() for text in figure.legends[0].texts)


def test_the_methods_come_in_short_paragraphs():
    runs = qcp_lab.run(config(4, [0.3, 0.5], **PAIR, protocol__tune=True, run__measure_overlap=True))
    paragraphs = qcp_lab.methods(runs).split("\n\n")
    assert max(len(text.split()) for text in paragraphs) <= 110 < sum(len(text.split()) for text in paragraphs) / 4
    qcp_lab.write_methods(runs, "m.tex")
    assert len(Path("m.tex").read_text().split("\n\n")) == len(paragraphs)


def test_a_run_with_no_herald_never_speaks_of_heralds():
    blind = config(4, 0.5, bench=EVERYDAY | {"heralded": False}, calibration__photons=20_000)
    qcp_lab.calibrate(blind)
    but_the_config = re.sub("<pre>.*</pre>", "", page_of(qcp_lab.run(blind)), flags=re.DOTALL)
    assert "post-selected" in but_the_config
    assert re.findall(".{0,40}herald.{0,40}", but_the_config, re.IGNORECASE) == []


def test_no_latency_is_drawn_of_a_person():
    (run,) = qcp_lab.run(config(4, run__trials=20, run__schedule="stream"))
    assert Path("motors/latency.pdf") in qcp_lab.save_figures(run, "motors")
    run._record.provenance.update(
        mock=None, config={"instruments": {"devices": {"analyzer": {"type": "qcp_drivers.ManualMount"}}}}
    )
    assert Path("hands/latency.pdf") not in qcp_lab.save_figures(run, "hands")
    assert "latency" in qcp_lab.figures(run)


def test_no_legend_covers_a_point_and_equal_wrong_rates_stand_apart():
    drawn = qcp_lab.figures(qcp_lab.run(config(4, 0.9, protocol__feed_forward=[True, False])))
    for figure in (drawn["success"], drawn["efficiency-run1"]):
        with matplotlib.rc_context(STYLE):
            FigureCanvasAgg(figure).draw()
        assert not any(axes.get_legend() for axes in figure.axes)
        assert figure.legends[0].get_window_extent().y1 < figure.axes[-1].get_tightbbox().y0
    middle = drawn["success"].axes[1]
    ends = np.concatenate([bars.lines[2][0].get_segments()[0][:, 1] for bars in middle.containers])
    assert middle.get_ylim()[0] < ends.min() < ends.max() < middle.get_ylim()[1]
    ours, theirs = (bars[0] for bars in drawn["success"].axes[-1].containers)
    assert ours.get_xydata().tolist() == theirs.get_xydata().tolist() == [[0.9, 0]]
    left, right = (line.get_transform().transform([0.9, 0])[0] for line in (ours, theirs))
    assert (right - left) * 72 / drawn["success"].dpi > ours.get_markersize()
    assert re.search(r"gamma\(k\).* best error-free .*\nOnly its mean is a bound", legend_of(drawn["efficiency-run1"]))


@pytest.mark.parametrize(("losses", "ending"), [(1, "in all"), (2, "(1 not drawn)")])
def test_the_locks_figure_has_the_expected_rms_and_the_losses(monkeypatch, losses, ending):
    (run,) = qcp_lab.run(example("locked"), dry_run=True)
    # One pause of 30 s ends at 2 min. A second loss would have ended the run, and so has no correction.
    rows = [Correction(0, np.nan, 30, 0, 1), Correction(60, 2, 30, 0, 3), Correction(120, 50, 30, 0, 31)]
    monkeypatch.setattr(type(run._record), "corrections", lambda record: rows)
    course = replace(run._record.course, lock=replace(run._record.course.lock, errors=2, seconds=4, losses=losses))
    object.__setattr__(run._record, "course", course)
    figure = qcp_lab.figures(replace(run, lock=replace(run.lock, rms_deg=35, losses=losses, held=False)))["lock"]
    (band,), (pauses,) = figure.axes[0].patches, figure.axes[0].collections
    assert (band.get_y(), band.get_height()) == pytest.approx(np.array([-1, 2]) * run.lock.expected_rms_deg)
    assert [(60 * path.get_extents().intervalx).round().tolist() for path in pauses.get_paths()] == [[89, 120]]
    assert ending in legend_of(figure)


@pytest.mark.parametrize(("visibility", "box"), [(0.997, "agrees"), (0.98, "disagrees")])
def test_a_calibration_that_finds_six_times_the_wrong_rate_is_poor(visibility, box):
    found = qcp_lab.calibrate(config(8, 0.5, bench__visibility=0.997, mock__visibility=visibility))
    wrong = next(one for one in found.comparison if one.quantity == "wrong_rate")
    assert (wrong.found > 6 * wrong.believed) == (box == "disagrees") == bool(found.warnings)
    said = cli("calibration", found.path, "--report", "c.html").stdout
    assert ("POOR" in said.partition("zero of")[0]) == (box == "disagrees")
    page = Path("c.html").read_text(encoding="utf-8")
    assert f'class="finding {box}"' in page
    assert f"<td>wrong rate / %</td><td>{100 * wrong.believed:.3f}</td>" in page


def test_no_line_of_the_bound_is_solved_twice(monkeypatch):
    solved, solve = [], bounds._Solver.line
    monkeypatch.setattr(
        bounds._Solver, "line", lambda one, price: solved.append((one._n, one._gap, price)) or solve(one, price)
    )
    bounds._line.cache_clear()
    runs = qcp_lab.run(config([4, 6], 0.5, **PAIR))
    qcp_lab.figures(runs)
    for name in ("t.csv", "t.tex"):
        qcp_lab.write_table(runs, name)
    assert len(solved) == len(set(solved)) > 0


def top_box(page):
    return page.partition('<div class="finding')[2].partition("<ul>")[0]


def test_a_pool_leads_and_has_a_row():
    runs = [run for seed in (1, 2) for run in qcp_lab.run(config(4, bench__visibility=0.95, run__seed=seed))]
    page = page_of(runs, pool=True)
    success, wrong = sum(run.correct for run in runs) / 4000, sum(run.wrong for run in runs) / 40
    assert re.search(rf"<p><b>The pool of .* P_s of {success:.4f} .* Wrong trials: {wrong:.3g} %", top_box(page))
    assert re.search(rf"<div>pool</div>.*<div>4,000</div>.*<div>{success:.4f}</div>.*<div>{wrong:.3f}</div>", page)
    facts = re.findall("<th>wrong_rate(?:_predicted)?</th><td>(.*?)</td>", page)
    assert [text[-2:] for text in facts] == [" %"] * 4


def test_copies_of_one_seed_are_neither_added_up_nor_called_pooled():
    runs = [run for _ in range(3) for run in qcp_lab.run(config(4, run__trials=700))]
    page = page_of(runs, pool=True)
    assert all(words in page for words in ("Nothing is pooled", "Run 3 is not pooled", "Run 5 is not pooled"))
    assert not any(total in page for total in ("2,100", f"{3 * runs[0].correct:,} verdicts", "<div>pool</div>"))
    runs = [*runs[:1], *qcp_lab.run(config(4, run__seed=2)), *qcp_lab.run(config(4, 0.6)), *qcp_lab.run(config(3))]
    drawn = qcp_lab.figures(runs, pool=True)
    titles = [" ".join(drawn[name].axes[0].get_title("left").split()) for name in ("success-n3", "success-n4")]
    assert ("pooled" in titles[0], "partly pooled" in titles[1]) == (False, True)


@pytest.mark.parametrize("overlap", [0.5, [0.3, 0.5]])
def test_the_top_box_of_a_sweep_has_its_advantages(overlap):
    runs = qcp_lab.run(config(4, overlap, protocol__feed_forward=[True, False]))
    box = top_box(page_of(runs))
    for run in (run for run in runs if run.feed_forward):
        (control,) = (one for one in runs if one.overlap == run.overlap and not one.feed_forward)
        assert f"{(run.correct - control.correct) / 2000:+.4f}" in box
