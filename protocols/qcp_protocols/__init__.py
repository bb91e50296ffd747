"""The physics of exact change-point identification: Sentís, Martínez-Vargas and Muñoz-Tapia, PRA 98, 052305 (2018).

The names in `__all__` are public. No other is.
"""

from ._errors import InputError, QcpError
from ._optics.layout import prepare_angle
from ._optics.layouts import plate_angles
from ._tags.tags import Tags
from ._theory.bound import critical_overlap, global_bound, global_efficiencies, global_povm
from ._theory.bound_with_errors import bound_with_errors
from ._theory.markov import Verdicts
from ._theory.measurement import Outcome, OutcomeProbabilities, outcome_probabilities
from ._theory.policy import Policy
from ._theory.prediction import best_control, ideal_verdicts, trials_needed, verdicts_from_response
from ._theory.strategies import asymptotic_success, saturation_overlap, strengths

__all__ = [
    "InputError",
    "Outcome",
    "OutcomeProbabilities",
    "Policy",
    "QcpError",
    "Tags",
    "Verdicts",
    "asymptotic_success",
    "best_control",
    "bound_with_errors",
    "critical_overlap",
    "global_bound",
    "global_efficiencies",
    "global_povm",
    "ideal_verdicts",
    "outcome_probabilities",
    "plate_angles",
    "prepare_angle",
    "saturation_overlap",
    "strengths",
    "trials_needed",
    "verdicts_from_response",
]
