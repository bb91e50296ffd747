"""The confirmed rule, against its definition in words, over all strings of outcomes."""

import itertools

import numpy as np
import pytest

import qcp_protocols as qp

ZERO, PHI, INCONCLUSIVE, LOST = range(4)


def in_words(outcomes, guard, confirm):
    """The bit before each photon that is measured, and the verdict or None."""
    armed, doubtful, silence, opened, stands, bits = True, False, 0, None, False, []
    for position, outcome in enumerate(outcomes, start=1):
        bits.append(armed)
        if outcome == ZERO:
            doubtful = opened is not None or (guard is not None and silence >= guard)
            armed, silence, opened = True, 0, None
            continue
        if outcome == PHI and opened is None:
            opened, stands = position, armed and not doubtful
        armed, silence = False, silence + (outcome == INCONCLUSIVE)
        if opened is not None and position - opened == confirm:
            break
    if opened is not None:
        return bits, opened if stands else None
    return bits, len(outcomes) + 1 if armed and not doubtful else None


@pytest.mark.parametrize(("guard", "confirm"), [(None, 0), (2, 0), (None, 1), (1, 2), (2, 3), (None, 7)])
@pytest.mark.parametrize("n", [2, 3, 5, pytest.param(7, marks=pytest.mark.slow)])
def test_the_policy_and_the_prediction(n, guard, confirm):
    rng = np.random.default_rng(n)
    response = np.zeros((2, n - 1, 2, 5))
    response[..., :4] = rng.dirichlet(np.ones(4), (2, n - 1, 2))
    policy = qp.Policy(overlap=0.5, strengths=[2] * (n - 1), guard=guard, confirm=confirm)
    by_verdict, seen = np.zeros((n, n + 1)), set()
    for outcomes in itertools.product(range(4), repeat=n - 1):
        bits, verdict = in_words(outcomes, guard, confirm)
        trial = outcomes[: len(bits)]
        if trial in seen:
            continue
        seen.add(trial)
        policy.reset()
        steps = [(policy.strength, policy.observe(outcome)) for outcome in trial]
        assert steps == [(2 if bit else 0.5, at == len(bits)) for at, bit in enumerate(bits, start=1)]
        assert (policy.verdict, policy.verdict or policy.withheld) == (verdict, in_words(outcomes, None, confirm)[1])
        for k in range(1, n + 1):
            chances = [response[int(bits[at]), at, int(at + 1 >= k), outcome] for at, outcome in enumerate(trial)]
            by_verdict[k - 1, verdict or 0] += np.prod(chances)
    found = qp.verdicts_from_response(
        armed=response[1], unarmed=response[0], lost_photon="inconclusive", guard=guard, confirm=confirm
    )
    right = by_verdict[:, 1:].diagonal()
    assert found.right == pytest.approx(right, abs=1e-13)
    assert found.wrong == pytest.approx(by_verdict[:, 1:].sum(axis=1) - right, abs=1e-13)


def test_on_a_perfect_bench_it_changes_no_verdict():
    found = qp.ideal_verdicts(overlap=0.5, strengths=qp.strengths(n=31, overlap=0.5), confirm=5)
    assert (found.success_probability, found.wrong_probability) == (pytest.approx(0.347670251), 0)


@pytest.mark.parametrize("confirm", [-1, 32, 1.5])
def test_a_bad_one_is_refused(confirm):
    with pytest.raises(qp.InputError, match="whole number from 0 to 31"):
        qp.Policy(overlap=0.5, strengths=[1], confirm=confirm)
