import csv
import random
import re
import sys
from pathlib import Path

import openpyxl
import pytest

import qcp_lab
from helpers import cli, config, counts, lab_rows, score, table_text

ROWS = lab_rows(trials=1100)
CLEAN = table_text(ROWS)
HEAD, BODY = CLEAN.splitlines()[:3], CLEAN.splitlines()[3:]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def analyze(content, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return qcp_lab.analyze("t.csv", **options)[0]


def rounded(form):
    return table_text([(*row[:3], format(row[3], form), row[4]) for row in ROWS])


FORMS = {
    "clean": CLEAN,
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("phi", "φ").encode("utf-16"),
    "bom and crlf": CLEAN.replace("\n", "\r\n").replace("phi", "Phi").encode("utf-8-sig"),
    "code page": f"Mesure d'été\n{SEMICOLONS}".encode("cp1252"),
    "sep line": f"sep=;\n{SEMICOLONS}",
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "\n".join(HEAD[:2] + ['"' + line.replace(",", '","') + '"' for line in [HEAD[2], *BODY]]),
    "title and blanks": "\n".join(["Run of Monday,,,,", ",,,,", *HEAD, "", *BODY[:9], ",,,,", *BODY[9:], ""]),
    "headers": CLEAN.replace(HEAD[2], " Trial,Change Point,POSITION ,Strength,Outcome"),
    "numpy header": CLEAN.replace(HEAD[2], f"# {HEAD[2]}"),
    "one comment": CLEAN.replace("# n: 6\n# overlap: 0.4", "# N = 6, c = 0.4"),
    "prose": f"{CLEAN}# efficiency of detector A: 0.6, C: 0.52\n# A: 0.6, C: 0.52\n# N = 3000 trials\n",
    "two decimals": rounded(".2f"),
    "three figures": rounded(".3g"),
    "floats": table_text([(*map(float, row[:4]), row[4]) for row in ROWS]),
    "thousands": table_text([(f'"{row[0]:,}"', *row[1:]) for row in ROWS]),
    "shuffled": "\n".join(HEAD + random.Random(0).sample(BODY, len(BODY))),
    "more columns": "\n".join([*HEAD[:2], f"note,{HEAD[2]}", *(f"=ok,{line}" for line in BODY)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(form):
    result = analyze(FORMS[form])
    assert counts(result) == score(ROWS, 6)
    assert (result.feed_forward_violations, result.p_value) == (0, analyze(CLEAN).p_value)


@pytest.mark.slow
def test_a_workbook(monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["some notes"])
    sheet = book.create_sheet("data")
    for row in [["Monday"], [], HEAD[2].split(","), *([*row[:4], 0 if row[4] == "0" else row[4]] for row in ROWS)]:
        sheet.append(row)
    book.save("t.xlsx")
    assert counts(qcp_lab.analyze("t.xlsx", config=config(6, 0.4))[0]) == score(ROWS, 6)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert '".[xlsx]"' in cli("analyze", "t.xlsx").stderr


def test_columns_and_codes_are_mapped_in_the_config():
    text = (
        re.sub(",0$", ",7", CLEAN, flags=re.MULTILINE)
        .replace(",I", ",?")
        .replace("outcome", "Detector")
        .replace("trial", "shot")
    )
    mapping = {"columns": {"outcome": "detector", "trial": "shot"}, "outcomes": {7: 0, "?": "I"}}
    assert counts(analyze(text, config=config(6, 0.4, analysis=mapping))) == score(ROWS, 6)


def test_retried_photons_are_counted_and_named():
    rows = lab_rows(trials=1000, efficiency=0.7)
    result = analyze(table_text(random.Random(0).sample(rows, len(rows))), overrides={"bench.efficiency": 0.7})
    assert (counts(result), result.retried) == (score(rows, 6), sum(row[4] == "lost" for row in rows))
    assert (result.feed_forward_violations, result.p_value > 1e-4) == (0, True)
    silent = analyze(table_text([row for row in rows if row[4] != "lost"]), overrides={"bench.efficiency": 0.7})
    assert (silent.p_value > 1e-4, silent.retried_share) == (True, None)


LONG = next(i for i, row in enumerate(ROWS) if row[2] == 4)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (BODY[: LONG - 1] + BODY[LONG:], f"line {LONG + 3}: trial {ROWS[LONG][0]} has a gap before position 4"),
        ([*BODY, BODY[5]], f"line {len(BODY) + 4}: .* duplicate of line 9"),
        ([*BODY[:7], BODY[7].rpartition(",")[0] + ",X", *BODY[8:]], "line 11: the outcome 'X'"),
        ([*BODY[:7], BODY[7].replace(".", ","), *BODY[8:]], "line 11: the row has 6 cells"),
        ([*BODY[:-1], BODY[-1][:8]], f"line {len(BODY) + 3}: .*cut off"),
        (BODY[:LONG], f"line {LONG + 3}: .* before its verdict"),
        (["1,7,1,1.4,phi"], "line 4: change_point is 7"),
        (["1,1,1,9,phi"], "line 4: the strength 9"),
        (["1,2,1,1.4,0", "1,3,2,1.4,phi"], "line 5: .* another change_point"),
        ([], "no rows"),
    ],
)
def test_a_fault_in_the_table_is_named_with_its_line(body, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        analyze("\n".join(HEAD + body))


def test_what_is_left_aside_is_said():
    result = analyze(
        table_text([row for row in ROWS if row[0] != 17] + [(2000, 1, 1, 1.39, "phi"), (2000, 1, 2, 1.4, "0")])
    )
    assert "between trials 16 and 18" in " ".join(result.notes)
    assert "1 row came after a trial's verdict" in " ".join(result.notes)
    with pytest.raises(qcp_lab.InputError, match="does not say what n and the overlap are"):
        analyze("\n".join([HEAD[2], *BODY]))


def test_two_values_for_one_key_and_a_mapping_that_matches_nothing():
    with pytest.raises(qcp_lab.InputError, match="two values for c"):
        analyze(f"{CLEAN}# c: 0.5")
    with pytest.raises(qcp_lab.InputError, match="true_k"):
        analyze(CLEAN, overrides={"analysis.columns.change_point": "true_k"})


def test_an_export_keeps_its_policy_under_another_belief():
    protocol = {"n": 5, "overlap": 0.4, "strategy": "loss-aware", "allow_no_change": True}
    keys = {"protocol": protocol, "bench__efficiency": 0.5, "run__lost_photon": "inconclusive", "run__change_point": 2}
    (run,) = qcp_lab.run(config(**keys, run__trials=5))
    qcp_lab.export("logs/qcp.db", "t.csv")
    assert qcp_lab.analyze("t.csv")[0].success == run.success
    for options in ({"overrides": {"bench.efficiency": 0.49}}, {"config": config(5, 0.4, bench__efficiency=0.49)}):
        (table,) = qcp_lab.analyze("t.csv", **options)
        assert (counts(table), table.feed_forward_violations, table.strategy) == (counts(run), 0, "loss-aware")


def test_change_points_that_are_not_uniform_weigh_the_prediction():
    result = analyze(table_text([row for row in ROWS if row[1] == 1]))
    assert result.success.predicted == pytest.approx(sum((-0.4) ** j for j in range(6)))
    assert (result.success.global_bound, "bound" in cli("analyze", "t.csv", "--verbose").stdout) == (None, False)


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx"])
def test_an_export_gives_the_same_result_and_its_text_stays_text(ending):
    name = '=cmd|",=1+1;@x\n+2'
    keys = {"protocol__strategy": [1.3, 1.1, 1], "bench": {"efficiency": 0.7, "visibility": 0.98}, "run__trials": 500}
    (run,) = qcp_lab.run(config(4, 0.4, name=name, **keys))
    assert "SIMULATED" in cli("export", "logs/qcp.db", "--output", f"t.{ending}").stdout
    (table,) = qcp_lab.analyze(f"t.{ending}")
    assert (counts(table), table.retried, table.simulated, table.name) == (counts(run), run.retried, True, name)
    assert (table.p_value, table.success.predicted) == pytest.approx((run.p_value, run.success.predicted))
    if ending == "xlsx":
        assert {cell.data_type for row in openpyxl.load_workbook("t.xlsx").active for cell in row} <= {"s", "n"}
    else:
        text = Path(f"t.{ending}").read_text(encoding="utf-8").splitlines()
        assert not any(
            cell.startswith(tuple("=+@-"))
            for sign in ",;\t"
            for row in csv.reader(text, delimiter=sign)
            for cell in row
        )


def test_a_misspelt_key_in_a_comment_is_named():
    result = analyze("# gaurd: 4\n# protocol.strategy: fixed\n# laser: 405\n" + table_text(ROWS))
    assert [note for note in result.notes if "comment" in note] == [
        "The comment on `gaurd` is not used. Did you mean `guard`?",
        "The comment on `protocol.strategy` is not used. Did you mean `strategy`?",
    ]
