"""Layouts that once gave a wrong reading. Each is read rightly, or refused with what was seen."""

import math
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import qcp_lab
from helpers import cli, config
from qcp_lab._time_tags.formats import open_tags
from tag_files import decoded, ptu_bytes

TIMES = np.cumsum(np.random.default_rng(1).integers(10_000, 90_000, 300)).tolist()


def written(*lines):
    Path("f.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return "f.txt"


def pairs(first, second):
    return [row for time in TIMES for row in (first.format(time), second.format(time + 30))]


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        (pairs("0\t0\t0\t1\t{}", "0\t0\t1\t0\t{}"), {"tick_ps": 1000}, "a flag for each input"),
        (["time_ns\tchannel", *pairs("{}\t0001", "{}\t0100")], {}, "bit patterns"),
        (pairs("{:08x}", "{:08x}"), {"format": "tdc1"}, "is text"),
        (pairs("7,1,{}", "7,2,{}"), {}, "598 of its 600 tags would repeat"),
        (["time_s,channel", *(f"{1000 + time * 1e-9:.2f},1" for time in TIMES)], {}, "all their digits"),
    ],
)
def test_tags_that_make_no_sense_are_refused(lines, options, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        qcp_lab.summarize_tags(written(*lines), **options)


@pytest.mark.parametrize("header", [["time_ns,channel"], []])
def test_a_padded_channel_is_no_decimal_comma(header):
    found = qcp_lab.summarize_tags(written(*header, *pairs("{},01", "{},02")), tick_ps=1000)
    assert (found.channels, found.delays["2"].delay_ns) == ({"1": 300, "2": 300}, pytest.approx(30))
    assert "units of 1000 ps from column 0" in found.read_as
    assert "600 of 600 tags were used" in cli("tags", "f.txt", "--tick-ps", "1000").stdout


@pytest.mark.parametrize("separator", [",", "\t", "  ", " ; "])
@pytest.mark.parametrize("spelling", ["{!r}", "{:.12f}", "{:.18e}", "{:.13f}", "{:.9E}"])
def test_decimal_seconds_keep_every_picosecond(spelling, separator, monkeypatch):
    monkeypatch.setattr("qcp_lab._time_tags.text._Table._any_block", None)
    cells = [spelling.format(time) for time in np.geomspace(1e-5, 9e4, 500).tolist()]
    path = written(f"time_s{separator}channel", *(f"{cell}{separator}2" for cell in cells))
    times = np.concatenate([piece.times for piece in open_tags(Path(path)).pieces(1000)])
    assert times.tolist() == [round(Decimal(cell) * 10**12) for cell in cells]


def light(angle_deg, maximum_deg=20):
    return 1500 * (1 + 0.98 * math.cos(math.radians(4 * (angle_deg - maximum_deg))))


@pytest.mark.parametrize("cell", ["{:.1f}+/-9", "{:.1f} ± 9.5", "{:.1f}(95)", "({:.1f}+/-9) mW"])
def test_a_reading_may_carry_its_uncertainty(cell):
    fit = qcp_lab.fit_scan(written("hwp_deg,rate", *(f"{at},{cell.format(light(at))}" for at in range(0, 95, 5))))
    assert (fit.points, fit.maximum_deg, fit.visibility) == pytest.approx((19, 20, 0.98), abs=0.005)


def test_the_data_tell_small_degrees_from_radians():
    angles = np.arange(-5, 5.1, 0.5).tolist()
    fit = qcp_lab.fit_scan(written("HWP,rate", *(f"{at},{light(at, 45.4)}" for at in angles)), period_deg=90)
    assert (fit.unit, fit.minimum_deg, "taken as degrees" in fit.notes[0]) == ("deg", pytest.approx(0.4), True)
    in_radians = (f"{math.radians(at)},{light(at)}" for at in range(0, 95, 5))
    assert qcp_lab.fit_scan(written("HWP,rate", *in_radians), period_deg=90).maximum_deg == pytest.approx(20)


def test_a_header_may_name_its_columns_by_numbers():
    rows = (f"{at} {light(at, 0):.1f} {light(at, 30):.1f} {light(at, 60):.1f}" for at in range(0, 95, 5))
    assert qcp_lab.fit_scan(written("#  B  A=0  45  90 deg", *rows), y="45").maximum_deg == pytest.approx(30, abs=0.01)


def test_a_table_says_how_it_was_read():
    (run,) = qcp_lab.run(config(run__trials=50))
    qcp_lab.export("logs/qcp.db", "t.csv")
    printed = " ".join(cli("analyze", "t.csv", "--verbose").stdout.split())
    assert f"position, strength, outcome): {run.photons} of {run.photons} rows were used" in printed


def test_zeros_after_the_promised_records_are_no_clicks():
    Path("f.ptu").write_bytes(ptu_bytes([100, 200]) + bytes(4096))
    assert decoded("f.ptu") == ([100, 200], [0, 0])
