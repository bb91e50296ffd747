"""One plate on the sequencer, whose line `armed` switches a Pockels cell with no DAC."""

import pytest
from scipy.stats import binomtest

import qcp_lab
from helpers import UNSEEDED_LEVEL, dotted, example
from kit import EFFICIENCY, KIT, rates
from qcp_drivers._simulation.emulators.sequencer_model import SequencerModel
from qcp_lab._lab.lab import Lab
from qcp_lab._planning.setup import load_setup
from qcp_lab._procedures.calibrate import calibrate_bench
from qcp_lab._rig.rig import Rig

LINE = {"line": "sequencer.armed", "settle_s": 2e-6}
DAC = {"voltage": "sequencer.dac1", "v_pi": 2.0, "settle_s": 2e-6}


def switched(prepare=DAC, analyzer=LINE, **keys):
    wiring = {
        "protocol": {"n": 6, "overlap": 0.5},
        "run__schedule": "hardware",
        "bench": KIT | {"window_ns": 30, "herald_rate_hz": 50_000},
        "instruments__elements": {"prepare": prepare, "analyzer": analyzer},
        "instruments__detector__channels": {"herald": 1, "conclusive": 2, "inconclusive": 4},
        "calibration__photons": 4000,
    }
    return example("sequencer", **wiring | keys)


def assert_as_jones_matrices_say(result, **options):
    assert (result.agrees, result.feed_forward_violations) == (True, 0)
    for rate, truth in zip((result.success, result.wrong_rate), rates(6, 0.5, **options), strict=True):
        assert rate.measured == pytest.approx(truth, abs=5 * (truth / result.trials) ** 0.5 + 2 / result.trials)


@pytest.mark.slow
@pytest.mark.parametrize(
    "elements", [{}, {"prepare": {"line": "sequencer.changed"}}, {"analyzer": DAC | {"voltage": "sequencer.dac2"}}]
)
def test_every_schedule_on_the_emulator(elements):
    with qcp_lab.emulate(switched(**elements), speed=50) as emulation:

        def run(**keys):
            return qcp_lab.run(qcp_lab.load_config(emulation.config, dotted(keys)))[0]

        assert_as_jones_matrices_say(run(run__trials=10_000))
        assert_as_jones_matrices_say(run(run__trials=10_000, run__lost_photon="inconclusive"), retry=False)
        equal = dict.fromkeys(EFFICIENCY, 0.5)
        assert_as_jones_matrices_say(run(run__trials=5_000, run__balance_detectors=True), efficiency=equal)
        assert_as_jones_matrices_say(run(run__schedule="batched"))
        assert_as_jones_matrices_say(run(run__schedule="stream", run__trials=60))
        assert qcp_lab.calibrate(emulation.config).warnings == []
        assert qcp_lab.check(emulation.config).problems == []
        assert_as_jones_matrices_say(run(run__trials=10_000))


def test_calibrate_moves_prepare_where_the_analyzer_cannot():
    with_a_line = switched(mock={"offsets_deg": {"analyzer": 4}, "v_pi": {"prepare": 2.2}}, calibration__photons=20_000)
    lab = Lab(load_setup(with_a_line), dry_run=True)
    with lab.opened():
        found = calibrate_bench(lab, lambda stage: None)
    # The two rotations add, so `prepare` takes back the analyzer's 4°.
    assert (found.elements["prepare"].zero, found.elements["prepare"].v_pi) == pytest.approx(
        (-4 / 45 * 2.2, 2.2), abs=0.02
    )
    assert 2 / abs(found.elements["analyzer"].scale) == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"protocol__overlap": [0.4, 0.5]}, "only two levels"),
        ({"instruments__elements__analyzer__line": "sequencer.changed"}, "`armed` for analyzer"),
        ({"protocol__strategy": [2, 0.5, 2, 2, 2]}, "every armed photon at 1/c"),
    ],
)
def test_what_a_line_cannot_do_is_refused(keys, words):
    with pytest.raises(qcp_lab.InputError, match=words):
        qcp_lab.run(switched(**keys), dry_run=True)


