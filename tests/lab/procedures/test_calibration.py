"""Calibration on the mock, where a seed fixes every count."""

import io
import json
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from rich.console import Console

import qcp_lab
from helpers import EVERYDAY, ROOT, cli, config, example, plausible
from qcp_lab._cli.progress import calibration_bar

PLATES = {"two-plate": ("prepare", "tap", "analyzer"), "three-plate": ("prepare", "input", "filter", "analyzer")}
TRUTH = {
    "visibility": 0.97,
    "efficiency": {"zero": 0.6, "phi": 0.45, "inconclusive": 0.7},
    "leakage": {"reflected": 0.01},
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", PLATES)
@pytest.mark.parametrize(("seed", "port"), list(enumerate(["reflected", "transmitted"] * 3)))
def test_zeros_hidden_anywhere_are_found(layout, seed, port):
    offsets = dict(zip(PLATES[layout], np.random.default_rng(seed).uniform(0, 360, 4).tolist(), strict=False))
    hidden = config(
        bench={"layout": layout, "zero_port": port},
        mock={"offsets_deg": offsets, **TRUTH},
        run__seed=seed,
        run__trials=10_000,
    )
    assert not qcp_lab.run(hidden)[0].agrees

    found = qcp_lab.calibrate(hidden)
    left = {name: found.elements[name].zero + offsets[name] for name in offsets}
    if layout == "three-plate":
        left["input"] -= left.pop("prepare")
    for name, angle in left.items():
        period = 180 if name in ("tap", "filter") else 90
        assert abs((angle + period / 2) % period - period / 2) < 0.1, name
    assert found.bench.visibility == pytest.approx(0.97, abs=4 * found.errors["visibility"])
    assert found.bench.efficiency["phi"] == pytest.approx(0.45, abs=4 * found.errors["efficiency.phi"])
    assert found.deviance_per_point < 1.6

    (result,) = qcp_lab.run(hidden)
    assert result.p_value > 1e-4
    assert result.budget[-2].step == "measured response"
    qcp_lab.export("logs/qcp.db", "photons.csv")
    assert qcp_lab.analyze("photons.csv")[0].p_value == pytest.approx(result.p_value)


@pytest.mark.slow
def test_a_calibration_is_never_overwritten_and_the_newest_is_used():
    first = qcp_lab.calibrate(config(mock__offsets_deg={"tap": 10}))
    before = first.path.read_bytes()
    moved = config(mock__offsets_deg={"tap": 20})
    second = qcp_lab.calibrate(moved)
    assert (first.path != second.path, first.path.read_bytes()) == (True, before)
    assert qcp_lab.run(moved)[0].p_value > 1e-4
    (stale,) = qcp_lab.run(qcp_lab.load_config(moved, {"calibration.use": str(first.path)}))
    (cause, *_) = qcp_lab.analyze("logs/qcp.db", run_id=stale.run_id)[0].diagnosis
    assert (cause.parameter, cause.estimate) == ("offsets_deg.tap", pytest.approx(10, abs=0.5))
    assert qcp_lab.run(qcp_lab.load_config(moved, {"protocol.overlap": 0.7}))[0].p_value > 1e-4


@pytest.mark.slow
def test_a_key_that_is_changed_afterwards_overrules_the_calibration():
    lossy = config(31, 0.5, mock__efficiency=0.5)
    qcp_lab.calibrate(lossy)
    (prediction,) = qcp_lab.predict(qcp_lab.load_config(lossy, {"bench.visibility": 0.99}))
    assert prediction.wrong_probability == pytest.approx(0.024414154, abs=0.002)
    assert "but for bench.visibility" in prediction.calibration
    (result,) = qcp_lab.run(lossy)
    assert qcp_lab.analyze("logs/qcp.db", config=lossy)[0].p_value == result.p_value
    (changed,) = qcp_lab.analyze("logs/qcp.db", overrides={"bench.visibility": 1})
    assert (changed.p_value > 1e-4, "not the stored one" in changed.notes[0]) == (True, True)


@pytest.mark.slow
def test_a_calibration_serves_only_its_own_bench():
    found = qcp_lab.calibrate(config(name="motorised", log__database="qcp.db"))
    assert qcp_lab.predict(example("motorised"))[0].calibration is None
    with pytest.raises(qcp_lab.InputError, match="simulated bench"):
        qcp_lab.predict(example("motorised", calibration__use=str(found.path.resolve())))
    with pytest.raises(qcp_lab.InputError, match="in its layout"):
        qcp_lab.predict(config(name="motorised", log__database="qcp.db", bench__layout="three-plate"))
    with pytest.raises(qcp_lab.InputError, match="in its zero_port"):
        qcp_lab.predict(config(name="motorised", log__database="qcp.db", bench__zero_port="transmitted"))
    for text, words in ((found.path.read_text().replace('"format": 4', '"format": 99'), "newer"), ("{", "damaged")):
        Path("bad.json").write_text(text)
        with pytest.raises(qcp_lab.InputError, match=words):
            qcp_lab.predict(config(calibration__use="bad.json"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "port", "pair"),
    [
        ("two-plate", "reflected", ["phi", "inconclusive"]),
        ("two-plate", "transmitted", ["zero", "phi"]),
        ("three-plate", "transmitted", ["zero", "inconclusive"]),
        ("three-plate", "reflected", ["phi", "inconclusive"]),
    ],
)
@pytest.mark.parametrize("zeros", [[0, 0, 0, 0], [12.3, 100.5, 301, 77]])
def test_exchanged_cables_are_refused_and_named(layout, port, pair, zeros):
    mock = TRUTH | {"offsets_deg": dict(zip(PLATES[layout], zeros, strict=False)), "swapped": pair}
    with pytest.raises(qcp_lab.QcpError, match=f"fit if the cables of the detectors {pair[0]} and {pair[1]} are"):
        qcp_lab.calibrate(config(bench={"layout": layout, "zero_port": port}, mock=mock))
    assert not Path("logs/calibrations").exists()


@pytest.mark.slow
def test_a_misfit_that_no_cable_explains_is_refused_too():
    with pytest.raises(qcp_lab.QcpError, match="No exchange of two detector cables"):
        qcp_lab.calibrate(config(mock__drift_deg_per_hour={"phase": 20_000}))
    with pytest.raises(qcp_lab.QcpError, match=r"^tap turns about .* or drift"):
        qcp_lab.calibrate(config(mock__drift_deg_per_hour={"tap": 900}))


@pytest.mark.slow
def test_the_detectors_behind_the_cube_exchanged_show_in_the_leakage():
    Path("c.yaml").write_text(yaml.safe_dump(config(bench=EVERYDAY).model_dump(mode="json", exclude_unset=True)))
    assert "bench.zero_port" not in cli("calibrate", "c.yaml").stdout
    assert "bench.zero_port" in cli("calibrate", "c.yaml", "--set", "mock.swapped=[zero, inconclusive]").stdout


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "plate"), [(layout, plate) for layout in PLATES for plate in PLATES[layout]])
def test_a_reversed_mount_is_calibrated_away(layout, plate):
    hidden = config(bench__layout=layout, mock__reversed=[plate], calibration__photons=20_000)
    assert qcp_lab.run(hidden)[0].agrees == (plate in ("tap", "filter"))
    qcp_lab.calibrate(hidden)
    (result,) = qcp_lab.run(hidden)
    assert plausible(result.correct, 2000, result.success.ideal)
    assert result.wrong <= 1


