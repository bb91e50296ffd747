"""The guard, confirmation and tilt with the highest predicted score. docs/advantage.md gives the reasons."""

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from qcp_protocols.theory import MAX_CONFIRM, MAX_GUARD, Tilt

from .._config.protocol import MAX_TILT_DEG, MAX_TUNED_N
from .design import comparable
from .plan import Plan

TOOLS = ("guard", "confirm", "tilt_deg")
FINEST_TILT_DEG = 0.1
_STRIDES = (8, 4, 2, 1)
# What a tool must gain to be used at all, and each further photon of confirmation to be waited for.
_WORTH_IT = 1e-7
_TOO_SMALL_TO_MEASURE = 2.5e-4


class _Point(NamedTuple):
    guard: int
    """One more than the laxest stands for none."""
    confirm: int
    probing: int
    waiting: int
    """Both in steps of the mount."""


def tuned(
    plan: Plan,
    free: Collection[str] = TOOLS,
    *,
    step_deg: float = FINEST_TILT_DEG,
    is_in_reach: Callable[[Plan], bool] = lambda plan: True,
) -> Plan:
    """On the plan's model, and for uniform change points. The tools that are not `free` stay as they are.

    The strengths of a control are part of its tuning, unless they are listed.
    """
    # Every guard and confirmation that is tried at a tilt asks again.
    is_in_reach = cache(is_in_reach)
    rivals = [plan.on(plan.model)]
    if not plan.feed_forward and plan.strategy.name != "custom" and plan.overlap:
        names = {"projective", plan.model.optics.usual_strategy} - {plan.strategy.name}
        rivals += filter(is_in_reach, map(plan.with_strategy, sorted(names)))

    def best(judged: Callable[[Plan], Plan]) -> Plan:
        found = [_search(rival, free, step_deg, is_in_reach, judged) for rival in rivals]
        return max(found, key=lambda one: round(_uniform_score(judged(one)) / _WORTH_IT))

    chosen = best(lambda one: one)
    # Runs are compared with balanced detectors, so none may be tuned to lean on the best one.
    if comparable(plan).kept_shares != plan.kept_shares:
        fair = best(comparable)
        if _uniform_score(comparable(chosen)) < _uniform_score(comparable(fair)) - _TOO_SMALL_TO_MEASURE:
            chosen = fair
    return replace(chosen, strategy=replace(chosen.strategy, tuned=tuple(tool for tool in TOOLS if tool in free)))


@dataclass(frozen=True, kw_only=True)
class TunedControl:
    """Predicted from the bench's model, with balanced detectors where photons are discarded."""

    success_probability: float
    wrong_probability: float
    score: float
    gain: float
    """In score, over the control as it is."""


def tuned_control(plan: Plan) -> TunedControl | None:
    """What it would reach if all of its tools were tuned. None if they are, or n is too large."""
    if set(plan.strategy.tuned) == set(TOOLS) or plan.n > MAX_TUNED_N or not plan.strategy.follows_one_bit:
        return None
    # A tilt that was tuned to a dial's marks stays, since no finer one can be set.
    has_a_dial = "analyzer" in plan.rounding_deg and "analyzer" not in plan.model.modulators
    free = [tool for tool in TOOLS if not (tool == "tilt_deg" and has_a_dial and tool in plan.strategy.tuned)]
    # A list of strengths is kept in tuning, but here it must not hide a better control.
    start = plan.with_strategy(plan.model.optics.usual_strategy) if "tilt_deg" in free else plan
    best = comparable(tuned(start, free))
    right, wrong = best.rates()
    gain = best.score - comparable(plan.on(plan.model)).score
    return TunedControl(success_probability=right, wrong_probability=wrong, score=best.score, gain=gain)


def _uniform_score(plan: Plan) -> float:
    return plan.predicted.success_probability - plan.wrong_costs * plan.predicted.wrong_probability


def _search(
    plan: Plan,
    free: Collection[str],
    step_deg: float,
    is_in_reach: Callable[[Plan], bool],
    judged: Callable[[Plan], Plan],
) -> Plan:
    # Neither rule can look further than the string is long.
    no_guard = min(plan.hypotheses - 2, MAX_GUARD) + 1
    reach = math.floor(MAX_TILT_DEG / step_deg + 1e-9)
    ranges = {}
    if "guard" in free:
        ranges["guard"] = range(1, no_guard + 1)
    if "confirm" in free:
        ranges["confirm"] = range(min(plan.hypotheses - 2, MAX_CONFIRM) + 1)
    if "tilt_deg" in free:
        ranges["probing"] = ranges["waiting"] = range(-reach, reach + 1)

    @cache
    def tilted(probing: int, waiting: int) -> Plan:
        tilt = Tilt(round(probing * step_deg, 6), round(waiting * step_deg, 6))
        return plan.with_tilt(tilt) if "tilt_deg" in free else plan

    def plan_at(point: _Point) -> Plan:
        tried = tilted(point.probing, point.waiting)
        if "guard" in free:
            tried = tried.with_guard(None if point.guard == no_guard else point.guard)
        return tried.with_confirm(point.confirm) if "confirm" in free else tried

    @cache
    def score(point: _Point) -> float:
        if (point.probing or point.waiting) and not is_in_reach(tilted(point.probing, point.waiting)):
            return -math.inf
        tried = plan_at(point)
        tools_used = (tried.guard is not None) + tried.confirm + any(tried.strategy.tilt)
        return _uniform_score(judged(tried)) - _WORTH_IT * tools_used

    # Lax guards all score alike, so a climb gets neither from them to a strict one, nor the other way.
    start = _Point(guard=min(4, no_guard), confirm=min(2, no_guard - 1), probing=0, waiting=0)
    strict = _climb(start, ranges, score)
    lax = _climb(strict._replace(guard=no_guard), ranges, score)
    return plan_at(max(strict, lax, key=score))


def _climb(point: _Point, ranges: dict[str, range], score: Callable[[_Point], float]) -> _Point:
    """Strides along one parameter at a time, while any helps."""
    while True:
        start = point
        for stride, name, direction in itertools.product(_STRIDES, ranges, (1, -1)):
            while (value := getattr(point, name) + direction * stride) in ranges[name]:
                onward = point._replace(**{name: value})
                if score(onward) <= score(point) + 1e-12:
                    break
                point = onward
        if point == start:
            return point
