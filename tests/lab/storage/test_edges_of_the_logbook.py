"""Names, notes, exclusions and a disk that is full or read-only."""

import errno
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import openpyxl
import pytest
import qcodes
from qcodes.dataset import Measurement, connect, load_by_id, new_experiment
from qcodes.dataset.data_set import DataSet
from qcodes.instrument_drivers.mock_instruments import DummyChannelInstrument

import qcp_lab
from helpers import cli, config
from qcp_lab._acquisition.run_log import RunLog
from qcp_lab._config.instruments import DeviceConfig
from qcp_lab._files.output import write_table
from qcp_lab._rig.devices import find
from qcp_lab._rig.station_files import set_parameters
from qcp_lab._storage import reader

LOG = "logs/qcp.db"


def sql(query):
    with closing(sqlite3.connect(LOG)) as connection, connection:
        return connection.execute(query).fetchall()


def small_run(**keys):
    return qcp_lab.run(config(run__trials=20, **keys))[0]


def test_a_bare_resume_passes_over_an_excluded_run():
    wanted, excluded = small_run().run_id, small_run().run_id
    sql("UPDATE runs SET qcp_status = 'interrupted' WHERE qcp_status = 'completed'")
    qcp_lab.note(LOG, excluded, exclude=True)
    assert [run.run_id for run in qcp_lab.resume(LOG)] == [wanted]
    with pytest.raises(qcp_lab.InputError, match=f"is excluded.*--run {excluded}"):
        qcp_lab.resume(LOG)


def test_only_a_star_is_a_wildcard():
    for name in ("cube1", "cube[1] a", "cube?"):
        small_run(name=name)
    assert [run.name for run in qcp_lab.analyze(LOG, name="cube[1]*")] == ["cube[1] a"]
    assert [run.name for run in qcp_lab.analyze(LOG, name="cube?")] == ["cube?"]


@pytest.mark.parametrize(("name", "once"), [("1.10", "1.1"), ("007", "7")])
@pytest.mark.slow
def test_a_name_stays_as_typed_and_finds_its_old_calibration(name, once):
    Path("c.yaml").write_text(f"name: {name}\nprotocol: {{n: 4, overlap: 0.5}}\ncalibration: {{photons: 2000}}\n")
    assert qcp_lab.load_config("c.yaml").name == name
    path = qcp_lab.calibrate(qcp_lab.load_config("c.yaml", {"name": once})).path
    assert qcp_lab.predict("c.yaml")[0].calibration is None
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    assert qcp_lab.predict("c.yaml")[0].calibration.startswith(once)


def test_a_note_that_is_replaced_is_shown(caplog):
    run_id = small_run().run_id
    qcp_lab.note(LOG, run_id, "the door was open")
    qcp_lab.note(LOG, run_id, "good")
    assert "was: the door was open" in caplog.text


@pytest.mark.parametrize("ending", ["", "-shm"])
def test_a_read_only_file_is_named_and_no_side_file_is_made(ending, monkeypatch):
    small_run()
    Path(LOG + ending).touch()
    # The tests may run as root, who can write to anything.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != Path(LOG + ending))
    message = cli("note", LOG, "text", "--run", "1").stderr
    assert (f"read-only: {Path(LOG + ending)}." in message, "--db" in message) == (True, False)
    assert not Path(LOG + "-wal").exists()


@pytest.mark.parametrize("command", [("list", LOG), ("analyze", LOG), ("export", LOG, "--output", "t.csv")])
def test_a_full_disk_with_a_wal_file_is_said_plainly(command, monkeypatch):
    def fails_with(error):
        def fail(*_):
            raise error

        return fail

    small_run()
    Path(LOG + "-wal").touch()
    monkeypatch.setattr(reader, "_connect", fails_with(sqlite3.OperationalError("disk I/O error")))
    monkeypatch.setattr(reader.shutil, "copyfile", fails_with(OSError(errno.ENOSPC, "No space left on device")))
    done = cli(*command)
    assert (done.exit_code, "Do not delete the -wal file" in done.stderr) == (1, True)


def test_a_workbook_is_refused_before_its_first_row_and_keeps_text_as_text():
    with pytest.raises(qcp_lab.InputError, match="rows that xlsx holds"):
        write_table(Path("t.xlsx"), iter(pytest.fail, None), at_least=1_048_577)
    write_table(Path("t.xlsx"), [["#N/A", "=1+1"]])
    assert [cell.data_type for cell in openpyxl.load_workbook("t.xlsx").active[1]] == ["s", "s"]


@pytest.mark.slow
def test_a_figure_shows_in_a_notebook_and_a_chinese_name_raises_no_warnings(recwarn):
    figure = qcp_lab.figures(small_run(name="光学平台"))["efficiency"]
    figure.suptitle("光学平台")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert not [one for one in recwarn if "Glyph" in str(one.message)]


def test_no_run_is_completed_without_its_summary(monkeypatch):
    def killed(self):
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(RunLog, "_store_summary", killed)
        with pytest.raises(SystemExit):
            small_run()
    assert [(entry.status, entry.trials) for entry in qcp_lab.list_runs(LOG)] == [("interrupted", 20)]
    assert qcp_lab.resume(LOG)[0].status == "completed"
    assert len(sql("SELECT 1 FROM runs WHERE name LIKE 'summary%'")) == 1


def test_storing_a_run_alters_no_table(monkeypatch):
    small_run()
    statements, prepare = [], DataSet.prepare

    def traced(self, **options):
        self.conn.set_trace_callback(statements.append)
        prepare(self, **options)

    monkeypatch.setattr(DataSet, "prepare", traced)
    small_run()
    assert statements
    assert [one for one in statements if "ALTER TABLE" in one] == []


def test_an_archived_database_is_not_called_damaged():
    small_run()
    sql(f'DROP TABLE "{sql("SELECT result_table_name FROM runs")[0][0]}"')
    with pytest.raises(qcp_lab.InputError, match="archives the data"):
        qcp_lab.analyze(LOG)


def test_a_setting_of_qcodes_is_traced_to_its_file(monkeypatch):
    monkeypatch.setitem(qcodes.config["GUID_components"], "sample", 12)
    with pytest.raises(qcp_lab.RunFailed, match=r"qcodesrc\.json"):
        small_run()


def test_the_advice_on_a_labs_own_dataset_works():
    with closing(connect("scan.db")) as connection:
        measurement = Measurement(new_experiment("plate", "none", conn=connection))
        measurement.register_custom_parameter("angle", unit="deg")
        measurement.register_custom_parameter("counts", setpoints=["angle"])
        with measurement.run() as saver:
            for angle, counts in zip((0, 15, 30, 45, 60, 75), (150, 200, 150, 50, 0, 50), strict=True):
                saver.add_result(("angle", angle), ("counts", counts))
        for command in ("fit-scan", "analyze"):
            assert "to_pandas_dataframe().to_csv" in cli(command, "scan.db").stderr
        load_by_id(1, connection).to_pandas_dataframe().to_csv("scan.csv")
    assert qcp_lab.fit_scan("scan.csv").maximum_deg == pytest.approx(15)


def test_the_forms_of_a_station_file():
    with closing(DummyChannelInstrument("stage")) as stage:
        parameters = {"channels.temperature": 5, "A.temperature": {"alias": "warmth"}}
        set_parameters("stage", stage, DeviceConfig(type="a.B", parameters=parameters))
        assert stage.C.temperature() == 5
        assert find({"stage": stage}, "stage.A.warmth") is stage.A.temperature
        assert find({"stage": stage}, "stage.channels[1].temperature") is stage.B.temperature
