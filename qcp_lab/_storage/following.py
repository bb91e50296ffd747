"""Follows a sweep that another program is writing. Each look reads only the photons that are new."""

from pathlib import Path

from .._records.record import Record
from .liveness import live_sweeps
from .reader import LogReader, StoredRun, read_log
from .records import record_from_log


class Follower:
    def __init__(self) -> None:
        self._sweep = ""
        self._records: dict[str, Record] = {}
        self._known: dict[str, int] = {}
        """How many photons of each part have been counted."""

    @property
    def is_live(self) -> bool:
        return bool(self._sweep)

    def look(self, database: Path) -> tuple[list[Record], int] | None:
        """The runs that have begun, and how many there are to be. After the look that sees their end, None."""
        live = live_sweeps(database)
        if not (sweep := self._sweep or next(iter(live), "")):
            return None
        if not self._sweep:
            self._records, self._known = {}, {}
        self._sweep = sweep if sweep in live else ""
        with read_log(database) as log:
            runs = [run for run in log.runs() if run.header.sweep.startswith(sweep)]
            return ([self._grown(log, run) for run in runs], runs[0].header.runs) if runs else None

    def _grown(self, log: LogReader, run: StoredRun) -> Record:
        if (record := self._records.get(run.parts[0].guid)) is None:
            record = self._records[run.parts[0].guid] = record_from_log(log, run)
        else:
            for part in run.parts:
                for block in log.photons_after(part, self._known.get(part.guid, 0)):
                    record.tally.add(block)
        self._known |= {part.guid: sum(part.progress.outcomes) for part in run.parts}
        record.status, record.simulated = run.status, run.simulated
        record.course.lock = run.parts[-1].progress.lock
        return record
