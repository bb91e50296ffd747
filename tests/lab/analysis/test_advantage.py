"""The control, sweeps that take turns, and the advantage."""

import json
import re
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qcp_lab
from helpers import CONFIGS, cli, cli_json, config, example, plausible, start, wait_for
from kit import KIT

BOTH = {"protocol__feed_forward": [True, False]}
IN_TURNS = BOTH | {"run__round_trials": 100}
UNEQUAL = {"zero": 0.22, "phi": 0.3, "inconclusive": 0.2}
# At n = 8 and c = 0.5.
BEST, BEST_CONTROL = 0.388671875, 0.3515625


def blind_rows(strengths, c, trials, seed=0):
    """A lab's own control, on a perfect bench."""
    rng, rows = np.random.default_rng(seed), []
    for trial in range(1, trials + 1):
        k = int(rng.integers(1, len(strengths) + 2))
        for j, x in enumerate(strengths, start=1):
            outcome = "I" if rng.random() < (c / x if j >= k else c * x) else "phi" if j >= k else "0"
            rows.append((trial, k, j, x, outcome))
            if outcome == "phi":
                break
    return pd.DataFrame(rows, columns=["trial", "change_point", "position", "strength", "outcome"])


@pytest.mark.parametrize("schedule", ["stream", "batched"])
@pytest.mark.parametrize("layout", ["one-plate", "two-plate", "three-plate"])
def test_a_control_on_every_layout(layout, schedule):
    keys = {"bench__layout": layout, "run__schedule": schedule, "protocol__guard": 1, "run__trials": 10_000}
    (run,) = qcp_lab.run(config(7, 0.5, protocol__feed_forward=False, **keys))
    assert plausible(run.correct, 10_000, (2 * 0.75 + 2 * 0.75**2) / 7)
    assert (run.wrong, run.guard, run.feed_forward_violations, run.to_json()["feed_forward"]) == (0, None, 0, False)
    assert (run.by_photon().groupby("position").strength.nunique() == 1).all()
    assert "never guarded" in " ".join(run.notes)
    assert qcp_lab.analyze("logs/qcp.db", overrides={"protocol.guard": 2})[0].guard is None


def test_the_reference_control_on_a_cube():
    (found,) = qcp_lab.predict(config(31, 0.5, bench=KIT, protocol__feed_forward=False, protocol__guard=4))
    assert (found.success_probability, found.wrong_probability) == pytest.approx((0.306633397, 0.007281243), abs=1e-9)


def test_a_labs_own_control_table():
    rows = blind_rows([1.0] * 5, 0.3, 3000).to_csv(index=False)
    Path("bare.csv").write_text("# n: 6\n# overlap: 0.3\n# strategy: symmetric\n" + rows)
    assert "If this is a control" in " ".join(qcp_lab.analyze("bare.csv")[0].notes)
    Path("t.csv").write_text("# feed_forward: false\n" + Path("bare.csv").read_text())
    (result,) = qcp_lab.analyze("t.csv")
    assert (result.feed_forward_violations, result.p_value > 1e-4) == (0, True)
    assert result.success.predicted == pytest.approx((2 * 0.7 + 4 * 0.7**2) / 6)


def test_the_audit_holds_a_control_to_its_own_strengths():
    (run,) = qcp_lab.run(config(6, 0.3, protocol__strategy="symmetric"))
    photons, control = run.by_photon(), config(6, 0.3, protocol__strategy="symmetric", protocol__feed_forward=False)
    photons.to_csv("t.csv", index=False)
    photons.drop(columns="strength").to_csv("blind.csv", index=False)
    (audited,), (fitted,) = (qcp_lab.analyze(name, config=control) for name in ("t.csv", "blind.csv"))
    assert audited.feed_forward_violations == (photons.strength == 0.3).sum()
    assert [(one.diagnosis[0].parameter, one.diagnosis[0].estimate < 0.05) for one in (audited, fitted)] == [
        ("feed_forward", True)
    ] * 2