@pytest.mark.slow
def test_an_older_bitstream_serves_an_interferometer_and_is_refused_for_one_plate(monkeypatch):
    monkeypatch.setattr(SequencerModel, "version", property(lambda _: 1, lambda *_: None), raising=False)
    with qcp_lab.emulate(example("sequencer", run__schedule="hardware"), speed=50) as emulation:
        assert qcp_lab.run(emulation.config)[0].agrees
    with qcp_lab.emulate(switched(), speed=50) as emulation, pytest.raises(qcp_lab.InputError, match="Build it anew"):
        qcp_lab.run(emulation.config)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"confirm": 2}, {"tune": True, "n": [2, 8]}])
def test_a_bitstream_without_confirmation_is_refused_before_anything_moves(keys, monkeypatch):
    """Tuning chooses none at n = 2, so only the second run of that sweep needs it."""
    with qcp_lab.emulate(switched(), speed=50) as emulation:
        emulation.inject("sequencer", "old-bitstream")
        assert_as_jones_matrices_say(qcp_lab.run(emulation.config)[0])
        confirmed = qcp_lab.load_config(emulation.config, {f"protocol.{key}": value for key, value in keys.items()})
        with monkeypatch.context() as patch:
            patch.setattr(Rig, "bench", lambda *_: pytest.fail("The bench was homed."))
            with pytest.raises(qcp_lab.InputError, match="sequencer has a bitstream from before confirmation"):
                qcp_lab.run(confirmed)
        emulation.inject("sequencer", "old-bitstream", times=0)
        run = qcp_lab.resume("qcp.db")[-1]
    assert (run.trials, run.confirm > 0, run.agrees, run.feed_forward_violations) == (2000, True, True, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "right", "wrong"),
    [
        ({"guard": 4, "tilt_deg": {"probing": -0.8, "waiting": 0.2}}, 0.372239358, 0.002207152),
        ({"feed_forward": False, "tilt_deg": {"probing": -0.7, "waiting": 0.5}}, 0.343460952, 0.001658615),
    ],
)
def test_a_confirmed_and_tilted_run_and_its_control_have_the_reference_rates(keys, right, wrong):
    protocol = {"n": 8, "overlap": 0.5, "confirm": 3} | keys
    config = switched(analyzer=DAC | {"voltage": "sequencer.dac2"}, protocol=protocol, run__trials=40_000)
    with qcp_lab.emulate(config, speed=50) as emulation:
        (run,) = qcp_lab.run(emulation.config)
    assert (run.agrees, run.feed_forward_violations, run.fault_count) == (True, 0, 0)
    assert binomtest(run.correct, run.trials, right).pvalue > UNSEEDED_LEVEL
    assert binomtest(run.wrong, run.trials, wrong).pvalue > UNSEEDED_LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one-plate", "two-plate"])
def test_a_run_and_its_control_take_turns_on_the_sequencer(layout):
    keys = {
        "protocol": {"n": 7, "overlap": 0.5, "feed_forward": [True, False]},
        "run__trials": 6000,
    }
    keys |= {
        "run__round_trials": 2000,
        "run__measure_overlap": True,
        "run__schedule": "hardware",
        "calibration__photons": 4000,
    }
    bench = switched(**keys) if layout == "one-plate" else example("sequencer", **keys)
    with qcp_lab.emulate(bench, speed=50) as emulation:
        runs = qcp_lab.run(emulation.config)
    assert [(run.feed_forward_violations, run.p_value > 1e-5) for run in runs] == [(0, True)] * 2
    control = runs[1]
    assert control.by_photon().groupby("position").strength.agg(set).tolist() == [{2}, {0.5}] * 3
    assert control.balanced.measured == pytest.approx((2 * 0.75 + 2 * 0.75**2) / 7, abs=0.035)
    assert abs(control.overlap_measured.measured - 0.5) < 5 * control.overlap_measured.error
