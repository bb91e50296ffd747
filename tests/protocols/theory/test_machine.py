"""On random tables, the replay and the prediction give what a plain walk through the tables does."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from machines import random_rule, random_trials, walk
from qcp_protocols._theory.machine import Machine
from qcp_protocols._theory.rules import GIVES_UP, NAMES_IT, guard_rule


def random_machine(seed):
    rng = np.random.default_rng(seed)
    rule, measured = random_rule(rng), int(rng.integers(1, 5))
    machine = Machine(settings=rng.integers(0, 6, (measured + 1, len(rule.after))), rule=rule)
    return replace(machine, guard=guard_rule(1 + seed // 2 % 3)) if seed % 2 else machine, measured, rng


def verdict_of(machine, outcomes, measured):
    verdict = walk(machine.rule, outcomes, measured)[1]
    return verdict if machine.guard is None or walk(machine.guard, outcomes, measured)[1] == verdict else 0


@pytest.mark.parametrize("seed", range(40))
def test_the_replay(seed):
    machine, measured, rng = random_machine(seed)
    # A guard is for a rule that a φ always ends.
    if machine.guard:
        machine.rule.after[:, 1] = rng.choice([NAMES_IT, GIVES_UP], len(machine.rule.after))
    trials = random_trials(rng, machine.rule, measured, 200)
    position = np.concatenate([np.arange(1, len(one) + 1) for one in trials])
    outcome = np.concatenate(trials).astype(np.uint8)
    memory = machine.rule.memories(position, outcome)
    assert memory.tolist() == [one for trial in trials for one in walk(machine.rule, trial, measured)[0]]
    assert (machine.settings_of(position, memory) == machine.settings[position, memory]).all()
    assert machine.replay(position, outcome, memory).verdict.tolist() == [
        verdict_of(machine, one, measured) for one in trials
    ]


@pytest.mark.parametrize("seed", range(24))
def test_the_prediction(seed):
    machine, measured, rng = random_machine(seed)
    response, by_verdict = rng.dirichlet(np.ones(5), (6, 2)), np.zeros((measured + 1, measured + 2))
    strings = itertools.product(range(5), repeat=measured)
    for trial in {one[: len(walk(machine.rule, one, measured)[0])] for one in strings}:
        steps = list(enumerate(zip(walk(machine.rule, trial, measured)[0], trial, strict=True), start=1))
        for k in range(1, measured + 2):
            chances = [response[machine.settings[j, memory], int(j >= k), outcome] for j, (memory, outcome) in steps]
            by_verdict[k - 1, verdict_of(machine, trial, measured)] += np.prod(chances)
    found, right = machine.predict(response, "inconclusive"), by_verdict[:, 1:].diagonal()
    assert found.right == pytest.approx(right, abs=1e-13)
    assert found.wrong == pytest.approx(by_verdict[:, 1:].sum(axis=1) - right, abs=1e-13)
