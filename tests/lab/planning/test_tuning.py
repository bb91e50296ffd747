"""Confirmation, tilt and tuning, against reference values that were worked out independently."""

import numpy as np
import pytest

import qcp_lab
from helpers import CONFIGS, EVERYDAY, cli, config, example

CUBE = {
    "layout": "one-plate",
    "efficiency": {"conclusive": 0.6, "inconclusive": 0.55},
    "leakage": {"transmitted": 1e-3, "reflected": 1e-2},
}
ARMS = EVERYDAY | {"visibility": 0.995, "zero_port": "transmitted"}
# The bench, n, c, feed-forward, guard, m, the tilts, right and wrong.
TUNED = [
    (CUBE, 31, 0.5, True, 4, 4, (-0.7, 0.2), 0.342879233, 0.002480342),
    (CUBE, 31, 0.5, False, None, 8, (-0.7, 0.6), 0.320710613, 0.001952802),
    (CUBE, 8, 0.5, True, 4, 3, (-0.8, 0.2), 0.372239358, 0.002207152),
    (CUBE, 8, 0.5, False, None, 3, (-0.7, 0.5), 0.343460952, 0.001658615),
    (ARMS, 8, 0.3, True, 2, 0, (1.7, 0.3), 0.572891, 0.001359),
    (ARMS, 8, 0.3, False, None, 0, (1.1, 0.2), 0.541183, 0.001224),
    (ARMS, 16, 0.45, True, 3, 0, (2.5, 0.4), 0.403732, 0.003189),
    (ARMS, 16, 0.45, False, None, 0, (1.0, 0.7), 0.347966, 0.001796),
]
OTHERS = [
    (CUBE, 31, 0.5, True, 4, 0, (0, 0), 0.332487052, 0.008720922),
    (CUBE, 31, 0.5, True, None, 2, (0, 0), 0.337671225, 0.009096324),
    (CUBE, 31, 0.5, True, 4, 4, (0, 0), 0.333207199, 0.002038298),
    (CUBE, 31, 0.5, False, None, 8, (-1.5, 1.4), 0.334245993, 0.004436036),
]
COLUMNS = ("bench", "n", "overlap", "feed_forward", "guard", "confirm", "tilt", "right", "wrong")


def predicted(bench, n, overlap, run=None, **protocol):
    (found,) = qcp_lab.predict({"protocol": {"n": n, "overlap": overlap, **protocol}, "bench": bench, "run": run})
    return found


def tilted(probing, waiting):
    return {"probing": probing, "waiting": waiting}


@pytest.mark.parametrize(COLUMNS, TUNED + OTHERS)
def test_the_rates(bench, n, overlap, feed_forward, guard, confirm, tilt, right, wrong):
    found = predicted(
        bench, n, overlap, feed_forward=feed_forward, guard=guard, confirm=confirm, tilt_deg=tilted(*tilt)
    )
    digits = 1e-9 if bench is CUBE else 1e-6
    assert (found.success_probability, found.wrong_probability) == pytest.approx((right, wrong), abs=digits)


def test_a_lost_photon_is_one_of_the_m():
    found = predicted(CUBE, 31, 0.5, {"lost_photon": "inconclusive"}, guard=4, confirm=6)
    assert (found.success_probability, found.wrong_probability) == pytest.approx((0.1482136, 0.001682843), abs=1e-9)


@pytest.mark.parametrize(COLUMNS, TUNED)
def test_tuning_scores_no_lower(bench, n, overlap, feed_forward, guard, confirm, tilt, right, wrong):
    keys = {"feed_forward": feed_forward}
    known = predicted(bench, n, overlap, **keys, guard=guard, confirm=confirm, tilt_deg=tilted(*tilt))
    found = predicted(bench, n, overlap, **keys, tune=True)
    assert found.wrong_costs == max(10, 2.5 / overlap**2)
    assert known.score - 1e-12 <= found.score < known.score + 1e-4
    assert found.score == pytest.approx(found.success_probability - found.wrong_costs * found.wrong_probability)


def test_a_control_is_not_tuned_to_lean_on_the_better_detector():
    unequal = CUBE | {"efficiency": {"conclusive": 0.6, "inconclusive": 0.3}}
    equal = predicted(CUBE | {"efficiency": 0.5}, 31, 0.5, feed_forward=False, tune=True)
    assert predicted(unequal, 31, 0.5, feed_forward=False, tune=True).tilt_deg == equal.tilt_deg


