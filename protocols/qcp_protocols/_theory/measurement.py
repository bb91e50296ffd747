"""The unambiguous measurement of one photon. "The paper" is Sentís et al., Phys. Rev. A 98, 052305 (2018)."""

from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ..arrays import Floats

MAX_N = 1_000_000
# A strength typed to six digits, such as 1.66667 for 1/0.6, counts as the end of its range.
_END_TOLERANCE = 1e-5


class Outcome(IntEnum):
    """What one herald gave. The values are those stored in a log."""

    ZERO = 0
    PHI = 1
    INCONCLUSIVE = 2
    LOST = 3
    MULTI = 4


# Plain integers, which compare several times faster than members of an enum.
ZERO, PHI, INCONCLUSIVE, LOST, MULTI = map(int, Outcome)
OUTCOME_LABELS = ("0", "phi", "I", "lost", "multi")
STATE_LABELS = ("0", "phi")
CLICK_OF = {"zero": ZERO, "conclusive": ZERO, "phi": PHI, "inconclusive": INCONCLUSIVE}
"""A bench tells which detector clicked by this number, or gives `LOST` or `MULTI`. Its layout says what that means."""
THINNED = MULTI + 1
"""Added to a click that is discarded to balance the detectors. Under `retry`, all from `LOST` up is measured again."""


class OutcomeProbabilities(NamedTuple):
    """The probabilities of the three outcomes of an ideal measurement."""

    zero: float
    phi: float
    inconclusive: float


def outcome_probabilities(*, overlap: float, strength: float, changed: bool) -> OutcomeProbabilities:
    """The ideal measurement of one photon, in |φ⟩ if `changed` and otherwise in |0⟩ (Sec. III)."""
    response = ideal_response(overlap, strength)[1 if changed else 0]
    return OutcomeProbabilities(*response[:LOST].tolist())


def ideal_response(overlap: float, strengths: ArrayLike) -> Floats:
    """The paper's conditional probabilities, by [..., state, outcome]."""
    zero_fails, phi_fails = failure_probabilities(overlap, strengths)
    never = np.zeros_like(zero_fails)
    from_zero = np.stack([1 - zero_fails, never, zero_fails, never, never], axis=-1)
    from_phi = np.stack([never, 1 - phi_fails, phi_fails, never, never], axis=-1)
    return np.stack([from_zero, from_phi], axis=-2)


def failure_probabilities(overlap: float, strengths: ArrayLike) -> tuple[Floats, Floats]:
    """Pr(I|0) = c·x and Pr(I|φ) = c/x. Orthogonal states never fail, whatever the strength."""
    c, x = overlap, checked_strengths(overlap, strengths)
    if c == 0:
        return np.zeros_like(x), np.zeros_like(x)
    return np.where(x == 1 / c, 1.0, c * x), c / x


def check_overlap(overlap: float) -> None:
    if not 0 <= overlap <= 1:
        raise InputError(f"The overlap is {overlap:g}, but it is ⟨0|φ⟩ and lies between 0 and 1.")


def check_n(n: int) -> None:
    # One more than the limit, for the hypothesis of no change.
    if not 2 <= n <= MAX_N + 1:
        raise InputError(f"n is {n}, but a trial has between 2 and {MAX_N:,} photons.")


def checked_strengths(overlap: float, strengths: ArrayLike) -> Floats:
    """The strengths as an array, each within c ≤ x ≤ 1/c."""
    check_overlap(overlap)
    x = np.asarray(strengths, dtype=float)
    low, high = overlap, 1 / overlap if overlap else np.inf
    valid = np.isfinite(x) & (x >= low * (1 - _END_TOLERANCE)) & (x <= high * (1 + _END_TOLERANCE))
    if not valid.all():
        index = int(np.argmin(valid))
        where = f" at position {index + 1}" if x.size > 1 else ""
        raise InputError(
            f"The strength{where} is {x.flat[index]:g}, but at overlap {overlap:g} "
            f"it must lie between c = {low:g} and 1/c = {high:.6g}."
        )
    return np.asarray(np.clip(x, low, high))


def detectors_among(roles: Collection[str]) -> dict[str, int]:
    """The number of each detector's click, in their order."""
    return {name: click for name, click in CLICK_OF.items() if name in roles}


def by_click(values: Mapping[str, float], absent: float = 0.0) -> Floats:
    """From a value for each detector's name to one for each click."""
    found = np.full(LOST, absent)
    for name, value in values.items():
        found[CLICK_OF[name]] = value
    return found
