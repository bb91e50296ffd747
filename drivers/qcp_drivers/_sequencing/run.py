"""Keeps a sequencer supplied with change points and takes its log, in a thread, so that saving never holds it up."""

import itertools
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._bench.detector import RateLimits
from .._bench.errors import InstrumentError
from . import protocol
from .log import Heralds, LogReader, ended_trials, whole_trials
from .program import Request, SequencerProgram, trial_commands
from .protocol import Op

_POLL_S = 0.003
_COMMANDS_AT_ONCE = 128
_MOST_WAITING_BYTES = 1 << 22
# A source at its least rate gives this many heralds in the time over which the rate is judged.
_HERALDS_TO_JUDGE, _SHORTEST_JUDGED_S = 40, 0.01


class Polled(NamedTuple):
    data: bytes
    """What has come of the log since the last poll."""
    is_busy: bool
    """Whether it has more to do or to send."""


@runtime_checkable
class RunsTrials(Protocol):
    """A device that feeds forward by itself. `Sequencer` explains each member."""

    counted: Counter[str]

    @property
    def name(self) -> str: ...

    @property
    def clock_hz(self) -> float: ...

    @property
    def version(self) -> int: ...

    def word(self, volts: float) -> int: ...

    def in_charge(self) -> AbstractContextManager[None]: ...

    def poll(self, requests: Iterable[Request] = ()) -> Polled: ...


@dataclass(frozen=True, kw_only=True)
class Played:
    """Whole trials, and what the sequencer counted meanwhile."""

    change_points: list[int]
    heralds: Heralds | None
    counted: Counter[str]
    unfinished: bytes
    """The log of the trial under way."""


