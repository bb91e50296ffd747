"""The one place where a user's file becomes text."""

import codecs
import itertools
import locale
import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from qcp_protocols import InputError

from .databases import A_DATABASE, is_an_index, is_database

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1250", "cp1252", "cp1255", "cp1256", "cp932", "gbk", "cp950", "cp949"]
_SAMPLE_BYTES = 1 << 16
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
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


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
    return "".join(block.text for block in _Decoder(source).blocks([data]))


def is_text(head: bytes) -> bool:
    """From a file's first bytes, which may end within a character."""
    if head.startswith(tuple(mark for mark, _ in _MARKS)):
        return True
    letters = head.replace(b"\0", b"") if _wide_encoding(head) else head
    return not re.search(rb"[\x00-\x08\x0e-\x19]", letters)


class TextBlock(NamedTuple):
    text: str
    """Whole lines, with LF line ends."""
    first_line: int


class TextFile:
    """A file of any length, decoded as `decode` does it, a block at a time."""

    def __init__(self, path: Path) -> None:
        self._path, self._size, self._decoder = path, size_of(path), _Decoder(path)

    def blocks(self, progress: Progress | None = None) -> Iterator[TextBlock]:
        return self._decoder.blocks(self._pieces(progress))

    def _pieces(self, progress: Progress | None) -> Iterator[bytes]:
        with opened(self._path) as file:
            # A log that is still being written is read as far as it went when it was opened.
            while data := file.read(min(BLOCK_BYTES, self._size - file.tell())):
                yield data
                if progress:
                    progress(file.tell() / self._size)


class _Decoder:
    def __init__(self, source: object) -> None:
        self._source = source
        self._encoding: str | None = None

    def blocks(self, pieces: Iterable[bytes]) -> Iterator[TextBlock]:
        line, rest = 1, ""
        try:
            for text in self._texts(pieces):
                # A CR at the end may be half of a line end.
                text = rest + text
                end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
                block, rest = self._checked(text[:end], line), text[end:]
                if block.text:
                    yield block
                    line += block.text.count("\n")
                if len(rest) > _LONGEST_LINE:
                    self._checked(rest, line)
                    raise InputError(f"{self._source}, line {line}: it has over {_LONGEST_LINE:,} characters.")
        except UnicodeDecodeError as error:
            line += error.object.count(b"\n", 0, error.start)
            problem = f"this is not valid {self._encoding}. Save the file as UTF-8."
            raise InputError(f"{self._source}, line {line}: {problem}") from error
        if rest := rest.rstrip("\x1a"):
            yield self._checked(rest, line)

    def _texts(self, pieces: Iterable[bytes]) -> Iterator[str]:
        """ASCII reads alike in UTF-8 and every code page, so the first piece that is not ASCII decides."""
        decoder = None
        for data, following in itertools.pairwise(itertools.chain(pieces, [b""])):
            if decoder is None and data.isascii() and b"\0" not in data:
                yield data.decode("ascii")
                continue
            if decoder is None:
                self._encoding = self._encoding or _encoding(data + following.partition(b"\n")[0], self._source)
                decoder = codecs.getincrementaldecoder(self._encoding)()
            yield decoder.decode(data, final=not following)

    def _checked(self, text: str, line: int) -> TextBlock:
        text = re.sub(r"\r\r?\n?", "\n", text.replace("\r\r\n", "\n").replace("\r\n", "\n")) if "\r" in text else text
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InputError(f"{self._source} holds binary data on line {line}.")
        return TextBlock(text, line)


def _encoding(data: bytes, source: object) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if wide := _wide_encoding(data[:_SAMPLE_BYTES]):
        return wide
    # Damaged UTF-8 is still UTF-8, and a code page would turn its good letters into others.
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    if not broken or len(text) - len(text.encode("ascii", "ignore")) > 2 * broken:
        return "utf-8"
    return _code_page(data, source)


def _wide_encoding(sample: bytes) -> str | None:
    """UTF-16 without a mark has a null in every other byte, and in none between."""
    for nulls, letters, encoding in (
        (sample[1::2], sample[::2], "utf-16-le"),
        (sample[::2], sample[1::2], "utf-16-be"),
    ):
        if nulls.count(0) > 0.6 * len(nulls) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None


def _code_page(data: bytes, source: object) -> str:
    """That of this PC if it fits, else the Western one. Only whole words outside ASCII point to another script."""
    if sys.platform == "win32":
        with suppress(UnicodeDecodeError):
            data.decode(locale.getencoding())
            return locale.getencoding()
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x40-\xff]{0,20}[\x80-\xff][\x40-\xff]{0,200}", data[:_SAMPLE_BYTES]))
    guess = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    encoding = guess.encoding if guess else "latin-1"
    logging.getLogger(__name__).warning(
        "%s is not UTF-8, and is read as %s. If a name or a path comes out wrong, save it as UTF-8.", source, encoding
    )
    return encoding
