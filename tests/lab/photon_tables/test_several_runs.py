"""A folder of exported tables tells what their database does."""

import sqlite3

import pandas as pd
import pytest

import qcp_lab
from helpers import EVERYDAY, cli, cli_json, config

LOG = "logs/qcp.db"


@pytest.mark.parametrize("rounds", [None, 500])
@pytest.mark.slow
def test_the_advantages_and_the_lock_are_the_same(rounds):
    bench = EVERYDAY | {"phase_walk_deg_per_root_s": 4}
    keys = {"run__lock_every_s": 3, "run__round_trials": rounds, "run__measure_overlap": True, "run__trials": 4000}
    qcp_lab.run(config(8, [0.3, 0.5], protocol__feed_forward=[True, False], bench=bench, **keys))
    assert len(cli_json("export", LOG, "--all", "--output", "tables")["files"]) == 4
    stored, exported = cli_json("analyze", LOG), cli_json("analyze", "tables")
    assert (len(stored["advantages"]), exported["advantages"]) == (2, stored["advantages"])
    for one, other in zip(stored["runs"], exported["runs"], strict=True):
        assert (one["lock"]["corrections"] > 3, other["lock"], other["notes"]) == (True, one["lock"], one["notes"])
    pd.testing.assert_frame_equal(*(qcp_lab.analyze(source)[0].corrections() for source in (LOG, "tables")))


def test_each_run_that_is_named_is_written():
    first, _, last = (run.run_id for run in qcp_lab.run(config(overlap=[0.3, 0.4, 0.5], run__trials=50)))
    cli_json("export", LOG, "--run", first, "--run", last, "--output", "two")
    assert [run.overlap for run in qcp_lab.analyze("two")] == [0.3, 0.5]
    refused = cli("export", LOG, "--run", first, "--run", last, "--output", "two.csv")
    assert (refused.exit_code, "need a folder" in refused.stderr) == (2, True)


def test_the_advantages_open_the_logbook_once_and_parse_each_run_once(monkeypatch):
    sweep = config(4, [0.2, 0.3, 0.4, 0.5], protocol__feed_forward=[True, False], run__round_trials=20, run__trials=60)
    runs, statements, connect = qcp_lab.run(sweep), [], sqlite3.connect

    def watched(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(statements.append)
        return connection

    monkeypatch.setattr(sqlite3, "connect", watched)
    assert [one.interleaved for one in qcp_lab.advantages(runs)] == [True] * 4
    assert statements.count("BEGIN") == 1
    of_runs = [text for text in statements if "SELECT * FROM runs" in text]
    assert (len(of_runs), all("run_id =" in text for text in of_runs)) == (8, True)
