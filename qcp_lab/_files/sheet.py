"""The one table reader: delimited text or xlsx, as people save them, to rows of text with their line numbers."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from qcp_protocols import InputError

from .kinds import HEAD_BYTES, refuse_other_kinds
from .numbers import looks_numeric
from .text import Progress, TextFile, read_bytes
from .units import NAMES_AN_ANGLE, is_unit, split_unit
from .words import did_you_mean

MAX_MB = 512
MAX_COLUMNS = 1_000
_MAX_XLSX_ROWS = 1 << 20
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_CHARACTERS = 1 << 16
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_SIMULATED = re.compile(r"\W*simulat(ed|ion)(\s+data|\W+(true|yes|y|on|1))?\W*", re.IGNORECASE)
ZIP = b"PK\x03\x04"
# A word with the unit that follows it, as in `Angle (deg)`, `Power / mW` or `Winkel in Grad`.
_NAME_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+(?:/|in)\s+\S+)?|\S+")
Row = tuple[int, list[str]]


@dataclass(frozen=True, kw_only=True)
class Sheet:
    source: str
    rows: Callable[[], Iterator[Row]]
    """Every row that is not blank, comments included. Cells are not trimmed."""
    separator: str = ""
    is_unfinished: Callable[[int], bool] = lambda line: False
    """Whether the file ends within this line, without a line end."""

    def error(self, line: int, problem: str) -> InputError:
        cut = " The file ends within this line, so it may have been cut off." if self.is_unfinished(line) else ""
        return InputError(f"{self.source}, line {line}: {problem}{cut}")


def cell_at(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def is_comment(cells: list[str]) -> bool:
    first = cells[0].strip()
    return first.startswith(("#", "%", "//")) and first not in _SPREADSHEET_ERRORS


def says_simulated(line: str) -> bool:
    return _SIMULATED.fullmatch(line) is not None


def numbers_the_columns(cells: list[str]) -> bool:
    """As pandas's header `0,1` does, which may just as well be data."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return len(filled) > 1 and filled == list(map(str, range(len(filled))))


