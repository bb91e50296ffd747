"""What a sheet of readings gives, for people."""

import itertools
from collections.abc import Sequence

from .._analysis import calculated_cells as cells
from .._analysis.calculated import ReadingsResult
from .show import say, table


def show_readings(readings: Sequence[ReadingsResult]) -> None:
    for file, group in itertools.groupby(readings, key=lambda one: one.file):
        results = list(group)
        kind, *others = results[0].findings
        rows = cells.rate_rows(results)
        say(f"{file}: {kind.explanation}")
        table(list(rows[0]), [list(row.values()) for row in rows])
        say(*cells.on_the_overlaps(results), *(one.explanation for one in others if one.weight != "detail"))
