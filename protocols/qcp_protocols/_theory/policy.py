"""The online protocol: one bit of memory between two photons, and the guard on its verdicts."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ..arrays import Counts, Integers, Mask, Outcomes
from .measurement import INCONCLUSIVE, LOST, MULTI, PHI, ZERO, checked_strengths

MAX_GUARD = 100


def check_guard(guard: int | None) -> None:
    if guard is not None and guard not in range(1, MAX_GUARD + 1):
        raise InputError(f"The guard is {guard}, but it must be a whole number from 1 to {MAX_GUARD}.")


class Policy:
    """Chooses each strength of a trial from the last outcome alone, and names the change point.

    >>> policy = Policy(overlap=0.5, strengths=[4 / 3, 2, 1])
    >>> policy.observe(0), policy.strength, policy.observe(1), policy.verdict
    (False, 2.0, True, 2)

    With a `guard` m, an outcome 0 is doubtful if m or more outcomes I have come since the last 0 or the start.
    A verdict that rests on a doubtful 0 is withheld. The guard changes no strength.
    """

    __slots__ = (
        "_doubtful",
        "_guard",
        "_inconclusive",
        "_last",
        "_overlap",
        "_strengths",
        "armed",
        "done",
        "position",
        "verdict",
        "withheld",
    )

    position: int
    """The photon to measure next, from 1."""
    armed: bool
    """The one bit: true at the start and after an outcome 0."""
    done: bool
    verdict: int | None
    """Once done: the change point, or None where the trial was inconclusive."""
    withheld: int | None
    """Once done: the verdict that the paper's rule would have given, where the guard withheld it."""

    def __init__(self, *, overlap: float, strengths: ArrayLike, guard: int | None = None) -> None:
        check_guard(guard)
        self._overlap = overlap
        self._strengths: list[float] = checked_strengths(overlap, strengths).ravel().tolist()
        self._last = len(self._strengths)
        # No trial has that many outcomes I before a 0.
        self._guard = self._last if guard is None else guard
        if not self._last:
            raise InputError("A policy needs at least one strength.")
        self.reset()

    def reset(self) -> None:
        """Start a new trial."""
        self.position, self.armed, self.done, self.verdict = 1, True, False, None
        self._inconclusive, self._doubtful, self.withheld = 0, False, None

    @property
    def strength(self) -> float:
        """The strength for the photon at `position`."""
        return self._strengths[self.position - 1] if self.armed else self._overlap

    def observe(self, outcome: int) -> bool:
        """Take a photon's `Outcome` and say whether the trial is over. LOST and MULTI unarm it, as I does."""
        if self.done:
            raise InputError("The trial is over. Call reset() before the next one.")
        if outcome == ZERO:
            self.armed = True
            self._doubtful = self._inconclusive >= self._guard
            self._inconclusive = 0
        elif outcome == INCONCLUSIVE:
            self.armed = False
            self._inconclusive += 1
        elif outcome == PHI:
            return self._finish(self.position)
        elif outcome in (LOST, MULTI):
            self.armed = False
        else:
            raise InputError(f"{outcome!r} is not an Outcome.")
        if self.position == self._last:
            return self._finish(self._last + 1)
        self.position += 1
        return False

    def _finish(self, change_point: int) -> bool:
        self.done = True
        if self.armed and self._doubtful:
            self.withheld = change_point
        elif self.armed:
            self.verdict = change_point
        return True


def replay_armed(position: Integers, outcome: Outcomes) -> Mask:
    """The policy's bit before each photon, for whole trials laid end to end."""
    armed: Mask = position == 1
    armed[1:] |= outcome[:-1] == ZERO
    return armed


def replay_verdicts(position: Integers, outcome: Outcomes, armed: Mask) -> Counts:
    """The verdicts of trials, given the last photon of each. 0 stands for inconclusive."""
    last = position.astype(np.int64)
    verdicts: Counts = np.select([(outcome == PHI) & armed, outcome == ZERO], [last, last + 1], 0)
    return verdicts


def replay_doubtful(position: Integers, outcome: Outcomes, last: Integers, guard: int) -> Mask:
    """For the trials that end at the indices `last`: whether a verdict there would rest on a doubtful 0."""
    # The 0 that a verdict rests on is the trial's last outcome, or the one before its φ. A φ at position 1 needs none.
    zero = np.where((outcome[last] == PHI) & (position[last] > 1), last - 1, last)
    # The count starts anew wherever the policy is armed.
    starts = np.flatnonzero(replay_armed(position, outcome))
    start = starts[np.searchsorted(starts, zero, side="right") - 1]
    before = np.append(0, np.cumsum(outcome == INCONCLUSIVE))
    doubtful: Mask = before[zero] - before[start] >= guard
    return doubtful
