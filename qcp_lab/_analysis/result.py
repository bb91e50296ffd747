"""The result of one run: numbers, sentences and tables."""

from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

from . import sentences, tables
from .budget import BudgetStep
from .causes import Cause
from .record import Record
from .tally import Violation

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Rate:
    """A measured share with its exact 95 % interval. These are None where there is no scored trial."""

    measured: float | None
    low: float | None
    high: float | None
    predicted: float


@dataclass(frozen=True, kw_only=True)
class Success(Rate):
    ideal: float
    global_bound: float


@dataclass(frozen=True, kw_only=True, eq=False)
class RunResult:
    """The fields are the keys of a run in `--json`, which docs/commands.md explains."""

    run_id: int | None
    guid: str | None
    name: str
    status: str
    simulated: bool
    n: int
    overlap: float
    strategy: str
    schedule: str | None
    layout: str
    target: int | None
    trials: int
    correct: int | None
    wrong: int | None
    inconclusive: int
    aborted: int
    photons: int
    success: Success
    wrong_rate: Rate
    p_value: float | None
    level: float
    agrees: bool | None
    drift_p_value: float | None
    feed_forward_violations: int | None
    first_violations: list[Violation]
    diagnosis: list[Cause]
    diagnosis_explains: bool | None
    budget: list[BudgetStep]
    retried: int
    retried_share: float | None
    success_range_with_aborted: tuple[float, float] | None
    verdicts: dict[int, int] | None
    latency: dict[str, Any] | None
    fault_count: int
    faults: list[tuple[str, str]]
    bench_time_s: float | None
    estimated_bench_time_s: dict[str, float] | None = None
    provenance: dict[str, Any]
    _record: Record = field(repr=False)

    @property
    def finding(self) -> str:
        """What the result means, in a sentence or two."""
        return sentences.finding(self)

    @property
    def notes(self) -> list[str]:
        """What else a reader must know: post-selection, aborted trials, drift, faults."""
        return sentences.notes(self, self._record)

    def by_change_point(self) -> "pd.DataFrame":
        """For each k: the counts, D(k) and the wrong-verdict rate with their intervals, and the predictions."""
        return _frame(tables.by_change_point(self._record))

    def responses(self) -> "pd.DataFrame":
        """For each strength, state and outcome: the measured share beside the predicted one."""
        return _frame(tables.responses(self._record))

    def drift(self) -> "pd.DataFrame":
        """P_s over successive stretches of the run."""
        return _frame(tables.drift(self._record))

    def confusion(self) -> "pd.DataFrame":
        """Trials by true change point (rows) and verdict (columns; 0 is inconclusive). Binned beyond n = 128."""
        import pandas as pd

        tally = self._record.tally
        labels = [0, *range(1, tally.plan.hypotheses + 1, tally.confusion_width)]
        rows, columns = pd.Index(labels, name="change_point"), pd.Index(labels, name="verdict")
        frame = pd.DataFrame(tally.confusion, rows, columns)
        return frame.iloc[1:] if self._record.scored else frame.iloc[:1]

    def to_json(self) -> dict[str, Any]:
        values = {item.name: _plain(getattr(self, item.name)) for item in fields(self) if item.repr}
        for entry, cause in zip(values["diagnosis"], self.diagnosis, strict=True):
            entry["text"] = cause.text
        return values | {"finding": self.finding, "notes": self.notes}

    def __repr__(self) -> str:
        return f"<RunResult {sentences.title(self)}: {self.finding}>"


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value


def _frame(columns: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)
