"""From the ideal P_s to the measured one, imperfection by imperfection."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qcp_protocols.arrays import Floats
from qcp_protocols.theory import NO_TILT

from .._planning.imperfections import IMPERFECTIONS, rounding_name, with_only
from .._planning.plan import KEEP_ALL
from .._records.record import Record
from .causes import responses_with
from .diagnosis import Diagnosis

_WITHOUT_A_HERALD = {"multi-photon heralds": "second photons"}


@dataclass(frozen=True, kw_only=True)
class BudgetStep:
    """P_s and the wrong-verdict rate with this step and all before it. The steps interact, so their order matters."""

    step: str
    success: float
    wrong: float


def budget(record: Record, prior: Floats, diagnosis: Diagnosis | None) -> list[BudgetStep]:
    plan = record.plan
    # The tilt, the balancing and both rules are steps of their own, so the first step is the paper's protocol.
    unguarded = plan.with_guard(None)
    plain = replace(unguarded.with_confirm(0), kept_shares=KEEP_ALL)
    stages = {"ideal bench": plain.with_tilt(NO_TILT).ideal}
    if any(plan.strategy.tilt):
        stages["tilt"] = plain.ideal
    included: list[str] = []
    for step in IMPERFECTIONS:
        before, after = with_only(plan.model, included), with_only(plan.model, [*included, step])
        included.append(step)
        if after != before:
            name = step if plan.model.heralded else _WITHOUT_A_HERALD.get(step, step)
            stages[name] = plain.unrounded().on(after).predicted
    if math.isfinite(plan.response_photons):
        stages["measured response"] = plain.predicted
    elif not np.allclose(plan.response, plan.unrounded().response, rtol=0, atol=1e-12):
        stages[rounding_name(plan)] = plain.predicted
    if plan.thins:
        stages["balanced detectors"] = unguarded.with_confirm(0).predicted
    if plan.confirm:
        stages[f"confirmation by {plan.confirm}"] = unguarded.predicted
    if plan.guard is not None:
        stages[f"guard of {plan.guard}"] = plan.predicted

    found: dict[str, float] = {}
    for cause in diagnosis.causes if diagnosis and diagnosis.explains else ():
        if cause.rival_of is None:
            found[cause.parameter] = cause.estimate
            stages[f"diagnosed: {cause.parameter}"] = plan.verdicts_by_row(responses_with(record, found)[1])

    steps = [
        BudgetStep(step=step, success=float(prior @ verdicts.right), wrong=float(prior @ verdicts.wrong))
        for step, verdicts in stages.items()
    ]
    trials, correct, wrong = record.tally.totals.tolist()
    return [*steps, BudgetStep(step="measured", success=correct / trials, wrong=wrong / trials)]
