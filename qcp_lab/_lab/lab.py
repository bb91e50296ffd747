"""The bench as one task has it: with its setup, its own mock, and the database."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Protocol, TypeVar, cast

from qcp_drivers import InstrumentError
from qcp_drivers.bench import GivesTotals, LiveBench, Setting
from qcp_drivers.simulation import MockBench
from qcp_protocols import QcpError

from .._config.model import database_path
from .._planning.seeds import PHOTONS, generator
from .._planning.setup import Setup
from .._rig.awake import kept_awake
from .._rig.mock import mock_bench
from .._storage.database import Database
from .owner import Owner

_Capability = TypeVar("_Capability")


class Keeper(Protocol):
    """Work that gets the bench between two groups of photons, such as a lock. Whatever it moves is put back."""

    most_events: int
    """In one group, so that it need not wait long."""

    @property
    def is_due(self) -> bool:
        """This never depends on the outcomes of a trial."""

    def make_due(self) -> None:
        """As after a fault."""

    def keep(self) -> None: ...


class Lab:
    """Making one opens nothing. Procedures and runs are functions of a `Lab`, so one can be called within another."""

    def __init__(
        self,
        setup: Setup,
        owner: Owner | None = None,
        *,
        database: str | os.PathLike[str] | None = None,
        dry_run: bool = False,
    ) -> None:
        self._owner = owner or Owner()
        self.setup, self.stop, self.publish = setup, self._owner.stop, self._owner.publish
        self.database_path = database_path(setup.config, database).absolute()
        """It holds when a notebook or a driver changes the folder."""
        self.rig = self._owner.rig_for(setup) if setup.config.instruments.present and not dry_run else None
        """None on the mock."""
        self.trouble: list[str] = []
        """What went wrong while the bench was made safe."""
        self.keeper: Keeper | None = None
        self._bench: LiveBench | MockBench | None = None
        self._database: Database | None = None

    @property
    def simulated(self) -> bool:
        return self.rig is None or self.rig.simulated

    @property
    def identities(self) -> dict[str, str]:
        return self.rig.identities if self.rig else {}

    @property
    def is_connected(self) -> bool:
        return self._bench is not None

    @property
    def bench(self) -> LiveBench | MockBench:
        """It knows the `setting` that is in place."""
        assert self._bench is not None, "`connect` or `simulate` comes first"
        return self._bench

    @property
    def live(self) -> LiveBench | None:
        """The bench, where it is made of instruments."""
        return self.bench if isinstance(self.bench, LiveBench) else None

    @property
    def sees_multi(self) -> bool:
        """Whether the detector tells a herald with two clicks from two events."""
        counter = self.detector(GivesTotals)
        return counter is None or counter.sees_multi

    @contextmanager
    def opened(self) -> Iterator[None]:
        """The devices are ours meanwhile. However it ends, they are made safe and the database is closed."""
        if self.rig:
            self._owner.claim(self.setup.config)
        with kept_awake() if self.rig else nullcontext():
            try:
                yield
            finally:
                self.make_safe()
                if self._database:
                    self._database.close()

    def database(self) -> Database:
        if self._database is None:
            if self.rig and not self.is_connected:
                # The database may fail or be locked. Connecting meets any fault again, and records it.
                with suppress(QcpError):
                    self.rig.zero_voltages()
            self._database = Database(self.database_path, check_stop=self.stop.check)
        return self._database

    @property
    def saved_in(self) -> Path | None:
        """The database or, if that was taken away, its rescued copy. None if there is neither."""
        return self._database.saved_in if self._database else self.database_path

    def changed_devices(self, known: Mapping[str, str] | None = None) -> list[str]:
        """Open each device, and move nothing. A sentence for each that is not the `known` or the calibrated one."""
        if self.rig is None:
            return []
        self.rig.connect()
        calibrated = self.setup.calibration.identities if self.setup.calibration else {}
        return self.rig.changes_since(known or {}, "this run began") + self.rig.changes_since(
            calibrated, "it was calibrated"
        )

    def connect(self, settings: Iterable[Setting] = (), *, purpose: int = PHOTONS) -> None:
        """Check the settings with each driver, and home. A mock gets the random numbers of that purpose."""
        if self.is_connected:
            return
        if self.rig is None:
            self.simulate(mock_bench(self.setup, None, generator(self.setup.config.run.seed or 0, purpose)))
        else:
            self.rig.connect()
            self._bench = self._owner.live = self.rig.bench(settings)

    def simulate(self, mock: MockBench) -> None:
        """Each run has a mock of its own, so that its photons follow from the seed whatever ran before.

        The clock goes on from one to the next, and with it any drift.
        """
        if isinstance(self._bench, MockBench) and self._bench is not mock:
            mock.take_over(self._bench)
        self._bench = mock

    def detector(self, capability: Callable[..., _Capability]) -> _Capability | None:
        """The detector, if it offers this protocol."""
        found = self.live.detector if self.live else None
        return cast(_Capability, found) if isinstance(found, cast(type, capability)) else None

    def make_safe(self) -> None:
        """The task is over. Whether the devices are closed too is the owner's business."""
        if self.rig:
            self.trouble += self._owner.make_safe()


@contextmanager
def open_lab(setup: Setup, owner: Owner | None, database: str | os.PathLike[str] | None = None) -> Iterator[Lab]:
    """For as long as one procedure takes. A device that could not be made safe is an error."""
    lab = Lab(setup, owner, database=database)
    try:
        with lab.stop, lab.opened():
            yield lab
    except (QcpError, KeyboardInterrupt) as error:
        if lab.trouble:
            raise InstrumentError(" ".join([str(error), *lab.trouble]).strip()) from error
        raise
    if lab.trouble:
        raise InstrumentError(" ".join(lab.trouble))
