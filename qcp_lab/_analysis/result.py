"""What a user gets of a run: a flat front of its analysis, with its findings and its tables."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qcp_protocols.theory import NO_TILT

from .._records.corrections import Correction
from .._records.record import Record
from .._records.tally import Violation
from . import tables
from .answer import answer
from .cause_wording import drift_text
from .facts import Fact, facts_of
from .finding import Finding, paragraph
from .guesses import TRIAL_COLUMNS, by_trial
from .lock import LockNumbers
from .numbers import Analysis, Experiment, Judgement, Measured, Rates, RunCounts
from .overlap import MeasuredOverlap
from .run_findings import findings_of, notes

if TYPE_CHECKING:
    import pandas as pd

_OF_A_RATE = ("measured", "low", "high", "predicted")


@dataclass(frozen=True, kw_only=True, eq=False)
class RunResult(Judgement, Rates, RunCounts, Experiment):
    """The result of one run. Its attributes are the keys of a run in `--json`, which docs/json.md explains."""

    run_id: int | None
    guid: str | None
    name: str
    file: str | None
    started: str | None
    note: str
    excluded: bool
    trial_range: tuple[int, int] | None
    trial_ranges: list[tuple[int, int]]
    status: str
    overlap_predicted: float
    overlap_measured: MeasuredOverlap | None
    schedule: str | None
    guard_chosen_after_run: bool
    prediction_chosen_after_run: bool
    balance_detectors: bool
    target: int | None
    aborted: int
    alarms: list[str]
    calibration_warnings: list[str]
    first_violations: list[Violation]
    setting_changes: int | None
    order_drawn: bool
    heralds_ignored: int
    heralds_paused: int
    latency: dict[str, Any] | None
    lock: LockNumbers | None
    fault_count: int
    faults: list[tuple[str, str]]
    bench_time_s: float | None
    estimated_bench_time_s: dict[str, float] | None = None
    # The constructor is released, so later fields need defaults.
    confirm: int = 0
    tilt_deg: dict[str, float] = field(default_factory=NO_TILT._asdict)
    tuned: list[str] = field(default_factory=list)
    wrong_costs: float | None = None
    score: Measured | None = None
    used: dict[str, Any]
    provenance: dict[str, Any]
    _analysis: Analysis = field(repr=False)

    @property
    def _record(self) -> Record:
        return self._analysis.record

    @property
    def findings(self) -> list[Finding]:
        """The answer, then the problems, caveats and details. Each has a `weight`, `statement` and `explanation`."""
        return findings_of(self._analysis)

    @property
    def finding(self) -> str:
        """What the result means, in a sentence or two."""
        return paragraph(answer(self._analysis))

    @property
    def notes(self) -> list[str]:
        """What else a reader must know: post-selection, aborted trials, drift, faults."""
        return [one.explanation for one in notes(self._analysis)]

    @property
    def facts(self) -> dict[str, Fact]:
        """What is known of the run, each with its error and its basis."""
        return facts_of(self._analysis)

    def by_change_point(self) -> "pd.DataFrame":
        """For each k: the counts, D(k) and the wrong-verdict rate with their intervals, and the predictions.

        Where the run has a balanced P_s, the columns that begin with `balanced_` give the same for balanced detectors.
        """
        columns = tables.by_change_point(self._record)
        if self.balanced:
            leading = tables.leading_by_change_point([self._record], [self.balanced.method], len(columns["trials"]))
            columns |= {f"balanced_{name}": leading[name] for name in leading if name.endswith(_OF_A_RATE)}
        return _frame(columns)

    def by_trial(self) -> "pd.DataFrame":
        """For each trial: `change_point` and `verdict` (0 for unknown or none), a `best_guess` and its `confidence`.

        The confidence is the guess's probability on the bench as it is believed to be, with uniform change points.
        There is none where the data disagree with that belief.
        This reads the run's file again.
        """
        blocks = list(by_trial(self._record, is_believed=self.agrees is not False))
        return _frame({name: np.concatenate([block[name] for block in blocks] or [[]]) for name in TRIAL_COLUMNS})

    def by_photon(self) -> "pd.DataFrame":
        """For each photon: `trial`, `change_point` (0 for unknown), `position`, `strength` and `outcome`.

        This reads the run's file again, and takes about 40 bytes of memory a photon.
        """
        return tables.photons(self._record)

    def responses(self) -> "pd.DataFrame":
        """For each strength, state and outcome: the measured share beside the predicted one."""
        return _frame(tables.responses(self._record))

    def drift(self) -> "pd.DataFrame":
        """P_s and the wrong rate over successive stretches of the run."""
        return _frame(tables.drift(self._record))

    def blocks(self) -> "pd.DataFrame":
        """For each block of one of our own runs: its time, each detector's share of the events, and the count rates."""
        return _frame(tables.blocks(self._record))

    def corrections(self) -> "pd.DataFrame":
        """For each correction of the phase: `time_s`, `error_deg`, `volts`, `fringes` stepped back, `seconds`."""
        rows = self._record.corrections()
        return _frame({name: [getattr(row, name) for row in rows] for name in Correction._fields})

    def confusion(self) -> "pd.DataFrame":
        """Trials by true change point (rows) and verdict (columns; 0 is inconclusive). Binned beyond n = 128."""
        import pandas as pd

        tally = self._record.tally
        labels = [0, *range(1, tally.plan.hypotheses + 1, tally.confusion_width)]
        rows, columns = pd.Index(labels, name="change_point"), pd.Index(labels, name="verdict")
        frame = pd.DataFrame(tally.confusion, rows, columns)
        return frame.iloc[1:] if self._record.scored else frame.iloc[:1]

    def to_json(self) -> dict[str, Any]:
        values = plain_fields(self)
        for entry, cause in zip(values["diagnosis"], self.diagnosis, strict=True):
            entry["text"] = cause.text
        for entry, drift in zip(values["drifts"], self.drifts, strict=True):
            entry["text"] = drift_text(drift)
        return values | {
            "finding": self.finding,
            "notes": self.notes,
            "findings": plain(self.findings),
            "facts": {name: asdict(fact) for name, fact in self.facts.items()},
        }

    def __repr__(self) -> str:
        return f"<RunResult {title(self)}: {self.finding}>"


def analysis_of(run: RunResult) -> Analysis:
    """What stands behind the front. It is no public attribute, because its records may change with any release."""
    return run._analysis


def title(run: RunResult) -> str:
    number = "" if run.run_id is None else f", run {run.run_id}"
    return f"{run.name}{number}{' (SIMULATED)' if run.simulated else ''}"


def plain(value: Any) -> Any:
    if isinstance(value, list):
        return [plain(item) for item in value]
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value


def plain_fields(result: Any, *, without: Collection[str] = ()) -> dict[str, Any]:
    names = [item.name for item in fields(result) if not item.name.startswith("_")]
    return {name: plain(getattr(result, name)) for name in names if name not in without}


def _frame(columns: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)
