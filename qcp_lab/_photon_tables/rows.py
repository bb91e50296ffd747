"""A photon table's rows, in blocks of whole trials.

Some things only the whole table shows: its comments, what a comma means, the order of its rows. So its text is read
once into a temporary file of codes, which can be gone through again quickly.
"""

import itertools
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, get_args

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Outcomes
from qcp_protocols.theory import CLICK_OF, LOST, MAX_N, MULTI, OUTCOME_LABELS

from .._config.analysis import AnalysisConfig
from .._config.analysis import Column as ColumnName
from .._files.columns import Column, columns_of, data_rows, find_header, require_header
from .._files.errors import StorageError
from .._files.numbers import spellings, tidy
from .._files.sheet import MAX_MB, Sheet, read_sheet, says_simulated
from .._files.text import Progress, refuse_if_larger
from .comments import is_ours
from .events import Events

BLOCK_ROWS = 1 << 18
_STATED, _STATED_CELLS = ("overlap", "n", "simulated"), 100
_IN_MEMORY_BYTES = 32 << 20
_A_DETECTOR = MULTI + 1
"""In place of an outcome, for a click of the detector `conclusive`."""
_REQUIRED = ("trial", "position", "outcome")
_SPELLINGS = {"zero": "0", "0.0": "0", "0,0": "0", "φ": "phi", "ϕ": "phi", "ɸ": "phi", "inconclusive": "i"}
_CODES = {label.lower(): code for code, label in enumerate(OUTCOME_LABELS)} | {"conclusive": _A_DETECTOR}
_ADVICE = " If your headers differ, give them in analysis.columns. If these are time tags, give analysis.tags."


@contextmanager
def read_rows(
    path: Path, sheet_name: str | None, analysis: AnalysisConfig, progress: Progress | None = None
) -> Iterator["Rows"]:
    try:
        with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as spool:
            yield Rows(path, sheet_name, analysis, spool, progress)
    except OSError as error:
        raise StorageError(f"{path} is so long that reading it needs temporary space: {error}.") from error


