"""Every sentence is held against what a simulation really did."""

import re
import signal
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from qcodes.station import Station

import qcp_lab
from helpers import chromium, cli, cli_json, config, example, lab_rows, plausible, score, table_text
from kit import KIT, WIRING, InOrder
from tag_files import DELAYS_NS, PICOQUANT, t2, timeline

DB = "logs/qcp.db"
PARTS = {"visibility": 0.99, "efficiency": 0.6, "zero_port": "transmitted"}
EXTERNAL = {"run__change_point": "external", "run__schedule": "stream"}


def as_tags(rows, n, **keys):
    Path("t.ptu").write_bytes(t2(timeline(rows, n), PICOQUANT))
    tags = {"channels": dict(PICOQUANT), "delays_ns": DELAYS_NS, "simulated": True}
    return qcp_lab.analyze("t.ptu", config=config(n, 0.4, analysis__tags=tags, **keys))[0]


@pytest.mark.parametrize(("mock", "agrees"), [({}, True), ({"visibility": 0.7}, False), ({"efficiency": 0.4}, False)])
def test_unscored_outcomes_are_held_against_the_belief(mock, agrees):
    (run,) = qcp_lab.run(config(16, 0.5, bench=PARTS, mock=mock, **EXTERNAL, run__trials=3000, analysis__level=1e-4))
    assert (run.agrees, run.by_trial().confidence.notna().any(), run.correct) == (agrees, agrees, None)
    assert cli("analyze", DB, "--strict").exit_code == (0 if agrees else 3)
    assert ("no confidence" in cli("analyze", DB, "--verbose").stdout) != agrees
    qcp_lab.export(DB, "t.csv", per_trial=True)
    assert pd.read_csv("t.csv", comment="#").confidence.notna().any() == agrees


@pytest.mark.slow
def test_a_prediction_shows_its_calibrations_error():
    rough = config(
        31, 0.5, bench=PARTS | {"efficiency": 0.2}, calibration__photons=2000, run__trials=20_000, analysis__level=1e-4
    )
    qcp_lab.calibrate(rough)
    (run,) = qcp_lab.run(rough)
    # The null has 4,000 · 0.2 · 0.00375 = 3 counts.
    assert 0.3 < run.wrong_rate.error / 0.025 < 1.2
    assert ("too wide for that to mean much" in run.finding, " ± " in cli("analyze", DB, "--verbose").stdout) == (
        True,
        True,
    )
    qcp_lab.write_table(run, "t.tex")
    assert "too loosely" in Path("t.tex").read_text()
    assert qcp_lab.run(config(bench=PARTS, calibration__use="none"))[0].to_json()["wrong_rate"]["error"] is None


@pytest.mark.slow
def test_a_range_of_trials_accuses_no_sound_bench():
    p_values = []
    for seed in range(10):
        dim = config(
            6,
            0.5,
            name=str(seed),
            bench=PARTS | {"efficiency": 0.1},
            calibration__photons=3000,
            run__seed=seed,
            run__trials=8000,
        )
        qcp_lab.calibrate(dim, database=f"{seed}.db")
        qcp_lab.run(dim, database=f"{seed}.db")
        p_values.append(qcp_lab.analyze(f"{seed}.db", trials=(2, 8000))[0].p_value)
    assert min(p_values) > 1e-4


@pytest.mark.slow
def test_runs_that_share_a_seed():
    for seed in range(10):
        with closing(InOrder("kit", seed)) as kit:
            qcp_lab.run(config(8, 0.5, bench=KIT, instruments=WIRING, run__trials=200), station=Station(kit))
    runs = qcp_lab.analyze(DB, level=1e-5)
    (pool,), by_k = qcp_lab.pool(runs), runs[0].by_change_point().predicted
    variance = (by_k * (1 - by_k)).mean() / 2000 + by_k.var(ddof=0) / 200
    assert pool.success.statistical_error == pytest.approx(variance**0.5, rel=0.05)
    assert "share a seed" in pool.finding
    dry = [qcp_lab.run(config(run__trials=200), database="dry.db")[0] for _ in range(2)]
    assert [pool.trials for pool in qcp_lab.pool(dry)] == [200, 200]
    assert "repeats its photons" in cli("analyze", "dry.db", "--pool", "--verbose").stdout


def test_a_pool_agrees_only_if_each_run_does():
    runs = qcp_lab.run(config(4, [0.5] * 6, run__trials=300))
    level = 1.01 * min(run.p_value for run in runs)
    again = qcp_lab.analyze(DB, level=level)
    assert (sum(not run.agrees for run in again), qcp_lab.pool(again)[0].agrees) == (1, False)


