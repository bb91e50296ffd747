"""What is remembered from one photon to the next, and which change point is named. A rule is a few small tables."""

import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._errors import InputError
from ..arrays import Counts, Integers, Mask, Outcomes, look_up
from .measurement import INCONCLUSIVE, MULTI, PHI, ZERO

MAX_GUARD, MAX_CONFIRM = 100, 31
UNARMED, ARMED = 0, 1
"""The two values of the paper's one bit."""
NAMES_IT, GIVES_UP = 254, 255
"""In place of a memory: the trial ends at this photon, with a verdict or with none."""
_OUTCOMES = MULTI + 1
_State = TypeVar("_State", bound=tuple[Any, ...])


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule:
    """The tables are the same at every position, so a string of a million photons needs no larger ones."""

    start: int
    after: Outcomes
    """By [memory, outcome]: the next memory, `NAMES_IT` or `GIVES_UP`."""
    names_the_last: Mask
    """By the memory after the last measured photon: whether there is a verdict."""
    lag: Outcomes
    """By memory: how far its verdict lies before the photon that comes next. It never reaches back past the first."""
    choice: Outcomes
    """By memory: which of a position's settings it asks for. With the paper's rule, that is the one bit."""

    @property
    def choices(self) -> int:
        return int(self.choice.max()) + 1

    def verdicts(self, position: Integers, memory: Integers, outcome: Outcomes) -> Counts:
        """Of trials whose last photons these are. 0 stands for inconclusive."""
        after, position = self.after[memory, outcome], position.astype(np.int64)
        runs_out = np.isin(after, np.flatnonzero(self.names_the_last), kind="table")
        at_the_end = position + 1 - self.lag.take(after, mode="clip")
        return np.select([after == NAMES_IT, runs_out], [position - self.lag[memory], at_the_end], 0)

    def memories(self, position: Integers, outcome: Outcomes) -> Outcomes:
        """The memory before each photon, for trials laid end to end. After a trial's end it starts again."""
        if (self.onward == self.onward[0]).all():
            # The last outcome alone decides, as in the paper's rule.
            memory = np.empty(len(outcome), np.uint8)
            memory[1:] = look_up(self.onward[0], outcome[:-1])
            memory[position == 1] = self.start
            return memory
        steps = np.where(position[1:] == 1, _OUTCOMES, outcome[:-1]).astype(np.uint8)
        nodes = itertools.accumulate(steps.tobytes(), operator.getitem, initial=self._linked[self.start])
        return np.frombuffer(bytes(map(operator.itemgetter(-1), nodes)), np.uint8)[: len(outcome)]

    def up_to_the_ends(self, position: Integers, outcome: Outcomes) -> Mask:
        """Of trials that went on for longer than this rule would have: the photons that it would have measured."""
        ends = self.after[self.memories(position, outcome), outcome] >= NAMES_IT
        ended: Counts = np.cumsum(ends) - ends
        return np.asarray(ended == np.maximum.accumulate(np.where(position == 1, ended, 0)))

    def choices_of(self, memory: Outcomes) -> Outcomes:
        return look_up(self.choice, memory)

    @cached_property
    def onward(self) -> Outcomes:
        """As `after`, where the end of a trial leads to the start of the next."""
        return np.where(self.after >= NAMES_IT, self.start, self.after).astype(np.uint8)

    @cached_property
    def _linked(self) -> list[list[Any]]:
        """For each memory: the list of the one after each outcome, that of the start, and its own number.

        Following these links needs no Python code for each photon.
        """
        nodes: list[list[Any]] = [[] for _ in self.after]
        for memory, onward in enumerate(self.onward.tolist()):
            nodes[memory] += [*(nodes[one] for one in onward), nodes[self.start], memory]
        return nodes

    def to_json(self) -> dict[str, Any]:
        return {"start": self.start} | {name: getattr(self, name).tolist() for name in _TABLES}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        tables: Any = {name: np.array(stored[name], kind) for name, kind in _TABLES.items()}
        return cls(start=stored["start"], **tables)


