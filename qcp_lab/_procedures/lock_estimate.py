"""What a lock would give and cost, before there is one."""

import logging
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.optics import PHASE

from .._config.loading import ConfigLike, load_config
from .._config.model import Config
from .._files.words import duration
from .._lab.program import Program
from .._planning.calibration_files import choose_calibration
from .._planning.guards import wrong_share
from .._planning.locking import locked, residual_deg
from .._planning.plan import Plan
from .._planning.setup import Setup, make_setup
from .._rig.mock import as_simulated
from .._rig.timing import bench_timing
from .lock import SWINGS_DEG, Fringe

_INTERVALS_S = np.unique([float(f"{seconds:.2g}") for seconds in np.geomspace(0.1, 600, 60)]).tolist()
_LOOKS = 3


@dataclass(frozen=True, kw_only=True)
class Locked:
    """A run whose phase is corrected at one interval."""

    every_s: float
    rms_deg: float
    """Of the phase during the trials."""
    success_probability: float
    wrong_probability: float
    wrong_share: float
    time_share: float
    """That the corrections take."""


@dataclass(frozen=True, kw_only=True)
class LockPrediction:
    """For the run of a sweep that is nearest to c = 1/2."""

    walk_deg_per_root_s: float
    correction_s: float
    configured: Locked | None
    """At `run.lock_every_s`."""
    best: Locked
    """The longest interval that keeps the wrong share within `protocol.max_wrong_share`, or else the least wrong."""
    meets_the_goal: bool

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def predict_lock(config: ConfigLike) -> LockPrediction:
    """For the walk that `bench` gives, or else `mock`."""
    config = load_config(config)
    if not config.layout.arm or config.run.external:
        raise InputError("A lock needs an interferometer, and a source that we command.")
    key = "phase_walk_deg_per_root_s"
    walk = config.bench.phase_walk_deg_per_root_s or as_simulated(config, key)
    with_a_piezo = config.model_copy(update={"run": config.run.model_copy(update={"lock_every_s": 1.0})})
    setup = make_setup(with_a_piezo, choose_calibration(config))
    plan = make_setup(config, setup.calibration).plan()
    correction_s = correction_seconds(setup, plan)
    warn_of_too_short_an_interval(config, correction_s)

    def at(every_s: float) -> Locked:
        cycle_s = max(every_s, correction_s + every_s / 2)
        rms_deg = residual_deg(setup.model, config.run, walk, cycle_s)
        right, wrong = plan.on(locked(setup.model, setup.blur_deg(walk, cycle_s))).rates()
        return Locked(
            every_s=every_s,
            rms_deg=rms_deg,
            success_probability=right,
            wrong_probability=wrong,
            wrong_share=wrong_share(right, wrong),
            time_share=correction_s / cycle_s,
        )

    # Shorter intervals would leave the trials under half of the time.
    choices = [at(every_s) for every_s in _INTERVALS_S if every_s >= min(2 * correction_s, _INTERVALS_S[-1])]
    within = [one for one in choices if one.wrong_share <= config.protocol.max_wrong_share]
    return LockPrediction(
        walk_deg_per_root_s=walk,
        correction_s=correction_s,
        configured=at(config.run.lock_every_s) if config.run.lock_every_s else None,
        best=within[-1] if within else choices[0],
        meets_the_goal=bool(within),
    )


def correction_seconds(setup: Setup, plan: Plan) -> float:
    timing = bench_timing(setup)
    fringe = Fringe(setup, lambda setting: None, lambda heralds: np.zeros(0, np.int64))
    usual = Program(setup, plan).settings[0][plan.usual_setting].values
    return (
        timing.seconds(usual, fringe.pose.values)
        + timing.seconds(fringe.pose.values, usual)
        + (_LOOKS + len(SWINGS_DEG)) * timing.motions[PHASE].move_s
        + _LOOKS * timing.read_s
        + fringe.heralds / setup.model.herald_rate_hz
    )


def warn_of_too_short_an_interval(config: Config, correction_s: float) -> None:
    every_s = config.run.lock_every_s
    if every_s and every_s < 2 * correction_s:
        logging.getLogger(__name__).warning(
            "A correction takes %s, so run.lock_every_s of %g cannot be kept. The phase will wander further than a "
            "run's prediction allows for. Give at least twice that time.",
            duration(correction_s),
            every_s,
        )
