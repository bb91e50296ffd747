"""The contract of the command line."""

import io
import json
import os
from pathlib import Path

import pandas as pd
import pytest
from rich.console import Console

import qcp_lab
from helpers import CONFIGS, cli, cli_json, config, start
from qcp_lab._cli import show
from qcp_lab._cli.progress import progress_bar
from qcp_lab._cli.shell import survive_any_console


@pytest.mark.slow
def test_predict():
    found = cli_json("predict", "--n", 4, "--overlap", 0.5)
    assert found["strengths"] == pytest.approx([4 / 3, 2, 1])
    assert [found["efficiencies"], found["global_efficiencies"]] == [pytest.approx([0.625, 0.25, 0.25, 0.625])] * 2
    assert (found["success_probability"], found["wrong_probability"], found["global_bound"]) == pytest.approx(
        (0.4375, 0, 0.4375)
    )
    lossy = cli_json("predict", "--n", 31, "--overlap", 0.4, "--efficiency", 0.2, "--strategy", "loss-aware")
    assert lossy["success_probability"] == pytest.approx(0.032331297)
    layouts = cli_json("predict", CONFIGS / "demo.yaml", "--set", "bench.visibility=0.99")["layouts"]
    assert [rates["wrong_probability"] for rates in layouts.values()] == pytest.approx([0.024414154, 0.005320016, 0])
    assert len(cli_json("predict", CONFIGS / "paper-figure-1.yaml")["sweep"]) == 21
    assert cli_json("predict", "--n", 100_000, "--overlap", 0.5)["success_probability"] == pytest.approx(
        1 / 3 + 4e-5 / 9
    )


def test_angles():
    found = cli_json("angles", "--overlap", 0.5, "--strength", 1.5)
    assert found["angles_deg"] == pytest.approx({"tap": 35.264390, "analyzer": 15})
    backwards = ["--set", "instruments.elements.tap={angle: mounts.tap.angle, zero_deg: 10, direction: -1}"]
    assert cli("angles", CONFIGS / "motorised.yaml", "--output", "t.csv", *backwards).exit_code == 0
    table = pd.read_csv("t.csv").set_index(["position", "armed", "state"])
    row = table.loc[30, 1, "phi"]
    assert [row.strength, row.prepare_deg, row.tap_deg, row.tap_mount_deg] == pytest.approx(
        [1, 30, 27.367805, 190 - 27.367805]
    )
    assert table.loc[7, 0, "0"][["strength", "tap_deg", "analyzer_deg"]].tolist() == pytest.approx([0.5, 0, 30 + 45])
    other_port = cli_json("angles", "--overlap", 0.5, "--strength", 1.5, "--zero-port", "transmitted")
    assert other_port["angles_deg"] == pytest.approx({"tap": 35.264390, "analyzer": 15 + 45})
    assert "unarmed" in cli("angles", CONFIGS / "demo.yaml").stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("predict --n 5", "--overlap"),
        ("predict --n 5 --overlap nan", "finite"),
        ("angles --overlap 0.5 --strength 3", "between c = 0.5 and 1/c = 2"),
        ("angles --overlap 0.5 --strength 1 --layout four", "two-plate"),
        ("run nowhere.yaml", "cannot be read"),
        ("analyze .", "is a folder"),
    ],
)
def test_a_mistake_is_a_sentence(arguments, cause):
    assert cause in cli_json(*arguments.split(), exit_code=2)["error"]


@pytest.mark.slow
def test_usage_errors_and_help():
    helping, unknown = start("run", "--help"), start("run", "--nonsense")
    assert ("--dry-run" in helping.communicate()[0], helping.returncode) == (True, 0)
    assert ("No such option" in unknown.communicate()[1], unknown.returncode) == (True, 2)


def test_init_never_overwrites():
    assert len(cli_json("init", "lab")["written"]) == len(list(CONFIGS.iterdir()))
    Path("lab/configs/demo.yaml").write_text("mine")
    assert cli_json("init", "lab")["written"] == []
    assert Path("lab/configs/demo.yaml").read_text() == "mine"


