"""From a run to a table of its photons, or of its trials."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qcp_protocols import InputError

from .._analysis.evaluate import evaluate
from .._analysis.facts import skips_strings
from .._analysis.guesses import TRIAL_COLUMNS, by_trial
from .._analysis.result import RunResult
from .._config.loading import ConfigLike
from .._photon_tables.writer import write_photon_table, write_trial_table
from .._storage.reader import read_log
from .._storage.records import record_from_log
from .choice import Choice
from .reading import read_runs, refuse_missing_ids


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
        choice = Choice(run_ids=[] if run_id is None else [run_id], with_excluded=True)
        contents = read_runs(source, choice, config=config, overrides=overrides or {}, only_latest=True)
        refuse_missing_ids([source], choice, [contents])
        (reading,) = contents.readings
        result = evaluate(reading.record, level=reading.level, with_diagnosis=False, prior=reading.prior)
        blocks = by_trial(reading.record, is_believed=result.agrees is not False)
        write_trial_table(Path(output), reading.record, TRIAL_COLUMNS, blocks, source=source, remarks=_remarks(result))
        return result
    if config or overrides:
        raise InputError("A photon table holds a run as it was taken, so --config and --set need --per-trial.")
    with read_log(source) as log:
        run = log.runs(run_id)[-1]
        record = record_from_log(log, run)
        write_photon_table(Path(output), record, log.photons(run), source=source)
    return evaluate(record, level=run.config["analysis"]["level"], with_diagnosis=False)


def _remarks(result: RunResult) -> list[str]:
    """With no comma, so that a spreadsheet keeps each in one cell."""
    remarks = {
        "The data disagree with the bench as it is believed to be. So no confidence is given.": result.agrees is False,
        "The sequencer skipped strings that began while it was busy. So trial 7 need not be string 7.": skips_strings(
            result
        ),
    }
    return [text for text, holds in remarks.items() if holds]