@pytest.mark.slow
def test_the_error_of_a_calibrated_wrong_rate_covers_its_scatter():
    bench = {"layout": "one-plate", "leakage": {"transmitted": 0.002}}
    found = [
        qcp_lab.calibrate(config(4, 0.5, bench=bench, calibration__photons=5000, run__seed=seed)).comparison[-1]
        for seed in range(16)
    ]
    assert {one.quantity for one in found} == {"wrong_rate"}
    scatter, error = np.std([one.found for one in found], ddof=1), np.mean([one.error for one in found])
    # The range of χ with 15 degrees of freedom, from 0.1 to 99.9 %.
    assert 0.48 < scatter / error < 1.59


@pytest.mark.slow
def test_a_poor_calibration_is_said_to_be_so_wherever_it_is_used():
    believed = {"bench__visibility": 0.99, "run__trials": 4000}
    good = qcp_lab.calibrate(config(31, 0.5, **believed))
    blurred = config(31, 0.5, mock__visibility=0.63, **believed)
    poor = qcp_lab.calibrate(blurred)
    assert (good.warnings, "visibility of 0.63" in poor.warnings[0]) == ([], True)
    side_by_side = {one.quantity: (one.believed, one.previous, one.found) for one in poor.comparison}
    assert side_by_side["visibility"] == pytest.approx((0.99, 0.99, 0.63), abs=4 * poor.errors["visibility"])
    (truly,) = qcp_lab.predict(config(31, 0.5, bench__visibility=0.63, calibration__use="none"))
    assert side_by_side["wrong_rate"] == pytest.approx((0.024414154, 0.0244, truly.wrong_probability), abs=0.004)
    assert "POOR" in cli("calibration", poor.path).stdout
    assert "POOR" in qcp_lab.predict(blurred)[0].calibration

    (run,) = qcp_lab.run(blurred)
    qcp_lab.export("logs/qcp.db", "t.csv")
    for result in (run, *qcp_lab.analyze("logs/qcp.db"), *qcp_lab.analyze("t.csv")):
        assert (result.agrees, "as calibrated" in result.finding, "POOR" in " ".join(result.notes)) == (True,) * 3
    assert run.used["bench"]["visibility"] == poor.bench.visibility
    qcp_lab.write_report(run, "r.html")
    assert f"The calibrated visibility was {poor.bench.visibility:.2f}" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "errors"), [("two-plate", (4, 4, 4)), ("three-plate", (4, -4, 3, 5))])
