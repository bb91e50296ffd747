"""What is worked out about one run, in small records, without a word of how it is put."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qcp_protocols.arrays import Floats

from .._planning.plan import Plan
from .._records.record import Record
from .balanced import Balanced
from .budget import BudgetStep
from .causes import Estimate
from .drift import Drift
from .lock import LockNumbers
from .overlap import MeasuredOverlap
from .statistics import Comparison, interval

# Beyond these errors, agreement with a calibrated prediction rules little out.
_LOOSE_WRONG_SHARE, _LOOSE_WRONG_RATE, _LOOSE_SUCCESS = 0.25, 1e-4, 0.01


@dataclass(frozen=True, kw_only=True)
class Rate:
    """A measured share with its 95 % interval. These are None where there is no scored trial."""

    measured: float | None
    low: float | None
    high: float | None
    predicted: float
    statistical_error: float | None = None
    """One standard deviation."""
    error: float | None = None
    """That of `predicted`, where it comes from a calibration."""


@dataclass(frozen=True, kw_only=True)
class Success(Rate):
    ideal: float
    global_bound: float | None
    """None where the change points are not uniform, since the bound is for uniform ones."""


@dataclass(frozen=True, kw_only=True)
class Score:
    """P_s − λ · wrong rate, as counted, with its 95 % interval. These are None where there is no scored trial."""

    measured: float | None
    low: float | None
    high: float | None
    predicted: float


def score_of(success: Rate, wrong: Rate, wrong_costs: float) -> Score:
    """The interval is put together from those of the two rates (Zou and Donner), since few wrong verdicts skew it."""
    predicted = success.predicted - wrong_costs * wrong.predicted
    if success.measured is None or wrong.measured is None:
        return Score(measured=None, low=None, high=None, predicted=predicted)
    right_share, wrong_share = success.measured, wrong.measured
    # A trial that is wrong is not right, so both rates move the score the same way.
    correlation = math.sqrt(right_share * wrong_share / max((1 - right_share) * (1 - wrong_share), 1e-300))

    def reach(right_end: float | None, wrong_end: float | None) -> float:
        by_right, by_wrong = abs((right_end or 0.0) - right_share), wrong_costs * abs((wrong_end or 0.0) - wrong_share)
        return math.sqrt(by_right**2 + by_wrong**2 + 2 * correlation * by_right * by_wrong)

    measured = right_share - wrong_costs * wrong_share
    low, high = measured - reach(success.low, wrong.high), measured + reach(success.high, wrong.low)
    return Score(measured=measured, low=low, high=high, predicted=predicted)


@dataclass(frozen=True, kw_only=True)
class Unguarded:
    """The counts without the guard. None where the verdicts are not scored."""

    correct: int | None
    wrong: int | None


def counted_rate(hits: int, trials: int, worth: float) -> dict[str, Any]:
    """The fields of a `Rate`, where the trials are worth so many."""
    share = hits / trials
    low, high = map(float, interval(hits if worth == trials else share * worth, worth))
    return {"measured": share, "low": low, "high": high, "statistical_error": (share * (1 - share) / worth) ** 0.5}


@dataclass(frozen=True, kw_only=True)
class RunCounts:
    trials: int
    correct: int | None
    wrong: int | None
    inconclusive: int
    withheld: int
    unguarded: Unguarded
    verdicts: dict[int, int] | None
    photons: int
    retried: int
    retried_share: float | None
    thinned: int
    feed_forward_violations: int | None


@dataclass(frozen=True, kw_only=True)
class Rates:
    success: Success
    wrong_rate: Rate
    balanced: Balanced | None
    bunched: bool
    success_range_with_aborted: tuple[float, float] | None
    budget: list[BudgetStep]

    @property
    def are_loosely_predicted(self) -> bool:
        success, wrong = self.success, self.wrong_rate
        most_in_success = max(_LOOSE_SUCCESS, success.statistical_error or 0.0)
        most_in_wrong = max(_LOOSE_WRONG_SHARE * wrong.predicted, _LOOSE_WRONG_RATE, wrong.statistical_error or 0.0)
        return (success.error or 0.0) > most_in_success or (wrong.error or 0.0) > most_in_wrong


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """Whether the counts fit the prediction and stay the same along the run, and why not."""

    p_value: float | None
    level: float
    agrees: bool | None
    disagreements: list[Comparison]
    drift_p_value: float | None
    steady: bool
    drifts: list[Drift]
    diagnosis: Sequence[Estimate]
    diagnosis_explains: bool | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """A record, and all that was worked out from it. The findings and `RunResult` both come from here."""

    record: Record
    prior: Floats
    counts: RunCounts
    rates: Rates
    judgement: Judgement
    overlap_predicted: float
    overlap_measured: MeasuredOverlap | None
    lock: LockNumbers | None
    latency: dict[str, Any] | None

    @property
    def plan(self) -> Plan:
        return self.record.plan

    @property
    def skips_strings(self) -> bool:
        """The sequencer does so with an external source."""
        return self.record.schedule == "hardware" and not self.record.scored
