"""The guard and the confidence, against an enumeration of every string of outcomes."""

import itertools

import numpy as np
import pytest

import qcp_protocols as qp
from qcp_protocols._theory.confidence import best_guesses
from qcp_protocols.theory import Strategy

ZERO, PHI, I, LOST, MULTI = range(5)  # noqa: E741


def trials(n):
    """Every way in which a trial can go."""
    for length in range(n - 1):
        yield from ((*before, PHI) for before in itertools.product((ZERO, I, LOST, MULTI), repeat=length))
    yield from itertools.product((ZERO, I, LOST, MULTI), repeat=n - 1)


def verdict(outcomes, guard):
    """By reading the string as text, where the code keeps a count."""
    text = "".join("0pIxx"[outcome] for outcome in outcomes)
    before = text.removesuffix("p")
    if before and not before.endswith("0"):
        return None
    doubtful = guard is not None and before and before[:-1].rpartition("0")[2].count("I") >= guard
    return None if doubtful else len(before) + 1


def chances(outcomes, response, n):
    """Of these outcomes, for each k. Row 0 of the response is the unarmed setting."""
    settings = [j if j == 1 or outcomes[j - 2] == ZERO else 0 for j in range(1, len(outcomes) + 1)]
    steps = list(enumerate(zip(settings, outcomes, strict=True), start=1))
    return np.array([np.prod([response[s, int(j >= k), o] for j, (s, o) in steps]) for k in range(1, n + 1)])


def end_to_end(strings):
    position = np.concatenate([np.arange(1, len(one) + 1) for one in strings])
    return position, np.concatenate(strings).astype(np.uint8), np.cumsum([len(one) for one in strings]) - 1


@pytest.mark.parametrize("guard", [None, 1, 2, 3, 4, 5])
@pytest.mark.parametrize("same_at_every_position", [False, True])
def test_the_prediction_is_the_sum_over_every_trial(guard, same_at_every_position):
    n = 6
    response = np.random.default_rng(2).dirichlet(np.ones(5), (n, 2))
    if same_at_every_position:
        response[1:] = response[1]
    right, wrong = np.zeros(n), np.zeros(n)
    for outcomes in trials(n):
        if named := verdict(outcomes, guard):
            by_k = chances(outcomes, response, n)
            right += by_k * (np.arange(1, n + 1) == named)
            wrong += by_k * (np.arange(1, n + 1) != named)
    found = qp.verdicts_from_response(armed=response[1:], unarmed=response[0], lost_photon="inconclusive", guard=guard)
    assert found.right == pytest.approx(right, abs=1e-14)
    assert found.wrong == pytest.approx(wrong, abs=1e-14)


@pytest.mark.parametrize("guard", [1, 2, 4])
def test_the_policy_and_its_replay_withhold_the_same_verdicts(guard):
    strings = list(trials(7))
    policy, plain = (qp.Policy(overlap=0.5, strengths=[1.1] * 6, guard=m) for m in (guard, None))
    for outcomes in strings:
        policy.reset()
        plain.reset()
        for outcome in outcomes:
            assert (policy.strength, policy.observe(outcome)) == (plain.strength, plain.observe(outcome))
        assert (policy.verdict, policy.verdict or policy.withheld) == (
            verdict(outcomes, guard),
            verdict(outcomes, None),
        )
    position, outcome, _ = end_to_end(strings)
    machine = Strategy.one_bit("fixed", 0.5, np.ones(6)).with_rule(guard, 0).machine
    replayed = machine.replay(position, outcome, machine.rule.memories(position, outcome))
    assert replayed.verdict.tolist() == [verdict(one, guard) or 0 for one in strings]
    assert (replayed.verdict + replayed.withheld).tolist() == [verdict(one, None) or 0 for one in strings]


def test_what_the_guard_costs_a_perfect_bench():
    found = qp.ideal_verdicts(overlap=0.5, strengths=qp.strengths(n=31, overlap=0.5), guard=4)
    assert (found.success_probability, found.wrong_probability) == (pytest.approx(0.344315073, abs=1e-9), 0)


@pytest.mark.parametrize("guard", [0, 101, 2.5])
def test_a_guard_is_a_small_whole_number(guard):
    with pytest.raises(qp.InputError, match="from 1 to 100"):
        qp.Policy(overlap=0.5, strengths=[1], guard=guard)


@pytest.mark.parametrize("impossible", [False, True])
def test_the_best_guess_is_the_peak_of_bayes_posterior(impossible):
    n = 5
    response = np.random.default_rng(3).dirichlet(np.ones(5), (n, 2))
    if impossible:
        response[:, 0, PHI] = response[:, 1, ZERO] = response[:, 0, MULTI] = 0
    strings = list(trials(n))
    position, outcome, _ = end_to_end(strings)
    setting = np.where((position == 1) | (np.roll(outcome, 1) == ZERO), position, 0)
    guesses, confidences = best_guesses(position, response[setting, :, outcome], n)
    for outcomes, guess, confidence in zip(strings, guesses, confidences, strict=True):
        by_k = chances(outcomes, response, n)
        if by_k.any():
            assert (guess, confidence) == (by_k.argmax() + 1, pytest.approx(by_k.max() / by_k.sum()))
        else:
            assert np.isnan(confidence)
    assert np.isnan(confidences).any() == impossible
