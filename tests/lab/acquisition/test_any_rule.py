"""A plan with a random rule is run, stored, read back and predicted as a plain walk through its tables says."""

from dataclasses import replace

import numpy as np
import pytest

import qcp_lab
from helpers import config, example, plausible
from machines import brute_force, random_rule, settings_along, walk
from qcp_lab._planning.setup import Setup, load_setup
from qcp_protocols.theory import Machine, Strategy

N, OVERLAP, TRIALS = 6, 0.4, 1500
STRENGTHS = np.array([OVERLAP, 1.0, 1.7, 2.5])
NOISY = {"efficiency": {"zero": 0.8, "phi": 0.7, "inconclusive": 0.9}, "visibility": 0.7, "multi_photon": 0.1}


@pytest.fixture
def with_a_random_rule(monkeypatch):
    def install(seed):
        rng = np.random.default_rng(seed)
        rule = random_rule(rng)
        rows, row_of = rng.integers(4, size=(3, rule.choices), dtype=np.uint8), rng.integers(3, size=N, dtype=np.uint8)
        strategy = Strategy(name="random", strengths=STRENGTHS, machine=Machine(rule=rule, rows=rows, row_of=row_of))
        usual = Setup.plan
        monkeypatch.setattr(Setup, "plan", lambda *given: replace(usual(*given), strategy=strategy).unrounded())
        return strategy.machine

    return install


def by_hand(response):
    """Only single clicks count under retry."""
    single = response * [1, 1, 1, 0, 0]
    return single / single.sum(axis=-1, keepdims=True)


@pytest.mark.parametrize("schedule", ["stream", "batched"])
@pytest.mark.parametrize("seed", range(12))
def test_it_is_run_stored_and_predicted(seed, schedule, with_a_random_rule, monkeypatch):
    machine, retries = with_a_random_rule(seed), seed % 2
    keys = {"run__schedule": schedule, "run__lost_photon": "retry" if retries else "inconclusive"}
    experiment = config(N, OVERLAP, bench=NOISY, run__trials=TRIALS, **keys)
    qcp_lab.run(experiment)
    plan = load_setup(experiment).plan()
    monkeypatch.undo()
    (result,) = qcp_lab.analyze(experiment.folder / "logs/qcp.db", level=1e-4)

    photons = result.by_photon()
    trials = [one.cat.codes.tolist() for _, one in photons.groupby("trial").outcome]
    settings = [one for trial in trials for one in settings_along(machine, trial, N - 1)]
    assert photons.strength.tolist() == STRENGTHS[settings].tolist()
    verdicts = [walk(machine.rule, trial, N - 1)[1] for trial in trials]
    truths = photons.groupby("trial").change_point.first().tolist()
    assert result.by_trial().verdict.tolist() == verdicts
    assert result.correct == sum(one == truth for one, truth in zip(verdicts, truths, strict=True))

    right, wrong = brute_force(machine, by_hand(plan.response) if retries else plan.response, N - 1)
    assert (result.success.predicted, result.wrong_rate.predicted) == pytest.approx((right.mean(), wrong.mean()))
    assert plausible(result.correct, TRIALS, right.mean())
    assert plausible(result.wrong, TRIALS, max(wrong.mean(), 0))
    ideal = np.array([[[1 - OVERLAP * x, 0, OVERLAP * x], [0, 1 - OVERLAP / x, OVERLAP / x]] for x in STRENGTHS])
    assert result.success.ideal == pytest.approx(brute_force(machine, ideal, N - 1)[0].mean())
    assert (result.agrees, result.feed_forward_violations) == (True, 0)


def test_the_rules_are_of_the_kinds_that_matter():
    rules = [random_rule(np.random.default_rng(seed)) for seed in range(12)]
    assert max(len(rule.after) for rule in rules) == 16
    assert sum((rule.after[rule.start, 1] < 254) and rule.lag.any() for rule in rules) >= 4


@pytest.mark.slow
def test_a_fault_is_diagnosed_under_any_rule(with_a_random_rule):
    with_a_random_rule(0)
    qcp_lab.run(config(N, OVERLAP, mock__offsets_deg={"tap": 5}, run__trials=20_000))
    (result,) = qcp_lab.analyze("logs/qcp.db")
    assert (result.diagnosis[0].parameter, result.diagnosis[0].estimate) == (
        "offsets_deg.tap",
        pytest.approx(5, abs=0.5),
    )


def test_what_cannot_follow_a_rule_refuses_it_by_name(with_a_random_rule):
    with_a_random_rule(1)
    with pytest.raises(qcp_lab.InputError, match=r"sequencer knows only the paper's rule.*random"):
        qcp_lab.run(example("sequencer", protocol__overlap=OVERLAP, run__schedule="hardware"), dry_run=True)
    qcp_lab.run(config(N, OVERLAP, run__trials=10))
    with pytest.raises(qcp_lab.InputError, match="cannot state the rule of the strategy random"):
        qcp_lab.export("logs/qcp.db", "t.csv")
