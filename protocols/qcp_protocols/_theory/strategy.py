"""All that is decided before a run: the measurements, and the machine that chooses among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Integers
from .machine import Machine
from .rules import ONE_BIT, Rule, one_bit_rule

WAITING = 0
"""The first setting of every strategy has the strength c. The paper's rule waits there while it is unarmed."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Strategy:
    name: str
    strengths: Floats
    """By setting."""
    machine: Machine
    feed_forward: bool = True
    """False where no setting depends on an outcome."""
    guard: int | None = None

    @classmethod
    def one_bit(cls, name: str, overlap: float, strengths: Floats, *, feed_forward: bool = True) -> Self:
        """The paper's, with these strengths by position while armed. Equal strengths share a setting."""
        # No strength is below the overlap, so `WAITING` sorts first.
        distinct, armed = np.unique(np.append(overlap, strengths), return_inverse=True)
        machine = _one_bit_machine(len(distinct), armed, feed_forward)
        return cls(name=name, strengths=distinct, machine=machine, feed_forward=feed_forward)

    @property
    def is_the_papers_rule(self) -> bool:
        """Whether the settings follow the one bit, or are fixed in advance, and a φ after a 0 names its position."""
        return self.machine.rule is ONE_BIT

    @property
    def first_settings(self) -> Integers:
        """By position, from 1: the setting for the memory that a trial starts with. In the paper, the armed one."""
        return self.machine.settings[1:, self.machine.first_choice]

    def with_guard(self, guard: int | None) -> Self:
        if guard == self.guard:
            return self
        assert self.is_the_papers_rule, "a guard doubts the 0 that arms the paper's rule"
        return replace(self, guard=guard, machine=replace(self.machine, guarded=one_bit_rule(guard) if guard else None))

    def with_more_settings(self, strengths: Sequence[float]) -> Self:
        """Which the machine never asks for."""
        return replace(self, strengths=np.append(self.strengths, strengths))

    def to_json(self) -> dict[str, Any]:
        stored = {
            "strategy": self.name,
            "setting_strengths": self.strengths.tolist(),
            "armed_settings": [WAITING, *self.first_settings.tolist()],
            "feed_forward": self.feed_forward,
            "guard": self.guard,
        }
        if not self.is_the_papers_rule:
            machine = self.machine
            tables = {"rule": machine.rule.to_json(), "rows": machine.rows.tolist(), "row_of": machine.row_of.tolist()}
            stored["machine"] = tables
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Older formats lack some keys."""
        strengths, feed_forward = np.array(stored["setting_strengths"], float), stored.get("feed_forward", True)
        if tables := stored.get("machine"):
            rule = Rule.from_json(tables["rule"])
            machine = Machine(rule=rule, rows=_compact(tables["rows"]), row_of=_compact(tables["row_of"]))
        else:
            machine = _one_bit_machine(len(strengths), stored["armed_settings"], feed_forward)
        strategy = cls(name=stored["strategy"], strengths=strengths, machine=machine, feed_forward=feed_forward)
        return strategy.with_guard(stored.get("guard"))


def _one_bit_machine(settings: int, armed_by_position: Any, feed_forward: bool) -> Machine:
    """There is a row for each setting, in which it is the armed one."""
    armed = np.arange(settings)
    unarmed = np.full(settings, WAITING) if feed_forward else armed
    return Machine(rule=ONE_BIT, rows=_compact(np.column_stack([unarmed, armed])), row_of=_compact(armed_by_position))


def _compact(numbers: Any) -> Integers:
    array = np.asarray(numbers)
    return array.astype(np.min_scalar_type(array.max()))
