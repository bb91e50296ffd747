"""Tells a detector that has failed from photons that were merely lost, where the settings change with every herald."""

import math

import numpy as np

from qcp_drivers import InstrumentError
from qcp_protocols.arrays import Counts, Mask, Outcomes
from qcp_protocols.theory import LOST

from .._planning.plan import Plan

# As in the live loop: a silence in which this many coincidences were due has the probability e⁻⁴⁰.
_MISSING_COINCIDENCES = 40
# A detector that has never clicked has no rate of its own to be judged by. It is given this much more time.
_DUE_FROM_THE_START = 2_000


class Silences:
    """Time is counted in the coincidences that the plan expects of each detector, scaled to those that it has had."""

    def __init__(self, plan: Plan, name: str) -> None:
        self._name, self._detectors = name, plan.model.detectors
        self._expected = plan.readout.clicks(plan.response)[..., :LOST]
        if plan.change_point == "external":
            # The state is unknown, so only what both states would give is due.
            self._expected = np.broadcast_to(self._expected.min(axis=1, keepdims=True), self._expected.shape)
        self._due, self._silent = np.zeros(LOST), np.zeros(LOST)
        self._coincidences = np.zeros(LOST, np.int64)

    def see(self, settings: Counts, changed: Mask, clicks: Outcomes) -> None:
        """The next heralds. Those that raise are forgotten, as they are measured again."""
        due, silent, coincidences = self._due.copy(), self._silent.copy(), self._coincidences.copy()
        self._silent[:] = 0
        cells = 2 * settings + changed
        for detector, index in self._detectors.items():
            so_far = np.cumsum(self._expected[..., index].ravel().take(cells))
            silences = np.diff(so_far[clicks == index], prepend=-silent[index], append=so_far[-1])
            due[index], silent[index] = due[index] + so_far[-1], silences[-1]
            coincidences[index] += len(silences) - 1
            if self._is_ruled_out(float(silences.max()), float(due[index]), int(coincidences[index])):
                raise InstrumentError(
                    f"{self._name}: detector {detector} is dead or blocked. It stayed silent while "
                    f"{silences.max():,.0f} coincidences were due. Check its power, its fibre and its cable."
                )
        self._due, self._silent, self._coincidences = due, silent, coincidences

    @staticmethod
    def _is_ruled_out(silence: float, due: float, coincidences: int) -> bool:
        if silence <= _MISSING_COINCIDENCES:
            return False
        if not coincidences:
            return silence > _DUE_FROM_THE_START
        # The chance that every coincidence falls outside so long a stretch.
        return coincidences * math.log(max(1 - silence / due, 1e-300)) < -_MISSING_COINCIDENCES
