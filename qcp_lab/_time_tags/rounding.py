"""How finely a text file gives its times. A spreadsheet or a float keeps fewer picoseconds as the times grow."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

_FEWEST_TIMES = 20
_WORTH_SAYING_PS = 1_000


@dataclass
class Rounding:
    """The coarsest that has been seen so far."""

    step_ps: float = 0.0
    is_from_saving: bool = False
    """Whether digits were surely lost. Otherwise the tagger itself may be that coarse."""
    _earliest: Sequence[Decimal] = ()

    def judge(self, times: Sequence[Decimal], tick_ps: Decimal) -> None:
        """Some neighbouring times, with the digits that the file gives them. The earliest come first."""
        if len(set(times)) < _FEWEST_TIMES:
            return
        self._earliest = self._earliest or times
        half = max(map(abs, times)) / 2
        times = [time for time in times if abs(time) >= half]
        if len(times) < _FEWEST_TIMES / 2:
            return
        written = min(map(_last_place, times))
        double, single = (_float_step(times, kind) for kind in (np.float64, np.float32))
        # A slow clock's times lie on a coarse grid too, but they do so from the start.
        steps = [written, single] if single > 4 * written else [written]
        lost = [step for step in steps if not _on_the_grid(self._earliest, step)]
        lost += [double] if double > written else []
        step = max(lost, default=written)
        # Whole ticks are as fine as the tagger. So are times whose last digit is always 0.
        may_be_rounded = step < 1 or (step > 1 and any(time % (10 * step) for time in times))
        if (lost or may_be_rounded) and step * tick_ps > self.step_ps:
            self.step_ps, self.is_from_saving = float(step * tick_ps), bool(lost)

    @property
    def note(self) -> str | None:
        if self.step_ps < _WORTH_SAYING_PS:
            return None
        step = f"{self.step_ps / 1e3:,.0f} ns"
        if self.is_from_saving:
            return (
                f"Saving has rounded the times to steps of up to {step}, so do not trust the delays. "
                "Save them as whole picoseconds, with all their digits."
            )
        return f"The times are written only to {step}, so delays and coincidences are no finer than that."


def _float_step(times: Sequence[Decimal], kind: type[np.floating[Any]]) -> Decimal:
    """The spacing of such floats among these times, or 0 if the times are not such floats."""
    if all(abs(Decimal(float(kind(float(time)))) - time) <= _last_place(time) / 2 for time in times):
        return Decimal(float(np.spacing(kind(float(max(map(abs, times)))))))
    return Decimal(0)


def _on_the_grid(times: Sequence[Decimal], step: Decimal) -> bool:
    return all(abs(time - round(time / step) * step) <= _last_place(time) / 2 for time in times)


def _last_place(value: Decimal) -> Decimal:
    return Decimal(10) ** int(value.as_tuple().exponent)
