"""The sheet of readings behind the form. Each reading is saved as it is typed."""

import csv
import itertools
from collections.abc import Iterable
from pathlib import Path

from qcp_protocols import InputError

from .._files.output import write_table
from .._files.text import decode, read_bytes
from .._planning.setup import load_setup
from .._sheets.worksheet import FIRST_ROW_LINE, PORTS, worksheet_rows, write_worksheet
from .folder import Folder


class ReadingsFile:
    """The newest of the config's numbered sheets that has its angles. If none has, it is a new one."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        taken = list(itertools.takewhile(Path.exists, map(self._numbered, itertools.count(1))))
        self._unused = self._numbered(len(taken) + 1)
        self.path = next((path for path in reversed(taken) if not self._is_stale(path)), self._unused)

    def filled(self) -> Path:
        if not self.path.exists():
            raise InputError("There are no readings yet. Type them into the form in Run.")
        return self._folder.permitted(self.path)

    def begin_another(self) -> None:
        if self.path.exists():
            write_worksheet(self._folder.fresh(), self._folder.permitted(self._unused))

    def rows(self) -> list[dict[str, str]]:
        """Each has its `line`, by which an error names it."""
        if not self.path.exists():
            return [row | {"line": str(line)} for line, row in enumerate(self._blank(), start=FIRST_ROW_LINE)]
        lines, (header, *rows) = self._read(self.path)
        numbers = {id(line): str(number) for number, line in enumerate(lines, start=1)}
        return [dict(zip(header, row, strict=True), line=numbers[id(row)]) for row in rows]

    def enter(self, index: int, port: str, text: str) -> None:
        if not self.path.exists():
            write_worksheet(self._folder.config, self._folder.permitted(self.path))
        lines, (header, *rows) = self._read(self.path)
        rows[index][header.index(port)] = text.strip()
        write_table(self.path, lines)

    def _blank(self) -> list[dict[str, str]]:
        rows = worksheet_rows(load_setup(self._folder.config))
        return [{name: "" if cell is None else str(cell) for name, cell in row.items()} for row in rows]

    def _is_stale(self, path: Path) -> bool:
        """One that cannot be read is not passed over in silence."""

        def angles(rows: Iterable[dict[str, str]]) -> set[tuple[float, float]]:
            return {(float(row["prepare_deg"]), float(row["analyzer_deg"])) for row in rows if row["prepare_deg"]}

        try:
            header, *rows = self._read(path)[1]
            return angles(dict(zip(header, row, strict=True)) for row in rows) != angles(self._blank())
        except ValueError:
            return False

    def _read(self, path: Path) -> tuple[list[list[str]], list[list[str]]]:
        """All lines, and those that are not comments."""
        lines = list(csv.reader(decode(read_bytes(self._folder.permitted(path), limit_mb=4), path).splitlines()))
        table = [line for line in lines if line and not line[0].startswith("#")]
        needed = {"state", "setting", "prepare_deg", "analyzer_deg", "one_detector_analyzer_deg", *PORTS}
        if not table or not needed <= set(table[0]) or len(set(map(len, table))) > 1:
            raise InputError(f"Another program has changed {path}. Go on with it there, or begin a new sheet.")
        return lines, table

    def _numbered(self, number: int) -> Path:
        stem = self._folder.file.stem if self._folder.file else "sheet"
        return self._folder.path / "readings" / f"{stem}-{number}.csv"
