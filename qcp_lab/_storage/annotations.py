"""A user's note on a run, and its exclusion. Both are QCoDeS metadata, and no photon is touched."""

import logging
import os
from contextlib import closing
from pathlib import Path

from qcodes.dataset.sqlite.queries import add_data_to_dynamic_columns

from qcp_protocols import InputError

from .._files.words import printable
from .database import Database
from .format import CROSS, NOTE, TAG
from .listing import RunEntry, entry_of
from .reader import read_log


def note(
    database: str | os.PathLike[str], run_id: int, text: str | None = None, *, exclude: bool | None = None
) -> RunEntry:
    """Annotate a run, exclude it from analyses, or both. Returns its entry as it then is.

    `text` replaces the run's note, and an empty one removes it. `exclude=True` crosses the run out, as plottr would,
    and `exclude=False` takes it back in.
    """
    path = Path(database)
    with read_log(path) as log:
        (run,) = log.runs(run_id)
    first = run.parts[0].run_id
    changes = [] if text is None else [(first, {NOTE: _storable(text)})]
    if exclude:
        changes.append((first, {TAG: CROSS}))
    elif exclude is not None:
        changes += [(crossed, {TAG: ""}) for crossed in run.crossed_out]
    if changes:
        _store(path, changes)
    if text is not None and run.note not in ("", _storable(text)):
        logging.getLogger(__name__).warning("Before, the note of run %d was: %s", first, printable(run.note))
    with read_log(path) as log:
        return entry_of(log.runs(run_id)[0])


def _store(path: Path, changes: list[tuple[int, dict[str, str]]]) -> None:
    with closing(Database(path, is_the_only_choice=True)) as opened:

        def all_at_once() -> None:
            for run_id, metadata in changes:
                add_data_to_dynamic_columns(opened.connection, run_id, metadata)

        opened.write(all_at_once)


def _storable(text: str) -> str:
    try:
        text.encode("utf-8")
    except UnicodeEncodeError as error:
        raise InputError("The note has bytes that are not text. Check the terminal's encoding.") from error
    return text.strip()
