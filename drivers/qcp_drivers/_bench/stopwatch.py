"""The time for which a device is held to account."""

import time


class Stopwatch:
    """Seconds in which this program was running, for whoever reads it at least every `longest_step_s`.

    A longer gap between two readings counts as that much. The PC stood still then, and the device is not to blame.
    """

    def __init__(self, longest_step_s: float) -> None:
        self._longest_step_s = longest_step_s
        self._seconds, self._read_at = 0.0, time.perf_counter()

    def read(self) -> float:
        now = time.perf_counter()
        step_s, self._read_at = now - self._read_at, now
        self._seconds += min(step_s, self._longest_step_s)
        return self._seconds
