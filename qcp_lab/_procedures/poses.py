"""The settings at which a bench is aligned."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.optics import LINE, TAPPED, BenchModel, corners
from qcp_protocols.theory import CLICK_OF, WAITING

from .._lab.program import Program
from .._planning.setup import Setup

COUPLING_TASKS = {f"couple-{name}": name for name in CLICK_OF}


def tasks_of(setup: Setup) -> tuple[str, ...]:
    """They all set `prepare`, which an external source does not have."""
    if setup.config.run.external:
        return ()
    coupling = (task for task, name in COUPLING_TASKS.items() if name in setup.model.detectors)
    return (*coupling, "null", *["visibility"] * bool(setup.model.optics.arm), *["lock"] * bool(setup.piezo))


class FringePose(NamedTuple):
    """Equal light in both arms, turned so that it should all leave by one port of the last splitter."""

    angles_deg: dict[str, float]
    dark: int
    bright: int


def coupling_angles(setup: Setup, detector: str) -> dict[str, float]:
    """Where all the light goes to this detector, through one arm alone."""
    perfect, lines = setup.model.perfect(), [one for one in setup.actuators.values() if one.kind is LINE]

    def light(angles: dict[str, float]) -> float:
        reached = {line.name: line.drive.angle_deg(line.reachable(angles[line.name])) for line in lines}
        return round(float(perfect.shares(angles | reached)[CLICK_OF[detector]]), 9)

    return max(corners(perfect.optics.elements), key=light)


def fringe(model: BenchModel) -> FringePose:
    """The dark port is the transmitted one, because it leaks least."""
    dark, bright = model.clicks_by_port[:TAPPED]
    at_rest = dict.fromkeys(model.optics.elements, 0.0)
    either_way = [at_rest | {"prepare": 22.5, "analyzer": angle} for angle in (22.5, -22.5)]
    return FringePose(min(either_way, key=lambda angles: model.perfect().shares(angles)[dark]), dark, bright)


def setting_at(setup: Setup, angles_deg: Mapping[str, float]) -> Setting:
    """For intensities alone: where the limits demand it, an element stands a quarter turn further."""
    return Setting({name: actuator.reachable(angles_deg[name]) for name, actuator in setup.actuators.items()})


def fringe_setting(setup: Setup) -> Setting:
    """With no element a quarter turn further, since that matters for interference."""
    angles_deg, overlap = fringe(setup.model).angles_deg, setup.central.overlap
    values = {name: one.values(np.array([angles_deg[name]]), overlap=overlap) for name, one in setup.actuators.items()}
    return Setting({name: float(value[0]) for name, value in values.items()})


def planned_settings(program: Program) -> dict[str, Setting]:
    """Each setting that a run would use, under a name for people. Strengths that look alike count as one."""
    plan, found = program.plan, {}
    names = {f"unarmed, x = {plan.overlap:.4f}": WAITING}
    for index in dict.fromkeys(plan.strategy.first_settings.tolist()):
        names.setdefault(f"armed, x = {plan.strategy.strengths[index]:.4f}", index)
    states = [""] if plan.change_point == "external" else [", |0⟩", ", |φ⟩"]
    for name, index in names.items():
        for state, ket in enumerate(states):
            found[name + ket] = program.settings[state][index]
    return found
