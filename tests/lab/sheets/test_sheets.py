"""A sheet of readings, from the worksheet to the report."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import qcp_lab
from helpers import CONFIGS, FOREIGN, cli, cli_json, config, needs_foreign_files
from sheets import counter, filled, meter, rows_of, save, true_rates

CUBE = {"layout": "one-plate", "leakage": {"transmitted": 0.004, "reflected": 0.01}}


def experiment(kind="counts", n=6, overlap=0.5, **keys):
    return config(n, overlap, **{"bench": CUBE, "analysis__readings": kind} | keys)


def sheet(bench, read=None, edit=lambda rows: rows):
    Path("s.csv").unlink(missing_ok=True)
    qcp_lab.write_worksheet(bench, "s.csv")
    comments, rows = rows_of("s.csv")
    save("s.csv", comments, edit(filled(rows, read or counter(np.random.default_rng(0)))))
    return comments, rows_of("s.csv")[1]


def calculated(bench, name="s.csv"):
    found = qcp_lab.analyze(name, config=bench)
    assert list(found) == []
    return found.readings[0]


def test_exact_readings_give_the_exact_rates():
    bench = experiment("power", protocol__overlap=0.6)
    sheet(bench, lambda light: 3 * light + 0.5)
    found = calculated(bench)
    # The sheet's angles have two decimals.
    assert (found.success.calculated, found.wrong_rate.calculated) == pytest.approx(true_rates(6, 0.6), abs=1e-4)
    assert found.overlap_calculated.calculated == pytest.approx(0.6, abs=2e-4)
    assert np.mean([one.calculated for one in found.efficiencies]) == pytest.approx(found.success.calculated)
    assert "repeats of a row are all the same" in str(found.findings)


def test_known_efficiencies_and_a_tilt_are_allowed_for():
    keys = {"protocol__tilt_deg": {"probing": -2, "waiting": 1}, "protocol__confirm": 2, "protocol__guard": 2}
    bench = experiment("power", **keys, bench=CUBE | {"efficiency": {"conclusive": 0.6, "inconclusive": 0.3}})
    sheet(bench, float, lambda rows: [row | {"inconclusive": row["inconclusive"] / 2} for row in rows])
    found, expected = calculated(bench), qcp_lab.predict(bench)[0].balanced
    assert (found.success.calculated, found.wrong_rate.calculated) == pytest.approx(list(expected.values()))
    assert found.overlap_calculated.calculated == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "repeats", "reader"),
    [("counts", 1, counter), ("counts", 3, counter), ("counts", 1, partial(counter, clicks=1000)), ("power", 3, meter)],
)
def test_the_intervals_cover(kind, repeats, reader):
    bench, truth, covered = experiment(kind), [*true_rates(6, 0.5), 0.5], []
    qcp_lab.write_worksheet(bench, "empty.csv")
    comments, rows = rows_of("empty.csv")
    for seed in range(200):
        read = reader(np.random.default_rng(seed))
        save("s.csv", comments, filled(rows[: 5 * repeats], read))
        found = calculated(bench)
        values = found.success, found.wrong_rate, found.overlap_calculated
        covered.append([one.low <= true <= one.high for one, true in zip(values, truth, strict=True)])
    print(kind, repeats, np.mean(covered, axis=0))
    # Three standard deviations of 200 draws at 95 %.
    assert abs(np.mean(covered, axis=0) - 0.95).max() < 0.046


def test_scatter_and_dials_widen_and_single_powers_have_no_interval():
    def width(bench, read):
        sheet(bench, read)
        return (found := calculated(bench).success).high - found.low

    rng = np.random.default_rng(0)
    counted = width(experiment(), counter(rng, 100_000))
    assert width(experiment(), lambda light: int(100_000 * light * rng.normal(1, 0.05))) > 3 * counted
    assert width(experiment(analysis__dial_deg=1), counter(rng, 100_000)) > 3 * counted
    sheet(experiment("power"), meter(rng), lambda rows: rows[:4])
    assert calculated(experiment("power")).success.low is None


def changed(row, **cells):
    return lambda rows: [one | cells if index == row else one for index, one in enumerate(rows)]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda rows: [one for one in rows if one["state"] != "phi"], "no readings for state phi, waiting"),
        (changed(1, conclusive=-3), "line 8: conclusive is -3, and a reading cannot be negative"),
        (changed(1, inconclusive=""), "line 8: inconclusive is empty"),
        (changed(1, conclusive=0.25), "line 8: conclusive is 0.25, which is no count"),
        (changed(0, conclusive=6000, inconclusive=30), "line 7: state 0, probing .* ports seem to be exchanged"),
        (changed(3, conclusive=1500, inconclusive=4500), "line 10: state phi, probing .* ports seem to be exchanged"),
        (changed(2, conclusive=4500, inconclusive=1500), "line 9: state phi, waiting .* two settings"),
        (changed(2, conclusive=5, inconclusive=5), "line 9: it has no more light than the background"),
        (changed(2, analyzer_deg=74), "line 9: analyzer is at 74°, where the config has 75°"),
        (changed(2, overlap=0.6), "line 9: the overlap is 0.6, which the config does not have"),
        (changed(1, conclusive=4_500_000), "line 8: it has 7.,... % of the light"),
        (changed(4, conclusive=20_000), "line 11: its background fits neither"),
        (changed(2, state="H"), "line 9: the state is 'h'"),
    ],
)
def test_a_slip_is_named_with_its_row(edit, words):
    sheet(experiment(), edit=edit)
    with pytest.raises(qcp_lab.InputError, match=words):
        calculated(experiment())


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (changed(0, conclusive=700, inconclusive=5300), "Line 7: state 0, probing .* null is not dark"),
        (changed(1, conclusive=9000, inconclusive=3000), "Line 8 has (19|20). % of the light"),
        (changed(4, conclusive=200), "Line 11: its background fits neither"),
    ],
)
def test_a_doubtful_row_is_a_problem(edit, words):
    sheet(experiment(), edit=edit)
    (problem,) = [one for one in calculated(experiment()).findings if one.weight == "problem"]
    assert re.match(words, problem.explanation)
    Path("c.yaml").write_text("protocol: {n: 6, overlap: 0.5}\nbench: {layout: one-plate}\n", "utf-8")
    assert cli("analyze", "s.csv", "--config", "c.yaml", "--strict").exit_code == 3
    figure = qcp_lab.figures(qcp_lab.analyze("s.csv", config=experiment()))["success"]
    assert "PROBLEM" in figure.axes[0].get_title("left")


@pytest.mark.parametrize("off_deg", [-2, 0, 2])
def test_a_wrong_zero_is_noticed(off_deg):
    bench = experiment(analysis__dial_deg=1)
    comments, rows = sheet(bench)
    turned = [row | {"analyzer_deg": float(row["analyzer_deg"] or 0) + off_deg} for row in rows]
    read = filled(turned, counter(np.random.default_rng(0)))
    save("s.csv", comments, [row | {"analyzer_deg": ""} for row in read])
    assert ("Find the zeros again" in str(calculated(bench).findings)) == bool(off_deg)


def test_a_fading_laser_is_a_caveat_and_a_meter_s_noise_may_be_negative():
    bench, fading = experiment("power"), iter(0.99 ** np.arange(30))
    sheet(bench, lambda light: light * next(fading), changed(4, conclusive=-1e-4))
    assert "The light varies by" in str(calculated(bench).findings)


def test_a_sheet_without_its_states_is_still_known_as_a_sheet():
    sheet(experiment())
    Path("s.csv").write_text(Path("s.csv").read_text("utf-8").replace("state,", "which,"), "utf-8")
    with pytest.raises(qcp_lab.InputError, match="no header with state, setting"):
        calculated(experiment())


def test_what_was_read_is_never_guessed_and_no_sheet_is_overwritten():
    sheet(experiment(None))
    with pytest.raises(qcp_lab.InputError, match="does not say what was read"):
        calculated(experiment(None))
    with pytest.raises(qcp_lab.InputError, match="may hold readings"):
        qcp_lab.write_worksheet(experiment(), "s.csv")
    with pytest.raises(qcp_lab.InputError, match="for the one-plate layout"):
        qcp_lab.write_worksheet(config(), "t.csv")


@pytest.mark.parametrize("kind", ["counts", "power"])
@pytest.mark.parametrize(
    ("separator", "decimal", "thousands", "encoding"),
    [(";", ",", ".", "cp1252"), ("\t", ".", ",", "utf-16"), (",", ",", " ", "utf-8-sig"), (";", ".", "'", "utf-8")],
)
def test_as_a_spreadsheet_saves_it(kind, separator, decimal, thousands, encoding):
    bench, rng = experiment(kind, overlap=0.6), np.random.default_rng(0)
    comments, rows = sheet(bench, counter(rng) if kind == "counts" else meter(rng))

    def cell(text):
        text = f"{int(text):,}".replace(",", thousands) if text.isdigit() else text.replace(".", decimal)
        return f'"{text}"' if separator in text else text

    lines = [[one] + [""] * 7 for one in comments] + [[f"{name} (µW)" if "concl" in name else name for name in rows[0]]]
    lines += [list(map(cell, row.values())) for row in rows]
    Path("saved.csv").write_bytes("".join(separator.join(line) + "\r\n" for line in lines).encode(encoding))
    assert calculated(bench, "saved.csv").success == calculated(bench).success


def test_as_a_workbook_and_with_several_overlaps():
    bench = experiment(n=[4, 6], overlap=[0.4, 0.5], protocol__feed_forward=[True, False])
    _, rows = sheet(bench)
    qcp_lab.write_worksheet(bench, "s.xlsx")
    book = openpyxl.load_workbook("s.xlsx")
    for cells, row in zip(list(book.active.rows)[6:], rows, strict=True):
        cells[5].value, cells[6].value = int(row["conclusive"]), int(row["inconclusive"])
    book.save("s.xlsx")
    from_text, from_book = (qcp_lab.analyze(name, config=bench).readings for name in ("s.csv", "s.xlsx"))
    assert [one.success for one in from_book] == [one.success for one in from_text]
    assert (len(from_book), from_book[0].control.success) == (8, from_book[1].success)


@pytest.mark.slow
def test_from_the_example_to_the_figure_with_never_a_word_of_photons():
    example = CONFIGS / "power-meter.yaml"
    said = cli("angles", example, "--worksheet", "s.csv").stdout
    comments, rows = rows_of("s.csv")
    save("s.csv", comments, filled(rows, meter(np.random.default_rng(0)), one_detector=True))
    outputs = ["--figures", "figures", "--report", "r.html", "--methods", "m.txt", "--table", "t.csv"]
    texts = [cli("analyze", "s.csv", "--config", example, *outputs).stdout]
    texts += [re.sub(r"base64,[^\"]*", "", Path(name).read_text(encoding="utf-8")) for name in outputs[3::2]]
    found = cli_json("analyze", "s.csv", "--config", example)
    for text in [*texts, str(found)]:
        assert all(
            words in " ".join(text.split()) for words in ("calculated from measured readings", "no trial was run")
        )
        assert ("classical analogue" in text, "photon" in text.lower(), "σ" in text) == (True, False, False)
    assert ("photon" in said + str(comments), Path("figures/success.pdf").exists()) == (False, True)
    assert (found["runs"], [one["n"] for one in found["readings"]]) == ([], [4, 8, 16, 31])


def test_it_is_never_pooled_with_runs():
    sheet(experiment())
    qcp_lab.run(experiment())
    both = qcp_lab.analyze(["s.csv", "logs/qcp.db"], config=experiment())
    assert ([one.trials for one in qcp_lab.pool(both)], len(both.readings)) == ([2000], 1)
    with pytest.raises(qcp_lab.InputError, match="Analyse it alone"):
        qcp_lab.methods(both)


@needs_foreign_files
@pytest.mark.parametrize(
    ("guard", "confirm", "rates"),
    [(None, 0, (0.215290, 0.033471, 0.188333, 0.018653)), (4, 4, (0.197461, 0.016413, 0.184832, 0.014179))],
)
def test_the_clicks_of_another_group(guard, confirm, rates):
    bench = config(8, 0.5**0.5, bench__layout="one-plate", protocol__guard=guard, protocol__confirm=confirm)
    found = calculated(bench, FOREIGN / "readings" / "niblo_sheet.csv")
    values = [one.calculated for side in (found, found.control) for one in (side.success, side.wrong_rate)]
    assert values == pytest.approx(rates, abs=1e-6)
    assert [one.weight for one in found.findings].count("problem") == 0
    assert guard or found.ideal == pytest.approx(0.214844, abs=1e-6)
