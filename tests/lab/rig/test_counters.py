"""Counters that give only totals: a lab's own, the DE2, and the TDC1's pairs."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qcodes.station import Station
from scipy.stats import chi2, chi2_contingency

import qcp_lab
from helpers import config, example, plausible
from kit import KIT, WIRING, InOrder, Sorting, Totalling, rates, verdict_table
from qcp_drivers import Counter as CounterProtocol
from qcp_drivers._bench.true_counts import TrueCounts
from qcp_drivers._simulation.emulators.de2 import DE2Emulator
from qcp_drivers.bench import Setting

MOTORS = {
    "instruments__devices__first_dial": {"type": "qcp_drivers.ElliptecBus", "init": {"mounts": {"plate": 0}}},
    "instruments__devices__second_dial": {"type": "qcp_drivers.ElliptecBus", "init": {"mounts": {"plate": 0}}},
    "instruments__elements": {
        "prepare": {"angle": "first_dial.plate.angle"},
        "analyzer": {"angle": "second_dial.plate.angle"},
    },
    "calibration__photons": 4000,
}
PAIRS = {"type": "qcp_drivers.TDC1", "init": {"pairs": {"herald": 1, "conclusive": 3, "inconclusive": 4}}}


def on(kit, command=qcp_lab.run, **keys):
    with closing(kit):
        return command(config(6, 0.5, **{"bench": KIT, "instruments": WIRING} | keys), station=Station(kit))


def totalling(seed=0, pairs=0.0, **habits):
    counter = Totalling("kit", seed, pairs)
    vars(counter).update(habits)
    return counter


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["retry", "inconclusive"])
def test_totals_give_the_distribution_of_a_tagger(rule):
    kinds = {"in order": lambda seed: InOrder("kit", seed)}
    kinds |= {size: lambda seed, size=size: totalling(seed, per_interval=size) for size in (3, 3000)}
    tables, truth = [], verdict_table(6, 0.5, retry=rule == "retry")
    for make in kinds.values():
        keys = {"run__lost_photon": rule, "run__trials": 200}
        runs = [on(make(seed), **keys, run__seed=seed)[0] for seed in range(12)]
        trials = pd.concat(run.by_trial() for run in runs)
        right, chance = (trials.verdict == trials.change_point).to_numpy(), truth[:, 1:].trace() / 6
        # Draws that went together would widen or narrow the scatter from one block of 50 to the next.
        scatter = ((right.reshape(-1, 50).sum(axis=1) - 50 * chance) ** 2).sum() / (50 * chance * (1 - chance))
        assert 1e-4 < chi2.sf(scatter, 48) < 1 - 1e-4
        assert plausible(right.sum(), 2400, chance)
        # Nor may it matter where in its block a trial stands.
        assert plausible(right.reshape(-1, 50)[:, :10].sum(), 480, chance)
        assert plausible(sum(run.wrong for run in runs), 2400, rates(6, 0.5, retry=rule == "retry")[1])
        tables.append(np.bincount(trials.verdict, minlength=7)[[0, 1, 3, 4, 5, 6]])
    assert chi2_contingency(tables).pvalue > 1e-4


def test_the_log_the_result_and_the_methods_say_that_the_order_was_drawn():
    counter = totalling()
    assert isinstance(counter, CounterProtocol)
    (taken,), _ = on(counter), qcp_lab.export("logs/qcp.db", "t.csv")
    for result in (taken, *qcp_lab.analyze("logs/qcp.db"), *qcp_lab.analyze("t.csv")):
        assert (result.order_drawn, "drawn at random" in " ".join(result.notes)) == (True, True)
        assert "order of the events within an interval was drawn" in qcp_lab.methods(result)
        assert "hreefold" not in qcp_lab.methods(result)
    (tagged,) = on(InOrder("kit"))
    assert (tagged.order_drawn, "order of the events" in qcp_lab.methods(tagged)) == (False, False)


@pytest.mark.parametrize("has_multi", [True, False])
def test_a_herald_with_two_clicks(has_multi):
    keys = {"bench__multi_photon": 0.1, "run__trials": 10_000}
    (result,) = on(totalling(pairs=0.1, has_multi=has_multi), **keys)
    seen = result.responses().query("outcome == 'multi'")["count"].sum()
    assert (result.p_value > 1e-4, seen > 300, seen == 0) == (True, has_multi, not has_multi)
    assert ("taken for two events" in qcp_lab.methods(result)) != has_multi


def test_stream_is_refused_before_anything_is_stored():
    with pytest.raises(qcp_lab.InputError, match="only the totals"):
        on(totalling(), run__schedule="stream")
    with pytest.raises(qcp_lab.InputError, match="only the totals"):
        qcp_lab.run(example("teaching", run__schedule="stream"), dry_run=True)
    assert not list(Path().rglob("*.db"))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"herald": 10, "conclusive": 1}, "whole numbers for herald, conclusive, inconclusive"),
        ({"herald": 10.5, "conclusive": 1, "inconclusive": 1}, "whole numbers"),
        ({"herald": 10, "conclusive": 40, "inconclusive": 1}, "40 coincidences of conclusive, from only 10"),
        ({"herald": 0, "conclusive": 0, "inconclusive": 0}, "the source is dark"),
        ({"herald": 9_000, "conclusive": 3_000, "inconclusive": 2_000}, "repeats its last reading"),
    ],
)
def test_totals_that_cannot_be_right_stop_the_run(given, words):
    keys = {"run__attempts": 1, "instruments__detector__patience_s": 0.01}
    with pytest.raises(qcp_lab.RunFailed, match=words):
        on(totalling(counts=lambda seconds: given), **keys)


def test_a_dead_detector_stops_the_run():
    counter = totalling(per_interval=9_000)
    true_counts = counter.counts
    counter.counts = lambda seconds: true_counts(seconds) | {"inconclusive": 0}
    with pytest.raises(qcp_lab.RunFailed, match="detector inconclusive is dead"):
        on(counter, run__attempts=1)


class PerSecond(Totalling):
    gate_s = 0.1

    def counts(self, duration_s):
        return {name: round(count / self.gate_s) for name, count in super().counts(duration_s).items()}


@pytest.mark.parametrize("command", [qcp_lab.run, qcp_lab.calibrate])
def test_rates_are_refused(command):
    with pytest.raises(qcp_lab.QcpError, match="multiples of 10, so they are not counts"):
        on(PerSecond("kit"), command, run__attempts=2)


def test_rates_with_no_common_factor_give_a_warning_in_each_result():
    counter = PerSecond("kit")
    counter.gate_s = 0.1003
    on(counter, protocol__overlap=[0.5, 0.6])
    assert [" ".join(one.notes).count("scatter far more") for one in qcp_lab.analyze("logs/qcp.db")] == [1, 1]


def test_repeats_of_the_last_reading_are_refused():
    counter = totalling()
    fresh = counter.counts
    readings = (reading for _ in range(10_000) for reading in [fresh(0.1)] * 2)
    counter.counts = lambda seconds: next(readings)
    with pytest.raises(qcp_lab.RunFailed, match="repeats its last reading"):
        on(counter, run__attempts=1)


@pytest.mark.parametrize("heralds", [0.5, 3, 30, 10_000])
def test_true_counts_of_a_flickering_source_are_never_doubted(heralds):
    rng, watch, setting = np.random.default_rng(0), TrueCounts(), Setting({})
    for brightness in rng.uniform(0.5, 1.5, 2000):
        watch.see(rng.poisson(heralds * brightness * np.array([0.001, 0, 0.3, 0.7, 0])), setting)
        assert (watch.problem, watch.scatter_too_much) == (None, False)


def test_a_herald_detector_with_only_its_dark_counts_gives_no_events():
    dim = totalling(per_interval=20, interval_s=0.1)
    true_counts = dim.counts
    dim.counts = lambda seconds: time.sleep(seconds) or true_counts(seconds)
    keys = {"instruments__detector__min_rate_hz": 5000, "instruments__detector__patience_s": 0.01}
    with pytest.raises(qcp_lab.RunFailed, match="the source is dark, below 5000"):
        on(dim, **keys, run__attempts=1, run__trials=5)


def test_check_notices_events_that_come_sorted(monkeypatch):
    monkeypatch.setattr("qcp_lab._procedures.first_contact._SETTLED_AFTER_S", 0)
    assert on(InOrder("kit"), qcp_lab.check, calibration__photons=2000).ok
    report = on(Sorting("kit"), qcp_lab.check, calibration__photons=2000)
    assert "as if they were sorted" in " ".join(report.problems)


@pytest.mark.slow
@pytest.mark.parametrize("counter", [{}, {"instruments__devices__counter": PAIRS}], ids=["DE2", "TDC1"])
def test_align_check_calibrate_and_run_through_faults(counter):
    hidden = {"offsets_deg": {"prepare": 20, "analyzer": -13}}
    with qcp_lab.emulate(
        example("teaching", **MOTORS, **counter, mock=hidden, bench__efficiency=0.5), speed=20
    ) as served:
        assert "Run calibrate" in qcp_lab.check(served.config).warnings[0]
        assert qcp_lab.calibrate(served.config).elements["analyzer"].zero % 90 == pytest.approx(33, abs=0.4)
        reading = qcp_lab.align(served.config, seconds=0.5)
        assert reading.efficiency == pytest.approx(dict.fromkeys(reading.efficiency, 0.5), abs=0.05)
        assert reading.rates_hz["herald"] == pytest.approx(10_000, rel=0.08)

        def disturb(now):
            for fault in ("half", "garbage") if counter else ("torn", "stale", "garbage"):
                served.inject("counter", fault)

        quick = qcp_lab.load_config(served.config, {"instruments.devices.counter.init.timeout": 1})
        (result,) = qcp_lab.run(quick, progress=disturb)
    assert (result.agrees, result.order_drawn, result.simulated, result.trials) == (True, True, True, 2000)
    assert result.wrong < 40
    assert min(served.faults_struck.values()) >= 2


@pytest.mark.slow
def test_check_notices_each_wrong_switch():
    with qcp_lab.emulate(example("teaching", **MOTORS), speed=40) as served:
        for habit in DE2Emulator.HABITS:
            served.inject("counter", habit)
            assert "which coincidences its counters are set to" in qcp_lab.check(served.config).problems[0], habit
            served.inject("counter", habit, times=0)
        served.inject("counter", "switch-other-detector")
        with pytest.raises(qcp_lab.QcpError, match="counters are set to"):
            qcp_lab.calibrate(served.config)


@pytest.mark.slow
def test_without_a_threefold_count_the_prediction_counts_each_click():
    keys = {"bench__multi_photon": 0.2, "run__lost_photon": "inconclusive", "run__trials": 40_000}
    (result,) = on(totalling(pairs=0.2, has_multi=False), **keys)
    (seeing,) = qcp_lab.predict(config(6, 0.5, bench=KIT, **keys))
    assert plausible(result.correct, 40_000, result.success.predicted)
    assert not plausible(result.correct, 40_000, seeing.success_probability)
    found = on(totalling(pairs=0.2, has_multi=False), qcp_lab.calibrate, **keys)
    assert (found.bench.multi_photon, "multi_photon" in found.errors) == (0.2, False)
    assert found.bench.efficiency == pytest.approx(KIT["efficiency"], abs=0.01)


def test_stray_light_is_not_taken_for_leakage():
    class InTheLight(Totalling):
        def counts(self, duration_s):
            found = super().counts(duration_s)
            stray = {
                f"{name}_singles": 2 * found[name] + self.rng.poisson(20_000 * duration_s) for name in KIT["efficiency"]
            }
            return found | stray

    counter = InTheLight("kit")
    counter.per_interval = 10_000
    found = on(counter, qcp_lab.calibrate, calibration__photons=10_000)
    assert found.bench.dark_rate_hz == pytest.approx(dict.fromkeys(KIT["efficiency"], 20_000), abs=800)
