"""Numbers as spreadsheets write them: decimal commas, grouped thousands, typographic signs."""

import re
from collections.abc import Collection, Iterable, Sequence

_NUMBER = re.compile(
    r"[-+]?(\d{1,3}([,. ']\d{3}){1,6}([.,]\d{0,40})?|\d{1,40}([.,]\d{0,40})?|[.,]\d{1,40})(e[-+]?0{0,2}\d{1,2})?"
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FULL_WIDTH = {chr(wide): chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "°": "", **_FULL_WIDTH}
)
# Fortran writes 1.2D-03, and people write 1.2×10^-3.
_OTHER_EXPONENT = re.compile(r"(?<=[\d.,])(?:[dD](?=[-+]\d+$)| ?[×x*·] ?10\^(?=[-+]?\d+$))")
_MOST_SHAPES = 10_000
_SHAPE = str.maketrans("23456789", "1" * 8)
_ACCOUNTANTS_MINUS = re.compile(r"\(([\d.,]{1,40})\)|([\d.,]{1,40})-")


class AmbiguousNumber(ValueError):
    """A cell such as 1,234 in a column that does not show what its comma means."""


def tidy(cell: str) -> str:
    """Without padding, or the marks by which a spreadsheet keeps a number as text."""
    text = cell.translate(_TYPOGRAPHY).strip().lstrip("'=").strip('"').strip()
    text = _OTHER_EXPONENT.sub("e", text)
    negative = text.endswith((")", "-")) and _ACCOUNTANTS_MINUS.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(tidy(cell).lower()) is not None


def counts_up(cells: Sequence[str]) -> bool:
    """In steps of one, as the numbers of rows do."""
    if len(cells) < 2 or not all(re.fullmatch(r"\s*\d{1,18}\s*", cell) for cell in cells):
        return False
    return all(int(cell) == int(cells[0]) + place for place, cell in enumerate(cells))


def spellings(cells: Iterable[str]) -> list[str]:
    """One cell of each shape in a column. That is all that `plain_numbers` needs of a column too long to hold."""
    by_shape: dict[str, str] = {}
    for cell in cells:
        shape = cell.translate(_SHAPE)
        # Only a first digit's being 0 matters.
        by_shape.setdefault(shape[:2] + shape[2:].replace("0", "1"), cell)
    return list(by_shape.values())[:_MOST_SHAPES]


def plain_numbers(cells: Collection[str], *, whole: bool = False) -> dict[str, str | None]:
    """Each distinct cell of one column as Python writes a number, or None where it is not one.

    What a lone comma or point before three digits means is decided for the column as a whole.
    """
    texts = {cell: tidy(cell).lower() for cell in cells}
    numbers = {text for text in texts.values() if _NUMBER.fullmatch(text)}
    # Digits that nothing separates, and too few to need it, are what grouped numbers come with.
    has_hundreds = any(re.fullmatch(r"[-+]?\d{3}", text) for text in numbers)
    grouping = " '"
    for mark, other in (",.", ".,"):
        marked = [text for text in numbers if mark in text]
        other_is_decimal = any(
            other in text and not _GROUPED.fullmatch(text) and text.count(other) == 1 for text in numbers
        )
        if any(text.count(mark) > 1 or other in text.partition(mark)[2] for text in marked):
            grouping += mark
        elif marked and all(map(_GROUPED.fullmatch, marked)):
            if other_is_decimal or (whole and has_hundreds):
                grouping += mark
            elif has_hundreds and mark == ",":
                raise AmbiguousNumber(next(cell for cell, text in texts.items() if text == marked[0]))
    plain = {text: text.translate(dict.fromkeys(map(ord, grouping))).replace(",", ".") for text in numbers}
    return {cell: plain[text] if text in plain and plain[text].count(".") < 2 else None for cell, text in texts.items()}
