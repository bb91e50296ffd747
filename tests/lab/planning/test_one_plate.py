"""The bench with no interferometer: what is predicted, refused, run, read and calibrated."""

import itertools
import shlex
from pathlib import Path

import numpy as np
import pytest

import qcp_lab
import qcp_protocols as qp
from helpers import CONFIGS, cli, cli_json, config, counts, plausible, table_text
from kit import CUBE, EFFICIENCY, KIT, rates, rows
from tag_files import t2

CRYSTAL = CUBE | {"transmitted": 1e-5}


def kit(n=8, overlap=0.5, **keys):
    return config(n, overlap, **{"bench": KIT} | keys)


@pytest.mark.parametrize(
    ("n", "leakage", "rule", "guard", "right", "wrong"),
    [
        (31, CUBE, "retry", None, 0.336414589, 0.015499723),
        (31, CUBE, "retry", 4, 0.332487052, 0.008720922),
        (31, CUBE, "inconclusive", 4, 0.148314867, 0.004267092),
        (31, CRYSTAL, "retry", 4, 0.334643501, 0.000087584),
        (200, CRYSTAL, "retry", 4, 0.324457093, 0.000480463),
    ],
)
@pytest.mark.parametrize("modulators", [[], ["prepare", "analyzer"]])
def test_reference_values(n, leakage, rule, guard, right, wrong, modulators):
    keys = {"bench__leakage": leakage, "bench__modulators": modulators, "run__lost_photon": rule}
    (found,) = qcp_lab.predict(kit(n, **keys, protocol__guard=guard))
    assert (found.strategy, found.never_named) == ("projective", [2])
    assert (found.success_probability, found.wrong_probability) == pytest.approx((right, wrong), abs=1e-9)


@pytest.mark.parametrize(
    ("n", "c", "success"), [(4, 0.5, 0.375), (8, 0.7, 0.220406062), (31, 0.5, 0.332786608), (31, 0.8, 0.107037616)]
)
@pytest.mark.parametrize("layout", ["one-plate", "two-plate"])
def test_the_projective_strategy_on_a_perfect_bench(n, c, success, layout):
    (found,) = qcp_lab.predict(config(n, c, bench__layout=layout, protocol__strategy="projective"))
    assert (found.success_probability, found.efficiencies[1]) == (pytest.approx(success, abs=1e-9), 0)


def test_no_other_choice_between_the_two_settings_does_better():
    for c in (0.2, 0.5, 0.8):
        every = [qp.ideal_verdicts(overlap=c, strengths=x) for x in itertools.product((c, 1 / c), repeat=5)]
        ours = qp.ideal_verdicts(overlap=c, strengths=qp.strengths(n=6, overlap=c, strategy="projective"))
        assert ours.success_probability == pytest.approx(max(one.success_probability for one in every))


