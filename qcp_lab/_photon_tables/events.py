"""The rows of a photon table as arrays, and the way from there to the photons that count."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from qcp_protocols.arrays import Counts, Floats, Integers, Mask, Outcomes
from qcp_protocols.theory import LOST, PHI, ZERO

from .._planning.plan import UNARMED, Plan
from .._records.photons import Photons


@dataclass(frozen=True, kw_only=True)
class Events:
    """Heralds, by trial and then position. A retried one comes before the photon that took its place."""

    trial: Counts
    change_point: Counts
    position: Counts
    outcome: Outcomes
    strength: Floats
    """As the file gives it. Not a number where it gives none."""
    line: Integers

    def __getitem__(self, which: Mask | Integers | slice) -> Self:
        return type(self)(**{item.name: getattr(self, item.name)[which] for item in fields(self)})

    def __len__(self) -> int:
        return len(self.trial)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(**{item.name: np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)})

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

    def up_to_the_verdict(self, plan: Plan) -> Self:
        return self[(self.count_before(self.outcome == PHI) == 0) & (self.position < plan.hypotheses)]

    def gives_verdict(self, plan: Plan) -> Mask:
        return np.asarray((self.outcome == PHI) | ((self.position == plan.hypotheses - 1) & ~self.retried(plan)))

    def policy_settings(self, plan: Plan) -> Counts:
        """What the policy asks for at each event."""
        counted = np.where(self.retried(plan), 0, np.arange(len(self)))
        previous = np.append(0, np.maximum.accumulate(counted)[:-1])[: len(self)]
        armed = (self.position == 1) | (self.outcome[previous] == ZERO)
        return np.where(armed, plan.armed_settings[self.position], UNARMED).astype(np.int64)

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
