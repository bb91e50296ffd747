"""What to expect, and where the plates go, before any photon is measured."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import qcp_protocols as qp
from qcp_protocols._angles import ELEMENTS
from qcp_protocols._arrays import Floats
from qcp_protocols._measurement import LOST, STATE_LABELS

from ._actuators import actuator_values, is_voltage
from ._calibration.choice import choose_calibration
from ._config.loading import ConfigLike, load_config
from ._config.model import bench_model
from ._plan import UNARMED, Plan, make_plan

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """The exact prediction at one overlap. Arrays run over the position, or the change point, from 1."""

    n: int
    overlap: float
    strategy: str
    layout: str
    change_point: str | int
    strengths: Floats = field(repr=False)
    efficiencies: Floats = field(repr=False)
    """D(k) on this bench."""
    wrong_probabilities: Floats = field(repr=False)
    global_efficiencies: Floats = field(repr=False)
    success_probability: float
    wrong_probability: float
    inconclusive_probability: float
    ideal_success_probability: float
    global_bound: float
    layouts: dict[str, dict[str, float]]
    """`success_probability` and `wrong_probability` of the same parts in each layout, with no plate offset."""
    post_selected: bool
    """Whether heralds without a single click will be retried."""
    error: float
    trials_needed: int
    """For a 95 % interval of ± `error` on P_s."""
    calibration: str | None

    def to_json(self) -> dict[str, Any]:
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(self).items()}


def predict(config: ConfigLike, *, error: float = 0.01) -> list[Prediction]:
    """One prediction for each overlap of the config, from its calibration where it has one."""
    config = load_config(config)
    calibration = choose_calibration(config)
    plans = (make_plan(config, overlap, calibration) for overlap in config.protocol.overlaps)
    return [
        _prediction(plan, error, calibration.describe(bench_model(config)) if calibration else None) for plan in plans
    ]


def _prediction(plan: Plan, error: float, calibration: str | None) -> Prediction:
    def rates(plan: Plan) -> dict[str, float]:
        right, wrong = plan.predicted.right, plan.predicted.wrong
        return {"success_probability": float(plan.prior @ right), "wrong_probability": float(plan.prior @ wrong)}

    success, wrong = rates(plan).values()
    parts = replace(plan.model, offsets_deg={}, retardance_error_deg={}, modulators=())
    layouts: list[Any] = list(ELEMENTS)
    return Prediction(
        n=plan.n,
        overlap=plan.overlap,
        strategy=plan.strategy,
        layout=plan.model.layout,
        change_point=plan.change_point,
        strengths=plan.strengths,
        efficiencies=plan.predicted.right,
        wrong_probabilities=plan.predicted.wrong,
        global_efficiencies=plan.global_efficiencies,
        success_probability=success,
        wrong_probability=wrong,
        inconclusive_probability=max(1 - success - wrong, 0.0),
        ideal_success_probability=float(plan.prior @ plan.ideal.right),
        global_bound=float(plan.prior @ plan.global_efficiencies),
        layouts={layout: rates(plan.on(replace(parts, layout=layout))) for layout in layouts},
        post_selected=plan.lost_photon == "retry" and bool(plan.response[..., LOST:].any()),
        error=error,
        trials_needed=qp.trials_needed(success_probability=success, error=error),
        calibration=calibration,
    )


def angle_table(config: ConfigLike) -> "pd.DataFrame":
    """Every setting that the policy can ask for, by overlap, position, bit and state: the table for a latch.

    `<element>_deg` is the optical angle. With instruments, `<element>_mount_deg` or `<element>_v` is what the
    device is told, calibration included.
    """
    import pandas as pd

    return pd.DataFrame(angle_columns(config))


def angle_columns(config: ConfigLike) -> dict[str, list[Any]]:
    config = load_config(config)
    calibration = choose_calibration(config)
    table: dict[str, list[Any]] = {}
    for overlap in config.protocol.overlaps:
        plan = make_plan(config, overlap, calibration)
        # The first photon is always measured armed.
        position, unarmed, state = np.delete(np.mgrid[1 : plan.hypotheses, :2, :2].reshape(3, -1), [2, 3], axis=1)
        setting = np.where(unarmed, UNARMED, plan.armed_settings[position])
        columns = {
            "overlap": np.full(len(position), overlap),
            "position": position,
            "armed": 1 - unarmed,
            "state": np.array(STATE_LABELS)[state],
            "strength": plan.setting_strengths[setting],
            **{f"{name}_deg": angles[setting, state] for name, angles in plan.angles_deg.items()},
        }
        if config.instruments.present or calibration:
            for name, values in actuator_values(config, plan, calibration).items():
                columns[f"{name}_v" if is_voltage(config, name) else f"{name}_mount_deg"] = values[setting, state]
        for name, column in columns.items():
            table.setdefault(name, []).extend(column.tolist())
    return table
