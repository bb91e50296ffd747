"""A run's counts as columns, for DataFrames, figures and summary datasets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qcp_protocols import Outcome
from qcp_protocols.arrays import Counts, normalised
from qcp_protocols.theory import MULTI, OUTCOME_LABELS, STATE_LABELS

from .._planning.plan import Plan
from .._records.change_points import filed
from .._records.photons import COLUMNS
from .._records.record import Record
from .._records.tally import in_stretches, unsettled_change_point
from .balanced import correction_by_change_point
from .statistics import basis_of_shares, interval, pooled, two_sided_p

if TYPE_CHECKING:
    import pandas as pd

_STRETCHES = 16


def _rate(hits: Counts, trials: Counts, prefix: str = "") -> dict[str, Any]:
    low, high = interval(hits, trials)
    measured = np.divide(hits, trials, out=np.full(hits.shape, np.nan), where=trials > 0)
    return {f"{prefix}measured": measured, f"{prefix}low": low, f"{prefix}high": high}


def by_change_point(record: Record, *, bins: int | None = None) -> dict[str, Any]:
    """With `bins`, a long string's change points are pooled into no more rows than that."""
    plan = record.plan
    starts = _starts(plan, bins)

    def total(values: Any) -> Any:
        return np.add.reduceat(values, starts)

    def mean(values: Any) -> Any:
        return total(values) / np.diff(starts, append=plan.hypotheses)

    trials, correct, wrong = total(filed(record.tally)).T
    return {
        "change_point": starts + 1,
        "trials": trials,
        "correct": correct,
        "wrong": wrong,
        **_rate(correct, trials),
        "predicted": mean(plan.predicted.right),
        "ideal": mean(plan.ideal.right),
        "global_efficiency": mean(plan.global_efficiencies),
        **_rate(wrong, trials, "wrong_"),
        "wrong_predicted": mean(plan.predicted.wrong),
        "verdicts": total(record.tally.verdicts[1:]),
    }


def leading_by_change_point(records: Sequence[Record], methods: Sequence[str | None], bins: int) -> dict[str, Any]:
    """D(k) and the wrong rate of runs together: the counts, each run's scaled as its balancing scales them."""
    starts = _starts(records[0].plan, bins)
    counts, scaled, predicted = [], [], []
    for record, method in zip(records, methods, strict=True):
        plan = record.plan.balanced() if method else record.plan
        factors = np.transpose(correction_by_change_point(record, method)) if method else 1.0
        counts.append(filed(record.tally))
        expected = np.transpose([plan.predicted.right, plan.predicted.wrong]) * record.tally.totals[0]
        # Where there is no count, the factor still scales the interval.
        scaled.append((counts[-1][:, 1:] + 1e-9) * factors)
        predicted.append(expected)
    counted, weighted, due = (np.add.reduceat(np.sum(part, axis=0), starts) for part in (counts, scaled, predicted))
    widths, columns = np.diff(starts, append=len(counts[0])), {"change_point": starts + 1}
    for column, prefix in enumerate(("", "wrong_")):
        hits = counted[:, column + 1]
        factor = weighted[:, column] / (hits + 1e-9 * widths * len(records))
        columns |= {name: np.minimum(factor * rate, 1) for name, rate in _rate(hits, counted[:, 0], prefix).items()}
        columns[f"{prefix}predicted"] = due[:, column] / widths / counted[:, 0].sum()
    return columns | {"global_efficiency": np.add.reduceat(records[0].plan.global_efficiencies, starts) / widths}


def _starts(plan: Plan, bins: int | None) -> Counts:
    return np.arange(0, plan.hypotheses, -(-plan.hypotheses // (bins or plan.hypotheses)))


def responses(record: Record) -> dict[str, Any]:
    strengths, observed, shares = pooled(record, record.plan.response)
    events = np.broadcast_to(observed.sum(axis=-1, keepdims=True), observed.shape)
    cells = np.nonzero((events > 0) & record.scored)
    return {
        "strength": strengths[cells[0]],
        "state": np.array(STATE_LABELS)[cells[1]],
        "outcome": np.array(OUTCOME_LABELS)[cells[2]],
        "count": observed[cells],
        "events": events[cells],
        **_rate(observed[cells], events[cells]),
        "predicted": shares[cells],
        "p_value": two_sided_p(observed[cells], events[cells], shares[cells], basis_of_shares(record, shares)[cells]),
    }


def drift(record: Record) -> dict[str, Any]:
    trials, correct, wrong = in_stretches(record.tally.so_far(record.tally.timeline), _STRETCHES).T
    return {
        "first_trial": np.cumsum(trials) - trials + 1,
        "trials": trials,
        "correct": correct,
        "wrong": wrong,
        **_rate(correct, trials),
        **_rate(wrong, trials, "wrong_"),
    }


def blocks(record: Record) -> dict[str, Any]:
    logged = record.course.blocks
    trials = np.array([block.trials for block in logged], np.int64)
    events = np.array([block.events for block in logged], np.int64).reshape(-1, MULTI + 1)
    columns = {
        "first_trial": record.tally.totals[0] - np.cumsum(trials[::-1])[::-1] + 1,
        "trials": trials,
        "ended": [block.ended for block in logged],
        "seconds": [block.seconds for block in logged],
    }
    for outcome in Outcome.ZERO, Outcome.PHI, Outcome.INCONCLUSIVE:
        columns[f"{outcome.name.lower()}_share"] = normalised(events)[:, outcome]
    for role in dict.fromkeys(role for block in logged for role in block.clicks):
        columns[f"{role}_hz"] = [b.clicks.get(role, 0) / b.counted_s if b.counted_s else np.nan for b in logged]
    return columns


def photons(record: Record) -> "pd.DataFrame":
    import pandas as pd

    blocks = [block.columns() for block in record.read_photons()]
    # Signed, so that a user's `position - change_point` does not wrap.
    column = {name: np.concatenate([block[name] for block in blocks] or [[]]).astype(np.int64) for name in COLUMNS}
    column["change_point"][column["change_point"] == unsettled_change_point(record.plan)] = 0
    return pd.DataFrame(
        {
            **{name: column[name] for name in ("trial", "change_point", "position")},
            "strength": record.plan.strategy.strengths[column["setting"]],
            "outcome": pd.Categorical.from_codes(column["outcome"], pd.Index(OUTCOME_LABELS)),
        }
    )
