"""How much contrast a bench needs for `calibrate` to find its zeros."""

import math
from dataclasses import replace

import numpy as np

from qcp_protocols.optics import BenchModel, corners

LEAST_VISIBILITY = 0.2
LEAST_CONTRAST = 0.3
"""Of a scan that finds a zero."""
# A fit has noise, so a bench that is just at a limit would be refused every other time.
_MARGIN = 1.25


def can_be_calibrated(model: BenchModel) -> bool:
    if model.visibility * math.cos(math.radians(model.phase_error_deg)) < _MARGIN * LEAST_VISIBILITY:
        return False
    model, elements = replace(model, offsets_deg={}), model.optics.elements
    for step in model.optics.scans:
        if step.port is not None:
            poses = corners([name for name in elements if name != step.element and name not in step.others_deg])
            others = {name: np.array([[pose[name]] for pose in poses]) for name in poses[0]} | dict(step.others_deg)
            response = model.response(others | {step.element: np.array([[0.0, 45.0]])})
            dark, bright = np.sort(response[..., model.clicks_by_port[step.port]]).T
            if not (bright - dark > _MARGIN * LEAST_CONTRAST * (bright + dark)).any():
                return False
    return True
