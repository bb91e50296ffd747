"""Where the plates go for every setting that the policy can ask for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qcp_protocols.theory import CLICK_OF, OUTCOME_LABELS, STATE_LABELS

from .._config.loading import ConfigLike
from .setup import load_setup

if TYPE_CHECKING:
    import pandas as pd


def angle_table(config: ConfigLike) -> "pd.DataFrame":
    """Every setting that the policy can ask for, by overlap, position, bit and state: the table for a latch.

    `<element>_deg` is the optical angle. With instruments, `<element>_mount_deg` or `<element>_v` is what the
    device is told, calibration included.
    """
    import pandas as pd

    return pd.DataFrame(angle_columns(config))


def angle_columns(config: ConfigLike) -> dict[str, list[Any]]:
    setup = load_setup(config)
    table: dict[str, list[Any]] = {}
    points = setup.config.protocol.points
    swept = [key for key in ("n", "strategy", "feed_forward") if len({getattr(one, key) for one in points}) > 1]
    for plan in setup.plans():
        machine = plan.machine
        position, choice, state = np.mgrid[1 : plan.hypotheses, machine.rule.choices - 1 : -1 : -1, :2].reshape(3, -1)
        possible = (position > 1) | (choice == machine.first_choice)
        position, choice, state = position[possible], choice[possible], state[possible]
        setting = machine.settings[position, choice]
        varied = {"n": plan.n, "strategy": plan.strategy.name, "feed_forward": plan.feed_forward}
        columns = {
            **{key: np.full(len(position), varied[key]) for key in swept},
            "overlap": np.full(len(position), plan.overlap),
            "position": position,
            "armed": choice,
            "state": np.array(STATE_LABELS)[state],
            "strength": plan.strategy.strengths[setting],
            **{f"{name}_deg": angles[setting, state] for name, angles in plan.angles_deg.items()},
        }
        if "conclusive" in plan.model.detectors:
            columns["conclusive_means"] = np.array(OUTCOME_LABELS)[plan.readout.table[setting, CLICK_OF["conclusive"]]]
        if setup.config.instruments.present or setup.calibration:
            for name, values in setup.device_values(plan).items():
                columns[f"{name}_{setup.actuators[name].kind.column}"] = values[setting, state]
        for name, column in columns.items():
            table.setdefault(name, []).extend(column.tolist())
    return table
