"""A time-tag file of any format, as pieces of tags in the order of the file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts, Integers
from qcp_protocols.tags import SYNC

from .._files.text import opened
from .._files.words import counted
from .rounding import Rounding

Channels = NDArray[np.int16]
MAX_CHANNEL = SYNC - 1
MAX_PS = 1 << 61
LOSS = SYNC + 16
"""The channel of a tag of our own, which stands at each edge of a stretch in which the tagger lost events."""
CHANNEL_SLOTS = 1 << 15
"""The length of a table by channel. Negative channels, which are falling edges, count from its end."""


class Piece(NamedTuple):
    times: Counts
    """In picoseconds."""
    channels: Channels
    done: float
    """The share of the file up to here."""
    lines: Integers | None = None
    """Of each tag, in a text file."""


class Damaged(Exception):
    """The records are not of the format that they were taken for. The argument says how that shows."""


@dataclass(frozen=True, kw_only=True)
class TagFile:
    path: Path
    format: str
    decode: Callable[[int], Iterator[Piece]]
    """From the start, about this many records at a time. A decoder keeps nothing from one call to the next."""
    sync_period_ps: float | None = None
    """Of a T3 file, which does not list the sync pulses but counts them."""
    has_signature: bool = True
    is_a_table: bool = False
    """Whether a person may have sorted its rows."""
    notes: dict[str, str] = field(default_factory=dict)
    """By subject, so that reading the file twice says nothing twice."""

    layout: str = ""
    """Of a file whose format leaves that open."""
    tags: dict[str, int] = field(default_factory=dict)
    """How many were `found` and `used`, once it has been read."""
    rounding: Rounding = field(default_factory=Rounding)
    simulated: bool = False
    """Whether the file says so."""

    @property
    def read_as(self) -> str:
        return f"Read as {self.layout or self.format}: {self.tags['used']:,} of {self.tags['found']:,} tags were used."

    def pieces(self, records: int) -> Iterator[Piece]:
        try:
            yield from self.decode(records)
        except Damaged as error:
            raise unreadable(self.path, self.format, str(error)) from error


def unreadable(path: Path, kind: str, reason: str) -> InputError:
    return InputError(f"{path} cannot be read as {kind}: {reason}{'' if reason.endswith(('.', '?')) else '.'}")


@dataclass(frozen=True)
class Records:
    """The records of fixed length in a binary file. One that is still being written is read as far as `size`."""

    path: Path
    dtype: DTypeLike
    start: int
    size: int

    def __len__(self) -> int:
        return max(self.size - self.start, 0) // np.dtype(self.dtype).itemsize

    @property
    def notes(self) -> dict[str, str]:
        spare = max(self.size - self.start, 0) % np.dtype(self.dtype).itemsize
        return {"cut": f"The file is cut off: it ends {counted(spare, 'byte')} into a record."} if spare else {}

    def read(self, count: int) -> Iterator[tuple[NDArray[Any], float]]:
        """Each array, with the share that is done. The next one takes its place in memory."""
        buffer = np.empty(min(count, len(self)), self.dtype)
        with opened(self.path) as file:
            file.seek(self.start)
            for first in range(0, len(self), count):
                records = buffer[: len(self) - first]
                if file.readinto(records.view(np.uint8)) < records.nbytes:  # type: ignore[attr-defined]
                    raise InputError(f"{self.path} became shorter while it was being read.")
                yield records, (first + len(records)) / len(self)


def largest(values: NDArray[Any]) -> int:
    """Without its sign."""
    return max(int(values.max(initial=0)), -int(values.min(initial=0)))


def in_ps(ticks: Integers, tick_ps: float) -> Counts:
    """Exact where the tick is a whole number of picoseconds, and otherwise without losing those of a long night."""
    if largest(ticks) * max(tick_ps, 1) >= MAX_PS:
        raise Damaged("its times pass what 64 bits hold. Is that the right format?")
    whole_ps, rest_ps = split_tick(tick_ps)
    times = ticks.astype(np.int64) * whole_ps
    return times + np.floor(ticks * rest_ps + 0.5).astype(np.int64) if rest_ps else times


def split_tick(tick_ps: float) -> tuple[int, float]:
    """Its whole picoseconds, and the rest."""
    if abs(tick_ps - round(tick_ps)) <= 1e-12 * tick_ps:
        return round(tick_ps), 0.0
    return int(tick_ps), tick_ps - int(tick_ps)


def as_channels(numbers: NDArray[Any]) -> Channels:
    if largest(numbers) > MAX_CHANNEL:
        raise Damaged(f"it has channels beyond {MAX_CHANNEL:,}, which make no sense. Is that the right format?")
    return numbers.astype(np.int16)
