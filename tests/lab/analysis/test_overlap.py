"""The overlap that was prepared."""

import math
from contextlib import closing

import pytest
from qcodes.station import Station

import qcp_lab
import qcp_protocols as qp
from helpers import config, example
from kit import KIT, WIRING, Totalling, clicks

MEASURED = {"run__measure_overlap": True, "run__trials": 100, "calibration__photons": 400_000}


def overlap(turn_deg, retardance_deg=0):
    """Of H and what a plate makes of it, by its Jones matrix."""
    return math.sqrt(1 - (math.sin(math.radians(2 * turn_deg)) * math.cos(math.radians(retardance_deg / 2))) ** 2)


@pytest.mark.parametrize("layout", ["one-plate", "two-plate", "three-plate"])
@pytest.mark.parametrize(
    ("mock", "truth"),
    [
        ({"gain": {"prepare": 1.02, "analyzer": 0.97}}, overlap(30.6)),
        ({"retardance_error_deg": {"prepare": 15, "analyzer": -5}}, overlap(30, 15)),
        ({"offsets_deg": {"prepare": 1.0, "analyzer": -0.5}, "visibility": 0.9}, 0.5),
    ],
)
def test_it_is_found_whatever_else_is_wrong(layout, mock, truth):
    parts = {
        "layout": layout,
        "efficiency": 0.6,
        "leakage": {"transmitted": 0.01, "reflected": 0.03},
        "multi_photon": 0.05,
    }
    (run,) = qcp_lab.run(config(4, 0.5, bench=parts, mock=mock, **MEASURED))
    found = run.overlap_measured
    assert abs(found.measured - truth) < 4 * found.error < 0.005
    assert (len(found.each), found.steady, run.overlap) == (2, True, 0.5)
    assert found.global_bound == pytest.approx(qp.global_bound(n=4, overlap=found.measured))
    assert ("not the nominal" in " ".join(run.notes)) == (truth != 0.5)


def test_on_a_counter_of_totals_and_in_an_export():
    keys = MEASURED | {"calibration__photons": 50_000}
    with closing(Totalling("kit")) as kit:
        (run,) = qcp_lab.run(config(4, 0.7, bench=KIT, instruments=WIRING, **keys), station=Station(kit))
    assert abs(run.overlap_measured.measured - 0.7) < 4 * run.overlap_measured.error < 0.012
    qcp_lab.export("logs/qcp.db", "t.csv")
    assert qcp_lab.analyze("t.csv")[0].overlap_measured == run.overlap_measured


def test_a_mount_that_cannot_go_below_its_zero_says_so():
    (run,) = qcp_lab.run(example("motorised", mock__gain={"prepare": 1.02}, **MEASURED), dry_run=True)
    assert abs(run.overlap_measured.measured - overlap(30.6)) < 4 * run.overlap_measured.error
    assert "zeros were taken as exact" in " ".join(run.notes)


def test_runs_that_share_a_measurement_do_not_count_it_twice():
    runs = qcp_lab.run(config(4, [0.5, 0.5], run__round_trials=50, **MEASURED))
    assert qcp_lab.pool(runs)[0].overlap_measured == runs[0].overlap_measured


def test_the_same_seed_gives_the_same_interval():
    first, again = (qcp_lab.run(config(4, 0.5, run__seed=3, **MEASURED))[0] for _ in range(2))
    assert first.overlap_measured.low < first.overlap_measured.high
    assert again.overlap_measured == first.overlap_measured


def test_dead_time_is_corrected_for():
    class Busy(Totalling):
        """A herald comes with one photon in 400, and the others blind the detectors for 50 ns each."""

        interval_s, per_interval = 0.1, 1000

        def counts(self, duration_s):
            found, intervals = super().counts(duration_s), round(duration_s / 0.1)
            for _ in range(intervals - 1):
                more = super().counts(0.1)
                found = {name: count + more[name] for name, count in found.items()}
            for name, share in zip(KIT["efficiency"], clicks(self.prepare(), self.analyzer()), strict=False):
                alive = 1 / (1 + 4e6 * share * 50e-9)
                found |= {
                    name: self.rng.binomial(found[name], alive),
                    f"{name}_singles": round(4e6 * share * alive * duration_s),
                }
            return found

    keys = MEASURED | {"calibration__photons": 100_000, "instruments__detector__max_rate_hz": 1e7}
    with closing(Busy("kit")) as kit:
        (run,) = qcp_lab.run(
            config(4, 0.5, bench=KIT | {"dead_time_ns": 50}, instruments=WIRING, **keys), station=Station(kit)
        )
    # Uncorrected it would be 0.521.
    assert abs(run.overlap_measured.measured - 0.5) < 4 * run.overlap_measured.error < 0.012


