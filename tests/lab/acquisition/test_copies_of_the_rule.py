"""Whatever steps through trials by code of its own is held against the tables, with random plans and outcomes."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from amaranth.sim import Simulator

import qcp_lab
import qcp_protocols as qp
from helpers import config, table_text
from machines import random_trials, settings_along, walk
from qcp_drivers._gateware.policy import Policy as GatewarePolicy
from qcp_lab._planning.setup import load_setup
from qcp_protocols._theory.rules import MAX_CONFIRM, one_bit_rule
from tag_files import PICOQUANT, analyze, t2, timeline

LABELS = ["0", "phi", "I", "lost", "multi"]
SEEDS = pytest.mark.parametrize("seed", range(6))


def experiment(seed, *, confirms=True):
    """The keys of a config, and its plan. Some positions share a setting, and some are armed at the unarmed one."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 12))
    keys = {
        "protocol__strategy": rng.choice([0.4, 1.0, 2.5, *rng.uniform(0.4, 2.5, 3).round(3)], n - 1).tolist(),
        "protocol__guard": [None, 1, 2][seed % 3],
        "run__lost_photon": ["retry", "inconclusive"][seed % 2],
        "protocol__confirm": int(rng.integers(1, 5)) if confirms and seed else 0,
    }
    return keys, load_setup(config(n, **keys)).plan(), rng


def by_the_tables(plan, trials):
    """Each photon's strength, and each trial's verdict."""
    machine, measured, strengths, verdicts = plan.machine, plan.n - 1, [], []
    for outcomes in trials:
        settings = settings_along(machine, outcomes, measured)
        assert len(settings) == len(outcomes)
        strengths += plan.strategy.strengths[settings].tolist()
        verdicts.append(walk(machine.scoring, outcomes, measured)[1])
    return strengths, verdicts


def found_in(result):
    return result.by_photon().strength.tolist(), result.by_trial().verdict.tolist()


@SEEDS
def test_the_policy(seed):
    _, plan, rng = experiment(seed)
    trials, strengths, verdicts = random_trials(rng, plan.machine.rule, plan.n - 1, 300), [], []
    policy = qp.Policy(overlap=0.4, strengths=plan.strengths, guard=plan.guard, confirm=plan.confirm)
    for outcomes in trials:
        policy.reset()
        strengths += [(policy.strength, policy.observe(outcome))[0] for outcome in outcomes]
        verdicts.append((policy.verdict or 0) if policy.done else None)
    assert (strengths, verdicts) == by_the_tables(plan, trials)


@SEEDS
@pytest.mark.parametrize("schedule", ["stream", "batched"])
def test_the_schedules(seed, schedule):
    keys, plan, _ = experiment(seed)
    noisy = {"efficiency": 0.8, "visibility": 0.5, "multi_photon": 0.2, "offsets_deg": {"prepare": 9}}
    (result,) = qcp_lab.run(config(plan.n, **keys, bench=noisy, run__schedule=schedule, run__trials=300))
    photons = result.by_photon()
    trials = [one.cat.codes.tolist() for _, one in photons.groupby("trial").outcome]
    assert found_in(result) == by_the_tables(plan, trials)


@SEEDS
@pytest.mark.parametrize("kind", ["table", "tags"])
def test_the_readers(seed, kind, monkeypatch):
    monkeypatch.setattr("qcp_lab._analysis.evaluate.diagnose", lambda *_: None)
    keys, plan, rng = experiment(seed, confirms=kind == "table")
    retries = plan.lost_photon == "retry"
    trials = random_trials(rng, plan.machine.rule, plan.n - 1, 200, (0, 0, 1, 2, 2) if retries else (0, 0, 1, 2, 3))
    strengths, verdicts = by_the_tables(plan, trials)
    rows, lost, upcoming = [], Counter(), iter(strengths)
    for number, outcomes in enumerate(trials, start=1):
        for position, outcome in enumerate(outcomes, start=1):
            x, losses = next(upcoming), int(rng.integers(3)) * retries
            rows += [(number, 1, position, x, LABELS[one]) for one in [3] * losses + [outcome]]
            lost[x] += losses
    if kind == "tags":
        result = analyze(t2(timeline(rows, plan.n), PICOQUANT), PICOQUANT, n=plan.n, **keys)
    else:
        Path("t.csv").write_text(table_text(rows, plan.n))
        (result,) = qcp_lab.analyze("t.csv", config=config(plan.n, **keys))
    assert found_in(result) == (strengths, verdicts)
    retried = result._record.tally.retried.sum(axis=(1, 2))
    assert retried.tolist() == [lost[x] for x in plan.strategy.strengths]


@pytest.mark.parametrize("confirm", [0, 1, 2, MAX_CONFIRM, *np.random.default_rng(0).integers(3, 31, 3).tolist()])
def test_the_gateware(confirm):
    """Its model, and the reader of its log, are held against the gateware in test_logic.py."""
    rng, rule = np.random.default_rng(confirm), one_bit_rule(None, confirm)
    measured = confirm + int(rng.integers(6, 12))
    # A 0 is so rare that many waits run out, and many do not.
    trials = random_trials(rng, rule, measured, 40, [0, 0, 0] + [1, 2, 2, 3, 4] * (1 + confirm // 2))
    policy, seen = GatewarePolicy(), []

    async def pulse(ctx, *signals):
        for level in (1, 0):
            for signal in signals:
                ctx.set(signal, level)
            await ctx.tick()
        await ctx.tick().repeat(2)

    async def play(ctx):
        ctx.set(policy.last_position, measured)
        ctx.set(policy.confirm, confirm)
        for outcomes in trials:
            await pulse(ctx, policy.begin)
            memories = []
            for outcome in outcomes:
                memories.append(None if ctx.get(policy.done) else ctx.get(policy.armed))
                await pulse(ctx, policy.observe, *{0: [policy.saw_zero], 1: [policy.saw_phi]}.get(outcome, []))
            seen.append((memories, ctx.get(policy.done), ctx.get(policy.names_a_change)))

    simulator = Simulator(policy)
    simulator.add_clock(1e-8)
    simulator.add_testbench(play)
    simulator.run()
    walks = [walk(rule, one, measured) for one in trials]
    assert seen == [(rule.choice[memories].tolist(), True, verdict > 0) for memories, verdict in walks]
    assert {len(one) < measured for one in trials} == {verdict > 0 for _, verdict in walks} == {True, False}
