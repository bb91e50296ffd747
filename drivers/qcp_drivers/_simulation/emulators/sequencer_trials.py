"""The gateware's trials again, from event to event in place of tick by tick. Tests hold the two to the same bytes."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from functools import cache

import numpy as np

from qcp_protocols.arrays import Counts
from qcp_protocols.tags import OUTCOME_OF_PATTERN
from qcp_protocols.theory import ARMED, LOST, NAMES_IT, ONE_BIT, PHI, THINNED, ZERO, one_bit_rule

from ..._sequencing import protocol, ticks
from ..._sequencing.program import Words
from ..._sequencing.protocol import DAC_BITS, DETECTOR_INPUTS, REGISTERS, fingerprint
from .pulses import CERTAIN, Pins, Pulses, Ranges

_OUTCOME_OF_CLICKS = OUTCOME_OF_PATTERN.tolist()
_NEVER = 1 << 62
_Candidate = tuple[int, float, int, int]
"""A click that may fall in a window: its input, and its draw, tick and state as in `Clicks`."""


class Memory:
    """What the PC has loaded. It outlasts a reset."""

    def __init__(self) -> None:
        self.registers = {name: dict.fromkeys(layout, 0) for name, layout in REGISTERS.items()}
        self.table: list[Words] = [(0,) * len(protocol.ROW)] * protocol.TABLE_ROWS
        self.pins = cache(self._pins)

    def _pins(self, position: int, armed: bool, changed: bool) -> tuple[Pins, int]:
        """With their fingerprint."""
        rules, (*high_words, fixed_level) = self.registers["rules"], self.table[position]
        follows, level = rules["follows_change"], bool(fixed_level) if rules["blind"] else armed
        pairs = enumerate(zip(self.registers["low_words"].values(), high_words, strict=True))
        words = tuple(high if (changed if follows >> dac & 1 else level) else low for dac, (low, high) in pairs)
        return Pins(words, level, changed), fingerprint(words)


class TrialsModel:
    """Its ticks are those in which the logic sees a pulse, after that input's delay."""

    def __init__(self, memory: Memory, log: bytearray, log_bytes: int, now: int, true_settling: int) -> None:
        self._memory, self._log, self._log_bytes, self._true_settling = memory, log, log_bytes, true_settling
        self.queue: deque[int] = deque()
        self.is_expecting = False
        self.random = 1
        self.stuck_armed = False
        """A fault: the one bit never falls."""
        self.history: list[tuple[int, Pins]] = [(0, Pins())]
        """The pins, and the tick from which the light sees them."""
        self.ignored = self.paused = 0
        self._step: Callable[[int], bool] = self._begin
        """What it does next, before a tick that is given. False means that it must wait beyond that."""
        self._ready_at = self._seen_until = now
        self._change_point = self._position = self._fingerprint = self._signature = self._owed = 0
        self._triggered_at, self._cut_short_at = 0, _NEVER
        self._rule, self._remembered = ONE_BIT, ONE_BIT.start
        # Of the stretch that is being worked through.
        self._heralds: list[int] = []
        self._triggers: list[int] = []
        self._candidates: list[list[_Candidate]] = []
        self._next = 0

    @property
    def is_at_work(self) -> bool:
        return bool(self.queue) or self._step != self._begin

    def set_pins(self, pins: Pins, at: int) -> bool:
        """Whether any has changed."""
        if pins == self.history[-1][1]:
            return False
        self.history.append((at + self._true_settling, pins))
        return True

    def advance(self, until: int, pulses: Pulses, ranges: Callable[[Pins], Ranges]) -> None:
        """Every pulse before `until` is among `pulses`."""
        # Heralds that come while a trial is being ended count as ignored, even after the last trial.
        if not (self.is_at_work or self.is_expecting or self._ready_at > self._seen_until):
            self._ready_at, self._seen_until = max(self._ready_at, until), until
            return
        registers = self._memory.registers
        delay, window = registers["delays"]["herald"], registers["windows"]["longest"]
        # A herald is left for the next time if its window reaches past `until`.
        horizon = until - window
        first, end = pulses.heralds.searchsorted([self._seen_until - delay, horizon - delay])
        self._heralds, self._next = (pulses.heralds[first:end] + delay).tolist(), 0
        self._triggers = (pulses.triggers + delay).tolist()
        self._candidates = self._clicks_in_each_window(pulses.heralds[first:end] + delay, pulses)
        self._ranges = ranges
        while self._pass_over(min(self._ready_at, horizon)) < horizon and self._step(horizon):
            pass
        self._seen_until = max(self._seen_until, horizon)

    def _clicks_in_each_window(self, heralds: Counts, pulses: Pulses) -> list[list[_Candidate]]:
        registers = self._memory.registers
        candidates: list[list[_Candidate]] = [[] for _ in heralds]
        for index, (name, clicks) in enumerate(zip(DETECTOR_INPUTS, pulses.clicks, strict=True)):
            opens = heralds - registers["delays"][name]
            first, end = clicks.ticks.searchsorted(opens), clicks.ticks.searchsorted(opens + registers["windows"][name])
            owners = np.repeat(np.arange(len(heralds)), end - first)
            places = np.arange(len(owners)) + np.repeat(first - np.cumsum(end - first) + (end - first), end - first)
            columns = (column[places].tolist() for column in (clicks.draws, clicks.passed, clicks.states))
            for owner, draw, passed, state in zip(owners.tolist(), *columns, strict=True):
                candidates[owner].append((index, draw, passed, state))
        return candidates

    def _skip(self, until: int) -> int:
        """The number of heralds before this tick that had not been looked at."""
        before, self._next = self._next, bisect_left(self._heralds, until, self._next)
        return self._next - before

    def _pass_over(self, until: int) -> int:
        """The heralds that come before the sequencer is ready."""
        missed = self._skip(until)
        self.ignored += missed
        if self._step == self._listen and self._memory.registers["rules"]["external"]:
            self._owed += missed
        return until

    def _wait(self, horizon: int, *, is_a_pause: bool) -> bool:
        self.paused += self._skip(horizon) * is_a_pause
        self._ready_at = horizon
        return False

    def _begin(self, horizon: int) -> bool:
        rules = self._memory.registers["rules"]
        if not self.queue or len(self._log) > rules["fullest_log"]:
            return self._wait(horizon, is_a_pause=self.is_expecting or bool(self.queue))
        self._change_point, self._position, self._owed = self.queue.popleft(), 1, 0
        self._rule = one_bit_rule(None, rules["confirm"])
        self._remembered = self._rule.start
        self._set_up(self._ready_at + ticks.PREPARE)
        self._step = self._await_a_trigger if rules["external"] else self._listen
        return True

    def _await_a_trigger(self, horizon: int) -> bool:
        trigger = self._first_trigger(self._ready_at)
        if trigger >= horizon:
            return self._wait(horizon, is_a_pause=False)
        self._skip(trigger + 1)
        self._step, self._ready_at, self._triggered_at = self._listen, trigger + 1, trigger
        self._cut_short_at = _NEVER
        return True

    def _first_trigger(self, from_tick: int) -> int:
        at = bisect_left(self._triggers, from_tick)
        return self._triggers[at] if at < len(self._triggers) else _NEVER

    def _listen(self, horizon: int) -> bool:
        if len(self._log) > self._log_bytes - ticks.SPARE_LOG_BYTES:
            return self._wait(horizon, is_a_pause=True)
        herald = self._heralds[self._next] if self._next < len(self._heralds) else horizon
        if self._memory.registers["rules"]["external"]:
            self._cut_short_at = min(self._cut_short_at, self._first_trigger(self._triggered_at + 1) + 1)
            blind_from = self._ready_at if self._owed else max(self._cut_short_at, self._ready_at)
            if blind_from <= herald and blind_from < horizon:
                self._owed -= bool(self._owed)
                self._measure(blind_from, 0)
                return True
        if herald >= horizon:
            return self._wait(horizon, is_a_pause=False)
        self._next += 1
        self._measure(herald, self._clicks(self._candidates[self._next - 1]))
        return True

    def _clicks(self, candidates: list[_Candidate]) -> int:
        seen, (settled_at, pins) = 0, self.history[-1]
        ranges = self._ranges(pins)
        for detector, draw, passed, state in candidates:
            too_early = passed < settled_at and len(self.history) > 1
            low, high = (self._ranges(self.history[-2][1]) if too_early else ranges)[state][detector]
            if low <= draw < high or draw == CERTAIN:
                seen |= 1 << detector
        return seen

    def _measure(self, start: int, clicks: int) -> None:
        registers, pins, outcome = self._memory.registers, self.history[-1][1], _OUTCOME_OF_CLICKS[clicks]
        is_thinned = outcome < LOST and self.random >> 16 > registers["kept"][DETECTOR_INPUTS[outcome]]
        self._log.append(outcome + THINNED * is_thinned | pins.armed << 3 | pins.changed << 4)
        self._signature += self._fingerprint
        random = self.random ^ self.random << 13 & 0xFFFFFFFF
        random ^= random >> 17
        self.random = random ^ random << 5 & 0xFFFFFFFF

        if outcome == ZERO and registers["rules"]["two_outcomes"] and pins.armed:
            outcome = PHI
        closed = start + registers["windows"]["longest"]
        if is_thinned or (outcome >= LOST and registers["rules"]["retry"]):
            self._ready_at = closed + ticks.PAUSE + 1
        elif (after := self._rule.after.item(self._remembered, outcome)) >= NAMES_IT:
            self._end(closed, names_a_change=after == NAMES_IT)
        elif self._position == registers["rules"]["last_position"]:
            self._end(closed, names_a_change=bool(self._rule.names_the_last[after]))
        else:
            self._position, self._remembered = self._position + 1, after
            self._set_up(closed)

    def _set_up(self, closed: int) -> None:
        armed = self._rule.choice.item(self._remembered) == ARMED or self.stuck_armed
        pins, self._fingerprint = self._memory.pins(self._position, armed, 0 < self._change_point <= self._position)
        self._ready_at = closed + ticks.PAUSE + 1
        if self.set_pins(pins, closed + 2):
            self._ready_at += self._memory.registers["settling"]["ticks"] + ticks.SETTLE_EXTRA

    def _end(self, closed: int, *, names_a_change: bool) -> None:
        signature, self._signature = self._signature % (1 << DAC_BITS), 0
        parts = (protocol.SIGNATURE_PART | part for part in (signature & 0x3F, signature >> 6))
        self._log.extend([protocol.END_OF_TRIAL | names_a_change, *parts])
        self._step, self._ready_at = self._begin, closed + ticks.PAUSE + ticks.END + 1