@pytest.mark.slow
def test_a_sweep_has_one_run_for_each_combination():
    lists = {"protocol__strategy": ["optimal", "Projective"], **BOTH}
    runs = qcp_lab.run(config([3, 5], [0.4, 0.6], **lists, run__trials=50))
    assert len({(run.n, run.overlap, run.strategy, run.feed_forward) for run in runs}) == len(runs) == 16
    table = qcp_lab.angle_table(config([3, 5], 0.4, **lists))
    assert len(table.groupby(["n", "strategy", "feed_forward"])) == 8


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"protocol__n": list(range(2, 40)), "protocol__overlap": [0.5] * 20, **BOTH}, "38 × 20 × 2 = 1,520 runs"),
        ({"protocol__strategy": ["optimal", "fixd"]}, "Did you mean fixed"),
        ({"protocol__n": [4, 8], "run__change_point": 6}, "between 1 and 4"),
        ({"protocol__n": [3, 4], "protocol__strategy": [1, 1]}, "lists 2 strengths"),
        ({"protocol__guard": "atuo"}, "Did you mean auto"),
        ({"run__measure_overlap": True, "bench__heralded": False}, "needs a herald"),
    ],
)
def test_a_sweep_that_cannot_be_is_refused(keys, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        config(**keys)


@pytest.mark.parametrize(("c", "share"), [(0.3, 0.02), (0.5, 0.02), (0.8, 0.05), (0.5, 1e-4)])
def test_guard_auto_takes_the_best_of_all_guards(c, share):
    def predicted(guard):
        return qcp_lab.predict(
            example("realistic", protocol={"n": 14, "overlap": c, "guard": guard, "max_wrong_share": share})
        )[0]

    every = [predicted(guard) for guard in (None, *range(1, 13))]
    within = [one for one in every if one.wrong_share <= share] or [min(every, key=lambda one: one.wrong_share)]
    assert predicted("auto").success_probability == max(one.success_probability for one in within)


def test_a_guard_that_auto_chose_stays_in_the_analysis():
    runs = qcp_lab.run(example("realistic", protocol={"n": 16, "overlap": [0.3, 0.6], "guard": "auto"}))
    again = qcp_lab.analyze("qcp.db", overrides={"bench.visibility": 1})
    assert [(run.guard, run.guard_chosen_after_run) for run in again] == [(None, False), (runs[1].guard, False)]
    assert runs[1].guard


@pytest.mark.slow
def test_runs_take_turns_in_a_new_order_and_a_stop_leaves_them_a_round_apart():
    saves, seen = [], []

    def watch(now):
        seen.append(now.sweep_done / now.sweep_total)
        if now.trials and (now.run_id, now.trials) not in saves:
            saves.append((now.run_id, now.trials))
            if len(saves) == 30:
                signal.raise_signal(signal.SIGINT)

    sweep = config([4, 6], 0.5, **IN_TURNS, run__trials=1050)
    with pytest.raises(qcp_lab.RunInterrupted) as stop:
        qcp_lab.run(sweep, progress=watch)
    assert sorted(run.trials for run in stop.value.runs) == [700, 700, 800, 800]
    runs = qcp_lab.resume("logs/qcp.db", progress=watch)
    assert [(run.trials, run.status) for run in runs] == [(1050, "completed")] * 4
    rounds = [saves[first : first + 4] for first in range(0, 44, 4)]
    assert all(len({trials for _, trials in one}) == 1 for one in rounds)
    assert len({tuple(run_id for run_id, _ in one) for one in rounds}) > 4
    assert (seen == sorted(seen), seen[-1]) == (True, 1)
    # Each has only its own time on the bench.
    (alone,) = qcp_lab.run(config(6, 0.5, run__trials=1050, run__block_trials=100), database="alone.db")
    assert runs[2].bench_time_s == pytest.approx(alone.bench_time_s, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_stop_in_the_last_round_names_the_run_that_is_short(seed):
    def stop_at_the_first_target(now):
        if now.trials == now.target:
            raise KeyboardInterrupt

    sweep = config(4, 0.5, **BOTH, run__trials=200, run__round_trials=100, run__seed=seed)
    with pytest.raises(qcp_lab.RunInterrupted) as stop:
        qcp_lab.run(sweep, progress=stop_at_the_first_target)
    short, whole = sorted(stop.value.runs, key=lambda run: run.trials)
    assert f"--run {short.run_id}`" in str(stop.value)
    assert "200 of 200" not in " ".join(whole.notes)
    assert "not reached" not in qcp_lab.methods(whole)
    assert "later resumed" in qcp_lab.methods(qcp_lab.resume("logs/qcp.db"))


@pytest.mark.slow
def test_a_kill_in_the_middle_of_a_round():
    def saved():
        try:
            with closing(sqlite3.connect("file:k.db?mode=ro", uri=True)) as log:
                rows = log.execute("SELECT qcp_progress FROM runs WHERE qcp_kind = 'photons'")
                return [json.loads(row[0])["trials"] for row in rows]
        except sqlite3.Error:
            return []

    keys = ["protocol.n=8", "run.trials=3000", "run.round_trials=50", "calibration.photons=1000"]
    with start("run", CONFIGS / "advantage.yaml", "--db", "k.db", *(f"--set={key}" for key in keys)) as process:
        wait_for(lambda: sum(saved()) > 500)
        before = saved()
        process.kill()
    left = [run.trials for run in qcp_lab.analyze("k.db")]
    assert (max(left) - min(left) <= 50, sum(left) < 18_000) == (True, True)
    assert all(now >= then for now, then in zip(left, before, strict=True))
    found = cli_json("resume", "k.db")
    assert [run["trials"] for run in found["runs"]] == [3000] * 6
    assert [one["interleaved"] for one in found["advantages"]] == [True] * 3


@pytest.mark.slow
def test_the_advantage_is_of_the_balanced_rates():
    runs = qcp_lab.run(config(8, 0.5, **BOTH, run__round_trials=2000, run__trials=40_000, bench__efficiency=UNEQUAL))
    (found,) = qcp_lab.advantages(runs)
    assert (found.predicted, found.best_control) == pytest.approx((BEST - BEST_CONTROL, BEST_CONTROL))
    assert abs(found.difference - found.predicted) < 4 * found.error < 0.015
    assert (found.interleaved, found.balanced, found.sigma > 5) == (True, True, True)
    assert all(words in found.finding for words in ("simulated", "on this bench", "% wrong, against", "0.3516"))
    for run in runs:
        qcp_lab.export("logs/qcp.db", f"{run.run_id}.csv", run_id=run.run_id)
    (again,) = qcp_lab.advantages(qcp_lab.analyze([f"{run.run_id}.csv" for run in runs]))
    assert (again.interleaved, again.low) == (True, pytest.approx(found.low))


@pytest.mark.slow
def test_the_efficiencies_error_is_common_to_both():
    def found(**efficiencies):
        overrides = {"bench.efficiency": UNEQUAL | efficiencies, "bench.efficiency_error": {"phi": 0.003}}
        return qcp_lab.advantages(qcp_lab.analyze("logs/qcp.db", overrides=overrides))[0]

    qcp_lab.run(config(8, 0.5, **BOTH, run__trials=40_000, bench__efficiency=UNEQUAL))
    assert found().systematic_error == pytest.approx(abs(found(phi=0.303).difference - found().difference), rel=0.15)
    assert found().systematic_error < found().run.balanced.systematic_error / 2


@pytest.mark.slow
def test_a_drift_fakes_an_advantage_only_where_the_runs_do_not_take_turns():
    # With these strengths the bit changes nothing. The drift lowers P_s.
    same = {"protocol__strategy": [1, 0.5], "mock__drift_deg_per_hour": {"tap": -2000}, "run__schedule": "stream"}
    quick = {"bench__move_s": 0, "bench__speed_deg_s": 1e9, "run__trials": 40_000}
    (apart,) = qcp_lab.advantages(qcp_lab.run(config(3, 0.5, **same, **quick, **BOTH)))
    assert (apart.sigma > 4, apart.interleaved, "did not alternate" in apart.finding) == (True, False, True)
    (turns,) = qcp_lab.advantages(qcp_lab.run(config(3, 0.5, **same, **quick, **BOTH, run__round_trials=2000)))
    assert abs(turns.sigma) < 3.5


@pytest.mark.slow
def test_the_scatter_between_rounds_takes_over_from_the_counting_error():
    wobbling = {"mock__drift_deg_per_hour": {"prepare": 30_000}, "run__round_trials": 500, "run__trials": 10_000}
    runs = qcp_lab.run(config(8, 0.5, **BOTH, **wobbling))
    (found,) = qcp_lab.advantages(runs)
    ours, theirs = (
        run.by_trial().eval("verdict == change_point").to_numpy().reshape(20, -1).mean(axis=1) for run in runs
    )
    assert (found.from_scatter, found.error) == (True, pytest.approx((ours - theirs).std(ddof=1) / 20**0.5))
    # A referee's paired t-test of the rounds gives the same interval and significance.
    referee = stats.ttest_rel(ours, theirs)
    assert (found.low, found.high) == pytest.approx(tuple(referee.confidence_interval()))
    assert abs(found.sigma) == pytest.approx(stats.norm.isf(referee.pvalue / 2))
    assert found.degrees_of_freedom == referee.df == 19
    assert all("Student's t with 19 degrees" in text for text in (found.finding, qcp_lab.methods(runs)))


def test_the_methods_say_where_the_advantage_holds_and_give_both_wrong_rates():
    leaky = {"bench__visibility": 0.9, "run__trials": 1000}
    run, control = qcp_lab.run(config(6, 0.5, **BOTH, **leaky))
    text = qcp_lab.methods([run, control, *qcp_lab.run(config(6, 0.3, **leaky))])
    assert "At n = 6 and nominal c = 0.5, the difference from the untuned control was" in text
    assert f"was {run.wrong / 10:.2f} % with feed-forward, and {control.wrong / 10:.2f} % in the control" in text


def test_a_control_that_never_names_some_change_points_says_so():
    def said(n, feed_forward):
        keys = {"protocol__strategy": "projective", "protocol__feed_forward": feed_forward, "run__trials": 2000}
        (run,) = qcp_lab.run(config(n, 0.5, **keys))
        has_gaps = (run.by_trial().query("verdict == change_point").change_point.nunique() < n) and not feed_forward
        return [
            ("never named by the control" in text) == has_gaps for text in (" ".join(run.notes), qcp_lab.methods(run))
        ]

    assert said(8, False) == said(8, True) == said(2, False) == [True, True]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bench__visibility": 0.9}, "the bench as believed"),
        ({"run__lost_photon": "inconclusive"}, "the rule for lost"),
    ],
)
def test_only_like_is_compared_with_like(keys, words):
    qcp_lab.run(config(run__trials=200))
    qcp_lab.run(config(run__trials=200, protocol__feed_forward=False, **keys))
    assert cli_json("analyze", "logs/qcp.db")["advantages"] == []
    assert cli("analyze", "logs/qcp.db", "--verbose").stdout.count(f"they differ in {words}") == 1


