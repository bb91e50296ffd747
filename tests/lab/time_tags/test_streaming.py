"""The compiled pass gives what the plain one gives, wherever it is cut, and at any size."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

import qcp_lab
from helpers import config, counts, lab_rows, score
from qcp_lab._cli.progress import reading_bar
from qcp_lab._time_tags.heralds import HeraldFinder
from qcp_lab._time_tags.source import Piece
from qcp_protocols import Tags
from qcp_protocols._tags.coincidences import Wiring, find_events
from qcp_protocols._tags.tags import SYNC
from tag_files import NUMBERED, PICOQUANT, T3_FILE, analyze, ptu_bytes, t2, timeline

DETECTORS = {"zero": 1, "phi": 2, "inconclusive": 3}


@pytest.mark.slow
@given(
    tags=st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3)), min_size=1, max_size=60, unique=True),
    cuts=st.lists(st.integers(0, 60), max_size=8),
    delays=st.lists(st.integers(-9, 9), min_size=4, max_size=4),
    window=st.integers(1, 7),
    herald=st.sampled_from([None, 0, SYNC]),
    period=st.sampled_from([3.0, 4.4, 11.0]),
)
def test_any_crowd_of_tags_gives_the_outcomes_of_the_live_rule(tags, cuts, delays, window, herald, period):
    times, channels = np.array(sorted(tags)).T
    channels = channels.astype(np.int16)
    wiring = Wiring(
        channels=DETECTORS | ({} if herald is None else {"herald": herald}),
        delays_ns={role: delay / 1e3 for role, delay in zip(["herald", *DETECTORS], delays, strict=True)},
        window_ns=window / 1e3,
    )
    # The plain rule needs every sync pulse as a tag.
    syncs = np.floor(np.arange(100) * period + 0.5).astype(np.int64)
    every = Tags(times_ps=np.append(times, syncs), channels=np.append(channels, np.full(len(syncs), SYNC)))
    _, expected = find_events(every, wiring)

    pieces = map(Piece, np.split(times, sorted(cuts)), np.split(channels, sorted(cuts)), [0.0] * 9)
    stretches = list(HeraldFinder(wiring, period if herald == SYNC else None).stretches(pieces))
    found = np.full(len(expected), 3)
    for stretch in stretches:
        found[stretch.clicked] = stretch.outcomes
    assert found.tolist() == expected.tolist()
    assert herald == SYNC or stretches[-1].heralds == len(expected)


def test_a_million_million_sync_pulses_as_heralds():
    """Two trials of n = 2, a quiet stretch of 1,024 × 1,023 × 1,000,000 pulses in the first."""
    start, change, phi, quiet = 65 << 25, 66 << 25, 1 << 25 | 44 << 10, [127 << 25 | 1023] * 1_000_000
    records = [start, change, *quiet, phi | 5, start | 6, change | 6, phi | 9]
    data = T3_FILE(records, tick_s=1e-7, bin_s=1e-9)
    result = analyze(data, PICOQUANT, n=2, run__lost_photon="retry", bench__efficiency=1e-6)
    assert (result.trials, result.correct, result.retried) == (2, 2, 1024 * 1023 * 10**6 + 4 + 2)


@pytest.mark.parametrize("records", [3, 50, 10_000])
def test_the_summary_does_not_depend_on_the_cuts(records, monkeypatch):
    tags = timeline(lab_rows(trials=60), 6)
    Path("a.ptu").write_bytes(t2(tags, PICOQUANT))
    monkeypatch.setattr("qcp_lab._time_tags.order.PIECE_RECORDS", records)
    monkeypatch.setattr("qcp_lab._time_tags.order._LATE_PS", 0)
    summary = qcp_lab.summarize_tags("a.ptu", reach_ns=500)
    clicks = [sum(role == name for _, role in tags) for name in DETECTORS]
    assert [(delay.delay_ns, delay.pairs) for delay in summary.delays.values()] == list(
        zip([30, 44, 12], clicks, strict=True)
    )
    assert summary.duration_s == pytest.approx((tags[-1][0] - tags[0][0]) * 1e-12)


@pytest.mark.parametrize("records", [2, 10_000])
def test_a_loss_spoils_the_trial_whose_late_click_it_took(records, monkeypatch):
    """Detector phi is 2.5 µs late, so a gap from 6.0 to 6.5 µs may hold clicks of trials 2 to 6. It holds trial 3's."""
    rows = [(trial, 1, 1, 0, "phi") for trial in range(1, 11)]
    tags = [(time + 2_456_000 * (role == "phi"), role) for time, role in timeline(rows, 0)]
    data = b"".join(
        struct.pack("<BBHiq", 4 if (time, role) == (6_500_000, "phi") else 0, 0, 0, NUMBERED[role], time)
        for time, role in sorted(tags)
    )
    monkeypatch.setattr("qcp_lab._time_tags.order.PIECE_RECORDS", records)
    result = analyze(data, NUMBERED, "swabian", n=2, more={"delays_ns": {"phi": 2500}})
    assert (result.by_trial().trial.tolist(), result.correct) == ([1, 7, 8, 9, 10], 5)


def test_the_bar_follows_the_file(monkeypatch):
    rows, shares, screen = lab_rows(), [], io.StringIO()
    monkeypatch.setattr("qcp_lab._time_tags.order.PIECE_RECORDS", 500)
    Path("a.ptu").write_bytes(t2(timeline(rows, 6), PICOQUANT))
    tags = {"channels": PICOQUANT, "delays_ns": {"zero": 30, "phi": 44, "inconclusive": 12}}
    (result,) = qcp_lab.analyze("a.ptu", config=config(6, 0.4, analysis__tags=tags), progress=shares.append)
    assert counts(result) == score(rows, 6)
    assert (shares == sorted(shares), len(set(shares)) > 5, shares[-1]) == (True, True, 1)
    with reading_bar(Console(file=screen, force_terminal=True)) as bar:
        qcp_lab.summarize_tags("a.ptu", progress=bar)
    assert "reading" in screen.getvalue()


def test_a_file_that_has_changed_is_not_read_as_the_one_that_was_analysed():
    result = analyze(t2(timeline(lab_rows(), 6), PICOQUANT), PICOQUANT)
    Path("tags.dat").write_bytes(ptu_bytes([]))
    with pytest.raises(qcp_lab.InputError, match="has changed since"):
        result.by_trial()