@pytest.mark.slow
def test_the_balanced_rate_of_ten_trials_is_unbiased():
    unequal = {"zero": 0.22, "phi": 0.25, "inconclusive": 0.2}
    runs = qcp_lab.run(config(8, [0.5] * 100, run__trials=10, bench__efficiency=unequal))
    assert [run.balanced.measured for run in runs] == pytest.approx(
        [run.correct / 10 * 0.38867 / 0.41905 for run in runs], rel=1e-4
    )


def test_all_right_is_printed_as_a_limit():
    qcp_lab.write_table(qcp_lab.run(config(4, 0, run__trials=300)), "t.tex")
    assert f"$>${0.025 ** (1 / 300):.4g}" in Path("t.tex").read_text()


@pytest.mark.parametrize("rule", [None, "retry", "inconclusive"])
def test_tags_that_hold_only_the_heralds_with_a_click(rule):
    rows = [row for row in lab_rows(trials=500, efficiency=0.2) if row[4] != "lost"]
    result = as_tags(rows, 6, run__lost_photon=rule, bench__efficiency=0.2)
    assert (result.post_selected, result.facts["post_selected"].basis, result.p_value > 1e-4) == (True, "assumed", True)
    assert "taken to be post-selected" in qcp_lab.methods(result)


@pytest.mark.parametrize("text", ["yes", "1", "true  # by sim.py", "True, from my own script", '"true"', "Y"])
def test_every_way_to_say_simulated(text):
    Path("t.csv").write_text(f"# simulated: {text}\n" + table_text(lab_rows(trials=5)))
    assert qcp_lab.analyze("t.csv")[0].simulated


def test_a_doubtful_way_is_refused():
    Path("t.csv").write_text("# simulated: maybe\n" + table_text(lab_rows(trials=5)))
    assert "Write true or false" in cli_json("analyze", "t.csv", exit_code=2)["error"]


@pytest.mark.slow
@pytest.mark.parametrize("settle_s", [1e-7, 6e-6])
def test_the_sequencers_settling_losses_are_predicted(settle_s):
    settling = {f"instruments__elements__{name}__settle_s": settle_s for name in ("prepare", "tap", "analyzer")}
    bench = example("sequencer", run__schedule="hardware", run__change_point="external", run__trials=20_000, **settling)
    with qcp_lab.emulate(bench, speed=50) as emulation:
        (run,) = qcp_lab.run(emulation.config)
    for one in (run, qcp_lab.run(bench, dry_run=True)[0]):
        assert plausible(one.trials - one.inconclusive, one.trials, one.success.predicted + one.wrong_rate.predicted)
    qcp_lab.export("qcp.db", "t.csv", per_trial=True, run_id=run.run_id)
    assert ("skipped strings" in Path("t.csv").read_text(), "took its position" in qcp_lab.methods(run)) == (True, True)


@pytest.mark.parametrize(
    "other",
    [
        {"protocol__allow_no_change": True},
        {"run__change_point": 2},
        {"run__balance_detectors": True},
        {"protocol__strategy": [1, 1.1, 1.2]},
        {"bench__heralded": False},
    ],
)
def test_rows_differ_in_their_labels_where_their_runs_differ(other):
    shared = {"run__trials": 50, "bench__efficiency": {"zero": 0.5}, "protocol__strategy": [1, 1, 1]}
    shared |= {"protocol__strategy": "optimal"} if "protocol__allow_no_change" in other else {}
    runs = [qcp_lab.run(config(4, **keys))[0] for keys in (shared, shared | other)]
    assert qcp_lab.to_dataframe(runs).experiment.nunique() == 2
    qcp_lab.write_table(runs, "t.tex")
    assert Path("t.tex").read_text().count(r"\multicolumn") == 2


def test_a_table_of_trials_keeps_the_mark_of_an_excluded_run():
    qcp_lab.run(config(run__trials=20))
    qcp_lab.note(DB, 1, "lamp on", exclude=True)
    qcp_lab.export(DB, "t.csv", per_trial=True)
    assert "# excluded: true" in Path("t.csv").read_text()


