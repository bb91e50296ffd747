"""What a few short counts say of a bench whose zeros may not be known: its efficiencies and its visibility."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts, Floats, normalised
from qcp_protocols.optics import BenchModel
from qcp_protocols.theory import by_click

from .._planning.setup import Setup
from .listening import Heard
from .poses import coupling_angles, fringe, setting_at

LEAST_CLICKS = 20
# With every element within 5° of its zero, this much of the light reaches the detector that it is sent to.
_PURE = 0.97
_MOST_EFFICIENCY_ERROR = 0.2


def looks_of(setup: Setup) -> tuple[list[Setting], list[Setting]]:
    """One for each detector. Far from the zeros those may light all alike, but then the ones halfway do not."""
    direct = [coupling_angles(setup, name) for name in setup.model.detectors]
    halfway = [one | {element: one[element] + 22.5} for one in direct for element in ("prepare", "analyzer")]
    return [setting_at(setup, one) for one in direct], [setting_at(setup, one) for one in halfway]


def efficiencies_from(heard: Sequence[Heard], model: BenchModel) -> Floats | None:
    """Wherever the light goes, each detector's yield over its efficiency adds up to 1. That needs no zero."""
    clicks = _single_clicks(heard, model).astype(float)
    photons = np.array(
        [one.events.sum() if model.heralded else one.counted.seconds * model.herald_rate_hz for one in heard]
    )
    if clicks.sum(axis=0).min() < LEAST_CLICKS or not photons.all():
        return None
    solver = np.linalg.pinv(clicks / photons[:, None])
    inverse = solver.sum(axis=1)
    errors = np.linalg.norm(solver / np.sqrt(clicks.sum(axis=1) + 1), axis=1)
    return np.asarray(1 / inverse) if (errors < _MOST_EFFICIENCY_ERROR * inverse).all() else None


def zeros_fit(heard: Sequence[Heard], model: BenchModel, efficiency: Floats | None) -> bool:
    """Whether each of the first looks, which was meant for one detector, lit that one."""
    if efficiency is None:
        return False
    first = _single_clicks(heard, model)[: len(efficiency)]
    light, clicks = normalised(first / efficiency), first.sum(axis=1)
    return bool((light.diagonal() > _PURE - 3 * np.sqrt((1 - _PURE) / (clicks + 1))).all() and clicks.all())


def visibility_from(events: Counts, model: BenchModel) -> float | None:
    """From the events at the pose `fringe`."""
    angles, dark, bright = fringe(model)
    efficiency = by_click(model.efficiency)

    def darkness(clicks: Floats | Counts) -> float:
        """With both ports as if they had the same efficiency, which makes it linear in the visibility."""
        light = [clicks[port] / efficiency[port] for port in (dark, bright)]
        return float(normalised(light)[0])

    if events[dark] + events[bright] < LEAST_CLICKS:
        return None
    none, full = (darkness(replace(model, visibility=v, phase_error_deg=0.0).response(angles)) for v in (0, 1))
    return (darkness(events) - none) / (full - none)


def _single_clicks(heard: Sequence[Heard], model: BenchModel) -> Counts:
    """By [look, detector]."""
    return np.array([one.events[list(model.detectors.values())] for one in heard])
