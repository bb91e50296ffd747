"""What every emulated device shares: a clock, an ordered outbox, and faults on the wire."""

import math
import time
from collections import Counter, deque
from typing import ClassVar

import numpy as np

from qcp_protocols.theory import CLICK_OF

from ..._bench.stopwatch import Stopwatch

LIGHT_FAULTS = ("dark", "blocked", *(f"{kind}-{name}" for kind in ("dead", "flooded") for name in CLICK_OF))
SERIAL = "EMULATED"
"""In the identity of each emulator, so that no run against one can pass for a measurement."""
_FTDI_LATENCY_S = 0.016


class Clock:
    """Seconds on the emulated table, which pass `speed` times as fast as real ones."""

    def __init__(self, speed: float) -> None:
        self.speed, self._start = speed, time.perf_counter()

    def now(self) -> float:
        return (time.perf_counter() - self._start) * self.speed


class EmulatedDevice:
    """Takes bytes in `hear` and hands out replies, in order and when they are due, in `due`."""

    FAULTS: ClassVar[tuple[str, ...]] = ("late", "silent", "half", "garbage", "drop", "wrong-model")
    HABITS: ClassVar[tuple[str, ...]] = ()
    """Other ways in which the real device may behave, where no source tells. Each lasts while it is in `habits`."""

    def __init__(self, clock: Clock, rng: np.random.Generator) -> None:
        self.clock, self.rng = clock, rng
        self.pending_faults: Counter[str] = Counter()
        self.faults_struck: Counter[str] = Counter()
        self.habits: set[str] = set()
        self.late_s = 5.0
        """How late a late reply is at least, in real seconds. It also waits for the client's next request."""
        self.hang_up = False
        self.baud_rate: int | None = None
        """If it is given, a pseudo-terminal that is set to another rate gets only zeros."""
        self._outbox: deque[tuple[float, bytes]] = deque()
        self._withheld: tuple[float, bytes] | None = None

    def hear(self, data: bytes) -> None:
        self._withheld = None
        self.receive(data)

    def receive(self, data: bytes) -> None:
        raise NotImplementedError

    def due(self) -> bytes:
        now, replies = self.clock.now(), []
        while self._next_due() <= now:
            replies.append(self._outbox.popleft()[1])
        return b"".join(replies)

    def idle_s(self) -> float:
        """The real seconds until `due` may have something."""
        return (self._next_due() - self.clock.now()) / self.clock.speed

    def _next_due(self) -> float:
        return self._outbox[0][0] if self._outbox and self._outbox[0] is not self._withheld else math.inf

    def strikes(self, fault: str) -> bool:
        """Whether this fault is waiting to happen. If so, it happens now."""
        if self.pending_faults[fault] <= 0:
            return False
        self.pending_faults[fault] -= 1
        self.faults_struck[fault] += 1
        return True

    def reply(self, data: bytes, *, at: float = 0.0) -> None:
        if self.strikes("silent"):
            return
        if self.strikes("drop"):
            self.hang_up = True
            return
        if self.strikes("late"):
            self.send(data, at=max(at, self.clock.now()) + self.late_s * self.clock.speed)
            # By the clock alone, a client that was held up would find the reply there before it had given up.
            self._withheld = self._outbox[-1]
            return
        if self.strikes("half"):
            data = data[: len(data) // 2]
        elif self.strikes("garbage"):
            data = self.rng.bytes(5) + b"\r\n"
        self.send(data, at=at)

    def send(self, data: bytes, *, at: float = 0.0) -> None:
        if "ftdi-latency" in self.habits:
            at = max(at, self.clock.now()) + _FTDI_LATENCY_S * self.clock.speed
        self._outbox.append((at, data))


class LitDevice(EmulatedDevice):
    """One that counts photons. Faults of the light last for a time, and the others for one reply."""

    FAULTS = (*EmulatedDevice.FAULTS, *LIGHT_FAULTS)

    def __init__(self, clock: Clock, rng: np.random.Generator) -> None:
        super().__init__(clock, rng)
        self.stopwatch = Stopwatch(longest_step_s=0.05)
        """So that no fault passes unseen while the PC stands still."""
        self._broken_until: dict[str, float] = {}

    def due(self) -> bytes:
        self.stopwatch.read()
        return super().due()

    def break_for(self, fault: str, seconds: float = math.inf) -> None:
        self._broken_until[fault] = self.stopwatch.read() + seconds

    def is_broken(self, fault: str) -> bool:
        return fault in self._broken_until and self.stopwatch.read() < self._broken_until[fault]