def test_runs_that_are_left_without_a_control_are_named():
    qcp_lab.run(config(run__trials=200, **BOTH))
    later = [qcp_lab.run(config(run__trials=200, run__seed=seed, bench__visibility=0.9))[0] for seed in (1, 2)]
    control = next(run for run in qcp_lab.analyze("logs/qcp.db") if not run.feed_forward)
    printed = " ".join(cli("analyze", "logs/qcp.db", "--verbose").stdout.split())
    pair = f"Runs {later[0].run_id} and {later[1].run_id} cannot be compared with run {control.run_id}"
    assert (f"{pair}: they differ in the bench as believed." in printed, printed.count("be compared")) == (True, 1)


def test_a_repeated_sweep_is_compared_with_its_own_control():
    for seed in (1, 2):
        qcp_lab.run(config(4, 0.5, **BOTH, run__seed=seed, run__trials=200))
    ids = [run.run_id for run in qcp_lab.analyze("logs/qcp.db")]
    # An hour for each run, and the second sweep straight after the first.
    with closing(sqlite3.connect("logs/qcp.db")) as log, log:
        for hour, run_id in enumerate(ids):
            log.execute("UPDATE runs SET run_timestamp = ? WHERE run_id = ?", (1.7e9 + 3600 * hour, run_id))
    cli("export", "logs/qcp.db", "--all", "--output", "tables")
    for source in ("logs/qcp.db", "tables"):
        pairs = [one["run_ids"] + one["control_ids"] for one in cli_json("analyze", source)["advantages"]]
        assert pairs == [ids[:2], ids[2:]]