@pytest.mark.slow
def test_clicks_that_had_a_herald_blind_no_later_one():
    fast = {"bench__herald_rate_hz": 300_000, "bench__dead_time_ns": 600, "instruments__detector__max_rate_hz": 1e6}
    blind = {"bench__window_ns": 8, "mock__afterpulse": 0, "calibration__photons": 60_000}
    with qcp_lab.emulate(example("motorised", **MEASURED | fast | blind), speed=50) as emulation:
        (run,) = qcp_lab.run(emulation.config)
    assert abs(run.overlap_measured.measured - 0.5) < 4 * run.overlap_measured.error < 0.012


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        ({"bench__retardance_error_deg": {"prepare": 15}}, overlap(30, 15)),
        ({"protocol__overlap": 0.7, "instruments__devices__first_dial__init__resolution_deg": 5}, overlap(25)),
    ],
)
def test_an_overlap_that_the_belief_implies_is_given(keys, truth):
    believed = example("teaching", **keys, run__trials=20_000)
    (found,), (run,) = qcp_lab.predict(believed), qcp_lab.run(believed, dry_run=True)
    assert (found.overlap_predicted, run.overlap_predicted, run.overlap_measured) == (pytest.approx(truth),) * 2 + (
        None,
    )
    notes = " ".join(run.notes)
    assert f"prepares c = {truth:.4f}" in notes
    assert f"global bound {qp.global_bound(n=6, overlap=truth):.5f}" in notes
    assert "may exceed" not in notes
    assert f"in truth {truth:.3f}" in qcp_lab.methods(run)


@pytest.mark.parametrize("offset_deg", [-2, 2])
def test_a_state_that_is_turned_beyond_the_null(offset_deg):
    (run,) = qcp_lab.run(config(4, 0.05, mock__offsets_deg={"prepare": offset_deg}, **MEASURED))
    assert run.overlap_measured.measured == pytest.approx(0.05, abs=0.005)


def test_an_elliptical_source_lies_within_the_interval(monkeypatch):
    def clicks_of_an_ellipse(prepare_deg, analyzer_deg):
        circular = math.sin(math.radians(5)) ** 2
        return (1 - circular) * clicks(prepare_deg, analyzer_deg) + circular * clicks(prepare_deg + 45, analyzer_deg)

    monkeypatch.setattr("kit.clicks", clicks_of_an_ellipse)
    with closing(Totalling("kit")) as kit:
        keys = MEASURED | {"calibration__photons": 50_000}
        (run,) = qcp_lab.run(config(4, 0.5, bench=KIT, instruments=WIRING, **keys), station=Station(kit))
    truth = math.sqrt(0.25 + 0.75 * math.sin(math.radians(10)) ** 2)
    assert run.overlap_measured.low < truth < run.overlap_measured.high < truth + 0.02
    assert "If the source is elliptical" in qcp_lab.methods(run)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("truth", [0, 1])
@pytest.mark.parametrize("parts", [{}, {"efficiency": 0.6, "leakage": {"transmitted": 1e-3, "reflected": 1e-2}}])
def test_the_interval_reaches_both_ends(truth, parts):
    keys = MEASURED | {"calibration__photons": 20_000, "run__trials": 10}
    found = [
        qcp_lab.run(config(4, truth, bench=parts, **keys, run__seed=seed))[0].overlap_measured for seed in range(6)
    ]
    # Three misses in six come once in 500 times at 95 %.
    assert sum(one.low <= truth <= one.high for one in found) >= 4
    assert all(one.high - one.low < 0.04 for one in found)


def test_dark_counts_are_taken_off():
    # They are a fiftieth of the coincidences of |0⟩. Left in, they would give c = 0.33.
    parts = {"layout": "one-plate", "efficiency": 0.5, "dark_rate_hz": 1e6, "window_ns": 10}
    (run,) = qcp_lab.run(config(4, 0.3, bench=parts, **MEASURED))
    assert abs(run.overlap_measured.measured - 0.3) < 4 * run.overlap_measured.error < 0.01
