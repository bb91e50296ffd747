"""What `predict` says of a real bench, and which design it recommends."""

import itertools

import pytest

import qcp_lab
from helpers import CONFIGS, EVERYDAY, cli, cli_json, config, plausible

REFERENCE = [
    (31, "two-plate", "reflected", "retry", None, 0.333690272, 0.080405908),
    (31, "two-plate", "reflected", "retry", 4, 0.330302888, 0.017518018),
    (31, "two-plate", "transmitted", "retry", None, 0.329794525, 0.029259643),
    (31, "two-plate", "transmitted", "retry", 4, 0.326030306, 0.005788613),
    (31, "two-plate", "transmitted", "inconclusive", 4, 0.138845211, 0.004623877),
    (31, "three-plate", "transmitted", "retry", None, 0.307139087, 0.021267111),
    (31, "three-plate", "reflected", "retry", None, 0.323972828, 0.008559903),
    (200, "two-plate", "reflected", "retry", None, 0.321356498, 0.352985334),
    (200, "two-plate", "transmitted", "retry", 4, 0.313190426, 0.006961749),
]
PAPERS = ["--set", "protocol.guard=null", "--set", "bench.zero_port=null"]


def everyday(n=31, layout="two-plate", port=None, guard=None, **keys):
    return config(n, 0.5, bench=EVERYDAY | {"layout": layout, "zero_port": port}, protocol__guard=guard, **keys)


@pytest.mark.parametrize(("n", "layout", "port", "rule", "guard", "right", "wrong"), REFERENCE)
def test_reference_values(n, layout, port, rule, guard, right, wrong):
    (found,) = qcp_lab.predict(everyday(n, layout, port, guard, run__lost_photon=rule))
    assert (found.success_probability, found.wrong_probability) == pytest.approx((right, wrong), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["stream", "batched"])
@pytest.mark.parametrize("row", [REFERENCE[i] for i in (0, 3, 4, 6, 7, 8)])
def test_a_dry_run_gives_them(row, schedule):
    n, layout, port, rule, guard, right, wrong = row
    keys = {"run__lost_photon": rule, "run__schedule": schedule, "run__trials": 20_000 if n == 31 else 4_000}
    (result,) = qcp_lab.run(everyday(n, layout, port, guard, **keys))
    assert plausible(result.correct, result.trials, right)
    assert plausible(result.wrong, result.trials, wrong)
    assert result.p_value > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("share", "rule"), [(0.3, "retry"), (0.03, "retry"), (0.01, "retry"), (0.035, "inconclusive")])
def test_the_recommendation_is_the_best_of_all_designs(share, rule):
    n, keys = 12, {"run__lost_photon": rule, "run__balance_detectors": rule == "retry"}
    every = {}
    for design in itertools.product(("two-plate", "three-plate"), ("reflected", "transmitted"), (None, *range(1, 11))):
        (one,) = qcp_lab.predict(everyday(n, *design, **keys))
        if one.wrong_probability <= share * (one.success_probability + one.wrong_probability):
            every[design] = one.success_probability
    for design in itertools.product(["one-plate"], ("reflected", "transmitted"), (None, *range(1, 11))):
        # Of the three detectors, it keeps those behind the last cube.
        (one,) = qcp_lab.predict(
            everyday(n, *design, **keys, bench__efficiency={"conclusive": 0.6, "inconclusive": 0.62})
        )
        if one.wrong_probability <= share * (one.success_probability + one.wrong_probability):
            every[design] = one.success_probability
    best = qcp_lab.predict(everyday(n, run__lost_photon=rule), max_wrong_share=share)[0].recommended
    assert best.success_probability == every[best.layout, best.zero_port, best.guard] == max(every.values())
    assert best.balance_detectors == (rule == "retry")


def test_the_flags_that_it_prints_give_what_it_promises():
    asked = ["predict", CONFIGS / "realistic.yaml", *PAPERS, "--max-wrong-share"]
    best = cli_json(*asked, 0.02)["recommended"]
    assert (best["layout"], best["zero_port"], best["guard"]) == ("two-plate", "transmitted", 4)
    flags = cli(*asked, 0.02).stdout.partition("To use it:")[2].split()
    assert cli_json("predict", CONFIGS / "realistic.yaml", *flags)["wrong_probability"] == best["wrong_probability"]
    assert cli_json(*asked, 1e-4)["recommended"] is None
    assert "None of the designs" in cli(*asked, 1e-4).stdout
    assert "give 0.02" in cli_json(*asked, 2, exit_code=2)["error"]


