"""A fast model of the sequencer: commands and pulses go in, and the gateware's own frames come out."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from qcp_protocols.arrays import Counts

from ..._sequencing import protocol
from ..._sequencing.protocol import INPUTS, PINS, REGISTERS, STATUS, Command, Frame, Kind, Op, pack, unpack
from .pulses import CERTAIN, Clicks, Pins, Pulses, Ranges
from .sequencer_trials import Memory, TrialsModel

_WRAP = 1 << protocol.TAG["time"]
_GATE_BACKLOG_BYTES = 256
_KEPT_TICKS = protocol.LONGEST_DELAY + 2 * protocol.LONGEST_WINDOW + 2


class SequencerModel:
    def __init__(
        self, *, clock_hz: float, board: int, log_bytes: int = protocol.LOG_BYTES, true_settling: int = 0
    ) -> None:
        """The modulators take `true_settling` ticks to follow the pins."""
        self._clock_hz, self._board, self._log_bytes, self._true_settling = clock_hz, board, log_bytes, true_settling
        self.now, self.version = 0, protocol.VERSION
        self._memory, self._counted = Memory(), Counter[str]()
        nothing = np.empty(0, np.int64)
        self._pulses = Pulses(heralds=nothing, triggers=nothing, clicks=[Clicks.certain(nothing)] * 3)
        self._unparsed, self._next_number = b"", 0
        self.trip()

    def trip(self) -> None:
        """As at power-up, or after a silence of the PC."""
        self._halt()
        self.tripped = True

    def _halt(self) -> None:
        self._log, self._frame, self._granted = bytearray(), 0, 0
        self.trials = TrialsModel(self._memory, self._log, self._log_bytes, self.now, self._true_settling)
        self._gate: range | None = None

    def commands_in(self, data: bytes) -> list[Command]:
        """Those that these bytes complete, and that are intact."""
        commands: list[Command] = []
        self._unparsed += data
        while (start := self._unparsed.find(protocol.COMMAND_SYNC)) >= 0:
            message = self._unparsed[start : start + protocol.COMMAND_BYTES]
            if len(message) < protocol.COMMAND_BYTES:
                return commands
            self._unparsed = self._unparsed[start + len(message) :]
            if protocol.is_intact(message):
                commands.append(Command.decode(message))
        self._unparsed = b""
        return commands

    def obey(self, command: Command) -> Frame | None:
        """Gives the answer, if there is one."""
        number, op, address, data = command
        if op == Op.STATUS:
            return self._status(address)
        if op != Op.RESET and (self.tripped or number != self._next_number or op not in list(Op)):
            return None
        self._next_number = (number + 1) % 256
        match op:
            case Op.RESET:
                self._halt()
                self.tripped = False
            case Op.WRITE | Op.TABLE:
                self._load(op, address, data)
            case Op.TRIALS:
                places = (place for place in range(protocol.TRIALS_A_COMMAND) if address >> place & 1)
                change_points = [data >> protocol.CHANGE_POINT_BITS * place & 0xFFF for place in places]
                self.trials.queue.extend(change_points[: protocol.QUEUE_TRIALS + 1 - len(self.trials.queue)])
                self.trials.is_expecting = True
            case Op.FINISH:
                self.trials.is_expecting = False
                if data & 1:
                    self.trials.queue.clear()
            case Op.GRANT:
                self._granted = data % 256
            case Op.GATE:
                self._gate = range(self.now, self.now + max(data % 2**16, 1) * _WRAP)
            case Op.OUTPUT:
                *words, armed, changed = unpack(PINS, data).values()
                self.trials.set_pins(Pins(tuple(words), bool(armed), bool(changed)), self.now)
        return None

    def _load(self, op: int, address: int, data: int) -> None:
        self._memory.pins.cache_clear()
        if op == Op.TABLE:
            self._memory.table[address % protocol.TABLE_ROWS] = tuple(unpack(protocol.ROW, data).values())
        elif address % 8 < len(REGISTERS):
            name = list(REGISTERS)[address % 8]
            self._memory.registers[name] = unpack(REGISTERS[name], data)
            if name == "rules":
                lacking = (rule for rule, since in protocol.RULES_SINCE.items() if self.version < since)
                self._memory.registers[name] |= dict.fromkeys(lacking, 0)
            if name == "seed":
                self.trials.random = self._memory.registers[name]["state"]

    def advance(self, until: int, pulses: Pulses, ranges: Callable[[Pins], Ranges]) -> None:
        """`pulses` are new ones, and with them all before `until` are known."""
        from_tick, old = self.now - _KEPT_TICKS, self._pulses
        heralds, triggers = (
            np.sort(np.append(*pair)) for pair in ((old.heralds, pulses.heralds), (old.triggers, pulses.triggers))
        )
        self._pulses = Pulses(
            heralds=heralds[heralds >= from_tick],
            triggers=triggers[triggers >= from_tick],
            clicks=[
                some.joined(more, from_tick=from_tick) for some, more in zip(old.clicks, pulses.clicks, strict=True)
            ],
        )
        self.trials.advance(until, self._pulses, ranges)
        clicks = self._real_clicks(until, ranges)
        self._counted.update({name: len(some) for name, some in zip(INPUTS, clicks, strict=True)})
        self._counted.update(ignored=self.trials.ignored, paused=self.trials.paused)
        self.trials.ignored = self.trials.paused = 0
        if self._gate:
            self._log_the_tags(self._gate, until, clicks)
        del self.trials.history[:-2]
        self.now = until

    def _real_clicks(self, until: int, ranges: Callable[[Pins], Ranges]) -> list[Counts]:
        """At each input from now until then, by the pins that each photon met."""
        heralds, history = self._pulses.heralds, self.trials.history
        distinct = {pins: index for index, pins in enumerate({pins for _, pins in history})}
        table, rows = (
            np.array([ranges(pins) for pins in distinct]),
            np.array([distinct[pins] for _, pins in history]),
        )
        found, changes = [heralds[(heralds >= self.now) & (heralds < until)]], [tick for tick, _ in history[1:]]
        for index, clicks in enumerate(self._pulses.clicks):
            low, high = table[rows[np.searchsorted(changes, clicks.passed, side="right")], clicks.states, index].T
            is_real = ((low <= clicks.draws) & (clicks.draws < high)) | (clicks.draws == CERTAIN)
            found.append(np.unique(clicks.ticks[is_real & (clicks.ticks >= self.now) & (clicks.ticks < until)]))
        return found

    def _log_the_tags(self, gate: range, until: int, clicks: list[Counts]) -> None:
        end = min(until, gate.stop)
        wraps = np.arange(self.now + (gate.start - 1 - self.now) % _WRAP, end, _WRAP)
        ticks, places = np.unique(np.concatenate([wraps, *clicks]), return_inverse=True)
        bits = np.repeat([0, *(1 << bit for bit in range(len(INPUTS)))], [len(wraps), *map(len, clicks)])
        records = (np.bincount(places, bits).astype(np.int64) * _WRAP + (ticks - gate.start) % _WRAP)[ticks < end]
        room = (self._log_bytes + _GATE_BACKLOG_BYTES - len(self._log)) // 2
        self._log.extend(records[:room].astype("<u2").tobytes())
        if end == gate.stop or len(records) > room:
            self._log.extend(bytes(2))
            self._gate = None

    @property
    def _is_complete(self) -> bool:
        return not self.trials.is_at_work and self._gate is None

    @property
    def is_busy(self) -> bool:
        return bool(self._log) or not self._is_complete

    @property
    def _has_a_frame(self) -> bool:
        return len(self._log) >= protocol.FRAME_PAYLOAD or (bool(self._log) and self._is_complete)

    @property
    def waits_for_the_pc(self) -> bool:
        return self._frame == self._granted if self._has_a_frame else self._is_complete

    def next_frame(self) -> Frame | None:
        if not self._has_a_frame or self._frame == self._granted:
            return None
        frame = Frame(Kind.DATA, self._frame, bytes(self._log[: protocol.FRAME_PAYLOAD]))
        del self._log[: protocol.FRAME_PAYLOAD]
        self._frame = (self._frame + 1) % 256
        return frame

    def _status(self, echo: int) -> Frame:
        words, armed, changed = self.trials.history[-1][1]
        status = pack(
            STATUS,
            magic=protocol.MAGIC,
            version=self.version,
            echo=echo,
            board=self._board,
            clock_khz=round(self._clock_hz / 1e3),
            next_number=self._next_number,
            pins=pack(PINS, **dict(zip(PINS, (*words, armed, changed), strict=True))),
            tripped=self.tripped,
            busy=self.is_busy,
            **{name: (self._counted | Counter(clock=self.now))[name] % 2**32 for name in protocol.COUNTERS},
        )
        return Frame(Kind.STATUS, self._frame, status.to_bytes(protocol.STATUS_BYTES, "little"))
