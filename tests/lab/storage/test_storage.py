"""The log: what QCoDeS sees of it, and what a bad disk or a careless copy does to it."""

import json
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
from qcodes.dataset import connect, load_by_id

import qcp_lab
from helpers import (
    FOREIGN,
    ROOT,
    cli,
    cli_json,
    config,
    counts,
    needs_foreign_files,
    needs_linux,
    needs_posix,
    obey_permissions,
    skip_where_plottr_lacks_qt,
    start,
)
from qcp_lab._acquisition import stream
from qcp_lab._files.databases import sqlite_uri
from qcp_lab._storage import database, writer

DB = Path("logs/qcp.db")


def execute(statement, *values):
    with closing(sqlite3.connect(DB)) as connection, connection:
        return connection.execute(statement, values).fetchall()


@pytest.mark.parametrize("trials", [50, 30_000])
def test_plain_qcodes_loads_a_run(trials):
    (result,) = qcp_lab.run(config(run__trials=trials))
    with closing(connect(DB)) as connection:
        dataset = load_by_id(result.run_id, conn=connection)
        frame = dataset.to_pandas_dataframe().reset_index()
        assert (dataset.guid, dataset.completed, dataset.sample_name) == (result.guid, True, "simulated")
        assert (dataset.metadata["qcp_format"], dataset.metadata["qcp_simulated"]) == (4, 1)
        assert json.loads(dataset.metadata["qcp_plan"])["success_probability"] == result.success.predicted
        assert dataset.to_xarray_dataset()["outcome"].count() == result.photons
    assert (len(frame), frame.trial.nunique()) == (result.photons, trials)
    before = frame.outcome.shift().where(frame.position > 1, 0)
    found = (frame.outcome == 1) & (before == 0) & (frame.position == frame.change_point)
    assert found.sum() + ((frame.position == 7) & (frame.outcome == 0)).sum() == result.correct


@pytest.mark.slow
def test_plottr_opens_the_summaries(monkeypatch):
    skip_where_plottr_lacks_qt()
    from plottr.data.qcodes_dataset import ds_to_datadict, get_runs_from_db, load_dataset_from

    monkeypatch.setattr("qcp_lab._acquisition.run_log._LIVE_CURVE_EVERY_S", 0)
    results = qcp_lab.run(config(overlap=[0.2, 0.4], bench={"visibility": 0.9, "efficiency": 0.8}))
    ids = {info["name"].split()[0]: run_id for run_id, info in get_runs_from_db(str(DB)).items()}
    by_k, by_c, live = (
        ds_to_datadict(load_dataset_from(str(DB), ids[kind])) for kind in ("summary", "sweep", "progress")
    )
    assert (by_k.axes(), by_c.axes(), live.axes()) == (["change_point"], ["overlap"], ["trials"])
    assert by_k.data_vals("correct").sum() == results[1].correct
    assert by_c.data_vals("measured").tolist() == [result.success.measured for result in results]
    assert live.data_vals("trials").tolist() == [500, 1000, 1500, 2000]
    assert by_c.data_vals("wrong_measured").tolist() == [result.wrong / 2000 for result in results]
    assert live.data_vals("wrong_measured")[-1] == by_k.data_vals("wrong").sum() / 2000 > 0
    assert all("post-selected" in dataset["measured"]["label"] for dataset in (by_k, by_c, live))


