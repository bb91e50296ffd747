"""A sweep as far as it has got, from the owner's events or from the log of another program."""

import math
import time

from .._acquisition.events import LostLock, Saved, UnderWay
from .._analysis.so_far import SoFar, so_far
from .._files.words import counted, duration
from .._records.corrections import Correction
from .._records.record import Record


class Watch:
    def __init__(self) -> None:
        self.runs: dict[int, SoFar] = {}
        self.at_work: SoFar | None = None
        self.lock = self.warning = ""
        self.share = 0.0
        self._saved_share = self._share_of_a_trial = 0.0
        self._first: tuple[float, float] | None = None
        """The time and the share at which it was first seen."""
        self._seconds_in_all: float | None = None

    @property
    def shown(self) -> SoFar | None:
        """The run at work. A control stands back for its run while they take turns, and once it is finished."""
        now = self.at_work
        for run in self.runs.values():
            if now and not now.feed_forward and run.feed_forward and (run.n, run.overlap) == (now.n, now.overlap):
                return run if run.trials < run.target or now.trials == now.target else now
        return now

    @property
    def time_left(self) -> str:
        return duration(max((1 - self.share) * self._seconds_in_all, 1)) if self._seconds_in_all else ""

    def hear(self, event: object) -> None:
        if isinstance(event, Saved):
            now = event.progress
            self._see(event.record)
            self._saved_share, self._share_of_a_trial = now.sweep_done / now.sweep_total, now.n / now.sweep_total
            self._reach(self._saved_share)
            self.warning = now.warning or ""
        elif isinstance(event, UnderWay) and self.at_work:
            self._reach(self._saved_share + (event.trials - self.at_work.trials) * self._share_of_a_trial)
        elif isinstance(event, Correction):
            found = "" if math.isnan(event.error_deg) else f" The last correction found it {event.error_deg:+.1f}° off."
            self.lock = f"The phase is locked, with the piezo at {event.volts:.1f} V.{found}"
        elif isinstance(event, LostLock):
            self.lock = event.message

    def follow(self, records: list[Record], runs: int) -> None:
        """Those that have begun, of so many."""
        for record in sorted(records, key=lambda one: one.status == "running"):
            self._see(record)
            if sums := record.course.lock:
                lost = counted(sums.losses, "time")
                self.lock = f"The lock has made {counted(sums.corrections, 'correction')}, and was lost {lost}."
        self._reach(sum(one.trials / one.target for one in self.runs.values()) / runs)

    def settle(self, records: list[Record]) -> None:
        """A run that ends early saves its last trials after its last event."""
        at_work = self.at_work
        for record in sorted(records, key=lambda one: at_work is not None and one.run_id == at_work.run_id):
            self._see(record)

    def _see(self, record: Record) -> None:
        self.at_work = seen = so_far(record)
        # A new dict, because the page may be going through the old one.
        self.runs = self.runs | {seen.run_id: seen}

    def _reach(self, share: float) -> None:
        began, first_share = self._first = self._first or (time.perf_counter(), share)
        if share > max(first_share, self.share):
            self._seconds_in_all = (time.perf_counter() - began) / (share - first_share)
        self.share = share
