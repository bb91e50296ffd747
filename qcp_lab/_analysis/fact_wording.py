"""A run's facts and settings as text, for the terminal, the report, the tables and the methods alike."""

from typing import TYPE_CHECKING

from .._files.words import percent, strategy_text, with_error
from .facts import Fact
from .numbers import Rate, RunNumbers

if TYPE_CHECKING:
    from .balanced import BalancedRate
    from .budget import BudgetStep

# Beyond these, agreement with a calibrated prediction rules little out.
_LOOSE_WRONG_SHARE, _LOOSE_WRONG_RATE, _LOOSE_SUCCESS = 0.25, 1e-4, 0.01
BASIS_WORDS = {"counted": "measured", "calibrated": "calibrated", "stated": "nominal", "assumed": "assumed"}
USUAL_SETTINGS = {
    "no change": "not allowed",
    "change points": "uniform",
    "balancing": "off",
    "herald": "yes",
    "strengths": "",
}
"""These go without saying."""


def fact_text(fact: Fact, scale: float = 1.0) -> str:
    if isinstance(fact.value, bool) or not isinstance(fact.value, int | float):
        return {True: "yes", False: "no", None: "unknown"}.get(fact.value, str(fact.value))  # type: ignore[arg-type]
    if isinstance(fact.value, int):
        return f"{fact.value:,}"
    return with_error(scale * fact.value, fact.error and scale * fact.error)


def predicted_text(rate: "Rate | BalancedRate", *, as_percent: bool = False, decimals: int = 5) -> str:
    if as_percent:
        return f"{with_error(100 * rate.predicted, 100 * rate.error)} %" if rate.error else percent(rate.predicted)
    return f"{rate.predicted:.{decimals}f}" + (f" ± {rate.error:.{decimals}f}" if rate.error else "")


def is_loosely_predicted(run: RunNumbers) -> bool:
    success, wrong = run.success, run.wrong_rate
    least_wrong = max(_LOOSE_WRONG_SHARE * wrong.predicted, _LOOSE_WRONG_RATE, wrong.statistical_error or 0.0)
    return (wrong.error or 0.0) > least_wrong or (success.error or 0.0) > max(
        _LOOSE_SUCCESS, success.statistical_error or 0.0
    )


def counts_text(run: RunNumbers) -> str:
    scored = "" if run.correct is None else f"{run.correct:,} correct, {run.wrong:,} wrong, "
    return f"{scored}{run.inconclusive:,} inconclusive"


def step_text(step: "BudgetStep", run: RunNumbers) -> str:
    """The run's own ideal P_s has its guard, and the budget begins before that."""
    if step.step == "ideal bench" and run.guard:
        return "perfect, with no guard"
    plainer = {"measured response": "calibration's counts in place of its fit", "measured": "this run"}
    return plainer.get(step.step, step.step)


def settings_of(run: RunNumbers) -> dict[str, str]:
    """All in which two runs can differ by design. A table shows those that its rows do not share."""
    plan = run._record.plan
    is_uneven = run.success.global_bound is None
    uneven = f"at {plan.change_point}" if isinstance(plan.change_point, int) else "uneven" if is_uneven else "uniform"
    is_listed = run.strategy == "custom" or plan.follows_the_bench
    return {
        "name": run.name,
        "n": str(run.n),
        "nominal c": f"{run.overlap:g}",
        "strategy": strategy_text(run.strategy, run.feed_forward),
        "strengths": f"from {plan.strengths[0]:.4g}, mean {plan.strengths.mean():.4g}" if is_listed else "",
        "layout": run.layout,
        "zero_port": run.zero_port,
        "guard": str(run.guard or "none"),
        "no change": "allowed" if plan.allow_no_change else "not allowed",
        "change points": uneven if run._record.scored else "unknown",
        "losses": "retried" if run.lost_photon == "retry" else "counted",
        "balancing": "on" if run.balance_detectors else "off",
        "herald": "yes" if plan.model.heralded else "no",
    }


def shared_and_own(settings: list[dict[str, str]]) -> tuple[dict[str, str], list[dict[str, str]]]:
    """What all have in common, if it is worth saying; and for each, the rest."""
    same = [name for name in settings[0] if len({one[name] for one in settings}) == 1]
    shared = {name: settings[0][name] for name in same if settings[0][name] != USUAL_SETTINGS.get(name)}
    return shared, [{name: text for name, text in one.items() if name not in same} for one in settings]
