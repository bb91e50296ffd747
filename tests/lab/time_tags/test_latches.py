"""Whatever a latch does after its verdict, the file gives the latch's own counts."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from helpers import counts, plausible
from latches import Latch
from tag_files import NUMBERED, PICOQUANT, WRITERS, analyze, t2, t3

HABITS = {
    "stops at once": {},
    "stops, and marks ahead": {"marks_ahead": True},
    "two idle heralds": {"idle": (2, 2)},
    "idle heralds, detectors gated": {"idle": (0, 5), "idle_clicks": False},
    "the source runs on for a while": {"idle": (0, 4), "source_goes_on": True},
    "a long rest": {"idle": (12, 12)},
    "runs through all it measures": {"spare_slots": 0, "source_goes_on": True},
    "runs through all n": {"spare_slots": 1, "source_goes_on": True},
}


def read(latch, write=t2, channels=PICOQUANT, **keys):
    keys |= {"run__lost_photon": "retry" if latch.retries else "inconclusive", "bench__efficiency": latch.efficiency}
    data = write(latch.tags, channels)
    return analyze(data, channels, n=latch.n, protocol__allow_no_change=latch.allow_no_change, **keys)


@pytest.fixture
def without_diagnosis(monkeypatch):
    monkeypatch.setattr("qcp_lab._analysis.evaluate.diagnose", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize("allow_no_change", [False, True])
@pytest.mark.parametrize(("pulsed", "retries"), [(True, False), (False, False), (True, True), (False, True)])
@pytest.mark.parametrize("habit", HABITS)
def test_the_latchs_own_counts(habit, pulsed, retries, allow_no_change, without_diagnosis):
    latch = Latch(pulsed=pulsed, retries=retries, efficiency=0.8, allow_no_change=allow_no_change, **HABITS[habit])
    latch.run(1500)
    result = read(latch)
    assert (counts(result), result.aborted) == (latch.counts(), 0)
    assert result.retried == sum(trial[3] for trial in latch.trials)
    assert result.success.global_bound is not None
    # A change point that is given at all is the true one.
    given, true = result.by_trial().change_point.to_numpy(), np.array([trial[0] for trial in latch.trials])
    assert (given[given > 0] == true[given > 0]).all()
    assert (given > 0).all() == habit.startswith("runs through")


@pytest.mark.parametrize("retries", [False, True])
def test_sync_pulses_as_heralds(retries, without_diagnosis):
    latch = Latch(retries=retries, efficiency=0.3, idle=(0, 30)).run(1000)
    latch.tags.append((latch.now + 500_000, "trial_start"))
    result = read(latch, t3)
    assert (counts(result), result.retried) == (latch.counts(), sum(trial[3] for trial in latch.trials))


@pytest.mark.parametrize("weights", [None, [8, 4, 2, 1, 1, 1, 4, 8]])
def test_unsettled_trials_are_shared_out_as_their_change_points_were(weights, without_diagnosis):
    latch = Latch(false_phi=0.1, idle=(2, 2), weights=weights).run(20_000)
    result = read(latch)
    table = result.by_change_point()
    true = Counter(trial[0] for trial in latch.trials)
    wrong = Counter(k for k, verdict, *_ in latch.trials if verdict not in (0, k))
    assert (table.trials.sum(), table.wrong.sum()) == pytest.approx((result.trials, result.wrong))
    # Which of the unsettled trials had which k is chance, of no more than a count's own size.
    for row in table.itertuples():
        assert abs(row.trials - true[row.change_point]) < 4 * true[row.change_point] ** 0.5
        assert abs(row.wrong - wrong[row.change_point]) < 4 * wrong[row.change_point] ** 0.5 + 1
    assert (result.success.global_bound is None) == (weights is not None)
    assert "shared out among the later positions" in " ".join(result.notes)


@pytest.mark.parametrize("allow_no_change", [False, True])
def test_a_perfect_latch_that_never_marks_photon_n_reaches_the_bound(allow_no_change):
    latch = Latch(false_phi=0, false_zero=0, allow_no_change=allow_no_change).run(5000)
    result = read(latch)
    assert result.agrees
    assert plausible(result.correct, result.trials, result.success.global_bound)
    assert allow_no_change or result.success.global_bound == pytest.approx(0.479, abs=1e-3)


def test_windows_of_a_fixed_time_count_by_their_heralds_and_not_by_their_verdicts():
    latch = Latch(pulsed=False, window_ps=13_000_000, source_goes_on=True, false_phi=0, false_zero=0).run(6000)
    whole = [trial for trial in latch.trials if trial[4] >= 7]
    finished = [trial for trial in latch.trials if trial[1] is not None]
    assert len(finished) - len(whole) > 500
    result = read(latch)
    assert (counts(result), result.aborted) == (latch.counts(whole), len(latch.trials) - len(whole))
    assert (result.agrees, result.success_range_with_aborted) == (True, None)
    assert "left out whatever their outcome" in " ".join(result.notes)


def test_a_marker_that_comes_just_before_its_trial_is_pointed_out(without_diagnosis):
    latch = Latch(spare_slots=1, source_goes_on=True).run(300)
    latch.tags = sorted((time - 3_000 * (role == "change_point"), role) for time, role in latch.tags)
    assert "give change_point a negative delay" in " ".join(read(latch).notes)
    mended = read(latch, more={"delays_ns": {"zero": 30, "phi": 44, "inconclusive": 12, "change_point": -3}})
    assert counts(mended) == latch.counts()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["t2", "t3", "swabian", "npy", "by channel", "decimals"])
@pytest.mark.parametrize("retries", [False, True])
def test_the_result_does_not_depend_on_where_the_pieces_are_cut(form, retries, monkeypatch, without_diagnosis):
    latch = Latch(retries=retries, efficiency=0.7, idle=(0, 3)).run(150)
    # Dark counts, some of them in a window, give several clicks and the tags between the heralds.
    rng = np.random.default_rng(1)
    latch.tags += [(int(pulse) * 10**6 + 44_500, "phi") for pulse in rng.choice(latch.now // 10**6, 20, replace=False)]
    latch.tags += [(int(time) * 100, "zero") for time in rng.integers(0, latch.now // 100, 100)]
    latch.tags.sort()
    write, channels, kind = WRITERS[form]
    keys = {"more": {"format": kind}}
    whole = read(latch, write, channels, **keys)
    expected = whole.to_json(), whole.by_trial()
    monkeypatch.setattr("qcp_lab._time_tags.order._LATE_PS", 0)
    for records in (1, 7, 100):
        monkeypatch.setattr("qcp_lab._time_tags.order.PIECE_RECORDS", records)
        monkeypatch.setattr("qcp_lab._time_tags.order._MERGED_TAGS", records)
        monkeypatch.setattr("qcp_lab._time_tags.latch._PHOTONS_AT_A_TIME", records)
        monkeypatch.setattr("qcp_lab._files.text.BLOCK_BYTES", 20 * records)
        cut = read(latch, write, channels, **keys)
        assert cut.to_json() == expected[0]
        pd.testing.assert_frame_equal(cut.by_trial(), expected[1])


def test_a_herald_that_is_written_twice_is_no_lost_photon(without_diagnosis):
    latch = Latch().run(200)
    latch.tags = sorted(latch.tags + latch.tags[::10])
    result = read(latch, WRITERS["qutag"][0], NUMBERED)
    assert counts(result) == latch.counts()
    assert f"{-(-len(set(latch.tags)) // 10)} tags repeat" in result.notes[0]


@pytest.mark.parametrize("idle", [(1, 1), (4, 8)])
def test_a_latch_that_stops_within_a_fixed_period_keeps_its_short_trials(idle, without_diagnosis):
    latch = Latch(pulsed=False, period_ps=17_000_000, idle=idle).run(3000)
    finished = [trial for trial in latch.trials if trial[1] is not None]
    result = read(latch)
    assert (counts(result), result.aborted > 0) == (latch.counts(finished), True)
    assert result.success_range_with_aborted is not None


def test_a_marker_that_is_flushed_at_the_verdict_is_not_taken_for_the_change(without_diagnosis):
    latch = Latch(false_phi=0.1, idle=(9, 9), flushes=True).run(3000)
    result = read(latch)
    given, true = result.by_trial().change_point.to_numpy(), np.array([trial[0] for trial in latch.trials])
    assert (counts(result), (given[given > 0] == true[given > 0]).all()) == (latch.counts(), True)
    assert result.success.global_bound is not None


def test_missing_starts_are_pointed_out(without_diagnosis):
    latch = Latch(spare_slots=1, source_goes_on=True).run(200)
    lost = [tag for tag in latch.tags if tag[1] == "trial_start"][5::50]
    latch.tags = [tag for tag in latch.tags if tag not in lost]
    assert "4 trials had several change_point tags" in " ".join(read(latch).notes)
