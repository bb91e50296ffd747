"""Whether a run is still being written. The system drops the writer's lock however its process ends."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .._files.errors import StorageError


def _lock_path(database: Path, sweep: str) -> Path:
    database = database.resolve()
    return database.with_name(f"{database.name}.{''.join(filter(str.isalnum, sweep))[:12]}.lock")


@contextmanager
def writing(database: Path, sweep: str) -> Iterator[None]:
    path = _lock_path(database, sweep)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path).acquire(timeout=1)
    except Timeout as error:
        raise StorageError(f"This run in {database} is still going on in another process.") from error
    except OSError as error:
        raise StorageError(
            f"{path.parent} cannot be written to: {error.strerror}. Choose another with --db."
        ) from error
    try:
        with lock:
            yield
    finally:
        with suppress(OSError):
            path.unlink()


def live_sweeps(database: Path) -> list[str]:
    """How the id of each begins. This opens no database."""
    database = database.resolve()
    locked = [lock.name.split(".")[-2] for lock in database.parent.glob(f"{glob.escape(database.name)}.*.lock")]
    return [sweep for sweep in sorted(locked) if is_live(database, sweep)]


def is_live(database: Path, sweep: str) -> bool:
    path = _lock_path(database, sweep)
    try:
        if path.exists():
            with FileLock(path, timeout=0.1):
                pass
    except Timeout:
        return True
    except OSError:
        pass
    return False
