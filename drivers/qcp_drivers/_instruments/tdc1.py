"""The S-Fifteen TDC1: as a time tagger, or as a counter of singles or of a herald's pairs with two detectors."""

import math
import re
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from qcp_protocols import InputError, Tags
from qcp_protocols.tags import decode_tdc1

from .._bench.contract import Assumption
from .._bench.errors import EventsLost, InstrumentError
from .addresses import tdc1_counters
from .wire import LineInstrument

_MAX_STREAM_BYTES = 1 << 24
_LONGEST_GATE_S = 0.2
_LONGEST_COUNT_MS = 65_535
_THRESHOLD_V = 3.3
# Poisson light leaves a gap of this many median gaps once in 2⁶⁰.
_SUSPECT_GAP = 60
_TAGS_TO_JUDGE_A_GAP = 40
# The maker's client reads this much longer than a gate, and waits this long after it has set the level.
_LINGER_S, _LEVEL_S = 0.02, 0.1
_LONGEST_LINGER = 10
_PROMPT_GATES, _BYTES_OF_A_PROOF, _PROOF_LASTS_S = 5, 32, 1.0
_ATTEMPTS_TO_EMPTY = 5
_OVERFLOW_BIT, _BYTES_THAT_CANNOT_OVERFLOW = 0x10, 256
_OPEN_GATE = "INPKT;time 0;counts?;\r\n"
# INPKT pushes out a part-filled USB packet: before the abort in case that drops it, and after in case it is held.
_END_GATE = "INPKT\r\nabort\r\nINPKT\r\n*IDN?\r\n"


