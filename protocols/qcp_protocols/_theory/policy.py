"""The online protocol, one photon at a time: a readable front of its tables."""

from numpy.typing import ArrayLike

from .._errors import InputError
from .measurement import MULTI, checked_strengths
from .rules import ARMED, NAMES_IT, one_bit_rule


class Policy:
    """Chooses each strength of a trial from the last outcome alone, and names the change point.

    >>> policy = Policy(overlap=0.5, strengths=[4 / 3, 2, 1])
    >>> policy.observe(0), policy.strength, policy.observe(1), policy.verdict
    (False, 2.0, True, 2)

    With a `guard` m, an outcome 0 is doubtful if m or more outcomes I have come since the last 0 or the start.
    A verdict that rests on a doubtful 0 is withheld. The guard changes no strength.
    With `confirm` m, a φ unarms the trial, which ends once m more photons have given no 0. The verdict is that φ's
    position. A 0 among them shows that the φ was false: the trial goes on, and that 0 is doubtful.
    Without `feed_forward` the bit serves the verdict alone, and every photon gets its position's strength.
    """

    position: int
    """The photon to measure next, from 1."""
    armed: bool
    """The one bit: true at the start and after an outcome 0."""
    done: bool
    verdict: int | None
    """Once done: the change point, or None where the trial was inconclusive."""
    withheld: int | None
    """Once done: the verdict that the guard withheld, if any."""

    def __init__(
        self,
        *,
        overlap: float,
        strengths: ArrayLike,
        guard: int | None = None,
        feed_forward: bool = True,
        confirm: int = 0,
    ) -> None:
        self._rules = one_bit_rule(None, confirm), one_bit_rule(guard, confirm)
        self._overlap, self._feed_forward = overlap, feed_forward
        self._strengths: list[float] = checked_strengths(overlap, strengths).ravel().tolist()
        if not self._strengths:
            raise InputError("A policy needs at least one strength.")
        self.reset()

    def reset(self) -> None:
        """Start a new trial."""
        self.position, self.armed, self.done = 1, True, False
        self.verdict = self.withheld = None
        self._memories = [rule.start for rule in self._rules]

    @property
    def strength(self) -> float:
        """The strength for the photon at `position`."""
        return self._strengths[self.position - 1] if self.armed or not self._feed_forward else self._overlap

    def observe(self, outcome: int) -> bool:
        """Take a photon's `Outcome` and say whether the trial is over. LOST and MULTI unarm it, as I does."""
        if self.done:
            raise InputError("The trial is over. Call reset() before the next one.")
        if outcome not in range(MULTI + 1):
            raise InputError(f"{outcome!r} is not an Outcome.")
        plain, before = self._rules[0], self._memories
        self._memories = [int(rule.after[one, int(outcome)]) for rule, one in zip(self._rules, before, strict=True)]
        memory = self._memories[0]
        if memory >= NAMES_IT:
            named = [one == NAMES_IT for one in self._memories]
            return self._finish(self.position - int(plain.lag[before[0]]), *named)
        self.armed = int(plain.choice[memory]) == ARMED
        if self.position == len(self._strengths):
            named = [rule.names_the_last[one] for rule, one in zip(self._rules, self._memories, strict=True)]
            return self._finish(self.position + 1 - int(plain.lag[memory]), *named)
        self.position += 1
        return False

    def _finish(self, change_point: int, is_named: bool, is_allowed: bool) -> bool:
        self.done = True
        if is_allowed:
            self.verdict = change_point
        elif is_named:
            self.withheld = change_point
        return True
