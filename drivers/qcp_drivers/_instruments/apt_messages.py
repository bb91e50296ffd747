"""The messages of Thorlabs's APT protocol: a header of six bytes, and sometimes a payload. All is little-endian."""

import struct
from dataclasses import dataclass
from enum import IntEnum

HEADER = struct.Struct("<HBBBB")
HOST, USB_UNIT, FIRST_BAY, CHANNEL = 0x01, 0x50, 0x21, 1
_HAS_PAYLOAD = 0x80
_LONGEST_PAYLOAD = 255


class Id(IntEnum):
    ASK_INFO, INFO, STOP_UPDATES = 0x0005, 0x0006, 0x0012
    NO_FLASH_PROGRAMMING = 0x0018
    FAULT, FAULT_WITH_TEXT = 0x0080, 0x0081
    ENABLE = 0x0210
    SET_SPEED, ASK_SPEED, SPEED = 0x0413, 0x0414, 0x0415
    SET_BACKLASH = 0x043A
    SET_HOMING, ASK_HOMING, HOMING = 0x0440, 0x0441, 0x0442
    HOME, HOMED = 0x0443, 0x0444
    MOVE, MOVED, STOP = 0x0453, 0x0464, 0x0465
    ASK_STEPPER_STATUS, STEPPER_STATUS = 0x0480, 0x0481
    ASK_SERVO_STATUS, SERVO_STATUS = 0x0490, 0x0491
    KEEP_ALIVE = 0x0492


class Slipped(ValueError):
    """The bytes are no message. The protocol has no mark at which to find the next one."""


@dataclass(frozen=True)
class Message:
    id: int
    payload: bytes


def short(message: Id, destination: int, first: int = 0, second: int = 0) -> bytes:
    return HEADER.pack(message, first, second, destination, HOST)


def long(message: Id, destination: int, payload: bytes) -> bytes:
    return HEADER.pack(message, len(payload), 0, destination | _HAS_PAYLOAD, HOST) + payload


def take(data: bytes) -> tuple[Message | None, bytes]:
    """The first message, if it is whole, and the rest. Some devices get their addresses wrong, so those go unread."""
    if len(data) < HEADER.size:
        return None, data
    message, low, high, destination, _ = HEADER.unpack_from(data)
    length = low | high << 8 if destination & _HAS_PAYLOAD else 0
    if length > _LONGEST_PAYLOAD or not 0 < message < 0x1000:
        raise Slipped(data[: HEADER.size].hex(" "))
    end = HEADER.size + length
    return (Message(message, data[HEADER.size : end]), data[end:]) if len(data) >= end else (None, data)
