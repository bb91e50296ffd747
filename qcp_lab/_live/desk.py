"""What the pages and the bench's thread share. Only the bench's thread touches an instrument."""

import logging
import re
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qcodes.station import Station

from qcp_protocols import InputError

from .._acquisition.errors import RunFailed, RunInterrupted
from .._acquisition.trial import Trial
from .._analysis.result import analysis_of
from .._config.model import Config
from .._files.words import listed
from .._lab.lab import open_lab
from .._lab.owner import Ended, Owner, Task
from .._planning.setup import load_setup
from .._procedures.meter import CalibrationProgress
from .._procedures.scans import Scan
from .._storage.following import Follower
from .alignment import Alignment
from .folder import Folder
from .person import AtThePage
from .watch import Watch

ALIGN, CALIBRATE, CHECK, TRIAL, RUN = "Aligning", "Calibrating", "Checking", "Playing a trial", "Running"
_TO_SHOW_THE_ENDING_S = 10.0


class Desk(logging.Handler):
    """It also hears the warnings that a command would print."""

    def __init__(self, folder: Folder, station: Station | None) -> None:
        super().__init__(logging.WARNING)
        self.folder, self.person = folder, AtThePage()
        self.owner = Owner(station, person=self.person, publish=self._hear)
        self.alignment: Alignment | None = None
        self.ending, self.has_quit = "", False
        self.fatal: BaseException | None = None
        self.readers: set[object] = set()
        """The open pages that have yet to show the ending."""
        self.revision = 0
        """It grows when a task begins or ends."""
        self._must_last: Task | None = None
        self._begin_anew()

    def _begin_anew(self) -> None:
        self.fault = ""
        self.results: dict[str, Any] = {}
        """By task, of the last one that has ended."""
        self.warnings: deque[str] = deque(maxlen=3)
        self.scans: list[Scan] = []
        self.calibrating: CalibrationProgress | None = None
        self.trial: Trial | None = None
        self.watch, self.follower = Watch(), Follower()

    @property
    def doing(self) -> str:
        task = self.owner.task
        return task.name if task else ""

    @property
    def not_safe(self) -> str:
        unsafe = self.owner.unsafe
        return f"The bench is NOT safe. Check {listed(unsafe)} by hand." if unsafe else ""

    def open(self, file: Path, overrides: dict[str, Any]) -> None:
        self.refuse_if_busy()
        self.folder.open(file, overrides)
        self.owner.cancel()
        self._begin_anew()

    def refuse_if_busy(self) -> None:
        if not self.owner.is_free:
            raise InputError("The bench is busy. Wait for it, or stop it.")

    def align(self, on_connected: Callable[[], None] | None = None) -> None:
        """With `on_connected` it is what the app was started for, so its fault ends the app."""

        def work(config: Config) -> None:
            with open_lab(load_setup(config), self.owner) as lab:
                self.alignment = Alignment(lab, self.person)
                if on_connected:
                    on_connected()
                self.alignment.work()

        task = Task(ALIGN, partial(work, self.folder.fresh()), gives_way=True)
        self._must_last = task if on_connected else None
        self.owner.submit(task)

    def start(self, name: str, work: Callable[[], object]) -> None:
        self.refuse_if_busy()
        self.owner.submit(Task(name, work))

    def start_command(self, name: str, command: Callable[[Owner, Config], object]) -> None:
        self.start(name, partial(command, self.owner, self.folder.fresh()))

    def dismiss(self) -> None:
        """That the bench is not safe cannot be dismissed."""
        self.fault = ""
        self.warnings.clear()

    def quit(self) -> None:
        self.has_quit = True
        self.owner.quit()

    def work(self) -> None:
        """Until a quit or a signal. Returns when the open pages show the ending."""
        logging.getLogger("qcp_lab").addHandler(self)
        try:
            self.owner.serve()
        except Exception as error:
            self.fatal = error
        finally:
            logging.getLogger("qcp_lab").removeHandler(self)
            cause = f"A fault ended the app: {self._plain(self.fatal)}" if self.fatal else ""
            safety = self.not_safe or "The bench is safe: nothing moves, and no voltage is on."
            self.ending = f"{safety}\n{cause}".strip()
            deadline = time.perf_counter() + _TO_SHOW_THE_ENDING_S
            while self.readers and time.perf_counter() < deadline:
                time.sleep(0.02)

    def emit(self, record: logging.LogRecord) -> None:
        if self.owner.task and record.getMessage() not in self.warnings:
            self.warnings.append(record.getMessage())

    def _hear(self, event: object) -> None:
        if isinstance(event, Task):
            self._begin(event)
        elif isinstance(event, Ended):
            self._end(event)
        elif isinstance(event, Scan):
            self.scans = [*self.scans, event]
        elif isinstance(event, CalibrationProgress):
            self.calibrating = event
        elif isinstance(event, Trial):
            self.trial = event
        else:
            self.watch.hear(event)

    def _begin(self, task: Task) -> None:
        self.fault = ""
        self.warnings.clear()
        self.results.pop(task.name, None)
        if task.name == CALIBRATE:
            self.scans, self.calibrating = [], None
            self.results.pop(CHECK, None)
        elif task.name == TRIAL:
            self.trial = None
        elif task.name == RUN:
            self.watch, self.follower = Watch(), Follower()
        self.revision += 1

    def _end(self, ended: Ended) -> None:
        self.results[ended.task.name], self.alignment = ended.result, None
        if isinstance(ended.error, RunInterrupted | RunFailed):
            self.watch.settle([analysis_of(run).record for run in ended.error.runs])
        if ended.error and not isinstance(ended.error, KeyboardInterrupt):
            self.fault = f"{ended.task.name} failed. {self._plain(ended.error)}"
            if ended.task is self._must_last:
                self.fatal = ended.error
                self.owner.quit()
        self.revision += 1

    def _plain(self, error: BaseException) -> str:
        """The page names the devices that are not safe once, and leaves the system's numbers out."""
        text = str(error) or type(error).__name__
        for sentence in self.owner.trouble if self.owner.unsafe else ():
            text = text.replace(sentence, "")
        return " ".join(re.sub(r"\[(Errno|WinError) -?\d+\]", "", text).split())
