"""The online protocol, one photon at a time: a readable front of its tables."""

from numpy.typing import ArrayLike

from .._errors import InputError
from .measurement import MULTI, checked_strengths
from .rules import ARMED, NAMES_IT, ONE_BIT, guard_rule


class Policy:
    """Chooses each strength of a trial from the last outcome alone, and names the change point.

    >>> policy = Policy(overlap=0.5, strengths=[4 / 3, 2, 1])
    >>> policy.observe(0), policy.strength, policy.observe(1), policy.verdict
    (False, 2.0, True, 2)

    With a `guard` m, an outcome 0 is doubtful if m or more outcomes I have come since the last 0 or the start.
    A verdict that rests on a doubtful 0 is withheld. The guard changes no strength.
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
    """Once done: the verdict that the paper's rule would have given, where the guard withheld it."""

    def __init__(
        self, *, overlap: float, strengths: ArrayLike, guard: int | None = None, feed_forward: bool = True
    ) -> None:
        self._rules = ONE_BIT, guard_rule(guard)
        self._bit_after, self._guard_after = (rule.after.tolist() for rule in self._rules)
        self._overlap, self._feed_forward = overlap, feed_forward
        self._strengths: list[float] = checked_strengths(overlap, strengths).ravel().tolist()
        if not self._strengths:
            raise InputError("A policy needs at least one strength.")
        self.reset()

    def reset(self) -> None:
        """Start a new trial."""
        self.position, self.armed, self.done = 1, ONE_BIT.start == ARMED, False
        self._guard_memory, self.verdict, self.withheld = self._rules[1].start, None, None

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
        bit = self._bit_after[int(self.armed)][int(outcome)]
        self._guard_memory = self._guard_after[self._guard_memory][int(outcome)]
        if bit >= NAMES_IT:
            return self._finish(self.position, named=bit == NAMES_IT, allowed=self._guard_memory == NAMES_IT)
        self.armed = bit == ARMED
        if self.position == len(self._strengths):
            rule, guard = self._rules
            named, allowed = rule.names_the_last[bit], guard.names_the_last[self._guard_memory]
            return self._finish(self.position + 1, named=named, allowed=allowed)
        self.position += 1
        return False

    def _finish(self, change_point: int, *, named: bool, allowed: bool) -> bool:
        self.done = True
        if named and allowed:
            self.verdict = change_point
        elif named:
            self.withheld = change_point
        return True
