"""An attenuated laser on a counter of singles, against Poisson rates that are worked out here."""

import math
import time
from contextlib import closing

import numpy as np
import pytest
from qcodes.station import Station

import qcp_lab
from helpers import CONFIGS, cli, cli_json, config, example, plausible
from kit import CUBE, EFFICIENCY, KIT, Kit, Totalling, clicks
from qcp_drivers._bench.true_counts import TrueCounts
from qcp_drivers.bench import Setting

WIRING = {
    "elements": {"prepare": {"angle": "kit.prepare"}, "analyzer": {"angle": "kit.analyzer"}},
    "detector": {"device": "kit", "patience_s": 0.01},
}
LASER = KIT | {"heralded": False, "window_ns": 0, "herald_rate_hz": 2e5, "dark_rate_hz": 500, "dead_time_ns": 900}
SINGLES = {"type": "qcp_drivers.TDC1", "init": {"singles": {"conclusive": 4, "inconclusive": 1}}}


def counted_hz(prepare_deg, analyzer_deg, photons_hz, dark_hz, dead_s, efficiency=EFFICIENCY):
    """From one count to the next, a detector is blind, and then waits for a Poisson arrival."""
    arrivals_hz = photons_hz * clicks(prepare_deg, analyzer_deg, CUBE, efficiency)[:2] + dark_hz
    return 1 / (dead_s + 1 / arrivals_hz)


def poisson_rates(n, *light, **parts):
    """P_s and the wrong rate at c = 1/2, by the paper's rule."""
    named = np.zeros((n, n))
    for k in range(1, n + 1):
        armed, unarmed = 1.0, 0.0
        for j in range(1, n):
            a, u = (hz[0] / hz.sum() for hz in (counted_hz(30 * (j >= k), at, *light, **parts) for at in (45, 75)))
            named[k - 1, j - 1], armed, unarmed = armed * a, unarmed * u, armed * (1 - a) + unarmed * (1 - u)
        named[k - 1, n - 1] = armed
    return named.trace() / n, (named.sum() - named.trace()) / n


class Singles(Kit):
    photons_hz, blocked = 2e5, np.array([False, False])

    def counts(self, duration_s):
        rates_hz = counted_hz(self.prepare(), self.analyzer(), self.photons_hz, 500, 900e-9)
        found = self.rng.poisson(np.where(self.blocked, 500, rates_hz) * duration_s)
        return dict(zip(EFFICIENCY, found, strict=True))


def on(kit, command=qcp_lab.run, bench=LASER, **keys):
    with closing(kit):
        return command(config(6, 0.5, bench=bench, instruments=WIRING, **keys), station=Station(kit))


def changing_a_reading(change):
    """From the third reading in a row at one setting."""
    kit, poses = Singles("kit"), []
    true_counts = kit.counts

    def counts(duration_s):
        poses.append((kit.prepare(), kit.analyzer()))
        if poses[-3:] == poses[-1:] * 3:
            vars(kit).update(change)
        # Dark counts that came in no time would be a bright source.
        time.sleep(min(duration_s, 0.02))
        return true_counts(min(duration_s, 0.02))

    kit.counts = counts
    return kit


@pytest.mark.parametrize(("photons_hz", "dark_hz", "dead_ns"), [(1e4, 500, 25), (5e6, 100, 50), (3e5, 2000, 1000)])
def test_the_prediction_and_the_dry_run_have_dark_counts_and_dead_time(photons_hz, dark_hz, dead_ns):
    light = {"bench__herald_rate_hz": photons_hz, "bench__dark_rate_hz": dark_hz, "bench__dead_time_ns": dead_ns}
    laser = example("laser", **light, protocol__confirm=0, bench__efficiency=EFFICIENCY, run__trials=20_000)
    right, wrong = poisson_rates(6, photons_hz, dark_hz, dead_ns * 1e-9)
    (found,), (result,) = qcp_lab.predict(laser), qcp_lab.run(laser, dry_run=True)
    assert (found.success_probability, found.wrong_probability) == pytest.approx((right, wrong), rel=1e-9)
    assert (plausible(result.correct, 20_000, right), plausible(result.wrong, 20_000, wrong)) == (True, True)
    assert not result.retried


