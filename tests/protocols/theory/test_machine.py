"""On random tables, the replay and the prediction give what a plain walk through the tables does."""

import numpy as np
import pytest

from machines import brute_force, random_rule, random_trials, settings_along, walk
from qcp_protocols._theory.machine import Machine
from qcp_protocols._theory.rules import ONE_BIT, one_bit_rule


def random_machine(seed):
    """One in four has the paper's rule, with a guard."""
    rng = np.random.default_rng(seed)
    measured = int(rng.integers(1, 6))
    rule, guarded = (random_rule(rng), None) if seed % 4 else (ONE_BIT, one_bit_rule(1 + seed // 4 % 3))
    rows, row_of = rng.integers(0, 6, (3, rule.choices)), rng.integers(0, 3, measured + 1)
    return Machine(rule=rule, rows=rows, row_of=row_of, guarded=guarded), measured, rng


@pytest.mark.parametrize("seed", range(40))
def test_the_replay(seed):
    machine, measured, rng = random_machine(seed)
    trials = random_trials(rng, machine.rule, measured, 200)
    position = np.concatenate([np.arange(1, len(one) + 1) for one in trials])
    outcome = np.concatenate(trials).astype(np.uint8)
    memory = machine.rule.memories(position, outcome)
    assert memory.tolist() == [one for trial in trials for one in walk(machine.rule, trial, measured)[0]]
    settings = [one for trial in trials for one in settings_along(machine, trial, measured)]
    assert machine.settings_of(position, memory).tolist() == settings
    verdicts = [walk(machine.scoring, one, measured)[1] for one in trials]
    assert machine.replay(position, outcome, memory).verdict.tolist() == verdicts


@pytest.mark.parametrize("seed", range(40))
def test_the_prediction(seed):
    machine, measured, rng = random_machine(seed)
    response = rng.dirichlet(np.ones(5), (6, 2))
    found, (right, wrong) = machine.predict(response, "inconclusive"), brute_force(machine, response, measured)
    assert found.right == pytest.approx(right, abs=1e-13)
    assert found.wrong == pytest.approx(wrong, abs=1e-13)
