"""What else was in the files that a run was read from, so that no choice of runs can hide it."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Exclusion:
    """A run that was left out because it is marked as excluded."""

    file: str
    run_id: int
    name: str
    note: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Origin:
    """Of all the runs of one analysis. Each run is known by its `Record.key`."""

    usable: frozenset[str]
    """The runs that are not excluded, whether or not they were chosen."""
    excluded: Mapping[str, Exclusion]
