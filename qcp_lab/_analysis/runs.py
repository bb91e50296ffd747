"""Several runs together: what was left out, and how each is called."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from qcp_protocols import InputError

from .._files.words import listed
from .._records.origin import Exclusion, Origin
from .calculated import ReadingsResult
from .result import RunResult, analysis_of

_SHORTEST_SPAN = 5


class Runs(list[RunResult]):
    """A list of results. `excluded` holds the runs that were left out, and `notes` what holds for the whole list."""

    def __init__(self, results: Iterable[RunResult] = ()) -> None:
        super().__init__(results)
        self.excluded: list[Exclusion] = []
        self.notes: list[str] = []
        self.readings: list[ReadingsResult] = []
        """What was calculated from sheets of readings. It is no run, and is never pooled with one."""

    @property
    def not_chosen(self) -> int:
        """The number of other runs in the same files, apart from the excluded ones."""
        usable = {key for origin in _origins(self) for key in origin.usable}
        return len(usable - {analysis_of(run).record.key for run in self})


def _origins(runs: Iterable[RunResult]) -> list[Origin]:
    return list(filter(None, dict.fromkeys(analysis_of(run).record.origin for run in runs)))


def as_runs(results: RunResult | Sequence[RunResult]) -> Runs:
    """Any slice, choice or sum of such lists still knows what was excluded from its files."""
    runs = Runs([results] if isinstance(results, RunResult) else results)
    if not all(isinstance(run, RunResult) for run in runs):
        raise InputError("Give the runs themselves. To have them pooled, add pool=True.")
    taken = {analysis_of(run).record.key for run in runs}
    excluded = {key: one for origin in _origins(runs) for key, one in origin.excluded.items() if key not in taken}
    runs.excluded = list(excluded.values())
    if isinstance(results, Runs):
        runs.notes, runs.readings = results.notes, results.readings
        if not runs:
            runs.excluded = results.excluded
    return runs


class Labels:
    """A run is called by its id. Where there are several files, the file's name comes first."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        files = {one.file for one in (*runs, *runs.excluded) if one.file}
        names = {file: Path(file).name for file in files}
        self._files = names if len(set(names.values())) == len(files) else {file: file for file in files}

    def of(self, run: RunResult | Exclusion) -> str:
        file = self._files.get(run.file or "", run.name)
        if run.run_id is None:
            return file
        return f"{file}:{run.run_id}" if len(self._files) > 1 else str(run.run_id)

    def some(self, runs: Sequence[RunResult], *, capital: bool = True) -> str:
        """`Run 3`, `Runs 3, 5 and 9 to 21`, or `All runs`. A span stands for the runs of this list that lie in it."""
        text = "all runs"
        if len(runs) == 1 or len(runs) < len(self._runs) or self._runs.excluded:
            text = f"run{'s' if len(runs) > 1 else ''} {listed(self._spans(runs))}"
        return text[0].upper() + text[1:] if capital else text

    def _spans(self, runs: Sequence[RunResult]) -> Iterator[str]:
        for (is_meant, _), group in itertools.groupby(self._runs, key=lambda run: (run in runs, run.file)):
            span = list(group) if is_meant else []
            ids = [run.run_id or 0 for run in span]
            if len(span) >= _SHORTEST_SPAN and ids == sorted(ids):
                yield f"{self.of(span[0])} to {self.of(span[-1])}"
            else:
                yield from map(self.of, span)


def grouped(runs: Iterable[RunResult], texts_of: Callable[[RunResult], Iterable[str]]) -> dict[str, list[RunResult]]:
    """Each text once, with the runs that it holds for."""
    groups: dict[str, list[RunResult]] = {}
    for run in runs:
        for text in dict.fromkeys(texts_of(run)):
            groups.setdefault(text, []).append(run)
    return groups


_TRAITS: dict[str, Callable[[RunResult], str]] = {
    "{}": lambda run: "with feed-forward" if run.feed_forward else "without feed-forward",
    "of the {} strategy": lambda run: run.strategy,
    "at n = {}": lambda run: str(run.n),
    "at c = {}": lambda run: f"{run.overlap:g}",
    "on the {} layout": lambda run: run.layout,
    "of the {} schedule": lambda run: str(run.schedule),
    "named {}": lambda run: run.name,
    "begun at {} UTC": lambda run: (run.started or "an unknown time")[:19].replace("T", " "),
}


def described(some: Sequence[RunResult], runs: Sequence[RunResult]) -> str:
    """For a paper, which knows no ids: `the runs at n = 8`, by as few traits as pick just these out."""
    if len(some) == len(runs) > 1:
        return "all runs"
    for size in range(1, 4):
        for traits in itertools.combinations(_TRAITS.items(), size):
            values = [list(dict.fromkeys(map(value, some))) for _, value in traits]
            fitting = [
                run for run in runs if all(value(run) in of for (_, value), of in zip(traits, values, strict=True))
            ]
            if len(fitting) == len(some) and sum(map(len, values)) <= size + 2:
                words = (form.format(" or ".join(of)) for (form, _), of in zip(traits, values, strict=True))
                return f"the {'runs' if len(some) > 1 else 'run'} {listed(words)}"
    return f"{len(some)} of the {len(runs)} runs"
