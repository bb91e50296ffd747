"""An Altera DE2 coincidence counter that looks at the emulated table."""

from collections.abc import Mapping

import numpy as np

from qcp_protocols.theory import CLICK_OF

from .device import Clock, LitDevice
from .light import Light, coincidences

_INTERVAL_S = 0.1
_STALE_FRAMES = 3


class DE2Emulator(LitDevice):
    """`places` gives what each of its counters is wired or switched to.

    `torn` loses a few bytes of a frame, and `stale` holds some frames back and then sends them at once. Each habit is a
    wrong switch, at the first detector's coincidence counter or at the threefold one.
    """

    FAULTS = (*(fault for fault in LitDevice.FAULTS if fault not in ("wrong-model", "late")), "torn", "stale")
    HABITS = (
        "switch-herald-alone",
        "switch-no-herald",
        "switch-other-detector",
        "switch-threefold",
        "switch-multi-twofold",
    )

    def __init__(
        self,
        clock: Clock,
        rng: np.random.Generator,
        light: Light,
        places: Mapping[str, int],
        *,
        counters: int = 8,
        baud_rate: int = 19_200,
    ) -> None:
        super().__init__(clock, rng)
        self._light, self._places = light, places
        self._counters, self.baud_rate = counters, baud_rate
        self._detectors = [key for key in places if key in CLICK_OF]
        self._sent_at = clock.now()
        self._held: list[bytes] | None = None

    def receive(self, data: bytes) -> None:
        """It takes no command."""

    def due(self) -> bytes:
        if (now := self.clock.now()) >= self._sent_at + _INTERVAL_S:
            # Where the computer cannot keep up, intervals are skipped. A late one would be stale.
            self._sent_at, frame = now, self._frame(now - _INTERVAL_S, now)
            if self._held is None and self.strikes("stale"):
                self._held = []
            if self._held is None:
                self.reply(frame[:11] + frame[14:] if self.strikes("torn") else frame)
            elif len(self._held) < _STALE_FRAMES:
                self._held.append(frame)
            else:
                self.send(b"".join([*self._held, frame]))
                self._held = None
        return super().due()

    def idle_s(self) -> float:
        return min(super().idle_s(), (self._sent_at + _INTERVAL_S - self.clock.now()) / self.clock.speed)

    def _frame(self, start: float, end: float) -> bytes:
        clicks, counts = self._light.clicks(start, end, self.is_broken), [0] * self._counters
        for key, place in self._places.items():
            first, *others = (clicks[role] for role in self._switched_to(key))
            counts[place] = coincidences(first, others, self._light.window_s)
        return bytes(count >> 7 * place & 0x7F for count in counts for place in range(5)) + b"\xff"

    def _switched_to(self, key: str) -> list[str]:
        one, other, *_ = self._detectors
        wrong = {
            (one, "switch-herald-alone"): ["herald"],
            (one, "switch-no-herald"): [one],
            (one, "switch-other-detector"): ["herald", other],
            (one, "switch-threefold"): ["herald", one, other],
            ("multi", "switch-multi-twofold"): ["herald", one],
        }
        for habit in self.habits:
            if (key, habit) in wrong:
                return wrong[key, habit]
        if key == "multi":
            return ["herald", one, other]
        return (
            ["herald", key] if key in self._detectors and "herald" in self._places else [key.removesuffix("_singles")]
        )
