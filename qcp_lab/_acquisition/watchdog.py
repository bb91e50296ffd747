"""Follows a run's recent wrong rate, to warn when it leaves the prediction and to stop a bench that has gone bad."""

import bisect
import math

import numpy as np
from scipy.special import bdtr, bdtrc

from .._analysis.mounts import Shifts, basis_with, covariance_of_rates
from .._analysis.statistics import interval
from .._files.words import percent
from .._planning.plan import Plan
from .._planning.precision import basis_of_rates

RECENT_TRIALS = 1_000
# A short stretch shows a gross fault soon, and a long one a small fault at all.
_STRETCHES = (50, 250, RECENT_TRIALS, 5_000)
_FALSE_ALARMS_A_RUN = 1e-3
# No bench is as good as its model. A warning needs a rate that is off by more than this factor, and then this much.
_TOLERATED_FACTOR, _TOLERATED_RATE = 1.2, 1e-3


class Watchdog:
    """Each look has its share of the chance of a false alarm, by the trials that it adds, so a long run has no more."""

    def __init__(self, plan: Plan, *, target: int, stop_above: float | None, shifts: Shifts) -> None:
        """`shifts` are those of one turn of the dials, which may serve a whole stretch."""
        self._target, self._stop_above = target, stop_above
        rates = np.array(plan.rates())
        self._predicted = low = high = float(rates[1])
        # A calibration knows the wrong rate only so well, and had its own turn of each dial.
        turns = 2 if math.isfinite(plan.response_photons) else 1
        by_dials = turns * covariance_of_rates(plan, plan.prior, shifts).diagonal()
        basis = basis_with(basis_of_rates(plan, plan.prior, rates), rates, by_dials)[1]
        if math.isfinite(basis):
            low, high = map(float, interval(self._predicted * basis, basis))
        self._low, self._high = low / _TOLERATED_FACTOR - _TOLERATED_RATE, high * _TOLERATED_FACTOR + _TOLERATED_RATE
        self._trials, self._wrong = [0], [0]
        """Running totals, at each look."""
        self.warning: str | None = None
        """For as long as the wrong rate is off."""
        self.reason_to_stop: str | None = None

    @property
    def recent(self) -> float | None:
        trials, wrong = self._last(RECENT_TRIALS)
        return wrong / trials if trials else None

    def see(self, trials: int, wrong: int) -> None:
        """The trials that have been saved since the last look."""
        self._trials.append(self._trials[-1] + trials)
        self._wrong.append(self._wrong[-1] + wrong)
        level = _FALSE_ALARMS_A_RUN * trials / self._target / len(_STRETCHES)
        stretches = [self._last(length) for length in _STRETCHES]
        off = [
            one
            for one in stretches
            if min(_chance_of_more(*one, self._high), _chance_of_fewer(*one, self._low)) < level
        ]
        if off:
            self.warning = f"{_rate_text(*off[0])}, against a predicted {percent(self._predicted)}."
        elif self._low <= (self.recent or 0.0) <= self._high:
            self.warning = None
        if (limit := self._stop_above) is not None:
            above = [one for one in stretches if _chance_of_more(*one, limit) < level]
            if above:
                self.reason_to_stop = f"{_rate_text(*above[0])}, clearly above run.stop_above_wrong_rate ({limit:g})."
        needed = max(bisect.bisect_right(self._trials, self._trials[-1] - max(_STRETCHES)) - 1, 0)
        del self._trials[:needed], self._wrong[:needed]

    def _last(self, length: int) -> tuple[int, int]:
        """The trials and the wrong ones in as few of the latest looks as hold this many trials."""
        since = max(bisect.bisect_right(self._trials, self._trials[-1] - length) - 1, 0)
        return self._trials[-1] - self._trials[since], self._wrong[-1] - self._wrong[since]


def _chance_of_more(trials: int, wrong: int, rate: float) -> float:
    return float(bdtrc(wrong - 1, trials, min(rate, 1.0))) if wrong else 1.0


def _chance_of_fewer(trials: int, wrong: int, rate: float) -> float:
    return float(bdtr(wrong, trials, max(rate, 0.0)))


def _rate_text(trials: int, wrong: int) -> str:
    return f"{percent(wrong / trials)} of the last {trials:,} trials gave a wrong verdict"
