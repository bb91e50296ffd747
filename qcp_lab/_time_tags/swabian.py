"""Swabian's tags: the open records of `Dump`, and the closed .ttbin through the vendor's reader."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._files.words import counted
from .compiled import compiled
from .source import LOSS, Channels, Damaged, Piece, Records, TagFile, as_channels, in_ps

_RECORD = np.dtype([("type", "u1"), ("reserved", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")])
# The types of record. 1 is an error, and 4 counts missed events.
_CLICK, _OVERFLOW_BEGINS, _OVERFLOW_ENDS, _LAST_TYPE = 0, 2, 3, 4
# The level from which the vendor's log messages are warnings or errors.
_WARNING = 30
_Block = tuple[NDArray[Any], NDArray[Any], NDArray[Any], float]
"""Types, channels and times, and the share that is done."""


class _Losing(NamedTuple):
    """What one piece must know of those before it."""

    has_clicked: bool = False
    last_click_ps: int = 0
    in_a_gap: bool = False
    overflowing: bool = False
    gaps: int = 0


def open_dump(path: Path, size: int) -> TagFile:
    records = Records(path, _RECORD, 0, size)
    notes = records.notes
    decode = partial(_pieces, partial(_dump_blocks, records), notes)
    return TagFile(path=path, format="swabian", decode=decode, has_signature=False, notes=notes)


def open_ttbin(path: Path) -> TagFile:
    notes: dict[str, str] = {}
    return TagFile(path=path, format="ttbin", decode=partial(_pieces, partial(_ttbin_blocks, path), notes), notes=notes)


def _dump_blocks(records: Records, size: int) -> Iterator[_Block]:
    for block, done in records.read(size):
        yield block["type"], block["channel"], block["time"], done


def _ttbin_blocks(path: Path, size: int) -> Iterator[_Block]:
    """The reader goes on through `name.1.ttbin`, `name.2.ttbin` and so on. It does not say how far it has come."""
    try:
        vendor = import_module("Swabian.TimeTagger")
    except ImportError as error:
        advice = 'Install the extra: pip install ".[swabian]"'
        raise InputError(f"{path} is in Swabian's closed format, and needs their package. {advice}") from error
    # Of a damaged file the reader raises nothing. It writes to its log, and has no more data.
    complaints: list[str] = []
    vendor.setLogger(lambda level, message: complaints.append(message) if level >= _WARNING else None)
    try:
        reader = vendor.FileReader(str(path))
        while reader.hasData() and not complaints:
            data = reader.getData(size)
            if data.size:
                yield data.getEventTypes(), data.getChannels(), data.getTimestamps(), 0.0
    except (RuntimeError, ValueError) as error:
        complaints.append(str(error))
    finally:
        vendor.setLogger(None)
    if complaints:
        raise Damaged(f"Swabian's reader says: {complaints[0].strip()}")


def _pieces(blocks: Callable[[int], Iterator[_Block]], notes: dict[str, str], size: int) -> Iterator[Piece]:
    losing = _Losing()
    for raw_types, raw_channels, raw_times, done in blocks(size):
        types = np.array(raw_types, np.uint8)
        if types.max() > _LAST_TYPE:
            raise Damaged("it has records of an unknown type. Is that the right format?")
        # Only a click's channel and time are sure to mean anything.
        is_click = types == _CLICK
        channels, times = as_channels(raw_channels * is_click), in_ps(raw_times * is_click, 1.0)
        if losing.in_a_gap or not is_click.all():
            times, channels, losing = _with_losses(types, channels, times, losing, LOSS)
        else:
            losing = losing._replace(has_clicked=True, last_click_ps=int(times[-1]))
        if losing.gaps:
            notes["losses"] = f"The tagger lost events {counted(losing.gaps, 'time')}."
        yield Piece(times, channels, done)


@compiled
def _with_losses(
    types: NDArray[np.uint8], channels: Channels, times: Counts, losing: _Losing, loss: int
) -> tuple[Counts, Channels, _Losing]:
    """A gap runs from the last click before any other type of record to the next click outside an overflow."""
    has_clicked, last_click_ps, in_a_gap, overflowing, gaps = losing
    new_times, new_channels = np.empty(2 * len(times), np.int64), np.empty(2 * len(times), np.int16)
    count = 0
    for index in range(len(types)):
        is_click = types[index] == _CLICK
        if is_click:
            has_clicked, last_click_ps = True, times[index]
            new_times[count], new_channels[count] = last_click_ps, channels[index]
            count += 1
        elif types[index] in (_OVERFLOW_BEGINS, _OVERFLOW_ENDS):
            overflowing = types[index] == _OVERFLOW_BEGINS
        gap_begins = not is_click and not in_a_gap
        if (gap_begins and has_clicked) or (is_click and in_a_gap):
            new_times[count], new_channels[count] = last_click_ps, loss
            count += 1
        gaps += gap_begins
        in_a_gap = overflowing or not is_click
    return new_times[:count], new_channels[:count], _Losing(has_clicked, last_click_ps, in_a_gap, overflowing, gaps)
