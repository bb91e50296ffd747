"""The scans that find each element's zero, one after the other, each building on those before it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts, Floats
from qcp_protocols.optics import BenchModel, Drive, ScanStep

from .._planning.actuators import Actuator
from .._planning.setup import Setup
from .._scans.sinusoid import fit_sinusoid
from .survey import corners

_POINTS = 12
_LEAST_CONTRAST = 0.3
_V_PI_SEARCH = np.geomspace(0.6, 1 / 0.6, 81)


@dataclass(frozen=True)
class Scan:
    element: str
    values: dict[str, Floats]
    """What each element was told at each point."""
    counts: Counts
    """By [point, click]."""


class Misfit(InstrumentError):
    """The light does not behave as the layout says."""


def events_of_the_scans(setup: Setup, events: int) -> int:
    """In all, with this many at each point."""
    steps = setup.model.optics.scans
    return len(steps) * _POINTS * events + len(list(corners(setup.actuators, steps[0].others_deg))) * (events // 10)


def take_scans(
    setup: Setup, measure: Callable[[Setting, int], Counts], events: int, keep: Callable[[Scan], None]
) -> dict[str, Drive]:
    """Hands each scan to `keep`, and returns drives that are right up to a quarter turn of each element."""
    actuators, clicks = dict(setup.actuators), setup.model.clicks_by_port
    steps = setup.model.optics.scans
    first = steps[0]
    brightest = max(
        corners(actuators, first.others_deg),
        key=lambda setting: measure(setting, events // 10)[clicks[first.port or 0]],
    )
    for step in steps:
        actuator = actuators[step.element]
        others = {name: actuators[name].reachable(angle) for name, angle in step.others_deg.items()}
        swept = _sweep(actuator)
        settings = [Setting({**brightest.values, **others, step.element: value}) for value in swept.tolist()]
        counts = np.array([measure(setting, events) for setting in settings])
        keep(Scan(step.element, {name: np.array([s.values[name] for s in settings]) for name in actuators}, counts))
        if step.port is not None:
            drive = _zeroed(setup.model, step, actuator, swept, counts[:, clicks[step.port]] / events)
            actuators[step.element] = replace(actuator, drive=drive)
    return {name: actuator.drive for name, actuator in actuators.items()}


def _sweep(actuator: Actuator) -> Floats:
    """One period of the light. A modulator gets more, since its period is yet to be found."""
    if not actuator.is_voltage:
        return np.sort([actuator.reachable(angle) for angle in np.arange(_POINTS) * 90 / _POINTS])
    low, high = actuator.limits
    reach = 1.3 * 45 * abs(actuator.drive.scale)
    return np.linspace(max(low, -reach), min(high, reach), _POINTS)


def _zeroed(model: BenchModel, step: ScanStep, actuator: Actuator, values: Floats, shares: Floats) -> Drive:
    modulator, drive = actuator.is_voltage, actuator.drive
    periods = 90 * abs(drive.scale) * (_V_PI_SEARCH if modulator else np.ones(1))
    fit = min((fit_sinusoid(values, shares, p) for p in periods), key=lambda fit: fit.rms) if np.ptp(shares) else None
    if fit is None or fit.visibility < _LEAST_CONTRAST or fit.rms > fit.amplitude / 2:
        detector = model.optics.detectors_on_the_ports(model.zero_port)[step.port or 0]
        raise Misfit(
            f"The light at detector {detector} does not follow {step.element} as it should in the "
            f"{model.layout} layout."
        )
    zero = fit.maximum if step.bright else fit.minimum
    if modulator:
        nearest_to_0_v = (zero + fit.period / 2) % fit.period - fit.period / 2
        return Drive(zero=nearest_to_0_v, scale=float(np.copysign(fit.period / 90, drive.scale)))
    return replace(drive, zero=zero)
