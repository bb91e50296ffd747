"""The paper's physics, as far as the other two packages use it. No name here is promised to users."""

from ._theory.bound_with_errors import MAX_BOUND_N, bound_curve
from ._theory.confidence import best_guesses
from ._theory.measurement import DETECTORS, INCONCLUSIVE, LOST, MAX_N, MULTI, OUTCOME_LABELS, PHI, STATE_LABELS, ZERO
from ._theory.policy import MAX_GUARD, replay_armed, replay_doubtful, replay_verdicts
from ._theory.prediction import LostPhoton, ideal_response
from ._theory.strategies import StrategyName
