"""The one place where a user's file becomes text, and where a wrong word gets its suggestion."""

import codecs
import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from qcp_protocols import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 1 << 16


def read_bytes(path: Path, *, limit_mb: int, head: int | None = None) -> bytes:
    """The file, or its first `head` bytes."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file.")
        if head is None and path.stat().st_size > limit_mb << 20:
            raise InputError(f"{path} is larger than the limit of {limit_mb:,} MB for this kind of file.")
        with path.open("rb") as file:
            data = file.read(-1 if head is None else head)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from error
    if not data:
        raise InputError(f"{path} is empty.")
    return data


def decode(data: bytes, source: object) -> str:
    """Text with LF line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{source} is not valid {encoding} text at byte {error.start:,}. Save it as UTF-8.") from error
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{source} holds binary data on line {text.count(chr(10), 0, text.index(chr(0))) + 1}.")
    return re.sub(r"\r\r?\n?", "\n", text) if "\r" in text else text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    for nulls, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if nulls.count(0) > 0.6 * len(nulls):
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # A few accents are too little to guess from. Only whole words outside ASCII point to another script.
        if re.search(rb"[\x80-\xff]{4}", sample) or re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
            from charset_normalizer import from_bytes

            guess = from_bytes(sample).best()
            return guess.encoding if guess else "latin-1"
        return "cp1252"
    return "utf-8"


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, or with all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word[:100].lower(), choices, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices) or 'nothing'}."


def percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def duration(seconds: float) -> str:
    for unit_s, unit in ((3600, "h"), (60, "min"), (1, "s"), (1e-3, "ms")):
        if seconds >= unit_s * (2 if unit_s > 1 else 1):
            return f"{seconds / unit_s:,.1f} {unit}"
    return f"{seconds * 1e6:.1f} µs"
