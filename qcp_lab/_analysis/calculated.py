"""What the protocol would give on a bench with the response that a sheet shows. docs/teaching.md gives the method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

import qcp_protocols as qp
from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import PORTS as SIDES
from qcp_protocols.theory import INCONCLUSIVE, MULTI, ZERO

from .._files.words import listed, percent
from .._planning.plan import Plan, rates_of
from .._planning.setup import Setup
from .._sheets.reader import Readings
from .._sheets.worksheet import PORTS, Pose, dial_deg
from .finding import Finding, by_weight, finding
from .result import plain_fields
from .shares import Share, Spread, on_the_background, on_the_slips, share_of, spread_of
from .statistics import CONFIDENCE

_CELLS = [(setting, state) for setting in (0, 1) for state in (0, 1)]
_STEP = 1e-6
_SURE_OF_A_ZERO, _SHARES_APART = 3.5, 0.03


@dataclass(frozen=True, kw_only=True)
class Calculated:
    """With its 95 % interval, which powers have only from repeats."""

    calculated: float
    low: float | None
    high: float | None


@dataclass(frozen=True, kw_only=True)
class CalculatedRates:
    success: Calculated
    wrong_rate: Calculated


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadingsResult(CalculatedRates):
    """What one combination of the config would give, calculated from a sheet of readings. No trial was run."""

    file: str
    simulated: bool
    classical: bool
    """Whether the readings are powers, so that this is a classical analogue."""
    n: int
    overlap: float
    feed_forward: bool
    guard: int | None
    confirm: int
    dial_deg: float
    """The step of the dials, whose error the intervals include."""
    overlap_calculated: Calculated
    control: CalculatedRates | None
    """The same settings without feed-forward, and with no guard. None where this is itself a control."""
    ideal: float
    """P_s on a perfect bench."""
    global_bound: float
    efficiencies: list[Calculated] = field(repr=False)
    """D(k)."""
    ideal_efficiencies: list[float] = field(repr=False)
    findings: list[Finding] = field(repr=False)
    """Of the whole sheet. The first says what kind of result this is."""
    _plan: Plan = field(repr=False)
    _response: Floats = field(repr=False)

    @property
    def has_a_problem(self) -> bool:
        return any(one.weight == "problem" for one in self.findings)

    def to_json(self) -> dict[str, Any]:
        return plain_fields(self)


def calculate(readings: Readings, setup: Setup) -> list[ReadingsResult]:
    efficiencies = np.array([setup.model.efficiency[port] for port in PORTS])
    efficiencies /= efficiencies.max()
    expected = {pose: share for plan in setup.plans() for pose, share in _expected(plan).items()}
    slips = [*on_the_background(readings), *on_the_slips(readings, efficiencies, expected)]
    shares = {
        pose: _with_the_dials(share_of(rows, readings, efficiencies), expected[pose], dial_deg(setup))
        for pose, rows in readings.rows.items()
    }
    others = [*slips, *_on_the_zero(shares, expected), *_on_the_sheet(readings, setup, shares)]
    findings = [_kind_of_result(readings), *by_weight(others)]
    results = []
    for point in setup.config.protocol.points:
        plan, control = setup.plan(point), setup.plan(point._replace(feed_forward=False))
        errors = _Errors([shares[Pose(plan.overlap, state, setting)] for setting, state in _CELLS], readings)
        results.append(
            ReadingsResult(
                **vars(errors.rates(plan)),
                file=readings.sheet.source,
                simulated=readings.simulated,
                classical=not readings.are_counts,
                n=plan.n,
                overlap=plan.overlap,
                feed_forward=plan.feed_forward,
                guard=plan.guard,
                confirm=plan.confirm,
                dial_deg=dial_deg(setup),
                overlap_calculated=errors.of(partial(_overlap, plan))[0],
                control=errors.rates(control) if plan.feed_forward else None,
                ideal=plan.rates(plan.ideal)[0],
                global_bound=float(plan.global_efficiencies.mean()),
                efficiencies=errors.of(partial(_efficiencies, plan)),
                ideal_efficiencies=plan.ideal.right.tolist(),
                findings=findings,
                _plan=plan,
                _response=_response(plan, errors.values),
            )
        )
    return results


def _expected(plan: Plan) -> dict[Pose, float]:
    c, tilt = plan.overlap, plan.strategy.tilt
    light = plan.model.shares(plan.model.angles_deg(c, np.array([c, 1 / c]), np.array([tilt.waiting, tilt.probing])))
    return {Pose(c, state, setting): float(normalised(light)[setting, state, ZERO]) for setting, state in _CELLS}


def _response(plan: Plan, shares: Floats) -> Floats:
    """By [setting, state, outcome], from the shares by `_CELLS`."""
    clicks = np.zeros((2, 2, MULTI + 1))
    clicks[..., ZERO] = shares.reshape(2, 2)
    clicks[..., INCONCLUSIVE] = 1 - clicks[..., ZERO]
    is_probing = plan.strategy.strengths > 1
    return plan.readout.outcomes(clicks[is_probing.astype(int)])


def _verdicts(plan: Plan, shares: Floats) -> qp.Verdicts:
    return plan.machine.predict(_response(plan, shares), "retry")


def _efficiencies(plan: Plan, shares: Floats) -> Floats:
    return _verdicts(plan, shares).right


def _overlap(plan: Plan, shares: Floats) -> Floats:
    """While probing, c² of |φ⟩ goes to inconclusive. |0⟩ shows one port's leakage, and the config gives the other's."""
    from_zero, from_phi = shares.reshape(2, 2)[1]
    turned = 2 * math.radians(plan.strategy.tilt.probing)
    leaks_in = max(from_zero - math.sin(turned) ** 2, 0.0)
    leaks_out = sum(plan.model.leakage.get(side, 0.0) for side in SIDES if side != plan.model.zero_port)
    crossed = np.clip((from_phi - leaks_in) / (1 - leaks_in - leaks_out), 0, 1)
    return np.array([abs(math.cos(math.asin(math.sqrt(crossed)) + turned))])


def _with_the_dials(share: Share, expected: float, step_deg: float) -> Share:
    """Each of two plates lands anywhere within a step. A hand errs alike each time, so repeats do not average that."""
    if share.spreads is None or not step_deg:
        return share
    turn_variance = 2 * (2 * math.radians(step_deg)) ** 2 / 12
    # Leakage does not follow the angle. At a true null the error enters squared.
    follows = min(max(share.value, 0.0), 1.0) if expected > 0.05 else max(share.value - expected, 0.0)
    variance = 4 * follows * (1 - follows) * turn_variance + 3 * turn_variance**2
    return share._replace(spreads=[*share.spreads, Spread(variance)])


class _Errors:
    """Carries the errors of the four shares through any function of them, to first order."""

    def __init__(self, shares: list[Share], readings: Readings) -> None:
        self._shares, self._readings = shares, readings
        self._as_read = np.array([share.value for share in shares])
        self.values = np.clip(self._as_read, 0, 1)

    def rates(self, plan: Plan) -> CalculatedRates:
        success, wrong = self.of(lambda shares: rates_of(_verdicts(plan, shares), plan.prior))
        return CalculatedRates(success=success, wrong_rate=wrong)

    def of(self, function: Callable[[Floats], Floats]) -> list[Calculated]:
        values = function(self.values)
        if any(share.spreads is None for share in self._shares):
            return [Calculated(calculated=value, low=None, high=None) for value in values.tolist()]
        steps = np.where(self.values < 0.5, _STEP, -_STEP)
        slopes = np.array([function(self.values + nudge) - values for nudge in np.diag(steps)]) / steps[:, None]
        return [
            self._with_its_interval(value, its_slopes)
            for value, its_slopes in zip(values.tolist(), slopes.T, strict=True)
        ]

    def _with_its_interval(self, value: float, slopes: Floats) -> Calculated:
        parts = [
            Spread(slope**2 * spread.variance, spread.freedom)
            for slope, share in zip(slopes.tolist(), self._shares, strict=True)
            for spread in share.spreads or ()
        ]
        by_background = slopes @ [share.slopes for share in self._shares]
        parts += filter(None, [spread_of(self._readings.dark, by_background, self._readings)])
        variance = sum(part.variance for part in parts)
        # Welch and Satterthwaite's degrees of freedom.
        freedom = variance**2 / (sum(part.variance**2 / part.freedom for part in parts) or 1e-300)
        reach = float(stdtrit(min(max(freedom, 1), 1e9), (1 + CONFIDENCE) / 2)) * math.sqrt(variance)
        # A rate that rests on few counts is likelier too low than too high, as in Wilson's interval.
        skew = (
            (0.5 - value) * reach**2 / max(value * (1 - value), reach / 2)
            if reach and self._readings.are_counts
            else 0.0
        )
        half = math.hypot(reach, skew)
        low, high = value + skew - half, value + skew + half
        if self._readings.dark:
            # What is left above a background may well be nothing, and raising a share to 0 has moved the value.
            as_read = value + float(slopes @ (self._as_read - self.values))
            low, high = min(low, as_read - reach), max(high, as_read + reach)
        return Calculated(calculated=value, low=max(low, 0.0), high=min(high, 1.0))


def origin_text(simulated: bool) -> str:
    return f"calculated from {'SIMULATED' if simulated else 'measured'} readings"


def _kind_of_result(readings: Readings) -> Finding:
    text = f"These figures are {origin_text(readings.simulated)}, and no trial was run."
    if readings.are_counts:
        text += " They are what the protocol would give on this bench for detected photons, and so post-selected."
    else:
        text += " The readings are powers, so this is a classical analogue: the same optics, with bright light."
    return Finding("caveat", text, text)


def _on_the_zero(shares: dict[Pose, Share], expected: dict[Pose, float]) -> Iterator[Finding]:
    """A wrong zero moves the two bright rows in opposite directions, and the overlap with them."""
    for c in sorted({pose.overlap for pose in shares}):
        poses = Pose(c, state=0, setting=0), Pose(c, state=1, setting=1)
        first, second = (shares[pose].value - expected[pose] for pose in poses)
        variance = sum(spread.variance for pose in poses for spread in shares[pose].spreads or ())
        if abs(first - second) > max(_SURE_OF_A_ZERO * math.sqrt(variance), _SHARES_APART):
            yield finding(
                "problem",
                f"The two bright rows at c = {c:g} differ by {percent(abs(first - second))} of the light, so a plate's "
                "zero or angle is off, and the overlap may be too. Find the zeros again.",
            )


def _on_the_sheet(readings: Readings, setup: Setup, shares: dict[Pose, Share]) -> Iterator[Finding]:
    if any(share.spreads is None for share in shares.values()):
        yield finding("caveat", "There are no intervals. Powers have them only from repeats of every row.")
    elif not readings.are_counts and any(not share.spreads[0].variance for share in shares.values() if share.spreads):
        yield finding("caveat", "The repeats of a row are all the same, so the intervals leave its error out.")
    if not readings.dark:
        yield finding("caveat", "No background was read, so any that there is counts as wrong verdicts.")
    if len(set(setup.model.efficiency.values())) > 1:
        efficiencies = listed(f"{setup.model.efficiency[port]:.3g}" for port in PORTS)
        text = f"The readings were divided by the efficiencies {efficiencies}, which are taken as exact."
        yield finding("caveat", f"{text} If one detector read both ports, set bench.efficiency to 1.")
    if not dial_deg(setup):
        yield finding("detail", "The plates are taken to stand exactly as told. analysis.dial_deg adds a dial's error.")
    if setup.config.protocol.guard or setup.config.protocol.confirm or setup.config.protocol.tune:
        yield finding(
            "caveat", "The figures are with the config's guard and confirmation, which the paper does not have."
        )
    yield finding(
        "caveat",
        "The control has the same angles and is not tuned, so it gives no comparison at equal error, and no "
        "significance is claimed.",
    )
    yield finding(
        "detail", "With the one bit a change at k = 2 is never named, and the control never names some others."
    )
