"""Finding, annotating and choosing runs."""

import re
import shutil
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
from qcodes.dataset import connect, load_by_id

import qcp_lab
from helpers import ROOT, cli, cli_json, config, counts, lab_rows, score, skip_where_plottr_lacks_qt, table_text

DB = "logs/qcp.db"
HOSTILE = "=1+1 007'); DROP TABLE runs; -- <b>φ\n\x1b[31m"


@pytest.fixture
def nights():
    """Runs 1, 3 and 5, begun at noon on three days."""
    for seed, name in enumerate(("first", "second", "second [b]")):
        qcp_lab.run(config(name=name, run__seed=seed, run__trials=400, bench__efficiency=0.8))
    with closing(sqlite3.connect(DB)) as connection, connection:
        for day, run_id in enumerate((1, 3, 5), start=1):
            noon = datetime(2026, 3, day, 12).timestamp()
            connection.execute("UPDATE runs SET run_timestamp = ? WHERE run_id = ?", (noon, run_id))


def ids(*arguments):
    return [run["run_id"] for run in cli_json("analyze", DB, *arguments)["runs"]]


@pytest.mark.slow
def test_runs_are_chosen_by_id_name_and_date(nights):
    assert (ids(), ids("--run", 5, "--run", 1, "--run", 5)) == ([1, 3, 5], [5, 1])
    assert (ids("--name", "second"), ids("--name", "sec*"), ids("--name", "second [b]")) == ([3], [3, 5], [5])
    assert (ids("--date", "2026-03-02"), ids("--since", "2026-03-02"), ids("--until", "2026-03-02")) == (
        [3],
        [3, 5],
        [1, 3],
    )
    assert ids("--since", "2026-03-01T12:01", "--until", "2026-03-03T12:00") == [3, 5]
    for flags, words in (
        (["--run", 1, "--run", 4], "has no run 4"),
        (["--name", "third"], "No run has that name"),
        (["--date", "yesterday"], "is not a date"),
        (["--trials", "5"], "such as 1:5000"),
        (["--trials", "9:5"], "cannot come after"),
        (["--trials", "401:500"], "longest run has 400"),
        (["--table", DB], "will not be overwritten"),
        (["--table", "t.pdf"], "must end in .csv"),
    ):
        assert words in cli_json("analyze", DB, *flags, exit_code=2)["error"]


def test_many_runs_give_one_table_and_each_note_once(nights):
    shown = cli("analyze", DB, "--verbose").stdout
    assert (shown.count("post-selected on detected photons"), shown.count("SIMULATED") > 0) == (1, True)
    assert all(text in shown for text in ("2026-03-02 12:00", "second [b]", "optimal"))


def test_a_note_is_qcodes_metadata_and_stays_text(nights, caplog):
    before = [counts(run) for run in qcp_lab.analyze(DB)]
    for text in ("007", HOSTILE):
        assert cli("note", DB, "--run", 3, text).exit_code == 0
        assert [run["note"] for run in cli_json("list", DB)["runs"]] == ["", text, ""]
    with closing(connect(DB)) as connection:
        assert load_by_id(3, conn=connection).metadata["qcp_note"] == HOSTILE
    assert not any("\x1b" in cli(command, DB).stdout for command in ("list", "analyze"))
    assert "It has no note" in cli("note", DB, "--run", 3, "").stdout
    assert "Before, the note of run 3 was: =1+1" in caplog.text
    assert [counts(run) for run in qcp_lab.analyze(DB)] == before
    assert cli("note", DB, "--run", 1, "--run", 2, "lost?").exit_code == 2
    assert [entry.note for entry in qcp_lab.list_runs(DB)] == ["", "", ""]


