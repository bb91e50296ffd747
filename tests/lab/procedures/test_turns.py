"""A person who slips, at two plates whose optics are not qcp_lab's."""

import re
from contextlib import closing

import numpy as np
import pytest
from qcodes.station import Station

import qcp_lab
from helpers import config, plausible
from kit import KIT, Totalling, rates

DIAL = {"type": "qcp_drivers.ManualMount", "init": {"resolution_deg": 1}}
BY_HAND = {
    "devices": {"first": DIAL, "second": DIAL},
    "elements": {"prepare": {"angle": "first.angle"}, "analyzer": {"angle": "second.angle"}},
    "detector": {"device": "kit", "min_rate_hz": 0},
}


@pytest.fixture(autouse=True)
def with_dials_of_its_own(tmp_path, monkeypatch):
    """A dial is locked by its name, for the whole computer."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


class Hand:
    """It confirms the requests with the numbers in `slips`, but turns nothing."""

    def __init__(self, slips=(), *, zero_deg=0.0, within_deg=0.0, sense=1, seed=0):
        self.slips, self.zero_deg, self.within_deg, self.sense = slips, zero_deg, within_deg, sense
        self.rng, self.requests = np.random.default_rng(seed), []

    def asked(self, request):
        plate, reading = re.search(r"Turn (\w+) to ([\d.]+)", request).groups()
        if len(self.requests) not in self.slips:
            angle = float(reading) + self.rng.uniform(-self.within_deg, self.within_deg)
            self.kit.parameters[plate](angle - self.zero_deg if plate == "analyzer" else self.sense * angle)
        self.requests.append(request)
        yield from ()

    @property
    def told_at(self):
        return [number for number, request in enumerate(self.requests) if "do not fit" in request]

    def do(self, command, overlap=0.5, **keys):
        keys = {"bench": KIT, "instruments": BY_HAND, "run__schedule": "batched", "calibration__photons": 4000} | keys
        self.kit = Totalling("kit", self.rng.integers(1000))
        with closing(self.kit), pytest.MonkeyPatch.context() as patch:
            patch.setattr("qcp_lab._rig.rig.find_a_person", lambda: self)
            return command(config(6, overlap, **keys), station=Station(self.kit))


@pytest.mark.parametrize("slip", range(1, 8))
def test_a_slip_in_a_run_is_told_at_once_and_spoils_no_trial(slip):
    hand = Hand({slip})
    (result,) = hand.do(qcp_lab.run)
    right, wrong = rates(6, 0.5)
    assert hand.told_at == [slip + 1]
    assert (plausible(result.correct, 2000, right), plausible(result.wrong, 2000, wrong)) == (True, True)
    assert "set again before any photon was used" in " ".join(qcp_lab.analyze("logs/qcp.db")[0].notes)


def test_counts_that_stay_off_are_kept_and_the_result_says_so():
    (result,) = Hand(zero_deg=25).do(qcp_lab.run)
    assert (result.trials, result.agrees) == (2000, False)
    assert "confirmed twice" in " ".join(result.notes)


@pytest.mark.parametrize("overlap", [0.1, 0.5, 0.9])
def test_an_everyday_bench_without_a_calibration_gives_no_alarm(overlap):
    hand = Hand(zero_deg=2.5, within_deg=1)
    believed = {"layout": "one-plate", "efficiency": {"conclusive": 0.2, "inconclusive": 0.3}}
    (result,) = hand.do(qcp_lab.run, overlap, bench=believed, run__measure_overlap=True)
    assert (hand.told_at, result.faults, "scatter far more" in " ".join(result.notes)) == ([], [], False)


@pytest.mark.parametrize(("zero_deg", "sense"), [(9, 1), (31.3, -1), (77, 1)])
def test_a_sound_calibration_and_its_run_give_no_alarm(zero_deg, sense):
    hand = Hand(zero_deg=zero_deg, within_deg=0.5, sense=sense)
    hand.do(qcp_lab.calibrate)
    hand.do(qcp_lab.run)
    assert hand.told_at == []


@pytest.mark.slow
def test_a_slip_in_a_calibration_is_told_at_once_or_as_the_first_scan_ends():
    sound = Hand(zero_deg=31)
    sound.do(qcp_lab.calibrate)
    first_scan_ends = sound.requests.index("Turn analyzer to 72°") + 1
    for slip in range(first_scan_ends, len(sound.requests) - 1, 2):
        hand = Hand({slip}, zero_deg=31)
        found = hand.do(qcp_lab.calibrate).elements["analyzer"].zero
        # Where both plates are turned, the light is looked at after the second.
        assert hand.told_at in ([slip + 1], [slip + 2]), hand.requests
        assert found % 90 == pytest.approx(31, abs=0.5)
    hand = Hand({first_scan_ends - 2}, zero_deg=20)
    with pytest.raises(qcp_lab.QcpError, match="dial was not at one of those readings"):
        hand.do(qcp_lab.calibrate)
    assert len(hand.requests) == first_scan_ends
