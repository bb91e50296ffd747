"""What the sequencer loses of a source that does not wait for it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import qcp_protocols as qp
from qcp_protocols.arrays import Floats
from qcp_protocols.theory import LOST, Machine, exact_verdicts, with_the_last_choice

# Beside its window, and beside the settling: the ticks that it needs for each herald.
_BUSY_S = 7e-8


def settling_losses(*, herald_rate_hz: float, window_ns: float, settling_s: float) -> tuple[float, float]:
    """For heralds that come at random times."""
    busy_s = _BUSY_S + window_ns * 1e-9
    return -math.expm1(-herald_rate_hz * busy_s), -math.expm1(-herald_rate_hz * (busy_s + settling_s))


def with_settling_losses(machine: Machine, response: Floats, losses: Sequence[float]) -> qp.Verdicts:
    """The memory also holds the choice one photon earlier, which tells whether the setting has just changed."""
    longer, last_choice = with_the_last_choice(machine.scoring)
    pairs, choice = np.unique([longer.choice, last_choice], axis=1, return_inverse=True)
    now, before = machine.settings[1:, pairs[0]], machine.settings[:-1, pairs[1]]
    lost_share = np.where(now == before, *losses)[..., None, None]
    # A trial's first photon is waited for.
    lost_share[0] = 0.0
    chances = (1 - lost_share) * response[now] + lost_share * np.eye(response.shape[-1])[LOST]
    return exact_verdicts(replace(longer, choice=choice.astype(np.uint8)), chances.transpose(2, 0, 1, 3))
