"""Counts events at one setting after another, and keeps track of how far a procedure has got."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts
from qcp_protocols.optics import exchanged
from qcp_protocols.theory import MULTI

from .._lab.lab import Lab
from .._lab.program import Program
from .._lab.sharing import shared_bench
from .._planning.setup import Setup
from .turns import with_checked_turns

_EVENTS_AT_ONCE = 1 << 15


@dataclass(frozen=True, kw_only=True)
class CalibrationProgress:
    """How far a calibration has got. The total may grow a little on the way."""

    stage: str
    events: int
    total_events: int


class Meter:
    def __init__(self, lab: Lab, watch: Callable[[CalibrationProgress], None] | None = None) -> None:
        self._lab, self._watch = lab, watch
        self._bench = shared_bench(lab)
        self.stage = ""
        self.events = self.total_events = 0
        self.exchanged: tuple[str, ...] = ()
        """It counts as if the cables of these two detectors were exchanged."""

    def expect(self, *beliefs: Setup) -> None:
        """From now on, a turn by hand is asked for again if the counts fit none of these. With none, it never is."""
        self._bench = with_checked_turns(self._lab, beliefs)

    def count(self, setting: Setting, events: int) -> Counts:
        """By click."""
        self._bench.configure(setting)
        counts = np.zeros(MULTI + 1, np.int64)
        while (wanted := min(events - int(counts.sum()), _EVENTS_AT_ONCE)) > 0:
            self._lab.stop.check()
            counts += np.bincount(self._bench.events(wanted), minlength=len(counts))
            self.events += wanted
            if self._watch:
                total = max(self.total_events, self.events)
                self._watch(CalibrationProgress(stage=self.stage, events=self.events, total_events=total))
        return exchanged(counts, self.exchanged)

    def outcomes(self, program: Program, index: int, state: int, events: int) -> Counts:
        """By outcome, at one of a plan's settings."""
        return program.plan.readout.at(index, self.count(program.settings[state][index], events))
