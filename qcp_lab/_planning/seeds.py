"""One seed, and independent random numbers from it for each purpose."""

import secrets

import numpy as np

from .._config.model import Config

CHANGE_POINTS, PHOTONS, CALIBRATION, ESTIMATE, BALANCING, CHECK, ALIGNMENT, ROUNDS, WALK = range(9)


def generator(seed: int, *purpose: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def with_seed(config: Config) -> Config:
    """With what a run must record and the config may leave open: the seed, and the rule for lost photons."""
    seed = secrets.randbits(32) if config.run.seed is None else config.run.seed
    run = config.run.model_copy(update={"seed": seed, "lost_photon": config.run.rule})
    return config.model_copy(update={"run": run})
