"""Angles and the bench model, against Jones matrices written out here and against enumeration."""

import itertools

import numpy as np
import pytest

import qcp_protocols as qp
from qcp_protocols._optics.bench_model import BenchModel

ELEMENTS = {"two-plate": ("prepare", "tap", "analyzer"), "three-plate": ("prepare", "input", "filter", "analyzer")}
LAYOUTS = list(ELEMENTS)


def by_detector(*values):
    return dict(zip(("zero", "phi", "inconclusive"), values, strict=True))


def propagate(angles, layout, modulators, port):
    """The power at the detectors 0, φ and I of a perfect bench."""

    def jones(name):
        cos, sin = np.cos(np.radians(2 * angles[name])), np.sin(np.radians(2 * angles[name]))
        return np.array([[cos, -sin], [sin, cos]] if name in modulators else [[cos, sin], [sin, -cos]])

    light = jones("prepare") @ [1, 0]
    if layout == "two-plate":
        stays, leaves = jones("tap")[:, 0] * light[1]
        h, v = jones("analyzer") @ [light[0], stays]
        return np.array([v, leaves, h] if port == "reflected" else [h, leaves, v]) ** 2
    light = jones("input") @ light
    stays, leaves = jones("filter")[:, 0] * light[0]
    h, v = jones("analyzer") @ [stays, light[1]]
    return np.array([v, h, leaves] if port == "reflected" else [h, v, leaves]) ** 2


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        (0.5, [0, 30, 30, 45, 45]),
        (1, [27.367805, 22.5, 15, 27.367805, 22.5]),
        (1.5, [35.264390, 15, 5.446697, 30.937247, 11.103827]),
        (2, [45, 0, 0, 45, 0]),
    ],
)
def test_reference_angles(x, expected):
    found = [angle for layout in LAYOUTS for angle in qp.plate_angles(overlap=0.5, strength=x, layout=layout).values()]
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("port", ["reflected", "transmitted"])
def test_light_through_any_mix_of_plates_and_modulators_gives_the_papers_measurement(layout, port):
    rng = np.random.default_rng(1)
    for c in [0.0, 1.0, 1e-9, 1 - 1e-9, *rng.uniform(0, 1, 100)]:
        x = c ** np.array([1, -1, 0, *rng.uniform(-1, 1, 2)]) if c else np.array([0.0, 1, 7])
        modulators = tuple(name for name in ELEMENTS[layout] if rng.random() < 0.5)
        model = BenchModel(layout=layout, modulators=modulators, zero_port=port)
        angles = model.angles_deg(c, x)
        modelled = model.response(angles)
        for i, state in itertools.product(range(len(x)), (0, 1)):
            fails = (c / x[i] if state else c * x[i]) if c else 0
            expected = [0, 1 - fails, fails] if state else [1 - fails, 0, fails]
            one = {name: angle[i, state] for name, angle in angles.items()}
            assert propagate(one, layout, modulators, port) == pytest.approx(expected, abs=1e-7)
            assert modelled[i, state] == pytest.approx([*expected, 0, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("n", "c", "layout", "visibility", "eta", "rule", "strategy", "expected"),
    [
        (31, 0.5, "two-plate", 0.99, (1, 1, 1), "retry", "optimal", (0.347670251, 0.024414154)),
        (31, 0.5, "three-plate", 0.99, (1, 1, 1), "retry", "optimal", (0.345146472, 0.005320016)),
        (8, 0.4, "two-plate", 1, (0.6, 0.5, 0.7), "retry", "optimal", (0.424645617, 0)),
        (8, 0.4, "two-plate", 0.98, (0.6, 0.5, 0.7), "inconclusive", "optimal", (0.201726015, 0.004636321)),
        (31, 0.4, "two-plate", 1, (0.2,) * 3, "inconclusive", "optimal", (0.030200969, 0)),
        (31, 0.4, "three-plate", 1, (0.2,) * 3, "inconclusive", "loss-aware", (0.032331297, 0)),
    ],
)
def test_reference_benches(n, c, layout, visibility, eta, rule, strategy, expected):
    model = BenchModel(layout=layout, visibility=visibility, efficiency=by_detector(*eta))
    x = qp.strengths(n=n, overlap=c, strategy=strategy, efficiency=eta[0])
    response = model.response(model.angles_deg(c, np.append(c, x)))
    verdicts = qp.verdicts_from_response(armed=response[1:], unarmed=response[0], lost_photon=rule)
    assert (verdicts.success_probability, verdicts.wrong_probability) == pytest.approx(expected, abs=1e-9)


def test_the_prediction_is_the_sum_over_every_string_of_outcomes():
    n = 5
    response = np.random.default_rng(2).dirichlet(np.ones(5), (n, 2))
    policy, right, wrong = qp.Policy(overlap=0.5, strengths=[1] * (n - 1)), np.zeros(n), np.zeros(n)
    for k, string in itertools.product(range(1, n + 1), itertools.product(range(5), repeat=n - 1)):
        policy.reset()
        p = 1.0
        for outcome in string:
            if policy.done:
                p /= 5
            else:
                p *= response[policy.position if policy.armed else 0, int(policy.position >= k), outcome]
                policy.observe(outcome)
        if policy.verdict is not None:
            (right if policy.verdict == k else wrong)[k - 1] += p
    verdicts = qp.verdicts_from_response(armed=response[1:], unarmed=response[0], lost_photon="inconclusive")
    assert verdicts.right == pytest.approx(right)
    assert verdicts.wrong == pytest.approx(wrong)


@pytest.mark.parametrize(
    ("outcomes", "strengths", "verdict"),
    [
        ([1], [1.1], 1),
        ([0, 1], [1.1, 1.2], 2),
        ([2, 1], [1.1, 0.5], None),
        ([2, 0, 1], [1.1, 0.5, 1.3], 3),
        ([0, 3, 0], [1.1, 1.2, 0.5], 4),
        ([0, 0, 2], [1.1, 1.2, 1.3], None),
    ],
)
def test_the_policy(outcomes, strengths, verdict):
    policy = qp.Policy(overlap=0.5, strengths=[1.1, 1.2, 1.3])
    used = [(policy.strength, policy.observe(outcome))[0] for outcome in outcomes]
    assert (used, policy.done, policy.verdict) == (strengths, True, verdict)
    with pytest.raises(qp.InputError, match="reset"):
        policy.observe(0)


def test_each_imperfection_by_hand():
    dark = {"prepare": 0, "tap": 0, "analyzer": 0}
    diagonal = {"prepare": 22.5, "tap": 0, "analyzer": 22.5}
    leaky = BenchModel(leakage={"transmitted": 0.001, "reflected": 0.01})
    assert leaky.shares(dark) == pytest.approx([0.01, 0, 0.99])
    assert leaky.shares(dark | {"analyzer": 45}) == pytest.approx([0.999, 0, 0.001])
    assert BenchModel(visibility=0.9, phase_error_deg=60).shares(diagonal)[0] == pytest.approx((1 - 0.45) / 2)
    assert BenchModel(offsets_deg={"tap": 90}).shares(diagonal) == pytest.approx([1, 0, 0])
    retarded = BenchModel(retardance_error_deg={"analyzer": 10}).shares(dark | {"analyzer": 45})
    assert retarded[2] == pytest.approx(np.sin(np.radians(5)) ** 2)
    pairs = BenchModel(multi_photon=0.1).response(dark | {"analyzer": 22.5})
    assert pairs == pytest.approx([0.475, 0, 0.475, 0, 0.05])
    noisy = {"efficiency": by_detector(0.5, 0.5, 0.5), "dark_rate_hz": by_detector(1000, 0, 0), "window_ns": 10}
    assert BenchModel(**noisy).response(dark)[[0, 4]] == pytest.approx([5e-6, 5e-6], rel=1e-4)
    assert BenchModel(**noisy, heralded=False).response(dark)[:4] == pytest.approx([1 / 6, 0, 5 / 6, 0], abs=1e-4)
