"""Writes a run as a table, with a row for each photon or for each trial."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.theory import OUTCOME_LABELS

from .._files.output import write_table
from .._planning.plan import Plan
from .._records.photons import Photons
from .._records.record import Record
from .comments import write_comments


def write_photon_table(path: Path, record: Record, blocks: Iterable[Photons], *, source: Path) -> None:
    if not record.plan.strategy.follows_one_bit:
        raise InputError(
            f"A table cannot state the rule of the strategy {record.plan.strategy.name}. Keep the database."
        )
    header = ["trial", "change_point", "position", "strength", "outcome"]
    if not record.scored:
        header.remove("change_point")
    rows = itertools.chain.from_iterable(_rows(block, record.plan, header) for block in blocks)
    comments = ([line] for line in write_comments(record))
    write_table(
        path, itertools.chain(comments, [header], rows), source=source, at_least=int(record.tally.on_policy.sum())
    )


def _rows(photons: Photons, plan: Plan, header: list[str]) -> Iterator[Sequence[Any]]:
    columns: dict[str, Any] = photons.columns()
    columns["strength"] = np.array([float(f"{x:.10g}") for x in plan.strategy.strengths])[photons.setting]
    columns["outcome"] = np.array(OUTCOME_LABELS, object)[photons.outcome]
    return zip(*(columns[name].tolist() for name in header), strict=True)


def write_trial_table(
    path: Path,
    record: Record,
    header: Sequence[str],
    blocks: Iterable[Mapping[str, Any]],
    *,
    source: Path,
    remarks: Sequence[str],
) -> None:
    """One row a trial, with its confidence last. One that is not a number stays empty."""

    def rows() -> Iterator[Sequence[Any]]:
        yield [f"# A table of trials from qcp-lab{': SIMULATED data' if record.simulated else ''}"]
        yield [f"# post_selected: {str(record.post_selected).lower()}"]
        if record.plan.guard is not None:
            yield [f"# guard: {record.plan.guard}{' (chosen after the run)' if record.guard_chosen_after_run else ''}"]
        if record.excluded:
            yield ["# excluded: true"]
        if record.note:
            yield [f"# run_note: {quote(record.note)}"]
        yield from ([f"# {remark}"] for remark in remarks)
        yield header
        for block in blocks:
            for *whole, confidence in zip(*(block[name].tolist() for name in header), strict=True):
                yield [*whole, None if math.isnan(confidence) else round(confidence, 6)]

    write_table(path, rows(), source=source, at_least=int(record.tally.totals[0]))
