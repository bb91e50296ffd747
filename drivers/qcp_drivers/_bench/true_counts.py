"""Tells totals that count photons from those that cannot: rates, and repeats of the last reading."""

import math

import numpy as np
from scipy.special import chdtrc

from qcp_protocols.arrays import Counts
from qcp_protocols.theory import LOST

from .contract import Setting

# True counts give this much evidence against themselves with a chance of about e⁻³⁰.
_CERTAIN = 30.0
_LEAST_EXCESS, _LEAST_EVENTS = 3.0, 20
_ADVICE = "Its `counts` must wait for a new interval, and give that interval's numbers of clicks, not rates."


class TrueCounts:
    """Follows a counter's readings, each as its events by click."""

    def __init__(self, *, heralded: bool = True) -> None:
        self._heralded = heralded
        self._last: Counts = np.zeros(0, np.int64)
        self._last_at: dict[Setting, Counts] = {}
        self._factor, self._multiples = 0, set[int]()
        self._evidence_of_repeats = self._chi_squared = 0.0
        self._freedom = 0

    def see(self, events: Counts, setting: Setting) -> None:
        if self._factor != 1:
            self._multiples |= set(events[events > 0].tolist())
            self._factor = math.gcd(*self._multiples)
        # A count of n comes again with a chance below 1/√(2πn). The largest is left out, in case the sum is fixed.
        surprise = sum(math.log(2 * math.pi * n) / 2 for n in sorted(events.tolist())[:-1] if n)
        is_a_repeat = np.array_equal(events, self._last)
        self._evidence_of_repeats = max(self._evidence_of_repeats + is_a_repeat * surprise - math.log(2), 0.0)
        if self._heralded and setting in self._last_at:
            # The share that is lost hardly follows the source's power or a plate's angle.
            self._compare(np.array([self._last_at[setting], events]), LOST)
        elif self._last_at.get(setting) is self._last:
            # Singles have only the detectors' shares, which hold for as long as no plate is turned.
            self._compare(np.array([self._last, events]), int((self._last + events).argmax()))
        self._last = self._last_at[setting] = events

    def _compare(self, pair: Counts, click: int) -> None:
        """Pearson's test of this click's share in two readings."""
        pair = np.column_stack([pair[:, click], pair.sum(axis=1) - pair[:, click]])
        if min(pair.sum(axis=0).min(), pair.sum(axis=1).min()) >= _LEAST_EVENTS:
            expected = np.outer(pair.sum(axis=1), pair.sum(axis=0)) / pair.sum()
            self._chi_squared += float(((pair - expected) ** 2 / expected).sum())
            self._freedom += 1

    @property
    def problem(self) -> str | None:
        """What no bench could have caused."""
        if self._factor > 1 and (len(self._multiples) - 1) * math.log(self._factor) > _CERTAIN:
            return f"all of its totals are multiples of {self._factor}, so they are not counts. {_ADVICE}"
        if self._evidence_of_repeats > _CERTAIN:
            return f"it repeats its last reading. {_ADVICE}"
        return None

    @property
    def scatter_too_much(self) -> bool:
        """As rates do, but also the counts of an unsteady bench."""
        is_large = self._chi_squared > _LEAST_EXCESS * self._freedom > 0
        return is_large and bool(chdtrc(self._freedom, self._chi_squared) < math.exp(-_CERTAIN))
