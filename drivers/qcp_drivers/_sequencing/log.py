"""The sequencer's log as arrays: the heralds of a run, or the tags of a gate."""

from dataclasses import dataclass, replace

import numpy as np

from qcp_protocols import Tags
from qcp_protocols.arrays import Counts, Mask, Outcomes
from qcp_protocols.tags import tags_from_patterns
from qcp_protocols.theory import LOST, NAMES_IT, PHI, THINNED, ZERO, one_bit_rule

from .._bench.errors import InstrumentError
from .program import SequencerProgram
from .protocol import DAC_BITS, END_BYTES, END_OF_TRIAL, SIGNATURE_PART, TAG, fingerprint

_ENDS = bytes([END_OF_TRIAL]), bytes([END_OF_TRIAL + 1])
_LAST_TICK = (1 << TAG["time"]) - 1


@dataclass(frozen=True, kw_only=True)
class Heralds:
    """Those that were measured in some whole trials. `armed` and `changed` are as read back from the pins."""

    trial: Counts
    """From 0."""
    position: Counts
    outcome: Outcomes
    """The click, with `THINNED` added if it was discarded."""
    armed: Mask
    changed: Mask
    counts: Mask
    """Whether the policy saw it. The others were measured again."""
    named_a_change: Mask
    """By trial: whether the sequencer itself gave a verdict."""


def ended_trials(data: bytes) -> int:
    return sum(map(data.count, _ENDS))


def whole_trials(data: bytes) -> int:
    """The length of the part that holds whole trials."""
    last_end = max(data.rfind(end, 0, max(len(data) - END_BYTES + 1, 0)) for end in _ENDS)
    return last_end + END_BYTES if last_end >= 0 else 0


class LogReader:
    """Reads whole trials, and refuses any in which the pins or the steps were not the program's."""

    def __init__(self, program: SequencerProgram, name: str) -> None:
        self._program, self._name = program, name
        self._last = len(program.high_words)
        self._fingerprints = np.zeros((self._last + 1, 2, 2), np.int64)
        for position, armed, changed in np.ndindex(self._last, 2, 2):
            words = program.words(position + 1, armed=bool(armed), changed=bool(changed))
            self._fingerprints[position + 1, armed, changed] = fingerprint(words)

    def read(self, data: bytes, change_points: Counts) -> Heralds:
        log = np.frombuffer(data, np.uint8)
        ends, is_herald = np.flatnonzero(log >= END_OF_TRIAL), log < SIGNATURE_PART
        records = log[is_herald]
        last = ends - END_BYTES * np.arange(len(ends)) - 1
        lengths = np.diff(last, prepend=-1)
        if (
            len(records) + END_BYTES * len(ends) != len(log)
            or len(ends) != len(change_points)
            or not (lengths > 0).all()
        ):
            raise InstrumentError(
                f"{self._name} has sent a log that is not one of whole trials. Load its bitstream again."
            )
        outcome, armed, changed = (records & 0b111).astype(np.uint8), (records & 0b1000) > 0, (records & 0b10000) > 0
        counts = outcome < (LOST if self._program.retry else THINNED)
        trial = np.repeat(np.arange(len(ends)), lengths)
        before: Counts = np.cumsum(counts) - counts
        position = before - np.repeat(before[last - lengths + 1], lengths) + 1
        heralds = Heralds(
            trial=trial,
            position=position,
            outcome=outcome,
            armed=armed,
            changed=changed,
            counts=counts,
            named_a_change=log[ends] > END_OF_TRIAL,
        )
        self._check_the_steps(heralds, last)
        signatures = (log[ends + 1] & 0x3F) + 64 * (log[ends + 2] & 0x3F).astype(np.int64)
        self._check_the_pins(heralds, change_points, last - lengths + 1, signatures)
        return heralds

    def _check_the_steps(self, heralds: Heralds, last: Counts) -> None:
        """The policy's memory follows from the outcomes alone. Whether the pin `armed` did is left to the audit."""
        rule, counted = one_bit_rule(None, self._program.confirm), np.flatnonzero(heralds.counts)
        position, outcome = heralds.position[counted], heralds.outcome[counted]
        if self._program.two_outcomes:
            outcome[(outcome == ZERO) & heralds.armed[counted]] = PHI
        memory = rule.memories(position, outcome)
        ends = (rule.after[memory, outcome] >= NAMES_IT) | (position >= self._last)
        has_a_verdict = rule.verdicts(position[ends], memory[ends], outcome[ends]) > 0
        if not np.array_equal(counted[ends], last) or (has_a_verdict != heralds.named_a_change).any():
            raise InstrumentError(
                f"{self._name} has not ended a trial as the policy does. "
                "Check its `armed` pin for a short, or load its bitstream again."
            )

    def _check_the_pins(self, heralds: Heralds, change_points: Counts, first: Counts, signatures: Counts) -> None:
        wanted = np.where(change_points > 0, change_points, self._last + 1)[heralds.trial] <= heralds.position
        if (heralds.changed != wanted).any():
            raise InstrumentError(
                f"{self._name}: its `changed` pin does not follow the change point. Check it for a short."
            )
        fingerprints = self._fingerprints[
            heralds.position, heralds.armed.view(np.uint8), heralds.changed.view(np.uint8)
        ]
        if (np.add.reduceat(fingerprints, first) % (1 << DAC_BITS) != signatures).any():
            raise InstrumentError(
                f"{self._name}: the words on its pins are not the table's. Check the DACs and `armed` for a short."
            )


def gate_has_ended(data: bytes) -> bool:
    return len(data) % 2 == 0 and data.endswith(bytes(2))


def read_tags(data: bytes, clock_hz: float) -> Tags:
    """Of one whole gate. The inputs are numbered from 1."""
    records = np.frombuffer(data, "<u2")[:-1]
    ticks = (records & _LAST_TICK).astype(np.int64)
    wraps = ticks == _LAST_TICK
    ticks += (np.cumsum(wraps) - wraps) << TAG["time"]
    tick_ps = 1e12 / clock_hz
    tags = tags_from_patterns(np.rint(ticks * tick_ps).astype(np.int64), records >> TAG["time"])
    return replace(tags, tick_ps=tick_ps)
