"""How bright an attenuated laser should be: dark counts spoil a dim one, and dead time a bright one."""

import itertools
from dataclasses import dataclass, replace

from .._config.instruments import DetectorConfig
from .plan import Plan

TOO_DIM = "the laser's brightness, which is too low for the dark counts"
# Up to this share of the time blind, it hardly matters how a detector recovers.
_MOST_BLIND = 0.05
_WRONG_WITHIN, _NEGLIGIBLE_WRONG = 1.25, 1e-4
_ROUND_RATES_HZ = [digits * 10.0**power for power in range(3, 9) for digits in (1, 1.5, 2, 3, 5, 7)]


@dataclass(frozen=True, kw_only=True)
class Brightness:
    """Each rate is of the best detector's clicks with all the light, apart from dark counts and dead time."""

    now_hz: float
    low_hz: float
    """Below this, dark counts add over a quarter to the wrong rate."""
    high_hz: float
    """Above this, a detector is blind for over 5 % of the time, or has over half of `max_rate_hz`."""
    wrong_at_low: float
    wrong_at_high: float
    too_dim: bool
    """Whether a brighter laser would save most of the wrong verdicts."""


def brightness_of(plan: Plan, detector: DetectorConfig | None) -> Brightness:
    model, best = plan.model, max(plan.model.efficiency.values()) or 1.0

    def wrong_at(clicks_hz: float) -> float:
        return plan.on(replace(model, herald_rate_hz=clicks_hz / best)).rates()[1]

    most_hz = (detector or DetectorConfig(device="mock")).max_rate_hz / 2
    if model.dead_time_ns:
        most_hz = min(most_hz, _MOST_BLIND * 1e9 / model.dead_time_ns)
    rates_hz = [*(rate for rate in _ROUND_RATES_HZ if rate < most_hz), most_hz]
    now_hz, least_wrong = best * model.herald_rate_hz, wrong_at(most_hz)
    allowed = _WRONG_WITHIN * least_wrong + _NEGLIGIBLE_WRONG
    # From the top, since a laser that is lost in the dark counts may give hardly any verdict, right or wrong.
    low_hz = min(itertools.takewhile(lambda rate: wrong_at(rate) <= allowed, reversed(rates_hz)))
    return Brightness(
        now_hz=now_hz,
        low_hz=low_hz,
        high_hz=most_hz,
        wrong_at_low=wrong_at(low_hz),
        wrong_at_high=least_wrong,
        too_dim=now_hz < low_hz and wrong_at(now_hz) > 2 * least_wrong,
    )
