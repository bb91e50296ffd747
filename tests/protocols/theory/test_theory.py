"""The paper's results, against reference values, a semidefinite program and brute force."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import qcp_protocols as qp

REFERENCE = [
    # n, c, global bound, optimal, fixed, saturated
    (4, 0.5, 0.437500000, 0.437500000, 0.434895833, 0.421875000),
    (5, 0.6, 0.350117647, 0.345292800, 0.343652800, 0.345292800),
    (6, 0.65, 0.285702813, 0.280850973, 0.280482560, 0.280482560),
    (31, 0.3, 0.549914106, 0.549914106, 0.549867723, 0.450505993),
    (31, 0.5, 0.347670251, 0.347670251, 0.347222222, 0.336241732),
    (31, 0.6, 0.265120970, 0.264456387, 0.264141131, 0.263978058),
    (31, 0.8, 0.123187519, 0.107379172, 0.107379172, 0.107379172),
]


def success(n, c, strategy="optimal"):
    strengths = qp.strengths(n=n, overlap=c, strategy=strategy)
    return qp.ideal_verdicts(overlap=c, strengths=strengths).success_probability


@pytest.mark.parametrize("row", REFERENCE)
def test_reference_values(row):
    n, c, *expected = row
    found = [qp.global_bound(n=n, overlap=c), *(success(n, c, name) for name in ("optimal", "fixed", "saturated"))]
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 8, 13])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_bound_solves_the_semidefinite_program(n):
    import cvxpy

    for c in (0.3, 0.55, 0.65, 0.8, 0.99):
        gram = c ** abs(np.subtract.outer(range(n), range(n)))
        gamma = cvxpy.Variable(n, nonneg=True)
        best = cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(gamma)), [gram - cvxpy.diag(gamma) >> 0]).solve("CLARABEL")
        assert qp.global_bound(n=n, overlap=c) == pytest.approx(best / n, abs=1e-6)


def test_critical_and_saturation_overlaps():
    found = [qp.critical_overlap(n) for n in (3, 5, 6, 1000)]
    assert found == pytest.approx([0.5, 0.570, 0.682, (5**0.5 - 1) / 2], abs=5e-4)
    assert qp.critical_overlap(2) is qp.critical_overlap(4) is None
    c_s = qp.saturation_overlap()
    assert c_s == pytest.approx(0.688892, abs=1e-6)
    for c, saturated in ((c_s - 1e-4, False), (c_s + 1e-4, True)):
        assert np.allclose(qp.strengths(n=31, overlap=c)[:-1], 1 / c) == saturated


@pytest.mark.parametrize(("n", "c"), [(2, 0.0), (3, 0.7), (4, 0.5), (5, 0.8), (3, 1.0)])
def test_the_global_povm_is_a_measurement_that_never_errs(n, c):
    povm = qp.global_povm(n=n, overlap=c)
    assert min(np.linalg.eigvalsh(element).min() for element in povm) > -1e-10
    for k in range(1, n + 1):
        string = np.ones(1)
        for position in range(1, n + 1):
            string = np.kron(string, [c, np.sqrt(1 - c * c)] if position >= k else [1, 0])
        expected = np.eye(n)[k - 1] * qp.global_efficiencies(n=n, overlap=c)
        assert string @ povm[1:] @ string == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("c", [0.1, 0.37, 0.5])
def test_up_to_one_half_the_strengths_are_the_papers_and_meet_the_bound_at_each_k(c):
    n = 12
    strengths = qp.strengths(n=n, overlap=c)
    assert strengths == pytest.approx([(1 + c) / (1 - (-c) ** (n - j)) for j in range(1, n)])
    gamma = [sum((-c) ** abs(k - j) for j in range(1, n + 1)) for k in range(1, n + 1)]
    assert qp.ideal_verdicts(overlap=c, strengths=strengths).right == pytest.approx(gamma)


@pytest.mark.slow
@pytest.mark.parametrize(("c", "eta"), [(0.4, (1, 1)), (0.6, (1, 1)), (0.66, (1, 1)), (0.4, (0.7, 0.4))])
def test_no_strategy_with_full_memory_beats_ours(c, eta):
    n = 5
    histories = [history for length in range(n - 1) for history in itertools.product("0I", repeat=length)]

    def with_memory(values):
        x, total = dict(zip(histories, values, strict=True)), 0.0
        for k in range(1, n + 1):
            for history in itertools.product("0I", repeat=k - 1):
                if history[-1:] != ("I",):
                    zeros = [eta[0] * (1 - c * x[history[:j]]) for j in range(k - 1)]
                    reach = np.prod([p if seen == "0" else 1 - p for p, seen in zip(zeros, history, strict=True)])
                    total += reach * (eta[1] * (1 - c / x[history]) if k < n else 1)
        return total / n

    starts = np.random.default_rng(0).uniform(c, 1 / c, (12, len(histories)))
    bounds = [(c, 1 / c)] * len(histories)
    best = max(-minimize(lambda x: -with_memory(x), x0, bounds=bounds, tol=1e-13).fun for x0 in starts)
    ours = qp.strengths(n=n, overlap=c, strategy="loss-aware", efficiency=eta)
    assert with_memory([c if h[-1:] == ("I",) else ours[len(h)] for h in histories]) == pytest.approx(best, abs=1e-7)


def test_long_strings_reach_the_asymptotic_forms():
    assert qp.asymptotic_success(overlap=0.4, strength=1.4) == pytest.approx(0.6 / 1.4)
    assert qp.asymptotic_success(overlap=0.89, strength=1 / 0.89) == pytest.approx(0.11 / 1.89 - 0.022418, abs=1e-6)
    assert success(100_000, 0.4, "fixed") == pytest.approx(0.6 / 1.4, abs=1e-5)
    assert success(100_000, 0.8) == pytest.approx(0.36**2 / 1.36, abs=1e-5)


@pytest.mark.parametrize("strategy", ["optimal", "fixed", "saturated", "symmetric", "loss-aware"])
@pytest.mark.parametrize("n", [2, 3, 6])
def test_the_limits_of_the_overlap(strategy, n):
    assert (success(n, 0, strategy), qp.global_bound(n=n, overlap=0)) == (1, 1)
    assert (success(n, 1, strategy), qp.global_bound(n=n, overlap=1)) == (0, 0)


def test_the_local_measurement():
    assert qp.outcome_probabilities(overlap=0.5, strength=1.5, changed=False) == (0.25, 0, 0.75)
    assert qp.outcome_probabilities(overlap=0.5, strength=1.5, changed=True) == pytest.approx((0, 2 / 3, 1 / 3))
    with pytest.raises(qp.InputError, match=r"position 2 is 2\.1"):
        qp.strengths(n=3, overlap=0.5, strategy=[1, 2.1])


def test_trials_for_an_error_bar():
    assert qp.trials_needed(success_probability=0.5, error=0.01) == 9604
    assert qp.trials_needed(success_probability=1, error=0.01) == 368
