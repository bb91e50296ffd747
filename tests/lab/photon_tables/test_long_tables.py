"""A table is read in blocks, and gives what it would give if it were read whole."""

import tracemalloc
from pathlib import Path

import pandas as pd
import pytest

import qcp_lab
from helpers import cli_json, counts, lab_rows, score, table_text

ROWS = lab_rows(trials=120, efficiency=0.7)


def analyze(data):
    Path("t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return qcp_lab.analyze("t.csv")[0]


def in_small_blocks(monkeypatch, rows):
    monkeypatch.setattr("qcp_lab._photon_tables.rows.BLOCK_ROWS", rows)
    monkeypatch.setattr("qcp_lab._files.text.BLOCK_BYTES", 8 * rows + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        table_text(ROWS),
        table_text(ROWS[::-1]).replace("\n", "\r\n"),
        table_text(lab_rows(trials=60, feed_forward=False)).encode("utf-16"),
        table_text([row for row in ROWS if row[0] % 9] + [(120, ROWS[-1][1], 6, 0.4, "I")] * (ROWS[-1][2] == 5)),
        # Only the trials below 1,000 show that the comma groups thousands, and only the last line gives the code page.
        (table_text([(f'"{row[0] + 940:,}"', *row[1:]) for row in ROWS]) + "# 20 °C\n").encode("cp1252"),
    ],
    ids=["in order", "reversed", "off the policy", "gaps", "decided elsewhere"],
)
def test_the_result_does_not_depend_on_where_the_blocks_are_cut(data, monkeypatch):
    monkeypatch.setattr("qcp_lab._analysis.evaluate.diagnose", lambda *_: None)
    whole = analyze(data)
    expected = whole.to_json(), whole.by_trial()
    for rows in (2, 37):
        in_small_blocks(monkeypatch, rows)
        cut = analyze(data)
        assert cut.to_json() == expected[0]
        pd.testing.assert_frame_equal(cut.by_trial(), expected[1])


@pytest.mark.slow
def test_memory_does_not_grow_with_a_table_in_order(monkeypatch):
    in_small_blocks(monkeypatch, 1000)
    monkeypatch.setattr("qcp_lab._photon_tables.rows._IN_MEMORY_BYTES", 1000)
    analyze(table_text(ROWS))
    peaks = []
    for trials in (2_000, 20_000):
        rows = lab_rows(trials=trials)
        Path("t.csv").write_text(table_text(rows))
        tracemalloc.start()
        (result,) = qcp_lab.analyze("t.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert counts(result) == score(rows, 6)
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    "header",
    [
        "trial,change_point,position,strength,outcome\n-,index,index,a.u.,-",
        "trial,change_point,position,strength,outcome\n[1],[1],[1],(1),",
        "Trial (#),Change point [1],Position (index),Strength (a.u.),Outcome",
        "# trial change_point position strength outcome",
    ],
)
def test_units_and_headers_as_scripts_write_them(header):
    result = analyze(table_text(ROWS).replace("trial,change_point,position,strength,outcome", header))
    assert (counts(result), result.feed_forward_violations) == (score(ROWS, 6), 0)


def test_unknown_headers_point_to_the_key_that_names_them():
    Path("t.csv").write_text(table_text(ROWS).replace("trial,", "shot,"))
    assert "analysis.columns" in cli_json("analyze", "t.csv", exit_code=2)["error"]


def test_a_column_that_gives_another_overlap_is_pointed_out():
    text = table_text([(*row, 0.6 if row[0] > 100 else 0.4) for row in ROWS]).replace("outcome", "outcome,overlap")
    assert "The column overlap has 0.6" in " ".join(analyze(text).notes)
