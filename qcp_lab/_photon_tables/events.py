"""The rows of a photon table as arrays, and the way from there to the photons that count."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qcp_protocols.arrays import Counts, Floats, Integers, Mask, Outcomes
from qcp_protocols.theory import LOST, NAMES_IT

from .._planning.plan import Plan
from .._records.photons import Columns, Photons


@dataclass(frozen=True, kw_only=True, eq=False)
class Events(Columns):
    """Heralds, by trial and then position. A retried one comes before the photon that took its place."""

    trial: Counts
    change_point: Counts
    position: Counts
    outcome: Outcomes
    is_a_click: Mask
    """Where the file names a detector whose meaning depends on the setting. `read_out` gives those their outcomes."""
    strength: Floats
    """As the file gives it. Not a number where it gives none."""
    line: Integers

    def in_order(self) -> Self:
        return self[np.lexsort((self.outcome < LOST, self.position, self.trial))]

    @property
    def first(self) -> Mask:
        """Of its trial."""
        starts = np.ones(len(self), bool)
        starts[1:] = self.trial[1:] != self.trial[:-1]
        return starts

    @property
    def last(self) -> Mask:
        return np.roll(self.first, -1)

    def count_before(self, which: Mask) -> Counts:
        """For each event, how many of `which` came before it in its trial."""
        running: Counts = np.cumsum(which) - which
        before: Counts = running - np.maximum.accumulate(np.where(self.first, running, 0))
        return before

    def retried(self, plan: Plan) -> Mask:
        return (self.outcome >= LOST) & (plan.lost_photon == "retry")

    def read_out(self, plan: Plan) -> Self:
        """By the logged strength where there is one, and else by the setting that the policy asks for."""
        counts, outcome, table = ~self.retried(plan), self.outcome.copy(), plan.readout.table
        position = np.minimum(self.position[counts], plan.hypotheses - 1)
        outcome[counts] = plan.machine.read_out(position, self.outcome[counts], self.is_a_click[counts], table)
        logged = np.flatnonzero(self.is_a_click & np.isfinite(self.strength))
        nearest = abs(self.strength[logged, None] - plan.strategy.strengths).argmin(axis=1)
        outcome[logged] = table[nearest, self.outcome[logged]]
        return replace(self, outcome=np.where(self.is_a_click, outcome, self.outcome))

    def up_to_the_verdict(self, plan: Plan) -> Self:
        return self[(self.count_before(self.gives_verdict(plan)) == 0) & (self.position < plan.hypotheses)]

    def gives_verdict(self, plan: Plan) -> Mask:
        counts, rule = ~self.retried(plan), plan.machine.rule
        position, outcome = self.position[counts], self.outcome[counts]
        ends = np.zeros(len(self), bool)
        ends[counts] = rule.after[rule.memories(position, outcome), outcome] >= NAMES_IT
        return np.asarray(ends | (counts & (self.position == plan.hypotheses - 1)))

    def policy_settings(self, plan: Plan) -> Counts:
        """What the policy asks for at each event, in trials that end at their verdicts."""
        counts = ~self.retried(plan)
        memory = plan.machine.rule.memories(self.position[counts], self.outcome[counts])
        # A retried herald has the setting of the photon that took its place.
        return plan.machine.settings_of(self.position, memory[np.cumsum(counts) - counts]).astype(np.int64)

    def photons(self, settings: Counts, plan: Plan, discarded: Counts) -> Photons:
        """Of whole trials that end at their verdicts. The heralds that were measured again are added to `discarded`."""
        retried = self.retried(plan)
        again, kept = self[retried], self[~retried]
        states = (again.position >= again.change_point).astype(int)
        np.add.at(discarded, (settings[retried], states, again.outcome), 1)
        return Photons(
            trial=kept.trial,
            change_point=kept.change_point,
            position=kept.position,
            setting=settings[~retried],
            outcome=kept.outcome,
        )
