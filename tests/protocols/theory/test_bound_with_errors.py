"""The bound with errors, against reference values and a semidefinite program."""

import numpy as np
import pytest

import qcp_protocols as qp
from qcp_protocols._theory.bound_with_errors import bound_curve


def semidefinite_program(n, c, wrong):
    import cvxpy

    strings = np.linalg.cholesky(c ** abs(np.subtract.outer(range(n), range(n))))
    elements = [cvxpy.Variable((n, n), PSD=True) for _ in range(n)]
    right = sum(string @ element @ string for string, element in zip(strings, elements, strict=True)) / n
    conclusive = cvxpy.trace(sum(elements) @ (strings.T @ strings)) / n
    limits = [np.eye(n) - sum(elements) >> 0, conclusive - right <= wrong]
    return cvxpy.Problem(cvxpy.Maximize(right), limits).solve("CLARABEL")


@pytest.mark.parametrize(
    ("n", "c", "wrong", "expected"),
    [(4, 0.5, 0.01, 0.606040), (8, 0.8, 0.005, 0.224749), (31, 0.5, 0.0058, 0.503545), (31, 0.5, 0.0244, 0.624310)],
)
def test_reference_values(n, c, wrong, expected):
    assert qp.bound_with_errors(n=n, overlap=c, wrong_probability=wrong) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "c"), [(2, 0.5), (3, 0.9), (5, 0.2), (6, 0.7), (7, 0.99)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_it_solves_the_semidefinite_program_and_never_lies_below_it(n, c):
    wrong = np.array([1e-4, 0.003, 0.05, 0.9])
    best = np.array([semidefinite_program(n, c, one) for one in wrong])
    found = np.array([qp.bound_with_errors(n=n, overlap=c, wrong_probability=one) for one in wrong])
    # The program's own solver is good to 1e-7.
    assert found - best == pytest.approx(1e-6, abs=1.1e-6)
    assert bound_curve(n, c, wrong) - best == pytest.approx(0.0015, abs=0.0015 + 1e-7)


def test_its_limits():
    assert qp.bound_with_errors(n=31, overlap=0.5, wrong_probability=0) == pytest.approx(0.347670251)
    # Two states have the closed form (√(1−c) + √ε)².
    assert qp.bound_with_errors(n=2, overlap=0.6, wrong_probability=1e-4) == pytest.approx((0.4**0.5 + 0.01) ** 2)
    assert qp.bound_with_errors(n=5, overlap=0, wrong_probability=0.1) == 1
    assert [qp.bound_with_errors(n=5, overlap=1, wrong_probability=e) for e in (0.4, 1)] == [0.1, 0.2]
    # Two states, by Helstrom.
    assert qp.bound_with_errors(n=2, overlap=0.6, wrong_probability=1) == pytest.approx((1 + 0.8) / 2)
    # A longer string is a little harder.
    assert 0.49 < qp.bound_with_errors(n=64, overlap=0.5, wrong_probability=0.0058) < 0.503545
    for keys, words in (({"n": 257, "wrong_probability": 0.1}, "up to 256"), ({"n": 4, "wrong_probability": -1}, "-1")):
        with pytest.raises(qp.InputError, match=words):
            qp.bound_with_errors(overlap=0.5, **keys)
