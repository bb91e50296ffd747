"""Two plates and a cube, by Jones matrices and a plain sum over the trial. None of it is qcp_lab's."""

import math

import numpy as np
from qcodes.instrument import Instrument

CUBE = {"transmitted": 1e-3, "reflected": 1e-2}
EFFICIENCY = {"conclusive": 0.6, "inconclusive": 0.55}
KIT = {"layout": "one-plate", "efficiency": EFFICIENCY, "leakage": CUBE}


def clicks(prepare_deg, analyzer_deg, leakage=CUBE, efficiency=EFFICIENCY):
    """The chances of the transmitted detector, of the reflected one, and of neither."""
    light = np.array([1.0, 0.0])
    for angle in map(math.radians, (prepare_deg, analyzer_deg)):
        light = (
            np.array([[math.cos(2 * angle), math.sin(2 * angle)], [math.sin(2 * angle), -math.cos(2 * angle)]]) @ light
        )
    h, v = light**2
    through = h * (1 - leakage["reflected"]) + v * leakage["transmitted"]
    seen = [through * efficiency["conclusive"], (1 - through) * efficiency["inconclusive"]]
    return np.array([*seen, 1 - sum(seen)]).clip(0)


def verdict_table(n, c, *, retry=True, dial=1e-9, **parts):
    """By [k − 1, verdict], where 0 is none."""
    half = math.degrees(math.acos(c)) / 2
    table = np.zeros((n, n + 1))
    for k in range(1, n + 1):
        armed, unarmed = 1.0, 0.0
        for j in range(1, n):
            angles = [[round(one / dial) * dial for one in (half * (j >= k), last)] for last in (45, 45 + half)]
            a, u = (p[0] / (1 - p[2] * retry) for p in (clicks(*one, **parts) for one in angles))
            table[k - 1, j], armed, unarmed = armed * a, unarmed * u, armed * (1 - a) + unarmed * (1 - u)
        table[k - 1, n] = armed
    table[:, 0] = 1 - table.sum(axis=1)
    return table


def rates(n, c, **options):
    named = verdict_table(n, c, **options)[:, 1:] / n
    return named.trace(), named.sum() - named.trace()


def rows(n, c, trials, *, retry, seed=0):
    """Trial, change point, position, strength, the detector, and the outcome that it means."""
    rng, half, found = np.random.default_rng(seed), math.degrees(math.acos(c)) / 2, []
    for trial in range(1, trials + 1):
        k, armed, j, outcome = int(rng.integers(1, n + 1)), True, 1, ""
        while j < n and outcome != "phi":
            which = rng.choice(3, p=clicks(half * (j >= k), 45 if armed else 45 + half))
            outcome = ["phi" if armed else "0", "I", "lost"][which]
            found.append((trial, k, j, 1 / c if armed else c, ["conclusive", "inconclusive", "lost"][which], outcome))
            if outcome != "lost" or not retry:
                armed, j = outcome == "0", j + 1
    return found


class Kit(Instrument):
    """With second photons, of which a share `pairs` of the heralds have one."""

    def __init__(self, name, seed=0, pairs=0.0):
        super().__init__(name)
        self.rng, self.pairs = np.random.default_rng(seed), pairs
        self.add_parameter("prepare", set_cmd=None, initial_value=0)
        self.add_parameter("analyzer", set_cmd=None, initial_value=0)

    def get_idn(self):
        return {"model": "Kit"}

    def heralds(self, count):
        """Whether each of the two detectors clicked."""
        first, second = self.rng.choice(3, (2, count), p=clicks(self.prepare(), self.analyzer()))
        second[self.rng.random(count) >= self.pairs] = 2
        return [(first == which) | (second == which) for which in (0, 1)]


class InOrder(Kit):
    def events(self, count):
        conclusive, inconclusive = self.heralds(count)
        return np.select([conclusive & inconclusive, conclusive, inconclusive], [4, 0, 2], 3)


class Sorting(InOrder):
    def events(self, count):
        return np.sort(super().events(count))


class Totalling(Kit):
    per_interval, has_multi = 1000, True

    def counts(self, duration_s):
        heralds = self.rng.poisson(self.per_interval)
        one, other = self.heralds(heralds)
        found = {"herald": heralds, "conclusive": one.sum(), "inconclusive": other.sum()}
        return found | ({"multi": (one & other).sum()} if self.has_multi else {})


WIRING = {
    "elements": {"prepare": {"angle": "kit.prepare"}, "analyzer": {"angle": "kit.analyzer"}},
    "detector": {"device": "kit", "min_rate_hz": 0},
}
