"""PicoQuant's 32-bit records, T2 and T3.

The decoding is ours because tttrlib reads a file whole and can crash the process on a damaged header, and ptufile
merges the sync input with channel 0. The tests hold it against tttrlib.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcp_protocols.arrays import Counts
from qcp_protocols.tags import SYNC

from .compiled import compiled
from .picoquant_headers import HYDRAHARP_1, HYDRAHARP_FILE, PICOHARP, PICOHARP_FILE, PTU, T3, Header
from .source import MAX_PS, Channels, Damaged, Piece, Records, TagFile, split_tick

# The first word of a header that follows the records of another file.
_FIRST_WORDS = [int.from_bytes(signature[:4], "little") for signature in (PTU, PICOHARP_FILE, HYDRAHARP_FILE)]
_MARKERS = 4
_SPECIAL = -1
"""An overflow, or markers."""
# By a record's top seven bits.
_PICOHARP_CHANNELS = np.repeat([*range(15), _SPECIAL], 8).astype(np.int16)
_HYDRAHARP_CHANNELS = np.array([*range(64), SYNC, *[_SPECIAL] * 63], np.int16)
# In T2 a record of one marker is a tag like any other.
_HYDRAHARP_T2_CHANNELS = _HYDRAHARP_CHANNELS.copy()
_HYDRAHARP_T2_CHANNELS[64 + (1 << np.arange(_MARKERS))] = SYNC + (1 << np.arange(_MARKERS))


class _Layout(NamedTuple):
    picoharp: bool
    t3: bool
    time_bits: int
    period: int
    """The ticks that one overflow adds."""
    counts_overflows: bool
    whole_ps: int
    rest_ps: float
    bin_ps: float
    most_ticks: int


def open_picoquant(path: Path, kind: str, header: Header, size: int) -> TagFile:
    records = Records(path, "<u4", header.start, size)
    notes = records.notes
    if header.records is not None and len(records) < header.records:
        notes["cut"] = f"The file is cut off: it holds {len(records):,} of {header.records:,} records."
    elif header.records is not None and len(records) > header.records:
        surplus = Records(path, "<u4", header.start + 4 * max(header.records, 0), size)
        following, _ = next(surplus.read(1))
        if following[0] in _FIRST_WORDS:
            raise Damaged(f"another file's header follows its {header.records:,} records. Analyse each by itself")
        if any(words.any() for words, _ in surplus.read(1 << 16)):
            notes["surplus"] = (
                f"The header counts {header.records:,} records, and the file holds {len(records):,}, as when a "
                "measurement did not end in order. All of them are read."
            )
        else:
            # Zeros only pad the file, though each would decode as a click.
            records = Records(path, "<u4", header.start, surplus.start)
    return TagFile(
        path=path,
        format=kind,
        decode=partial(_pieces, records, header, notes),
        sync_period_ps=header.tick_ps if header.is_t3 else None,
        has_signature=header.start > 0,
        notes=notes,
    )


def _layout(header: Header) -> _Layout:
    device = header.record_type & ~T3
    if device == PICOHARP:
        time_bits, period = (16, 1 << 16) if header.is_t3 else (28, 210_698_240)
    elif header.is_t3:
        time_bits, period = 10, 1 << 10
    else:
        time_bits, period = 25, 33_552_000 if device == HYDRAHARP_1 else 1 << 25
    whole_ps, rest_ps = split_tick(header.tick_ps)
    return _Layout(
        picoharp=device == PICOHARP,
        t3=header.is_t3,
        time_bits=time_bits,
        period=period,
        counts_overflows=device not in (PICOHARP, HYDRAHARP_1),
        whole_ps=whole_ps,
        rest_ps=rest_ps,
        bin_ps=header.bin_ps,
        most_ticks=int(MAX_PS / max(header.tick_ps, 1)) - (1 << time_bits),
    )


def _pieces(records: Records, header: Header, notes: dict[str, str], size: int) -> Iterator[Piece]:
    layout, wrapped, last_ps = _layout(header), 0, 0
    hydraharp = _HYDRAHARP_CHANNELS if layout.t3 else _HYDRAHARP_T2_CHANNELS
    by_top_bits = _PICOHARP_CHANNELS if layout.picoharp else hydraharp
    for words, done in records.read(size):
        count, room, before = -1, len(words) + _MARKERS, wrapped
        while count < 0:
            times, channels = np.empty(room, np.int64), np.empty(room, np.int16)
            count, wrapped = _decode(words, layout, by_top_bits, before, times, channels)
            # Records that hold several markers at once need more room.
            room *= _MARKERS
        if wrapped > layout.most_ticks:
            raise Damaged("its overflow records count more time than there can be")
        last_ps = int(times[count - 1]) if count else last_ps
        yield Piece(times[:count], channels[:count], done)
    if 0 < header.duration_ms < last_ps * 1e-9 / 2 - 1_000:
        notes["duration"] = (
            f"The header says that the measurement took {header.duration_ms / 1e3:g} s, but its records span "
            f"{last_ps * 1e-12:.6g} s. The header or the records are damaged, so do not trust the times."
        )


@compiled
def _decode(
    words: NDArray[np.uint32], layout: _Layout, by_top_bits: Channels, wrapped: int, times: Counts, channels: Channels
) -> tuple[int, int]:
    """Fill `times` and `channels`. Gives their number, or −1 for want of room, and the ticks of all overflows."""
    picoharp, t3, time_bits, period, counts_overflows, whole_ps, rest_ps, bin_ps, most_ticks = layout
    count, room, time_mask = 0, len(times) - _MARKERS, (1 << time_bits) - 1
    is_plain = not t3 and not rest_ps
    for index in range(len(words)):
        if count > room:
            return -1, wrapped
        word, place = words[index], np.uint64(count)
        ticks, channel = wrapped + (word & time_mask), by_top_bits[np.uint32(word >> 25)]
        if channel != _SPECIAL and is_plain:
            times[place], channels[place] = ticks * whole_ps, channel
            count += 1
            continue
        time = ticks * whole_ps + (int(ticks * rest_ps + 0.5) if rest_ps else 0)
        delay = word >> 16 & 0xFFF if picoharp else word >> 10 & 0x7FFF
        markers = (delay if t3 else word) & 0xF if picoharp else word >> 25 & 0xF
        is_overflow = markers == 0 if picoharp else word >> 25 == 127
        if channel != _SPECIAL:
            times[place], channels[place] = time + (int(delay * bin_ps + 0.5) if t3 else 0), channel
            count += 1
        elif is_overflow:
            wrapped += period * (max(word & time_mask, 1) if counts_overflows else 1)
            if wrapped > most_ticks:
                break
        else:
            for bit in range(_MARKERS):
                # In T3 a marker only says after which sync pulse it came.
                place = np.uint64(count)
                times[place], channels[place] = time + (whole_ps // 2 if t3 else 0), SYNC + (1 << bit)
                count += markers >> bit & 1
    return count, wrapped
