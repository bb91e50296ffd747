"""Runs or pools as plain rows, for a DataFrame and for a table on disk."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import qcp_protocols as qp

from .._analysis.advantage import Advantage, advantages, overlap_of
from .._analysis.balanced import BalancedRate
from .._analysis.cells import settings_of, settings_text
from .._analysis.difference import leading_rates
from .._analysis.numbers import Rate, score_of
from .._analysis.pooling import SHARED, Pool, points_of, runs_in
from .._analysis.result import RunResult, analysis_of
from .._analysis.runs import Labels, as_runs
from .readings import readings_rows, sheet_among

if TYPE_CHECKING:
    import pandas as pd

_AS_THEY_ARE = tuple(name for name in SHARED if name != "feed_forward")
_OF_A_DIFFERENCE = ("error", "sigma", "predicted")
# The bound with errors takes seconds for each row at this n, and 15 s at twice that.
MOST_N_FOR_A_BOUND = 100


def to_dataframe(results: RunResult | Sequence[RunResult], *, pool: bool = False) -> "pd.DataFrame":
    """A row for each run, with the columns of the CSV table. With `pool`, runs that are alike share a row."""
    import pandas as pd

    return pd.DataFrame(rows_of(results, pooled=pool))


def rows_of(results: RunResult | Sequence[RunResult], *, pooled: bool) -> list[dict[str, Any]]:
    if sheet := sheet_among(results):
        return readings_rows(sheet)
    runs = as_runs(results)
    labels = Labels(runs)
    left_out = " ".join(map(labels.of, runs.excluded))
    compared = {runs_in(one.run)[0]: one for one in advantages(runs, pool=pooled)}
    return [
        _row(point, labels) | {"runs_left_out": left_out} | _evidence(point, compared.get(runs_in(point)[0]), labels)
        for point in points_of(runs, pooled=pooled)
    ]


def _evidence(point: RunResult | Pool, advantage: Advantage | None, labels: Labels) -> dict[str, Any]:
    first, balanced = runs_in(point)[0], point.balanced
    cost = analysis_of(first).plan.wrong_costs
    equal = advantage.at_equal_error if advantage else None
    return {
        "confirm": first.confirm,
        **{f"tilt_{name}_deg": angle for name, angle in first.tilt_deg.items()},
        "tuned": " ".join(first.tuned),
        "wrong_costs": cost,
        **_columns("score", score_of(point.success, point.wrong_rate, cost), "measured", "predicted"),
        "balanced_score": balanced.measured - cost * balanced.wrong_rate.measured if balanced else None,
        "bound_with_errors": _bound_with_errors(point),
        "feed_forward": point.feed_forward,
        "allow_no_change": analysis_of(first).plan.allow_no_change,
        "balance_detectors": first.balance_detectors,
        "experiment": settings_text(settings_of(first)),
        "loosely_predicted": any(run.agrees and analysis_of(run).rates.are_loosely_predicted for run in runs_in(point)),
        **_columns("overlap_measured", point.overlap_measured, "measured", "error", "ideal", "global_bound"),
        "control": " ".join(map(labels.of, runs_in(advantage.control))) if advantage else None,
        "control_tuned": equal is not None if advantage else None,
        **_columns("advantage_at_equal_error", equal, "difference", *_OF_A_DIFFERENCE),
        **_columns("advantage", advantage, "difference", *_OF_A_DIFFERENCE, "interleaved"),
        "best_control": advantage.best_control if advantage else None,
        "advantage_caveats": " ".join(advantage.caveats) if advantage else "",
    }


def _bound_with_errors(point: RunResult | Pool) -> float | None:
    """At its own wrong rate, balanced if there is one, and at its overlap as measured."""
    n, wrong = analysis_of(runs_in(point)[0]).plan.hypotheses, leading_rates(point)[1].measured
    if wrong is None or point.success.global_bound is None or (wrong and n > MOST_N_FOR_A_BOUND):
        return None
    return qp.bound_with_errors(n=n, overlap=overlap_of(point), wrong_probability=wrong)


def _row(point: RunResult | Pool, labels: Labels) -> dict[str, Any]:
    runs, balanced = runs_in(point), point.balanced
    ranges = [" ".join(f"{first}:{last}" for first, last in run.trial_ranges) for run in runs if run.trial_ranges]
    return {
        "run": " ".join(map(labels.of, runs)),
        "run_id": None if isinstance(point, Pool) else point.run_id,
        "name": ", ".join(dict.fromkeys(run.name for run in runs)),
        "started": min((run.started for run in runs if run.started), default=None),
        **{name: getattr(point, name) for name in (*_AS_THEY_ARE, "trials", "correct", "wrong")},
        **_rate("success", point.success),
        **_rate("wrong_rate", point.wrong_rate),
        **_rate("balanced", balanced, "systematic_error"),
        **_rate("balanced_wrong_rate", balanced.wrong_rate if balanced else None, "systematic_error"),
        "global_bound": point.success.global_bound,
        "p_value": point.p_value,
        "agrees": point.agrees,
        "homogeneity_p_value": point.homogeneity_p_value if isinstance(point, Pool) else None,
        "poor_calibration": any(run.calibration_warnings for run in runs),
        "guard_chosen_after_run": any(run.guard_chosen_after_run for run in runs),
        "confirm_chosen_after_run": any(analysis_of(run).record.confirm_chosen_after_run for run in runs),
        "prediction_chosen_after_run": any(run.prediction_chosen_after_run for run in runs),
        "uniform_change_points": point.success.global_bound is not None,
        "caveats": " ".join(point.caveats) if isinstance(point, Pool) else "",
        "trial_range": ranges[0] if ranges else None,
        "excluded": any(run.excluded for run in runs),
        "note": "; ".join(dict.fromkeys(run.note for run in runs if run.note)),
    }


def _columns(name: str, record: object, value: str, *parts: str) -> dict[str, Any]:
    """The record's `value` under this name, then its interval and the `parts`. All are None if there is no record."""
    attributes = {name: value} | {f"{name}_{part}": part for part in ("low", "high", *parts)}
    return {column: getattr(record, attribute) if record else None for column, attribute in attributes.items()}


def _rate(name: str, rate: Rate | BalancedRate | None, *errors: str) -> dict[str, Any]:
    columns = _columns(name, rate, "measured", "statistical_error", *errors, "predicted")
    return columns | {f"{name}_predicted_error": rate.error if rate else None}