@pytest.mark.slow
def test_an_exclusion_is_reported_everywhere_and_can_be_undone(nights):
    qcp_lab.export(DB, "copy.csv", run_id=3)
    assert cli("note", DB, "--run", 3, "lamp was on", "--exclude").exit_code == 0
    outputs = ("--report", "r.html", "--table", "t.tex", "--table", "t.csv", "--methods", "m.txt")
    shown = cli("analyze", DB, "copy.csv", "--pool", *outputs, "--verbose").stdout
    for text in (shown, *(Path(name).read_text(encoding="utf-8") for name in ("r.html", "t.tex", "m.txt"))):
        assert re.search(r"1 run was excluded(: run 3)? \(lamp was on\)", text)
    assert pd.read_csv("t.csv")[["run", "runs_left_out"]].to_numpy().tolist() == [["1 5", 3]]
    assert "1 other run excluded" in " ".join(
        qcp_lab.figures(qcp_lab.analyze(DB))["success"].axes[0].get_title("left").split()
    )
    found = cli_json("analyze", DB)
    assert ([run["run_id"] for run in found["runs"]], found["excluded"][0]["run_id"]) == ([1, 5], 3)

    asked = cli_json("analyze", DB, "--run", 1, "--run", 3, "--pool")
    assert ([run["excluded"] for run in asked["runs"]], asked["pooled"][0]["run_ids"]) == ([False, True], [1])
    assert "1 run was excluded" in cli("analyze", DB, "--name", "second").stdout
    assert not qcp_lab.note(DB, 3, exclude=False).excluded
    assert ids() == [1, 3, 5]


@pytest.mark.parametrize("dataset", [3, 4], ids=["photons", "summary"])
def test_a_cross_in_plottr_excludes_the_run(nights, dataset):
    skip_where_plottr_lacks_qt()
    from plottr.data.qcodes_dataset import get_runs_from_db

    with closing(connect(DB)) as connection:
        load_by_id(dataset, conn=connection).add_metadata("inspectr_tag", "cross")
        load_by_id(1, conn=connection).add_metadata("inspectr_tag", "star")
    assert ids() == [1, 5]
    qcp_lab.note(DB, 3, exclude=False)
    qcp_lab.note(DB, 5, exclude=True)
    tags = {run_id: info["inspectr_tag"] for run_id, info in get_runs_from_db(DB).items() if info["inspectr_tag"]}
    assert tags == {1: "star", 5: "cross"}


def test_a_log_of_format_1_takes_notes():
    shutil.copy(ROOT / "tests" / "formats" / "1" / "log.db", "old.db")
    before = qcp_lab.analyze("old.db")
    qcp_lab.note("old.db", before[0].run_id, "old", exclude=True)
    assert [counts(run) for run in qcp_lab.analyze("old.db")] == [counts(run) for run in before[1:]]
    assert [entry.trials for entry in qcp_lab.list_runs("old.db")] == [run.trials for run in before]


@pytest.mark.slow
def test_no_run_is_taken_twice_whatever_file_it_comes_in(nights):
    shutil.copy(DB, "backup.db")
    qcp_lab.export(DB, "export.csv", run_id=1)
    for name in ("lab.csv", "lab copy.csv"):
        Path(name).write_text(table_text(lab_rows()))
    Path("other.csv").write_text(table_text(lab_rows(seed=1)))
    files = [DB, DB, "backup.db", "export.csv", "lab.csv", "lab copy.csv", "other.csv"]
    found = cli_json("analyze", *files, "--pool")
    assert [pool["trials"] for pool in found["pooled"]] == [1200, 400]
    assert (len(found["runs"]), len(found["notes"])) == (5, 4)
    assert "MIXES simulated and measured" in cli("analyze", *files).stdout


def test_a_range_of_trials_includes_both_ends():
    rows = lab_rows(trials=300, efficiency=0.7)
    Path("lab.csv").write_text(table_text(rows))
    (result,) = qcp_lab.analyze("lab.csv", trials=(101, 250), overrides={"bench.efficiency": 0.7})
    assert counts(result) == score([row for row in rows if 101 <= row[0] <= 250], 6)
    assert (result.post_selected, result.agrees, result.retried_share) == (True, True, None)
    assert "Only trials 101 to 250" in result.notes[0]
    assert cli_json("analyze", "lab.csv", "--trials", "291:")["runs"][0]["trial_range"] == [291, 300]


