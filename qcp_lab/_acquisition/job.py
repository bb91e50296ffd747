"""One run, from its entry in the log to its last trial."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qcp_drivers.bench import GivesTotals
from qcp_drivers.simulation import MockBench

from .._config.bench import SPEED_KEYS
from .._config.model import source_of
from .._files.errors import StorageError
from .._lab.lab import Lab
from .._lab.program import Program
from .._planning.plan import Plan
from .._planning.seeds import BALANCING, PHOTONS, generator
from .._planning.setup import Setup
from .._procedures.lock import PhaseLock
from .._procedures.turns import with_checked_turns
from .._records.record import Record
from .._rig.mock import mock_bench
from .._storage.database import to_text
from .._storage.format import Header, Status
from .._storage.reader import StoredRun
from .._storage.records import empty_record
from .._storage.writer import PartWriter
from .change_points import ChangePoints
from .hardware import HardwareLoop
from .run_log import RunLog, Tell
from .schedules import LOOPS
from .views import as_the_policy_sees


@dataclass(frozen=True, kw_only=True)
class Series:
    """What the runs of one sweep share."""

    id: str
    runs: int
    identities: Mapping[str, str] = field(default_factory=dict)
    """Of the instruments, where a run has had them before."""
    config_so_far: dict[str, Any] | None = None
    """Of a resumed run. It stands until the instruments have been found at any new addresses, and accepted."""
    notes: Sequence[str] = ()
    bench_s: float = 0.0
    """That all of its runs have had. A mock's clock goes on from there."""


class Job:
    """Call `open`, then `advance` as often as needed, and then `close`. Other work may use the lab in between."""

    def __init__(
        self, setup: Setup, plan: Plan, index: int, *, earlier: Record | None = None, guids: Sequence[str] = ()
    ) -> None:
        """The config has a seed. `earlier` is what the parts with those GUIDs have stored."""
        self.setup, self.program, self.record = setup, Program(setup, plan), earlier
        self._index, self._guids, self._seed = index, guids, setup.config.run.seed or 0
        self.log: RunLog | None = None
        """While it is open."""
        self.passed_over = False
        """An excluded run is left as it is."""
        self._measure: Callable[[range], None] | None = None
        self._mock: MockBench | None = None
        self._start_s = 0.0

    @property
    def finished(self) -> bool:
        return self.passed_over or (self.record is not None and self.record.status == "completed")

    @property
    def trials(self) -> int:
        """That are saved."""
        return int(self.record.tally.totals[0]) if self.record else 0

    def open(self, lab: Lab, series: Series, tell: Tell) -> None:
        """The run is in the log before any instrument is opened, so that a stop at any moment can be resumed."""
        config, plan, on_mock = self.setup.config, self.program.plan, lab.rig is None
        source = source_of(config)
        header = Header(
            name=config.name,
            sweep=series.id,
            index=self._index,
            runs=series.runs,
            part=len(self._guids),
            target=config.run.trials,
            schedule=config.run.schedule,
            seed=self._seed,
            on_mock=on_mock,
            config_folder=_seen_from(lab.database_path, config.folder),
            config_file=source.file.name if source.file else None,
            overridden=source.overridden,
            versions={name: version(name) for name in ("qcp-lab", "qcodes", "numpy")}
            | {"python": sys.version.split()[0]},
            speeds_given=[key for key in SPEED_KEYS if key in config.bench.model_fields_set],
        )
        old_config = series.config_so_far if on_mock or not lab.is_connected else None
        run = StoredRun(
            header=header,
            plan=plan,
            config=old_config or config.model_dump(mode="json"),
            calibration=self.setup.calibration.model_dump(mode="json") if self.setup.calibration else None,
            started=time.time(),
            simulated=on_mock or config.instruments.emulated,
        )
        writer = PartWriter(lab.database(), run, parent_guid=self._guids[-1] if self._guids else None)
        if self.record is None:
            self.record = empty_record(replace(run, parts=[writer.part]), lab.database_path)
        else:
            self.record.simulated |= run.simulated
            self.record.provenance["parts"].append(writer.part.run_id)
        self.record.notes, self._start_s = list(series.notes), series.bench_s
        self.log = RunLog(lab, writer, self.record, tell)

    @contextmanager
    def turn(self, lab: Lab) -> Iterator[Callable[[range], None]]:
        """The bench, its time, its faults and its lock are this run's meanwhile. Instruments must be connected."""
        assert self.log is not None
        if lab.rig:
            lab.rig.on_fault = self.log.add_fault
        elif self._mock:
            lab.simulate(self._mock)
        if isinstance(lab.keeper, PhaseLock):
            lab.keeper.on_correction = self.log.add_correction
            lab.keeper.on_pause = self.log.add_to_the_lock
            lab.keeper.on_loss = self.log.add_lost_lock
        self._measure = self._measure or self._begin(lab, self.log)
        with self.log.turn():
            yield self._measure

    def advance(self, lab: Lab, trials: int | None = None) -> None:
        """Measure and save this many more trials, or all that are missing."""
        done, target = self.trials, self.setup.config.run.trials
        with self.turn(lab) as measure:
            measure(range(done + 1, min(done + (trials or target), target) + 1))

    def close(self, lab: Lab, status: Status) -> None:
        if self.log is None:
            return
        log, self.log, database = self.log, None, lab.database()
        # A stop must not give up the trials in hand, so this write waits its full time for a lock.
        database.check_stop = lambda: None
        for message in lab.trouble:
            log.add_fault(message)
        try:
            log.finish(status)
        except StorageError as error:
            if status == "completed":
                raise
            lab.trouble.append(str(error))
        finally:
            database.check_stop = lab.stop.check

    def _begin(self, lab: Lab, log: RunLog) -> Callable[[range], None]:
        """Describe the bench in the log, and give the schedule's loop on it."""
        config, plan = self.setup.config, self.program.plan
        schedule, source = config.run.schedule, ChangePoints(plan, self._seed, self._index)
        photons, thinning = (generator(self._seed, use, self._index, len(self._guids)) for use in (PHOTONS, BALANCING))
        if lab.rig is None:
            self._mock = mock_bench(self.setup, plan, photons, start_s=self._start_s, schedule=schedule)
            lab.simulate(self._mock)
        log.record.simulated |= lab.simulated
        log.record.provenance["instruments"] = lab.identities
        with lab.stop.shielded():
            snapshot = (
                lab.rig.snapshot() if lab.rig else to_text({"station": {"mock": config.mock.model_dump(mode="json")}})
            )
            log.writer.describe_bench(snapshot=snapshot, identities=lab.identities, simulated=lab.simulated)
            if lab.rig:
                log.writer.replace_config(config.model_dump(mode="json"))
        if lab.rig and schedule == "hardware":
            log.meter = loop = HardwareLoop(lab, self.setup, self.program, thinning)
            return partial(loop.measure, source, sink=log, stop=lab.stop)
        log.meter, log.counter = lab.bench, lab.detector(GivesTotals)
        seen = as_the_policy_sees(with_checked_turns(lab, [self.setup]), self.program, thinning)
        return partial(LOOPS[schedule], seen, self.program, source, sink=log, stop=lab.stop)


def _seen_from(database: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(folder.resolve(), database.resolve().parent)).as_posix()
    except ValueError:
        return folder.resolve().as_posix()
