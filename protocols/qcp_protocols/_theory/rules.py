"""What is remembered from one photon to the next, and which change point is named. A rule is two small tables."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .._errors import InputError
from ..arrays import Counts, Integers, Mask, Outcomes, look_up
from .measurement import INCONCLUSIVE, LOST, MULTI, PHI, ZERO

MAX_GUARD = 100
UNARMED, ARMED = 0, 1
"""The two memories of the paper's rule."""
NAMES_IT, GIVES_UP = 254, 255
"""In place of a memory: the trial ends at this photon, with its position as the verdict or with none."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule:
    """The tables are the same at every position, so a string of a million photons needs no larger ones."""

    start: int
    after: Outcomes
    """By [memory, outcome]: the next memory, `NAMES_IT` or `GIVES_UP`."""
    names_the_last: Mask
    """By the memory after the last measured photon: whether the verdict is k = n."""

    def verdicts(self, position: Integers, memory: Integers, outcome: Outcomes) -> Counts:
        """Of trials whose last photons these are. 0 stands for inconclusive."""
        after, position = self.after[memory, outcome], position.astype(np.int64)
        names_the_last = np.isin(after, np.flatnonzero(self.names_the_last), kind="table")
        return np.select([after == NAMES_IT, names_the_last], [position, position + 1], 0)

    def memories(self, position: Integers, outcome: Outcomes) -> Outcomes:
        """The memory before each photon, for whole trials laid end to end."""
        if (self._onward != self._onward[0]).any():
            return self.memories_at(np.arange(len(outcome)), position, outcome)
        # The last outcome alone decides, as in the paper's rule.
        memory = np.empty(len(outcome), np.uint8)
        memory[1:] = look_up(self._onward[0], outcome[:-1])
        memory[position == 1] = self.start
        return memory

    def memories_at(self, photons: Integers, position: Integers, outcome: Outcomes) -> Outcomes:
        """The same before these photons alone. Each is followed back until what came earlier no longer matters."""
        memory = np.full(len(photons), self.start, np.uint8)
        unknown = np.flatnonzero(position[photons] > 1)
        earlier = photons[unknown]
        # By [photon, the memory before its earlier one].
        leads_to = np.tile(np.arange(len(self.after), dtype=np.uint8), (len(unknown), 1))
        while len(unknown):
            earlier = earlier - 1
            leads_to = np.take_along_axis(leads_to, self._onward.T[outcome[earlier]], axis=1)
            known = (position[earlier] == 1) | (leads_to == leads_to[:, :1]).all(axis=1)
            memory[unknown[known]] = leads_to[known, self.start]
            unknown, earlier, leads_to = unknown[~known], earlier[~known], leads_to[~known]
        return memory

    @cached_property
    def _onward(self) -> Outcomes:
        """As `after`, where the end of a trial leads to the start of the next."""
        return np.where(self.after >= NAMES_IT, self.start, self.after).astype(np.uint8)


ONE_BIT = Rule(
    start=ARMED,
    after=np.array(
        [
            # 0, φ, I, lost and multi
            [ARMED, GIVES_UP, UNARMED, UNARMED, UNARMED],
            [ARMED, NAMES_IT, UNARMED, UNARMED, UNARMED],
        ],
        np.uint8,
    ),
    names_the_last=np.array([False, True]),
)
"""The paper's rule (Sec. III): a φ names its position if it comes first, or straight after a 0."""


@lru_cache(maxsize=16)
def guard_rule(guard: int | None) -> Rule:
    """A rule that only scores. A verdict stands if it names that position too.

    Its memory counts the outcomes I since the last 0, up to `guard`. One more memory stands for a doubtful 0.
    """
    if guard is not None and guard not in range(1, MAX_GUARD + 1):
        raise InputError(f"The guard is {guard}, but it must be a whole number from 1 to {MAX_GUARD}.")
    most = int(guard or 0)
    doubtful = most + 1
    after = np.empty((doubtful + 1, MULTI + 1), np.uint8)
    for memory in range(doubtful + 1):
        count = 0 if memory == doubtful else memory
        after[memory, ZERO] = doubtful if count == guard else 0
        after[memory, PHI] = GIVES_UP if memory == doubtful else NAMES_IT
        after[memory, INCONCLUSIVE] = min(count + 1, most)
        after[memory, LOST:] = count
    return Rule(start=0, after=after, names_the_last=np.arange(doubtful + 1) != doubtful)


@lru_cache(maxsize=16)
def both(rule: Rule, guard: Rule | None) -> tuple[Rule, Counts]:
    """One rule that names what both do, and the first one's part of each of its memories."""
    if guard is None:
        return rule, np.arange(len(rule.after))
    pairs, rows = [(rule.start, guard.start)], []
    # The list grows as new pairs of memories are reached.
    for own, guards in pairs:
        row = []
        for pair in zip(rule.after[own].tolist(), guard.after[guards].tolist(), strict=True):
            if max(pair) >= NAMES_IT:
                row.append(NAMES_IT if pair == (NAMES_IT, NAMES_IT) else GIVES_UP)
            else:
                pairs += [] if pair in pairs else [pair]
                row.append(pairs.index(pair))
        rows.append(row)
    own_memories, guard_memories = np.array(pairs).T
    names_the_last = rule.names_the_last[own_memories] & guard.names_the_last[guard_memories]
    return Rule(start=0, after=np.array(rows, np.uint8), names_the_last=names_the_last), own_memories
