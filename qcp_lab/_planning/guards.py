"""Which guard a run gets."""

from typing import Literal

from qcp_protocols.theory import MAX_GUARD

from .plan import Plan

_SAME_DECIMALS = 12


def wrong_share(right: float, wrong: float) -> float:
    return wrong / (right + wrong) if wrong else 0.0


def possible_guards(plan: Plan) -> range:
    """Those that can withhold anything: m outcomes I and a 0 must fit among the measured photons."""
    return range(1, min(plan.hypotheses - 2, MAX_GUARD) + 1 if plan.feed_forward else 0)


def guarded(plan: Plan, guard: int | Literal["auto"] | None, max_wrong_share: float) -> Plan:
    """`auto` takes the highest P_s within that share, or else the lowest share. It goes by the prediction alone."""
    if not plan.feed_forward:
        # In a control, runs of I are routine, and a guard would only weaken it.
        return plan
    if guard != "auto":
        return plan.with_guard(guard)
    rates: dict[int | None, tuple[float, float]] = {None: plan.with_guard(None).rates()}
    if wrong_share(*rates[None]) <= max_wrong_share:
        return plan.with_guard(None)
    least = wrong_share(*rates[None])
    for one in possible_guards(plan):
        rates[one] = plan.with_guard(one).rates()
        least = min(least, wrong_share(*rates[one]))
        # A laxer guard adds wrong verdicts, and can add no more right ones than there are without any.
        if wrong_share(rates[None][0], rates[one][1]) > max(max_wrong_share, least):
            break
    within = [one for one in rates if wrong_share(*rates[one]) <= max(max_wrong_share, least)]
    return plan.with_guard(max(within, key=lambda one: round(rates[one][0], _SAME_DECIMALS)))
