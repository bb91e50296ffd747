"""What the page's thread and the bench's thread share. Only the bench's thread touches an instrument."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from qcp_drivers.bench import Steps
from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._lab.lab import Lab
from .._procedures.aligner import Aligner, AlignReading
from .._procedures.listening import Heard

UPDATE_S = 0.125
_UPDATES_IN_A_FIGURE = 8
_LONG_WAIT_S, _TO_SHOW_THE_ENDING_S = 2.0, 3.0


@dataclass(frozen=True, kw_only=True)
class Update:
    time_s: float
    steady: AlignReading
    """Over the last second, for the figures."""
    instant: AlignReading
    """Since the update before, for the traces."""
    histograms: dict[str, Counts]


class AtThePage:
    """The person who turns the plates, as the page reaches them."""

    def __init__(self) -> None:
        self.request: tuple[int, str] | None = None
        """Its number and its text, while it waits."""
        self._asked = self._confirmed = 0

    def asked(self, request: str) -> Steps:
        self._asked += 1
        self.request = self._asked, request
        try:
            while self._confirmed != self._asked:
                yield
        finally:
            self.request = None

    def confirm(self, number: int) -> None:
        """Only of the request that the person saw, so that a double click does not confirm the next one too."""
        self._confirmed = number


class _Request(NamedTuple):
    label: str
    meet: Callable[[], None]


class Ending(NamedTuple):
    is_safe: bool
    text: str


class Desk:
    def __init__(self, lab: Lab, person: AtThePage) -> None:
        self._lab, self.aligner, self.person = lab, Aligner(lab), person
        self.latest: Update | None = None
        self.simulated, self.is_closing = lab.simulated, False
        self.ending: Ending | None = None
        self.readers: set[object] = set()
        """The open pages that have yet to show the ending."""
        self._requests: deque[_Request] = deque()
        """The first is under way."""
        self._refusal, self._heard_at = "", time.monotonic()
        self.choose(next(iter(self.aligner.tasks or self.aligner.planned)), "Starting")

    def choose(self, task: str, label: str) -> None:
        self._take_once(_Request(label, partial(self.aligner.choose, task)))

    def move(self, element: str, value: float) -> None:
        self.aligner.refuse_beyond_the_limits(element, value)
        self._take_once(_Request(f"Move {element} to {value:.10g}", partial(self.aligner.move, element, value)))

    def nudge(self, element: str, step: float) -> None:
        """From where the element is by the time that the request is met, so that quick clicks add up."""
        self._requests.append(_Request(f"Move {element} by {step:+g}", partial(self.aligner.nudge, element, step)))

    def finish(self) -> None:
        """As Ctrl-C does, this stops the task under way at its next step."""
        self.is_closing = self._lab.stop.requested = True

    def status(self) -> list[str]:
        """What the bench is busy with, or why it refused the last request."""
        if self.is_closing:
            return ["Making the bench safe.", self._wait()]
        labels = [request.label for request in self._requests.copy()]
        return [f"Under way: {'. Then: '.join(labels)}." if labels else self._refusal, self._wait()]

    def work(self) -> None:
        """Until someone finishes it, or a signal or a lasting fault raises."""
        try:
            self._work()
        except KeyboardInterrupt:
            if not self.is_closing:
                raise
        finally:
            self.is_closing = True

    def end(self, error: BaseException | None) -> None:
        """Once the lab has been released. Returns when the open pages show it."""
        cause = "" if error is None or isinstance(error, KeyboardInterrupt) else str(error) or type(error).__name__
        if self._lab.trouble:
            self.ending = Ending(False, "\n".join(["The bench is NOT safe. Check it by hand.", *self._lab.trouble]))
        else:
            safe = "The bench is safe: nothing moves, and no voltage is on."
            self.ending = Ending(True, f"A fault ended the page: {cause} {safe}" if cause else safe)
        deadline = time.monotonic() + _TO_SHOW_THE_ENDING_S
        while self.readers and time.monotonic() < deadline:
            time.sleep(0.02)

    def _take_once(self, request: _Request) -> None:
        if request.label not in [waiting.label for waiting in self._requests.copy()][-1:]:
            self._requests.append(request)

    def _wait(self) -> str:
        if self._lab.live is None or self.person.request:
            return ""
        name, since = self._lab.live.waiting_for
        waited_s = time.monotonic() - max(since, self._heard_at)
        return f"Waiting for {name}, for {waited_s:.0f} s now." if waited_s > _LONG_WAIT_S else ""

    def _work(self) -> None:
        recent: deque[Heard] = deque(maxlen=_UPDATES_IN_A_FIGURE)
        began = time.monotonic()
        while True:
            due = time.monotonic() + UPDATE_S
            while self._requests:
                self._meet_the_next()
                recent.clear()
            self.aligner.keep_the_lock()
            recent.append(self.aligner.listen(0.8 * UPDATE_S))
            self._heard_at = time.monotonic()
            self.latest = Update(
                time_s=self._heard_at - began,
                steady=self.aligner.reading(sum(recent, Heard())),
                instant=self.aligner.reading(recent[-1]),
                histograms=self.aligner.listener.histograms(),
            )
            time.sleep(max(due - time.monotonic(), 0.0))

    def _meet_the_next(self) -> None:
        self._lab.stop.check()
        try:
            self._requests[0].meet()
            self._refusal = ""
        except InputError as refusal:
            if not self.aligner.task:
                raise
            self._refusal = str(refusal)
        self._requests.popleft()
