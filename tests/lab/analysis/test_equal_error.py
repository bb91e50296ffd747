"""Confirmed and tuned runs, and the advantage at equal error."""

import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qcp_lab
import qcp_protocols as qp
from helpers import CONFIGS, cli, cli_json, config, counts, plausible

LOG = "logs/qcp.db"
CUBE = {
    "layout": "one-plate",
    "efficiency": {"conclusive": 0.6, "inconclusive": 0.55},
    "leakage": {"transmitted": 1e-3, "reflected": 1e-2},
}
LEAKY = CUBE | {"leakage": {"transmitted": 0.03, "reflected": 0.02}}
PAIR = {"protocol__feed_forward": [True, False], "bench": CUBE}


def by_the_policy(result, confirm):
    """The verdicts of its photons, each trial taken as far as this policy goes."""
    policy, verdicts = qp.Policy(overlap=0.5, strengths=[2] * (result.n - 1), guard=result.guard, confirm=confirm), []
    for _, outcomes in result.by_photon().groupby("trial").outcome:
        policy.reset()
        assert any(policy.observe(outcome) for outcome in outcomes.cat.codes)
        verdicts.append(policy.verdict or 0)
    return verdicts


@pytest.mark.parametrize("schedule", ["stream", "batched"])
def test_a_confirmed_run_has_the_reference_rates(schedule):
    keys = {"protocol__guard": 4, "protocol__confirm": 3, "protocol__tilt_deg": {"probing": -0.8, "waiting": 0.2}}
    (run,) = qcp_lab.run(config(8, 0.5, bench=CUBE, **keys, run__trials=40_000, run__schedule=schedule))
    assert plausible(run.correct, run.trials, 0.372239358)
    assert plausible(run.wrong, run.trials, 0.002207152)
    assert run.score.measured == pytest.approx((run.correct - 10 * run.wrong) / run.trials)
    assert run.score.low < 0.372239358 - 0.02207152 < run.score.high
    assert (run.feed_forward_violations, "that many photons late" in " ".join(run.notes)) == (0, True)


@pytest.mark.parametrize("source", [LOG, "t.csv"])
def test_a_log_is_scored_again_under_a_smaller_m(source):
    (run,) = qcp_lab.run(config(12, 0.5, bench=LEAKY, protocol__guard=3, protocol__confirm=4, run__trials=1000))
    qcp_lab.export(LOG, "t.csv")
    assert counts(qcp_lab.analyze(source)[0]) == counts(run)
    for confirm in (0, 2):
        (again,) = qcp_lab.analyze(source, overrides={"protocol.confirm": confirm}, level=1e-4)
        assert again.by_trial().verdict.tolist() == by_the_policy(run, confirm)
        assert (again.agrees, again.wrong > run.wrong, again.post_selected) == (True, True, True)
        assert "chosen after the run" in " ".join(again.notes)
    with pytest.raises(qcp_lab.InputError, match=r"Only a smaller one|confirmation of 5"):
        qcp_lab.analyze(source, overrides={"protocol.confirm": 5})


def test_a_foreign_table_of_detectors_is_confirmed():
    # A false φ, which the 0 after it shows up; then a change at 5. And a change at 1 that no 0 contradicts.
    clicks = {(1, 5): "cciccii", (2, 1): "cii"}
    rows = [
        f"{trial},{k},{position},{'conclusive' if click == 'c' else 'inconclusive'}"
        for (trial, k), some in clicks.items()
        for position, click in enumerate(some, start=1)
    ]
    head = "# n: 9\n# overlap: 0.5\n# confirm: 2\n# bench.layout: one-plate\ntrial,change_point,position,detector\n"
    Path("t.csv").write_text(head + "\n".join(rows))
    (result,) = qcp_lab.analyze("t.csv")
    assert result.by_photon().outcome.tolist() == ["phi", "0", "I", "0", "phi", "I", "I", "phi", "I", "I"]
    assert result.by_trial().verdict.tolist() == [5, 1]


def test_tags_are_refused_by_name():
    Path("tags.csv").write_text("1000,1\n2000,2\n")
    tags = {"channels": {"herald": 1, "zero": 2, "phi": 3, "inconclusive": 4, "trial_start": 5}}
    with pytest.raises(qcp_lab.InputError, match=r"time tags.*protocol\.confirm"):
        qcp_lab.analyze("tags.csv", config=config(protocol__confirm=2, analysis__tags=tags))


def test_resume_keeps_what_was_chosen(monkeypatch):
    with suppress(qcp_lab.RunInterrupted):
        qcp_lab.run(
            config(8, 0.5, bench=CUBE, protocol__tune=True),
            progress=lambda now: now.trials and signal.raise_signal(signal.SIGINT),
        )
    monkeypatch.setattr("qcp_lab._planning.setup.tuned", None)
    (run,) = qcp_lab.resume(LOG)
    assert (run.trials, run.guard, run.confirm, run.tilt_deg) == (2000, 4, 3, {"probing": -0.8, "waiting": 0.2})