def test_retardance_errors_are_fitted_and_are_no_new_fault_afterwards(layout, errors):
    truth = dict(zip(PLATES[layout], errors, strict=True))
    hidden = config(bench__layout=layout, mock=TRUTH | {"retardance_error_deg": truth, "phase_error_deg": 5})
    found = qcp_lab.calibrate(hidden)
    assert (found.deviance_per_point < 1.6, found.warnings) == (True, [])
    for plate, error in truth.items():
        spread = found.errors[f"retardance_error_deg.{plate}"]
        assert abs(found.bench.retardance_error_deg[plate]) == pytest.approx(abs(error), abs=4 * spread)
    # With three plates the analyzer acts in second order, so 1.5° would hide in the calibration's own counting error.
    qcp_lab.run(qcp_lab.load_config(hidden, {"mock.offsets_deg.analyzer": 3, "run.trials": 20_000}))
    main = [cause for cause in qcp_lab.analyze("logs/qcp.db")[0].diagnosis if cause.rival_of is None]
    assert [(one.parameter, one.estimate) for one in main] == [
        ("offsets_deg.analyzer", pytest.approx(3, abs=4 * main[0].error))
    ]


@pytest.mark.slow
def test_an_old_misfit_is_no_new_fault():
    hidden = config(mock={"retardance_error_deg": {"prepare": 6, "tap": 6}}, run__trials=20_000)
    found = qcp_lab.calibrate(hidden)
    unfitted = found.bench.model_copy(update={"retardance_error_deg": {}, "phase_error_deg": 0})
    found.path.write_text(found.model_copy(update={"bench": unfitted}).model_dump_json())
    qcp_lab.run(qcp_lab.load_config(hidden, {"mock.efficiency.phi": 0.9}))
    assert [cause.parameter for cause in qcp_lab.analyze("logs/qcp.db")[0].diagnosis] == ["efficiency.phi"]


@pytest.mark.slow
def test_a_retardance_error_that_is_set_after_calibrating_counts():
    qcp_lab.calibrate(config())
    keys = {"bench__retardance_error_deg": {"analyzer": 20}}
    (calibrated,), (plain,) = (qcp_lab.predict(config(calibration__use=use, **keys)) for use in ("latest", "none"))
    assert calibrated.wrong_probability == pytest.approx(plain.wrong_probability, rel=0.05)
    assert plain.wrong_probability > 0.02


@pytest.mark.slow
def test_without_a_herald_any_detector_may_be_the_best():
    truth = {"zero": 0.2, "phi": 0.5, "inconclusive": 0.3}
    found = qcp_lab.calibrate(config(bench__heralded=False, mock__efficiency=truth))
    ratios = [found.bench.efficiency[name] / found.bench.efficiency["zero"] for name in truth]
    assert (ratios, found.warnings) == (pytest.approx([1, 2.5, 1.5], rel=0.02), [])


@pytest.mark.slow
def test_a_name_stays_as_it_is():
    named = config(name="scan [1, 2]", calibration__photons=2000)
    found = qcp_lab.calibrate(named)
    assert json.loads(found.path.read_text())["name"] == "scan [1, 2]"
    assert qcp_lab.predict(named)[0].calibration == found.label
    # As format 1 wrote it.
    found.path.write_text(
        found.path.read_text().replace("scan [1, 2]", "scan [1,2]").replace('"format": 4', '"format": 1')
    )
    assert qcp_lab.predict(named)[0].calibration


@pytest.mark.slow
def test_the_progress_runs_to_its_total():
    seen = []
    qcp_lab.calibrate(config(calibration__photons=2000), under_way=seen.append)
    assert {now.total_events for now in seen} == {seen[-1].events}
    screen = io.StringIO()
    with calibration_bar(Console(file=screen, force_terminal=True, width=100, color_system=None)) as draw:
        for now in seen[::20]:
            time.sleep(0.11)
            draw(now)
    assert re.search(r"scans .* \d+% 0:00:0\d", screen.getvalue())


@pytest.mark.slow
def test_the_report_of_a_new_and_of_an_old_calibration():
    qcp_lab.write_calibration_report(qcp_lab.calibrate(config(name="<b>", calibration__photons=2000)), "new.html")
    shutil.copytree(ROOT / "tests" / "formats" / "1", "stored")
    (old,) = Path("stored/calibrations").iterdir()
    assert cli("calibration", old, "--report", "old.html").exit_code == 0
    for name in ("new.html", "old.html"):
        page = Path(name).read_text(encoding="utf-8")
        assert (page.count("<img"), "The fringe" in page, "SIMULATED" in page, "<b>" in page) == (5, True, True, False)
    Path("stored/log.db").rename("elsewhere.db")
    assert "--db" in cli("calibration", old, "--report", "old.html").stderr
    assert cli("calibration", old, "--report", "old.html", "--db", "elsewhere.db").exit_code == 0


@pytest.mark.slow
def test_an_interferometer_without_fringes_is_reported():
    with pytest.raises(qcp_lab.QcpError, match="visibility is only"):
        qcp_lab.calibrate(config(mock__visibility=0.05))
    assert not Path("logs/calibrations").exists()
