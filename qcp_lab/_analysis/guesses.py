"""Each trial's verdict, with a best guess at its change point and the confidence in that guess."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qcp_protocols.theory import best_guesses

from .._records.record import Record
from .._records.tally import unsettled_change_point

TRIAL_COLUMNS = ("trial", "change_point", "verdict", "best_guess", "confidence")
# A calibration that never saw an outcome has not shown it to be impossible.
_UNSEEN_COUNT = 0.5


def by_trial(record: Record, *, is_believed: bool) -> Iterator[dict[str, Any]]:
    """The columns, block by block. A run that has grown since it was counted gives only the trials that were."""
    plan, wanted = record.plan, int(record.tally.totals[0])
    likelihoods = record.as_the_policy_saw(np.maximum(plan.response, _UNSEEN_COUNT / plan.response_photons))
    for photons in record.read_photons():
        if wanted <= 0:
            return
        memory = plan.machine.rule.memories(photons.position, photons.outcome)
        last, verdicts, _ = plan.machine.replay(photons.position, photons.outcome, memory)
        change_points = photons.change_point[last].astype(np.int64)
        seen = likelihoods[photons.setting, :, photons.outcome]
        guesses, confidences = best_guesses(photons.position, seen, plan.hypotheses)
        columns = (
            photons.trial[last].astype(np.int64),
            np.where(change_points == unsettled_change_point(plan), 0, change_points),
            verdicts,
            guesses,
            confidences if is_believed else np.full(len(last), np.nan),
        )
        yield {name: column[:wanted] for name, column in zip(TRIAL_COLUMNS, columns, strict=True)}
        wanted -= len(last)
