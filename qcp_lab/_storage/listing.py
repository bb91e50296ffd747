"""The runs of a database at a glance, without reading a photon."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from qcp_protocols import QcpError

from .reader import StoredRun, read_log


@dataclass(frozen=True, kw_only=True)
class RunEntry:
    """One line of the logbook. `started` is in UTC, and `note` is empty where there is none."""

    run_id: int
    guid: str
    name: str
    started: str
    status: str
    simulated: bool
    n: int
    overlap: float
    strategy: str
    feed_forward: bool
    trials: int
    note: str
    excluded: bool

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def list_runs(database: str | os.PathLike[str]) -> list[RunEntry]:
    """Every run of a database, the excluded ones too."""
    with read_log(Path(database)) as log:
        return [entry_of(run) for run in log.runs()]


def may_hold_runs(database: Path) -> bool:
    """False where it is not there, or holds only scans. Whoever reads a damaged one says what is wrong with it."""
    with suppress(QcpError), read_log(database) as log:
        return log.has_runs
    return database.exists()


def entry_of(run: StoredRun) -> RunEntry:
    first = run.parts[0]
    return RunEntry(
        run_id=first.run_id,
        guid=first.guid,
        name=run.header.name,
        started=datetime.fromtimestamp(run.started, UTC).isoformat(timespec="seconds"),
        status=run.status,
        simulated=run.simulated,
        n=run.plan.n,
        overlap=run.plan.overlap,
        strategy=run.plan.strategy.name,
        feed_forward=run.plan.feed_forward,
        trials=sum(part.progress.trials for part in run.parts),
        note=run.note,
        excluded=bool(run.crossed_out),
    )
