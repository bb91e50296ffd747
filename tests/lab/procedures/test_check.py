"""`check` on the optics, and on the time that a change takes."""

import itertools
from types import SimpleNamespace

import pytest
from scipy.stats import binom

import honesty
import qcp_lab
from helpers import CONFIGS, EVERYDAY, cli, config, example
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures import first_contact

REALISTIC = [CONFIGS / "realistic.yaml", "--set", "calibration.folder=unused"]


def everyday(**keys):
    return config(31, 0.5, bench=EVERYDAY, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"swapped": ["zero", "phi"]}, "the cables of the detectors zero and phi are exchanged"),
        ({"phase_error_deg": 50}, "the visibility is 0.6"),
        ({"offsets_deg": {"analyzer": 2}}, "analyzer is"),
        ({"efficiency": {"phi": 0.4}}, "the efficiency of detector phi is"),
        ({"efficiency": {"zero": 0.3, "phi": 0.275, "inconclusive": 0.31}}, "scaled alike for all detectors"),
    ],
)
def test_what_has_changed_since_the_calibration_is_named(change, words):
    qcp_lab.calibrate(everyday())
    report = qcp_lab.check(everyday(mock=change))
    assert (report.ok, words in report.problems[0]) == (False, True)
    (run,) = qcp_lab.run(everyday(mock=change, run__trials=10_000))
    # The run's own counting error is 0.005, and that of the check about as large.
    assert (report.optics.success, report.optics.wrong_rate) == pytest.approx(
        (run.success.measured, run.wrong_rate.measured), abs=4 * 0.007
    )


def test_a_change_too_small_to_matter_passes():
    qcp_lab.calibrate(everyday())
    report = qcp_lab.check(everyday(mock__efficiency={"zero": 0.585, "phi": 0.536, "inconclusive": 0.605}))
    assert (report.ok, report.warnings, report.optics.p_value < 1e-3) == (True, [], True)


@pytest.mark.slow
def test_a_poor_calibration_does_not_pass():
    qcp_lab.calibrate(everyday(mock__visibility=0.63))
    assert "POOR" in qcp_lab.check(everyday(mock__visibility=0.63)).problems[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mock", "plain", "words"),
    [
        ("{}", 0, "not calibrated, though"),
        ("{offsets_deg: {prepare: 12.3, tap: 100.5, analyzer: 301}}", 0, "not calibrated. A run would"),
        ("{offsets_deg: {tap: 90}}", 0, "Run calibrate"),
        ("{offsets_deg: {analyzer: 45}}", 0, "Run calibrate"),
        ("{visibility: 0.5}", 1, "No calibration would mend that"),
        ("{swapped: [zero, phi]}", 1, "zero and phi are exchanged"),
    ],
)
def test_a_bench_that_only_lacks_a_calibration_passes_unless_strict(mock, plain, words):
    result = cli("check", *REALISTIC, "--set", f"mock={mock}")
    assert (result.exit_code, words in result.stdout, "The bench works" in result.stdout) == (plain, True, False)
    assert cli("check", *REALISTIC, "--set", f"mock={mock}", "--strict").exit_code == 1


@pytest.mark.slow
def test_cables_exchanged_at_the_tagger_take_their_delays_along():
    keys = {"mock__delays_ns": {"zero": 31, "phi": 148}, "calibration__photons": 5000, "protocol__n": 3}
    with qcp_lab.emulate(example("motorised", **keys), speed=2000) as emulation:
        qcp_lab.calibrate(emulation.config)
    with qcp_lab.emulate(example("motorised", mock__swapped=["zero", "phi"], **keys), speed=2000) as emulation:
        problems = " ".join(qcp_lab.check(emulation.config).problems)
    assert all(words in problems for words in ("zero (channel 2) is 14", "zero and phi are exchanged"))


@pytest.mark.slow
def test_a_healthy_bench_seldom_raises_an_alarm():
    for alarms in honesty.false_alarms(12):
        assert alarms <= binom.isf(1e-3, 12, 0.002)


@pytest.mark.slow
def test_a_fault_that_harms_only_one_end_of_a_sweep_is_found():
    sweep = {"protocol__overlap": [0.1, 0.9], "bench__zero_port": "transmitted"}
    qcp_lab.calibrate(everyday(**sweep))
    assert "A run at c = 0.9 would now" in qcp_lab.check(everyday(mock__visibility=0.96, **sweep)).problems[0]


@pytest.mark.parametrize(
    ("name", "takes_s", "stalls_s", "holds"),
    [
        ("fast", 0.002, [0.02] * 40, True),
        ("fast", 0.002, [0, 5], True),
        ("fast", 0.02, [], False),
        ("motorised", 0.1, [5, 5], True),
        ("motorised", 3, [], False),
    ],
)
def test_a_slow_change_is_the_instruments_fault_and_a_stall_of_the_pc_is_not(
    monkeypatch, name, takes_s, stalls_s, holds
):
    clock, stalls = SimpleNamespace(now=0.0), itertools.chain(stalls_s, itertools.repeat(0))

    def configure(setting):
        clock.now += takes_s + next(stalls)

    monkeypatch.setattr(first_contact, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    found = first_contact.time_each_element(load_setup(example(name)), SimpleNamespace(configure=configure))
    assert [one.holds for one in found] == [holds] * 3
    assert all(("Raise bench." in one.found) != holds for one in found)
