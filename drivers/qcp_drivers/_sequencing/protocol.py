"""The bytes between the PC and the sequencer."""

import struct
from binascii import crc_hqx
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

VERSION = 3
"""Any change here but to STATUS and RESET, or to the first fields of the status, needs a new one."""
OLDEST_VERSION = 1
RULES_SINCE = {"two_outcomes": 2, "blind": 2, "confirm": 3}
"""The version that brought each. Older ones lack nothing else, so they serve every run that does without these."""
BAUD = 3_000_000
LOG_BYTES_A_SECOND = 275_000
"""What is left of the link's 300,000 beside the frames' own bytes and the status."""
USUAL_CLOCK_HZ = 100e6
INPUTS = ("herald", "zero", "phi", "inconclusive")
DETECTOR_INPUTS = INPUTS[1:]
"""By the number of their click."""
DACS, DAC_BITS, USUAL_FULL_SCALE_V = 3, 12, 5.0
ZERO_CODE = 1 << DAC_BITS - 1
"""The word for 0 V."""
TABLE_ROWS, QUEUE_TRIALS = 1_024, 1_024
LOG_BYTES = 4_096
LONGEST_DELAY, LONGEST_WINDOW = 255, 15
"""In ticks of the clock."""
SILENCE_S = 2.0
"""After this long without a command the outputs go to 0 V."""
BOARDS = {0: "core", 1: "ulx3s", 2: "hx8k", 255: "EMULATED"}

COMMAND_SYNC, FRAME_SYNC = 0xA5, 0x5A
COMMAND_BYTES, FRAME_HEADER_BYTES, FRAME_PAYLOAD = 13, 4, 250
_COMMAND_BODY = struct.Struct("<BBH6s")
TRIALS_A_COMMAND, CHANGE_POINT_BITS = 4, 12


class Op(IntEnum):
    """STATUS and RESET are always obeyed. The others only if they bear the next number, so none is obeyed too early."""

    STATUS = 0
    RESET = 1
    WRITE = 2
    TABLE = 3
    TRIALS = 4
    GRANT = 5
    GATE = 6
    FINISH = 7
    OUTPUT = 8


class Kind(IntEnum):
    DATA = 0
    STATUS = 1


# Each layout gives the bits of its fields, from the lowest up.
WORDS = {f"dac{number}": DAC_BITS for number in range(1, DACS + 1)}
ROW = WORDS | {"high": 1}
"""Of the table. Under the rule `blind`, its last bit chooses the setting in place of the policy's bit."""
PINS = WORDS | {"armed": 1, "changed": 1}
REGISTERS: dict[str, dict[str, int]] = {
    "delays": dict.fromkeys(INPUTS, 8),
    "windows": dict.fromkeys((*DETECTOR_INPUTS, "longest"), 4),
    "settling": {"ticks": 24},
    "rules": {
        "last_position": 10,
        "retry": 1,
        "external": 1,
        "follows_change": DACS,
        "fullest_log": 13,
        "two_outcomes": 1,
        "blind": 1,
        "confirm": 5,
    },
    "low_words": WORDS,
    "kept": dict.fromkeys(DETECTOR_INPUTS, 16),
    "seed": {"state": 32},
}
"""Their addresses count from 0 in this order."""
COUNTERS = ("clock", *INPUTS, "ignored", "paused")
STATUS = {
    "magic": 24,
    "version": 8,
    "echo": 16,
    "board": 8,
    "clock_khz": 24,
    "next_number": 8,
    "pins": sum(PINS.values()),
    "tripped": 1,
    "busy": 1,
    **dict.fromkeys(COUNTERS, 32),
}
MAGIC = int.from_bytes(b"QCP", "little")
STATUS_BYTES = sum(STATUS.values()) // 8

# In a run, each herald that is measured gives one byte, and each trial ends with three.
HERALD = {"outcome": 3, "armed": 1, "changed": 1}
END_OF_TRIAL, SIGNATURE_PART = 0xC0, 0x80
"""The first has 1 added where the trial named a change point. The other two hold six bits of the signature each."""
END_BYTES = 3
# In a gate, each tick with a click gives two bytes, and so does the last tick before the time wraps. Zeros end it.
TAG = {"time": 12, "inputs": 4}


def pack(layout: Mapping[str, int], **values: int) -> int:
    packed = 0
    for name, bits in reversed(list(layout.items())):
        if not 0 <= values[name] < 1 << bits:
            raise ValueError(f"{name} is {values[name]}, which does not fit {bits} bits")
        packed = packed << bits | int(values[name])
    return packed


def unpack(layout: Mapping[str, int], packed: int) -> dict[str, int]:
    values = {}
    for name, bits in layout.items():
        values[name], packed = packed & (1 << bits) - 1, packed >> bits
    return values


def fingerprint(words: tuple[int, ...]) -> int:
    """Of the DACs' words. A trial's signature is the sum of these over its heralds, to twelve bits."""
    folded = 0
    for index, word in enumerate(words):
        turn = index * DAC_BITS // DACS
        folded ^= (word << turn | word >> DAC_BITS - turn) & (1 << DAC_BITS) - 1
    return folded


def _with_checksum(sync: int, body: bytes) -> bytes:
    """CRC-16/CCITT-FALSE, high byte first, so that the checksum of body and checksum together is 0."""
    return bytes([sync]) + body + crc_hqx(body, 0xFFFF).to_bytes(2, "big")


def is_intact(message: bytes) -> bool:
    return crc_hqx(message[1:], 0xFFFF) == 0


class Command(NamedTuple):
    number: int
    op: int
    address: int = 0
    data: int = 0

    def encode(self) -> bytes:
        body = _COMMAND_BODY.pack(self.number % 256, self.op, self.address, self.data.to_bytes(6, "little"))
        return _with_checksum(COMMAND_SYNC, body)

    @classmethod
    def decode(cls, message: bytes) -> "Command":
        number, op, address, data = _COMMAND_BODY.unpack(message[1:-2])
        return cls(number, op, address, int.from_bytes(data, "little"))


class Frame(NamedTuple):
    kind: int
    number: int
    """Data frames count from 0 after a RESET. A status bears the number of the next one."""
    payload: bytes

    def encode(self) -> bytes:
        return _with_checksum(FRAME_SYNC, bytes([self.kind, self.number % 256, len(self.payload)]) + self.payload)

    @staticmethod
    def length(header: bytes) -> int:
        """Of the frame that begins so, with its checksum."""
        return FRAME_HEADER_BYTES + header[3] + 2

    @classmethod
    def decode(cls, message: bytes) -> "Frame":
        return cls(message[1], message[2], message[FRAME_HEADER_BYTES:-2])