@pytest.mark.parametrize(("dead_ns", "high_hz"), [(25, 1e6), (500, 1e5)])
def test_the_brightness_lies_between_dark_counts_and_dead_time(dead_ns, high_hz):
    keys = {"bench__herald_rate_hz": 1e4, "bench__dead_time_ns": dead_ns, "bench__efficiency": EFFICIENCY}
    (found,) = qcp_lab.predict(example("laser", **keys, protocol__confirm=0))
    light = found.brightness
    dimmer, low, high = (
        poisson_rates(6, hz / 0.6, 250, dead_ns * 1e-9)[1] for hz in (0.6 * light.low_hz, light.low_hz, high_hz)
    )
    assert (light.now_hz, light.high_hz, light.too_dim) == (pytest.approx(6000), pytest.approx(high_hz), True)
    assert (light.wrong_at_low, light.wrong_at_high) == pytest.approx((low, high))
    assert low <= 1.25 * high + 1e-4 < dimmer


def test_predict_names_the_brightness():
    def said(rate_hz):
        return " ".join(
            cli("predict", CONFIGS / "laser.yaml", "--set", f"bench.herald_rate_hz={rate_hz}").stdout.split()
        )

    assert ("limited by the laser's brightness" in said(10_000), "etter parts" in said(10_000)) == (True, False)
    assert ("TOO" in said(500_000), "TOO BRIGHT" in said(5_000_000)) == (False, True)
    assert cli_json("predict", CONFIGS / "laser.yaml")["brightness"]["now_hz"] == 500_000
    assert cli_json("predict", CONFIGS / "teaching.yaml")["brightness"] is None


def test_a_run_on_a_labs_own_counter_claims_no_single_photons():
    (taken,), _ = on(Singles("kit"), run__trials=20_000), qcp_lab.export("logs/qcp.db", "t.csv")
    right, wrong = poisson_rates(6, 2e5, 500, 900e-9)
    assert (plausible(taken.correct, 20_000, right), plausible(taken.wrong, 20_000, wrong)) == (True, True)
    for result in (taken, *qcp_lab.analyze("logs/qcp.db"), *qcp_lab.analyze("t.csv")):
        assert (result.post_selected, result.success.predicted) == (True, pytest.approx(right))
        assert [one.weight for one in result.findings if "Not from single photons" in one.statement] == ["caveat"]
        methods = qcp_lab.methods(result)
        assert ("not from single photons" in methods, "coincidence" in methods) == (True, False)


@pytest.mark.slow
def test_calibrate_finds_the_ratio_and_the_brightness_whatever_was_believed():
    believed = LASER | {"efficiency": 0.9, "herald_rate_hz": 1e4}
    assert "13 times the clicks" in " ".join(on(Singles("kit"), qcp_lab.check, believed).warnings)
    found = on(Singles("kit"), qcp_lab.calibrate, believed)
    full_hz = {name: found.bench.herald_rate_hz * one for name, one in found.bench.efficiency.items()}
    assert full_hz == pytest.approx({"conclusive": 1.2e5, "inconclusive": 1.1e5}, rel=0.02)
    assert found.warnings == []
    for port, leakage in CUBE.items():
        assert found.bench.leakage[port] == pytest.approx(leakage, abs=5 * found.errors[f"leakage.{port}"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"photons_hz": 0}, "the source is dark.*Check the laser"),
        ({"blocked": np.array([True, False])}, "detector conclusive is dead or blocked"),
    ],
)
def test_dark_counts_do_not_pass_for_light(change, words):
    # At this change point, every photon is in |φ⟩.
    with pytest.raises(qcp_lab.RunFailed, match=words):
        on(changing_a_reading(change), run__attempts=1, run__trials=40_000, run__change_point=1)


