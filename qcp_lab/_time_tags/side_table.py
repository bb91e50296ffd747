"""A table of the true change points, with a row for each trial of a tag file."""

from pathlib import Path

import numpy as np

from qcp_protocols.arrays import Counts

from .._files.columns import Column, find_header, read_columns
from .._files.numbers import counts_up
from .._files.sheet import MAX_MB, read_sheet
from .._files.text import refuse_if_larger

_HEADERS = {"trial": "trial", "change_point": "change_point"}


def read_change_points(path: Path, hypotheses: int) -> tuple[Counts, str]:
    """In the order of the trials, and a sentence on how they were read."""
    refuse_if_larger(path, MAX_MB, "a side table")
    sheet = read_sheet(path, wanted=lambda sheet: find_header(sheet, _HEADERS, ["change_point"]) is not None)
    columns = read_columns(sheet, _HEADERS, ["change_point"])
    change_points = columns["change_point"].integers(1, hypotheses)
    how = f"The {len(change_points):,} change points of {path.name} are taken in the order of"
    if "trial" not in columns:
        _refuse_if_sorted_otherwise(columns["change_point"])
        return change_points, f"{how} its rows."
    numbers = columns["trial"].integers(0, 2**53)
    order = np.argsort(numbers, kind="stable")
    if len(out_of_step := order[1:][np.diff(numbers[order]) != 1]):
        row = out_of_step[0]
        raise sheet.error(int(columns["trial"].lines[row]), f"trial {numbers[row]} is a duplicate, or follows a gap.")
    return change_points[order], f"{how} its column trial."


def _refuse_if_sorted_otherwise(change_points: Column) -> None:
    """As shown by a column of any name that numbers the rows, but not in their order."""
    sheet, lines = change_points.sheet, set(change_points.lines.tolist())
    rows = [cells for line, cells in sheet.rows() if line in lines]
    for place, column in enumerate(zip(*rows, strict=False)):
        cells = [cell.strip() for cell in column]
        is_another = cells != [change_points.cells[code].strip() for code in change_points.codes]
        if is_another and not counts_up(cells) and counts_up(sorted(cells, key=lambda cell: (len(cell), cell))):
            raise sheet.error(
                min(lines),
                f"column {place} seems to number the trials, and the rows are not in its order. "
                "Give it the header `trial`.",
            )
