"""The scans that find each element's zero, one after the other, each building on those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers._bench import Bench, Drive, Setting
from qcp_protocols._arrays import Counts, Floats
from qcp_protocols._measurement import DETECTORS, INCONCLUSIVE, MULTI, PHI, ZERO

from .._acquisition.survey import corners, reachable
from .._actuators import is_voltage, limits
from .._config.model import Config
from .._sinusoid import fit_sinusoid

_POINTS = 12
_EVENTS_AT_ONCE = 1 << 18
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
        _Step("analyzer", ZERO, others_deg={"prepare": 0}),
        _Step("analyzer", others_deg={"prepare": 22.5, "tap": 0}),
    ),
    # Nothing between `prepare` and `input` defines a direction, so only their difference shows, and matters.
    "three-plate": (
        _Step("input", INCONCLUSIVE, bright=True, others_deg={"prepare": 0}),
        _Step("filter", INCONCLUSIVE, others_deg={"prepare": 0, "input": 0}),
        _Step("analyzer", PHI, others_deg={"prepare": 0, "input": 0, "filter": 0}),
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


def count(bench: Bench, setting: Setting, events: int, check_stop: Callable[[], None]) -> Counts:
    bench.configure(setting)
    counts = np.zeros(MULTI + 1, np.int64)
    while (missing := events - int(counts.sum())) > 0:
        check_stop()
        counts += np.bincount(bench.events(min(missing, _EVENTS_AT_ONCE)), minlength=len(counts))
    return counts


def take_scans(
    config: Config, drives: Mapping[str, Drive], measure: Callable[[Setting, int], Counts], keep: Callable[[Scan], None]
) -> dict[str, Drive]:
    """Hands each scan to `keep`, and returns drives that are right up to a quarter turn of each element."""
    drives, steps, events = dict(drives), _STEPS[config.bench.layout], config.calibration.photons
    first = steps[0]
    brightest = max(
        corners(config, drives, first.others_deg), key=lambda setting: measure(setting, events // 10)[first.detector]
    )
    for step in steps:
        others = {name: reachable(config, name, drives[name], angle) for name, angle in step.others_deg.items()}
        swept = _sweep(config, step.element, drives[step.element])
        settings = [Setting({**brightest.values, **others, step.element: value}) for value in swept.tolist()]
        counts = np.array([measure(setting, events) for setting in settings])
        keep(Scan(step.element, {name: np.array([s.values[name] for s in settings]) for name in drives}, counts))
        if step.detector is not None:
            drives[step.element] = _zeroed(config, step, drives[step.element], swept, counts[:, step.detector] / events)
    return drives


def _sweep(config: Config, name: str, drive: Drive) -> Floats:
    """One period of the light. A modulator gets more, since its period is yet to be found."""
    if not is_voltage(config, name):
        return np.sort([reachable(config, name, drive, angle) for angle in np.arange(_POINTS) * 90 / _POINTS])
    low, high = limits(config, name)
    reach = 1.3 * 45 * abs(drive.scale)
    return np.linspace(max(low, -reach), min(high, reach), _POINTS)


def _zeroed(config: Config, step: _Step, drive: Drive, values: Floats, shares: Floats) -> Drive:
    detector, modulator = DETECTORS[step.detector or 0], is_voltage(config, step.element)
    periods = 90 * abs(drive.scale) * (_V_PI_SEARCH if modulator else np.ones(1))
    fit = min((fit_sinusoid(values, shares, p) for p in periods), key=lambda fit: fit.rms) if np.ptp(shares) else None
    if fit is None or fit.visibility < _LEAST_CONTRAST or fit.rms > fit.amplitude / 2:
        raise InstrumentError(
            f"The light at detector {detector} does not follow {step.element} as it should in the "
            f"{config.bench.layout} layout. Check that the element is in the beam, and the detectors' channels."
        )
    zero = fit.maximum if step.bright else fit.minimum
    if modulator:
        nearest_to_0_v = (zero + fit.period / 2) % fit.period - fit.period / 2
        return Drive(zero=nearest_to_0_v, scale=float(np.copysign(fit.period / 90, drive.scale)))
    return replace(drive, zero=zero)