def test_it_is_the_difference_of_the_scores_and_a_paired_t_test():
    keys = {"run__trials": 20_000, "run__round_trials": 1000, "run__lost_photon": "inconclusive"}
    drifting = {"mock__drift_deg_per_hour": {"analyzer": 10}, "protocol__wrong_costs": 12}
    runs = qcp_lab.run(config(8, 0.5, **PAIR, protocol__tune=True, **keys, **drifting))
    tables = [run.by_trial() for run in runs]
    scores = [np.where(one.verdict == one.change_point, 1, -12 * (one.verdict > 0)) for one in tables]
    rounds = [one.reshape(20, 1000).mean(axis=1) for one in scores]
    (found,) = qcp_lab.advantages(runs)
    by_counting = np.sqrt(sum(one.var() / len(one) for one in scores))
    assert found.at_equal_error.difference == pytest.approx(scores[0].mean() - scores[1].mean())
    assert found.at_equal_error.error == pytest.approx(max(stats.sem(rounds[0] - rounds[1]), by_counting))
    assert found.finding.startswith("At n = 8 and nominal c = 0.5, the simulated advantage at equal error is")


@pytest.mark.slow
def test_the_prediction_and_an_export_give_the_same_advantage():
    pair = config(8, 0.5, **PAIR, protocol__tune=True, run__trials=30_000, run__round_trials=1500)
    (found,), expected = qcp_lab.advantages(qcp_lab.run(pair)), qcp_lab.predict(pair)[0]
    lead = found.at_equal_error
    assert (lead.predicted, abs(lead.difference - lead.predicted) < 4 * lead.error) == (
        pytest.approx(expected.advantage),
        True,
    )
    # An error from the scatter of twenty rounds is itself unsure by a sixth.
    assert lead.predicted / lead.error == pytest.approx(5 * (30_000 / expected.trials_for_5_sigma) ** 0.5, rel=0.4)
    qcp_lab.export_runs(LOG, "tables")
    assert cli_json("analyze", "tables")["advantages"] == [found.to_json()]


@pytest.mark.parametrize("bench", [CUBE, {}])
def test_an_untuned_control_is_always_called_so(bench):
    (found,) = qcp_lab.advantages(qcp_lab.run(config(8, 0.5, **PAIR | {"bench": bench})))
    tuned = qcp_lab.predict(config(8, 0.5, bench=bench, protocol__feed_forward=False, protocol__tune=True))[0]
    success = tuned.balanced["success_probability"] if tuned.balanced else tuned.success_probability
    assert (found.at_equal_error, "not tuned" in found.caveats[0]) == (None, True)
    assert f"predicted to reach P_s {success:.4f}" in found.finding


def test_a_control_whose_tilt_was_fixed_flatters():
    keys = {"protocol__tune": True, "protocol__tilt_deg": {"probing": 0}, "run__trials": 20_000}
    (found,) = qcp_lab.advantages(qcp_lab.run(config(8, 0.5, **PAIR, **keys)))
    assert "is flattered" in found.caveats[0]


def test_a_fixed_change_point_gives_no_advantage():
    fixed = config(8, 0.5, **PAIR, run__change_point=4)
    assert (qcp_lab.advantages(qcp_lab.run(fixed)), qcp_lab.predict(fixed)[0].trials_for_5_sigma) == ([], None)
    assert "chosen for uniform change points" in cli("analyze", LOG, "--verbose").stdout


@pytest.mark.parametrize(("n", "guard", "words"), [(3, None, "not significant"), (8, 1, "WORSE")])
def test_not_significant_is_told_from_worse(n, guard, words):
    (found,) = qcp_lab.advantages(qcp_lab.run(config(n, 0.5, **PAIR, protocol__guard=guard, run__trials=10_000)))
    assert [one for one in ("not significant", "WORSE") if one in found.finding] == [words]


def test_predict_says_what_a_fixed_key_costs_the_control():
    keys = ["protocol.tune=true", "protocol.feed_forward=[true,false]", "protocol.confirm=0"]
    arguments = ["predict", CONFIGS / "one-plate.yaml", *(f"--set={key}" for key in keys)]
    run = cli_json(*arguments)["sweep"][0]
    # Both from an independent calculation.
    assert (run["advantage"], run["advantage_if_fully_tuned"]) == pytest.approx((0.0114, -0.0475), abs=2e-4)
    assert "flatters the advantage" in cli(*arguments).stdout


def test_a_table_of_ones_own_is_taken_at_its_word_but_for_its_tuning():
    head = "# n: 3\n# overlap: 0.5\n# bench.layout: one-plate\n# feed_forward: false\n# confirm: 1\n"
    head += "# bench.efficiency: {conclusive: 0.6, inconclusive: 0.55}\n# tilt_deg: {probing: -1, waiting: 0.5}\n"
    rows = "trial,change_point,position,outcome\n1,1,1,phi\n1,1,2,I\n"
    Path("t.csv").write_text(f"{head}# tuned: guard+confirm+tilt_deg\n{rows}")
    (found,) = qcp_lab.analyze("t.csv")
    assert (found.tuned, found.tilt_deg) == ([], {"probing": -1, "waiting": 0.5})
    assert found.used["bench"]["efficiency"] == CUBE["efficiency"]
    assert "chosen after the run" in str(qcp_lab.analyze("t.csv", overrides={"protocol.confirm": 0})[0].notes)


def test_a_shorter_confirmation_does_not_deny_the_retries():
    qcp_lab.run(config(8, 0.5, bench=CUBE, protocol__confirm=3))
    runs = qcp_lab.analyze(LOG, overrides={"protocol.confirm": 1})
    text = " ".join([*runs[0].notes, qcp_lab.methods(runs)])
    assert [words in text for words in ("known only in total", "lists no lost", "fixed beforehand")] == [
        True,
        False,
        False,
    ]
