"""Counts what tells the overlap of the two states that `prepare` really makes. docs/advantage.md gives the method."""

import hashlib
import itertools
from dataclasses import replace

import numpy as np

from qcp_drivers.bench import Setting
from qcp_protocols.optics import DIAL, LINE, corners
from qcp_protocols.theory import MULTI

from .._lab.lab import Lab
from .._lab.program import Program
from .._planning.setup import Setup
from .._records.overlap_counts import SIDEWAYS_DEG, OverlapCounts
from .meter import Meter

_ANY_CUBE = {"transmitted": 1e-3, "reflected": 1e-2}


def count_the_overlap(lab: Lab, program: Program) -> OverlapCounts:
    """Of this run's states, with `prepare` told exactly what the run tells it."""
    config, prepare = lab.setup.config, lab.setup.actuators["prepare"]
    detector, others = _cleanest_projection(lab.setup)
    told = [row[0].values["prepare"] for row in program.settings]
    prepare_deg = program.plan.reached_deg["prepare"][0].tolist()
    sideways = prepare.in_steps(told[0] + prepare.drive.scale * np.array([-SIDEWAYS_DEG, SIDEWAYS_DEG]))
    alike = prepare.within_limits(sideways)
    # An error in a motor's scale cancels between −20° and 20°, but not between 340° and 20°. A dial has none.
    if alike is not None and prepare.kind is not LINE and (prepare.kind is DIAL or (alike == sideways).all()):
        told += alike.tolist()
        prepare_deg += (prepare_deg[0] + (sideways - told[0]) / prepare.drive.scale).tolist()
    meter, heralds, coincidences, blind_shares = Meter(lab), config.calibration.photons, [], []
    meter.expect(lab.setup)
    clicks: list[list[int]] = []
    for value in told:
        lab.bench.counted(0)
        counts = meter.count(Setting(others | {"prepare": value}), heralds)
        coincidences.append(int(counts[lab.setup.model.detectors[detector]] + counts[MULTI]))
        clicks.append(counts.tolist())
        rates_hz = lab.bench.counted(heralds).rates_hz
        # The herald's detector is blind as long, so a click that had a herald cannot hide the next one's.
        alone_hz = rates_hz.get(detector, 0.0) - rates_hz.get("herald", 0.0) * coincidences[-1] / heralds
        blind_shares.append(max(alone_hz, 0.0) * config.bench.dead_time_ns * 1e-9)
    return OverlapCounts(
        id=hashlib.sha256(repr((told, clicks)).encode()).hexdigest()[:32],
        detector=detector,
        others_deg=_angles_deg(lab.setup, others),
        prepare_deg=prepare_deg,
        heralds=heralds,
        coincidences=coincidences,
        crossed={name: clicks[0][at] for name, at in lab.setup.model.detectors.items() if name != detector},
        blind_shares=blind_shares,
        clicks=clicks,
    )


def _cleanest_projection(setup: Setup) -> tuple[str, dict[str, float]]:
    """A detector that gets |0⟩ and least of the state that is crossed with it, and what the other elements are told.

    Of equal poses the first is taken. Its plates are nearest to 0°, where their faults do least.
    """
    model = replace(setup.model.perfect(), leakage=_ANY_CUBE)
    poses = [
        {name: setup.actuators[name].reachable(angle) for name, angle in pose.items()}
        for pose in corners(model.optics.elements[1:])
    ]

    def crossed_share(choice: tuple[dict[str, float], str]) -> float:
        # The marks of a dial must not decide.
        angles = {name: round(angle / 5) * 5.0 for name, angle in _angles_deg(setup, choice[0]).items()}
        along, crossed = model.shares(angles | {"prepare": [0.0, 45.0]})[:, model.detectors[choice[1]]]
        return round(float(crossed), 9) if along > 0.9 else 1.0

    pose, detector = min(itertools.product(poses, model.detectors), key=crossed_share)
    return detector, pose


def _angles_deg(setup: Setup, values: dict[str, float]) -> dict[str, float]:
    return {name: float(setup.actuators[name].drive.angle_deg(value)) for name, value in values.items()}
