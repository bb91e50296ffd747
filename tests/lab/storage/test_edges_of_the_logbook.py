"""Names, notes, exclusions and a disk that is full or read-only."""

import json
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
from helpers import cli, config, needs_linux, obey_permissions, start
from qcp_lab._acquisition.run_log import RunLog
from qcp_lab._config.instruments import DeviceConfig
from qcp_lab._files.output import write_table
from qcp_lab._rig.devices import find
from qcp_lab._rig.station_files import set_parameters
from qcp_lab._storage.database import Database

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


@pytest.mark.slow
@needs_linux
@pytest.mark.parametrize("ending", ["", "-shm"])
def test_a_read_only_file_is_named_and_making_it_writable_helps(ending):
    def note():
        process = start("note", LOG, "text", "--run", "1", preexec_fn=obey_permissions)
        return process.communicate()[1], process.returncode

    small_run()
    Path(LOG + ending).touch()
    Path(LOG + ending).chmod(0o444)
    message, exit_code = note()
    assert (f"read-only: {Path(LOG + ending)}." in message, "--db" in message, bool(exit_code)) == (True, False, True)
    assert not Path(LOG + "-wal").exists()
    start("analyze", LOG, preexec_fn=obey_permissions).communicate()
    Path(LOG + ending).chmod(0o644)
    assert (note(), qcp_lab.analyze(LOG)[0].note) == (("", 0), "text")


def with_no_room(*arguments):
    """The system itself refuses to let any file grow."""
    resource = pytest.importorskip("resource", reason="needs POSIX's limit on the size of a file")
    process = start(*arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)))
    return process.communicate()[1], process.returncode


@pytest.mark.slow
@pytest.mark.parametrize("command", [("list", LOG), ("analyze", LOG), ("export", LOG, "--output", "t.csv")])
def test_a_full_disk_with_a_wal_file_is_said_plainly(command):
    small_run()
    Path(LOG + "-wal").touch()
    message, exit_code = with_no_room(*command)
    assert (exit_code, "Do not delete the -wal file" in message, "Traceback" in message) == (1, True, False)
    assert Path(LOG + "-wal").exists()


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_figures_as_they_were():
    small_run()
    Path("figures").mkdir()
    old = dict.fromkeys(("bound.pdf", "success.pdf"), "old")
    for name, text in old.items():
        Path("figures", name).write_text(text)
    message, exit_code = with_no_room("analyze", LOG, "--figures", "figures")
    assert (exit_code, ".pdf cannot be written" in message, "Traceback" in message) == (1, True, False)
    assert {path.name: path.read_text() for path in Path("figures").iterdir()} == old


@pytest.mark.slow
@needs_linux
def test_a_workbook_on_a_full_disk_gives_one_line():
    small_run()
    Path(".part-t.xlsx").symlink_to("/dev/full")
    process = start("export", LOG, "--output", "t.xlsx")
    assert process.communicate()[1].splitlines() == ["t.xlsx cannot be written: No space left on device."]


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


def test_a_run_with_a_fault_is_exported_without_a_warning(recwarn):
    small_run()
    fault = """json('[["2026-01-01T00:00:00", "no reply"]]')"""
    sql(f"UPDATE runs SET qcp_progress = json_set(qcp_progress, '$.faults', {fault}, '$.fault_count', 1)")
    qcp_lab.export(LOG, "t.csv")
    assert not [one for one in recwarn if "serializer" in str(one.message)]
    assert [message for _, message in qcp_lab.analyze("t.csv")[0].faults] == ["no reply"]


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


def test_storing_a_run_does_not_read_through_the_earlier_ones(monkeypatch):
    """SQLite's own steps are counted, and not the time. It does read its list of tables, at a few steps for each."""
    steps, opened = [], Database._open

    def counting(self):
        opened(self)
        self.connection.set_progress_handler(lambda: steps.append(1), 1)

    def steps_of_a_run():
        steps.clear()
        small_run()
        return len(steps)

    monkeypatch.setattr(Database, "_open", counting)
    small_run()
    early = steps_of_a_run()
    # What 1,000 more runs would add to QCoDeS's own tables.
    many = "WITH RECURSIVE many(i) AS (VALUES(1) UNION ALL SELECT i + 1 FROM many WHERE i < {})"
    sql(f"{many.format(20_000)} INSERT INTO layouts (run_id, parameter) SELECT -i, 'trial' FROM many")
    sql(f"{many.format(2_000)} INSERT INTO runs (run_id, exp_id, result_counter) SELECT -i, 1, -i FROM many")
    assert steps_of_a_run() - early < 2_000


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


@pytest.mark.parametrize(
    ("element", "parameters"),
    [
        ("stage.A.temperature", {"channels.temperature": 9}),
        ("stage.channels[0].temperature", {"A.temperature": 9}),
        ("stage.A.drive", {"A.temperature": {"alias": "drive", "initial_value": 9}}),
    ],
)
def test_no_other_name_takes_a_modulator_beyond_its_limits(element, parameters):
    with closing(DummyChannelInstrument("stage")) as stage:
        with pytest.raises(qcp_lab.InputError, match="9 V, beyond its limits"):
            set_parameters("stage", stage, DeviceConfig(type="a.B", parameters=parameters), {element: (-5, 5)})
        assert stage.A.temperature() == 0
        set_parameters("stage", stage, DeviceConfig(type="a.B", parameters={"B.temperature": 9}), {element: (-5, 5)})
        assert stage.B.temperature() == 9
