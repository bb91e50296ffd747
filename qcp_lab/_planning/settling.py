"""What the sequencer loses of a source that does not wait for it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import qcp_protocols as qp
from qcp_protocols.arrays import Floats
from qcp_protocols.theory import LOST, NAMES_IT, Machine

# Beside its window, and beside the settling: the ticks that it needs for each herald.
_BUSY_S = 7e-8


def settling_losses(*, herald_rate_hz: float, window_ns: float, settling_s: float) -> tuple[float, float]:
    """For heralds that come at random times."""
    busy_s = _BUSY_S + window_ns * 1e-9
    return -math.expm1(-herald_rate_hz * busy_s), -math.expm1(-herald_rate_hz * (busy_s + settling_s))


def with_settling_losses(machine: Machine, response: Floats, losses: Sequence[float]) -> qp.Verdicts:
    """The memory also holds what it was one photon earlier, which tells whether the setting has just changed."""
    rule, settings = machine.rule, machine.settings.astype(np.int64)
    memories = len(rule.after)
    before, now = np.divmod(np.arange(memories**2), memories)
    after = np.where(rule.after[now] >= NAMES_IT, rule.after[now], now[:, None] * memories + rule.after[now])
    longer = replace(
        rule, start=rule.start * (memories + 1), after=after.astype(np.uint8), names_the_last=rule.names_the_last[now]
    )
    # Kind 0 is a trial's first photon, which is waited for.
    kinds = 1 + (settings[:, now] != np.roll(settings, 1, axis=0)[:, before])
    kinds[1] = 0
    lost = np.eye(response.shape[-1])[LOST]
    responses = np.concatenate([(1 - share) * response + share * lost for share in (0.0, *losses)])
    wider = replace(machine, settings=settings[:, now] + kinds * len(response), rule=longer)
    return wider.predict(responses, "inconclusive")
