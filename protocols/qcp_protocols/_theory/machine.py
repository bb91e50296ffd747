"""The online protocol as tables. The schedules step through them, the analysis replays them, and a plan predicts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from .._errors import InputError
from ..arrays import Counts, Floats, Integers, Mask, Outcomes, look_up, normalised, row_sums
from .markov import Verdicts, exact_verdicts
from .measurement import LOST, MULTI
from .rules import Rule, with_the_last_choice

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
    """A rule, and the settings among which it chooses. A setting is a number, whose meaning is the strategy's."""

    rule: Rule
    rows: Integers
    """The setting, by [row, the rule's choice]. Positions that have the same settings share a row."""
    row_of: Integers
    """By position. Entry 0 is not used."""
    guarded: Rule | None = None
    """A rule that only scores. It makes the same choices and ends at the same photons, but withholds some verdicts."""

    @cached_property
    def settings(self) -> Integers:
        """By [position, choice]."""
        return self.rows[self.row_of]

    @property
    def first_choice(self) -> int:
        """The one at a trial's start. With the paper's rule, it is the armed one."""
        return int(self.rule.choice[self.rule.start])

    @property
    def scoring(self) -> Rule:
        return self.guarded or self.rule

    def settings_of(self, position: Integers, memory: Outcomes) -> Integers:
        cells = position.astype(np.min_scalar_type(self.settings.size), copy=False) * self.settings.shape[1]
        cells += self.rule.choices_of(memory)
        if cells.dtype == self.settings.dtype == np.uint8:
            return look_up(self.settings.ravel().view(np.uint8), cells.view(np.uint8))
        return np.asarray(self.settings.take(cells))

    def rows_of(self, position: Integers) -> Integers:
        if position.dtype == self.row_of.dtype == np.uint8 and len(self.row_of) <= 256:
            return look_up(self.row_of.view(np.uint8), position.view(np.uint8))
        return np.asarray(self.row_of.take(position))

    def read_out(self, position: Integers, seen: Outcomes, is_a_click: Mask, readout: Outcomes) -> Outcomes:
        """The outcomes of whole trials. What a click means follows from a table by [setting, click]."""
        onward, choice = self.rule.onward.tolist(), self.rule.choice.tolist()
        settings, meanings = self.settings.tolist(), readout.tolist()
        outcomes, memory = bytearray(), self.rule.start
        for place, outcome, is_raw in zip(position.tolist(), seen.tolist(), is_a_click.tolist(), strict=True):
            if place == 1:
                memory = self.rule.start
            if is_raw:
                outcome = meanings[settings[place][choice[memory]]][outcome]
            outcomes.append(outcome)
            memory = onward[memory][outcome]
        return np.frombuffer(outcomes, np.uint8)

    def replay(self, position: Integers, outcome: Outcomes, memory: Outcomes) -> Replayed:
        """Of whole trials laid end to end. `memory` is the rule's `memories` of them."""
        last = np.append(np.flatnonzero(position[1:] == 1), len(position) - 1)
        verdict = allowed = self.rule.verdicts(position[last], memory[last], outcome[last])
        if self.guarded:
            guarded_memory = self.guarded.memories(position, outcome)
            allowed = self.guarded.verdicts(position[last], guarded_memory[last], outcome[last])
        return Replayed(last, allowed, verdict - allowed)

    def predict(self, response: Floats, lost_photon: LostPhoton) -> Verdicts:
        """On a bench with this response, by [setting, state, outcome]. A verdict that is withheld is inconclusive."""
        return self.predict_by_row(response[self.rows], lost_photon)

    def predict_by_row(self, response: Floats, lost_photon: LostPhoton) -> Verdicts:
        """The same from a response by [row, choice, state, outcome], for a bench that fails to follow the choice."""
        seen = response * (np.arange(MULTI + 1) < LOST) if lost_photon == "retry" else response
        chances = normalised(seen).transpose(2, 0, 1, 3)[:, self.row_of[1:]]
        if not row_sums(chances).all():
            raise InputError(
                "At one of the settings no single click can ever come, so the run would never end. "
                "Raise bench.efficiency, or set run.lost_photon to inconclusive."
            )
        return exact_verdicts(self.scoring, chances)

    def predict_with_settling(self, response: Floats, losses: tuple[float, ...]) -> Verdicts:
        """Where a photon may come too soon, and is then lost. `losses` are without and with a change before it."""
        # The memory also holds the choice one photon earlier, which tells whether the setting has just changed.
        longer, last_choice = with_the_last_choice(self.scoring)
        pairs, choice = np.unique([longer.choice, last_choice], axis=1, return_inverse=True)
        now, before = self.settings[1:, pairs[0]], self.settings[:-1, pairs[1]]
        lost_share = np.where(now == before, *losses)[..., None, None]
        # A trial's first photon is waited for.
        lost_share[0] = 0.0
        chances = (1 - lost_share) * response[now] + lost_share * np.eye(response.shape[-1])[LOST]
        return exact_verdicts(replace(longer, choice=choice.astype(np.uint8)), chances.transpose(2, 0, 1, 3))
