"""Which format a time-tag file has, and the decoder for it."""

import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path
from typing import get_args

import numpy as np

from qcp_protocols import InputError

from .._config.analysis import TagFormat
from .._files.kinds import HEAD_BYTES, refuse_other_kinds, signature_format
from .._files.text import is_text, opened, read_bytes, size_of
from .._files.words import did_you_mean
from . import picoquant_headers as headers
from .arrays import open_arrays
from .picoquant import open_picoquant
from .qutag import open_qutag
from .sfifteen import open_sfifteen
from .source import Damaged, TagFile, unreadable
from .swabian import open_dump, open_ttbin
from .text import open_text

_BARE = ("picoharp-t2", "tdc1", "s15", "s15-legacy", "qutag-raw", "swabian")
_WITHOUT_A_UNIT = ("text", "qutag", "qutag-raw", "npy", "npz")
_RECORDS_JUDGED, _MOST_BACKWARD_STEPS = 4_096, 0.2


def open_tags(path: Path, kind: str | None = None, *, tick_ps: float | None = None) -> TagFile:
    """`kind` is needed where the content has no signature. Where it has one, that counts."""
    asked = kind.lower() if kind else None
    if asked and asked not in get_args(TagFormat):
        raise InputError(f"There is no format {asked!r}. {did_you_mean(asked, get_args(TagFormat))}")
    if tick_ps is not None and not 1e-3 <= tick_ps <= 1e12:
        raise InputError(f"The tick is {tick_ps:g} ps, but it must lie between 0.001 and 1e12.")
    head = read_bytes(path, limit_mb=0, head=HEAD_BYTES)
    kind = signature_format(head, path) or _without_a_signature(path, head, asked)
    try:
        file = _open(path, kind, head, tick_ps)
    except Damaged as error:
        raise unreadable(path, kind, str(error)) from error
    if asked and asked != file.format:
        file.notes["format"] = f"The file's own header says that it is {file.format}, so it is not read as {asked}."
    if tick_ps is not None and kind not in _WITHOUT_A_UNIT:
        file.notes["tick"] = f"A {kind} file has its own unit of time, so the tick that you give is not used."
    if not file.has_signature and not file.is_a_table:
        _refuse_if_jumping(file)
    return file


def _without_a_signature(path: Path, head: bytes, asked: str | None) -> str:
    refuse_other_kinds(head, path)
    # Records hold small numbers, and so bytes that no text has.
    letters = head[2:].replace(b"\0", b"") if head.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else head
    if asked in _BARE and len(head) > 64 and is_text(head) and re.fullmatch(rb"[\t\n\r -~\x80-\xff]+", letters):
        raise InputError(
            f"{path} is text, and not a {asked} file. If its rows are a time and a channel, leave the format out."
        )
    if asked:
        return asked
    if is_text(head):
        return "text"
    raise InputError(
        f"{path} has no header that tells its format. Name it with --format, or analysis.tags.format: "
        f"{', '.join(_BARE)}."
    )


def _open(path: Path, kind: str, head: bytes, tick_ps: float | None) -> TagFile:
    size = size_of(path)
    match kind:
        case "text":
            return open_text(path, tick_ps)
        case "npy" | "npz":
            return open_arrays(path, kind, tick_ps)
        case "qutag" | "qutag-raw":
            return open_qutag(path, kind, head, size, tick_ps or 1.0)
        case "s15" | "s15-legacy" | "tdc1":
            return open_sfifteen(path, kind, size)
        case "swabian":
            return open_dump(path, size)
        case "ttbin":
            return open_ttbin(path)
    with opened(path) as file:
        if kind == "picoharp-t2":
            header = headers.Header(record_type=headers.PICOHARP, tick_ps=headers.PICOHARP_TICK_PS)
        elif kind == "ptu":
            header = headers.ptu_header(file, size)
        elif head.startswith(headers.PICOHARP_FILE):
            header = headers.picoharp_header(file, size, path)
        elif head.startswith(headers.HYDRAHARP_FILE):
            header = headers.hydraharp_header(file, size, path)
        else:
            raise Damaged("it does not begin with the name of a PicoHarp 300 or a HydraHarp")
    if kind not in ("picoharp-t2", "ptu"):
        kind = f"{kind[:2]}{3 if header.is_t3 else 2}"
    return open_picoquant(path, kind, header, size)


def _refuse_if_jumping(file: TagFile) -> None:
    """Nothing in a file without a header says that its format was named wrongly, except that time then jumps about."""
    for piece in file.pieces(_RECORDS_JUDGED):
        if np.count_nonzero(np.diff(piece.times) < -(10**6)) > _MOST_BACKWARD_STEPS * len(piece.times):
            raise unreadable(file.path, file.format, "its times make no sense that way. Is that the right format?")
        break