class TDC1(LineInstrument):
    """Four inputs in steps of 2 ns. `level` is "TTL", "NIM" or a threshold in volts.

    The stream has no length and no end mark. So the device is emptied before each gate, and the reply to an identity
    query marks the gate's end. Nothing reads during a gate, so it is kept to about `buffer_bytes`. A query is never
    sent before the one before it has its reply, because the device may join chained replies.

    With `pairs`, which gives the input of the herald and of two detectors, it is a `Counter` and gives no tags.
    With `singles`, which gives each detector's input, it is one with no herald.
    """

    default_timeout = 2.0
    pairs: Mapping[str, int] | None = None
    singles: Mapping[str, int] | None = None
    _LINE_END = "\r\n"

    def __init__(
        self,
        name: str,
        address: str,
        *,
        level: str | float = "TTL",
        buffer_bytes: int = 4096,
        pairs: Mapping[str, int] | None = None,
        singles: Mapping[str, int] | None = None,
        **kwargs: Any,
    ) -> None:
        self.pairs, self.singles = pairs, singles
        self._mode = "pairs" if pairs else "singles" if singles else "timestamp"
        self._places = tdc1_counters(name, pairs, singles) if pairs or singles else {}
        super().__init__(name, address, **kwargs)
        self._buffer_bytes, self._gate_limit_s = buffer_bytes, 0.002
        self._identity, self._nonce = b"", int(time.time() * 1000)
        self._has_status, self._overflowed = False, False
        self._prompt_gates = 0
        """How many gates in a row have shown that no word comes after the reply that ends them."""
        self._lingered_at = -math.inf
        with self._closing_on_failure():
            self._level_command = self._command_for(level)
            with self._exchange():
                self._resynchronise()
        self.level = self.add_parameter("level", set_cmd=self._set_level, get_cmd=None, initial_cache_value=level)
        """The input level of all four channels."""

    def get_idn(self) -> dict[str, str | None]:
        return {
            "vendor": "S-Fifteen",
            "model": "TDC1",
            "serial": self._identity.decode("latin-1").strip().removeprefix("TDC1").strip(),
            "firmware": None,
        }

    def acquire(self, duration_s: float) -> Tags:
        """The tags of one gate that opens now, of this length or as long as the buffer allows."""
        if self._mode != "timestamp":
            raise InputError(f"{self.name} counts {self._mode}. For time tags, take `{self._mode}` out of its options.")
        duration_s = min(duration_s, self._gate_limit_s)
        with self._exchange():
            stream, late = self._gate(duration_s, linger=False)
            stream += late
            if self._has_status and len(stream) > _BYTES_THAT_CANNOT_OVERFLOW:
                self._refuse_an_overflow()
        fits_s = duration_s * self._buffer_bytes / max(len(stream), 1)
        self._gate_limit_s = min(fits_s, 2 * self._gate_limit_s, _LONGEST_GATE_S)
        try:
            tags = decode_tdc1(stream)
        except InputError as error:
            raise EventsLost(f"{self._where}: {error} Lower the count rate.") from error
        self._refuse_a_hole(tags)
        return tags

    def counts(self, duration_s: float) -> dict[str, int]:
        """The totals of one gate that opens now. The device counts no threefold coincidences."""
        if self._mode == "timestamp":
            raise InputError(f"{self.name} gives time tags. For totals, give its option `pairs` or `singles`.")
        gate_ms = min(max(round(1000 * duration_s), 1), _LONGEST_COUNT_MS)
        with self._exchange():
            # An identity query first shows that no earlier reply is still on its way.
            self._end_gate()
            self._send(f"time {gate_ms};counts?\r\n")
            reply = self._line(self._deadline() + gate_ms / 1000)
            due, in_words = (8, "eight") if self.pairs else (4, "four")
            if not re.fullmatch(r"[0-9]{1,10}(\s+[0-9]{1,10})*", reply) or len(reply.split()) != due:
                raise EventsLost(
                    f"{self._where} answered `counts?` with {reply[:60]!a}, and not with {in_words} numbers."
                )
        return {key: int(reply.split()[place]) for key, place in self._places.items()}

    def make_safe(self) -> None:
        """End a gate that was left open."""
        if self._broken:
            with self._exchange():
                pass

    def first_contact(self) -> list[Assumption]:
        """Test what the driver takes for granted."""
        if self._mode != "timestamp":
            mode, due = self.ask("mode?"), "1" if self.pairs else "0"
            claim, found = f"It counts {self._mode}", f"`mode?` gave {mode[:20]!a}, and should give {due}."
            return [Assumption(device=self.name, claim=claim, holds=mode == due, found=found, spoils_a_run=True)]
        with self._exchange():
            gates = [self._gate(0.005, linger=True) for _ in range(_PROMPT_GATES)]
            replies = [self._query(query) for query in ("mode?", "time?")]
        words, late = (sum(len(part) for part in parts) // 4 for parts in zip(*gates, strict=True))
        patience = " So each gate waits for them." if late else ""
        return [
            Assumption(
                device=self.name,
                claim="Replies come in order, one line each",
                holds=replies == ["3", "0"],
                found=f"`mode?` and `time?` gave {replies[0][:20]!a} and {replies[1][:20]!a}, and should give 3 and 0.",
                spoils_a_run=True,
            ),
            Assumption(
                device=self.name,
                claim="No tag comes after the end of its gate",
                holds=not late if words + late else None,
                found=f"{late:,} of {words + late:,} came late.{patience}",
            ),
            Assumption(
                device=self.name,
                claim="It has an overflow flag",
                holds=self._has_status or None,
                found="`STATUS?` is answered."
                if self._has_status
                else "`STATUS?` gets no answer, so only long holes are seen.",
            ),
        ]

    def _gate(self, duration_s: float, *, linger: bool) -> tuple[bytes, bytes]:
        """The words that came before the reply that ends the gate, and any that were seen to come after it."""
        self._empty()
        self._send(_OPEN_GATE)
        time.sleep(duration_s)
        stream = self._end_gate()
        is_proven = self._prompt_gates >= _PROMPT_GATES and time.perf_counter() < self._lingered_at + _PROOF_LASTS_S
        # An empty gate may mean that all of its words are still on their way.
        if stream and is_proven and not linger:
            return stream, b""
        late, self._lingered_at = self._stragglers(has_words=bool(stream)), time.perf_counter()
        if late:
            self._prompt_gates = 0
        elif len(stream) >= _BYTES_OF_A_PROOF:
            self._prompt_gates += 1
        return stream, late

    def _stragglers(self, *, has_words: bool) -> bytes:
        """Listen until the gate's words have come, and then a pause."""
        late = b""
        for _ in range(_LONGEST_LINGER):
            time.sleep(_LINGER_S)
            more = self._end_gate()
            if not more and (has_words or late):
                return late
            late += more
        if late:
            raise EventsLost(f"{self._where} goes on sending tags long after its gate. Switch it off and on again.")
        return late

    def _end_gate(self) -> bytes:
        self._send(_END_GATE, "`*IDN?` after `abort`")
        return self._read_past(self._identity, self._deadline())

    def _empty(self) -> None:
        """Discard every word from before now."""
        for _ in range(_ATTEMPTS_TO_EMPTY):
            if not self._end_gate():
                return
            self._prompt_gates = 0
            time.sleep(_LINGER_S)
        raise EventsLost(f"{self._where} does not stop streaming. Switch it off and on again.")

    def _refuse_an_overflow(self) -> None:
        status = self._query("STATUS?")
        if not re.fullmatch("[0-9A-Fa-f]{4}", status):
            self._prompt_gates = 0
            raise EventsLost(f"{self._where} answered `STATUS?` with {status[:20]!a}, as if tags had come late.")
        if int(status, 16) & _OVERFLOW_BIT:
            self._overflowed = True
            raise EventsLost(f"{self._where} has overflowed (status {status}). Lower the count rate.")

    def _refuse_a_hole(self, tags: Tags) -> None:
        """Words that were dropped with no flag show only as a silence that steady light cannot leave."""
        if len(tags.channels) < _TAGS_TO_JUDGE_A_GAP:
            return
        times_ps = tags.on(int(np.bincount(tags.channels).argmax()))
        gaps_ps = np.sort(times_ps[1:] - times_ps[:-1])
        if len(gaps_ps) >= _TAGS_TO_JUDGE_A_GAP // 2 and gaps_ps[-1] > _SUSPECT_GAP * gaps_ps[len(gaps_ps) // 2]:
            raise EventsLost(
                f"{self._where}: the stream has a hole of {gaps_ps[-1] * 1e-9:.3g} ms, as after an overflow. "
                "Lower the count rate."
            )

    def _read_past(self, mark: bytes, deadline: float) -> bytes:
        """Everything before the next `mark`."""
        data, searched = bytearray(self._unread), 0
        while (end := data.find(mark, searched)) < 0:
            if len(data) > _MAX_STREAM_BYTES:
                raise EventsLost(f"{self._where} does not stop streaming. Switch it off and on again.")
            searched = max(len(data) - len(mark), 0)
            data += self._receive(deadline)
        self._unread = bytes(data[end + len(mark) :])
        return bytes(data[:end])

    def _resynchronise(self) -> None:
        self._send("\r\nINPKT\r\nabort\r\nINPKT\r\n")
        if self._overflowed:
            # Nothing says what else clears the flag.
            self._send("*RST\r\n")
        time.sleep(_LINGER_S)
        self._identify()
        self._send(f"{self._mode}\r\n{self._level_command}\r\n")
        # Only some firmware answers this, so its reply is whatever comes before the next one.
        self._send("STATUS?\r\n")
        time.sleep(_LEVEL_S)
        status = re.fullmatch(rb"\s*([0-9A-Fa-f]{4})\s*", self._end_gate())
        self._has_status = self._has_status or status is not None
        self._overflowed = False

    def _identify(self) -> None:
        # The gate time, read back, is a mark that no earlier request can have asked for.
        self._nonce += 1
        mark = 10_000 + self._nonce % 20_000
        self._send(f"time {mark};time?\r\n")
        deadline = self._deadline()
        self._read_past(str(mark).encode(), deadline)
        self._read_past(b"\n", deadline)
        self._send("*IDN?\r\n")
        identity = self._read_past(b"\n", deadline) + b"\n"
        if not re.fullmatch(rb"[ -~]*TDC1[ -~]*\r?\n", identity) or self._identity not in (b"", identity):
            raise InstrumentError(
                f"{self._where} calls itself {identity[:60].strip()!r}, not a TDC1. Check the address."
            )
        self._identity = identity

    def _set_level(self, level: str | float) -> None:
        self._level_command = self._command_for(level)
        self.write(self._level_command)
        time.sleep(_LEVEL_S)

    def _command_for(self, level: str | float) -> str:
        if isinstance(level, str) and level.upper() in ("TTL", "NIM"):
            return level.upper()
        if isinstance(level, str) or not abs(level) <= _THRESHOLD_V:
            raise InstrumentError(
                f"{self._where}: the level must be TTL, NIM or within ±{_THRESHOLD_V} V, not {level!r}."
            )
        return f"{'NEG' if level < 0 else 'POS'} {level:g}"
