"""Whatever else happens to a database during a run, all that was reported as saved can be found."""

import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import qcp_lab
from helpers import config, needs_posix

LOG = Path("qcp.db")
# A process that opens the log and closes it again deletes the -wal file, unless somebody else holds a lock.
VISIT = "import sqlite3; c = sqlite3.connect('qcp.db'); c.execute('SELECT * FROM runs').fetchall(); c.close()"
OUR_READERS = {
    "analyze": lambda: qcp_lab.analyze(LOG),
    "analyze its index": lambda: qcp_lab.analyze("qcp.db-shm"),
    "list": lambda: qcp_lab.list_runs(LOG),
    "note": lambda: qcp_lab.note(LOG, 1, "looked at"),
    "export": lambda: qcp_lab.export(LOG, "photons.csv"),
    "export over it": lambda: qcp_lab.export(LOG, LOG),
    "as a scan": lambda: qcp_lab.fit_scan(LOG),
    "as tags": lambda: qcp_lab.summarize_tags(LOG),
    "as a config": lambda: qcp_lab.load_config(LOG),
    "as a calibration": lambda: qcp_lab.predict(config(calibration__use=str(LOG))),
    "another run": lambda: qcp_lab.run(config(run__trials=10), database=LOG),
}


def read(name):
    with suppress(qcp_lab.InputError):
        OUR_READERS[name]()


def python(code):
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


def run_with(meddle, at=1000):
    return qcp_lab.run(config(), database=LOG, progress=lambda now: now.trials == at and meddle())


@pytest.mark.slow
@needs_posix
def test_none_of_our_readers_drops_the_locks_of_a_running_log():
    def look():
        for name in OUR_READERS:
            read(name)
            python(VISIT)
            assert Path("qcp.db-wal").exists(), name

    (result,) = run_with(look)
    assert qcp_lab.analyze(LOG, run_id=result.run_id)[0].trials == 2000


SECOND_WRITER = """
import os, qcp_lab
(run,) = qcp_lab.run({"protocol": {"n": 4, "overlap": 0.5}, "run": {"trials": 50}}, database="qcp.db")
qcp_lab.note("qcp.db", run.run_id, "from a terminal")
print(run.run_id, 50, "from a terminal", flush=True)
"""
KILLED_NOTEBOOK = f"""
import os, random, signal, subprocess, sys
sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parents[2])]!r}
from test_saved_means_saved import *
rng = random.Random(30)

def meddle(now):
    print(now.run_id, now.trials, flush=True)
    for name in rng.sample(sorted(set(OUR_READERS) - {{"note"}}), 4) if now.trials else ():
        read(name)
    if now.trials in (200, 600):
        print(python(SECOND_WRITER).splitlines()[-1], flush=True)
    if now.trials == 1200:
        os.kill(os.getpid(), signal.SIGKILL)

qcp_lab.run(config(run__block_trials=200), database=LOG, progress=meddle)
"""


@pytest.mark.slow
@needs_posix
def test_readers_other_writers_and_a_kill_lose_nothing_that_was_reported():
    said = subprocess.run([sys.executable, "-c", KILLED_NOTEBOOK], capture_output=True, text=True)
    assert said.returncode == -9, said.stderr
    lines = [[*line.split(maxsplit=2), ""] for line in said.stdout.splitlines() if line[0].isdigit()]
    reported = {int(line[0]): (int(line[1]), line[2]) for line in lines}
    assert sorted(reported.values()) == [(50, "from a terminal"), (50, "from a terminal"), (1200, "")]
    found = {run.run_id: (run.trials, run.note) for run in qcp_lab.analyze(LOG)}
    assert {run_id: found.get(run_id) for run_id in reported} == reported


def put_a_copy_in_its_place():
    # Another process copies, as a sync program would.
    python("import shutil; shutil.copy('qcp.db', 'copy')")
    Path("copy").replace(LOG)


def delete_it_all():
    for file in Path().glob("qcp.db*"):
        file.unlink()


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("meddle", [put_a_copy_in_its_place, LOG.unlink, delete_it_all, lambda: LOG.rename("old.db")])
@pytest.mark.parametrize("at", [1000, 2000])
def test_a_database_that_is_taken_away_is_rescued(meddle, at):
    with pytest.raises(qcp_lab.RunFailed, match="deleted, moved or replaced") as failure:
        run_with(meddle, at)
    (rescued,) = Path().glob("qcp-rescued-*.db")
    assert f"{at:,} trials are saved: continue with `qcp-lab resume {rescued.resolve()}" in str(failure.value)
    assert qcp_lab.analyze(rescued)[0].trials >= at
    assert qcp_lab.resume(rescued)[0].trials == 2000


@needs_posix
def test_what_cannot_be_rescued_is_not_called_saved():
    def put_a_file_in_place_of_the_folder():
        shutil.rmtree("logs")
        Path("logs").touch()

    with pytest.raises(qcp_lab.RunFailed, match=r"could not be rescued.*trials are lost") as failure:
        qcp_lab.run(config(), progress=lambda now: now.trials == 1000 and put_a_file_in_place_of_the_folder())
    assert "saved" not in str(failure.value)


@pytest.mark.slow
@needs_posix
def test_a_notebook_that_copies_its_own_log_is_stopped_before_it_harms_others():
    def copy_and_let_another_write():
        shutil.copy(LOG, "backup.db")
        python(SECOND_WRITER)

    with pytest.raises(qcp_lab.RunFailed, match=r"-wal was deleted.*1,000 trials are saved"):
        run_with(copy_and_let_another_write)
    assert [(run.trials, run.note) for run in qcp_lab.analyze(LOG)] == [(1000, ""), (50, "from a terminal")]
