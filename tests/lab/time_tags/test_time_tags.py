import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcp_lab
from helpers import FOREIGN, cli, cli_json, config, counts, lab_rows, needs_foreign_files, score
from tag_files import DELAYS_NS, NUMBERED, PICOQUANT, WRITERS, analyze, decoded, ptu_bytes, t2, timeline


@pytest.mark.slow
@pytest.mark.parametrize("form", WRITERS)
def test_a_run_its_table_and_its_tags_give_the_same_counts(form):
    (run,) = qcp_lab.run(config(6, 0.4, bench__visibility=0.9, run__trials=400))
    qcp_lab.export("logs/qcp.db", "t.csv")
    rows = list(pd.read_csv("t.csv", comment="#", dtype={"outcome": str}).itertuples(index=False))
    write, channels, kind = WRITERS[form]
    result = analyze(write(timeline(rows, 6), channels), channels, kind, bench__visibility=0.9)
    assert counts(result) == counts(run) == counts(qcp_lab.analyze("t.csv")[0]) == score(rows, 6)
    assert (result.p_value, result.aborted, result.simulated) == (pytest.approx(run.p_value), 0, True)


def test_a_latch_that_stops_at_a_false_phi_keeps_its_wrong_verdicts():
    rows = [*lab_rows(trials=30), (31, 4, 1, 0, "0"), (31, 4, 2, 0, "phi")]
    tags = timeline(rows, 6)
    tags = tags[: max(index for index, (_, role) in enumerate(tags) if role == "phi") + 1]
    result = analyze(t2(tags, PICOQUANT), PICOQUANT)
    assert (counts(result), result.wrong, result.aborted) == (score(rows, 6), 1, 0)


def test_a_wrong_delay_for_one_detector_is_named():
    data = t2(timeline(lab_rows(trials=400), 6), PICOQUANT)
    assert "Detector phi has" in analyze(data, PICOQUANT, more={"delays_ns": DELAYS_NS | {"phi": 0}}).notes[0]


def test_a_latch_that_waits_for_a_click():
    rows = lab_rows(efficiency=0.6)
    result = analyze(t2(timeline(rows, 6), PICOQUANT), PICOQUANT, run__lost_photon="retry", bench__efficiency=0.6)
    assert (counts(result), result.retried) == (score(rows, 6), sum(row[4] == "lost" for row in rows))
    delays = cli_json("tags", "tags.dat", "--reach-ns", 500)["delays_ns"]
    assert delays == {"0": 30, "1": 44, "2": 12}


