"""All that is decided before a run: the measurements, and the machine that chooses among them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Floats, Integers
from .machine import Machine
from .rules import ONE_BIT, Rule, one_bit_rule

WAITING = 0
"""The first setting of every strategy has the strength c. The paper's rule waits there while it is unarmed."""
_TYPED_DIGITS = 1e-4


class Tilt(NamedTuple):
    """In degrees of the plate `analyzer`. It gives up exactness, and gains right verdicts faster than wrong ones."""

    probing: float = 0.0
    waiting: float = 0.0
    """At the strength c. `probing` is for all others."""


NO_TILT = Tilt()


@dataclass(frozen=True, kw_only=True, eq=False)
class Strategy:
    """A setting stands for one measurement, which is a strength and a tilt."""

    name: str
    strengths: Floats
    """By setting."""
    machine: Machine
    tilt: Tilt = NO_TILT
    feed_forward: bool = True
    """False where no setting depends on an outcome."""
    guard: int | None = None
    confirm: int | None = None
    """Of `one_bit_rule`. None where the machine has any other rule."""
    tuned: tuple[str, ...] = ()
    """Which of the config's `guard`, `confirm` and `tilt_deg` were chosen for the highest predicted score."""

    @classmethod
    def one_bit(
        cls, name: str, overlap: float, strengths: Floats, *, feed_forward: bool = True, tilt: Tilt = NO_TILT
    ) -> Self:
        """The paper's, with these strengths by position while armed. Equal strengths share a setting."""
        # No strength is below the overlap, so `WAITING` sorts first.
        distinct, armed = np.unique(np.append(overlap, strengths), return_inverse=True)
        machine = _one_bit_machine(len(distinct), armed, feed_forward)
        return cls(name=name, strengths=distinct, machine=machine, tilt=tilt, feed_forward=feed_forward, confirm=0)

    @property
    def is_the_papers_rule(self) -> bool:
        """Whether the settings follow the one bit, or are fixed in advance, and a φ after a 0 names its position."""
        return self.confirm == 0

    @property
    def follows_one_bit(self) -> bool:
        """The same, with or without confirmation."""
        return self.confirm is not None

    @property
    def tilts_deg(self) -> Floats:
        """By setting."""
        is_waiting = np.isclose(self.strengths, self.strengths[WAITING], rtol=_TYPED_DIGITS, atol=0)
        return np.where(is_waiting, self.tilt.waiting, self.tilt.probing)

    @property
    def first_settings(self) -> Integers:
        """By position, from 1: the setting for the memory that a trial starts with. In the paper, the armed one."""
        return self.machine.settings[1:, self.machine.first_choice]

    def with_rule(self, guard: int | None, confirm: int) -> Self:
        """With this guard and confirmation. Once they change, it no longer counts as tuned."""
        if guard == self.guard and confirm == (self.confirm or 0):
            return self
        assert self.follows_one_bit, "the guard and the confirmation belong to that rule"
        guarded = None if guard is None else one_bit_rule(guard, confirm)
        machine = replace(self.machine, rule=one_bit_rule(None, confirm), guarded=guarded)
        return replace(self, machine=machine, guard=guard, confirm=confirm, tuned=())

    def to_json(self) -> dict[str, Any]:
        stored = {
            "strategy": self.name,
            "setting_strengths": self.strengths.tolist(),
            "armed_settings": [WAITING, *self.first_settings.tolist()],
            "feed_forward": self.feed_forward,
            "guard": self.guard,
            "confirm": self.confirm,
            "tilt_deg": self.tilt._asdict(),
            "tuned": self.tuned,
        }
        if not self.follows_one_bit:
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
        strategy = cls(
            name=stored["strategy"],
            strengths=strengths,
            machine=machine,
            tilt=Tilt(**stored.get("tilt_deg", {})),
            feed_forward=feed_forward,
            confirm=None if tables else 0,
        )
        strategy = strategy.with_rule(stored.get("guard"), stored.get("confirm") or 0)
        return replace(strategy, tuned=tuple(stored.get("tuned", ())))


def _one_bit_machine(settings: int, armed_by_position: Any, feed_forward: bool) -> Machine:
    """There is a row for each setting, in which it is the armed one."""
    armed = np.arange(settings)
    unarmed = np.full(settings, WAITING) if feed_forward else armed
    return Machine(rule=ONE_BIT, rows=_compact(np.column_stack([unarmed, armed])), row_of=_compact(armed_by_position))


def _compact(numbers: Any) -> Integers:
    array = np.asarray(numbers)
    return array.astype(np.min_scalar_type(array.max()))
