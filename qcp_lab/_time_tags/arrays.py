"""Times and channels as NumPy saved them, in an npy or npz file. Nothing is unpickled."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._files.text import opened
from .naming import ASK_FOR_THE_UNIT, agreed_tick_ps, find_places, stated_tick_ps
from .source import MAX_PS, Damaged, Piece, TagFile, as_channels, in_ps

_WANTED = "Save `numpy.savez(file, time_ps=..., channel=...)`, or one array with those two fields, or with two columns."
_LONGEST_HEADER_BYTES = 1 << 16
_WIDEST_RECORD_BYTES = 256
_COARSEST_ROUNDING_PS = 500
_READ_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OverflowError)


@dataclass(frozen=True, kw_only=True)
class _Column:
    """Where in the file a list of numbers lies."""

    name: str
    member: str | None
    """Of an npz archive."""
    start: int
    length: int
    record: np.dtype[Any]
    field: str | None = None

    def read(self, path: Path, count: int) -> Iterator[NDArray[Any]]:
        with _array_file(path, self.member) as file:
            file.seek(self.start)
            for first in range(0, self.length, count):
                wanted = min(count, self.length - first) * self.record.itemsize
                if len(data := file.read(wanted)) < wanted:
                    raise Damaged("it is cut off, and holds fewer numbers than its header says")
                records = np.frombuffer(data, self.record)
                yield records[self.field] if self.field else records


def open_arrays(path: Path, kind: str, tick_ps: float | None) -> TagFile:
    members: list[str | None] = [None]
    if kind == "npz":
        with _archive(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
    columns = [column for member in members for column in _columns(path, member)]
    names = [column.name for column in columns]
    places = find_places(names) or ((0, 1) if len(columns) == 2 else None)
    if places is None:
        raise Damaged(
            f"it is not clear which of {', '.join(names[:12]) or 'its arrays'} are times and channels. {_WANTED}"
        )
    times, channels = columns[places[0]], columns[places[1]]
    if times.length != channels.length:
        raise Damaged(f"it has {times.length:,} times and {channels.length:,} channels. {_WANTED}")
    stated = stated_tick_ps(times.name, str(path), tick_is_given=tick_ps is not None)
    tick = agreed_tick_ps(stated, tick_ps, str(path))
    notes = {}
    if unused := [name for place, name in enumerate(names) if place not in places]:
        notes["unused"] = (
            f"The times are {times.name} and the channels {channels.name}. Not used: {', '.join(unused[:12])}."
        )
    if tick is None and (about_the_unit := _about_the_unit(members)):
        raise InputError(f"{path} has an array {about_the_unit}, which may give the unit of time. {ASK_FOR_THE_UNIT}")
    decode = partial(_pieces, path, times, channels, float(tick) if tick else None)
    return TagFile(path=path, format=kind, decode=decode, is_a_table=True, notes=notes)


def _about_the_unit(members: list[str | None]) -> str | None:
    words = ("unit", "resolution", "tick", "timebase", "bin")
    return next((name[:-4] for name in members if name and any(word in name.lower() for word in words)), None)


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with opened(path) as file, zipfile.ZipFile(file) as archive:
            yield archive
    except (*_READ_ERRORS, UnicodeDecodeError) as error:
        raise Damaged(f"its archive is damaged ({error})") from error


@contextmanager
def _array_file(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    if member is None:
        with opened(path) as file:
            yield file
    else:
        with _archive(path) as archive, archive.open(member) as unpacked:
            yield unpacked


def _columns(path: Path, member: str | None) -> list[_Column]:
    """The lists of numbers in one array: itself, its fields, or its two columns or rows."""
    with _array_file(path, member) as file:
        try:
            # A damaged header may claim gigabytes, which NumPy would set aside at once.
            head = io.BytesIO(file.read(_LONGEST_HEADER_BYTES))
            read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
            shape, by_column, dtype = read_header(head)
        except (ValueError, TypeError, SyntaxError, TokenError, IndexError) as error:
            raise Damaged(f"it has no whole NumPy header ({str(error)[:80]})") from error
    start = head.tell()
    column = partial(_Column, member=member, start=start)
    if dtype.hasobject:
        raise Damaged(f"it holds Python objects, which are not safe to load. {_WANTED}")
    if not shape or min(shape) < 0 or not 0 < dtype.itemsize <= _WIDEST_RECORD_BYTES:
        return []
    if len(shape) == 1 and dtype.names:
        fields = [name for name in dtype.names if dtype[name].kind in "iuf"]
        return [column(name=name, length=shape[0], record=dtype, field=name) for name in fields]
    if dtype.kind not in "iuf":
        return []
    if len(shape) == 1 or (len(shape) == 2 and 1 in shape):
        return [column(name=(member or "the array.npy")[:-4], length=max(shape), record=dtype)]
    if len(shape) != 2 or 2 not in shape:
        return []
    # The array's own name may give the unit, as `tags_ns` does.
    names, length = [f"time {(member or '')[:-4]}".strip(), "channel"], shape[0] * shape[1] // 2
    if (shape[1] == 2) != by_column:
        pair = np.dtype([(name, dtype) for name in names])
        return [column(name=name, length=length, record=pair, field=name) for name in names]
    starts = start, start + length * dtype.itemsize
    return [column(name=name, start=at, length=length, record=dtype) for name, at in zip(names, starts, strict=True)]


def _pieces(path: Path, times: _Column, channels: _Column, tick_ps: float | None, size: int) -> Iterator[Piece]:
    done = 0
    for ticks, numbers in zip(times.read(path, size), channels.read(path, size), strict=True):
        if not (np.isfinite(ticks).all() and np.isfinite(numbers).all() and (numbers == numbers.round()).all()):
            raise Damaged(f"not every time is a number, or not every channel a whole one. {_WANTED}")
        done += len(ticks)
        yield Piece(_times_ps(ticks, tick_ps), as_channels(numbers), done / times.length)


def _times_ps(ticks: NDArray[Any], tick_ps: float | None) -> Counts:
    if ticks.dtype.kind != "f":
        return in_ps(ticks, tick_ps or 1.0)
    if tick_ps is None and (ticks != ticks.round()).any():
        raise Damaged(f"a time is not a whole number. {ASK_FOR_THE_UNIT}")
    largest_ps = float(abs(ticks).max()) * (tick_ps or 1.0)
    if largest_ps >= MAX_PS:
        raise Damaged("its times pass what 64 bits hold")
    if largest_ps * float(np.finfo(ticks.dtype).eps) > _COARSEST_ROUNDING_PS:
        raise Damaged(f"its times are {ticks.dtype.name}, which has too few digits for coincidences this late")
    return np.asarray(np.rint(ticks.astype(np.float64) * (tick_ps or 1.0)), np.int64)
