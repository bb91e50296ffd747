"""The coincidence counter on an Altera DE2 board, as many teaching labs have it."""

import time
from collections.abc import Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any

from .._bench.contract import Assumption
from .._bench.errors import EventsLost, InstrumentError
from .addresses import de2_counters
from .wire import WireInstrument

_END, _COUNTERS, _BYTES_A_COUNTER = b"\xff", 8, 5
_MOST_TORN_FRAMES, _MOST_BYTES_A_FRAME = 5, 1_000
# An interval, the 21 ms in which its frame is sent, and a USB adapter's delay.
_EARLIEST_FRESH = 1.4
_QUIET_S = 0.002


class DE2(WireInstrument):
    """It sends eight totals every 0.1 s, unasked. `inputs` says what is on each of A, B, A' and B'.

    The board's switches choose what its four coincidence counters count, and it does not tell. So `coincidences` gives
    the counter, from 1 to 4, of each detector with the herald, and of `multi`, which is the herald with both.
    `frame_s` is the time from one frame to the next, which only a sped-up emulator changes.
    """

    default_timeout = 2.0
    serial_settings = MappingProxyType({"baud_rate": 19_200})
    interval_s = 0.1

    def __init__(
        self,
        name: str,
        address: str,
        *,
        inputs: Mapping[str, str],
        coincidences: Mapping[str, int],
        frame_s: float = 0.1,
        **kwargs: Any,
    ) -> None:
        self._places, self._frame_s = de2_counters(name, inputs, coincidences), frame_s
        self._torn = 0
        super().__init__(name, address, **kwargs)
        with self._closing_on_failure():
            self.counts(self.interval_s)

    def get_idn(self) -> dict[str, str | None]:
        # The board takes no command, so it cannot be asked.
        return {"vendor": "Altera", "model": "DE2", "serial": None, "firmware": None}

    def counts(self, duration_s: float) -> dict[str, int]:
        """The sum of as many whole intervals as come nearest to this time. Each began after the call."""
        with self._exchange():
            began = time.monotonic()
            self._empty()
            # The first end mark closes a frame from before the call, and the next interval had begun by then.
            self._next_frame()
            self._next_frame()
            frames: list[list[int]] = []
            while len(frames) < max(round(duration_s / self.interval_s), 1):
                frame = self._whole_frame()
                # Frames that come sooner than any fresh one can were held up somewhere on their way.
                if time.monotonic() > began + _EARLIEST_FRESH * self._frame_s:
                    frames.append(frame)
        return {key: sum(frame[place] for frame in frames) for key, place in self._places.items()}

    def first_contact(self) -> list[Assumption]:
        """Test what the driver takes for granted."""
        torn = self._torn
        self.counts(10 * self.interval_s)
        return [
            Assumption(
                device=self.name,
                claim="Every frame has 41 bytes",
                holds=self._torn == torn,
                found=f"10 whole frames, and {self._torn - torn} torn ones, which are left out.",
            )
        ]

    def _empty(self) -> None:
        deadline = self._deadline()
        with suppress(TimeoutError):
            while not self._has_passed(deadline):
                self._receive(self._deadline(min(_QUIET_S, self._frame_s / 10)))
            raise InstrumentError(f"{self._where} sends without a pause, which a DE2 does not. Check the address.")
        self._unread = b""

    def _next_frame(self) -> bytes:
        """The bytes up to the next end mark, which no count can hold."""
        deadline = self._deadline()
        while _END not in self._unread:
            if len(self._unread) > _MOST_BYTES_A_FRAME:
                raise self._not_a_de2()
            self._unread += self._receive(deadline)
        frame, _, self._unread = self._unread.partition(_END)
        return frame

    def _whole_frame(self) -> list[int]:
        """A torn one is left out whatever it held, so that biases nothing."""
        for _ in range(_MOST_TORN_FRAMES):
            frame = self._next_frame()
            # A counter's last byte would mean 2.7 billion counts a second.
            if len(frame) == _COUNTERS * _BYTES_A_COUNTER and max(frame) < 0x80 and not any(frame[4::_BYTES_A_COUNTER]):
                groups = (frame[first : first + _BYTES_A_COUNTER] for first in range(0, len(frame), _BYTES_A_COUNTER))
                return [sum(byte << 7 * place for place, byte in enumerate(group)) for group in groups]
            self._torn += 1
        raise self._not_a_de2()

    def _not_a_de2(self) -> InstrumentError:
        return EventsLost(f"{self._where} does not send whole frames of a DE2. Check the address and the cable.")
