"""The quick way through lines that hold plain numbers. It gives up at anything else, and never guesses."""

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from qcp_protocols.arrays import Counts

# Comments, quotes and hexadecimal numbers, all of which pyarrow would read otherwise than the slow way does.
_NOT_PLAIN = (b"#", b"%", b"/", b'"', b"x", b"X")
_DIGITS, _SPARE_DECIMALS = 38, 12


def plain_columns(text: str, separator: str, decimals: dict[int, int | None]) -> dict[int, Counts] | None:
    """The columns at these places, each times 10^`decimals` and rounded half to even. None asks for whole numbers."""
    lines = text.encode()
    if not (text.isascii() and separator.isascii()) or any(mark in lines for mark in _NOT_PLAIN):
        return None
    if separator == " ":
        lines = _without_padding(lines)
    # Rounding takes longer than reading, and most files need none.
    for spare in (0, _SPARE_DECIMALS):
        types = {
            f"f{place}": pa.int64() if scale is None else pa.decimal128(_DIGITS, scale + spare)
            for place, scale in decimals.items()
        }
        try:
            table = csv.read_csv(
                pa.BufferReader(lines),
                csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
                csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
            )
            return {place: _whole(table[f"f{place}"].combine_chunks(), scale) for place, scale in decimals.items()}
        except pa.ArrowException:
            continue
    return None


def _without_padding(lines: bytes) -> bytes:
    lines = lines.replace(b"\t", b" ")
    while b"  " in lines:
        lines = lines.replace(b"  ", b" ")
    return lines.replace(b"\n ", b"\n").strip(b" ")


def _whole(column: pa.Array, scale: int | None) -> Counts:
    if scale is not None:
        if column.type.scale > scale:
            column = compute.round(column, scale).cast(pa.decimal128(_DIGITS, scale))
        column = column.view(pa.decimal128(_DIGITS, 0)).cast(pa.int64())
    return np.asarray(np.from_dlpack(column), np.int64)
