"""Knowing a database without opening it.

On POSIX, closing a file drops every lock that the process has on it, SQLite's too. Another process then takes itself
for the last user, and deletes the -wal file under a running writer. So only SQLite may open a database or its index.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

A_LABS_OWN_DATASET = (
    "To fit a scan of your own, save it from QCoDeS with "
    '`load_by_id(ID).to_pandas_dataframe().to_csv("scan.csv")`, and give that file to `qcp-lab fit-scan`.'
)
A_DATABASE = f"a database. `qcp-lab analyze` reads the runs of qcp-lab in it. {A_LABS_OWN_DATASET}"
_SIGNATURE = b"SQLite format 3\0"


def sqlite_uri(path: Path) -> str:
    """Escaped, because SQLite would end the name at a # or a ?."""
    uri = path.resolve().as_uri()
    # A Windows share comes as file://server/…, and SQLite wants its server as part of the path.
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def is_database(path: Path) -> bool:
    """A damaged one counts. A file that is missing, empty or unreadable does not."""
    try:
        if not path.is_file() or path.stat().st_size < len(_SIGNATURE) or is_an_index(path):
            return False
        with closing(sqlite3.connect(f"{sqlite_uri(path)}?immutable=1", uri=True)) as connection:
            connection.execute("PRAGMA schema_version")
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
            return error.sqlite_errorcode == sqlite3.SQLITE_CORRUPT
        # Nobody can be writing to what SQLite refuses.
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False
    return True


def is_an_index(path: Path) -> bool:
    """The -shm file beside a database, which holds its writer's locks."""
    return path.name.endswith("-shm") and path.with_name(path.name.removesuffix("-shm")).exists()