class Rows:
    def __init__(
        self, path: Path, sheet_name: str | None, analysis: AnalysisConfig, spool: IO[bytes], progress: Progress | None
    ) -> None:
        self._analysis, self._spool = analysis, spool
        wanted = {name: analysis.columns.get(name, name) for name in get_args(ColumnName)}
        wanted |= {name: name for name in _STATED if name not in wanted.values()}
        # Where there is no column of outcomes, one of detectors may stand for it.
        choices = [wanted, wanted | {"outcome": analysis.columns.get("outcome", "detector")}]

        def headers_of(sheet: Sheet) -> dict[str, str] | None:
            return next((headers for headers in choices if find_header(sheet, headers, _REQUIRED)), None)

        self.sheet = read_sheet(path, name=sheet_name, wanted=lambda one: bool(headers_of(one)), progress=progress)
        wanted = headers_of(self.sheet) or wanted
        required = list(dict.fromkeys([*_REQUIRED, *analysis.columns]))
        if not find_header(self.sheet, wanted, required):
            _refuse_our_other_files(path, self.sheet)
        header = require_header(self.sheet, wanted, required, _ADVICE)
        self.headers = {name: wanted[name] for name in header.places}
        """Of the columns that were found."""
        self.titles = header.titles
        self.comments = [text for _, cells in header.titles if says_simulated(text := " ".join(cells))]
        self.stated: dict[str, set[str]] = {name: set() for name in _STATED if name in header.places}
        """Some of the cells of any column that says what the experiment was."""
        self._spellings: dict[str, list[str]] = {name: [] for name in header.places}
        self._blocks = 0
        data = data_rows(self.sheet, header, self._keep_if_ours)
        while block := columns_of(self.sheet, itertools.islice(data, BLOCK_ROWS), header.places):
            for name, column in block.items():
                self._spellings[name] = spellings(self._spellings[name] + column.cells)
            for name, seen in self.stated.items():
                seen.update(block[name].cells[: max(_STATED_CELLS - len(seen), 0)])
            pickle.dump({name: (column.lines, column.cells, column.codes) for name, column in block.items()}, spool)
            self._blocks += 1
        marks = [f"simulated: {cell}" for cell in self.stated.pop("simulated", ()) if cell.strip()]
        self.comments += marks if all(map(says_simulated, marks)) else []
        self.columns = {name for name, seen in self._spellings.items() if name in _REQUIRED or "".join(seen).strip()}
        self._is_in_order = self._has_its_trials_in_order()
        if not self._is_in_order:
            refuse_if_larger(path, MAX_MB, "a table whose rows are not in the order of their trials")

    def _keep_if_ours(self, comment: str) -> None:
        if is_ours(comment):
            self.comments.append(comment)

    def _has_its_trials_in_order(self) -> bool:
        last_trial = 0
        for columns in self.blocks():
            trials = columns["trial"].integers(0, 2**53)
            if (np.diff(trials, prepend=last_trial) < 0).any():
                return False
            last_trial = trials[-1]
        return True

    def survey(self, hypotheses: int) -> tuple[str, set[int]]:
        """What was done with most lost photons, and enough of the change points to show whether all are the same."""
        lost = repeated = 0
        change_points: set[int] = set()
        for events in self.trials(hypotheses):
            is_lost = events.outcome >= LOST
            lost += int(is_lost.sum())
            repeated += int((is_lost & ~events.last & (events.position == np.roll(events.position, -1))).sum())
            change_points |= {int(events.change_point.min()), int(events.change_point.max())}
        evident_rule = "inconclusive" if 2 * repeated < lost else "retry"
        return evident_rule, change_points

    def trials(self, hypotheses: int) -> Iterator[Events]:
        """The last trial of a block waits for the next, in which it may go on."""
        blocks = (self._events(columns, hypotheses) for columns in self.blocks())
        if not self._is_in_order:
            yield Events.joined(list(blocks)).in_order()
            return
        waiting: list[Events] = []
        for events in blocks:
            if whole := int(events.trial.searchsorted(events.trial[-1])):
                yield Events.joined([*waiting, events[:whole]]).in_order()
                waiting = []
            elif waiting and waiting[-1].trial[-1] != events.trial[0]:
                yield Events.joined(waiting).in_order()
                waiting = []
            waiting.append(events[whole:])
        yield Events.joined(waiting).in_order()

    def blocks(self) -> Iterator[dict[str, Column]]:
        self._spool.seek(0)
        for _ in range(self._blocks):
            yield {
                name: Column(self.headers[name], self.sheet, lines, cells, codes, self._spellings[name])
                for name, (lines, cells, codes) in pickle.load(self._spool).items()
                if name in self.columns
            }

    def _events(self, columns: dict[str, Column], hypotheses: int) -> Events:
        outcome, trial = _outcomes(columns["outcome"], self._analysis), columns["trial"].integers(0, 2**53)
        change_point, strength = columns.get("change_point"), columns.get("strength")
        return Events(
            trial=trial,
            change_point=change_point.integers(1, hypotheses) if change_point else np.zeros_like(trial),
            position=columns["position"].integers(1, min(hypotheses, MAX_N)),
            outcome=np.where(outcome == _A_DETECTOR, np.uint8(CLICK_OF["conclusive"]), outcome),
            is_a_click=outcome == _A_DETECTOR,
            strength=strength.numbers()[strength.codes] if strength else np.full(len(trial), np.nan),
            line=columns["trial"].lines,
        )


def _outcomes(column: Column, analysis: AnalysisConfig) -> Outcomes:
    names = _SPELLINGS | {tidy(code).casefold(): ours.lower() for code, ours in analysis.outcomes.items()}
    codes = [_CODES.get(names.get(word := tidy(cell).casefold(), word)) for cell in column.cells]
    column.refuse(
        [code is None for code in codes],
        lambda cell: (
            f"the outcome {cell!r} is none of {', '.join(OUTCOME_LABELS)}, and not the detector conclusive. "
            "Map your codes in analysis.outcomes."
        ),
    )
    return np.array(codes, np.uint8)[column.codes]


def _refuse_our_other_files(path: Path, sheet: Sheet) -> None:
    if path.suffix.lower() in (".yaml", ".yml"):
        raise InputError(f"{path} is a config, and holds no photons. Give the database of its runs, its log.database.")
    for column, kind in (("best_guess", "trials"), ("success_predicted", "results")):
        if find_header(sheet, {column: column}, [column]):
            raise InputError(f"{path} is a table of {kind}, and holds no photons. Give the file that it was made from.")