def test_long_names_cost_neither_a_side_of_a_pair_nor_the_mark_of_a_control():
    qcp_lab.run(config(4, [0.35, 0.45], **BOTH, run__trials=200), database="a-whole-night.db")
    cli("export", "a-whole-night.db", "--all", "--output", "tables")
    printed = cli("analyze", "tables").stdout
    pairs, runs = printed.split("4 SIMULATED runs")
    assert all(file.name in pairs for file in Path("tables").iterdir())
    assert len(re.findall(r"0\.[34]5 +yes +0\.", runs)) == 2
    assert max(map(len, printed.splitlines())) <= 80


def test_a_run_that_disagrees_still_gives_its_balanced_rates():
    (run,) = qcp_lab.run(config(4, 0.5, bench__efficiency=UNEQUAL, mock__visibility=0.8, run__trials=2000))
    printed = cli("analyze", "logs/qcp.db").stdout
    assert ("DISAGREE" in printed, "Balanced wrong rate:" in printed) == (True, True)
    assert f"Balanced P_s: {run.balanced.measured:.4f}" in printed


@pytest.mark.slow
def test_pools_are_compared_night_by_night():
    for seed in (1, 2):
        qcp_lab.run(config(8, 0.5, **IN_TURNS, run__seed=seed, run__trials=600, bench__efficiency=UNEQUAL))
    runs = qcp_lab.analyze("logs/qcp.db", level=1e-4)
    ids = [run.run_id for run in runs]
    assert [(one.run_ids, one.control_ids) for one in qcp_lab.advantages(runs)] == [
        ([ids[0]], [ids[1]]),
        ([ids[2]], [ids[3]]),
    ]
    (pooled,) = qcp_lab.advantages(runs, pool=True)
    assert (pooled.run_ids, pooled.control_ids, pooled.interleaved) == (ids[::2], ids[1::2], True)
    assert f"efficiency-pool{ids[0]}" in qcp_lab.figures(runs, pool=True)