def test_a_range_of_a_balanced_run_still_agrees():
    unequal = {"zero": 0.6, "phi": 0.3, "inconclusive": 0.8}
    qcp_lab.run(config(bench__efficiency=unequal, run__balance_detectors=True, run__trials=8000))
    (result,) = qcp_lab.analyze(DB, trials=(2001, 8000))
    assert (result.trials, result.agrees, result.balanced.method) == (6000, True, "thinned")


def test_the_photons_and_the_runs_as_dataframes():
    rows = lab_rows()
    Path("lab.csv").write_text(table_text(rows))
    results = qcp_lab.analyze("lab.csv")
    photons = results[0].by_photon()
    assert list(photons.drop(columns="strength").itertuples(index=False, name=None)) == [(*r[:3], r[4]) for r in rows]
    assert photons.strength.tolist() == pytest.approx([row[3] for row in rows])
    (row,) = qcp_lab.to_dataframe(results).itertuples()
    assert (row.trials, row.correct, row.wrong) == score(rows, 6)[:3]


def test_neither_ids_nor_an_export_hide_an_exclusion(nights):
    qcp_lab.note(DB, 3, "lamp, on", exclude=True)
    assert "1 run was excluded (lamp, on)" in qcp_lab.methods(qcp_lab.analyze(DB, run_id=[1, 5]))
    by_hand = qcp_lab.methods(qcp_lab.analyze(DB, name="first"))
    assert ("holds 2 more" in by_hand, "No run was excluded" in by_hand) == (True, False)
    qcp_lab.export(DB, "bad.csv", run_id=3)
    exported = qcp_lab.analyze("bad.csv")
    assert (exported[0].excluded, exported[0].note, qcp_lab.pool(exported)) == (True, "lamp, on", [])


@pytest.mark.slow
def test_a_prediction_that_was_tuned_afterwards_is_marked(nights):
    qcp_lab.export(DB, "run.csv", run_id=1)
    for file in (DB, "run.csv"):
        runs = qcp_lab.analyze(file, overrides={"bench.visibility": 0.9})
        qcp_lab.write_table(runs, "t.tex")
        assert "described after the run" in Path("t.tex").read_text()
        assert "chosen after the run" in qcp_lab.methods(runs)
        assert not qcp_lab.to_dataframe(qcp_lab.analyze(file)).prediction_chosen_after_run.any()


def test_a_copy_from_the_middle_of_a_run_is_counted_once_and_a_short_run_has_no_late_trials():
    rows = lab_rows(trials=300)
    Path("early.csv").write_text(table_text([row for row in rows if row[0] <= 100]))
    Path("whole.csv").write_text(table_text(rows))
    Path("short.csv").write_text(table_text(lab_rows(trials=50, seed=1)))
    assert [run.trials for run in qcp_lab.analyze(["early.csv", "whole.csv", "short.csv"])] == [300, 50]
    late = qcp_lab.analyze(["whole.csv", "short.csv"], trials=(201, 400))
    assert ([run.trials for run in late], late.notes) == (
        [100],
        ["short.csv has no trial in that range, and is left out."],
    )


def test_several_ranges_of_trials_are_all_taken():
    (run,) = qcp_lab.run(config(run__trials=400))
    (found,) = cli_json("analyze", DB, "--trials", "1:80", "--trials", "261:", "--trials", "70:100")["runs"]
    trials = run.by_trial().query("trial <= 100 or trial >= 261")
    assert (found["trials"], found["correct"]) == (240, (trials.verdict == trials.change_point).sum())
    assert (found["trial_range"], found["trial_ranges"]) == ([1, 400], [[1, 100], [261, 400]])
    assert "trials 1 to 100 and 261 to 400" in qcp_lab.methods(qcp_lab.analyze(DB, trials=[(1, 100), (261, 999)]))
