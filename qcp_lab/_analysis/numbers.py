"""All that is worked out about one run, without a word of how it is put."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qcp_protocols.arrays import Floats

from .._records.record import Record
from .._records.tally import Violation
from .balanced import Balanced
from .budget import BudgetStep
from .causes import Estimate
from .drift import Drift
from .overlap import MeasuredOverlap
from .statistics import Comparison, interval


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
class Unguarded:
    """The counts by the paper's rule. None where the verdicts are not scored."""

    correct: int | None
    wrong: int | None


@dataclass(frozen=True, kw_only=True)
class LockNumbers:
    corrections: int
    rms_deg: float | None
    """Of the errors that the corrections found. Between two of them the phase was mostly nearer."""
    time_share: float | None
    steps_back: int
    losses: int
    paused_s: float


def counted_rate(hits: int, trials: int, worth: float) -> dict[str, Any]:
    """The fields of a `Rate`, where the trials are worth so many."""
    share = hits / trials
    low, high = map(float, interval(hits if worth == trials else share * worth, worth))
    return {"measured": share, "low": low, "high": high, "statistical_error": (share * (1 - share) / worth) ** 0.5}


@dataclass(frozen=True, kw_only=True, eq=False)
class RunNumbers:
    """The fields are the keys of a run in `--json`, which docs/json.md explains."""

    run_id: int | None
    guid: str | None
    name: str
    file: str | None
    started: str | None
    note: str
    excluded: bool
    trial_range: tuple[int, int] | None
    trial_ranges: list[tuple[int, int]]
    status: str
    simulated: bool
    n: int
    overlap: float
    overlap_predicted: float
    overlap_measured: MeasuredOverlap | None
    strategy: str
    feed_forward: bool
    schedule: str | None
    lost_photon: str
    layout: str
    zero_port: str
    guard: int | None
    guard_chosen_after_run: bool
    prediction_chosen_after_run: bool
    balance_detectors: bool
    target: int | None
    trials: int
    correct: int | None
    wrong: int | None
    inconclusive: int
    withheld: int
    unguarded: Unguarded
    aborted: int
    photons: int
    success: Success
    wrong_rate: Rate
    post_selected: bool
    balanced: Balanced | None
    p_value: float | None
    level: float
    agrees: bool | None
    disagreements: list[Comparison]
    drift_p_value: float | None
    steady: bool
    drifts: list[Drift]
    alarms: list[str]
    calibration_warnings: list[str]
    feed_forward_violations: int | None
    first_violations: list[Violation]
    diagnosis: Sequence[Estimate]
    diagnosis_explains: bool | None
    budget: list[BudgetStep]
    retried: int
    retried_share: float | None
    thinned: int
    setting_changes: int | None
    order_drawn: bool
    heralds_ignored: int
    heralds_paused: int
    success_range_with_aborted: tuple[float, float] | None
    verdicts: dict[int, int] | None
    latency: dict[str, Any] | None
    lock: LockNumbers | None
    bunched: bool
    fault_count: int
    faults: list[tuple[str, str]]
    bench_time_s: float | None
    estimated_bench_time_s: dict[str, float] | None = None
    used: dict[str, Any]
    provenance: dict[str, Any]
    _record: Record = field(repr=False)
    _prior: Floats = field(repr=False)
