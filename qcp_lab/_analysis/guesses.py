"""Each trial's verdict, with a best guess at its change point and the confidence in that guess."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qcp_protocols.theory import best_guesses, replay_armed

from .._records.record import Record
from .._records.tally import unsettled_change_point
from .._records.trials import score

TRIAL_COLUMNS = ("trial", "change_point", "verdict", "best_guess", "confidence")
# A calibration that never saw an outcome has not shown it to be impossible.
_UNSEEN_COUNT = 0.5


def by_trial(record: Record) -> Iterator[dict[str, Any]]:
    """The columns, block by block. A run that has grown since it was counted gives only the trials that were."""
    plan, wanted = record.plan, int(record.tally.totals[0])
    likelihoods = record.as_the_policy_saw(np.maximum(plan.response, _UNSEEN_COUNT / plan.response_photons))
    for photons in record.read_photons():
        if wanted <= 0:
            return
        trials = score(photons, replay_armed(photons.position, photons.outcome), plan.guard)
        seen = likelihoods[photons.setting, :, photons.outcome]
        columns = (
            trials.number,
            np.where(trials.change_point == unsettled_change_point(plan), 0, trials.change_point),
            trials.verdict,
            *best_guesses(photons.position, seen, plan.hypotheses),
        )
        yield {name: column[:wanted] for name, column in zip(TRIAL_COLUMNS, columns, strict=True)}
        wanted -= len(trials.number)
