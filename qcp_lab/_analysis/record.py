"""All that is known of one run, whichever kind of file it came from."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Self

import numpy as np

from qcp_protocols._arrays import Floats
from qcp_protocols._measurement import INCONCLUSIVE, LOST
from qcp_protocols._optics import normalised

from .._latency import Latency
from .._plan import Plan
from .._storage.format import Header, Progress
from .._storage.reader import LogReader, StoredRun
from .tally import Tally


@dataclass(kw_only=True)
class Record:
    tally: Tally
    name: str
    simulated: bool
    run_id: int | None = None
    guid: str | None = None
    status: str = "completed"
    schedule: str | None = None
    target: int | None = None
    aborted: int = 0
    has_strengths: bool = True
    has_losses: bool = True
    """Whether heralds without a single click were written down."""
    latency: Latency = field(default_factory=Latency)
    faults: list[tuple[str, str]] = field(default_factory=list)
    fault_count: int = 0
    bench_s: float | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_run(
        cls,
        header: Header,
        plan: Plan,
        config: dict[str, Any],
        calibration: dict[str, Any] | None,
        *,
        run_id: int,
        guid: str,
        started: float,
    ) -> Self:
        """One of our own runs, as yet without photons."""
        return cls(
            tally=Tally(plan),
            name=header.name,
            simulated=header.on_mock,
            run_id=run_id,
            guid=guid,
            schedule=header.schedule,
            target=header.target,
            provenance={
                "started": datetime.fromtimestamp(started, UTC).isoformat(timespec="seconds"),
                "parts": [],
                "seed": header.seed,
                "mock": header.on_mock,
                "versions": header.versions,
                "instruments": {},
                "calibration": calibration and calibration["created"],
                "config": config,
            },
        )

    @property
    def plan(self) -> Plan:
        return self.tally.plan

    @property
    def scored(self) -> bool:
        return self.plan.change_point != "external"

    def observable(self, response: Floats) -> Floats:
        """A response as this record's counts can show it."""
        if self.has_losses:
            return response
        shown = response.copy()
        if self.plan.lost_photon == "inconclusive":
            shown[..., INCONCLUSIVE] += shown[..., LOST:].sum(axis=-1)
        shown[..., LOST:] = 0
        return normalised(shown)

    def include(self, progress: Progress) -> None:
        """Add what one part of a run knows beside its photons."""
        self.aborted += progress.aborted
        self.latency += progress.latency
        self.faults += progress.faults
        self.fault_count += progress.fault_count
        self.bench_s = (self.bench_s or 0.0) + progress.bench_s
        if progress.retried:
            self.tally.retried += np.array(progress.retried)


def record_from_log(log: LogReader, run: StoredRun, plan: Plan | None = None) -> Record:
    """`plan` replaces the stored one, to compare the same photons with another belief about the bench."""
    first = run.parts[0]
    record = Record.of_run(
        run.header,
        plan or run.plan,
        run.config,
        run.calibration,
        run_id=first.run_id,
        guid=first.guid,
        started=first.started or 0.0,
    )
    record.simulated, record.status = any(part.simulated for part in run.parts), run.status
    record.notes += run.notes
    record.provenance |= {"parts": [part.run_id for part in run.parts], "instruments": run.identities}
    for part in run.parts:
        record.include(part.progress)
    for block in log.photons(run):
        record.tally.add(block)
    return record
