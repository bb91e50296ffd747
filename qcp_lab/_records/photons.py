"""Photon records: the one form in which the loop, the log and the analysis hold measured photons."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from qcp_protocols.arrays import Integers, Mask, Outcomes


@dataclass(frozen=True, kw_only=True, eq=False)
class Columns:
    """Arrays of one length, which are cut and joined together."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, which: Mask | Integers | slice) -> Self:
        return type(self)(**{name: column[which] for name, column in self.columns().items()})

    def columns(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})


@dataclass(frozen=True, kw_only=True, eq=False)
class Photons(Columns):
    """One entry a photon, trial by trial and in order of position. Retried heralds are counted elsewhere."""

    trial: Integers
    change_point: Integers
    """0 where it is unknown. See also `unsettled_change_point`."""
    position: Integers
    setting: Integers
    outcome: Outcomes

    @classmethod
    def of_trials(
        cls, trials: Integers, change_points: Integers, lengths: Integers, setting: Integers, outcome: Outcomes
    ) -> Self:
        """From the number, change point and length of each trial. Positions take the type of the change points."""
        return cls(
            trial=np.repeat(trials, lengths),
            change_point=np.repeat(change_points, lengths),
            position=positions_in_trials(lengths, change_points.dtype),
            setting=setting,
            outcome=outcome,
        )


COLUMNS = tuple(field.name for field in fields(Photons))


def positions_in_trials(lengths: Integers, kind: np.dtype[Any]) -> Integers:
    """A running sum of ones that falls back at each trial's start, in wrapping arithmetic."""
    steps = np.ones(lengths.sum(dtype=np.int64), kind)
    steps[np.cumsum(lengths[:-1], dtype=np.int64)] = (1 - lengths[:-1].astype(np.int64)).astype(kind)
    return np.cumsum(steps, dtype=kind)
