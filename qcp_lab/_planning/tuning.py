"""The guard, confirmation and tilt with the highest predicted score. docs/advantage.md gives the reasons."""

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
    rivals = [plan.on(plan.model)]
    if not plan.feed_forward and plan.strategy.name != "custom" and plan.overlap:
        names = {"projective", plan.model.optics.usual_strategy} - {plan.strategy.name}
        rivals += filter(is_in_reach, map(plan.with_strategy, sorted(names)))

    def best(judged: Callable[[Plan], Plan]) -> Plan:
        found = [_Search(rival, free, step_deg, is_in_reach, judged).best() for rival in rivals]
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


class _Search:
    """Strides along one parameter at a time, while any helps."""

    def __init__(
        self,
        plan: Plan,
        free: Collection[str],
        step_deg: float,
        is_in_reach: Callable[[Plan], bool],
        judged: Callable[[Plan], Plan],
    ) -> None:
        self._judged = judged
        self._plan, self._free, self._step_deg, self._is_in_reach = plan, free, step_deg, is_in_reach
        # Neither rule can look further than the string is long.
        self._no_guard = max(min(plan.hypotheses - 2, MAX_GUARD), 0) + 1
        reach = math.floor(MAX_TILT_DEG / step_deg + 1e-9)
        self._ranges = {}
        if "guard" in free:
            self._ranges["guard"] = range(1, self._no_guard + 1)
        if "confirm" in free:
            self._ranges["confirm"] = range(min(plan.hypotheses - 2, MAX_CONFIRM) + 1)
        if "tilt_deg" in free:
            self._ranges["probing"] = self._ranges["waiting"] = range(-reach, reach + 1)
        self._score = cache(self._score_of)
        self._tilted = cache(self._with_tilt)

    def best(self) -> Plan:
        # Lax guards all score alike, so a climb gets neither from them to a strict one, nor the other way.
        strict = self._climb(
            _Point(guard=min(4, self._no_guard), confirm=min(2, self._no_guard - 1), probing=0, waiting=0)
        )
        lax = self._climb(strict._replace(guard=self._no_guard))
        return self._plan_at(max(strict, lax, key=self._score))

    def _climb(self, point: _Point) -> _Point:
        while True:
            start = point
            for stride in _STRIDES:
                for name, allowed in self._ranges.items():
                    for step in (stride, -stride):
                        point = self._stride(point, name, step, allowed)
            if point == start:
                return point

    def _stride(self, point: _Point, name: str, step: int, allowed: range) -> _Point:
        while (value := getattr(point, name) + step) in allowed:
            onward = point._replace(**{name: value})
            if self._score(onward) <= self._score(point) + 1e-12:
                break
            point = onward
        return point

    def _score_of(self, point: _Point) -> float:
        if self._tilted(point.probing, point.waiting) is None:
            return -math.inf
        plan = self._plan_at(point)
        tools_used = (plan.guard is not None) + plan.confirm + any(plan.strategy.tilt)
        return _uniform_score(self._judged(plan)) - _WORTH_IT * tools_used

    def _plan_at(self, point: _Point) -> Plan:
        plan = self._tilted(point.probing, point.waiting) or self._plan
        if "guard" in self._free:
            plan = plan.with_guard(None if point.guard == self._no_guard else point.guard)
        return plan.with_confirm(point.confirm) if "confirm" in self._free else plan

    def _with_tilt(self, probing: int, waiting: int) -> Plan | None:
        """None where the mount cannot go there."""
        if "tilt_deg" not in self._free:
            return self._plan
        plan = self._plan.with_tilt(Tilt(*(round(steps * self._step_deg, 6) for steps in (probing, waiting))))
        return plan if not (probing or waiting) or self._is_in_reach(plan) else None