def test_many_small_saves_end_as_full_rows(monkeypatch):
    monkeypatch.setattr(stream, "_SAVE_EVERY_PHOTONS", 50)
    monkeypatch.setattr(writer, "ROW_PHOTONS", 1000)
    (result,) = qcp_lab.run(config(run__schedule="stream", run__trials=600))
    with closing(connect(DB)) as connection:
        rows = load_by_id(1, conn=connection).get_parameter_data("outcome")["outcome"]["outcome"]
    assert [len(row) for row in rows] == [1000] * (result.photons // 1000) + [result.photons % 1000]
    assert counts(qcp_lab.analyze(DB)[0]) == counts(result)


@pytest.mark.slow
def test_a_photon_takes_twelve_bytes_or_less():
    (result,) = qcp_lab.run(config(31, 0.5, run__trials=40_000))
    assert DB.stat().st_size / result.photons < 12


@pytest.mark.parametrize("name", ["my run#1.db", "50%25 été?.db" if sys.platform != "win32" else "50%25 été.db"])
def test_an_awkward_path_is_the_file_that_gets_written(name):
    path = Path("a #b") / name
    qcp_lab.run(config(name="x'); DROP TABLE runs; --"), database=path)
    assert list(Path().rglob("*")) == [path.parent, path]
    assert qcp_lab.analyze(path)[0].name == "x'); DROP TABLE runs; --"


def test_a_relative_database_stays_where_it_was_when_the_folder_changes(monkeypatch):
    path, elsewhere = Path("a.db").absolute(), Path("elsewhere").absolute()
    elsewhere.mkdir()
    results = qcp_lab.run(
        config(overlap=[0.2, 0.4], run__trials=20), database="a.db", progress=lambda now: monkeypatch.chdir(elsewhere)
    )
    assert [len(result.by_photon()) for result in results] == [run.photons for run in qcp_lab.analyze(path)]
    assert list(elsewhere.iterdir()) == []


@pytest.mark.slow
def test_analysis_writes_nothing_and_imports_no_driver():
    qcp_lab.run(config())
    before = DB.read_bytes()
    script = "import sys, qcp_lab; qcp_lab.write_report(qcp_lab.analyze(sys.argv[1]), 'r.html'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script, DB], capture_output=True, text=True, check=True).stdout
    assert not {"qcp_drivers", "qcodes", "pyvisa"} & set(modules.split())
    assert cli("export", DB, "--output", DB).exit_code == cli("analyze", DB, "--report", DB).exit_code == 2
    assert (DB.read_bytes(), list(DB.parent.iterdir())) == (before, [DB])


@needs_foreign_files
@pytest.mark.parametrize("name", ["qcodes_2017_v0_examples.db", "qcodes_2020_v8_doND.db"])
def test_another_experiments_database_is_left_to_the_byte(name):
    shutil.copyfile(FOREIGN / "qcodes" / name, name)
    for command in ("analyze", "resume"):
        result = cli(command, name)
        assert (result.exit_code, "holds no run of qcp-lab" in result.stderr) == (2, True)
    with pytest.raises(qcp_lab.RunFailed, match="old QCoDeS"):
        qcp_lab.run(config(), database=name)
    assert Path(name).read_bytes() == (FOREIGN / "qcodes" / name).read_bytes()
    assert list(Path().iterdir()) == [Path(name)]


def test_a_file_that_is_no_database_is_not_written_to():
    Path("notes.db").write_text("my notes")
    with pytest.raises(qcp_lab.RunFailed, match="not a database"):
        qcp_lab.run(config(), database="notes.db")
    with pytest.raises(qcp_lab.StorageError, match="cannot be written to"):
        qcp_lab.run(config(), database="notes.db/inside.db")
    assert Path("notes.db").read_text() == "my notes"


@pytest.mark.slow
def test_a_lock_is_waited_for_and_then_named(monkeypatch):
    timers = []

    def lock_at(trials, seconds):
        def watch(progress):
            if progress.trials == trials:
                other = sqlite3.connect(DB, check_same_thread=False)
                other.execute("BEGIN IMMEDIATE")
                timers.append(threading.Timer(seconds, other.close))
                timers[-1].start()

        return watch

    (result,) = qcp_lab.run(config(), progress=lock_at(500, 1.5))
    assert (result.status, result.trials) == ("completed", 2000)
    monkeypatch.setattr(database, "LOCK_WAIT_S", 0.1)
    with pytest.raises(qcp_lab.RunFailed, match=r"locked.*1,000 trials are saved"):
        qcp_lab.run(config(), progress=lock_at(1000, 3))
    timers[-1].join()
    assert qcp_lab.resume(DB)[0].trials == 2000


@pytest.mark.slow
@needs_posix
def test_a_full_disk_keeps_what_was_saved():
    import resource

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_000, 3_000_000))

    Path("c.yaml").write_text(
        "{protocol: {n: 8, overlap: 0.4}, run: {trials: 200000, schedule: batched, block_trials: 5000}}"
    )
    process = start("run", "c.yaml", "--json", preexec_fn=small_disk)
    out, error = process.communicate(timeout=60)
    saved = json.loads(out)["runs"][0]["trials"]
    assert (process.returncode, "Free some space" in error, "Traceback" in error) == (1, True, False)
    assert 0 < saved == qcp_lab.analyze(DB)[0].trials
    assert qcp_lab.resume(DB)[0].trials == 200_000


@pytest.mark.slow
@needs_linux
def test_a_read_only_folder_can_be_read_and_is_a_clear_error_to_write():
    def archive(progress):
        if progress.trials == 1000:
            shutil.copytree("logs", "archive", ignore=shutil.ignore_patterns("*-shm", "*.lock"))

    qcp_lab.run(config(), progress=archive)
    for path in (*Path("archive").iterdir(), Path("archive")):
        path.chmod(0o555)
    reading, writing = (
        start(c, "archive/qcp.db", "--json", preexec_fn=obey_permissions) for c in ("analyze", "resume")
    )
    assert json.loads(reading.communicate()[0])["runs"][0]["trials"] == 1000
    assert ("cannot be written to: Permission denied" in writing.communicate()[1], writing.returncode) == (True, 1)