def test_d_of_k_is_balanced():
    (run,) = qcp_lab.run(config(4, 0.5, run__trials=100_000, bench__efficiency=UNEQUAL))
    table, ideal = run.by_change_point(), [0.625, 0.25, 0.25, 0.625]
    assert table.balanced_predicted.tolist() == pytest.approx(ideal)
    assert table.balanced_measured.tolist() == pytest.approx(ideal, abs=0.014)
    assert abs(table.measured - ideal).max() > 0.05


def test_predict_gives_the_trials_for_five_sigma():
    found = cli_json("predict", "--n", 8, "--overlap", 0.5, "--set", "protocol.feed_forward=[true,false]")
    variance = BEST * (1 - BEST) + BEST_CONTROL * (1 - BEST_CONTROL)
    assert found["trials_for_5_sigma"] == pytest.approx(25 * variance / (BEST - BEST_CONTROL) ** 2, abs=1)
    assert [one["best_control"] for one in found["sweep"]] == pytest.approx([BEST_CONTROL] * 2)


def test_the_methods_name_no_ids_and_give_the_parts():
    sweep = example("realistic", protocol={"n": [4, 6], "overlap": 0.5, "feed_forward": [True, False]}, run__trials=300)
    runs = qcp_lab.run(sweep)
    text, pairs = qcp_lab.methods(runs, pool=True), {n: [run for run in runs if run.n == n] for n in (4, 6)}
    assert not re.search(r"[Rr]uns? \d", text)
    gains = sorted(run.balanced.measured - control.balanced.measured for run, control in pairs.values())
    assert f"the difference from the untuned control was {gains[0]:.4f} to {gains[1]:.4f}, with" in text
    assert all(
        words in text for words in ("nominal visibility was 0.99", "0.55 (phi)", "nominal overlap", "not measured")
    )


@pytest.mark.slow
def test_where_losses_count_the_control_allows_for_them():
    lossy = {"run__lost_photon": "inconclusive", "bench__efficiency": 0.1}
    run, control = qcp_lab.run(config(4, 0.3, **BOTH, **lossy))
    # Only the two ends need a single click, and both can have it at their best.
    assert control.success.predicted >= 2 * 0.1 * (1 - 0.3**2) / 4 > run.success.predicted
    qcp_lab.export("logs/qcp.db", "t.csv", run_id=control.run_id)
    (again,) = qcp_lab.analyze("t.csv", overrides={"bench.efficiency": 0.5})
    assert (again.strategy, again.feed_forward_violations) == ("optimal", 0)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"protocol__strategy": "fixed"}, "allows a better control"),
        ({"protocol__guard": 1}, "guard withheld over 5 %"),
    ],
)
def test_what_flatters_or_costs_the_advantage_is_said(keys, words):
    assert words in qcp_lab.advantages(qcp_lab.run(config(8, 0.5, **BOTH, **keys)))[0].finding
    assert words not in qcp_lab.advantages(qcp_lab.run(config(8, 0.5, **BOTH)))[0].finding


@pytest.mark.parametrize(("wrong", "control_wrong"), [(38, 15), (38, 18), (30, 20), (9, 0), (2, 0)])
def test_more_wrong_verdicts_are_noticed_though_the_intervals_overlap(wrong, control_wrong):
    def with_wrong(run, count):
        low, high = stats.binomtest(count, 20_000).proportion_ci()
        return replace(run, wrong_rate=replace(run.wrong_rate, measured=count / 20_000, low=low, high=high))

    (found,) = qcp_lab.advantages(qcp_lab.run(config(4, 0.5, **BOTH, run__trials=50)))
    sides = {"run": with_wrong(found.run, wrong), "control": with_wrong(found.control, control_wrong)}
    differ = stats.fisher_exact([[wrong, 20_000 - wrong], [control_wrong, 20_000 - control_wrong]]).pvalue < 0.05
    assert ("a higher wrong rate" in replace(found, low=0.01, **sides).finding) == differ


