"""The model of the sequencer at the end of a serial line, looking at the emulated table."""

import numpy as np

from ..._sequencing import protocol
from ..._sequencing.protocol import Op
from .device import Clock, LitDevice
from .pulses import PulseSource
from .sequencer_model import SequencerModel

CLOCK_HZ = protocol.USUAL_CLOCK_HZ
_BYTES_A_SECOND = protocol.BAUD / 10
_EMULATED_BOARD = 255
# A longer step would fill the log between two looks at the link.
_HERALDS_IN_A_STEP, _LONGEST_STEP_S = 400, 0.02
_BUSY_S, _IDLE_S = 0.001, 0.02
# Where the computer cannot keep up, the sequencer's clock falls behind.
_MOST_BEHIND_S = 0.05


class SequencerEmulator(LitDevice):
    """`deaf` loses a command, `skip` a frame, and `power` all that was loaded. With `stuck-armed` the bit stays 1."""

    FAULTS = (*LitDevice.FAULTS, "deaf", "skip", "power", "stuck-armed")
    HABITS = ("old-bitstream",)
    """From before confirmation."""

    def __init__(
        self, clock: Clock, rng: np.random.Generator, source: PulseSource, *, true_settling_s: float = 0.0
    ) -> None:
        super().__init__(clock, rng)
        self._source, self._true_settling = source, round(true_settling_s * CLOCK_HZ)
        self._switch_on()
        self._last_command = self._caught_up_at = self.stopwatch.read()
        self._owed_s = self._link_bytes = 0.0

    def _switch_on(self) -> None:
        self.model = SequencerModel(clock_hz=CLOCK_HZ, board=_EMULATED_BOARD, true_settling=self._true_settling)

    def receive(self, data: bytes) -> None:
        for command in self.model.commands_in(data):
            self._last_command = self.stopwatch.read()
            if self.strikes("power"):
                self._switch_on()
            if command.op == Op.RESET:
                version = protocol.RULES_SINCE["confirm"] - 1 if "old-bitstream" in self.habits else protocol.VERSION
                self.model.version = protocol.VERSION + 1 if self.strikes("wrong-model") else version
            elif command.op == Op.GATE:
                self._owed_s, self._caught_up_at = 0.0, self._last_command
            elif command.op == Op.TRIALS and self.strikes("stuck-armed"):
                self.model.trials.stuck_armed = True
            if not self.strikes("deaf") and (answer := self.model.obey(command)):
                self._link_bytes -= len(answer.payload)
                self.reply(answer.encode())

    def due(self) -> bytes:
        model, now = self.model, self.stopwatch.read()
        if now > self._last_command + protocol.SILENCE_S and not model.tripped:
            model.trip()
        # The PC is no faster for the table's being so. Waiting for it therefore takes real time.
        speed = min(self.clock.speed, 1.0) if model.waits_for_the_pc else self.clock.speed
        self._owed_s = min(self._owed_s + (now - self._caught_up_at) * speed, _MOST_BEHIND_S * speed)
        self._caught_up_at = now
        step_s = min(self._owed_s, self._longest_step_s)
        if step_s >= min(_BUSY_S / 2 * speed, self._longest_step_s):
            self._step(step_s)
        while self._link_bytes > 0 and (frame := model.next_frame()):
            self._link_bytes -= len(message := frame.encode())
            if not self.strikes("skip"):
                self.reply(message)
        self._link_bytes = min(self._link_bytes, protocol.FRAME_PAYLOAD)
        return super().due()

    @property
    def _longest_step_s(self) -> float:
        return min(_HERALDS_IN_A_STEP / self._source.herald_rate_hz, _LONGEST_STEP_S)

    def _step(self, seconds: float) -> None:
        start = self.model.now
        end = start + round(seconds * CLOCK_HZ)
        pulses = self._source.draw(start, end, CLOCK_HZ, self.is_broken)
        self.model.advance(end, pulses, self._source.ranges(self.clock.now()))
        self._owed_s, self._link_bytes = self._owed_s - seconds, self._link_bytes + seconds * _BYTES_A_SECOND

    def idle_s(self) -> float:
        if self._owed_s >= self._longest_step_s:
            return 0.0
        return min(super().idle_s(), _BUSY_S if self.model.is_busy else _IDLE_S)
