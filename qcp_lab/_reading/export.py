"""From a run to a table of its photons, or of its trials."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qcp_protocols import InputError

from .._analysis.evaluate import evaluate
from .._analysis.guesses import TRIAL_COLUMNS, by_trial
from .._analysis.result import RunResult, analysis_of
from .._config.loading import ConfigLike
from .._photon_tables.writer import write_photon_table, write_trial_table
from .._storage.reader import LogReader, StoredRun, logs_kept_open, read_log
from .._storage.records import record_from_log
from .choice import Choice
from .reading import TABLE_SUFFIXES, read_runs


def export(
    database: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    run_id: int | None = None,
    per_trial: bool = False,
    config: ConfigLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> RunResult:
    """Write one run, by default the latest, with a row for each photon: as CSV, TSV or xlsx, by the name's ending.

    With `per_trial` there is a row for each trial instead, as in `RunResult.by_trial`. That works on a photon table
    or time tags too, and takes `config` and `overrides` as `analyze` does.
    """
    source = Path(database)
    if per_trial:
        choice = Choice(run_ids=[] if run_id is None else [run_id], only_latest=True)
        (reading,) = read_runs([source], choice, config=config, overrides=overrides or {}).readings
        result = evaluate(reading.record, level=reading.level, with_diagnosis=False, prior=reading.prior)
        blocks = by_trial(reading.record, is_believed=result.agrees is not False)
        remarks = list(_remarks(result))
        write_trial_table(Path(output), reading.record, TRIAL_COLUMNS, blocks, source=source, remarks=remarks)
        return result
    if config or overrides:
        raise InputError("A photon table holds a run as it was taken, so --config and --set need --per-trial.")
    with read_log(source) as log:
        return _export_photons(log, log.runs(run_id)[-1], Path(output))


def export_runs(
    database: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    run_ids: Sequence[int] = (),
    per_trial: bool = False,
    config: ConfigLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> dict[Path, RunResult]:
    """Write these runs, or else all, to a folder: one CSV file each, as `export` does. `analyze` reads that folder."""
    target = Path(folder)
    if target.is_file() or (target.suffix.lower() in TABLE_SUFFIXES and not target.is_dir()):
        raise InputError(f"Several runs need a folder, and {target} names a file. Give a folder as --output.")
    with logs_kept_open(), read_log(Path(database)) as log:
        runs = [log.runs(run_id)[0] for run_id in run_ids] or log.runs()
        files = {target / f"{Path(database).stem}-{run.parts[0].run_id:04}.csv": run for run in runs}
        if not (per_trial or config or overrides):
            return {file: _export_photons(log, run, file) for file, run in files.items()}
        options: dict[str, Any] = {"per_trial": per_trial, "config": config, "overrides": overrides}
        return {file: export(database, file, run_id=run.parts[0].run_id, **options) for file, run in files.items()}


def _export_photons(log: LogReader, run: StoredRun, output: Path) -> RunResult:
    record = record_from_log(log, run)
    write_photon_table(output, record, log.photons(run), source=log.path)
    return evaluate(record, level=run.config["analysis"]["level"], with_diagnosis=False)


def _remarks(result: RunResult) -> Iterator[str]:
    """With no comma, so that a spreadsheet keeps each in one cell."""
    if result.agrees is False:
        yield "The data disagree with the bench as it is believed to be. So no confidence is given."
    if analysis_of(result).skips_strings:
        yield "The sequencer skipped strings that began while it was busy. So trial 7 need not be string 7."
