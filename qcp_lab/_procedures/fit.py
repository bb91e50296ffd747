"""One fit of the bench model to all scans together."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from qcp_drivers import InstrumentError
from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import DIAL, LINE, BenchModel, Drive

from .._analysis.fitting import Fit, deviance, fit_counts
from .._planning.actuators import Actuator
from .._planning.calibration import BEYOND_CHANCE, coherence
from .._planning.contrast import LEAST_VISIBILITY
from .scans import Misfit, Scan, is_switched

# Deviance a point, beyond 1, over the events of a point. This much is an error of 3 % in every share.
_GROSS_MISFIT = 1e-3
# Retardance errors show in second order only, so noise alone would fit a degree or two. They must earn their place.
_WORTH_THE_RETARDANCES = 30.0
_RETARDANCE_START_DEG, _RETARDANCE_REACH_DEG = 3.0, 40.0
_HELD_EFFICIENCY = 0.25
_BACKGROUND_COUNTS = 20
_MISFIT_BELOW_P = 1e-3
_QUADRATURE = "quadrature"
"""The imaginary part of the coherence, as a share of the most that it can be. It shows only with retardance errors."""


@dataclass(frozen=True, kw_only=True)
class BenchFit:
    drives: dict[str, Drive]
    model: BenchModel
    errors: dict[str, float]
    """By the model's parameter, and by `zero.<element>` (degrees) and `gain.<element>` (a share of V_π)."""
    deviance_per_point: float


def fit_bench(
    scans: Sequence[Scan], actuators: Mapping[str, Actuator], model: BenchModel, *, sees_multi: bool = True
) -> BenchFit:
    """It starts from the actuators' drives. Raises `Misfit` where the model cannot describe the scans at all."""
    problem = _Problem(scans, actuators, model, sees_multi=sees_multi)
    base = min(_readings(actuators, model), key=lambda base: problem.deviance(base, problem.start))
    if not model.heralded:
        problem.hold_the_best_detector(problem.fit(base))
    fit = problem.with_retardances(base, problem.best_fit(base))
    per_point = fit.deviance / (3 * len(problem.counts))
    if per_point > max(BEYOND_CHANCE, 1 + _GROSS_MISFIT * problem.counts[0].sum()):
        raise Misfit(
            f"The scans do not fit the {model.layout} layout (deviance {per_point:,.0f} a point; counting noise "
            "alone gives up to about 1)."
        )
    moved, bench = problem.split(base, fit.values)
    if coherence(bench) < LEAST_VISIBILITY:
        raise InstrumentError(
            f"The interferometer's visibility is only {coherence(bench):.2f}, too little to tell its null from its "
            "maximum. Align it, lock its phase, and calibrate again."
        )
    errors = {name: error * math.sqrt(problem.misfit(fit)) for name, error in fit.errors.items() if name != _QUADRATURE}
    for name, actuator in actuators.items():
        # A plate that stands still during a scan has one error for all its points, which no misfit shows.
        if actuator.kind is DIAL and (zero := f"zero.{name}") in errors:
            errors[zero] = math.hypot(errors[zero], actuator.step / math.sqrt(12))
    return BenchFit(drives=moved, model=bench, errors=errors, deviance_per_point=per_point)


