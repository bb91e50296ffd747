"""The sheet that tells where to turn the two plates, and has room for what was read there."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.theory import STATE_LABELS, WAITING

from .._config.loading import ConfigLike
from .._files.output import write_table
from .._planning.setup import Setup, load_setup

SETTINGS = ("waiting", "probing")
PORTS = ("conclusive", "inconclusive")
DARK = "dark"
_REPEATS = 3
_OTHER_PORT_DEG = 45.0
# A spreadsheet keeps a line in one cell only if it has no comma, semicolon or quote.
_HOW_TO = (
    "A sheet of readings for qcp-lab. Set both plates and fill in the two empty cells of a row.",
    "Use one unit and one duration throughout. Rows that stay empty are passed over.",
    "With one detector: read conclusive first. Then turn analyzer to the last column and read inconclusive.",
    "The rows called dark are for the background with the source blocked.",
)
FIRST_ROW_LINE = len(_HOW_TO) + 3


class Pose(NamedTuple):
    overlap: float
    state: int
    setting: int
    """A place in `SETTINGS`."""


def poses_of(setup: Setup) -> dict[Pose, dict[str, float]]:
    """What each dial is to read, in an order that turns `prepare` seldom."""
    if "conclusive" not in setup.model.detectors:
        raise InputError(
            f"A sheet of readings is for the one-plate layout, and the config has {setup.model.layout}. "
            "Start from configs/power-meter.yaml, or set bench.layout."
        )
    if setup.config.run.external or 1 in setup.config.protocol.overlaps or setup.model.modulators:
        raise InputError("A sheet of readings needs two plates that you turn, and an overlap below 1.")
    poses: dict[Pose, dict[str, float]] = {}
    for plan in setup.plans():
        tilt, c = plan.strategy.tilt, plan.overlap
        wanted = plan.model.angles_deg(c, np.array([c, 1 / c]), np.array([tilt.waiting, tilt.probing]))
        told = {name: one.values(wanted[name], overlap=c) for name, one in setup.actuators.items()}
        for state, setting in ((0, 1), (0, WAITING), (1, WAITING), (1, 1)):
            angles = {name: _on_the_dial(values[setting, state], setup) for name, values in told.items()}
            if poses.setdefault(Pose(c, state, setting), angles) != angles:
                raise InputError(
                    "protocol.tune gives these runs different angles, and a sheet has one set for each overlap. "
                    "Give protocol.tilt_deg, as `qcp-lab predict` shows it for the run."
                )
    return poses


def dial_deg(setup: Setup) -> float:
    """The smallest step that can be set. 0 where none is known."""
    return setup.config.analysis.dial_deg or max(actuator.step for actuator in setup.actuators.values())


def _on_the_dial(angle_deg: float, setup: Setup) -> float:
    step = setup.config.analysis.dial_deg or 0.01
    return round(round(angle_deg / step) * step, 3)


def worksheet_rows(setup: Setup) -> list[dict[str, Any]]:
    """Each repeat goes through all poses, so that it sets the plates anew."""
    rows = [
        {
            "state": STATE_LABELS[pose.state],
            "setting": SETTINGS[pose.setting],
            "overlap": pose.overlap,
            "prepare_deg": angles["prepare"],
            "analyzer_deg": angles["analyzer"],
            **dict.fromkeys(PORTS),
            "one_detector_analyzer_deg": round((angles["analyzer"] + _OTHER_PORT_DEG) % 360, 3),
        }
        for pose, angles in poses_of(setup).items()
    ]
    dark = dict.fromkeys(rows[0]) | {"state": DARK}
    return [dict(row) for _ in range(_REPEATS) for row in (*rows, dark)]


def write_worksheet(config: ConfigLike, path: str | os.PathLike[str]) -> None:
    """A sheet to fill in with a power meter or counters, as CSV, TSV or xlsx. `analyze` reads it back.

    It has the angles of the one-plate layout, and room for repeats and the background. No file is overwritten.
    """
    setup = load_setup(config)
    rows = worksheet_rows(setup)
    if Path(path).is_file():
        raise InputError(f"{path} is there already, and may hold readings. Give another name, or delete it.")
    readings = setup.config.analysis.readings
    said = f"readings: {readings}" if readings else "Add a line with # readings: and the word counts or power."
    comments = [[f"# {line}"] for line in (*_HOW_TO, said)]
    write_table(Path(path), [*comments, list(rows[0]), *(list(row.values()) for row in rows)])