def test_the_angles_and_what_a_click_means():
    for strength, angle, meaning in ((2, 45, "phi"), (0.5, 75, "0")):
        found = cli_json("angles", "--overlap", 0.5, "--strength", strength, "--layout", "one-plate")
        assert found["angles_deg"] == pytest.approx({"analyzer": angle})
        assert found["readout"] == {"conclusive": meaning, "inconclusive": "I"}
    table = qcp_lab.angle_table(kit())
    assert set(zip(table.armed, table.conclusive_means, strict=True)) == {(1, "phi"), (0, "0")}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"protocol__strategy": "optimal"}, "three outcomes"),
        ({"protocol__strategy": "saturated"}, "three outcomes"),
        ({"protocol__overlap": 0}, "an overlap above 0"),
        ({"bench__efficiency": {"zero": 0.5}}, "bench.efficiency.zero is not in the one-plate layout: conclusive, inc"),
        ({"mock__offsets_deg": {"tap": 1}}, "not in the one-plate layout: prepare, analyzer"),
        ({"bench__layout": "two-plate"}, "bench.efficiency.conclusive is not in the two-plate layout"),
    ],
)
def test_what_does_not_fit_the_layout_is_refused(keys, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        kit(**keys)


def test_defaults_follow_an_override_of_the_layout():
    keys = {"bench.efficiency.conclusive": 0.3, "bench.layout": "one-plate"}
    found = qcp_lab.load_config({"protocol": {"n": 4, "overlap": 0.5}, "bench": {"efficiency": 0.5}}, keys)
    assert (found.bench.efficiency, found.protocol.strategy) == ({"conclusive": 0.3, "inconclusive": 0.5}, "projective")
    assert qcp_lab.load_config(found, {"bench": {"layout": "two-plate"}}).protocol.strategy == "optimal"


@pytest.mark.parametrize(
    ("keys", "part"),
    [
        ({"bench__leakage": CUBE}, "leakage into the cube's transmitted port"),
        ({"bench__offsets_deg": {"analyzer": 0.2}}, "the offset of analyzer"),
        ({"bench__retardance_error_deg": {"analyzer": 1.2}}, "the retardance error of analyzer"),
        ({"bench__dark_rate_hz": 2e4}, "the dark counts of detector conclusive"),
    ],
)
def test_the_part_that_limits_the_wrong_rate(keys, part):
    assert qcp_lab.predict(kit(31, **{"bench__leakage": CRYSTAL} | keys))[0].limiting_part == part


def test_an_analyzer_that_is_a_tenth_of_a_degree_off_doubles_the_wrong_rate_behind_a_crystal():
    (found,) = qcp_lab.predict(kit(31, bench__leakage=CRYSTAL, bench__offsets_deg={"analyzer": 0.1}, protocol__guard=4))
    assert found.wrong_probability / 0.000087584 == pytest.approx(1 + np.sin(np.radians(0.2)) ** 2 / 1e-5, rel=0.02)


def test_without_interference_it_is_the_design_to_build():
    asked = ["predict", CONFIGS / "realistic.yaml", "--set", "bench.visibility=0"]
    for share in (0.03, 0.9):
        best = cli_json(*asked, "--max-wrong-share", share)["recommended"]
        assert (best["layout"], best["strategy"]) == ("one-plate", "projective")
    printed = cli(*asked, "--max-wrong-share", 0.9).stdout
    assert "too poor to calibrate" in printed
    rebuilt = cli_json(*asked, *shlex.split(printed.partition("To use it:")[2]))
    assert rebuilt["wrong_probability"] == pytest.approx(best["wrong_probability"])
    assert list(rebuilt["layouts"]) == ["one-plate"]


@pytest.mark.parametrize("schedule", ["stream", "batched"])
@pytest.mark.parametrize("rule", ["retry", "inconclusive"])
@pytest.mark.parametrize("modulators", [[], ["analyzer"]])
def test_a_run_agrees_with_jones_matrices(schedule, rule, modulators):
    keys = {"run__schedule": schedule, "run__lost_photon": rule, "run__trials": 20_000, "bench__modulators": modulators}
    (result,), (right, wrong) = qcp_lab.run(kit(12, 0.6, **keys)), rates(12, 0.6, retry=rule == "retry")
    assert (plausible(result.correct, 20_000, right), plausible(result.wrong, 20_000, wrong)) == (True, True)
    assert (result.p_value > 1e-4, result.feed_forward_violations) == (True, 0)
    assert "never names a change at k = 2" in " ".join(result.notes)


@pytest.mark.parametrize("schedule", ["stream", "batched"])
@pytest.mark.parametrize("thinned", [False, True])
def test_balanced_detectors(schedule, thinned):
    keys = {"run__schedule": schedule, "run__balance_detectors": thinned, "run__trials": 20_000}
    (result,) = qcp_lab.run(kit(**keys, bench__efficiency={"conclusive": 0.7, "inconclusive": 0.3}))
    right, wrong = rates(8, 0.5, efficiency=dict.fromkeys(EFFICIENCY, 0.5))
    assert (result.balanced.predicted, result.balanced.wrong_rate.predicted) == pytest.approx((right, wrong))
    assert result.balanced.measured == pytest.approx(right, abs=4 * result.balanced.statistical_error)
    assert (result.p_value > 1e-4, result.thinned > 0) == (True, thinned)


@pytest.mark.slow
def test_a_block_needs_few_changes_of_setting():
    for n, rule in itertools.product((2, 8, 31), ("retry", "inconclusive")):
        (result,) = qcp_lab.run(kit(n, run__lost_photon=rule, run__trials=10_000, run__block_trials=10_000))
        assert n <= result.setting_changes <= n + 6


@pytest.mark.slow
def test_the_diagnosis_and_a_round_trip_through_a_table():
    qcp_lab.run(kit(mock__offsets_deg={"analyzer": 2}, protocol__guard=2, run__trials=10_000))
    qcp_lab.export("logs/qcp.db", "t.csv")
    (stored,), (exported,) = qcp_lab.analyze("logs/qcp.db"), qcp_lab.analyze("t.csv")
    assert (counts(exported), exported.p_value, exported.layout) == (counts(stored), stored.p_value, "one-plate")
    # Only the difference of the two plates shows, so either may be the one that is off.
    found = {cause.parameter: cause.estimate for cause in stored.diagnosis}
    assert found == pytest.approx({"offsets_deg.analyzer": 2, "offsets_deg.prepare": -2}, abs=0.25)


@pytest.mark.parametrize("retry", [True, False])
@pytest.mark.parametrize(
    "header", ["trial,change_point,position,strength,outcome", "trial,change_point,position,x,detector"]
)
def test_a_table_may_name_the_detector(header, retry):
    taken = rows(6, 0.5, 400, retry=retry)
    Path("clicks.csv").write_text("\n".join([header, *(",".join(map(str, row[:5])) for row in taken)]))
    Path("outcomes.csv").write_text(table_text([(*row[:4], row[5]) for row in taken], 6, 0.5))
    (by_click,), (by_outcome,) = (qcp_lab.analyze(name, config=kit(6)) for name in ("clicks.csv", "outcomes.csv"))
    assert by_click.by_photon().equals(by_outcome.by_photon())
    assert (by_click.correct > 30, by_click.agrees, by_click.retried) == (True, True, by_outcome.retried)
    with pytest.raises(qcp_lab.InputError, match="no detector conclusive"):
        qcp_lab.analyze("clicks.csv", config=config(6, 0.5, protocol__strategy="projective"))


@pytest.mark.parametrize("retry", [True, False])
def test_time_tags_name_the_detector(retry):
    taken, tags = rows(6, 0.5, 400, retry=retry), []
    for slot, (before, (trial, k, j, _, detector, _)) in enumerate(zip([(0,) * 3, *taken], taken, strict=False), 1):
        tags += [(slot * 10**6 - 400_000, "trial_start")] * (trial != before[0])
        tags += [(slot * 10**6 - 200_000, "change_point")] * (j == k and (trial, j) != (before[0], before[2]))
        tags += [(slot * 10**6, role) for role in ("herald", detector) if role != "lost"]
    channels = {"herald": "sync", "conclusive": 0, "inconclusive": 1, "trial_start": 2, "change_point": 3}
    Path("night.ptu").write_bytes(t2(tags, channels))
    keys = {"analysis__tags": {"channels": channels}, "run__lost_photon": "retry" if retry else "inconclusive"}
    (result,) = qcp_lab.analyze("night.ptu", config=kit(6, **keys))
    assert result.by_photon().outcome.tolist() == [row[5] for row in taken if row[5] != "lost" or not retry]
    assert result.agrees


@pytest.mark.parametrize(
    ("truth", "difference"),
    [
        ({"offsets_deg": {"prepare": 12.3, "analyzer": 71}}, 12.3 - 71),
        ({"offsets_deg": {"analyzer": 45}}, 45),
        ({"offsets_deg": {"prepare": -30, "analyzer": 8}, "reversed": ["prepare"]}, -38),
    ],
)
def test_calibrate_finds_the_zero_between_the_plates(truth, difference):
    hidden = kit(mock=truth, run__trials=10_000)
    found = qcp_lab.calibrate(hidden)
    assert np.remainder(found.elements["analyzer"].zero - difference + 45, 90) == pytest.approx(45, abs=0.08)
    assert (found.cables, found.warnings) == ("right", [])
    (result,), (right, wrong) = qcp_lab.run(hidden), rates(8, 0.5)
    assert (plausible(result.correct, 10_000, right), plausible(result.wrong, 10_000, wrong)) == (True, True)


@pytest.mark.parametrize(
    ("leakage", "swapped", "cables", "words"),
    [
        (CUBE, True, "exchanged", "seem to be EXCHANGED"),
        (dict.fromkeys(CUBE, 1e-3), True, "unknown", "Block the transmitted port"),
        (dict.fromkeys(CUBE, 1e-3), False, "unknown", "Block the transmitted port"),
    ],
)
def test_exchanged_cables_are_named_where_the_counts_can_tell(leakage, swapped, cables, words):
    keys = [
        "--set",
        f"mock={ {'leakage': leakage, 'swapped': list(EFFICIENCY) * swapped} }",
        "--set",
        "log.database=x.db",
    ]
    qcp_lab.init()
    assert words in cli("calibrate", "configs/one-plate.yaml", *keys).stdout
    assert cli_json("calibrate", "configs/one-plate.yaml", *keys)["cables"] == cables


@pytest.mark.slow
def test_align_measures_both_nulls():
    """With `prepare` reversed, the null of |0⟩ is perfect and that of |φ⟩ is none."""
    sound, turned = (qcp_lab.align(kit(mock__reversed=names), seconds=4) for names in ([], ["prepare"]))
    assert (sound.visibility, list(sound.efficiency)) == (None, ["conclusive", "inconclusive"])
    # The two nulls have about 25 false clicks each.
    assert sound.wrong_rate == pytest.approx(rates(8, 0.5)[1], rel=0.6)
    assert turned.null < 0.003 < 0.1 < turned.wrong_rate
