"""The overlap that was prepared, from its counts. docs/advantage.md gives the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

import qcp_protocols as qp
from qcp_protocols.arrays import Floats
from qcp_protocols.optics import PORTS, BenchModel

from .._planning.calibration import calibration_model
from .._planning.plan import Plan
from .._records.overlap_counts import SIDEWAYS_DEG, OverlapCounts
from .._records.record import Record
from .mounts import coupling_of, turn_errors_deg
from .statistics import CONFIDENCE

_TAILS = (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2
_LEAST_UNEXPLAINED = 3e-4
_DRAWS, _LEAST_COINCIDENCES, _MOVED_BELOW = 4_000, 100, 1e-3


@dataclass(frozen=True, kw_only=True)
class MeasuredOverlap:
    """With its 95 % interval. `error` is one standard deviation."""

    measured: float
    low: float
    high: float
    error: float
    ideal: float
    """The P_s of the run's strategy on a perfect bench that is set for this overlap."""
    global_bound: float | None
    each: list[float]
    """The single measurements, in their order."""
    steady: bool
    """Whether they agree. If not, the interval covers them all."""
    unexplained: float
    """The share of |0⟩ that is not where it should be. `high` allows for its being elliptical light from the source."""
    zero_measured: bool
    """Whether the counts also showed how |0⟩ stands to the detector. Else that is as the bench is believed to be."""


class _Draws(NamedTuple):
    """Each value as it was measured, followed by what it would be with all that goes into it shaken by its error."""

    overlap: Floats
    light: Floats
    """Of |φ⟩, over that of |0⟩."""
    above_crossed: Floats
    """That light, less what a state at right angles to |0⟩ would give."""
    unexplained: float


def measured_overlap(records: Sequence[Record], prior: Floats, *, uniform: bool) -> MeasuredOverlap | None:
    """Of runs of one experiment. None where no measurement had any light."""
    coupling = max(map(coupling_of, records))
    found = {
        counts.id: _draws(counts, record, coupling, np.random.default_rng(int(counts.id, 16)))
        for record in records
        for counts in record.course.overlap_counts
        if counts.coincidences[0] >= _LEAST_COINCIDENCES
    }
    if not found:
        return None
    draws = np.array([one.overlap for one in found.values()])
    unexplained = max(one.unexplained for one in found.values())
    each, mean = draws[:, 0], draws.mean(axis=0)
    steady = len(each) == 1 or _agree(draws)
    spread, plan = mean if steady else draws, records[0].plan
    low, high = np.quantile(spread, _TAILS).tolist()
    # The overlap folds back at both of its ends, so no draw reaches them. The light tells whether they are possible.
    if np.quantile(np.mean([one.above_crossed for one in found.values()], axis=0), _TAILS[0]) <= 0:
        low = 0.0
    if np.quantile(np.mean([one.light for one in found.values()], axis=0), _TAILS[1]) >= 1:
        high = 1.0
    # A plate turns only the linear part of the light. The circular part, sin²2ε, is the same in both states.
    high = min(math.sqrt(high**2 + 4 * unexplained * (1 - high**2)), 1.0)
    return MeasuredOverlap(
        measured=float(mean[0]),
        low=min(low, float(mean[0])),
        high=max(high, float(mean[0])),
        error=max(float(spread.std()), (high - float(mean[0])) / 2 if unexplained else 0.0),
        ideal=ideal_at(plan, prior, float(mean[0])),
        global_bound=qp.global_bound(n=plan.hypotheses, overlap=float(mean[0])) if uniform else None,
        each=each.tolist(),
        steady=steady,
        unexplained=unexplained,
        zero_measured=all(
            len(counts.coincidences) > 2 for record in records for counts in record.course.overlap_counts
        ),
    )


def _agree(draws: Floats) -> bool:
    """Whether the measurements differ by no more than their draws do."""
    each = draws[:, 0]
    observed_variance = each.var()
    expected_variance = max(float((draws - draws.mean(axis=0)).var(axis=1).mean()), 1e-24)
    freedom = len(each) - 1
    chi_squared = freedom * observed_variance / expected_variance
    return bool(chdtrc(freedom, chi_squared) > _MOVED_BELOW)


def ideal_at(plan: Plan, prior: Floats, overlap: float) -> float:
    return float(prior @ plan.ideal_at(overlap).right)


