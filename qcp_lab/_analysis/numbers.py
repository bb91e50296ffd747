"""What is worked out about one run, in small records. `RunResult` and `Pool` inherit their fields."""

import math
from dataclasses import dataclass
from typing import Any

from qcp_protocols.arrays import Floats

from .._planning.plan import Plan
from .._records.record import Record
from .balanced import Balanced
from .budget import BudgetStep
from .cause_wording import Cause
from .drift import Drift
from .lock import LockNumbers
from .overlap import MeasuredOverlap
from .statistics import Comparison, interval

# Beyond these errors, agreement with a calibrated prediction rules little out.
_LOOSE_WRONG_SHARE, _LOOSE_WRONG_RATE, _LOOSE_SUCCESS = 0.25, 1e-4, 0.01


@dataclass(frozen=True, kw_only=True)
class Measured:
    """A measured value with its 95 % interval. These are None where there is no scored trial."""

    measured: float | None = None
    low: float | None = None
    high: float | None = None
    predicted: float


@dataclass(frozen=True, kw_only=True)
class Rate(Measured):
    statistical_error: float | None = None
    """One standard deviation."""
    error: float | None = None
    """That of `predicted`, where it comes from a calibration."""


@dataclass(frozen=True, kw_only=True)
class Success(Rate):
    ideal: float
    global_bound: float | None
    """None where the change points are not uniform, since the bound is for uniform ones."""


def counted_rate(hits: int, trials: int, worth: float, *, predicted: float, error: float | None = None) -> Rate:
    """Where the trials are worth so many. Without any, there is only the prediction."""
    if not trials:
        return Rate(predicted=predicted, error=error)
    share = hits / trials
    low, high = map(float, interval(hits if worth == trials else share * worth, worth))
    deviation = (share * (1 - share) / worth) ** 0.5
    return Rate(measured=share, low=low, high=high, predicted=predicted, statistical_error=deviation, error=error)


def score_of(success: Rate, wrong: Rate, wrong_costs: float) -> Measured:
    """P_s − λ · wrong rate. Its interval comes from those of both rates (Zou and Donner), as few errors skew it."""
    predicted = success.predicted - wrong_costs * wrong.predicted
    if success.measured is None or wrong.measured is None:
        return Measured(predicted=predicted)
    right_share, wrong_share = success.measured, wrong.measured
    # A trial that is wrong is not right, so both rates move the score the same way.
    correlation = math.sqrt(right_share * wrong_share / max((1 - right_share) * (1 - wrong_share), 1e-300))

    def reach(right_end: float | None, wrong_end: float | None) -> float:
        by_right, by_wrong = abs((right_end or 0.0) - right_share), wrong_costs * abs((wrong_end or 0.0) - wrong_share)
        return math.sqrt(by_right**2 + by_wrong**2 + 2 * correlation * by_right * by_wrong)

    measured = right_share - wrong_costs * wrong_share
    low, high = measured - reach(success.low, wrong.high), measured + reach(success.high, wrong.low)
    return Measured(measured=measured, low=low, high=high, predicted=predicted)


@dataclass(frozen=True, kw_only=True)
class Unguarded:
    """The counts without the guard. None where the verdicts are not scored."""

    correct: int | None
    wrong: int | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """What the runs of a pool have in common."""

    simulated: bool
    n: int
    overlap: float
    strategy: str
    feed_forward: bool
    layout: str
    zero_port: str
    lost_photon: str
    guard: int | None
    post_selected: bool


@dataclass(frozen=True, kw_only=True, eq=False)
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
    success_range_with_aborted: tuple[float, float] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Rates:
    success: Success
    wrong_rate: Rate
    balanced: Balanced | None


class RunRates(Rates):
    """With what the results, which inherit from `Rates`, do not make public."""

    @property
    def are_loosely_predicted(self) -> bool:
        success, wrong = self.success, self.wrong_rate
        most_in_success = max(_LOOSE_SUCCESS, success.statistical_error or 0.0)
        most_in_wrong = max(_LOOSE_WRONG_SHARE * wrong.predicted, _LOOSE_WRONG_RATE, wrong.statistical_error or 0.0)
        return (success.error or 0.0) > most_in_success or (wrong.error or 0.0) > most_in_wrong


@dataclass(frozen=True, kw_only=True, eq=False)
class Judgement:
    """Whether the counts fit the prediction and stay the same along the run, and why not."""

    p_value: float | None
    level: float
    agrees: bool | None
    disagreements: list[Comparison]
    drift_p_value: float | None
    steady: bool
    drifts: list[Drift]
    bunched: bool
    diagnosis: list[Cause]
    diagnosis_explains: bool | None
    budget: list[BudgetStep]


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """A record, and all that was worked out from it. The findings and `RunResult` both come from here."""

    record: Record
    prior: Floats
    counts: RunCounts
    rates: RunRates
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
