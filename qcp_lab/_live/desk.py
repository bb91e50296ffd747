"""What the page's thread and the bench's thread share. Only the bench's thread touches an instrument."""

import queue
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from qcp_drivers.bench import Steps
from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._procedures.aligner import Aligner, AlignReading
from .._procedures.listening import Heard

UPDATE_S = 0.125
_UPDATES_IN_A_FIGURE = 8


@dataclass(frozen=True, kw_only=True)
class Update:
    time_s: float
    steady: AlignReading
    """Over the last second, for the figures."""
    instant: AlignReading
    """Since the update before, for the traces."""
    histograms: dict[str, Counts]


class Quit(BaseException):
    """The page was quit while a plate waited to be turned. That is no fault, so no retry may catch it."""


class AtThePage:
    """The person who turns the plates, as the page reaches them."""

    def __init__(self) -> None:
        self.request: tuple[int, str] | None = None
        """Its number and its text, while it waits."""
        self.has_left = False
        self._asked = self._confirmed = 0

    def asked(self, request: str) -> Steps:
        self._asked += 1
        self.request = self._asked, request
        try:
            while self._confirmed != self._asked:
                if self.has_left:
                    raise Quit
                yield
        finally:
            self.request = None

    def confirm(self, number: int) -> None:
        """Only of the request that the person saw, so that a double click does not confirm the next one too."""
        self._confirmed = number


class Desk:
    def __init__(self, aligner: Aligner, person: AtThePage) -> None:
        self.aligner, self.person = aligner, person
        self.latest: Update | None = None
        self.status = "Starting."
        """What the bench is busy with, or why it refused the last request."""
        self.finished = False
        self._requests: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def choose(self, task: str) -> None:
        self._requests.put(partial(self.aligner.choose, task))

    def move(self, element: str, value: float) -> None:
        self._requests.put(partial(self.aligner.move, element, value))

    def nudge(self, element: str, step: float) -> None:
        """From where the element is by the time that the request is met, so that quick clicks add up."""
        self._requests.put(lambda: self.aligner.move(element, self.aligner.setting.values[element] + step))

    def finish(self) -> None:
        self.finished = self.person.has_left = True

    def work(self) -> None:
        """Until someone finishes it, or a signal or a lasting fault raises."""
        with suppress(Quit):
            self._work()

    def _work(self) -> None:
        recent: deque[Heard] = deque(maxlen=_UPDATES_IN_A_FIGURE)
        began = time.monotonic()
        self.aligner.choose(next(iter(self.aligner.tasks or self.aligner.planned)))
        self.status = ""
        while not self.finished:
            due = time.monotonic() + UPDATE_S
            while not self._requests.empty():
                self._meet(self._requests.get())
                recent.clear()
            self.aligner.keep_the_lock()
            recent.append(self.aligner.listen(0.8 * UPDATE_S))
            self.latest = Update(
                time_s=time.monotonic() - began,
                steady=self.aligner.reading(sum(recent, Heard())),
                instant=self.aligner.reading(recent[-1]),
                histograms=self.aligner.listener.histograms(),
            )
            time.sleep(max(due - time.monotonic(), 0.0))

    def _meet(self, request: Callable[[], None]) -> None:
        self.status = "Moving."
        try:
            request()
            self.status = ""
        except InputError as refusal:
            self.status = str(refusal)
