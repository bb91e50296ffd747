"""Photon records: the one form in which the loop, the log and the analysis hold measured photons."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from qcp_protocols.arrays import Integers, Outcomes


@dataclass(frozen=True, kw_only=True, eq=False)
class Photons:
    """One entry a photon, trial by trial and in order of position. Retried heralds are counted elsewhere."""

    trial: Integers
    change_point: Integers
    """0 where it is unknown. See also `unsettled_change_point`."""
    position: Integers
    setting: Integers
    outcome: Outcomes

    def __len__(self) -> int:
        return len(self.outcome)

    def __getitem__(self, index: slice) -> Self:
        return type(self)(**{name: column[index] for name, column in self.columns().items()})

    def columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in COLUMNS}

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in COLUMNS})

    @classmethod
    def of_trials(
        cls, trials: Integers, change_points: Integers, lengths: Integers, setting: Integers, outcome: Outcomes
    ) -> Self:
        """From the number, change point and length of each trial. Positions take the type of the change points."""
        # Positions are a running sum of ones that falls back at each trial's start, in wrapping arithmetic.
        steps = np.ones(len(outcome), change_points.dtype)
        steps[np.cumsum(lengths[:-1], dtype=np.int64)] = (1 - lengths[:-1].astype(np.int64)).astype(steps.dtype)
        return cls(
            trial=np.repeat(trials, lengths),
            change_point=np.repeat(change_points, lengths),
            position=np.cumsum(steps, dtype=steps.dtype),
            setting=setting,
            outcome=outcome,
        )


COLUMNS = tuple(field.name for field in fields(Photons))