def _draws(counts: OverlapCounts, record: Record, coupling: float, rng: np.random.Generator) -> _Draws:
    model, calibration = record.plan.model, record.calibration
    errors = calibration.errors if calibration else {}
    # Every measurement gets the same shaking of what is believed, since that does not average out.
    believed = np.random.default_rng(0).standard_normal((4 + len(counts.coincidences), _DRAWS))
    counting, flicker, turning = rng.standard_normal((3, len(counts.coincidences), _DRAWS))
    for normals in (believed, counting, flicker, turning):
        normals[:, 0] = 0.0

    share = np.array(counts.coincidences)[:, None] / counts.heralds
    share = share + counting * np.sqrt((share * (1 - share) + 1 / counts.heralds) / counts.heralds)
    share = share / (1 - np.minimum(counts.blind_shares, 0.5))[:, None]
    share = share - model.dark_rate_hz[counts.detector] * model.window_ns * 1e-9
    # The sums do not tell whether the coupling goes with the pose, as a wedge's does, or with the time.
    share = share * np.exp(coupling * (believed[4:] + flicker))
    # With a second photon in a share m of the heralds, light y gives a click in (1 + m)·y − m·y² of them.
    second = np.maximum(model.multi_photon + errors.get("multi_photon", 0.0) * believed[0], 0.0)
    light = 2 * share / (1 + second + np.sqrt(np.maximum((1 + second) ** 2 - 4 * second * share, 0.0)))

    floor = _floor(model, counts)
    leakier = (
        {f"leakage.{port}": model.value(f"leakage.{port}") + errors.get(f"leakage.{port}", 0.0)} for port in PORTS
    )
    floor_error = math.hypot(*(_floor(model.changed(one), counts) - floor for one in leakier))
    shaken_floor = floor + floor_error * believed[1]
    light = (light / light[0] - shaken_floor) / (1 - shaken_floor)

    # Twice an angle of `prepare` is an angle of the light.
    first = counts.prepare_deg[0]
    sides = counts.prepare_deg[2:] or [first - SIDEWAYS_DEG, first + SIDEWAYS_DEG]
    lower, upper = light[2:] if len(light) > 2 else _light(model, counts, sides) / _light(model, counts, [first])
    middle, apart = math.radians(sum(sides) - 2 * first), 2 * math.radians(sides[1] - sides[0])
    tilt = np.arcsin(np.clip((lower - upper) / math.sin(apart), -1, 1)) / 2 - middle
    by_hand = {name: 2 * math.radians(error_deg) for name, error_deg in turn_errors_deg(record).items()}
    missed = by_hand.get("prepare", 0.0) * turning
    if len(light) == 2:
        tilt = tilt + 2 * math.radians(_zero_error_deg(record)) * believed[2]
        tilt = tilt + math.hypot(*(error for name, error in by_hand.items() if name != "prepare")) * turning[0]
    else:
        tilt = tilt + missed[2:].mean(axis=0)
    angle = np.arccos(np.minimum(np.sqrt(np.maximum(light[1], 0.0)) * np.cos(tilt), 1.0))
    # |φ⟩ may lie beyond the null, which gives the same counts. Where it was sent decides, with 2 % of doubt.
    sent = 2 * math.radians(counts.prepare_deg[1] - first) * (1 + 0.02 * believed[3]) + tilt
    angle = np.where(sent > math.pi / 2, math.pi - angle, angle)
    return _Draws(
        overlap=abs(np.cos(angle - tilt + missed[1])),
        light=light[1],
        above_crossed=light[1] - np.tan(tilt) ** 2,
        unexplained=_unexplained(counts, record, float(np.ravel(tilt)[0]), math.hypot(*by_hand.values())),
    )


def _unexplained(counts: OverlapCounts, record: Record, tilt: float, by_hand: float) -> float:
    """The share of |0⟩ that is crossed with the projection, beyond its tilt and the leakage that the config states.

    If that is an ellipticity ε of the source, it is sin²ε. A calibration would take it for leakage at both ports.
    """
    model, calibration = record.plan.model, record.calibration
    leakage = calibration_model(calibration.believed).leakage if calibration else model.leakage
    stated = replace(model.perfect(), leakage=leakage)
    clicks = counts.crossed | {counts.detector: counts.coincidences[0]}
    dark = {name: rate_hz * model.window_ns * 1e-9 * counts.heralds for name, rate_hz in model.dark_rate_hz.items()}
    light = {name: max(count - dark[name], 0.0) / max(model.efficiency[name], 1e-9) for name, count in clicks.items()}
    crossed = 1 - light[counts.detector] / max(sum(light.values()), 1e-9)
    expected = 1 - float(_light(stated, counts, [0.0])[0]) + math.sin(tilt) ** 2
    excess = crossed - expected
    counted = crossed + sum(dark[name] for name in counts.crossed) / counts.coincidences[0]
    by_chance = 4 * math.sqrt(counted / counts.coincidences[0]) + (abs(tilt) + 2.5 * by_hand) ** 2 - tilt**2
    if excess < _LEAST_UNEXPLAINED + 0.1 * expected + by_chance:
        return 0.0
    is_capped = calibration is not None and not model.optics.arm
    return min(excess, *model.leakage.values()) if is_capped else excess


def _light(model: BenchModel, counts: OverlapCounts, prepare_deg: Sequence[float]) -> Floats:
    return model.shares(counts.others_deg | {"prepare": prepare_deg})[:, model.detectors[counts.detector]]


def _floor(model: BenchModel, counts: OverlapCounts) -> float:
    """The least light that the detector can get, over the most."""
    plain = replace(model, offsets_deg={}).changed({"retardance_error_deg.prepare": 0.0})
    light = _light(plain, counts, np.linspace(-5, 50, 1101).tolist())
    return float(light.min() / light.max())


def _zero_error_deg(record: Record) -> float:
    """Of the elements between the source and the first cube."""
    optics, elements = record.plan.model.optics, record.calibration.elements if record.calibration else {}
    before_a_cube = optics.elements[: optics.elements.index(optics.arm)] if optics.arm else optics.elements
    return math.hypot(*((one.zero_error or 0.0) / one.scale for name, one in elements.items() if name in before_a_cube))
