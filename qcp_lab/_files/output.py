"""Writing a user's file: whole or not at all, and never over the input."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qcp_protocols import InputError

from .databases import is_an_index, is_database
from .errors import StorageError, cause_of
from .sheet import import_openpyxl

_XLSX_ROWS = 1_048_576


@contextmanager
def replacing(path: Path, *, source: Path | None = None) -> Iterator[Path]:
    """A draft to write, which then takes the place of `path`."""
    if not path.name or path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    draft = path.with_name(f".part-{path.name}")
    try:
        if is_database(path) or is_an_index(path) or (source and path.is_file() and path.samefile(source)):
            raise InputError(f"{path} is the input or a database, and will not be overwritten.")
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {cause_of(error, path)}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def refuse_to_overwrite(path: Path, inputs: Iterable[str | Path | None]) -> None:
    if any(Path(one).resolve() == path.resolve() for one in inputs if one):
        raise InputError(f"{path} is the input, and will not be overwritten.")


def write_table(path: Path, rows: Iterable[Sequence[Any]], *, source: Path | None = None, at_least: int = 0) -> None:
    """As xlsx, TSV or CSV, by the name's ending. It has `at_least` so many rows."""
    too_long = InputError(f"The table has more than the {_XLSX_ROWS:,} rows that xlsx holds. Write a .csv.")
    if path.suffix.lower() == ".xlsx" and at_least > _XLSX_ROWS:
        raise too_long
    with replacing(path, source=source) as draft:
        if path.suffix.lower() != ".xlsx":
            with draft.open("w", encoding="utf-8", newline="") as file:
                delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
                csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)
            return
        book = import_openpyxl().Workbook(write_only=True)
        sheet = book.create_sheet()
        for count, row in enumerate(rows, start=1):
            if count > _XLSX_ROWS:
                sheet.close()
                raise too_long
            sheet.append(
                [_as_text(sheet, cell) if isinstance(cell, str) and cell[:1] in "#=" else cell for cell in row]
            )
        # A zip file that fails to be written fails again when it is collected, with a traceback.
        packed = io.BytesIO()
        book.save(packed)
        draft.write_bytes(packed.getvalue())


def _as_text(sheet: Any, text: str) -> Any:
    """Or `#N/A` would become an error, and `=1` a formula."""
    cell = import_openpyxl().cell.WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell
