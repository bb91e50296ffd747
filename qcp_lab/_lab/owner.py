"""The owner of the bench. It takes tasks in turn, leaves the bench safe after each, and publishes what happens."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from qcodes.station import Station

from qcp_drivers.bench import LiveBench, Person
from qcp_protocols import InputError, QcpError

from .._config.model import Config
from .._planning.setup import Setup
from .._rig.devices import exclusive_use
from .._rig.rig import Rig
from .._rig.stopping import Stop

_LOOK_EVERY_S = 0.05


@dataclass(frozen=True)
class Task:
    """It is also the event that it has begun."""

    name: str
    work: Callable[[], object]
    gives_way: bool = False
    """Whether the next task cancels it, because it would never end by itself."""


@dataclass(frozen=True)
class Ended:
    task: Task
    result: object = None
    error: BaseException | None = None
    """A `KeyboardInterrupt` where it was cancelled."""


class Owner:
    """A command makes one for its only task. While it `serve`s, the instruments stay open from task to task.

    `publish` hears each event in the bench's thread. It must be quick, and move nothing. Other threads may call
    `submit`, `cancel` and `quit`.
    """

    def __init__(
        self,
        station: Station | None = None,
        *,
        person: Person | None = None,
        publish: Callable[[object], None] = lambda event: None,
    ) -> None:
        self.stop, self.publish = Stop(), publish
        self.task: Task | None = None
        self.is_open = False
        self.trouble: list[str] = []
        """What went wrong when the bench was last made safe."""
        self.live: LiveBench | None = None
        """The instruments, as the latest task connected them."""
        self._station, self._person = station, person
        self._rig: Rig | None = None
        self._claim = ExitStack()
        self._is_safe: dict[str, bool] = {}
        self._stays_open = False
        self._next: Task | None = None
        self._turn = threading.Lock()

    @property
    def is_free(self) -> bool:
        """Whether it would take a task now."""
        task = self.task
        return not (self.stop.is_final or self._next or (task and not task.gives_way))

    @property
    def unsafe(self) -> list[str]:
        """The devices that could not be made safe when that was last tried."""
        return [name for name, is_safe in self._is_safe.items() if not is_safe]

    def rig_for(self, setup: Setup) -> Rig:
        """The open one, if it has this setup's instruments. This opens nothing."""
        if self._rig is None or not self._rig.take_up(setup):
            self.close()
            self._rig = Rig(setup, self._station, self.stop, self._person)
        return self._rig

    def claim(self, config: Config) -> None:
        """Keep every other qcp-lab from the devices, until they are closed."""
        if not self.is_open:
            self._claim.enter_context(exclusive_use(config))
            self.is_open = True

    def after_foreign_code(self) -> None:
        """It may have moved any element, so each is set anew before the next photon."""
        if self.live:
            self.live.distrust()

    def make_safe(self) -> list[str]:
        """No motion and no voltage. Returns what went wrong."""
        return self._release(stay_open=self._stays_open)

    def close(self) -> list[str]:
        return self._release(stay_open=False)

    def submit(self, task: Task) -> bool:
        """False where the bench is busy. No task waits behind another, to move the bench when nobody expects it."""
        with self._turn:
            if not self.is_free:
                return False
            if self.task:
                self.stop.cancel()
            self._next = task
            return True

    def cancel(self) -> None:
        with self._turn:
            self._next = None
            if self.task:
                self.stop.cancel()

    def quit(self) -> None:
        self.stop.end_now()

    def serve(self) -> None:
        """Take tasks until `quit` or a signal. However it ends, the bench is made safe and closed."""
        self._stays_open = True
        with self.stop:
            try:
                while not self.stop.is_final:
                    with self._turn:
                        self.stop.reset()
                        self.task, self._next = self._next, None
                    if self.task:
                        self.publish(self.task)
                        self.publish(self._take(self.task))
                    else:
                        time.sleep(_LOOK_EVERY_S)
            finally:
                self.task = None
                self.close()

    def _take(self, task: Task) -> Ended:
        try:
            return Ended(task, result=task.work())
        except (KeyboardInterrupt, InputError) as error:
            return Ended(task, error=error)
        except (QcpError, OSError) as error:
            # After a fault no connection is trusted.
            self.close()
            return Ended(task, error=error)

    def _release(self, *, stay_open: bool) -> list[str]:
        if self._rig is None:
            return []
        self.trouble = self._rig.release(stay_open=stay_open)
        self._is_safe = self._is_safe | self._rig.is_safe
        if self.trouble or not stay_open:
            self._claim.close()
            self._rig = None
            self.is_open = False
        return self.trouble
