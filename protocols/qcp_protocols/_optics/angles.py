"""From a strength to the angles of the half-wave plates. |0⟩ is H and |φ⟩ is c·H + s·V."""

import numpy as np

from .._errors import InputError
from .layout import PORTS, ZeroPort
from .layouts import LAYOUTS, LayoutName


def plate_angles(
    *, overlap: float, strength: float, layout: LayoutName = "two-plate", zero_port: ZeroPort | None = None
) -> dict[str, float]:
    """The angle of each measuring plate from horizontal, in degrees.

    `zero_port` is the port of the last splitter that feeds detector 0, or in the one-plate layout `conclusive`. Left
    out, it is the reflected one in the two-plate layout, and the transmitted one in the others.
    """
    if layout not in LAYOUTS:
        raise InputError(f"There is no layout {layout!r}. Choose from {', '.join(LAYOUTS)}.")
    if zero_port not in (None, *PORTS):
        raise InputError(f"There is no port {zero_port!r}. Choose from {', '.join(PORTS)}.")
    angles = LAYOUTS[layout].angles_deg(overlap, np.array([strength]), zero_port=zero_port)
    return {name: float(angle[0, 0]) for name, angle in angles.items() if name != "prepare"}
