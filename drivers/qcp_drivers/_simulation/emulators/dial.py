"""A plate on the emulated table that is turned by hand."""

from contextlib import suppress

import numpy as np

from .device import Clock, EmulatedDevice
from .light import Track


class DialEmulator(EmulatedDevice):
    """It takes a reading as a line of text, in place of the hand."""

    FAULTS = ()

    def __init__(self, clock: Clock, rng: np.random.Generator, track: Track, *, error_deg: float = 0.0) -> None:
        super().__init__(clock, rng)
        self._track, self._error_deg = track, error_deg

    def turn(self, reading_deg: float) -> None:
        now = self.clock.now()
        missed_deg = self.rng.uniform(-self._error_deg, self._error_deg) if self._error_deg else 0.0
        self._track.go(reading_deg + missed_deg, start=now, end=now)

    def receive(self, data: bytes) -> None:
        with suppress(ValueError):
            self.turn(float(data))
            self.send(b"turned\n")