def test_the_json_of_a_run_and_strict():
    (run,) = cli_json("run", CONFIGS / "demo.yaml", "--db", "x.db", "--set", "mock.offsets_deg.analyzer=1")["runs"]
    keys = "run_id guid status simulated n overlap strategy schedule trials correct wrong inconclusive aborted photons"
    assert {*keys.split(), "p_value", "agrees", "feed_forward_violations", "diagnosis"} <= run.keys()
    assert run["success"].keys() >= {"measured", "low", "high", "predicted", "ideal", "global_bound"}
    assert run["wrong_rate"].keys() >= {"measured", "low", "high", "predicted"}
    cause = cli_json("analyze", "x.db", "--strict", exit_code=3)["runs"][0]["diagnosis"][0]
    assert (cause["parameter"], cause["estimate"]) == ("offsets_deg.analyzer", pytest.approx(1, abs=4 * cause["error"]))
    assert cli_json("analyze", "x.db", "--strict", "--set", "bench.offsets_deg.analyzer=1", "--level", 1e-4)["runs"][0][
        "agrees"
    ]
    assert "Its runs are 1" in cli_json("analyze", "x.db", "--run", 2, exit_code=2)["error"]


def test_the_progress_bar_shows_the_running_rate():
    screen = io.StringIO()
    with progress_bar(Console(file=screen, force_terminal=True, width=100, color_system=None, _environ={})) as draw:
        (result,) = qcp_lab.run(config(bench={"visibility": 0.9, "efficiency": 0.5}), progress=draw)
    rates = f"P_s {result.success.measured:.4f}", f"wrong {result.wrong / 20:.3g} %"
    assert all(text in screen.getvalue() for text in ("SIMULATED", "post-selected", "500/2,000", *rates))


@pytest.mark.slow
def test_output_survives_a_windows_code_page():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    good = start("angles", "--overlap", 0.5, "--strength", 1, env=environment, encoding="cp1252")
    bad = start("predict", "--n", 3, "--overlap", 2, env=environment, encoding="cp1252")
    assert "for |phi>" in good.communicate()[0]
    assert "<0|phi>" in bad.communicate()[1]
    assert (good.returncode, bad.returncode) == (0, 2)


def test_greek_letters_are_spelt_out_where_the_code_page_lacks_them():
    survive_any_console()
    assert "λ/2, θ, χ²".encode("cp1252", "qcp-spell").decode("cp1252") == "lambda/2, theta, chi²"


def test_output_survives_a_narrow_terminal_and_a_hostile_name(monkeypatch):
    qcp_lab.run(config(4, 0.5, name="[red]a\x1b[2J"))
    monkeypatch.setattr(show, "_width", lambda: 44)
    text = cli("analyze", "logs/qcp.db", "--verbose").stdout
    assert max(map(len, text.splitlines())) < 44
    assert "global bound: 0.43750" in text
    assert "[red]a?[2J" in text


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["run"], "Missing argument"),
        (["run", "c.yaml", "--trials", "5"], "--set run.trials=VALUE"),
        (["run", "c.yaml", "--set", "run.trials", "5"], "KEY=VALUE with no spaces"),
        (["note", "a.db", "--run", "1", "door", "open"], "into quotes"),
        (["analyze", "a.db", "--run", "5,9"], "Repeat the option"),
        (["analyze", CONFIGS], "is a folder"),
        (["analyze", CONFIGS / "demo.yaml"], "is a config"),
        (["calibration", CONFIGS / "demo.yaml"], "`qcp-lab calibrate` measures one"),
    ],
)
def test_a_slip_on_the_command_line_gets_advice_in_json_too(arguments, advice):
    assert advice in cli_json(*arguments, exit_code=2)["error"]
    result = cli(*arguments)
    assert (result.exit_code, result.stdout, advice in result.stderr) == (2, "", True)


def test_our_own_tables_are_not_taken_for_other_files():
    qcp_lab.run(config(run__trials=50), database="a.db")
    cli("export", "a.db", "--output", "photons.csv")
    cli("export", "a.db", "--per-trial", "--output", "trials.csv")
    cli("analyze", "a.db", "--table", "results.csv")
    for kind in ("photons", "trials", "results"):
        assert "holds no time tags" in cli_json("tags", f"{kind}.csv", exit_code=2)["error"]
    for kind in ("trials", "results"):
        assert f"is a table of {kind}" in cli_json("analyze", f"{kind}.csv", exit_code=2)["error"]


def test_a_trace_that_cannot_be_written_is_refused_in_json_too():
    Path("taken").mkdir()
    refused = cli("check", CONFIGS / "demo.yaml", "--trace", "taken", "--json")
    assert refused.exit_code != 0
    assert "taken" in json.loads(refused.stdout)["error"]
