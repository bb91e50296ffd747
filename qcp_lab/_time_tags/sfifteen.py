"""S-Fifteen's words: a time that wraps, a bit that marks a dummy, and a pattern of four inputs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qcp_protocols.arrays import Counts
from qcp_protocols.tags import DISORDER_TICKS, TICK_PS, TIME_BITS

from .compiled import compiled
from .source import Channels, Damaged, Piece, Records, TagFile, largest

_DUMMY, _INPUTS = 0x10, 4
_TIME_BITS = 54
# Beyond this, a time in 1/256 ns no longer fits 64 bits on its way to picoseconds.
_MOST_TICKS = 1 << 55


def open_sfifteen(path: Path, kind: str, size: int) -> TagFile:
    records = Records(path, "<u4" if kind == "tdc1" else "<u8", 0, size)
    is_legacy = kind == "s15-legacy"
    decode = partial(_tdc1_pieces, records) if kind == "tdc1" else partial(_wide_pieces, records, is_legacy)
    return TagFile(path=path, format=kind, decode=decode, has_signature=False, notes=records.notes)


def _tdc1_pieces(records: Records, size: int) -> Iterator[Piece]:
    clock, before = np.array([-1, 0]), 0
    for words, done in records.read(size):
        flags = (words & 0x1F).astype(np.uint8)
        if not flags.all():
            raise Damaged(f"its word {before + flags.argmin() + 1:,} is neither an event nor a filler")
        before += len(words)
        # Fillers carry the count of wraps across quiet stretches, so they go only afterwards.
        ticks, channels = _tags((words >> 5).astype(np.int64), flags, TIME_BITS, DISORDER_TICKS, clock)
        if clock[1] > _MOST_TICKS >> 5:
            raise Damaged("its times pass what 64 bits hold. Is that the right format?")
        yield Piece(ticks * TICK_PS, channels, done)


def _wide_pieces(records: Records, legacy: bool, size: int) -> Iterator[Piece]:
    """The time is in 1/256 ns. A legacy file has the halves of each word swapped."""
    for first, _ in records.read(1_000):
        # The high half of a time changes rarely, so it shows which way round the words are.
        high, low = (first & 0xFFFFFFFF, first >> 32) if legacy else (first >> 32, first & 0xFFFFFFFF)
        if len(np.unique(high)) > 2 * len(np.unique(low)):
            raise Damaged(f"the halves of its words are the other way round. Try {'s15' if legacy else 's15-legacy'}")
        break
    clock = np.array([-1, 0])
    for block, done in records.read(size):
        words = block << 32 | block >> 32 if legacy else block
        real = words[words & _DUMMY == 0]
        flags = (real & 0xF).astype(np.uint8)
        ticks, channels = _tags((real >> 10).astype(np.int64), flags, _TIME_BITS, 1 << _TIME_BITS - 1, clock)
        if largest(ticks) > _MOST_TICKS:
            raise Damaged("its times make no sense that way. Is that the right format?")
        yield Piece(ticks * 125 >> 5, channels, done)


@compiled
def _tags(
    counter: Counts, flags: NDArray[np.uint8], bits: int, disorder: int, clock: Counts
) -> tuple[Counts, Channels]:
    """A tag for each input of each pattern. A step back of up to `disorder` ticks is not a wrap.

    `clock` carries the counter's last value, or −1, and its running value from one piece to the next.
    """
    total = 0
    for flag in flags:
        total += (flag & 1) + (flag >> 1 & 1) + (flag >> 2 & 1) + (flag >> 3 & 1)
    # The spare entry takes what is written for an input that did not click.
    ticks, channels = np.empty(total + 1, np.int64), np.empty(total + 1, np.int16)
    count, last, now = 0, clock[0], clock[1]
    for index in range(len(counter)):
        step = ((counter[index] - last + disorder) & (1 << bits) - 1) - disorder
        now = counter[index] if last < 0 else now + step
        last = counter[index]
        if flags[index] < _DUMMY:
            for bit in range(_INPUTS):
                ticks[count], channels[count] = now, bit + 1
                count += flags[index] >> bit & 1
    clock[0], clock[1] = last, now
    return ticks[:count], channels[:count]
