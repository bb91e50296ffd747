"""Compares any files of photons with the prediction."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts

from .._analysis.calculated import ReadingsResult, calculate
from .._analysis.evaluate import evaluate
from .._analysis.runs import Runs
from .._config.loading import ConfigLike, load_config
from .._files.sheet import Sheet
from .._files.text import Progress
from .._files.words import ranges_text
from .._planning.setup import load_setup
from .._records.origin import Origin
from .._records.ranges import only_trials
from .._records.record import Record
from .._sheets.reader import read_readings, sheet_of_readings
from .choice import Choice, When, moment
from .reading import TABLE_SUFFIXES, Contents, Reading, read_runs

# Two files with fewer trials may be the same by chance.
_TRIALS_TO_KNOW_A_COPY, _TRIALS_TO_COMPARE = 20, 200


def analyze(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    run_id: int | Sequence[int] | None = None,
    name: str | None = None,
    since: When | None = None,
    until: When | None = None,
    trials: tuple[int, int] | Sequence[tuple[int, int]] | None = None,
    config: ConfigLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    level: float | None = None,
    sheet: str | None = None,
    progress: Progress | None = None,
) -> Runs:
    """Compare the runs of one or more databases, photon tables or tag files with the prediction.

    A sheet of readings needs `config`, and gives no run, but the list's `readings`. A folder stands for its tables.
    Of a database, `run_id`, `name` (which may hold a `*`), `since` and `until` choose runs. An excluded run is left out
    unless its id is given. `trials` is the first and last trial to take of each run, or a list of such pairs.
    No run is taken twice.

    A database is held against the prediction stored with each run, unless `config` or `overrides` give another
    `bench`. A table needs `config` unless its comments give n and the overlap. Time tags always need it.
    The override `protocol.guard` scores any of them anew. `progress` is told the share of the work that is done.
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(one) for one in path]
    paths = [file for one in paths for file in _tables_in(one)]
    if not paths:
        raise InputError("There is no file to analyse.")
    if level is not None and not 0 < level < 1:
        raise InputError(f"The level is {level:g}, but it must lie between 0 and 1.")
    ranges = [(first, last) for first, last in np.reshape(() if trials is None else trials, (-1, 2)).tolist()]
    for first, last in ranges:
        if not 0 <= first <= last:
            raise InputError(f"The trials run from {first} to {last}, but the first cannot come after the last.")
    choice = Choice(
        run_ids=[] if run_id is None else np.atleast_1d(run_id).tolist(),
        name=name,
        since=moment(since, is_end=False),
        until=moment(until, is_end=True),
    )
    runs = Runs()
    sheets = {file: found for file in paths if (found := sheet_of_readings(file, sheet))}
    for found in sheets.values():
        runs.readings += _from_readings(found, config, overrides or {})
    paths = [file for file in paths if file not in sheets]
    if not paths:
        if ranges or not choice.is_of_all:
            raise InputError("A sheet of readings has no runs or trials to choose from.")
        return runs
    contents = read_runs(paths, choice, config=config, overrides=overrides or {}, sheet=sheet, progress=progress)
    runs.excluded = list(contents.excluded.values())
    readings = _each_once(contents, runs)
    usable = contents.not_chosen | {one.record.key for one in readings}
    origin = Origin(usable=frozenset(usable), excluded=contents.excluded)
    if not readings and not runs.excluded:
        asked = "date" if name is None else "name and date" if since or until else "name"
        raise InputError(f"No run has that {asked}. `qcp-lab list` shows the runs of a database.")
    if ranges:
        readings = _within(readings, runs, ranges)
    for done, one in enumerate(readings):
        if progress and len(readings) > 1:
            progress(done / len(readings))
        one.record.origin = origin
        runs.append(evaluate(one.record, level=level or one.level, with_diagnosis=True, prior=one.prior))
    return runs


def _from_readings(sheet: Sheet, config: ConfigLike | None, overrides: Mapping[str, Any]) -> list[ReadingsResult]:
    if config is None:
        raise InputError(f"{sheet.source} is a sheet of readings. Give the --config that it was made from.")
    setup = load_setup(load_config(config, overrides))
    return calculate(read_readings(sheet, setup), setup)


def _tables_in(path: Path) -> list[Path]:
    """A folder stands for its tables. Names that begin with . or ~ are drafts, and a spreadsheet's lock files."""
    if not path.is_dir():
        return [path]
    tables = [file for file in path.iterdir() if file.suffix.lower() in TABLE_SUFFIXES and file.name[0] not in ".~"]
    if not tables:
        raise InputError(f"{path} is a folder, and holds no table of photons. Give a file in it.")
    return sorted(tables)


def _each_once(contents: Contents, runs: Runs) -> list[Reading]:
    """Of two copies the longer one is kept. A run that is excluded in any file is excluded in all."""
    kept: list[Reading] = []
    first_photons = cache(_first_photons)
    for reading in (one for one in contents.readings if one.record.guid not in contents.excluded):
        twin = next((one for one in kept if _is_the_same_run(one.record, reading.record, first_photons)), None)
        if twin is None:
            kept.append(reading)
            continue
        best, spare = sorted([twin, reading], key=lambda one: -int(one.record.tally.totals[0]))
        best.record.excluded |= spare.record.excluded
        kept[kept.index(twin)] = best
        text = f"{spare.record.file} repeats data of {best.record.file}. They are counted once."
        if text not in runs.notes:
            runs.notes.append(text)
    return kept


def _is_the_same_run(one: Record, other: Record, first_photons: Callable[[Record], Counts]) -> bool:
    """A file with no GUID is known by its first trials, so a copy that was taken during the run is known too."""
    if one.guid and other.guid:
        return one.guid == other.guid
    if Path(str(one.file)).samefile(str(other.file)):
        return True
    trials = min(int(one.tally.totals[0]), int(other.tally.totals[0]), _TRIALS_TO_COMPARE)
    if trials < _TRIALS_TO_KNOW_A_COPY or (one.plan.n, one.plan.overlap) != (other.plan.n, other.plan.overlap):
        return False
    ours, theirs = first_photons(one), first_photons(other)
    shared = min(ours.shape[1], theirs.shape[1])
    return bool(np.array_equal(ours[:, :shared], theirs[:, :shared]))


def _first_photons(record: Record) -> Counts:
    photons = next(record.read_photons())[: _TRIALS_TO_COMPARE * record.plan.n]
    return np.array([photons.change_point, photons.position, photons.outcome], np.int64)


def _within(readings: list[Reading], runs: Runs, ranges: Sequence[tuple[int, int]]) -> list[Reading]:
    narrowed = [replace(one, record=only_trials(one.record, ranges)) for one in readings]
    if narrowed and not any(one.record.tally.totals[0] for one in narrowed):
        most = max(int(one.record.tally.totals[0]) for one in readings)
        raise InputError(f"No trial has a number from {ranges_text(ranges)}. The longest run has {most:,} trials.")
    for record in (one.record for one in narrowed if not one.record.tally.totals[0]):
        which = record.file if record.run_id is None else f"Run {record.run_id} of {record.file}"
        runs.notes.append(f"{which} has no trial in that range, and is left out.")
    return [one for one in narrowed if one.record.tally.totals[0]]
