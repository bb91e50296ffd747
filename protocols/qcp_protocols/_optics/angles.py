"""From a strength to the angles of the half-wave plates. |0⟩ is H and |φ⟩ is c·H + s·V."""

from collections.abc import Collection
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._theory.measurement import check_overlap, failure_probabilities
from ..arrays import Floats

Layout = Literal["two-plate", "three-plate"]
ELEMENTS: dict[str, tuple[str, ...]] = {
    "two-plate": ("prepare", "tap", "analyzer"),
    "three-plate": ("prepare", "input", "filter", "analyzer"),
}
IN_INTERFEROMETER = ("tap", "filter")
ZeroPort = Literal["transmitted", "reflected"]
USUAL_ZERO_PORT: dict[str, ZeroPort] = {"two-plate": "reflected", "three-plate": "transmitted"}
"""The port of the last splitter that feeds detector 0, where none is given."""


def plate_angles(
    *, overlap: float, strength: float, layout: Layout = "two-plate", zero_port: ZeroPort | None = None
) -> dict[str, float]:
    """The angle of each measuring plate from horizontal, in degrees.

    `zero_port` is the port of the last splitter that feeds detector 0. Left out, it is the reflected one in the
    two-plate layout, and the transmitted one in the three-plate layout.
    """
    angles = element_angles(overlap, np.array([strength]), layout, zero_port=zero_port)
    return {name: float(angles[name][0, 0]) for name in ELEMENTS[layout][1:]}


def prepare_angle(*, overlap: float, changed: bool) -> float:
    """The angle in degrees of the plate that turns H into |φ⟩ if `changed`, and otherwise leaves it."""
    check_overlap(overlap)
    return float(np.degrees(np.arccos(overlap)) / 2) if changed else 0.0


def offset_period_deg(element: str) -> int:
    """Outside the interferometer an element is the same after 90°. Inside, that is a phase of π."""
    return 180 if element in IN_INTERFEROMETER else 90


def element_angles(
    overlap: float,
    strengths: Floats,
    layout: Layout,
    modulators: Collection[str] = (),
    zero_port: ZeroPort | None = None,
) -> dict[str, Floats]:
    """Each element's angle by [setting, state]. A modulator's angle is half the rotation that it makes.

    A plate at θ is a rotation by −2θ and then a mirror, V → −V. A modulator leaves the mirror out, so the light
    after it is the mirror image of the plate's. Neither the interferometer nor the splitter can tell, but every
    later element must turn the other way. `prepare` acts on H, and the element in an arm counts by cos 2θ alone.
    """
    states = [prepare_angle(overlap=overlap, changed=changed) for changed in (False, True)]
    angles = {"prepare": np.tile(states, (len(strengths), 1))}
    sense = 1
    measuring = _measuring_angles(overlap, strengths, layout)
    if _exchanges_ports(layout, zero_port):
        # 45° either way does it, and backwards keeps a modulator within V_π.
        measuring["analyzer"] += -45.0 if "analyzer" in modulators else 45.0
    for name, angle in measuring.items():
        if name in modulators and name not in IN_INTERFEROMETER:
            sense = -sense
        turned = angle if name in IN_INTERFEROMETER else sense * angle
        # Adding zero turns −0.0 into 0.0.
        angles[name] = np.column_stack([turned, turned]) + 0.0
    return angles


def _exchanges_ports(layout: Layout, zero_port: ZeroPort | None) -> bool:
    if zero_port not in (None, *get_args(ZeroPort)):
        raise InputError(f"There is no port {zero_port!r}. Choose from {', '.join(get_args(ZeroPort))}.")
    return zero_port not in (None, USUAL_ZERO_PORT[layout])


def _measuring_angles(overlap: float, strengths: ArrayLike, layout: Layout) -> dict[str, Floats]:
    if layout not in ELEMENTS:
        raise InputError(f"There is no layout {layout!r}. Choose from {', '.join(ELEMENTS)}.")
    zero_fails, phi_fails = failure_probabilities(overlap, strengths)
    turns = (_two_plate if layout == "two-plate" else _three_plate)(overlap, zero_fails, phi_fails)
    return {name: np.degrees(turn) / 2 for name, turn in zip(ELEMENTS[layout][1:], turns, strict=True)}


def _two_plate(c: float, zero_fails: Floats, phi_fails: Floats) -> tuple[Floats, ...]:
    """Twice the angles: sin²(2·tap) = (1 − c/x)/(1 − c²) and cos²(2·analyzer) = c·x."""
    tap = np.arctan2(np.sqrt(1 - phi_fails), np.sqrt(phi_fails * (1 - zero_fails)))
    return tap, np.arctan2(np.sqrt(1 - zero_fails), np.sqrt(zero_fails))


def _three_plate(c: float, zero_fails: Floats, phi_fails: Floats) -> tuple[Floats, ...]:
    """Twice the angles: `input` turns the inconclusive element |u⟩⟨u| onto H, and `filter` takes |u|² of it."""
    s = np.sqrt(1 - c**2)
    if s == 0:
        nothing = np.zeros_like(zero_fails)
        return nothing, nothing + np.pi / 2, nothing
    u_h, u_v = np.sqrt(zero_fails), np.sqrt(phi_fails) * (1 - zero_fails) / s
    turn = np.arctan2(u_v, u_h)
    kept = np.sqrt((1 - zero_fails) * (1 - phi_fails)) / s
    # At either end of the range one state is filtered out whole, so aim with the one of which more is left.
    by_zero = np.arctan2(np.sin(turn), kept * np.cos(turn))
    by_phi = np.arctan2(kept * np.cos(turn - np.arccos(c)), np.sin(np.arccos(c) - turn))
    return turn, np.arctan2(np.hypot(u_h, u_v), kept), np.where(zero_fails <= phi_fails, by_zero, by_phi)
