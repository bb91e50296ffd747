"""A QCoDeS database that is open for writing."""

import json
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import qcodes
from qcodes.dataset import InterDependencies_, connect, new_experiment
from qcodes.dataset.data_set import DataSet
from qcodes.dataset.descriptions.versioning.converters import new_to_old
from qcodes.parameters import ParamSpecBase

from .._files.databases import is_database, sqlite_uri
from .._files.errors import StorageError
from .._files.words import listed

_Result = TypeVar("_Result")
LOCK_WAIT_S = 120.0
# QCoDeS would rewrite a file of an older schema in place.
_OLDEST_SCHEMA = 9
# Without these, QCoDeS reads through all earlier runs to add one. It ignores them otherwise.
_INDEXES = (
    "CREATE INDEX IF NOT EXISTS qcp_layouts_by_run ON layouts (run_id)",
    "CREATE INDEX IF NOT EXISTS qcp_runs_by_counter ON runs (exp_id, result_counter)",
)


def to_text(value: Any) -> str:
    """As JSON, with a dataclass as its fields."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=vars)


class Database:
    """Every write is one transaction, which waits for another process's lock and is whole or absent.

    A write within another is part of it.
    """

    def __init__(
        self, path: Path, *, check_stop: Callable[[], None] = lambda: None, is_the_only_choice: bool = False
    ) -> None:
        self.path, self._or_another = path, "" if is_the_only_choice else " Or choose another with --db."
        self.check_stop = check_stop
        """Called while waiting for a lock."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.exists() and (not path.is_file() or (path.stat().st_size and not is_database(path))):
                raise StorageError(f"{path} exists and is not a database. Choose another with --db.")
        except OSError as error:
            raise StorageError(f"{path} cannot be made: {error.strerror}. Choose another with --db.") from error
        # SQLite would give its side files the database's mode, and they would stay read-only after that has changed.
        files = [Path(f"{path}{ending}") for ending in ("", "-wal", "-shm")]
        if read_only := [str(file) for file in files if file.exists() and not os.access(file, os.W_OK)]:
            raise StorageError(
                f"{path} cannot be written. Make writable what is read-only: {listed(read_only)}.{self._or_another}"
            )
        self._patiently(self._open)
        self._absolute = path.resolve()
        self._identities = self._files_now()
        self._loss: str | None = None
        self.saved_in: Path | None = path
        """The file that holds what was written. None if it is gone."""

    def _open(self) -> None:
        with closing(sqlite3.connect(sqlite_uri(self.path), uri=True, timeout=1)) as plain:
            tables = {name for (name,) in plain.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
            old = plain.execute("PRAGMA user_version").fetchone()[0] < _OLDEST_SCHEMA
            if tables and ("runs" not in tables or (old and plain.execute("SELECT 1 FROM runs").fetchone())):
                raise StorageError(
                    f"{self.path} belongs to another program or to an old QCoDeS, and writing to it would change "
                    "what is there. Choose another with --db."
                )
            # Large pages halve the time to write a block of photons. They take effect in a new file only.
            plain.execute("PRAGMA page_size = 16384")
            plain.execute("PRAGMA journal_mode = WAL")
        self.connection = connect(sqlite_uri(self.path).removeprefix("file:"))
        self.connection.execute("PRAGMA busy_timeout = 500")

    def write(self, action: Callable[[], _Result]) -> _Result:
        if self.connection.atomic_in_progress:
            return action()
        self._refuse_a_lost_file(before_writing=True)

        def transaction() -> _Result:
            # QCoDeS's own `atomic` takes the lock late, where SQLite may refuse it without waiting.
            self.connection.execute("BEGIN IMMEDIATE")
            self.connection.atomic_in_progress = True
            try:
                with self.connection:
                    return action()
            finally:
                self.connection.atomic_in_progress = False

        result = self._patiently(transaction)
        self._refuse_a_lost_file(before_writing=False)
        return result

    def _files_now(self) -> tuple[int | None, int | None]:
        return _identity(self._absolute), _identity(Path(f"{self._absolute}-wal"))

    def _refuse_a_lost_file(self, *, before_writing: bool) -> None:
        """SQLite goes on writing to a file that has been deleted or replaced, and reports success."""
        if self._loss is None:
            main, wal = self._files_now()
            if main != self._identities[0]:
                # What is in hand is written first, so that the rescue has it too.
                self._loss = None if before_writing else self._rescue()
            elif wal != self._identities[1]:
                self._loss = (
                    f"{self.path}-wal was deleted while it was being written. Copying or reading the database as a "
                    "plain file, from the process that runs the experiment, can cause that."
                )
        if self._loss:
            raise StorageError(self._loss)

    def _rescue(self) -> str:
        """The open connection still has everything."""
        lost = f"{self.path} was deleted, moved or replaced while it was being written, perhaps by a sync program."
        spare = self._absolute.with_stem(f"{self._absolute.stem}-rescued-{datetime.now():%Y%m%d-%H%M%S}")
        try:
            spare.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(sqlite_uri(spare), uri=True)) as copy:
                self.connection.backup(copy)
        except (OSError, sqlite3.Error) as error:
            self.saved_in = None
            return f"{lost} What it held could not be rescued: {error}."
        self.saved_in = spare
        return f"{lost} All that it held is now in {spare}."

    def _patiently(self, action: Callable[[], _Result]) -> _Result:
        deadline = time.perf_counter() + LOCK_WAIT_S
        while True:
            try:
                return action()
            except (sqlite3.Error, RuntimeError) as error:
                cause: BaseException = error
                while cause.__cause__ is not None:
                    cause = cause.__cause__
                if not isinstance(cause, sqlite3.Error) and cause is not error:
                    raise cause from None
                if "locked" not in str(cause) or time.perf_counter() > deadline:
                    remedy = _remedy(cause, self._or_another)
                    raise StorageError(f"{self.path} cannot be written: {str(cause).rstrip('.')}. {remedy}") from error
            self.check_stop()
            time.sleep(0.05)

    def create(
        self,
        name: str,
        *,
        experiment: str,
        simulated: bool,
        parameters: InterDependencies_,
        metadata: Mapping[str, Any],
        parent_guid: str | None = None,
    ) -> DataSet:
        """A started dataset. Its name and its sample say so if it is simulated."""
        sample = "simulated" if simulated else "bench"

        def create() -> DataSet:
            for index in _INDEXES:
                self.connection.execute(index)
            query = "SELECT max(exp_id) FROM experiments WHERE name = ? AND sample_name = ?"
            exp_id = self.connection.execute(query, (experiment, sample)).fetchone()[0]
            exp_id = exp_id or new_experiment(experiment, sample, conn=self.connection).exp_id
            dataset = DataSet(
                conn=self.connection,
                exp_id=exp_id,
                name=f"{name} (simulated)" if simulated else name,
                metadata={**metadata, "qcp_simulated": int(simulated)},
                in_memory_cache=False,
            )
            self._add_the_columns_at_once(dataset.table_name, parameters)
            parents = [{"tail": parent_guid, "edge_type": "follows"}] if parent_guid else []
            dataset.prepare(snapshot={}, interdeps=parameters, parent_datasets=parents)
            return dataset

        with _results_in_the_main_file():
            return self.write(create)

    def _add_the_columns_at_once(self, table: str, parameters: InterDependencies_) -> None:
        """QCoDeS would add them one by one, and for each SQLite reads the description of every run again."""
        if self.connection.execute(f'PRAGMA table_info("{table}")').fetchall():
            columns = "".join(f', "{one.name}" {one.type}' for one in new_to_old(parameters).paramspecs)
            self.connection.execute(f'DROP TABLE "{table}"')
            self.connection.execute(f'CREATE TABLE "{table}" (id INTEGER PRIMARY KEY{columns})')

    def create_curves(
        self,
        name: str,
        *,
        against: Sequence[str],
        columns: Sequence[str],
        post_selected: bool = False,
        **description: Any,
    ) -> DataSet:
        """A small dataset of plain numbers, which plottr can draw. Its labels say so if it is post-selected."""
        axes = tuple(ParamSpecBase(axis, "numeric") for axis in against)
        remark = " (post-selected)" if post_selected else ""
        curves = [column for column in columns if column not in against]
        tree = {ParamSpecBase(curve, "numeric", label=curve + remark): axes for curve in curves}
        metadata = {"qcp_kind": name.split()[0], "qcp_post_selected": int(post_selected)}
        return self.create(name, parameters=InterDependencies_(dependencies=tree), metadata=metadata, **description)

    def store_curves(
        self, name: str, *, against: Sequence[str], rows: Sequence[Mapping[str, float]], **description: Any
    ) -> DataSet:
        dataset = self.create_curves(name, against=against, columns=list(rows[0]), **description)
        self.write(lambda: dataset.add_results(rows))
        self.write(dataset.mark_completed)
        return dataset

    def checkpoint(self) -> None:
        """Move the -wal file's content into the database, as far as readers allow, so that a plain copy is whole."""
        with suppress(sqlite3.Error):
            self.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self.checkpoint()
        self.connection.close()


def _identity(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


@contextmanager
def _results_in_the_main_file() -> Iterator[None]:
    """From QCoDeS 0.62, a user's qcodesrc.json can send each new dataset's results to a file of their own."""
    settings, key = qcodes.config["dataset"], "raw_data_backend"
    theirs = settings.get(key)
    if theirs is not None:
        settings[key] = "sqlite_main_db"
    try:
        yield
    finally:
        if theirs is not None:
            settings[key] = theirs


def _remedy(error: BaseException, or_another: str) -> str:
    cause = str(error)
    if "QCoDeS is configured" in cause or "GUID" in cause:
        return "That setting is in a qcodesrc.json, in this folder or in your home folder. Correct it there."
    if "locked" in cause:
        return f"Another program has held it for {LOCK_WAIT_S:g} s: close that program."
    if "full" in cause or "I/O" in cause:
        return "Free some space on the disk."
    if "malformed" in cause or "not a database" in cause:
        return f"The file is damaged: keep it as it is.{or_another}"
    return f"Check that the file and its folder are not read-only.{or_another}"
