"""Whether a lock held, judged by its own corrections, and what those say of a low visibility."""

import math
from dataclasses import dataclass, replace

from scipy.special import chdtri

from .._config.model import RunConfig
from .._planning.locking import residual_deg
from .._records.record import Record
from .cause_wording import Cause
from .drift import Drift

_FALSE_ALARMS = 1e-3
# Corrections that are larger by this, in quadrature, cost 0.2 % of the visibility.
_HARMLESS_DEG = 5.0


@dataclass(frozen=True, kw_only=True)
class LockNumbers:
    corrections: int
    rms_deg: float | None
    """Of the errors that the corrections found. Between two of them the phase was mostly nearer."""
    expected_rms_deg: float
    """From the stated walk in one interval, and the counting errors of two corrections."""
    wandered: bool
    """Whether `rms_deg` exceeds that by more than chance, and by enough to matter."""
    held: bool | None
    """It was never lost, and the phase did not wander. None before the second correction."""
    time_share: float | None
    steps_back: int
    losses: int
    paused_s: float


def lock_numbers(record: Record) -> LockNumbers | None:
    if (sums := record.course.lock) is None:
        return None
    run, walk = RunConfig(lock_photons=record.course.lock_photons), record.course.phase_walk_deg_per_root_s
    # A correction comes at the end of an interval, where the variance is twice its mean.
    expected_deg = math.sqrt(2) * residual_deg(record.plan.model, run, walk, record.course.lock_every_s or 0.0)
    rms_deg, wandered = None, False
    if sums.errors:
        rms_deg = math.sqrt(sums.squares_deg2 / sums.errors)
        by_chance_deg = expected_deg * math.sqrt(chdtri(sums.errors, _FALSE_ALARMS) / sums.errors)
        wandered = rms_deg > math.hypot(by_chance_deg, _HARMLESS_DEG)
    return LockNumbers(
        corrections=sums.corrections,
        rms_deg=rms_deg,
        expected_rms_deg=expected_deg,
        wandered=wandered,
        held=not (wandered or sums.losses) if sums.errors or sums.losses else None,
        time_share=sums.seconds / sums.span_s if sums.span_s else None,
        steps_back=sums.steps_back,
        losses=sums.losses,
        paused_s=sums.paused_s,
    )


def causes_given(lock: LockNumbers | None, causes: list[Cause]) -> list[Cause]:
    """A low visibility is put down to the phase, if the corrections account for half of the loss or more."""
    blamed = next((cause for cause in causes if cause.parameter == "visibility"), None)
    if not (blamed and lock and lock.wandered and lock.rms_deg):
        return causes
    excess_variance = (math.radians(lock.rms_deg) ** 2 - math.radians(lock.expected_rms_deg) ** 2) / 2
    accounted = blamed.believed * (1 - math.exp(-excess_variance / 2))
    if not 0 < blamed.believed - blamed.estimate < 2 * accounted + 3 * blamed.error:
        return causes
    renamed = [replace(cause, parameter="phase") if cause is blamed else cause for cause in causes]
    return [replace(cause, rival_of="phase") if cause.rival_of == "visibility" else cause for cause in renamed]


def drifts_given(lock: LockNumbers | None, drifts: list[Drift]) -> list[Drift]:
    if not (lock and lock.wandered):
        return drifts
    return [replace(drift, parameter="phase") if drift.parameter == "visibility" else drift for drift in drifts]
