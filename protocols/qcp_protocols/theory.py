"""The paper's physics, as far as the other two packages use it. No name here is promised to users."""

from ._theory.bound_with_errors import MAX_BOUND_N, bound_curve
from ._theory.confidence import best_guesses
from ._theory.machine import LostPhoton, Machine
from ._theory.measurement import (
    CLICK_OF,
    INCONCLUSIVE,
    LOST,
    MAX_N,
    MULTI,
    OUTCOME_LABELS,
    PHI,
    STATE_LABELS,
    THINNED,
    ZERO,
    by_click,
    detectors_among,
    ideal_response,
)
from ._theory.rules import ARMED, MAX_CONFIRM, MAX_GUARD, NAMES_IT, ONE_BIT, UNARMED, one_bit_rule
from ._theory.strategies import StrategyName
from ._theory.strategy import NO_TILT, WAITING, Strategy, Tilt