class _Problem:
    def __init__(
        self, scans: Sequence[Scan], actuators: Mapping[str, Actuator], model: BenchModel, *, sees_multi: bool
    ) -> None:
        self._model, self._is_switched, self._sees_multi = model, is_switched(actuators), sees_multi
        reference = "analyzer" if self._is_switched else model.optics.reference
        self._values = {name: np.concatenate([scan.values[name] for scan in scans]) for name in actuators}
        self.counts = np.concatenate([scan.counts for scan in scans])
        self.start = {"visibility": 0.95} if model.optics.arm else {}
        # Two lines give four settings, in which a leak looks like a wrong angle. So the config's leakage stays.
        if any(actuator.kind is not LINE for actuator in actuators.values()):
            self.start |= {"leakage.transmitted": 1e-3, "leakage.reflected": 1e-3}
        # Without a threefold count, second photons look like a higher efficiency. So the config's share stays.
        self.start |= {"multi_photon": 1e-3} if sees_multi else {}
        brightest = normalised(self.counts).max(axis=0)
        for name, index in model.detectors.items():
            self.start[f"efficiency.{name}"] = float(brightest[index]) if model.heralded else 0.5
        self._bounds = dict.fromkeys(self.start, (0.0, 1.0))
        if not model.heralded:
            # Only the ratios of the efficiencies show, so one is held, with room for the others on both sides.
            first = next(iter(model.detectors))
            self.start[f"efficiency.{first}"] = held = min(model.efficiency[first], _HELD_EFFICIENCY)
            self._bounds[f"efficiency.{first}"] = held, held
        for name, actuator in actuators.items():
            if name != reference:
                self.start[f"zero.{name}"], self._bounds[f"zero.{name}"] = 0.0, (-20.0, 20.0)
            if not actuator.kind.is_plate:
                self.start[f"gain.{name}"], self._bounds[f"gain.{name}"] = 1.0, (0.5, 2.0)
        self._retardances = [f"retardance_error_deg.{name}" for name in actuators if name not in model.modulators]
        self._bounds |= dict.fromkeys(self._retardances, (-_RETARDANCE_REACH_DEG, _RETARDANCE_REACH_DEG))
        self._bounds[_QUADRATURE] = -1.0, 1.0

    def hold_the_best_detector(self, fit: Fit) -> None:
        """At the best believed efficiency. With the laser's rate, that sets what dark counts and dead time do."""
        found = {name: value for name, value in fit.values.items() if name.startswith("efficiency.")}
        best, held = max(found, key=found.__getitem__), max(self._model.efficiency.values())
        self.start |= {name: held * (value / found[best]) for name, value in found.items()}
        self._bounds |= dict.fromkeys(found, (0.0, 1.0)) | {best: (held, held)}

    def split(self, base: Mapping[str, Drive], fitted: Mapping[str, float]) -> tuple[dict[str, Drive], BenchModel]:
        moved = {
            name: Drive(zero=d.value(fitted.get(f"zero.{name}", 0.0)), scale=d.scale * fitted.get(f"gain.{name}", 1.0))
            for name, d in base.items()
        }
        if self._is_switched:
            # Its high level is the reference, so its gain moves the low one alone.
            scale = moved["analyzer"].scale
            moved["analyzer"] = Drive(zero=1 - scale * base["analyzer"].angle_deg(1.0), scale=scale)
        values = {name: value for name, value in fitted.items() if not name.startswith(("zero.", "gain."))}
        if quadrature := values.pop(_QUADRATURE, 0.0):
            real = values["visibility"]
            imaginary = quadrature * math.sqrt(1 - real**2)
            values["visibility"] = min(math.hypot(real, imaginary), 1.0)
            values["phase_error_deg"] = math.degrees(math.atan2(imaginary, real))
        return moved, self._model.changed(values)

    def _response(self, base: Mapping[str, Drive], fitted: Mapping[str, float]) -> Floats:
        moved, bench = self.split(base, fitted)
        response = bench.response({name: drive.angle_deg(self._values[name]) for name, drive in moved.items()})
        return response if self._sees_multi else bench.with_each_click_an_event(response)

    def deviance(self, base: Mapping[str, Drive], fitted: Mapping[str, float]) -> float:
        return deviance(self._response(base, fitted), self.counts)

    def fit(self, base: Mapping[str, Drive], start: Mapping[str, float] | None = None) -> Fit:
        return fit_counts(partial(self._response, base), self.counts, start or self.start, self._bounds)

    def best_fit(self, base: Mapping[str, Drive]) -> Fit:
        """Later scans park an element at its rough null, where a stray click makes a ridge in the likelihood.

        A fit may fall to the wrong side of that. An even background levels the ridge, and so gives a second start.
        """
        events = self.counts.sum(axis=1, keepdims=True)

        def with_background(fitted: Mapping[str, float]) -> Floats:
            return normalised(self._response(base, fitted) * events + _BACKGROUND_COUNTS)

        levelled = fit_counts(with_background, self.counts + _BACKGROUND_COUNTS, self.start, self._bounds)
        return min(self.fit(base), self.fit(base, levelled.values), key=lambda fit: fit.deviance)

    def misfit(self, fit: Fit) -> float:
        """How many times the variance of counting the points scatter by. 1 unless that is clearly more."""
        freedom = max(int(np.count_nonzero(self.counts)) - len(self.counts) - len(fit.values), 1)
        is_clear = chdtrc(3 * len(self.counts), fit.deviance) < _MISFIT_BELOW_P
        return max(float(fit.deviance / freedom), 1.0) if is_clear else 1.0

    def with_retardances(self, base: Mapping[str, Drive], plain: Fit) -> Fit:
        """The fit with each plate's retardance free, if that is clearly better."""
        if not self._retardances or plain.deviance < np.count_nonzero(self.counts) - len(self.counts):
            return plain
        fits = []
        # Changing every sign at once changes no count, so the first stays positive.
        for signs in itertools.product((1, -1), repeat=len(self._retardances) - 1):
            start = dict(zip(self._retardances, _RETARDANCE_START_DEG * np.array([1, *signs]), strict=True))
            fits.append(self.fit(base, plain.values | start | ({_QUADRATURE: 0.0} if self._model.optics.arm else {})))
        best = min(fits, key=lambda fit: fit.deviance)
        return best if plain.deviance - best.deviance > _WORTH_THE_RETARDANCES * self.misfit(best) else plain


def _readings(actuators: Mapping[str, Actuator], model: BenchModel) -> list[dict[str, Drive]]:
    """What the intensity scans leave open, and only the interference can settle.

    In an arm, θ and θ + 90° differ by a phase of π. A modulator may not reach that far, and turning the analyzer
    the other way does the same. The element that the others are referred to may also turn against them.
    """
    drives = {name: actuator.drive for name, actuator in actuators.items()}

    def reversed_(name: str) -> dict[str, Drive]:
        return {name: replace(drives[name], scale=-drives[name].scale)}

    arm, reference = model.optics.arm, model.optics.reference
    phases: list[dict[str, Drive]] = [{}]
    if arm:
        quarter_turn = {arm: replace(drives[arm], zero=drives[arm].value(90.0))}
        phases.append(reversed_("analyzer") if actuators[arm].is_voltage else quarter_turn)
    turnable = [name for name in drives if actuators[name].kind is not LINE]
    senses = [{}, reversed_(turnable[0])] if reference and turnable else [{}]
    return [{**drives, **phase, **sense} for phase, sense in itertools.product(phases, senses)]