def column_key(header: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", header.casefold())


def without_comment_mark(cells: list[str]) -> list[str]:
    """A header may stand behind a `#`, as numpy.savetxt writes it."""
    if not is_comment(cells):
        return cells
    first = cells[0].lstrip("#%/ \t")
    return [first, *cells[1:]] if first else cells[1:]


def split_header(cells: list[str], separator: str) -> list[list[str]]:
    """The ways to read a row as names, likeliest first. A header may have another separator than its data."""
    bare = without_comment_mark(cells)
    text = (separator or "\t").join(bare)
    others = [re.split(r"[|;\t]", text), text.split(","), _NAME_WITH_UNIT.findall(text)]
    return [*others, bare] if separator == " " else [bare, *others]


def read_sheet(
    path: Path,
    *,
    name: str | None = None,
    wanted: Callable[[Sheet], bool] = lambda sheet: True,
    progress: Progress | None = None,
) -> Sheet:
    """Of a workbook: the sheet with this name, or the only one that is `wanted`."""
    head = read_bytes(path, limit_mb=0, head=HEAD_BYTES)
    refuse_other_kinds(head, path)
    if not head.startswith(ZIP):
        return text_sheet(TextFile(path), progress)
    sheets = _workbook(path, read_bytes(path, limit_mb=MAX_MB))
    if name is not None:
        if name not in sheets:
            raise InputError(f"{path} has no sheet {name!r}. {did_you_mean(name, sheets)}")
        return sheets[name]
    filled = {title: sheet for title, sheet in sheets.items() if next(sheet.rows(), None)}
    if not filled:
        raise InputError(f"{path} is empty.")
    fitting = [title for title, sheet in filled.items() if wanted(sheet)] or list(filled)[:1]
    if len(fitting) > 1:
        raise InputError(f"{path} has several sheets with data: {', '.join(fitting)}. Choose one with --sheet.")
    return filled[fitting[0]]


def text_sheet(file: TextFile, progress: Progress | None = None, *, has_several_columns: bool = False) -> Sheet:
    source = str(file.path)
    head = ""
    for block in file.blocks():
        head += block.text[:_SAMPLE_CHARACTERS]
        if len(head) >= _SAMPLE_CHARACTERS:
            break
    declared = re.match(r'"?sep=(.)"?\n', head)
    separator = declared[1] if declared and declared[1] != '"' else _separator(head.split("\n"), has_several_columns)

    def rows() -> Iterator[Row]:
        lines = itertools.chain.from_iterable(io.StringIO(block.text) for block in file.blocks(progress))
        if declared:
            next(lines)
        return split_rows(lines, separator, source, first_line=2 if declared else 1)

    def is_unfinished(line: int) -> bool:
        with suppress(InputError):
            for text, first_line in file.blocks():
                if first_line + text.count("\n") > line:
                    return False
            return not text.endswith("\n")
        return False

    return Sheet(source=source, rows=rows, separator=separator, is_unfinished=is_unfinished)


def split_rows(lines: Iterable[str], separator: str, source: str, *, first_line: int) -> Iterator[Row]:
    reader = _split(lines, separator)
    before = first_line - 1
    try:
        last = 0
        for cells in reader:
            if reader.line_num > last + 1 and _swallows_rows(cells, separator):
                raise InputError(
                    f'{source}, line {before + last + 1}: a quote (") opens here, and takes in the rows up to line '
                    f"{before + reader.line_num}. Remove it."
                )
            last = reader.line_num
            if len(cells) == 1 and _is_a_whole_row(cells[0], separator):
                cells = next(_split(cells, separator))
            if len(cells) > MAX_COLUMNS:
                raise csv.Error(f"it has more than {MAX_COLUMNS:,} columns")
            if "".join(cells).strip():
                yield before + reader.line_num, cells
    except csv.Error as error:
        line = before + reader.line_num
        raise InputError(f"{source}, line {line}: this is not a row of a table: {error}.") from error


def _is_a_whole_row(cell: str, separator: str) -> bool:
    """A spreadsheet puts each line in quotes if it was pasted into one column."""
    has_several_cells = separator != " " and cell.count(separator) > 1 and "\n" not in cell
    return has_several_cells and not is_comment([cell]) and not looks_numeric(cell)


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """A cell may have several lines, but they do not look like rows: numbers, and the place of that cell."""
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    rows = (parts for line in lines if len(parts := line.split(separator)) == len(cells))
    return looks_numeric(cells[0]) and any(2 <= sum(map(looks_numeric, parts)) < len(parts) for parts in rows)


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _separator(lines: list[str], has_several_columns: bool) -> str:
    """The one that gives the most like rows of numbers. Of equals, the one least likely to be part of a number.

    Only the commonest kind of row counts, so that no title or footer can sway the choice.
    """
    above = list(itertools.takewhile(lambda line: not looks_numeric(line), filter(str.strip, lines)))
    if above and _names_two_columns(above[-1]):
        has_several_columns = True
    lines = [line for line in lines if line.strip() and not line.lstrip('" ').startswith("#")][:200]

    def score(separator: str) -> float:
        rows = [[cell for cell in next(_split([line], separator), []) if cell.strip()] for line in lines]
        kinds = Counter((sum(looks_numeric(split_unit(cell)[0]) for cell in row), len(row)) for row in rows)
        shares = (count * numbers / cells for (numbers, cells), count in kinds.items() if cells > 1)
        return round(max(shares, default=0), 6)

    # One column of decimal commas would pass for two of whole numbers, but for zeros that no whole number has.
    digits = [line.strip() for line in lines if looks_numeric(line)]
    has_decimal_zeros = any(re.fullmatch(r"-?\d+,0\d+", line) for line in digits)
    if has_decimal_zeros and len(digits) > len(lines) / 2 and not has_several_columns:
        return ";"
    best = max(_SEPARATORS, key=score)
    if score(best):
        return best
    return next((sign for sign in _SEPARATORS[:-1] if lines and sign in lines[0]), ";")


def _names_two_columns(line: str) -> bool:
    """`Power, mW` is one name with its unit, and a comment of several words is no header."""
    names = line.lstrip("#% ").split(",")
    if len(names) != 2 or not all(names) or (is_comment([line]) and len(line.split()) > 3):
        return False
    first, second = names
    return not is_unit(second) or "count" in second.lower() or bool(NAMES_AN_ANGLE.search(first))


def import_openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise InputError('xlsx files need openpyxl. Install the extra: pip install ".[xlsx]"') from error
    return openpyxl


def _workbook(path: Path, data: bytes) -> dict[str, Sheet]:
    openpyxl = import_openpyxl()

    def damaged(error: Exception) -> InputError:
        cause = str(error).rstrip(".") or type(error).__name__
        return InputError(f"{path} cannot be read as an xlsx workbook: {cause}. If it is a zip archive, unpack it.")

    def rows(sheet: Any) -> Iterator[Row]:
        try:
            sheet.reset_dimensions()
            for line, values in enumerate(itertools.islice(sheet.iter_rows(values_only=True), _MAX_XLSX_ROWS), start=1):
                cells = ["" if value is None else str(value) for value in values[:MAX_COLUMNS]]
                if "".join(cells).strip():
                    yield line, cells
        except Exception as error:  # A damaged workbook can fail in any layer: zip, XML or openpyxl.
            raise damaged(error) from error

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_MB << 20:
            raise ValueError(f"it unpacks to more than the limit of {MAX_MB} MB")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return {s.title: Sheet(source=f"{path}, sheet {s.title}", rows=partial(rows, s)) for s in book.worksheets}
    except Exception as error:
        raise damaged(error) from error
