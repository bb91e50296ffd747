"""Reads our runs with SQLite alone. QCoDeS would upgrade an old file in place, and takes long to import."""

import io
import json
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Integers
from qcp_protocols.theory import MULTI

from .._files.databases import A_LABS_OWN_DATASET, is_database, sqlite_uri
from .._files.errors import StorageError
from .._files.text import read_bytes
from .._planning.plan import Plan, with_efficiency_errors
from .._records.photons import COLUMNS, Photons
from .format import CROSS, FORMAT, NOTE, ROW_PHOTONS, TAG, Header, Progress, Status
from .liveness import is_live

_BLOCK_PHOTONS = 1 << 17
_GUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_kept_open: ContextVar[Callable[[Path], "LogReader"] | None] = ContextVar("kept_open", default=None)


class NoSuchRun(InputError):
    """The database has runs, but none with this id."""


@dataclass(frozen=True, kw_only=True)
class Part:
    """One QCoDeS dataset of photons."""

    run_id: int
    guid: str
    table: str
    progress: Progress


@dataclass(frozen=True, kw_only=True)
class StoredRun:
    """A run with all of its parts. With the defaults, it is one that is about to begin."""

    header: Header
    plan: Plan
    config: dict[str, Any]
    calibration: dict[str, Any] | None
    started: float
    simulated: bool
    parts: list[Part] = field(default_factory=list)
    status: Status = "running"
    identities: dict[str, str] = field(default_factory=dict)
    """Of the instruments, from the first part that got as far as connecting."""
    notes: Sequence[str] = ()
    note: str = ""
    """The user's own."""
    crossed_out: Sequence[int] = ()
    """The ids of its datasets that bear plottr's cross. With any, the run is excluded."""


@contextmanager
def logs_kept_open() -> Iterator[None]:
    """Meanwhile each database is opened only once. Opening one takes a time that grows with its number of runs."""
    with ExitStack() as stack:
        token = _kept_open.set(cache(lambda path: stack.enter_context(_opened(path))))
        stack.callback(_kept_open.reset, token)
        yield


@contextmanager
def read_log(path: Path) -> Iterator["LogReader"]:
    """One consistent view of the database, whoever is writing to it."""
    open_once = _kept_open.get()
    with nullcontext(open_once(path)) if open_once else _opened(path) as log:
        yield log


@contextmanager
def _opened(path: Path) -> Iterator["LogReader"]:
    if not is_database(path):
        # Reading it names the cause, where it is missing, empty or unreadable.
        read_bytes(path, limit_mb=0, head=1)
        raise InputError(f"{path} is not a database.")
    try:
        with ExitStack() as stack:
            try:
                connection = stack.enter_context(_connected(path))
            except sqlite3.OperationalError as error:
                if "locked" in str(error) or not _wal(path).exists():
                    raise
                # SQLite needs to write an index to read a -wal file, which a read-only folder or a full disk forbids.
                connection = stack.enter_context(_connected(_copy_of(path, stack)))
            yield LogReader(path, connection)
    except sqlite3.Error as error:
        raise _damaged(path, error) from error


def _copy_of(path: Path, stack: ExitStack) -> Path:
    try:
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "copy.db"
        shutil.copyfile(path, copy)
        shutil.copyfile(_wal(path), _wal(copy))
    except OSError as error:
        raise StorageError(
            f"{path} has a -wal file, so reading it needs some room: {error.strerror}. Free some space on the disk, "
            "or set TMPDIR to a folder on another. Do not delete the -wal file, which holds trials."
        ) from error
    return copy


