"""The online protocol as tables. The schedules step through them, the analysis replays them, and a plan predicts."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from ..arrays import Counts, Floats, Integers, Outcomes, look_up, normalised, row_sums
from .markov import Verdicts, exact_verdicts
from .measurement import LOST, MULTI
from .rules import ONE_BIT, Rule, guard_rule

LostPhoton = Literal["retry", "inconclusive"]


class Replayed(NamedTuple):
    """One entry a trial. A verdict of 0 is none."""

    last_photon: Integers
    """Its index among the photons."""
    verdict: Counts
    withheld: Counts
    """The verdict that the rule gives, where the guard withheld it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Machine:
    """A setting is a number. What strength and what angles it stands for is the plan's business."""

    settings: Integers
    """By [position, memory]. Row 0 is not used."""
    rule: Rule = ONE_BIT
    guard: Rule | None = None

    def settings_of(self, position: Integers, memory: Outcomes | int) -> Integers:
        cells = position.astype(np.min_scalar_type(self.settings.size), copy=False) * self.settings.shape[1] + memory
        if cells.dtype == self.settings.dtype == np.uint8:
            return look_up(self.settings.ravel().view(np.uint8), cells.view(np.uint8))
        return np.asarray(self.settings.take(cells))

    def read_out(self, position: Integers, click: Outcomes, readout: Outcomes) -> Outcomes:
        """The outcomes of whole trials, from their clicks and a table by [setting, click].

        A click may stand for 0 or for φ. To find the settings it is taken for 0, since after a φ there is none to find.
        """
        outcomes: Outcomes = readout[self.settings_of(position, self.rule.memories(position, click)), click]
        return outcomes

    def replay(self, position: Integers, outcome: Outcomes, memory: Outcomes) -> Replayed:
        """Of whole trials laid end to end. `memory` is the rule's `memories` of them."""
        last = np.append(np.flatnonzero(position[1:] == 1), len(position) - 1)
        verdict = self.rule.verdicts(position[last], memory[last], outcome[last])
        withheld = np.zeros_like(verdict)
        if self.guard:
            named = np.flatnonzero(verdict)
            ends = last[named]
            allowed = self.guard.verdicts(
                position[ends], self.guard.memories_at(ends, position, outcome), outcome[ends]
            )
            withheld[named] = np.where(allowed == verdict[named], 0, verdict[named])
        return Replayed(last, verdict - withheld, withheld)

    def predict(self, response: Floats, lost_photon: LostPhoton) -> Verdicts:
        """On a bench with this response, by [setting, state, outcome]. A verdict that is withheld is inconclusive."""
        seen = response * (np.arange(MULTI + 1) < LOST) if lost_photon == "retry" else response
        chances = normalised(seen).transpose(1, 0, 2)[:, self.settings[1:]]
        if not row_sums(chances).all():
            raise InputError(
                "At one of the settings no single click can ever come, so the run would never end. "
                "Raise bench.efficiency, or set run.lost_photon to inconclusive."
            )
        return exact_verdicts(self.rule, self.guard, chances)


def one_bit_machine(*, armed: ArrayLike, unarmed: ArrayLike, guard: int | None = None) -> Machine:
    """The paper's rule, with the setting of each measured position while armed, and while not."""
    rows = np.column_stack(np.broadcast_arrays(unarmed, armed))
    settings = np.concatenate([np.zeros_like(rows[:1]), rows]).astype(np.min_scalar_type(rows.max()))
    return Machine(settings=settings, guard=None if guard is None else guard_rule(guard))
