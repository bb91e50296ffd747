"""What a lock leaves of the phase's walk, and what that does to the visibility."""

import math
from dataclasses import replace

from qcp_protocols.optics import BenchModel

from .._config.model import RunConfig

SIDE_SHARE = 0.45
"""Of a correction's photons, for each side of the fringe. The rest tell its top from its bottom."""


def residual_deg(model: BenchModel, run: RunConfig, walk_deg_per_root_s: float, every_s: float) -> float:
    """The root mean square: the error of one correction, and the walk since then, which is half an interval long."""
    counting_deg = math.degrees(1 / (max(model.visibility, 0.1) * math.sqrt(2 * SIDE_SHARE * run.lock_photons)))
    return math.sqrt(counting_deg**2 + walk_deg_per_root_s**2 * every_s / 2)


def locked(model: BenchModel, rms_deg: float) -> BenchModel:
    """The lock takes out any steady error of the phase."""
    visibility = model.visibility * math.exp(-(math.radians(rms_deg) ** 2) / 2)
    return replace(model, visibility=visibility, phase_error_deg=0.0)