def test_a_high_wrong_share_is_named_with_its_cause():
    text = cli("predict", CONFIGS / "realistic.yaml", *PAPERS).stdout
    assert all(words in text for words in ("high: 19.4 %", "cause: leakage into the reflected", "no visibility would"))
    assert "is high" not in cli("predict", CONFIGS / "realistic.yaml").stdout


def test_the_visibility_that_would_be_needed():
    # At a visibility of 0.99 the reference has 0.347670251 right and 0.024414154 wrong.
    (found,) = qcp_lab.predict(config(31, 0.5, bench__visibility=0.9), max_wrong_share=0.0244142 / 0.3720844)
    assert (found.visibility_needed, list(found.wrong_causes)) == (0.99, ["visibility and phase"])


def test_layouts_are_compared_with_balanced_detectors():
    (found,) = qcp_lab.predict(config(8, 0.5, bench__efficiency={"zero": 0.22, "phi": 0.25, "inconclusive": 0.2}))
    assert found.success_probability == pytest.approx(0.41905, abs=5e-6)
    designs = [(one.layout, vars(one)) for one in found.choices]
    for layout, rates in (("two-plate", found.balanced), *found.layouts.items(), *designs):
        assert rates["success_probability"] == pytest.approx(0.359985 if layout == "one-plate" else 0.38867, abs=5e-6)


def test_no_bound_is_given_for_one_change_point():
    for command in (["predict"], ["run", "--db", "x.db"]):
        arguments = [*command, CONFIGS / "demo.yaml", "--set", "run.change_point=1"]
        assert "bound" not in cli(*arguments).stdout
    assert cli_json("predict", CONFIGS / "demo.yaml", "--set", "run.change_point=1")["global_bound"] is None
    assert qcp_lab.analyze("x.db")[0].success.global_bound is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_a_calibration_does_not_choose_the_design(seed):
    truth = {"visibility": 0.98, "efficiency": {"zero": 0.3, "phi": 0.5, "inconclusive": 0.4}}
    hidden = config(6, 0.5, mock=truth, calibration__photons=3000, run__seed=seed)
    qcp_lab.calibrate(hidden)
    (found,) = qcp_lab.predict(hidden, max_wrong_share=0.016)
    best = found.recommended
    keys = {"protocol__guard": best.guard, "run__balance_detectors": True, "calibration__use": "none"}
    (true,) = qcp_lab.predict(
        config(6, 0.5, bench=truth | {"layout": best.layout, "zero_port": best.zero_port}, **keys)
    )
    assert true.wrong_share <= 0.016
    # Without leakage the port makes no difference, and the share is 2.02 % with either.
    for design in found.choices:
        if (design.layout, design.guard) == ("two-plate", None):
            assert design.wrong_share == pytest.approx(0.0202, abs=4 * design.wrong_share_error)


def test_predict_takes_a_list_for_n():
    # From the everyday parts' table: the wrong rate without a guard, with detector 0 reflected.
    flags = ("--set", "protocol.guard=null", "--set", "bench.zero_port=reflected", "--set", "bench.dark_rate_hz=0")
    realistic = CONFIGS / "realistic.yaml"
    for lengths in (("--n", "31,200"), ("--n", 31, "--n", 200), ("--set", "protocol.n=[31, 200]")):
        sweep = cli_json("predict", realistic, *flags, *lengths)["sweep"]
        assert [(one["n"], round(one["wrong_probability"], 3)) for one in sweep] == [(31, 0.080), (200, 0.353)]
    assert "whole numbers" in cli_json("predict", realistic, "--n", "8,x", exit_code=2)["error"]
    (short, _) = qcp_lab.predict(realistic, n=[8, 16])
    at_the_limit = qcp_lab.load_config(
        realistic, {"protocol.n": 8, "bench.phase_error_deg": short.phase_error_allowed_deg}
    )
    assert qcp_lab.predict(at_the_limit)[0].wrong_share == pytest.approx(0.02, abs=1e-4)
