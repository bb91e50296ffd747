"""The scans that find each element's zero, one after the other, each building on those before it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts, Floats, normalised
from qcp_protocols.optics import DIAL, LINE, BenchModel, Drive, ScanStep, corners
from qcp_protocols.theory import ZERO

from .._planning.actuators import Actuator
from .._planning.contrast import LEAST_CONTRAST
from .._planning.setup import Setup
from .._scans.sinusoid import fit_sinusoid
from .meter import Meter
from .poses import setting_at

_POINTS = 12
# A mount with less than 90° of travel may stop this far short of a scan's point.
_SLACK_DEG = 10.0
# Of a scan's amplitude. Dials that are each a degree off leave a scatter of 0.03.
_MOST_SCATTER_BY_HAND = 0.08
_V_PI_SEARCH = np.geomspace(0.6, 1 / 0.6, 81)
_GAIN_SEARCH, _LEAST_GAIN_ERROR, _POINTS_FOR_A_GAIN = np.geomspace(0.4, 2.5, 400), 0.03, 6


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
    points = sum(len(_sweep(setup.actuators[step.element], step)) for step in _steps(setup))
    return points * events + len(_starts(setup)) * (events // 10)


def _starts(setup: Setup) -> list[Setting]:
    """The first scan needs light at its port. These are to choose from, where it leaves any other element open."""
    first, elements = _steps(setup)[0], list(setup.actuators)
    free = [name for name in elements if name not in first.others_deg]
    if free == [first.element]:
        return []
    return [setting_at(setup, {**first.others_deg, **pose}) for pose in corners(free)]


def take_scans(setup: Setup, meter: Meter, events: int, keep: Callable[[Scan], None]) -> dict[str, Actuator]:
    """Hands each scan to `keep`, and returns actuators whose drives are right up to a quarter turn.

    The meter is told what to expect as soon as the scans so far foretell the counts of the rest.
    """
    actuators, clicks = dict(setup.actuators), setup.model.clicks_by_port
    steps = _steps(setup)
    port = clicks[steps[0].port or 0]
    brightest = max(_starts(setup), key=lambda start: meter.count(start, events // 10)[port], default=Setting({}))
    for step in steps:
        actuator = actuators[step.element]
        others = {name: actuators[name].reachable(angle) for name, angle in step.others_deg.items()}
        swept = _sweep(actuator, step)
        settings = [Setting({**brightest.values, **others, step.element: value}) for value in swept.tolist()]
        counts = np.array([meter.count(setting, events) for setting in settings])
        keep(Scan(step.element, {name: np.array([s.values[name] for s in settings]) for name in actuators}, counts))
        if step.port is not None:
            drive = _zeroed(setup.model, step, actuator, swept, counts[:, clicks[step.port]], events)
            actuators[step.element] = replace(actuator, drive=drive)
            meter.expect(*_beliefs(setup, actuators))
    return actuators


def _beliefs(setup: Setup, actuators: Mapping[str, Actuator]) -> list[Setup]:
    """Of two plates with no interferometer, one zero leaves open only whether they turn the same way."""
    if setup.model.optics.arm or not all(one.kind.is_plate for one in actuators.values()):
        return []
    prepare, model = actuators["prepare"], replace(setup.model, offsets_deg={})
    backwards = replace(prepare, drive=replace(prepare.drive, scale=-prepare.drive.scale))
    return [replace(setup, model=model, actuators={**actuators, "prepare": one}) for one in (prepare, backwards)]


def is_switched(actuators: Mapping[str, Actuator]) -> bool:
    return actuators["analyzer"].kind is LINE


def _steps(setup: Setup) -> Sequence[ScanStep]:
    """An analyzer with two levels cannot be scanned, so `prepare` is, at each of them."""
    if not is_switched(setup.actuators):
        return setup.model.optics.scans
    armed, unarmed = ({"analyzer": setup.actuators["analyzer"].drive.angle_deg(level)} for level in (1.0, 0.0))
    dark_port = None if setup.actuators["prepare"].kind is LINE else setup.model.clicks_by_port.index(ZERO)
    return (
        ScanStep("prepare", dark_port, others_deg=armed),
        ScanStep("prepare", others_deg=armed, meets_the_nulls=True),
        ScanStep("prepare", others_deg=unarmed),
    )


def _sweep(actuator: Actuator, step: ScanStep) -> Floats:
    """One period of the light. A modulator gets more, since its period is yet to be found."""
    if actuator.kind is LINE:
        return np.array([0.0, 1.0])
    if actuator.is_voltage and step.meets_the_nulls:
        return np.array([actuator.reachable(angle) for angle in np.linspace(0, 45, _POINTS)])
    if actuator.kind.is_plate:
        points = (actuator.kind is DIAL and step.points_by_hand) or _POINTS
        return np.sort([actuator.reachable(angle, _SLACK_DEG) for angle in np.arange(points) * 90 / points])
    low, high = actuator.limits
    reach = 1.3 * 45 * abs(actuator.drive.scale)
    return np.linspace(max(low, -reach), min(high, reach), _POINTS)


def _zeroed(
    model: BenchModel, step: ScanStep, actuator: Actuator, values: Floats, clicks: Counts, events: int
) -> Drive:
    modulator, drive, shares = actuator.is_voltage, actuator.drive, clicks / events
    periods = 90 * abs(drive.scale) * (_V_PI_SEARCH if modulator else np.ones(1))
    fit = min((fit_sinusoid(values, shares, p) for p in periods), key=lambda fit: fit.rms) if np.ptp(shares) else None
    if fit is None or fit.visibility < LEAST_CONTRAST or fit.rms > fit.amplitude / 2:
        detector = model.optics.detectors_on_the_ports(model.zero_port)[step.port or 0]
        raise Misfit(
            f"The light at detector {detector} does not follow {step.element} as it should in the "
            f"{model.layout} layout."
        )
    if actuator.kind is DIAL and fit.rms > _MOST_SCATTER_BY_HAND * fit.amplitude + 2 * np.sqrt(fit.mean / events):
        raise InstrumentError(
            f"The counts of the last {len(values)} turns of {step.element} do not lie on one curve. Most likely its "
            "dial was not at one of those readings, or the plate slips. No calibration was saved: calibrate again."
        )
    zero = fit.maximum if step.bright else fit.minimum
    if modulator:
        nearest_to_0_v = (zero + fit.period / 2) % fit.period - fit.period / 2
        return Drive(zero=nearest_to_0_v, scale=float(np.copysign(fit.period / 90, drive.scale)))
    return replace(drive, zero=zero)


def plate_with_a_wrong_gain(scans: Sequence[Scan], setup: Setup) -> str | None:
    """In a scan for a zero, the light repeats after 90° of the plate. This names the first for which it does not."""
    for step, scan in zip(_steps(setup), scans, strict=False):
        told, light = scan.values[scan.element], normalised(scan.counts)[:, setup.model.clicks_by_port[step.port or 0]]
        is_for_a_zero = step.port is not None and setup.actuators[scan.element].kind.is_plate
        if not is_for_a_zero or len(told) < _POINTS_FOR_A_GAIN or not np.ptp(light):
            continue
        free = min((fit_sinusoid(told, light, 90 / gain) for gain in _GAIN_SEARCH), key=lambda fit: fit.rms)
        gain = 90 / free.period
        fits_far_better = free.rms < min(fit_sinusoid(told, light, 90.0).rms / 3, free.amplitude / 10)
        if fits_far_better and abs(gain - 1) > _LEAST_GAIN_ERROR:
            return (
                f"{scan.element} turns about {gain:.2f} times as far as it is told. Check its mount's model and scale, "
                "that the plate does not slip or drift, and the layout."
            )
    return None