def test_check_notices_a_detector_with_only_dark_counts():
    kit = Singles("kit")
    kit.blocked = np.array([False, True])
    (problem,) = on(kit, qcp_lab.check).problems
    assert "the clicks of inconclusive hardly follow the plates" in problem


@pytest.mark.parametrize(("gate_s", "is_doubted"), [(1, False), (0.1003, True)])
def test_singles_that_are_rates_scatter_too_much(gate_s, is_doubted):
    rng, watch, settings = np.random.default_rng(0), TrueCounts(heralded=False), [Setting({}), Setting({})]
    for visit in range(100):
        # The laser flickers, and a plate never comes back to quite the same angle.
        share = math.sin(rng.normal(0.5, 0.02)) ** 2
        for hz in rng.uniform(5e4, 15e4, 3):
            counts = rng.poisson(hz * gate_s * np.array([share, 0, 1 - share, 0, 0]))
            watch.see(np.rint(counts / gate_s).astype(int), settings[visit % 2])
    assert (watch.problem, watch.scatter_too_much) == (None, is_doubted)


def test_a_config_and_a_counter_that_disagree_on_the_herald():
    with pytest.raises(qcp_lab.QcpError, match=r"counts no herald, but bench\.heralded is true"):
        on(Singles("kit"), bench=KIT, run__attempts=1)
    with pytest.raises(qcp_lab.QcpError, match=r"counts a herald, but bench\.heralded is false"):
        on(Totalling("kit"), run__attempts=1)
    with pytest.raises(qcp_lab.InputError, match=r"counts a herald, but bench\.heralded is false"):
        qcp_lab.run(example("teaching", bench__heralded=False), dry_run=True)
    with pytest.raises(qcp_lab.InputError, match="the counter's options have no herald"):
        example("laser", bench__heralded=True)
    with pytest.raises(qcp_lab.InputError, match="must be above 0, except for a counter of singles"):
        example("teaching", bench__window_ns=0)
    assert not example("teaching", instruments__devices__counter=SINGLES).bench.heralded


@pytest.mark.parametrize(
    "counter",
    [
        {"type": "qcp_drivers.TDC1", "init": {"singles": {"conclusive": 1, "inconclusive": 1}}},
        {"type": "qcp_drivers.TDC1", "init": {"singles": {"conclusive": 1, "inconclusive": 5}}},
        {"init": {"inputs": {"conclusive": "A", "inconclusive": "B"}, "coincidences": {"conclusive": 1}}},
    ],
)
def test_options_that_count_no_singles_are_refused(counter):
    keys = {f"instruments__devices__counter__{key}": value for key, value in counter.items()}
    with pytest.raises(qcp_lab.InputError, match="an input of its own"):
        qcp_lab.run(example("laser", **keys), dry_run=True)


@pytest.mark.slow
def test_align_check_and_run_on_the_singles_of_a_tdc1():
    mounts = {"type": "qcp_drivers.ElliptecBus", "init": {"mounts": {"prepare": 0, "analyzer": 1}}}
    instruments = {
        "devices": {"mounts": mounts, "counter": SINGLES},
        "elements": {name: {"angle": f"mounts.{name}.angle"} for name in ("prepare", "analyzer")},
        "detector": {"device": "counter"},
    }
    laser = example("laser", instruments=instruments, bench__herald_rate_hz=1e5, protocol__confirm=0)
    with qcp_lab.emulate(laser, speed=20) as served:
        report, reading = qcp_lab.check(served.config), qcp_lab.align(served.config, seconds=0.2)
        (result,) = qcp_lab.run(served.config)
    assert (report.problems, list(report.rates_hz)) == ([], ["conclusive", "inconclusive"])
    assert reading.rates_hz == pytest.approx(dict.fromkeys(EFFICIENCY, 1e5), rel=0.05)
    assert reading.efficiency == dict.fromkeys(EFFICIENCY)
    right, _ = poisson_rates(6, 1e5, 250, 25e-9, efficiency=dict.fromkeys(EFFICIENCY, 1))
    assert (result.agrees, plausible(result.correct, 2000, right)) == (True, True)
