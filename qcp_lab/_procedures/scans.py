"""The scans that find each element's zero, one after the other, each building on those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts, Floats
from qcp_protocols.optics import BenchModel, Drive
from qcp_protocols.theory import DETECTORS, INCONCLUSIVE, PHI, ZERO

from .._planning.actuators import Actuator
from .._planning.setup import Setup
from .._scans.sinusoid import fit_sinusoid
from .survey import corners

_POINTS = 12
_REFLECTED = -1
"""Stands for the detector on the last splitter's reflected port."""
_LEAST_CONTRAST = 0.3
_V_PI_SEARCH = np.geomspace(0.6, 1 / 0.6, 81)


@dataclass(frozen=True)
class _Step:
    element: str
    detector: int | None = None
    """Where its light is least at the element's zero, or with `bright` most. None: the scan is for the final fit."""
    bright: bool = False
    others_deg: Mapping[str, float] = field(default_factory=dict)
    """An element that is not here stays where the detector was brightest."""


_STEPS = {
    "two-plate": (
        _Step("prepare", PHI),
        _Step("tap", PHI, others_deg={"prepare": 45}),
        _Step("analyzer", _REFLECTED, others_deg={"prepare": 0}),
        _Step("analyzer", others_deg={"prepare": 22.5, "tap": 0}),
    ),
    # Nothing between `prepare` and `input` defines a direction, so only their difference shows, and matters.
    "three-plate": (
        _Step("input", INCONCLUSIVE, bright=True, others_deg={"prepare": 0}),
        _Step("filter", INCONCLUSIVE, others_deg={"prepare": 0, "input": 0}),
        _Step("analyzer", _REFLECTED, others_deg={"prepare": 0, "input": 0, "filter": 0}),
        _Step("analyzer", others_deg={"prepare": 0, "input": 22.5, "filter": 0}),
        _Step("prepare", others_deg={"input": 11.25, "filter": 22.5, "analyzer": 11.25}),
    ),
}


@dataclass(frozen=True)
class Scan:
    element: str
    values: dict[str, Floats]
    """What each element was told at each point."""
    counts: Counts
    """By [point, outcome]."""


class Misfit(InstrumentError):
    """The light does not behave as the layout says."""


def events_of_the_scans(setup: Setup, events: int) -> int:
    """In all, with this many at each point."""
    steps = _steps(setup.model)
    return len(steps) * _POINTS * events + len(list(corners(setup.actuators, steps[0].others_deg))) * (events // 10)


def take_scans(
    setup: Setup, measure: Callable[[Setting, int], Counts], events: int, keep: Callable[[Scan], None]
) -> dict[str, Drive]:
    """Hands each scan to `keep`, and returns drives that are right up to a quarter turn of each element."""
    actuators, layout = dict(setup.actuators), setup.model.layout
    steps = _steps(setup.model)
    first = steps[0]
    brightest = max(
        corners(actuators, first.others_deg), key=lambda setting: measure(setting, events // 10)[first.detector]
    )
    for step in steps:
        actuator = actuators[step.element]
        others = {name: actuators[name].reachable(angle) for name, angle in step.others_deg.items()}
        swept = _sweep(actuator)
        settings = [Setting({**brightest.values, **others, step.element: value}) for value in swept.tolist()]
        counts = np.array([measure(setting, events) for setting in settings])
        keep(Scan(step.element, {name: np.array([s.values[name] for s in settings]) for name in actuators}, counts))
        if step.detector is not None:
            drive = _zeroed(layout, step, actuator, swept, counts[:, step.detector] / events)
            actuators[step.element] = replace(actuator, drive=drive)
    return {name: actuator.drive for name, actuator in actuators.items()}


def _steps(model: BenchModel) -> list[_Step]:
    """With the analyzer at its zero, H leaves the reflected port dark, whichever detector is there."""
    other = INCONCLUSIVE if model.layout == "two-plate" else PHI
    reflected = ZERO if model.zero_port == "reflected" else other
    return [replace(step, detector=reflected) if step.detector == _REFLECTED else step for step in _STEPS[model.layout]]


def _sweep(actuator: Actuator) -> Floats:
    """One period of the light. A modulator gets more, since its period is yet to be found."""
    if not actuator.is_voltage:
        return np.sort([actuator.reachable(angle) for angle in np.arange(_POINTS) * 90 / _POINTS])
    low, high = actuator.limits
    reach = 1.3 * 45 * abs(actuator.drive.scale)
    return np.linspace(max(low, -reach), min(high, reach), _POINTS)


def _zeroed(layout: str, step: _Step, actuator: Actuator, values: Floats, shares: Floats) -> Drive:
    detector, modulator, drive = DETECTORS[step.detector or 0], actuator.is_voltage, actuator.drive
    periods = 90 * abs(drive.scale) * (_V_PI_SEARCH if modulator else np.ones(1))
    fit = min((fit_sinusoid(values, shares, p) for p in periods), key=lambda fit: fit.rms) if np.ptp(shares) else None
    if fit is None or fit.visibility < _LEAST_CONTRAST or fit.rms > fit.amplitude / 2:
        raise Misfit(
            f"The light at detector {detector} does not follow {step.element} as it should in the {layout} layout."
        )
    zero = fit.maximum if step.bright else fit.minimum
    if modulator:
        nearest_to_0_v = (zero + fit.period / 2) % fit.period - fit.period / 2
        return Drive(zero=nearest_to_0_v, scale=float(np.copysign(fit.period / 90, drive.scale)))
    return replace(drive, zero=zero)
