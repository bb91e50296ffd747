"""Files as labs save them. Each reads as the clean one does, or is refused with its true cause."""

import itertools
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcp_lab
from helpers import lab_rows, score, table_text
from tag_files import DELAYS_NS, timeline

HERALDS = (10**8 + np.cumsum(np.random.default_rng(2).exponential(5e8, 300)).astype(np.int64)).tolist()
# Channel 2 clicks 30 ns after channel 1. The times pass 0.1 s.
TAGS = [(time + delay, channel) for time in HERALDS for delay, channel in ((0, 1), (30_000, 2))]
DIFFERENCES = [later[0] - earlier[0] for earlier, later in itertools.pairwise([(0, 0), *TAGS])]


def written(*lines):
    Path("f.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return "f.txt"


def tags(form, tick_ps=1):
    """`t` is a time in ticks, `s` in seconds, `d` since the last tag. `c` is the channel, and `i` counts the rows."""
    return [
        form.format(t=time // tick_ps, s=time / 1e12, us=time / 1e6, d=step, c=channel, i=row, rest=time % tick_ps)
        for row, ((time, channel), step) in enumerate(zip(TAGS, DIFFERENCES, strict=True))
    ]


@pytest.mark.parametrize(
    "lines",
    [
        ["Tag #,Channel,Value (ps)", *tags("{i},{c},{t}")],
        ["tag,time,channel", *tags("{i},{t},{c}")],
        ["time_diff,timestamp,channel", *tags("{d},{t},{c}")],
        ["pc_time_s,channel,tag_ps", *tags("{s:.4f},{c},{t}")],
        ['"time" "channel"', *tags('"{i}" {t} {c}')],
        [",0,1", *tags("{i},{t},{c}")],
        tags("{i},{c},{t}"),
        tags("{c},{t}"),
        ["Long Name\tTime\tChannel", "Units\tus\t", "Comments\t\t", *tags("{i}\t{us}\t{c}")],
        *(
            [f"{name},channel", *tags("{us},{c}")]
            for name in (r"t ($\mu$s)", "time_mu_s", "t (micro s)", "t (10^-6 s)")
        ),
        ["time (1/8 ns),channel", *tags("{t},{c}", 125)],
        *(
            [title, "time,channel", *tags("{t},{c}", 81)]
            for title in (
                "Resolution [ps],81",
                "Resolution,81,ps",
                "# resolution: 81 ps, window: 3 ns",
                "# window: 3 ns; resolution (ps): 81; channels: 4",
                "# Auflösung: 81 ps",
                "# 81 ps per bin",
                "# ps/bin: 81",
            )
        ),
        ["time,channel,slope", *tags("{t},{c},{c}")],
        ["time,channel,dtime", *tags("{t},{c},{d}")],
        ["time_ns,channel,fine_delay", *tags("{t},{c},7", 1000)],
        *([f"{name},channel", *tags("{t},{c}")] for name in ("time_ps_4ch", "time (ps) ch1-4")),
        ["time_ps,counter", *tags("{t},{c}")],
        ["time,channel", *tags("{t},{c}"), "# bin width: 100 ps"],
        *(
            [title, "time,channel", *tags("{t},{c}", 1000)]
            for title in ("# all times are nanoseconds", "# Zeiteinheit: ns", "# time_scale: 1e-9")
        ),
        *(
            [title, "time,channel", *tags("{t},{c}")]
            for title in ("# times in ps", "# timing resolution of the SPADs: 350 ps")
        ),
        *(
            [title, "time,channel", *tags("{t},{c}")]
            for title in ("# coincidence resolution: 2 ns", "# timing resolution (FWHM): 350 ps")
        ),
        ["Время (нс),Канал", *tags("{t},{c}", 1000)],
        ["TagType,MissedEvents,Channel,Time (ps)", *tags("0,0,{c},{t}")],
        ["channel,time (ns),delay (ns)", *tags("{c},{t},{i}", 1000)],
        ["channel,time_ps", *tags("{c},{t},{d}")],
        ["channel,time_ns", *tags("{c},{t},{i}", 1000)],
        ["channel,time_us", *tags("{c},{us},{d}")],
        ["channel\ttime", *tags("{c}\t{t}\t{d}")],
        ["time,channel", "# resolution: 81 ps", *tags("{t},{c}", 81)],
        *(
            [title, "time,channel", *tags("{t},{c}")]
            for title in ("# detector timing resolution: 350 ps", "# dead time in ns", "# Measurement time in s, 10")
        ),
    ],
    ids=lambda lines: lines[0],
)
def test_tags_read_as_the_clean_file_does(lines):
    found = qcp_lab.summarize_tags(written(*lines))
    assert (found.channels, found.delays["2"].delay_ns) == ({"1": 300, "2": 300}, pytest.approx(30, abs=0.1))
    assert found.duration_s == pytest.approx((TAGS[-1][0] - TAGS[0][0]) * 1e-12)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["dt,channel", *tags("{d},{c}")], "since the last tag"),
        (["channel,macrotime,microtime", *tags("{c},{t},{rest}", 12_500)], "a coarse and a fine"),
        (["nsync,dtime,channel", *tags("{t},{i},{c}", 12_500)], "counts the rows"),
        (["time_ns,fine_ps,channel", *tags("{t},{rest},{c}", 1_000)], "a coarse and a fine"),
        (["time,channel,time.1,channel.1", *tags("{t},{c},{t},3")], "side by side"),
        (["time,channel,edge", *tags("{t},1,{c}")], "both edges"),
        (["time_ns,channel", *tags("{t},{rest},{c}", 1_000)], "decimal comma"),
        (["channel,time (us)", *tags("{c},{t},{rest:06}", 10**6)], "decimal comma"),
        (["channel,time (ns),delay (ps)", *tags("{c},{t}00,{rest}", 10**5)], "a coarse and a fine"),
        (["时间 (纳秒),通道", *tags("{t},{c}", 1000)], "not a unit of time"),
        (["channel,nsync,time", *tags("{c},{t},{rest}", 12_500)], "a coarse and a fine"),
        (["board,channel,time", *tags("{c},1,{t}")], "share a channel's number"),
        (["time_ps,counts", *tags("{i}00,{c}")], "histogram"),
        (["start,stop", *tags("{t},{t}")], "600 different values"),
        (["time_2_ps,channel", *tags("{t},{c}")], "may be a tick or a name"),
        (["time (?s),channel", *tags("{us},{c}")], "lost a letter"),
        (["time,channel", *tags("{t},{c}", 81), "# resolution: 81 ps"], "line 602: .* 81 ps, .* 1 ps"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tags_that_would_mislead_are_refused(lines, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        qcp_lab.summarize_tags(written(*lines))


@pytest.mark.parametrize(
    "above",
    [
        ["# TDC resolution 81 ps, timestamps in picoseconds"],
        ["# resolution: 81 ps, converted to ps"],
        ["# resolution: 81 ps", "# unit: ps"],
        ["# the resolution of this tagger is 81 ps"],
    ],
)
def test_prose_gives_no_unit_of_time(above):
    path = written(*above, "time,channel", *tags("{t},{c}"))
    with pytest.raises(qcp_lab.InputError, match=r"in doubt.*--tick-ps"):
        qcp_lab.summarize_tags(path)
    assert qcp_lab.summarize_tags(path, tick_ps=1).delays["2"].delay_ns == pytest.approx(30, abs=0.1)
    path = written(*above, "time_ps,channel", *tags("{t},{c}"))
    assert qcp_lab.summarize_tags(path).delays["2"].delay_ns == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("header", [["time_ns,ch_a,ch_b,ch_c"], ["time_ns,det1,det2,det3"], []])
def test_a_flag_for_each_input_is_no_channel(header):
    flags = itertools.cycle(["1,0,0", "0,1,0", "1,0,0", "0,0,1"])
    with pytest.raises(qcp_lab.InputError, match="a flag for each input"):
        qcp_lab.summarize_tags(written(*header, *(f"{time},{next(flags)}" for time, _ in TAGS)))


def test_a_marker_beside_the_channels_0_and_1_is_no_input():
    rows = (f"{time},{channel - 1},{int(row == 0)}" for row, (time, channel) in enumerate(TAGS))
    assert qcp_lab.summarize_tags(written("time,channel,marker", *rows)).channels == {"0": 300, "1": 300}


def test_the_other_reading_of_a_file_of_tags_is_named():
    notes = qcp_lab.summarize_tags(written(*tags("{t},0,{c}"))).notes
    assert "Column 2 may be the channel, and not column 1" in " ".join(notes)
    for plain in (["time (2 ps),channel", *tags("{t},{c}")], tags("{t},{c},0"), tags("{t},{c},{d}")):
        assert qcp_lab.summarize_tags(written(*plain)).notes == []


@pytest.mark.parametrize("separator", [",", "  "])
def test_an_overflow_far_down_a_file_is_no_click(separator):
    rows = [(0, 1, 1000 * row) for row in range(6000)]
    rows[5500] = (2, 0, rows[5500][2])
    lines = (separator.join(map(str, row)) for row in [("TagType", "Channel", "Time"), *rows])
    with pytest.raises(qcp_lab.InputError, match=r"line 5502: column 0 \(TagType\) is '2' .* lost events"):
        qcp_lab.summarize_tags(written(*lines))


def test_the_line_names_what_was_assumed_and_left_out():
    found = qcp_lab.summarize_tags(written("time,channel,height", *tags("{t},{c},7")))
    assert ("1 ps (assumed)" in found.read_as, "without column 2 (height)" in found.read_as) == (True, True)
    assert "only numbers the columns" in qcp_lab.summarize_tags(written("0,1", *tags("{t},{c}"))).notes[0]


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [
        ("time", lambda ps: ps if ps < 1e11 else f"{ps:.5E}", "rounded the times to steps of up to 1,000 ns"),
        ("time", "{:.7e}".format, "rounded the times to steps of up to 10 ns"),
        # 24 bits at 2^36 ps, and 53 bits at 2^30 s.
        ("time", lambda ps: int(np.float32(ps)), "rounded the times to steps of up to 8 ns"),
        ("time_s", lambda ps: f"{1.7e9 + ps / 1e12:.9f}", "rounded the times to steps of up to 238 ns"),
        ("time_s", lambda ps: f"{ps / 1e12:.6f}", "written only to 1,000 ns"),
        ("time", lambda ps: f"{10**11 + ps:.5E}", "written only to 1,000 ns"),
        ("time_s", lambda ps: repr(ps / 1e12), None),
        ("time_ns", lambda ps: ps // 1000, None),
        # A clock of 125 MHz, whose times are all floats of 24 bits, and a slow one in few digits.
        ("time_ns", lambda ps: ps // 8000 * 8, None),
        ("time", lambda ps: f"{ps // 10**6 * 10**6:.6e}", None),
    ],
)
def test_rounded_times_are_named(header, cell, words):
    assert 1e11 < TAGS[-1][0] < 2**37
    found = qcp_lab.summarize_tags(written(f"{header},channel", *(f"{cell(time)},{channel}" for time, channel in TAGS)))
    about_it = [note for note in found.notes if "The times are" in note or "rounded" in note]
    assert [words in note for note in about_it] == [True] * bool(words)


ROWS = lab_rows(6, 0.4, trials=200)
CHANNELS = {"herald": 1, "zero": 2, "phi": 3, "inconclusive": 4, "trial_start": 5}
CHANGE_POINTS = list(dict(row[:2] for row in ROWS).values())


def experiment(*above, cell=str, side=None):
    lines = (f"{cell(time + 95 * 10**9)},{CHANNELS[role]}" for time, role in timeline(ROWS, 6) if role in CHANNELS)
    Path("k.csv").write_text(side or "\n".join(["change_point", *map(str, CHANGE_POINTS)]))
    wiring = {"channels": CHANNELS, "delays_ns": DELAYS_NS, "change_points": "k.csv"}
    setup = {"protocol": {"n": 6, "overlap": 0.4}, "analysis": {"tags": wiring}}
    return qcp_lab.analyze(written(*above, "time,channel", *lines), config=setup)[0]


@pytest.mark.parametrize(
    ("above", "cell"),
    [
        ("", lambda ps: ps if ps < 95.5e9 else f"{ps:.4E}"),
        ("", "{:.6E}".format),
        ("# unit: s", lambda ps: f"{ps / 1e12:.8f}"),
    ],
)
def test_an_experiment_whose_times_were_rounded_is_refused(above, cell):
    with pytest.raises(qcp_lab.InputError, match="too coarse for a window"):
        experiment(above, cell=cell)


def test_coarse_times_serve_where_one_clock_stamps_a_herald_and_its_click():
    lines = []
    for slot, (_, _, position, _, outcome) in enumerate(ROWS):
        lines += [f"{slot / 1e3:.6f},5"] * (position == 1)
        lines += [f"{slot / 1e3 + 1e-5:.6f},{channel}" for channel in (1, {"0": 2, "phi": 3, "I": 4}[outcome])]
    setup = {"protocol": {"n": 6, "overlap": 0.4}, "analysis": {"tags": {"channels": CHANNELS}}}
    (result,) = qcp_lab.analyze(written("time_s,channel", *lines), config=setup)
    assert (result.trials, result.photons) == (200, len(ROWS))


def test_tags_that_call_themselves_simulated_are_labelled_so():
    assert (experiment().simulated, experiment("# simulated: true").simulated) == (False, True)


@pytest.mark.parametrize("name", ["Trial No.", "shot", ""])
def test_change_points_that_were_sorted_are_not_taken_in_that_order(name):
    table = pd.DataFrame({"change_point": CHANGE_POINTS}).rename_axis(name)
    result = experiment(side=table.to_csv())
    assert (result.correct, "in the order of its rows" in result.provenance["read_as"]) == (score(ROWS, 6)[1], True)
    with pytest.raises(qcp_lab.InputError, match="seems to number the trials"):
        experiment(side=table.sort_values("change_point").to_csv())


def scan(header, cell=str, angle=str):
    readings = {at: 1000 * (1 + 0.9 * math.cos(math.radians(4 * (at - 23.4)))) for at in range(0, 185, 5)}
    return [*header, *(f"{angle(at)};{cell(reading)}" for at, reading in readings.items())]


def commas(lines):
    return [line.replace(";", ",") for line in lines]


@pytest.mark.parametrize(
    "lines",
    [
        *(
            scan([f"angle;{name}"], lambda y: y / 1000)
            for name in ("Voltage (30 dB gain)", "PDA 40dB (V)", "V_20dB", "Power after OD2 (mW)", "P (OD 2 filter)")
        ),
        *(scan([f"angle;{name}"], lambda y: y / 1000) for name in ("Detector DB", "DB", "det_db", "Channel OD")),
        *(scan([f"angle;{name}"], lambda y: 10 * math.log10(y)) for name in ("power_db", "Detector DB (dB)", "P (DB)")),
        scan(["# Unit: dBm", "angle;power"], lambda y: 10 * math.log10(y)),
        *(
            commas(scan(header, "{:06.0f}".format))
            for header in (["angle_deg;counts"], ["x;counts"], ["angle;mV"], ["Monday", "a;b"], ["# angle;counts"])
        ),
        scan(["# Attenuator unit: dB", "angle;power"], lambda y: y / 1000),
        *(scan([f"angle;{name}"], lambda y: 10 * math.log10(y)) for name in ("P1 dB", "Power at 20 dB gain (dBm)")),
        scan(["angle;power"], lambda y: f"{y:.1f} µW" if y < 1000 else f"{y / 1000:.4f} mW"),
        scan(["0;1"]),
        *(
            scan(header, lambda y: 10 * math.log10(y))
            for header in (
                ["Угол;Мощность, дБм"],
                ["Angle;Power", "deg;dBm", "HWP;transmitted"],
                ["angle;power (dBm);;lambda;810"],
            )
        ),
        scan(["Y_Unit_Label;deg;dBm", "X_Value;Angle;Power"], lambda y: 10 * math.log10(y), ";{}".format),
        scan(["Y_Unit_Label;deg;mW;dBm", "X_Value;Angle;Power;Monitor"], "{};3".format, ";{}".format),
        scan(['"angle";"power"'], angle=lambda at: f'"{1 + at // 5}";{at}'),
        commas(scan(["angle;counts"], "{:.0f};100".format)),
        commas(scan(["angle;counts"], lambda y: f"{y:.0f}" + ";120" * (y > 1890))),
        [f'"{line}"' for line in scan(["angle;counts;state"], "{};OK".format)],
        scan(["Winkel;Counts"], lambda y: f"{round(y):,}".replace(",", ".")),
        *(
            scan([f"angle;{name}"], lambda y: 10 * math.log10(y))
            for name in ("Detector 1 dB", "T 1550 dB", "P (dBFS)", "Attenuated power (dBm)", "Power after loss (dB)")
        ),
        *(scan([f"angle;{name} (dB)"], lambda y: 40 - 10 * math.log10(y)) for name in ("Loss", "IL", "Verlust")),
        scan(["angle;insertion loss (dB)"], lambda y: 10 * math.log10(y) - 40),
        [*scan(["angle;counts"], round), "185;-1"],
        [*scan(["angle;counts"]), "", "wavelength;power", "810;20"],
        scan(['"Dark counts\n12; 15"', "angle;counts"]),
        scan(["angle;counts"], lambda y: min(round(40 * y), 65_535)),
        scan(["angle [1/10 deg];counts"], angle=lambda at: 10 * at),
        *(scan([f"{name};counts"]) for name in ("angle_rev", "HWP turn", "angle (min 0 max 180)")),
        scan(["# Unit: rad/s", "angle;counts"]),
        scan(["angle;counts;range"], lambda y: f"{y};{1 + int(y > 500) + 8 * int(y > 1000)}k"),
        scan(["dial;angle;counts"], angle="{0}°00';{0}".format),
    ],
    ids=lambda lines: lines[0],
)
def test_a_scan_reads_as_the_clean_one_does(lines):
    fit = qcp_lab.fit_scan(written(*lines))
    assert (fit.maximum_deg, fit.visibility) == pytest.approx((23.4, 0.9), abs=0.002)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (scan(["# position repeats to 2 mrad", "angle;counts"]), "line 1: this may give the angles' unit"),
        (scan(["# this unit has 3 dB of noise", "angle;counts"]), "line 1: this may give the readings' unit"),
        (scan(["angle;P (mW)"]) + scan(["angle;P (uW)"]), "line 39: another header"),
        (scan(["angle;counts"], "{:.0f}k".format), "line 2: column 1 has '943k', which is not a plain number"),
        (scan(["angle;counts;monitor"], lambda y: f"{y / 1000:.2f}k;{5 + y / 9000}"), "which column is the reading"),
        (scan(["angle;counts"], angle="{}°30'".format), "line 2: column 0 has .0°30'., which is not a plain number"),
        (scan(["angle;counts"], lambda y: round(y) if y < 1000 else f"{y / 1000:.1f}k"), "line 3: .* '1.3k'"),
        ([*scan(["angle;counts"]), "185;90000"], r"fits neither .* far off the other readings: line 39 \(185°\)"),
        (scan(["angle;counts"], "{:.0f} clicks?".format), "no column of readings"),
        (scan(["angle;power"], lambda y: f"{y / 1000:.4f}m"), "line 2: .* not a plain number"),
        (scan(["Sample;power"], angle=lambda at: at // 5), "only counts the rows"),
        (commas(scan(["angle;power"], lambda y: f"{y / 1000:.2f}".replace(".", ","))), "line 2: the row has 3 cells"),
        (commas(scan(["angle;counts"], "{:,.0f}".format)), "line 3: the row has 3 cells, but the header has 2"),
        (commas(scan(["angle;counts;note"], "{:,.0f}".format)), "line 3: the row has 3 cells"),
        (["HWP 1 0 10 20 30 40 50 60", "Power 5 8 9 8 5 2 1"], "the rows differ in length"),
        (scan([";counts"], angle=lambda at: 20 + at // 5), "fits neither"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_scan_that_would_mislead_is_refused(lines, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        qcp_lab.fit_scan(written(*lines))


@pytest.mark.parametrize(
    ("header", "form", "failed"),
    [
        ([], "{y}", {0: "nan"}),
        (["power"], "{y}", {0: "#N/A", 1: "OVER", 20: "-"}),
        (["power"], "{y}", {12: '""', 13: ""}),
        (["Time,Power (W)"], "10:11:{i:02},{y}", {0: "", 9: "NA"}),
        (["Sample,Power (W)"], "{i},{y}", {5: "Inf"}),
        (["power"], "{y}\n", {7: "nan"}),
    ],
)
def test_a_reading_that_failed_keeps_its_step(header, form, failed):
    readings = [line.partition(";")[2] for line in scan([])]
    lines = [form.format(i=row, y=failed.get(row, reading)) for row, reading in enumerate(readings)]
    fit = qcp_lab.fit_scan(written(*header, *lines), step_deg=5)
    assert (fit.maximum_deg, fit.points) == (pytest.approx(23.4), 37 - len(failed))
    assert f"Check that line {len(header) + 1} begins the scan" in " ".join(fit.notes)


@pytest.mark.parametrize("line", ["", "-----", "-"])
@pytest.mark.parametrize("row", [0, 15])
def test_a_line_that_stands_for_no_reading_is_no_step(line, row):
    readings = [line.partition(";")[2] for line in scan([])]
    fit = qcp_lab.fit_scan(written("counts", *readings[:row], line, *readings[row:]), step_deg=5)
    assert fit.maximum_deg == pytest.approx(23.4)


@pytest.mark.parametrize("header", ["Power, mW", "Power,mW", "# Monday, after lunch and tea"])
def test_one_column_of_decimal_commas_stays_one(header):
    readings = [line.partition(";")[2] for line in scan([], lambda y: f"{y / 1e4:.5f}".replace(".", ","))]
    assert qcp_lab.fit_scan(written(header, *readings), step_deg=5).maximum_deg == pytest.approx(23.4, abs=0.01)


@pytest.mark.parametrize("name", ["time (µs)", "time_µs", "t/µs", "Zeit in µs"])
def test_a_lone_micro_sign_in_a_windows_file_keeps_its_meaning(name):
    Path("f.txt").write_text("\n".join([f"{name},channel", *tags("{us},{c}")]), encoding="cp1252")
    assert qcp_lab.summarize_tags("f.txt").delays["2"].delay_ns == pytest.approx(30, abs=0.1)


def test_unnamed_angles_that_may_count_the_rows_are_named():
    power = [1 + 0.9 * math.cos(math.radians(2 * row)) for row in range(200)]
    (note,) = qcp_lab.fit_scan(written(pd.DataFrame({"power": power}).to_csv())).notes
    assert "If it counts the rows, give --step-deg" in note
    assert qcp_lab.fit_scan(written(pd.DataFrame({"power": power}).rename_axis("angle").to_csv())).notes == []


def test_a_first_tag_at_zero_and_many_pixels_are_kept():
    assert qcp_lab.summarize_tags(written("0,1", "0,2", *tags("{t},{c}"))).channels == {"1": 301, "2": 301}
    assert len(qcp_lab.summarize_tags(written("time_ps,pixel", *tags("{t},{i}"))).channels) == 600


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (scan(["angle;log10(P)"], math.log10), "may be logarithmic"),
        (scan(["angle;volts"], lambda y: min(y, 1700)), "exactly 1700. If the detector saturated"),
        (scan(["angle;counts"]) + scan(["# the other plate"]), "before and after the comment on line 39"),
        (scan(["angle;signal"], lambda y: 3.5 - math.log10(y)), "head them `OD`"),
        (scan(["angle;signal"], lambda y: 40 - 10 * math.log10(y + 2000)), "head them `loss (dB)`"),
        (scan(["angle;attenuation"]), "may be logarithmic"),
        (scan(["angle;signal"], lambda y: 10 * math.log10(y + 2000)), "head them `dB`"),
        (scan(["angle;A"], lambda y: y / 1000), "'A' may be logarithmic"),
        (scan(["angle (deg);angle (arcmin);counts"], angle="{};30".format), "Column 1 (angle (arcmin)) is not used"),
        ([*scan(["angle;counts;state"], "{};OK".format), "70;110;BAD"], "with a remark beside it: line 39."),
        (scan(["deg;min;counts"], angle="{};30".format), "Column 1 (min) is not used"),
        ([*scan(["angle;counts;note"]), "70;110;dark"], "with a remark beside it: line 39."),
    ],
)
def test_what_may_spoil_a_fit_is_named(lines, words):
    assert words in " ".join(qcp_lab.fit_scan(written(*lines)).notes)
    assert qcp_lab.fit_scan(written(*scan(["angle;counts"], lambda y: round(y, -2)))).notes == []


def counted_scan(rng, points=37, mean=2000, visibility=0.9):
    angles = np.linspace(0, 180, points)
    return angles, rng.poisson(mean * (1 + visibility * np.cos(np.radians(4 * (angles - 23)))))


def notes_on(angles, counts):
    return qcp_lab.fit_scan(written("angle,A", *map("{},{}".format, angles, counts)), period_deg=90).notes


@pytest.mark.parametrize("failed", [{13: 0}, {13: 999}, {4: 3000}, {13: 999, 14: 999, 31: 999}])
def test_a_failed_reading_is_named_by_its_line(failed):
    angles, counts = counted_scan(np.random.default_rng(0))
    counts[list(failed)] = list(failed.values())
    lines = ", ".join(f"{place + 2} ({5 * place}°)" for place in failed)
    assert f"Fitted, but far off the curve of the others: line {lines}." in notes_on(angles, counts)


def test_a_detector_that_is_not_linear_is_not_taken_for_decibels():
    def with_dead_time(reading):
        return reading / 1000 / (1 + reading / 8000)

    assert qcp_lab.fit_scan(written(*scan(["angle;rate (MHz)"], with_dead_time))).notes == []
    (note,) = qcp_lab.fit_scan(written(*scan(["angle;rate"], with_dead_time))).notes
    assert "Either the detector is not linear" in note
    spiked = qcp_lab.fit_scan(written(*scan(["angle;power"], lambda y: y / 1000), "65;4"), period_deg=90)
    assert [note for note in spiked.notes if "line 39" in note or "linear" in note] == [spiked.notes[-1]]


def test_counting_noise_casts_no_doubt_on_a_scan():
    rng = np.random.default_rng(0)
    benches = itertools.product([10, 19, 73], [100, 10**5], [0.3, 1.0], range(15))
    notes = [note for *bench, _ in benches for note in notes_on(*counted_scan(rng, *bench))]
    # At one false alarm in a thousand, 180 scans give more than two once in a thousand times.
    assert sum("far off" in note or "taken as linear" in note for note in notes) <= 2


def test_scans_that_were_appended_are_said_to_be_fitted_as_one():
    fit = qcp_lab.fit_scan(written(*2 * scan(["angle;counts"])))
    assert (fit.points, fit.notes) == (74, ["Line 39 repeats the header. 2 scans are fitted as one."])


FRAME = pd.DataFrame(ROWS, columns=["trial", "change_point", "position", "strength", "outcome"])
SETTINGS = ("# n: 6", "# overlap: 0.4")


def test_a_table_with_unnamed_row_numbers_and_one_with_a_note_of_two_lines():
    with_a_note = FRAME.assign(note=["door open,\nclosed at 5", *[""] * (len(FRAME) - 1)]).to_csv(index=False)
    pasted_into_one_column = "\n".join(f'"{line}"' for line in FRAME.to_csv(index=False).splitlines())
    for text in (FRAME.to_string(), with_a_note, pasted_into_one_column):
        (result,) = qcp_lab.analyze(written(*SETTINGS, text))
        assert (result.trials, result.correct) == score(ROWS, 6)[:2]


def test_rows_that_would_be_lost_without_a_word_are_refused():
    with pytest.raises(qcp_lab.InputError, match="two columns trial"):
        qcp_lab.analyze(written(*SETTINGS, FRAME.join(FRAME.add_suffix(".1")).to_csv(index=False)))
    lines = FRAME.assign(note="").to_csv(index=False).splitlines()
    lines[5] += '"door'
    lines[50] += 'shut"'
    with pytest.raises(qcp_lab.InputError, match=r"line 8: a quote .* up to line 53"):
        qcp_lab.analyze(written(*SETTINGS, *lines))


def test_a_setting_above_a_table_is_used_or_named():
    def read(line):
        return qcp_lab.analyze(written(line, table_text(ROWS)))[0]

    assert read("# guard:,3").guard == 3
    assert "For a setting, write `# guard: 3`." in " ".join(read("guard,3").notes)
    assert [read(line).simulated for line in ("# SIMULATED", "simulated,yes", "# not simulated")] == [True, True, False]
    assert read("# simulation: true").simulated
    for mark in (True, False):
        assert qcp_lab.analyze(written(*SETTINGS, FRAME.assign(simulated=mark).to_csv()))[0].simulated is mark


def test_a_comment_on_the_bench_is_not_misread_or_dropped_without_a_word():
    for rate in ("1,000", "1,000,000"):
        with pytest.raises(qcp_lab.InputError, match=f"{rate}, whose comma may mark decimals or thousands"):
            qcp_lab.analyze(written(f"# bench.dark_rate_hz: {rate}", table_text(ROWS)))
    path = written("# bench.visibility: 0,900", table_text(ROWS))
    assert qcp_lab.analyze(path)[0].used["bench"]["visibility"] == 0.9
    (result,) = qcp_lab.analyze(path, config={"protocol": {"n": 6, "overlap": 0.4}})
    assert "not from the one in the file's comments" in " ".join(result.notes)


def test_a_config_that_was_pasted_or_has_a_decimal_comma():
    config = qcp_lab.load_config(written("name:\xa0a\xa0b", "protocol:", "\xa0\xa0n: 4", "\xa0 overlap: 0.5"))
    assert (config.name, config.protocol.n) == ("a\xa0b", 4)
    with pytest.raises(qcp_lab.InputError, match="Write decimals with a point"):
        qcp_lab.load_config(written("protocol: {n: 31, overlap: 0,5}"))


def test_a_point_between_thousands_in_a_config_earns_a_warning(caplog):
    qcp_lab.load_config(written("protocol: {n: 4, overlap: 0.500}", "run: {trials: 10.000}"))
    assert caplog.messages == ["f.txt, line 2: trials is read as 10. Write thousands without a point."]


def test_a_comma_between_thousands_in_a_list_earns_a_warning(caplog):
    for lengths in ("[100,200,500]", "[100, 200, 500]", "[100, 2,500]"):
        qcp_lab.load_config(written(f"protocol: {{n: {lengths}, overlap: 0.5}}"))
    assert caplog.messages == ["f.txt, line 1: 2,500 is read as two numbers. Write thousands without a comma."]