@pytest.mark.parametrize("kind", ["s15", "s15-legacy", "tdc1"])
def test_four_inputs_with_no_herald_and_a_side_table(kind):
    rows, channels = lab_rows(), {"zero": 1, "phi": 2, "inconclusive": 3, "trial_start": 4}
    tags = [(time, 1 << channels[role] - 1) for time, role in timeline(rows, 6) if role in channels]
    if kind == "tdc1":
        data = b"".join(
            struct.pack("<I", (time // 2000 + (1 << 27) - 99_999) % (1 << 27) << 5 | bit) for time, bit in tags
        )
    else:
        words = [time * 32 // 125 << 10 | bit for time, bit in tags]
        data = b"".join(struct.pack("<II", *divmod(word, 1 << 32)[:: -1 if kind == "s15" else 1]) for word in words)
    Path("k.csv").write_text("Trial;Change point\n" + "".join(f"{t};{k}\n" for t, k in {row[:2] for row in rows}))
    assert counts(analyze(data, channels, kind, more={"change_points": "k.csv"})) == score(rows, 6)
    assert analyze(data, channels, kind).correct is None


def test_an_overflow_and_a_cut_off_end_abort_their_trials():
    rows = lab_rows(trials=50)
    tags = timeline(rows, 6)
    starts = [index for index, (_, role) in enumerate(tags) if role == "trial_start"]
    write, cut = WRITERS["swabian"][0], starts[9] + 3
    overflow = struct.pack("<BBHiq", 2, 0, 0, 0, tags[cut][0]) + struct.pack("<BBHiq", 3, 0, 0, 0, tags[cut][0] + 1)
    result = analyze(
        write(tags[:cut], NUMBERED) + overflow + write(tags[cut + 1 : starts[49] + 1], NUMBERED) + b"\0",
        NUMBERED,
        "swabian",
    )
    assert (result.aborted, counts(result)) == (2, score([row for row in rows if row[0] not in (10, 50)], 6))
    assert all(words in " ".join(result.notes) for words in ("cut off", "trial 10", "could lie anywhere"))


def test_what_is_missing_is_asked_for():
    for first_row, words in (("n/a,1", "line 2: the time is 'n/a'"), ("0.5,1", "--tick-ps")):
        Path("a.csv").write_text(f"time,channel\n{first_row}\n7,2\n")
        assert words in cli("tags", "a.csv").stderr
    Path("a.ptu").write_bytes(t2(timeline(lab_rows(), 6), PICOQUANT))
    assert "analysis.tags.channels" in cli("analyze", "a.ptu").stderr
    with pytest.raises(qcp_lab.InputError, match="no tag for herald on channel 5"):
        analyze(Path("a.ptu").read_bytes(), PICOQUANT | {"herald": 5})
    with pytest.raises(qcp_lab.InputError, match="delays_ns"):
        analyze(Path("a.ptu").read_bytes(), PICOQUANT, more={"delays_ns": {}})


@pytest.mark.parametrize("kind", [0x00010203, 0x00010303, 0x00010204, 0x00010304, 0x01010204, 0x01010304])
def test_each_record_type_decodes_as_tttrlib_decodes_it(kind):
    import tttrlib

    rng, is_t3, picoharp = np.random.default_rng(kind), bool(kind & 0x100), kind & 0xFF == 3
    if picoharp:
        events = rng.integers(1, 3, 500) << 28 | rng.integers(1 << 17, 1 << 27, 500) | 1 << 16
    else:
        events = rng.integers(0, 3, 500) << 25 | rng.integers(0, 1 << 24, 500)
    records = np.where(rng.random(500) < 0.3, 15 << 28 if picoharp else 127 << 25 | 3, events)
    Path("a.ptu").write_bytes(ptu_bytes(records.tolist(), kind=kind, tick_s=1e-7 if is_t3 else 4e-12, bin_s=2e-12))
    (times, channels), theirs = decoded("a.ptu"), tttrlib.TTTR("a.ptu", "PTU")
    macro, micro = theirs.macro_times.astype(np.int64), theirs.micro_times.astype(np.int64)
    assert channels == theirs.routing_channels.tolist()
    assert times == (macro * 100_000 + micro * 2 if is_t3 else macro * 4).tolist()


@needs_foreign_files
@pytest.mark.parametrize(
    ("name", "kind", "channels", "duration_s"),
    [
        ("eta_hydraharp_T2_320MHz_HBT.timeres", None, {"0": 159_298, "1": 224_721}, 0.999977581782),
        ("eta_qutag_320MHz_HBT.qutag", None, {"1": 43_736, "2": 62_437, "5": 105_600}, 0.287),
        ("aeafifi_tttrmode0ns.ptu", "picoharp-t2", {"0": 6_174, "1": 5_310}, 9.999),
        ("tttrlib_beads.ptu", None, {"0": 52_833, "1": 20_954}, None),
        ("s15_timestamp7_c1234.Aa1.ts", "s15", {"1": 621, "2": 488, "3": 481, "4": 422}, 0.000935),
        ("s15_timestamp7_c14_rollover.Aa1fX.ts", "s15-legacy", {"1": 431, "4": 431}, None),
    ],
)
def test_the_files_of_other_labs(name, kind, channels, duration_s):
    path = FOREIGN / "timetags" / name
    if kind:
        assert kind in cli_json("tags", path, exit_code=2)["error"]
    found = cli_json("tags", path, *["--format", kind] * bool(kind))
    assert found["channels"] == channels
    assert found["markers"] == ({"marker4": 50, "marker8": 50} if "beads" in name else {})
    assert duration_s is None or found["duration_s"] == pytest.approx(duration_s, rel=2e-3)
    if "rollover" in name:
        assert found["delays_ns"] == {"4": pytest.approx(139.21, abs=0.01)}
        assert "Try s15-legacy" in cli("tags", path, "--format", "s15").stderr
    else:
        assert set(found["delays_ns"].values()) == {None}