class SequencerRun:
    """One unbroken series of trials. Get one from `running`."""

    def __init__(
        self,
        sequencer: RunsTrials,
        program: SequencerProgram,
        change_points: Iterator[int],
        limits: RateLimits,
        seed: int,
    ) -> None:
        self._sequencer, self._change_points, self._limits = sequencer, change_points, limits
        program.refuse_if_too_old(sequencer.name, sequencer.version)
        self._setup = list(program.commands(sequencer.clock_hz, seed=seed))
        self._reader = LogReader(program, sequencer.name)
        self._sent: deque[int] = deque()
        self._news: queue.SimpleQueue[tuple[bytes, Counter[str]] | BaseException | None] = queue.SimpleQueue()
        self._received_bytes = self._taken_bytes = 0
        self._unfinished = b""
        self._fault: BaseException | None = None
        self._winding_up, self._abandoned = threading.Event(), threading.Event()
        self.is_over = False

    def take(self, seconds: float, most_bytes: int) -> Played:
        """What comes within this time. A fault is raised only after all that came before it has been taken."""
        if self._fault:
            raise self._fault
        parts, counted, deadline, taken = [self._unfinished], Counter[str](), time.perf_counter() + seconds, 0
        while taken < most_bytes and not self.is_over and not self._fault:
            try:
                news = self._news.get(timeout=max(deadline - time.perf_counter(), 0))
            except queue.Empty:
                break
            if isinstance(news, tuple):
                parts.append(news[0])
                counted.update(news[1])
                taken += len(news[0])
            else:
                self.is_over, self._fault = news is None, news
        self._taken_bytes += taken
        data = b"".join(parts)
        whole = whole_trials(data)
        self._unfinished = data[whole:]
        change_points = [self._sent.popleft() for _ in range(min(ended_trials(data[:whole]), len(self._sent)))]
        heralds = self._reader.read(data[:whole], np.array(change_points, np.int64)) if whole else None
        return Played(change_points=change_points, heralds=heralds, counted=counted, unfinished=self._unfinished)

    def wind_up(self) -> None:
        """Let the trial under way end, and start no other."""
        self._winding_up.set()

    def _serve(self) -> None:
        try:
            with self._sequencer.in_charge():
                self._await_the_source()
                for first in range(0, len(self._setup), _COMMANDS_AT_ONCE):
                    self._sequencer.poll(self._setup[first : first + _COMMANDS_AT_ONCE])
                self._play()
        except BaseException as error:
            self._news.put(error)
        else:
            self._news.put(None)

    def _play(self) -> None:
        """The log is handed on only once the count rates of its time have passed."""
        sequencer, queued, is_busy, has_more, is_wound_up = self._sequencer, 0, True, True, False
        data, judged = b"", sequencer.counted.copy()
        while (is_busy or has_more) and not self._abandoned.is_set():
            requests: list[Request] = []
            if self._winding_up.is_set():
                requests, has_more, is_wound_up = [] if is_wound_up else [(Op.FINISH, 0, 1)], False, True
            elif has_more and self._received_bytes - self._taken_bytes < _MOST_WAITING_BYTES:
                room = (protocol.QUEUE_TRIALS - queued) // protocol.TRIALS_A_COMMAND * protocol.TRIALS_A_COMMAND
                change_points = list(itertools.islice(self._change_points, room))
                self._sent.extend(change_points)
                queued, has_more = queued + len(change_points), len(change_points) == room
                requests = [*trial_commands(change_points), *([] if has_more else [(Op.FINISH, 0, 0)])]
            polled = sequencer.poll(requests)
            data, queued, is_busy = data + polled.data, queued - ended_trials(polled.data), polled.is_busy
            counted = sequencer.counted - judged
            if self._can_judge(counted):
                self._judge(counted)
            if self._can_judge(counted) or not (is_busy or has_more):
                self._received_bytes += len(data)
                self._news.put((data, counted))
                data, judged = b"", sequencer.counted.copy()
            time.sleep(_POLL_S)

    def _await_the_source(self) -> None:
        sequencer, deadline = self._sequencer, time.perf_counter() + self._limits.patience_s
        before = sequencer.counted.copy()
        while not self._abandoned.is_set() and not self._winding_up.is_set():
            time.sleep(_POLL_S)
            sequencer.poll()
            if self._can_judge(counted := sequencer.counted - before):
                if not self._is_dark(counted) or time.perf_counter() > deadline:
                    return self._judge(counted)
                before = sequencer.counted.copy()
        return None

    def _seconds(self, counted: Counter[str]) -> float:
        return counted["clock"] / self._sequencer.clock_hz

    def _can_judge(self, counted: Counter[str]) -> bool:
        is_plenty = counted["herald"] >= _HERALDS_TO_JUDGE or not self._limits.min_event_rate_hz
        is_long = self._seconds(counted) * self._limits.min_event_rate_hz >= _HERALDS_TO_JUDGE
        return self._seconds(counted) >= _SHORTEST_JUDGED_S and (is_plenty or is_long)

    def _is_dark(self, counted: Counter[str]) -> bool:
        return counted["herald"] < self._limits.min_event_rate_hz * self._seconds(counted)

    def _judge(self, counted: Counter[str]) -> None:
        name, limits = self._sequencer.name, self._limits
        if self._is_dark(counted):
            # The herald detector's dark counts would all look like lost photons.
            raise InstrumentError(
                f"{name}: the source is dark, below {limits.min_event_rate_hz:g} events a second. "
                "Check the pump laser, the shutter and the herald detector."
            )
        for role in protocol.INPUTS:
            limits.refuse_a_flood(f"{name}: the input {role}", counted[role] / self._seconds(counted))


@contextmanager
def running(
    sequencer: RunsTrials, program: SequencerProgram, change_points: Iterator[int], limits: RateLimits, *, seed: int
) -> Iterator[SequencerRun]:
    """A change point of 0 is for an external source. However this ends, the thread has ended too."""
    run = SequencerRun(sequencer, program, change_points, limits, seed)
    thread = threading.Thread(target=run._serve, name=f"{sequencer.name} run", daemon=True)
    thread.start()
    try:
        yield run
    finally:
        run._abandoned.set()
        thread.join()