def _wal(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


@contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    # With no -wal file nobody is writing, and `immutable` keeps SQLite from leaving files beside the input.
    mode = "mode=ro" if _wal(path).exists() else "immutable=1"
    with closing(sqlite3.connect(f"{sqlite_uri(path)}?{mode}", uri=True)) as connection:
        connection.row_factory = sqlite3.Row
        connection.execute("BEGIN")
        connection.execute("SELECT count(*) FROM sqlite_master")
        yield connection


def _damaged(path: Path, cause: object) -> StorageError:
    return StorageError(f"{path} is damaged ({cause}). Use a backup, or try the .recover command of sqlite3 on a copy.")


class LogReader:
    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection

    @property
    def has_runs(self) -> bool:
        return any(self._our_rows())

    def runs(self, run_id: int | None = None, *, whole_sweep: bool = False) -> list[StoredRun]:
        """All of our runs, or the one that has a part with this id."""
        rows = list(self._our_rows("ORDER BY run_id"))
        if not rows:
            raise InputError(f"{self.path} is a database, but it holds no run of qcp-lab. {A_LABS_OWN_DATASET}")
        try:
            grouped: dict[tuple[str, int], list[sqlite3.Row]] = {}
            for row in rows:
                if row["qcp_format"] <= FORMAT:
                    header = json.loads(row["qcp_header"])
                    grouped.setdefault((header["sweep"], header["index"]), []).append(row)
                elif run_id in (None, row["run_id"]):
                    raise InputError(
                        f"Run {row['run_id']} of {self.path} has format {row['qcp_format']}, and this qcp-lab reads "
                        f"up to {FORMAT}. Upgrade qcp-lab, or choose an older run with --run."
                    )
            chosen = [key for key, parts in grouped.items() if run_id in (None, *(row["run_id"] for row in parts))]
            if not chosen:
                known = ", ".join(str(parts[0]["run_id"]) for parts in grouped.values())
                raise NoSuchRun(f"{self.path} has no run {run_id} of photons. Its runs are {known}.")
            if whole_sweep:
                sweeps = {sweep for sweep, _ in chosen}
                chosen = [key for key in grouped if key[0] in sweeps]
            return [self._run(grouped[key]) for key in chosen]
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise _damaged(self.path, f"the description of a run cannot be read: {error}") from error

    def run_of(self, part_ids: Sequence[int]) -> StoredRun | None:
        """The run that has these parts, without a look at any other. None if they are not there."""
        rows = [row for one in part_ids for row in self._our_rows("AND run_id = ?", one)]
        return self._run(rows) if len(rows) == len(part_ids) else None

    def _our_rows(self, clause: str = "", *values: object) -> Iterator[sqlite3.Row]:
        if "qcp_format" in self._columns:
            yield from self._connection.execute(f"SELECT * FROM runs WHERE qcp_format IS NOT NULL {clause}", values)

    def _run(self, rows: list[sqlite3.Row]) -> StoredRun:
        parts = [
            Part(
                run_id=row["run_id"],
                guid=row["guid"],
                table=row["result_table_name"],
                progress=Progress.from_json(json.loads(row["qcp_progress"])),
            )
            for row in rows
        ]
        headers = [Header(**json.loads(row["qcp_header"])) for row in rows]
        if [header.part for header in headers] != list(range(len(parts))):
            raise InputError(f"Run {parts[0].run_id} of {self.path} was resumed, and one of its parts is not here.")
        status, notes = rows[-1]["qcp_status"], []
        if status == "running" and self._abandoned(headers[0].sweep, parts[-1]):
            status = "interrupted"
            notes.append("The process that took this run ended without closing it.")
            if not _wal(self.path).exists():
                notes.append(
                    f"There is no {_wal(self.path).name} beside the database. If this is a copy, "
                    "the latest trials are in that file: copy it too."
                )
        plan, calibration = Plan.from_json(json.loads(rows[0]["qcp_plan"])), json.loads(rows[0]["qcp_calibration"])
        if calibration and rows[0]["qcp_format"] == 1:
            # That format has the efficiencies' errors in the calibration alone.
            model = with_efficiency_errors(plan.model, calibration["bench"]["efficiency"], calibration["errors"])
            plan = replace(plan, model=model)
        identities = [json.loads(row["qcp_identities"]) for row in rows]
        return StoredRun(
            header=headers[0],
            plan=plan,
            config=json.loads(rows[-1]["qcp_config"]),
            calibration=calibration,
            started=rows[0]["run_timestamp"] or 0.0,
            simulated=any(row["qcp_simulated"] for row in rows),
            parts=parts,
            status=status,
            identities=next(filter(None, identities), {}),
            notes=notes,
            note=str(dict(rows[0]).get(NOTE) or ""),
            crossed_out=sorted({run_id for part in parts for run_id in self._crosses.get(part.guid, ())}),
        )

    @cached_property
    def _crosses(self) -> dict[str, list[int]]:
        """The ids of the datasets that bear the cross, by their own GUID and by each of their parents'."""
        query, found = f"SELECT run_id, guid, parent_datasets FROM runs WHERE {TAG} = ?", dict[str, list[int]]()
        for run_id, guid, parents in self._connection.execute(query, (CROSS,)) if TAG in self._columns else ():
            for one in {guid, *_GUID.findall(str(parents))}:
                found.setdefault(one, []).append(run_id)
        return found

    @cached_property
    def _columns(self) -> list[str]:
        return [row["name"] for row in self._connection.execute("PRAGMA table_info(runs)")]

    def _abandoned(self, sweep: str, part: Part) -> bool:
        if is_live(self.path, sweep):
            return False
        # The run may have closed in good order since this view of it was taken.
        with suppress(sqlite3.OperationalError), _connected(self.path) as now:
            query = "SELECT 1 FROM runs WHERE run_id = ? AND qcp_status = 'running'"
            return now.execute(query, (part.run_id,)).fetchone() is not None
        return True

    def small_dataset(self, guid: str) -> tuple[str, dict[str, list[Any]]] | None:
        """The name and the columns of a dataset of plain numbers, such as a scan, if the file has it."""
        found = self._connection.execute("SELECT result_table_name, name FROM runs WHERE guid = ?", (guid,)).fetchone()
        if found is None:
            return None
        table = found[0].replace('"', '""')
        rows = self._connection.execute(f'SELECT * FROM "{table}" ORDER BY id').fetchall()
        return (found[1], {name: [row[name] for row in rows] for name in rows[0].keys()[1:]}) if rows else None

    def photons(self, run: StoredRun) -> Iterator[Photons]:
        """The run's photons, in blocks of whole trials, checked against what the writer says it stored."""
        for part in run.parts:
            outcomes, trials = np.zeros(MULTI + 1, np.int64), 0
            for block in self._blocks(part):
                if not _well_formed(block, run.plan):
                    raise _damaged(self.path, f"run {part.run_id} has photons with impossible values")
                outcomes += np.bincount(block.outcome, minlength=len(outcomes))
                trials += int(np.count_nonzero(block.position == 1))
                yield block
            if (outcomes.tolist(), trials) != (part.progress.outcomes, part.progress.trials):
                raise _damaged(self.path, f"run {part.run_id} does not hold the photons that were written to it")

    def photons_after(self, part: Part, known: int) -> Iterator[Photons]:
        """All but the first so many, which are whole trials. The full rows come first, and are never rewritten."""
        full_rows, skipped = divmod(known, ROW_PHOTONS)
        for block in self._blocks(part, full_rows) if known < sum(part.progress.outcomes) else ():
            if skipped < len(block):
                yield block[skipped:]
            skipped = max(skipped - len(block), 0)

    def _blocks(self, part: Part, after_row: int = 0) -> Iterator[Photons]:
        table = part.table.replace('"', '""')
        if not self._connection.execute(f'PRAGMA table_info("{table}")').fetchall():
            raise InputError(
                f"{self.path} describes run {part.run_id}, but has no table of its photons. QCoDeS leaves a database "
                "so when it archives the data as NetCDF files. Analyse the database from which this one was made."
            )
        waiting: list[Photons] = []
        count = 0
        query = f'SELECT {", ".join(COLUMNS)} FROM "{table}" WHERE id > ? ORDER BY id'
        for row in self._connection.execute(query, [after_row]):
            columns: dict[str, Any] = {name: self._array(blob) for name, blob in zip(COLUMNS, row, strict=True)}
            if len({len(column) for column in columns.values()}) != 1:
                raise _damaged(self.path, f"run {part.run_id} has columns of unequal length")
            waiting.append(Photons(**columns))
            count += len(waiting[-1])
            if count >= _BLOCK_PHOTONS:
                # The last trial may go on in the next row.
                block = Photons.joined(waiting)
                whole = max(count - int(block.position[-1]), 0)
                waiting, count = [block[whole:]], count - whole
                if whole:
                    yield block[:whole]
        if count:
            yield Photons.joined(waiting)

    def _array(self, blob: bytes) -> Integers:
        try:
            array: Integers = np.load(io.BytesIO(blob), allow_pickle=False)
        except (ValueError, TypeError, EOFError, SyntaxError, MemoryError, TokenError) as error:
            raise _damaged(self.path, "a block of photons cannot be read") from error
        if not isinstance(array, np.ndarray) or array.ndim != 1 or array.dtype.kind != "u":
            raise _damaged(self.path, "a block of photons has the wrong type")
        return array


def _well_formed(block: Photons, plan: Plan) -> bool:
    starts = block.position[1:] == 1
    continues = (block.position[1:] == block.position[:-1] + 1) & (block.change_point[1:] == block.change_point[:-1])
    return bool(
        block.position[0] == 1
        and (starts | continues).all()
        and (block.trial[1:] == block.trial[:-1] + starts).all()
        and block.position.max() < plan.hypotheses
        and block.change_point.max() <= plan.hypotheses
        and block.setting.max() < plan.settings
        and block.outcome.max() <= MULTI
    )
