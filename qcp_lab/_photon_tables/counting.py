"""From a table's rows to its photons, with every row that is missing, twice there or left over accounted for."""

from collections.abc import Iterator

import numpy as np

from qcp_protocols.arrays import Floats, Mask
from qcp_protocols.theory import LOST

from .._files.sheet import Sheet
from .._files.words import counted
from .._planning.plan import Plan
from .._records.photons import Photons
from .._records.tally import Tally
from .events import Events
from .rows import Rows
from .strengths import LoggedStrengths


class Counting:
    """Once through the rows. `others` are the logged strengths that are not the policy's, as far as they are known."""

    def __init__(self, strengths: LoggedStrengths, others: Floats) -> None:
        self.strengths, self.others = strengths, others
        self.tally = Tally(strengths.wider_plan(others) if len(others) else strengths.plan)
        self.rows = self.lost = 0
        """Up to the verdicts."""
        self._late_rows, self._first_late_line = 0, 0
        self._missing_trials, self._first_gap = 0, ""
        self._last_trial = np.empty(0, np.int64)

    def photons(self, rows: Rows) -> Iterator[Photons]:
        """Their settings are right only if `others` has not grown by the end."""
        plan = self.strengths.plan
        known = self.others
        for block in rows.trials(plan.hypotheses):
            self.strengths.refuse_impossible(block, rows.sheet)
            events = _up_to_the_verdicts(rows.sheet, block, plan)
            self._account_for(block, events)
            settings = events.policy_settings(plan)
            other = self.strengths.off_policy(events, settings)
            self.others = self.strengths.with_more(self.others, events.strength[other], rows.sheet.source)
            if len(known):
                settings[other] = plan.settings + known.searchsorted(events.strength[other])
            yield events.photons(settings, plan, self.tally.discarded)

    def _account_for(self, block: Events, kept: Events) -> None:
        self.rows += len(kept)
        self.lost += int(np.count_nonzero(kept.outcome >= LOST))
        if len(kept) < len(block):
            self._late_rows += len(block) - len(kept)
            self._first_late_line = self._first_late_line or int(np.setdiff1d(block.line, kept.line)[0])
        before = np.append(self._last_trial if len(self._last_trial) else kept.trial[:1], kept.trial[:-1])
        if len(jumps := np.flatnonzero(kept.trial - before > 1)):
            self._missing_trials += int((kept.trial - before - 1)[jumps].sum())
            at = jumps[0]
            self._first_gap = self._first_gap or f"trials {before[at]} and {kept.trial[at]} (line {kept.line[at]})"
        self._last_trial = kept.trial[-1:]

    def read_as(self, rows: Rows) -> str:
        columns = ", ".join(
            name if header == name else f"{name} from {header}" for name, header in rows.headers.items()
        )
        return (
            f"Read as a table of photons ({columns}): {self.rows:,} of {self.rows + self._late_rows:,} rows were used."
        )

    def notes(self) -> Iterator[str]:
        if self._late_rows:
            yield (
                f"{counted(self._late_rows, 'row')} came after a trial's verdict, and played no part. "
                f"The first is on line {self._first_late_line}. "
                "Check that protocol.confirm is the one that you mean."
            )
        if self._missing_trials:
            yield (
                f"The table skips {counted(self._missing_trials, 'trial number')}, first between {self._first_gap}. "
                "If those trials were dropped for their outcomes, P_s is biased."
            )


def count(rows: Rows, strengths: LoggedStrengths) -> Counting:
    """Strengths that are not the policy's need settings of their own, and so a second count."""
    counting = Counting(strengths, np.empty(0))
    for photons in counting.photons(rows):
        counting.tally.add(photons)
    if len(counting.others):
        counting = Counting(strengths, counting.others)
        for photons in counting.photons(rows):
            counting.tally.add(photons)
    return counting


def _up_to_the_verdicts(sheet: Sheet, events: Events, plan: Plan) -> Events:
    """A duplicate, a gap or a trial with no verdict is an error."""

    def refuse(events: Events, bad: Mask, problem: str) -> None:
        if bad.any():
            at, more = int(np.argmax(bad)), int(bad.sum()) - 1
            words = problem.format(trial=events.trial[at], position=events.position[at], other=events.line[at - 1])
            raise sheet.error(
                int(events.line[at]), words + (f" The same goes for {counted(more, 'more row')}." if more else "")
            )

    step = events.position - 1 - events.count_before(~events.retried(plan))
    fresh = events.first | (step != np.roll(step, 1))
    twice = fresh & ~events.first & (step < np.roll(step, 1))
    refuse(events, twice, "trial {trial}, position {position} is a duplicate of line {other}.")
    refuse(events, fresh & (step > 0), "trial {trial} has a gap before position {position}.")
    changed = ~events.first & (events.change_point != np.roll(events.change_point, 1))
    refuse(events, changed, "trial {trial} has another change_point here than on line {other}.")
    if events.is_a_click.any():
        if "conclusive" not in plan.model.detectors:
            problem = f"the {plan.model.layout} layout has no detector conclusive. Set bench.layout to one-plate."
            refuse(events, events.is_a_click, problem)
        events = events.read_out(plan)
    kept = events.up_to_the_verdict(plan)
    confirming = f" and a confirmation of {plan.confirm}" if plan.confirm else ""
    cut_off = f"With n = {plan.n}{confirming}, rows are missing or cut off."
    unfinished = kept.last & ~kept.gives_verdict(plan)
    refuse(kept, unfinished, "trial {trial} ends at position {position}, before its verdict. " + cut_off)
    return kept
