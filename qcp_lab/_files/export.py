"""From a database to the photon table."""

import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols._measurement import OUTCOME_LABELS

from .._analysis.evaluate import evaluate
from .._analysis.record import record_from_log
from .._analysis.result import RunResult
from .._photons import Photons
from .._plan import Plan
from .._storage.reader import read_log
from .comments import write_comments
from .output import write_table


def export(database: str | os.PathLike[str], output: str | os.PathLike[str], *, run_id: int | None = None) -> RunResult:
    """Write one run, by default the latest, with a row for each photon: as CSV, TSV or xlsx, by the name's ending."""
    with read_log(Path(database)) as log:
        run = log.runs(run_id)[-1]
        record = record_from_log(log, run)
        header = ["trial", *["change_point"][: record.scored], "position", "strength", "outcome"]
        rows = itertools.chain.from_iterable(_rows(block, run.plan, header) for block in log.photons(run))
        comments = ([line] for line in write_comments(record))
        write_table(Path(output), itertools.chain(comments, [header], rows), source=Path(database))
    return evaluate(record, level=run.config["analysis"]["level"], with_diagnosis=False)


def _rows(photons: Photons, plan: Plan, header: list[str]) -> Iterator[Sequence[Any]]:
    columns: dict[str, Any] = photons.columns()
    columns["strength"] = np.array([float(f"{x:.10g}") for x in plan.setting_strengths])[photons.setting]
    columns["outcome"] = np.array(OUTCOME_LABELS, object)[photons.outcome]
    return zip(*(columns[name].tolist() for name in header), strict=True)