def test_what_the_config_gives_is_kept_but_a_control_never_shares_the_guard():
    run, control = qcp_lab.predict(
        config(
            31,
            0.5,
            bench=CUBE,
            protocol__feed_forward=[True, False],
            protocol__tune=True,
            protocol__guard=1,
            protocol__confirm=2,
        )
    )
    assert (run.guard, run.confirm, run.tuned) == (1, 2, ["tilt_deg"])
    assert (control.guard, control.confirm, control.tuned) == (None, 2, ["guard", "tilt_deg"])


def test_a_weak_control_gets_better_strengths():
    found = predicted(ARMS, 8, 0.3, strategy="symmetric", feed_forward=False, tune=True)
    assert (found.strategy, found.success_probability) == ("optimal", pytest.approx(0.541183, abs=1e-5))


def test_a_dial_is_tuned_to_its_marks():
    for found in qcp_lab.predict(example("teaching", protocol__tune=True, protocol__feed_forward=[True, False])):
        assert (all(angle.is_integer() for angle in found.tilt_deg.values()), found.tilt_deg["probing"]) == (True, -1)


def test_tuning_keeps_within_the_limits():
    limited = example("teaching", protocol__tune=True, instruments__elements__analyzer__limits_deg=[45, 80])
    assert qcp_lab.angle_table(limited).analyzer_mount_deg.min() == 45


def test_the_tilt_is_added_to_the_analyzer():
    plain, turned = (
        qcp_lab.angle_table(config(bench=CUBE, protocol__tilt_deg=one)) for one in (None, tilted(-0.7, 0.2))
    )
    assert (turned.analyzer_deg - plain.analyzer_deg).tolist() == pytest.approx(np.where(plain.armed, -0.7, 0.2))
    assert turned.prepare_deg.equals(plain.prepare_deg)


@pytest.mark.parametrize(
    ("bench", "modulators"),
    [
        (CUBE, ["analyzer"]),
        (ARMS, ["prepare", "tap", "analyzer"]),
        (EVERYDAY | {"layout": "three-plate"}, ["input"]),
        (EVERYDAY | {"layout": "three-plate", "zero_port": "reflected"}, ["input", "filter", "analyzer"]),
    ],
)
def test_a_modulator_turns_the_light_as_the_plate_would(bench, modulators):
    plates, modulated = (
        predicted(bench | {"modulators": one}, 8, 0.5, tilt_deg=tilted(1.5, -0.8)) for one in ([], modulators)
    )
    assert modulated.efficiencies == pytest.approx(plates.efficiencies)
    assert modulated.wrong_probabilities == pytest.approx(plates.wrong_probabilities)


@pytest.mark.parametrize("layout", ["one-plate", "two-plate", "three-plate"])
@pytest.mark.slow
def test_a_tilt_is_calibrated_checked_and_never_taken_for_a_fault(layout):
    keys = {"protocol__tilt_deg": tilted(3, -2), "protocol__confirm": 2, "bench__layout": layout}
    bench = config(6, 0.5, **keys, bench__efficiency=0.6, calibration__photons=20_000, run__trials=20_000)
    assert {one.tilt_deg for one in qcp_lab.calibrate(bench).responses} == {3, -2}
    assert qcp_lab.check(bench).problems == []
    qcp_lab.run(bench)
    qcp_lab.run(qcp_lab.load_config(bench, {"mock.offsets_deg.analyzer": 1.5}))
    sound, knocked = qcp_lab.analyze("logs/qcp.db", level=1e-4)
    assert (sound.agrees, sound.diagnosis) == (True, [])
    found = {cause.parameter: cause for cause in knocked.diagnosis}["offsets_deg.analyzer"]
    # With the tilt in it, it would be 4.5° or −0.5°.
    assert abs(found.estimate - 1.5) < 4 * found.error < 2


def test_predict_shows_what_it_chose_and_warns_of_cheap_errors(caplog):
    keys = ["protocol.tune=true", "protocol.wrong_costs=3", "protocol.feed_forward=[true,false]"]
    text = cli("predict", CONFIGS / "one-plate.yaml", *(f"--set={key}" for key in keys)).stdout
    assert ("gain from tuning" in text, "advantage at equal error" in text) == (True, True)
    config(protocol__wrong_costs=3)
    assert "below the usual 15.6" in caplog.text


def test_a_line_cannot_be_tilted():
    bench = {"bench": CUBE, "instruments": {"devices": {}, "detector": {"device": "sequencer"}}}
    bench["instruments"]["elements"] = {
        "prepare": {"line": "sequencer.changed"},
        "analyzer": {"line": "sequencer.armed"},
    }
    assert qcp_lab.predict(config(**bench, protocol__tune=True))[0].tilt_deg == tilted(0, 0)
    with pytest.raises(qcp_lab.InputError, match="tilt_deg needs a plate or a modulator"):
        config(**bench, protocol__tilt_deg=tilted(1, 0))
