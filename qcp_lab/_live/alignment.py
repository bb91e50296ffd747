"""The task of aligning: it meets the page's requests, and listens in between, until it is cancelled."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._lab.lab import Lab
from .._procedures.aligner import Aligner, AlignReading
from .._procedures.listening import Heard
from .person import AtThePage, Withdrawn

UPDATE_S = 0.125
_UPDATES_IN_A_FIGURE, _UPDATES_IN_A_TRACE = 8, 160
_LONG_WAIT_S = 2.0
_WITHDRAWN = "The request was withdrawn. Nothing counts until you choose a task or a move."


@dataclass(frozen=True, kw_only=True)
class Update:
    time_s: float
    steady: AlignReading
    """Over the last second, for the figures."""
    instant: AlignReading
    """Since the update before, for the traces."""


class _Request(NamedTuple):
    label: str
    meet: Callable[[], None]


class Alignment:
    def __init__(self, lab: Lab, person: AtThePage) -> None:
        self._lab, self.aligner, self._person = lab, Aligner(lab), person
        self.updates: deque[Update] = deque(maxlen=_UPDATES_IN_A_TRACE)
        """Of the present task."""
        self.histograms: dict[str, Counts] = {}
        self.refusal = ""
        """Of the last request."""
        self._requests: deque[_Request] = deque()
        """The first is under way."""
        self._recent: deque[Heard] = deque(maxlen=_UPDATES_IN_A_FIGURE)
        self._began = self._heard_at = time.perf_counter()
        self._is_resting = False
        self.choose(next(iter(self.aligner.tasks or self.aligner.planned)), "Starting")

    def choose(self, task: str, label: str) -> None:
        self._take_once(_Request(label, partial(self.aligner.choose, task)))

    def unlock(self) -> None:
        self._take_once(_Request("Switch the lock off", self.aligner.unlock))

    def move(self, element: str, value: float) -> None:
        self.aligner.refuse_beyond_the_limits(element, value)
        self._take_once(_Request(f"Move {element} to {value:.10g}", partial(self.aligner.move, element, value)))

    def nudge(self, element: str, step: float) -> None:
        """From where the element was last sent by the time that the request is met, so that quick clicks add up."""
        self._take(_Request(f"Move {element} by {step:+g}", partial(self.aligner.nudge, element, step)))

    def status(self) -> str:
        labels = [request.label for request in self._requests.copy()]
        said = [f"Under way: {'. Then: '.join(labels)}." if labels else "Aligning."]
        if self._lab.live and not (self._person.request or self._is_resting):
            name, since = self._lab.live.waiting_for
            if (waited_s := time.perf_counter() - max(since, self._heard_at)) > _LONG_WAIT_S:
                said.append(f"Waiting for {name}, for {waited_s:.0f} s now.")
        return " ".join(said)

    def work(self) -> None:
        while True:
            due = time.perf_counter() + UPDATE_S
            self._lab.stop.check()
            try:
                while self._requests:
                    self._meet_the_next()
                if not self._is_resting:
                    self._listen()
            except Withdrawn:
                self._is_resting = True
                if not self._requests:
                    self.refusal = _WITHDRAWN
                    self.aligner.forget_what_was_wanted()
            time.sleep(max(due - time.perf_counter(), 0.0))

    def _take_once(self, request: _Request) -> None:
        if request.label not in [waiting.label for waiting in self._requests.copy()][-1:]:
            self._take(request)

    def _take(self, request: _Request) -> None:
        """It replaces a turn by hand that is being asked for."""
        is_asking = self._person.request is not None
        self._requests.append(request)
        if is_asking:
            self._person.withdraw()

    def _listen(self) -> None:
        self.aligner.keep_the_lock()
        self._recent.append(self.aligner.listen(0.8 * UPDATE_S))
        self._heard_at, self.histograms = time.perf_counter(), self.aligner.listener.histograms()
        steady, instant = map(self.aligner.reading, (sum(self._recent, Heard()), self._recent[-1]))
        if self.updates and self.updates[-1].steady.task != steady.task:
            self.updates.clear()
        self.updates.append(Update(time_s=self._heard_at - self._began, steady=steady, instant=instant))

    def _meet_the_next(self) -> None:
        self._lab.stop.check()
        was_resting, self._is_resting, self.refusal = self._is_resting, False, ""
        try:
            self._requests[0].meet()
        except InputError as refusal:
            if not (self.aligner.task or was_resting):
                raise
            self._is_resting, self.refusal = was_resting, str(refusal)
        finally:
            self._requests.popleft()
            self._recent.clear()