@pytest.mark.slow
def test_a_clear_loss_to_the_best_control_is_not_called_unclear():
    # At n = 8 and c = 0.3, two plates reach about 0.45, and strengths of 1 throughout give a control over 0.5.
    kit = {"bench__layout": "one-plate", "bench__efficiency": 0.5, "run__trials": 20_000}
    (found,) = qcp_lab.advantages(qcp_lab.run(config(8, 0.3, **BOTH, **kit)))
    assert ("but not the best" in found.finding, "within error" in found.finding) == (True, False)
    tied, beaten = (replace(found, best_control=found.success - lead).finding for lead in (0, 0.05))
    assert ("but not the" in tied, "ties within error" in tied, "perfect bench" in beaten) == (False, True, False)


@pytest.mark.slow
def test_a_sweep_gives_the_balanced_interval_and_says_once_what_its_runs_share():
    runs = qcp_lab.run(config(8, 0.5, **BOTH, bench__efficiency=UNEQUAL, run__schedule="batched"))
    printed = cli("analyze", "logs/qcp.db", "--verbose").stdout
    for balanced in (run.to_json()["balanced"] for run in runs):
        assert "{measured:.4f} ({low:.4f}-{high:.4f})".format(**balanced) in printed
    text = qcp_lab.methods(runs)
    assert text.count("trials were taken in blocks") == 1
    assert "with feed-forward, each setting followed from the last outcome" in text


@pytest.mark.slow
def test_runs_at_different_measured_overlaps_are_not_compared():
    for fed, gain in ((True, 1.02), (False, 0.98)):
        qcp_lab.run(config(8, 0.5, protocol__feed_forward=fed, mock__gain={"prepare": gain}, run__measure_overlap=True))
    assert "differ in the overlap that was measured" in cli("analyze", "logs/qcp.db", "--verbose").stdout


def test_efficiencies_can_be_too_unsure_for_five_sigma():
    unsure = config(8, 0.5, **BOTH, bench__efficiency=0.2, bench__efficiency_error=0.04)
    assert qcp_lab.predict(unsure)[0].trials_for_5_sigma is None


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one-plate", "two-plate"])
def test_the_trials_for_five_sigma_are_for_the_balanced_p_s(layout):
    """That comes from every photon, so a count of verdicts would ask for about three times too many."""
    keys = {**BOTH, "bench__layout": layout, "bench__efficiency": 0.3, "run__schedule": "batched"}
    needed = qcp_lab.predict(config(8, 0.5, **keys))[0].trials_for_5_sigma
    (found,) = qcp_lab.advantages(qcp_lab.run(config(8, 0.5, **keys, run__trials=25 * needed)))
    # The run takes its error from its own counts, each of which is good to about 1 %.
    assert found.predicted / found.error == pytest.approx(25, rel=0.04)


@pytest.mark.slow
def test_the_paper_files_give_the_guards_that_were_used_and_the_significance():
    keys = {**BOTH, "protocol__guard": "auto", "bench__visibility": 0.99, "bench__zero_port": "transmitted"}
    short, short_control, long, _ = runs = qcp_lab.run(config([3, 31], 0.5, **keys, run__trials=300))
    assert (short.guard, bool(long.guard)) == (None, True)
    assert "withheld" not in qcp_lab.methods([short, short_control])
    assert f"At n = 31 and c = 0.5, the run had g = {long.guard}." in qcp_lab.methods(runs)
    sigma = f"{qcp_lab.advantages([short, short_control])[0].sigma:.1f}"
    assert f"significance of {sigma} standard" in qcp_lab.methods([short, short_control])
    qcp_lab.write_table(runs, "t.tex")
    assert rf"${sigma}\sigma$" in Path("t.tex").read_text()


def test_predict_says_when_no_guard_reaches_the_wrong_share():
    keys = ["protocol.n=31", "protocol.overlap=0.45", "protocol.max_wrong_share=0.002"]
    keys += ["protocol.tune=false", "protocol.guard=auto"]
    printed = cli("predict", CONFIGS / "advantage.yaml", *(f"--set={key}" for key in keys)).stdout
    assert ("the wrong share is above 0.2 %" in printed, "never" in printed, "three times" in printed) == (
        True,
        True,
        False,
    )
