"""Which setting a logged strength stands for."""

from decimal import Decimal

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts, Floats, Mask
from qcp_protocols.theory import MAX_N

from .._files.sheet import Sheet
from .._planning.plan import Plan
from .events import Events
from .rows import Rows

_FINEST_ROUNDING, _COARSEST_ROUNDING = 1e-6, 0.05
_MAX_OTHER_STRENGTHS = 10_000


class LoggedStrengths:
    """A logged strength is the policy's where it is that, rounded as the file rounds. Others get their own setting."""

    def __init__(self, plan: Plan, rows: Rows) -> None:
        self.plan = plan
        """Before it has any such setting."""
        self._limits = plan.overlap, 1 / plan.overlap if plan.overlap else np.inf
        # The most that any strength has.
        self._decimals, self._figures = -MAX_N, 0
        if "strength" in rows.columns:
            for columns in rows.blocks():
                for text in columns["strength"].texts():
                    _, digits, exponent = Decimal(text).normalize().as_tuple()
                    self._decimals = max(self._decimals, -int(exponent))
                    self._figures = max(self._figures, len(digits))

    def _tolerance(self, values: Floats) -> Floats:
        # The nudge keeps 0.001, whose logarithm may round to just below −3, in its decade.
        first_digit = np.floor(np.log10(np.where(values == 0, 1, abs(values))) + 1e-12)
        last_digit = 10.0 ** np.maximum(-self._decimals, first_digit - self._figures + 1)
        return np.asarray(np.clip(last_digit / 2, 0, _COARSEST_ROUNDING) + _FINEST_ROUNDING * abs(values))

    def refuse_impossible(self, events: Events, sheet: Sheet) -> None:
        (low, high), tolerance = self._limits, self._tolerance(events.strength)
        outside = events[(events.strength < low - tolerance) | (events.strength > high + tolerance)]
        if len(outside):
            first = outside.line.argmin()
            raise sheet.error(
                int(outside.line[first]),
                f"the strength {outside.strength[first]:g} is not between c = {low:g} and 1/c. Is that the overlap?",
            )

    def off_policy(self, events: Events, by_policy: Counts) -> Mask:
        distance = abs(events.strength - self.plan.strategy.strengths[by_policy])
        return np.asarray((distance > self._tolerance(events.strength)) & (self.plan.overlap > 0))

    def with_more(self, others: Floats, more: Floats, source: str) -> Floats:
        """The distinct ones of both, in rising order."""
        others = np.union1d(others, more)
        if len(others) > _MAX_OTHER_STRENGTHS:
            raise InputError(f"{source} has over {_MAX_OTHER_STRENGTHS:,} strengths that are not the policy's.")
        return others

    def wider_plan(self, others: Floats) -> Plan:
        """The exact value of a rounded strength is known where the plan has it at another position."""
        planned = self.plan.strategy.strengths
        nearest = np.array([planned[np.argmin(abs(planned - value))] for value in others])
        exact = np.where(abs(nearest - others) <= self._tolerance(others), nearest, np.clip(others, *self._limits))
        return self.plan.with_more_settings(exact.tolist())
