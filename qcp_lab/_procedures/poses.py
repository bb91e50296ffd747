"""The settings at which a bench is aligned."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.optics import TAPPED, BenchModel
from qcp_protocols.theory import CLICK_OF

from .._lab.program import Program
from .._planning.plan import WAITING
from .._planning.setup import Setup

COUPLING_TASKS = {f"couple-{name}": name for name in CLICK_OF}
TASKS = (*COUPLING_TASKS, "null", "visibility")


class Fringe(NamedTuple):
    """Equal light in both arms, turned so that it should all leave by one port of the last splitter."""

    angles_deg: dict[str, float]
    dark: int
    bright: int


def coupling_angles(model: BenchModel, detector: str) -> dict[str, float]:
    """Where all the light goes to this detector, through one arm alone."""
    names = model.optics.elements
    corners = [dict(zip(names, angles, strict=True)) for angles in itertools.product((0.0, 45.0), repeat=len(names))]
    return max(corners, key=lambda angles: round(model.perfect().shares(angles)[CLICK_OF[detector]], 9))


def fringe(model: BenchModel) -> Fringe:
    """The dark port is the transmitted one, because it leaks least."""
    dark, bright = model.clicks_by_port[:TAPPED]
    at_rest = dict.fromkeys(model.optics.elements, 0.0)
    either_way = [at_rest | {"prepare": 22.5, "analyzer": angle} for angle in (22.5, -22.5)]
    return Fringe(min(either_way, key=lambda angles: model.perfect().shares(angles)[dark]), dark, bright)


def setting_at(setup: Setup, angles_deg: Mapping[str, float]) -> Setting:
    """For intensities alone: where the limits demand it, an element stands a quarter turn further."""
    return Setting({name: actuator.reachable(angles_deg[name]) for name, actuator in setup.actuators.items()})


def exact_setting_at(setup: Setup, angles_deg: Mapping[str, float]) -> Setting:
    """For interference, where a quarter turn matters."""
    values = {
        name: float(actuator.values(np.array([angles_deg[name]]), overlap=setup.central_overlap)[0])
        for name, actuator in setup.actuators.items()
    }
    return Setting(values)


def planned_settings(program: Program) -> dict[str, Setting]:
    """Each setting that a run would use, under a name for people. Strengths that look alike count as one."""
    plan, found = program.plan, {}
    names = {f"unarmed, x = {plan.overlap:.4f}": WAITING}
    for index in dict.fromkeys(plan.armed_settings[1:].tolist()):
        names.setdefault(f"armed, x = {plan.setting_strengths[index]:.4f}", index)
    states = [""] if plan.change_point == "external" else [", |0⟩", ", |φ⟩"]
    for name, index in names.items():
        for state, ket in enumerate(states):
            found[name + ket] = program.settings[state][index]
    return found