def test_a_run_on_a_lent_station_says_how_to_go_on():
    with closing(InOrder("kit")) as kit:
        station = Station(kit)
        with pytest.raises(qcp_lab.RunInterrupted) as stop:
            qcp_lab.run(
                config(bench=KIT, instruments=WIRING),
                station=station,
                progress=lambda now: signal.raise_signal(signal.SIGINT),
            )
        (run,) = eval(re.search(r"`(.*)`", str(stop.value))[1], {"qcp_lab": qcp_lab, "station": station})
    assert run.trials == 2000


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_every_claim_of_the_methods_is_true_of_its_simulation(seed):
    rng, source = np.random.default_rng(seed), ["mock", "table", "tags", "sequencer"][seed % 4]
    retry, lossy, guard = rng.random() < 0.5, rng.random() < 0.7, [None, 2][rng.integers(2)]
    keys = {
        "run__lost_photon": "retry" if retry else "inconclusive",
        "protocol__guard": guard,
        "bench__efficiency": 0.5 if lossy else 1,
    }
    calibrated = overruled = stops = False
    if source in ("table", "tags"):
        # This lab measures a lost photon again, and may or may not write it down.
        written, retry = retry, True
        rows = [row for row in lab_rows(seed=seed, efficiency=0.5) if written or row[4] != "lost"]
        keys |= {"run__lost_photon": "retry", "bench__efficiency": 0.5}
        Path("t.csv").write_text("# simulated: yes\n" + table_text(rows))
        result = (
            as_tags(rows, 6, **keys) if source == "tags" else qcp_lab.analyze("t.csv", config=config(6, 0.4, **keys))[0]
        )
        discards, trials = True, score(rows, 6)[0]
    else:
        calibrated, overruled, stops = rng.random(3) < [0.6, 0.5, 0.4]
        keys |= {"calibration__photons": 5000, "bench__visibility": 0.99, "run__trials": 1200, "run__block_trials": 300}
        if source == "sequencer":
            calibrated, keys = False, keys | {"run__schedule": "hardware", "bench__dark_rate_hz": 0}
        make = (
            config
            if source == "mock"
            else lambda **keys: example("sequencer", **keys, log__database=str(Path(DB).resolve()))
        )
        if calibrated:
            qcp_lab.calibrate(make(**keys))
        keys |= {"bench__visibility": 0.95} if overruled else {}
        keys |= {"mock__visibility": 0.3, "run__stop_above_wrong_rate": 0.02} if stops else {}
        stops, step = 0, lambda: qcp_lab.run(make(**keys), dry_run=source == "sequencer")
        while True:
            with suppress(qcp_lab.RunFailed):
                step()
                break
            stops, step = stops + 1, lambda: qcp_lab.resume(DB)
        (result,), trials = qcp_lab.analyze(DB), 1200
        discards = retry and lossy
    text = qcp_lab.methods(result)
    claims = {
        "SIMULATED": True,
        f"with {trials:,} trials": True,
        "post-selected:|post-selected on": discards,
        "nothing is post-selected|No photon was discarded": not discards,
        "from the calibration of": calibrated and not overruled,
        "calibrated visibility": calibrated and not overruled,
        "nominal values of visibility": calibrated and overruled,
        "with no guard": guard is None,
        "followed 2 or more": guard == 2,
        "stopped itself": stops > 0,
        f"stopped itself {stops} time": stops > 0,
        "FPGA": source == "sequencer",
        "overlap was not measured": True,
    }
    assert {words: bool(re.search(words, text)) for words in claims} == claims


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"protocol__n": [4, 31], "protocol__feed_forward": [True, False], "run__measure_overlap": True}]
)
def test_a_report_gives_the_counts_and_cuts_nothing_off(keys):
    bench = config(
        31,
        0.5,
        name="a long name for an experiment " * 3,
        bench=PARTS,
        protocol__guard=2,
        calibration__photons=5000,
        **keys,
    )
    qcp_lab.calibrate(bench)
    runs = qcp_lab.run(bench)
    qcp_lab.write_report(runs, "r.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium()).new_page()
        page.goto(Path("r.html").resolve().as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        # A4, less margins of 15 mm.
        for media, width in (("screen", 1280), ("print", 680)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            cut = (
                "[...document.querySelectorAll('html, .scroll, pre')].filter(one => one.scrollWidth > one.clientWidth)"
            )
            assert page.evaluate(f"{cut}.map(one => one.innerText.slice(0, 60))") == []
        text, headers = (
            page.inner_text("body"),
            page.locator("table").nth(len(runs) > 1).locator("th").all_inner_texts(),
        )
    assert all(f"{run.correct:,} correct, {run.wrong:,} wrong" in text for run in runs)
    assert (len(set(headers)), "perfect, by the paper's rule" in text, "ideal bench\t0.347" in text) == (
        len(headers),
        True,
        False,
    )
