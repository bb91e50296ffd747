"""The coincidence counter on an Altera DE2 board, as many teaching labs have it."""

from collections.abc import Mapping
from typing import Any

from qcp_protocols import InputError

from .._bench.contract import Assumption
from .._bench.errors import EventsLost, InstrumentError
from .addresses import DE2_COUNTERS, de2_counters
from .wire import WireInstrument

_END, _BYTES_A_COUNTER = b"\xff", 5
_MOST_TORN_FRAMES, _MOST_BYTES_A_FRAME = 5, 400


class DE2(WireInstrument):
    """It sends its totals every 0.1 s, unasked. `inputs` says what is on each of A, B, A' and B'.

    A frame has `counters` totals: the four inputs', and then coincidences. The board's switches choose which, and it
    does not tell. So `coincidences` gives the coincidence counter, from 1, of each detector with the herald, and of
    `multi`, which is the herald with both. With no herald and no `coincidences`, it gives singles.
    `frame_s` is the time from one frame to the next, which only a sped-up emulator changes.
    """

    default_timeout = 2.0
    interval_s = 0.1

    def __init__(
        self,
        name: str,
        address: str,
        *,
        inputs: Mapping[str, str],
        coincidences: Mapping[str, int] | None = None,
        counters: int = DE2_COUNTERS,
        baud_rate: int = 19_200,
        frame_s: float = 0.1,
        **kwargs: Any,
    ) -> None:
        self._places, self._frame_s = de2_counters(name, inputs, coincidences, counters), frame_s
        if not (isinstance(baud_rate, int) and baud_rate >= 9600):
            raise InputError(f"{name}: baud_rate must be a whole number of at least 9600, and is {baud_rate!r}.")
        self.serial_settings = {"baud_rate": baud_rate}
        self._count_bytes = counters * _BYTES_A_COUNTER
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
            self._discard_until_a_pause(0.0)
            # Frames may be held up on their way. So any number of old ones can come with the first end mark.
            self._next_frame()
            self._discard_until_a_pause(self._frame_s / 2)
            # This one ended after those had come, and so after the call. But it may have begun before.
            self._next_frame()
            frames = [self._whole_frame() for _ in range(max(round(duration_s / self.interval_s), 1))]
        return {key: sum(frame[place] for frame in frames) for key, place in self._places.items()}

    def first_contact(self) -> list[Assumption]:
        """Test what the driver takes for granted."""
        torn = self._torn
        self.counts(10 * self.interval_s)
        return [
            Assumption(
                device=self.name,
                claim=f"Every frame has {self._count_bytes + len(_END)} bytes",
                holds=self._torn == torn,
                found=f"10 whole frames, and {self._torn - torn} torn ones, which are left out.",
            )
        ]

    def _discard_until_a_pause(self, pause_s: float) -> None:
        """Until no frame has ended for this long, and the port is empty."""
        deadline, last_end = self._deadline(), self._stopwatch.read()
        while data := self._look(max(last_end + pause_s - self._stopwatch.read(), 0.0)):
            if _END in data:
                last_end = self._stopwatch.read()
            if self._has_passed(deadline):
                raise self._not_a_de2()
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
            if len(frame) == self._count_bytes and max(frame) < 0x80 and not any(frame[4::_BYTES_A_COUNTER]):
                groups = (frame[first : first + _BYTES_A_COUNTER] for first in range(0, len(frame), _BYTES_A_COUNTER))
                return [sum(byte << 7 * place for place, byte in enumerate(group)) for group in groups]
            self._torn += 1
        raise self._not_a_de2()

    def _not_a_de2(self) -> InstrumentError:
        return EventsLost(
            f"{self._where} does not send whole frames of a DE2 with {self._count_bytes // _BYTES_A_COUNTER} counters. "
            "Check the address, the cable, and the options `counters` and `baud_rate`."
        )
