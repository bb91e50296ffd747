"""The sheet of readings behind the form. Each reading is saved as it is typed."""

import csv
import itertools
from pathlib import Path

from qcp_protocols import InputError

from .._files.output import write_table
from .._files.text import decode, read_bytes
from .._planning.setup import load_setup
from .._sheets.worksheet import PORTS, worksheet_rows, write_worksheet
from .folder import Folder


class ReadingsFile:
    """The newest of the config's numbered sheets."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._number = next(number for number in itertools.count(1) if not self._numbered(number + 1).exists())

    @property
    def path(self) -> Path:
        return self._numbered(self._number)

    def filled(self) -> Path:
        if not self.path.exists():
            raise InputError("There are no readings yet. Type them into the form in Run.")
        return self._folder.permitted(self.path)

    def begin_another(self) -> None:
        if self.path.exists():
            write_worksheet(self._folder.fresh(), self._folder.permitted(self._numbered(self._number + 1)))

    def rows(self) -> list[dict[str, str]]:
        """Once the file is there each has its `line`, by which an error names it."""
        if not self.path.exists():
            blank = worksheet_rows(load_setup(self._folder.config))
            return [{name: "" if cell is None else str(cell) for name, cell in row.items()} for row in blank]
        lines, (header, *rows) = self._read()
        numbers = {id(line): str(number) for number, line in enumerate(lines, start=1)}
        return [dict(zip(header, row, strict=True), line=numbers[id(row)]) for row in rows]

    def enter(self, index: int, port: str, text: str) -> None:
        if not self.path.exists():
            write_worksheet(self._folder.config, self._folder.permitted(self.path))
        lines, (header, *rows) = self._read()
        rows[index][header.index(port)] = text.strip()
        write_table(self.path, lines)

    def _read(self) -> tuple[list[list[str]], list[list[str]]]:
        """All lines, and those that are not comments."""
        lines = list(csv.reader(decode(read_bytes(self.filled(), limit_mb=4), self.path).splitlines()))
        table = [line for line in lines if line and not line[0].startswith("#")]
        needed = {"state", "setting", "prepare_deg", "analyzer_deg", "one_detector_analyzer_deg", *PORTS}
        if not table or not needed <= set(table[0]) or len(set(map(len, table))) > 1:
            raise InputError(f"Another program has changed {self.path}. Go on with it there, or begin a new sheet.")
        return lines, table

    def _numbered(self, number: int) -> Path:
        stem = self._folder.file.stem if self._folder.file else "sheet"
        return self._folder.path / "readings" / f"{stem}-{number}.csv"
