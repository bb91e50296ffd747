"""A run that is still growing, from its tally alone. So a look costs the same however long it has been."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._records.record import Record
from . import tables
from .numbers import Rate, counted_rate, score_of

_MOST_POINTS = 64


@dataclass(frozen=True, kw_only=True, eq=False)
class SoFar:
    """Its rates are raw, and their intervals have the counting error alone."""

    run_id: int
    simulated: bool
    post_selected: bool
    n: int
    overlap: float
    feed_forward: bool
    is_tuned: bool
    wrong_costs: float
    trials: int
    target: int
    success: Rate
    wrong_rate: Rate
    by_change_point: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class AdvantageSoFar:
    n: int
    overlap: float
    at_equal_error: bool
    difference: float
    reach: float
    """Half of its 95 % interval."""
    predicted: float
    wrong_rates: tuple[float | None, float | None]


def so_far(record: Record) -> SoFar:
    plan = record.plan
    trials, correct, wrong = record.tally.totals.tolist()
    scored = trials if record.scored else 0
    success, wrong_rate = plan.rates()
    return SoFar(
        run_id=record.run_id or 0,
        simulated=record.simulated,
        post_selected=record.post_selected or plan.post_selects,
        n=plan.n,
        overlap=plan.overlap,
        feed_forward=plan.feed_forward,
        is_tuned=bool(plan.strategy.tuned),
        wrong_costs=plan.wrong_costs,
        trials=trials,
        target=record.target or trials,
        success=counted_rate(correct, scored, scored, predicted=success),
        wrong_rate=counted_rate(wrong, scored, scored, predicted=wrong_rate),
        by_change_point=tables.by_change_point(record, bins=_MOST_POINTS),
    )


def advantages_so_far(sweep: Sequence[SoFar]) -> list[AdvantageSoFar]:
    """Each run of one sweep against its strongest control: in score if that is tuned, and else in P_s."""
    scored = [one for one in sweep if one.success.measured is not None]
    found = []
    for run in (one for one in scored if one.feed_forward):
        controls = [one for one in scored if not one.feed_forward and (one.n, one.overlap) == (run.n, run.overlap)]
        if controls:
            found.append(_advantage(run, max(controls, key=lambda one: one.success.predicted)))
    return found


def _advantage(run: SoFar, control: SoFar) -> AdvantageSoFar:
    costs = run.wrong_costs if control.is_tuned else 0.0
    ours, theirs = (score_of(one.success, one.wrong_rate, costs) for one in (run, control))
    return AdvantageSoFar(
        n=run.n,
        overlap=run.overlap,
        at_equal_error=control.is_tuned,
        difference=(ours.measured or 0.0) - (theirs.measured or 0.0),
        reach=math.hypot(*(((one.high or 0.0) - (one.low or 0.0)) / 2 for one in (ours, theirs))),
        predicted=ours.predicted - theirs.predicted,
        wrong_rates=(run.wrong_rate.measured, control.wrong_rate.measured),
    )