def test_a_reader_during_the_run_and_a_copy_without_its_wal():
    seen = []

    def watch(progress):
        if progress.trials == 1000:
            seen.extend(qcp_lab.analyze(DB))
            shutil.copyfile(DB, "copy.db")
            with pytest.raises(qcp_lab.StorageError, match="still going on"):
                qcp_lab.resume(DB)

    qcp_lab.run(config(), progress=watch)
    assert (seen[0].status, seen[0].trials) == ("running", 1000)
    (copy,) = qcp_lab.analyze("copy.db")
    assert copy.status == "interrupted"
    assert "copy.db-wal" in " ".join(copy.notes)


@pytest.mark.parametrize("damage", ["cut", "page", "photon", "row"])
def test_a_damaged_file_is_an_error_and_not_a_result(damage):
    qcp_lab.run(config(run__trials=30_000))
    data = DB.read_bytes()
    if damage == "cut":
        DB.write_bytes(data[: len(data) // 2])
    elif damage == "page":
        DB.write_bytes(data[:500_000] + bytes(40_000) + data[540_000:])
    elif damage == "photon":
        ((blob,),) = execute('SELECT CAST(outcome AS BLOB) FROM "results-1-1" WHERE id = 1')
        execute(
            'UPDATE "results-1-1" SET outcome = ? WHERE id = 1', blob[:-9] + bytes([(blob[-9] + 1) % 3]) + blob[-8:]
        )
    else:
        execute('DELETE FROM "results-1-1" WHERE id = 2')
    result = cli("analyze", DB)
    assert (result.exit_code, "is damaged" in result.stderr) == (1, True)


def test_a_run_of_a_newer_format_is_refused_and_the_others_still_open():
    first, second = qcp_lab.run(config()) + qcp_lab.run(config())
    execute("UPDATE runs SET qcp_format = 99, qcp_header = '?' WHERE run_id = ?", second.run_id)
    assert "Upgrade qcp-lab" in cli_json("analyze", DB, exit_code=2)["error"]
    assert counts(qcp_lab.analyze(DB, run_id=first.run_id)[0]) == counts(first)


@pytest.mark.parametrize("folder", sorted((ROOT / "tests" / "formats").glob("[0-9]*")), ids=lambda path: path.name)
@pytest.mark.slow
def test_what_each_format_stored_opens_whole(folder):
    shutil.copytree(folder, "stored")
    then = json.loads(Path("stored/runs.json").read_text(encoding="utf-8"))["runs"]
    now = cli_json("analyze", "stored/log.db")["runs"]
    for old, new in zip(then, now, strict=True):
        assert old.keys() <= new.keys()
        for key in (
            "guid",
            "status",
            "trials",
            "correct",
            "wrong",
            "photons",
            "retried",
            "faults",
            "latency",
        ):
            assert new[key] == old[key]
        for key in old.keys() & {"guard", "withheld", "thinned", "zero_port"}:
            assert new[key] == old[key]
        if "used" in old:
            # Before format 4, no prediction allowed for dead time.
            assert new["used"] == old["used"] | {"bench": {"dead_time_ns": 0} | old["used"]["bench"]}
        assert new["provenance"] | old["provenance"] == new["provenance"]
        assert {key: new["success"][key] for key in old["success"]} == pytest.approx(old["success"])
    with closing(connect("stored/log.db")) as connection:
        parts = [load_by_id(part, conn=connection).to_pandas_dataframe() for part in then[0]["provenance"]["parts"]]
    assert sum(map(len, parts)) == then[0]["photons"]
    assert [run.status for run in qcp_lab.resume("stored/log.db")] == ["completed"] * 2
    (prediction, _) = qcp_lab.predict("stored/config.yaml")
    assert np.isclose(prediction.success_probability, then[0]["success"]["predicted"])


@pytest.mark.parametrize(
    ("path", "uri"),
    [(r"\\lab\data\a #1.db", "file:////lab/data/a%20%231.db"), (r"C:\data\a.db", "file:///C:/data/a.db")],
)
def test_a_windows_path_is_given_to_sqlite_in_its_own_form(path, uri):
    assert sqlite_uri(SimpleNamespace(resolve=lambda: PureWindowsPath(path))) == uri


def test_a_users_choice_of_qcodes_backend_moves_no_photons(monkeypatch):
    import qcodes

    if "raw_data_backend" not in qcodes.config["dataset"]:
        pytest.skip("needs QCoDeS 0.62")
    monkeypatch.setitem(qcodes.config["dataset"], "raw_data_backend", "sqlite_per_dataset_db")
    qcp_lab.run(config())
    assert qcp_lab.analyze("logs/qcp.db")[0].trials == 2000
    assert qcodes.config["dataset"]["raw_data_backend"] == "sqlite_per_dataset_db"
