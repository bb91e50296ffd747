"""A failed detector against a scripted tagger, where every click is known."""

from contextlib import suppress

import numpy as np
import pytest

from helpers import plausible
from qcp_drivers import InstrumentError
from qcp_drivers._bench.contract import Setting
from qcp_drivers._bench.detector import RateLimits
from qcp_drivers._bench.tag_detector import TagDetector
from qcp_protocols import Outcome, Tags
from qcp_protocols._tags.coincidences import Wiring
from qcp_protocols._tags.counted import Counted

DETECTORS = {"zero": 2, "phi": 3, "inconclusive": 4}


class ScriptedTagger:
    """Heralds at 10 kHz that go to φ, to I and nowhere in turn. φ is out for `outage`, but for its dark counts."""

    def __init__(self):
        self.heralds, self.outage, self.dark = 0, range(0), True

    def acquire(self, duration_s):
        numbers = np.arange(self.heralds, self.heralds + 600)
        self.heralds += 600
        works = (numbers < self.outage.start) | (numbers >= self.outage.stop)
        parts = {1: numbers, 3: numbers[(numbers % 3 == 0) & works], 4: numbers[numbers % 3 == 1]}
        dark = numbers[40::40][: 99 * self.dark] * 10**8 + 5 * 10**7
        times = np.concatenate([*(part * 10**8 for part in parts.values()), dark])
        return Tags(times_ps=times, channels=np.repeat([*parts, 3], [*map(len, parts.values()), len(dark)]))


def detector(tagger, *, heralded=True):
    wiring = Wiring(channels=DETECTORS | ({"herald": 1} if heralded else {}), window_ns=2)
    return TagDetector(
        "tagger", tagger, wiring, RateLimits(min_event_rate_hz=10, max_rate_hz=1e6, patience_s=1), lambda: None
    )


@pytest.mark.parametrize("outage", [range(1500, 10**9), range(1500, 1700), range(1750, 1900)])
def test_a_blocked_detector_and_a_dropout_give_no_outcomes(outage):
    tagger, setting = ScriptedTagger(), Setting({}, ("phi", "inconclusive"))
    reader = detector(tagger)
    assert np.mean(reader.events(900, setting) == Outcome.PHI) == pytest.approx(1 / 3, abs=0.01)
    tagger.outage = outage
    with pytest.raises(InstrumentError, match=r"detector phi \(channel 3\) is dead or blocked"):
        reader.events(1000, setting)


def test_a_detector_that_a_wrong_angle_leaves_in_the_dark_is_no_fault():
    tagger = ScriptedTagger()
    tagger.outage = range(10**9)
    assert Outcome.PHI not in detector(tagger).events(20_000, Setting({}, ("phi", "inconclusive")))


@pytest.mark.parametrize("heralded", [True, False])
def test_a_dead_detector_is_found_with_an_unknown_state_and_without_a_herald(heralded):
    tagger = ScriptedTagger()
    tagger.outage, tagger.dark = range(10**9), False
    with pytest.raises(InstrumentError, match=r"phi .* is dead: it gave no click"):
        detector(tagger, heralded=heralded).events(3, Setting({}, ("phi",), steady=False))


class PoissonTagger:
    """A fresh stretch of light for every gate, cut off sharply at both ends. Detector I is out for some of the time."""

    def __init__(self, shares, *, rate_hz, delays_ns=(0, 0, 0), gate_s=None, outage=lambda gate: False):
        self.rng, self.gates = np.random.default_rng(0), 0
        self.shares, self.rate_hz, self.delays_ns, self.gate_s, self.outage = shares, rate_hz, delays_ns, gate_s, outage

    def acquire(self, duration_s):
        self.gates += 1
        span, margin = round(1e12 * (self.gate_s or duration_s)), 10**7
        heralds = self.rng.integers(
            -margin, span + margin, self.rng.poisson(self.rate_hz * (span + 2 * margin) * 1e-12)
        )
        reaches = self.rng.choice(4, len(heralds), p=[*self.shares, 1 - sum(self.shares)])
        parts = [heralds, *(heralds[reaches == index] + 1000 * self.delays_ns[index] for index in range(3))]
        if self.outage(self.gates):
            parts[3] = parts[3][:0]
        parts = [part[(part >= 0) & (part < span)] for part in parts]
        return Tags(times_ps=np.concatenate(parts), channels=np.repeat([1, 2, 3, 4], list(map(len, parts))))


def one_at_a_time(reader, setting, count):
    """As `stream` asks, measuring again after a fault."""
    outcomes = []
    while len(outcomes) < count:
        with suppress(InstrumentError):
            outcomes += reader.events(1, setting).tolist()
    return np.bincount(outcomes, minlength=5)


@pytest.mark.slow
def test_an_outage_keeps_no_outcome_more_than_another():
    # The state |0⟩ at c = 0.2 and x = 1, with an efficiency of 0.95. Detector I is mostly out.
    tagger = PoissonTagger([0.76, 0, 0.19], rate_hz=2e4, outage=lambda gate: gate > 300 and gate // 300 % 10 > 0)
    reader, setting = detector(tagger), Setting({}, ("zero", "inconclusive"))
    reader.events(1000, setting)
    seen = one_at_a_time(reader, setting, 1500)
    assert tagger.gates > 6000
    assert plausible(seen[Outcome.ZERO], 1500, 0.76)
    assert plausible(seen[Outcome.INCONCLUSIVE], 1500, 0.19)


@pytest.mark.slow
@pytest.mark.parametrize("delays_ns", [(-500, -500, -500), (-1500, 0, 1500)])
@pytest.mark.parametrize("heralded", [True, False])
def test_the_ends_of_a_gate_lose_no_click(delays_ns, heralded):
    tagger = PoissonTagger([0.3, 0.3, 0.3], rate_hz=1e6, delays_ns=delays_ns, gate_s=2e-5)
    channels = DETECTORS | ({"herald": 1} if heralded else {})
    wiring = Wiring(channels=channels, delays_ns=dict(zip(DETECTORS, delays_ns, strict=True)), window_ns=0.01)
    limits = RateLimits(min_event_rate_hz=10, max_rate_hz=1e8, patience_s=10)
    reader = TagDetector("tagger", tagger, wiring, limits, lambda: None)
    first = one_at_a_time(reader, Setting({}), 2000)
    for seen in (first, np.bincount(reader.events(20_000, Setting({})), minlength=5)):
        for outcome, share in enumerate([0.3, 0.3, 0.3, 0.1] if heralded else [1 / 3] * 3):
            assert plausible(seen[outcome], seen.sum(), share)


@pytest.mark.parametrize("outage", [range(400), range(300, 500), range(700, 10**9), range(4000)])
def test_a_dropout_in_the_first_request_at_a_setting_gives_no_outcomes(outage):
    tagger = ScriptedTagger()
    tagger.outage = outage
    with pytest.raises(InstrumentError, match=r"detector phi \(channel 3\) is dead or blocked"):
        detector(tagger).events(1000, Setting({}, ("phi", "inconclusive")))


@pytest.mark.slow
def test_short_gates_give_the_true_rate():
    tagger, counted = PoissonTagger([0.3, 0, 0], rate_hz=300), Counted()
    wiring = Wiring(channels=DETECTORS | {"herald": 1}, window_ns=2)
    for _ in range(4000):
        counted.add_gate(tagger.acquire(0.03), wiring)
    # Some 30,000 heralds are counted.
    assert counted.rates_hz["herald"] == pytest.approx(300, rel=4 / 30_000**0.5)
