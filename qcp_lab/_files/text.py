"""The one place where a user's file becomes text."""

import codecs
import locale
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from qcp_protocols import InputError

from .databases import A_DATABASE, is_an_index, is_database
from .errors import cause_of

# Among all that chardet knows, a lone µ or ° in a table of numbers passes for Thai or Urdu.
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = ("cp1252", "cp1251", "cp1253", "cp1255", "cp932", "gbk", "cp950", "cp949")
BLOCK_BYTES = 1 << 21
_LONGEST_LINE = 1 << 26
Progress = Callable[[float], None]
"""Is told the share of a file that has been read."""


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A file for reading. A failure at any point of it, such as a drive that goes away, is a clear error."""
    try:
        if "\0" in str(path):
            raise InputError(f"{path} cannot be read: its name holds a null character.")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a file in it.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file.")
        if is_database(path):
            raise InputError(f"{path} is {A_DATABASE}")
        if is_an_index(path):
            raise InputError(f"{path} is SQLite's index to the database beside it. Give that database.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be read: {cause_of(error, path)}") from error


def size_of(path: Path) -> int:
    with opened(path) as file:
        return file.seek(0, os.SEEK_END)


class Unchanged(NamedTuple):
    """For a file that is read again later, and must then still be the one that was counted."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "Unchanged":
        with opened(path) as file:
            status = os.fstat(file.fileno())
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        if Unchanged.of(self.path) != self:
            raise InputError(f"{self.path} has changed since it was analysed. Analyse it again.")


def refuse_if_larger(path: Path, limit_mb: int, kind: str) -> None:
    if size_of(path) > limit_mb << 20:
        raise InputError(f"{path} is larger than the limit of {limit_mb:,} MB for {kind}.")


def read_bytes(path: Path, *, limit_mb: int, head: int | None = None) -> bytes:
    """The file, or its first `head` bytes."""
    if head is None:
        refuse_if_larger(path, limit_mb, "this kind of file")
    with opened(path) as file:
        data = file.read(-1 if head is None else head)
    if not data:
        raise InputError(f"{path} is empty.")
    return data


def decode(data: bytes, source: object) -> str:
    """Text with LF line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    return "".join(block.text for block in _blocks([data], _announced_encoding(iter([data]), source), source))


def is_text(head: bytes) -> bool:
    """From a file's first bytes, which may end within a character."""
    has_control_bytes = re.search(rb"[\x00-\x08\x0e-\x19]", head)
    return not has_control_bytes or _encoding(head).startswith(("utf-16", "utf-32"))


class TextBlock(NamedTuple):
    text: str
    """Whole lines, with LF line ends."""
    first_line: int


class TextFile:
    """A file of any length, decoded as `decode` does it, a block at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._size = size_of(path)
        self._encoding = _announced_encoding(self._pieces(), path)

    def blocks(self, progress: Progress | None = None) -> Iterator[TextBlock]:
        return _blocks(self._pieces(progress), self._encoding, self.path)

    def _pieces(self, progress: Progress | None = None) -> Iterator[bytes]:
        with opened(self.path) as file:
            # A log that is still being written is read as far as it went when it was opened.
            while data := file.read(min(BLOCK_BYTES, self._size - file.tell())):
                yield data
                if progress:
                    progress(file.tell() / self._size)


def _blocks(pieces: Iterable[bytes], encoding: str, source: object) -> Iterator[TextBlock]:
    line, rest = 1, ""
    try:
        for text in codecs.iterdecode(pieces, encoding):
            # A CR at the end may be half of a line end.
            text = rest + text
            end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
            block = _checked(text[:end], line, source)
            rest = text[end:]
            if block.text:
                yield block
                line += block.text.count("\n")
            if len(rest) > _LONGEST_LINE:
                _checked(rest, line, source)
                raise InputError(f"{source}, line {line}: it has over {_LONGEST_LINE:,} characters.")
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        raise InputError(f"{source}, line {line}: this is not valid {encoding}. Save the file as UTF-8.") from error
    if rest := rest.rstrip("\x1a"):
        yield _checked(rest, line, source)


def _checked(text: str, line: int, source: object) -> TextBlock:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
        text = re.sub(r"\r\r?", "\n", text)
    if "\0" in text:
        line += text.count("\n", 0, text.index("\0"))
        raise InputError(f"{source} holds binary data on line {line}.")
    return TextBlock(text, line)


def _announced_encoding(pieces: Iterator[bytes], source: object) -> str:
    """ASCII reads alike in UTF-8 and every code page, so the first piece that is not ASCII decides."""
    deciding = next((data for data in pieces if not data.isascii() or b"\0" in data), None)
    if deciding is None:
        return "utf-8"
    encoding = _encoding(deciding + next(pieces, b"").partition(b"\n")[0])
    if encoding not in _UNICODE:
        warning = "%s is not UTF-8, and is read as %s. If a name or a unit comes out wrong, save it as UTF-8."
        logging.getLogger(__name__).warning(warning, source, encoding)
    return encoding


def _encoding(data: bytes) -> str:
    """Binary data has none. As Latin-1 it decodes, so that the reader can name its line."""
    import chardet

    candidates = [*_UNICODE, *_CODE_PAGES]
    if locale.getencoding().startswith("cp125"):
        candidates.append(locale.getencoding())
    if b"\0" not in data:
        # A page of English comments would outweigh one Cyrillic name.
        data = b"\n".join(line for line in data.splitlines() if not line.isascii())
    found = chardet.detect(data, include_encodings=candidates)
    return codecs.lookup(found["encoding"] or "latin-1").name