_TABLES = {"after": np.uint8, "names_the_last": np.bool_, "lag": np.uint8, "choice": np.uint8}


class _Memory(NamedTuple):
    """Of `one_bit_rule`. All but the bit serve the verdict alone."""

    armed: bool
    doubtful: bool = False
    """Whether the 0 that armed it was."""
    silence: int = 0
    """The outcomes I since the last 0, as far as the guard counts them."""
    waited: int = 0
    """The photons since a φ opened a wait, with that one. 0 outside a wait."""
    names: bool = False
    """Whether that φ will be the verdict."""

    @property
    def is_trusted(self) -> bool:
        return self.armed and not self.doubtful


@lru_cache(maxsize=1024)
def one_bit_rule(guard: int | None = None, confirm: int = 0) -> Rule:
    """The paper's rule (Sec. III): a φ names its position if it comes first, or straight after a 0.

    The two options are ours. With a `guard`, that 0 must not be doubtful: one that came after so many outcomes I.
    With `confirm`, a φ opens a wait of so many photons. A 0 within it shows that the φ was false, and is doubtful too.
    """
    if guard is not None and guard not in range(1, MAX_GUARD + 1):
        raise InputError(f"The guard is {guard}, but it must be a whole number from 1 to {MAX_GUARD}.")
    if confirm not in range(MAX_CONFIRM + 1):
        raise InputError(f"The confirmation is {confirm}, but it must be a whole number from 0 to {MAX_CONFIRM}.")

    def step(memory: _Memory, outcome: int) -> _Memory | int:
        if outcome == ZERO:
            return _Memory(armed=True, doubtful=memory.waited > 0 or memory.silence == guard)
        if outcome != PHI and not memory.waited:
            return _Memory(armed=False, silence=min(memory.silence + (outcome == INCONCLUSIVE), guard or 0))
        names = memory.names or memory.is_trusted
        if memory.waited == confirm:
            return NAMES_IT if names else GIVES_UP
        return _Memory(armed=False, waited=memory.waited + 1, names=names)

    memories, after = _explored([_Memory(armed=False), _Memory(armed=True)], step)
    return Rule(
        start=ARMED,
        after=after,
        names_the_last=np.array([memory.is_trusted or memory.names for memory in memories]),
        lag=np.array([memory.waited for memory in memories], np.uint8),
        choice=np.array([memory.armed for memory in memories], np.uint8),
    )


def with_the_last_choice(rule: Rule) -> tuple[Rule, Outcomes]:
    """The same rule, where each memory also holds the choice before. Gives that choice too, by memory."""

    def step(pair: tuple[int, int], outcome: int) -> tuple[int, int] | int:
        onward = int(rule.after[pair[0], outcome])
        return onward if onward >= NAMES_IT else (onward, int(rule.choice[pair[0]]))

    pairs, after = _explored([(rule.start, int(rule.choice[rule.start]))], step)
    own, before = np.array(pairs, np.uint8).T
    longer = Rule(
        start=0, after=after, names_the_last=rule.names_the_last[own], lag=rule.lag[own], choice=rule.choice[own]
    )
    return longer, before


def _explored(first: list[_State], step: Callable[[_State, int], _State | int]) -> tuple[list[_State], Outcomes]:
    """All memories that can be reached from these, and the table `after`. A step gives a memory, or an end."""
    memories, rows = list(first), []
    # The list grows as new memories are reached.
    for memory in memories:
        onward = [step(memory, outcome) for outcome in range(_OUTCOMES)]
        memories += dict.fromkeys(one for one in onward if not isinstance(one, int) and one not in memories)
        rows.append([one if isinstance(one, int) else memories.index(one) for one in onward])
    return memories, np.array(rows, np.uint8)


ONE_BIT = one_bit_rule()
