"""The best strengths that are fixed in advance, against the reference values and brute force."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import qcp_protocols as qp


def blind(c, x):
    """P_s by the formula, for sequences along the last axis."""
    x = np.asarray(x, float)
    one = np.ones((*x.shape[:-1], 1))
    return (np.concatenate([one, 1 - c * x], axis=-1) * np.concatenate([1 - c / x, one], axis=-1)).mean(axis=-1)


def success(n, c, strategy, feed_forward):
    strengths = qp.strengths(n=n, overlap=c, strategy=strategy, feed_forward=feed_forward)
    return qp.ideal_verdicts(overlap=c, strengths=strengths, feed_forward=feed_forward).success_probability


@pytest.mark.parametrize(
    ("n", "c", "optimal", "projective", "best", "alternation"),
    [
        (4, 0.5, 0.437500000, 0.375000000, 0.4084936, 0.328125000),
        (8, 0.5, 0.388671875, 0.359985352, 0.3515625, 0.304687500),
        (8, 0.7, 0.224336829, 0.220406062, 0.1982625, 0.161287500),
        (31, 0.3, 0.549914106, 0.443512204, 0.5040925, 0.432690323),
        (31, 0.5, 0.347670251, 0.332786608, 0.3024194, 0.302419355),
        (32, 0.5, 0.347222222, 0.332428480, 0.2988281, 0.287109375),
        (31, 0.8, 0.107379172, 0.107037616, 0.0817548, 0.081754839),
    ],
)
def test_the_reference_values(n, c, optimal, projective, best, alternation):
    in_turn = [c if j % 2 else 1 / c for j in range(n - 1)]
    found = [success(n, c, *way) for way in (("optimal", True), ("projective", True), (in_turn, False))]
    assert found == pytest.approx([optimal, projective, alternation], abs=1e-9)
    assert [success(n, c, "optimal", False), qp.best_control(n=n, overlap=c)] == pytest.approx([best] * 2, abs=6e-8)
    # Where n is even, the plain alternation ends on 1/c and so gives k = n away.
    gain = 0 if n % 2 else c**2 * (1 - c**2) / n
    assert success(n, c, "projective", False) == pytest.approx(alternation + gain, abs=1e-9)


@pytest.mark.parametrize("n", range(2, 7))
@pytest.mark.parametrize("c", [0.1, 0.3, 0.42, 0.5, 0.7, 0.9])
def test_brute_force_finds_no_better_control(n, c):
    every = np.array(list(itertools.product(np.geomspace(c, 1 / c, 7), repeat=n - 1)))
    starts = every[np.argsort(-blind(c, every))[:4]]
    best = max(-minimize(lambda x: -blind(c, x), start, bounds=[(c, 1 / c)] * (n - 1)).fun for start in starts)
    assert blind(c, qp.strengths(n=n, overlap=c, feed_forward=False)) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("n", range(2, 11))
def test_no_other_sequence_of_projections_is_better(n):
    best = blind(0.6, list(itertools.product((0.6, 1 / 0.6), repeat=n - 1))).max()
    assert success(n, 0.6, "projective", False) == pytest.approx(best)


@pytest.mark.parametrize("n", [1_000, 100_000, 100_001])
@pytest.mark.parametrize("c", [0, 0.3, 0.5, 1])
def test_long_strings(n, c):
    limit, found = max((1 - c) ** 2, (1 - c**2) ** 2 / 2), qp.best_control(n=n, overlap=c)
    assert limit - 1e-12 <= found <= limit + 1.5 / n
    assert len(qp.strengths(n=n, overlap=c, feed_forward=False)) == n - 1


def test_a_policy_without_feed_forward_keeps_its_strengths_and_the_verdict_rule():
    policy, used = qp.Policy(overlap=0.5, strengths=[2, 0.7, 1.5], feed_forward=False), []
    for outcome in (2, 0, 1):
        used.append(policy.strength)
        policy.observe(outcome)
    assert (used, policy.verdict) == ([2, 0.7, 1.5], 3)
