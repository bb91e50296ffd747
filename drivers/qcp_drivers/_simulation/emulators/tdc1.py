"""An S-Fifteen TDC1 that looks at the emulated table."""

import math
import re
from collections import deque
from collections.abc import Mapping

import numpy as np

from qcp_protocols.arrays import Counts
from qcp_protocols.tags import FILLER, TICK_PS, TIME_BITS

from .device import SERIAL, Clock, LitDevice
from .light import Light, coincidences

_MODES = {"SINGLES": 0, "PAIRS": 1, "TIMESTAMP": 3}
_TICK_S = TICK_PS * 1e-12
_FILLER_TICKS = 1 << (TIME_BITS - 1)
_PACKET_S, _SHORTEST_GATE_S = 0.005, 0.0005
# Drawing more tags than this for one packet would stall the other emulators, so the gate's clock pauses instead.
_TAGS_IN_A_PACKET = 2_000
_WORDS_TO_OVERFLOW = 400
_USB_PACKET_BYTES = 512
_LEVELS_V = {"TTL": 1.6, "NIM": -0.5}


class TDC1Emulator(LitDevice):
    """`channels` gives the input of each role.

    Unless a habit says otherwise, it holds a part-filled USB packet back until `INPKT`, and joins the replies of
    queries that are chained with semicolons.
    """

    FAULTS = (*LitDevice.FAULTS, "slip", "overflow", "stale")
    HABITS = ("separate-replies", "dropped-tail", "prompt-tail", "lagging-tags", "no-status")

    def __init__(self, clock: Clock, rng: np.random.Generator, light: Light, channels: Mapping[str, int]) -> None:
        super().__init__(clock, rng)
        self._light, self._channels = light, channels
        self._unparsed, self._tail = "", b""
        self.lag_s, self._has_just_opened = 0.008, False
        self._lagging: deque[tuple[float, bytes]] = deque()
        self._streamed_to: float | None = None
        self._opened_tick, self._last_event_tick = 0, -1
        self._gate_end, self._tick = math.inf, int(rng.integers(1 << TIME_BITS))
        self._reset()

    def receive(self, data: bytes) -> None:
        text = self._unparsed[-256:] + data.decode("latin-1")
        end_of_the_last_command = max(text.rfind(mark) for mark in ";\r\n") + 1
        complete, self._unparsed = text[:end_of_the_last_command], text[end_of_the_last_command:]
        if self._streamed_to is not None:
            self._stream()
        self._has_just_opened = False
        for line in re.split(r"[\r\n]", complete.upper()):
            commands = [command.strip().partition(" ") for command in line.split(";")]
            answers = [answer for word, _, argument in commands if (answer := self._execute(word, argument))]
            if "separate-replies" not in self.habits and answers:
                answers = [" ".join(answers)]
            for answer in answers:
                self.reply(f"{answer}\r\n".encode())

    def due(self) -> bytes:
        if self._streamed_to is None and self.pending_faults["stale"] and self._mode == _MODES["TIMESTAMP"]:
            # As if another program had left a gate open: tags pile up unread.
            self.strikes("stale")
            self._streamed_to, self._gate_end = self.clock.now(), math.inf
        if self._streamed_to is not None and self._until_next_packet_s() <= 0:
            self._stream()
        while self._lagging and self._lagging[0][0] <= self.clock.now():
            self.send(self._lagging.popleft()[1])
        return super().due()

    def idle_s(self) -> float:
        lag_s = (self._lagging[0][0] - self.clock.now()) / self.clock.speed if self._lagging else math.inf
        return min(super().idle_s(), self._until_next_packet_s(), lag_s)

    def _until_next_packet_s(self) -> float:
        if self._streamed_to is None:
            return math.inf
        return _PACKET_S - (self.clock.now() - self._streamed_to) / self.clock.speed

    def _reset(self) -> None:
        self._mode, self._gate_ms, self._level_v, self._reference = 0, 1000, _LEVELS_V["NIM"], "0"
        self._overflowed = False

    def _execute(self, word: str, argument: str) -> str | None:
        if word == "*RST":
            self._reset()
        elif word in _MODES:
            self._mode = _MODES[word]
        elif word == "TIME" and re.fullmatch("[0-9]{1,5}", argument):
            self._gate_ms = min(int(argument), 65_535)
        elif word in _LEVELS_V:
            self._level_v = _LEVELS_V[word]
        elif word in ("POS", "NEG") and re.fullmatch(r"-?[0-9](\.[0-9]*)?", argument):
            self._level_v = float(argument)
        elif word == "REFCLK":
            self._reference = argument
        elif word == "COUNTS?":
            self._open_gate()
        elif word == "INPKT":
            if self._has_just_opened and self._streamed_to is not None:
                # This thread was too slow to see the client's pause between the two commands.
                self._has_just_opened = False
                self._stream(ahead_s=_SHORTEST_GATE_S * self.clock.speed)
            self._push(len(self._tail))
        elif word == "ABORT":
            self._streamed_to = None
            if "dropped-tail" in self.habits:
                self._tail = b""
        else:
            return self._answer(word)
        return None

    def _answer(self, query: str) -> str | None:
        if query == "*IDN?":
            return f"{'OPM1' if self.strikes('wrong-model') else 'TDC1'} {SERIAL}"
        if query == "STATUS?" and "no-status" not in self.habits:
            return "0010" if self._overflowed else "0000"
        return {
            "MODE?": str(self._mode),
            # The device prints its 16 bits as a signed number.
            "TIME?": str(self._gate_ms - 65_536 if self._gate_ms > 32_767 else self._gate_ms),
            "LEVEL?": f"{self._level_v:.3f}",
            "REFCLK?": self._reference,
            "ECLOCK?": "0",
        }.get(query)

    def _open_gate(self) -> None:
        now, gate_s = self.clock.now(), self._gate_ms / 1000
        if self._mode == _MODES["TIMESTAMP"]:
            self._streamed_to, self._gate_end = now, now + gate_s if gate_s else math.inf
            self._opened_tick, self._has_just_opened = self._tick, True
            return
        clicks = self._light.clicks(now, now + gate_s, self.is_broken)
        on = dict.fromkeys((1, 2, 3, 4), np.empty(0)) | {
            number: clicks[role] for role, number in self._channels.items()
        }
        counts = [len(found) for found in on.values()]
        if self._mode == _MODES["PAIRS"]:
            counts += [coincidences(on[a], [on[b]], self._light.window_s) for a in (1, 2) for b in (3, 4)]
        self.reply(f"{' '.join(map(str, counts))}\r\n".encode(), at=now + gate_s)

    def _stream(self, ahead_s: float = 0.0) -> None:
        start = self._streamed_to or 0.0
        end = max(min(self.clock.now() + ahead_s, self._gate_end), start)
        self._streamed_to = None if end == self._gate_end else end
        span = min(end - start, _TAGS_IN_A_PACKET / self._light.rate_hz(self.is_broken))
        ticks, inputs = self._tags(start, start + span)
        first, self._tick = self._tick, self._tick + round(span / _TICK_S)
        # With a negative delay, a photon's click may come before the gate has opened.
        inside = ticks + first >= self._opened_tick
        ticks, inputs = ticks[inside], inputs[inside]
        ticks, word = np.unique(ticks + first, return_inverse=True)
        patterns = np.zeros(len(ticks), np.int64)
        np.bitwise_or.at(patterns, word, inputs)
        words = np.sort(np.concatenate([ticks << 5 | patterns, self._fillers(first, ticks)])).astype("<u4")
        if len(words) >= _WORDS_TO_OVERFLOW and self.strikes("overflow"):
            words, self._overflowed = np.delete(words, slice(len(words) // 4, -len(words) // 4)), True
        packet = words.tobytes()
        self._tail += packet[2:] if packet and self.strikes("slip") else packet
        held = 0 if "prompt-tail" in self.habits else len(self._tail) % _USB_PACKET_BYTES
        self._push(len(self._tail) - held)

    def _fillers(self, first_tick: int, event_ticks: Counts) -> Counts:
        """A word at the end of each half turn of the clock in which there was no event."""
        ended = np.arange(first_tick // _FILLER_TICKS, self._tick // _FILLER_TICKS)
        if len(ended):
            ended = np.setdiff1d(ended, np.append(event_ticks, self._last_event_tick) // _FILLER_TICKS)
        self._last_event_tick = int(event_ticks[-1]) if len(event_ticks) else self._last_event_tick
        return (ended + 1) * _FILLER_TICKS << 5 | FILLER | 1

    def _push(self, count: int) -> None:
        packet, self._tail = self._tail[:count], self._tail[count:]
        if packet and "lagging-tags" in self.habits:
            self._lagging.append((self.clock.now() + self.lag_s * self.clock.speed, packet))
        elif packet:
            self.send(packet)

    def _tags(self, start: float, end: float) -> tuple[Counts, Counts]:
        """Ticks since `start`, and the bit of each one's input."""
        clicks = self._light.clicks(start, end, self.is_broken)
        times = np.concatenate([clicks[role] for role in self._channels])
        inputs = np.repeat([1 << (n - 1) for n in self._channels.values()], [len(clicks[r]) for r in self._channels])
        return np.floor(times / _TICK_S).astype(np.int64), inputs
