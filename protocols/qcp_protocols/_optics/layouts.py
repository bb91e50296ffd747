"""The layouts. docs/bench.md draws them."""

from typing import Literal

import numpy as np

from .._errors import InputError
from .._theory.measurement import INCONCLUSIVE, LOST, MULTI, PHI, ZERO
from ..arrays import Floats
from .jones import Parts
from .layout import PORTS, REFLECTED, TAPPED, Layout, Null, Readout, ScanStep, ZeroPort

LayoutName = Literal["two-plate", "three-plate", "one-plate"]
# A strength that was typed to five digits counts as the end of its range.
_AT_AN_END = 1 - 1e-4
_FALSE_ZERO = Null(waiting=True, state=1, outcome=ZERO)
_FALSE_PHI = Null(waiting=False, state=0, outcome=PHI)


class TwoPlate(Layout):
    """`tap`, in the V arm, feeds detector φ. It errs by a false 0 while the policy waits unarmed."""

    elements, arm = ("prepare", "tap", "analyzer"), "tap"
    detectors_by_port = ("inconclusive", "zero", "phi")
    nulls = (_FALSE_ZERO,)
    scans = (
        ScanStep("prepare", TAPPED),
        ScanStep("tap", TAPPED, others_deg={"prepare": 45}),
        ScanStep("analyzer", REFLECTED, others_deg={"prepare": 0}),
        ScanStep("analyzer", others_deg={"prepare": 22.5, "tap": 0}),
    )

    def turns(self, c: float, zero_fails: Floats, phi_fails: Floats) -> tuple[Floats, ...]:
        """sin²(2·tap) = (1 − c/x)/(1 − c²) and cos²(2·analyzer) = c·x."""
        tap = np.arctan2(np.sqrt(1 - phi_fails), np.sqrt(phi_fails * (1 - zero_fails)))
        return tap, np.arctan2(np.sqrt(1 - zero_fails), np.sqrt(zero_fails))

    def light(self, parts: Parts) -> tuple[Floats, ...]:
        h, v = parts.prepared()
        v, tapped = parts.arm("tap", v, is_vertical=True)
        return *parts.analysed(h, v), tapped


class ThreePlate(Layout):
    """`filter`, in the H arm, feeds detector I. It errs by a false φ before the change."""

    elements, arm = ("prepare", "input", "filter", "analyzer"), "filter"
    detectors_by_port = ("zero", "phi", "inconclusive")
    nulls = (_FALSE_PHI,)
    # Nothing between `prepare` and `input` defines a direction, so only their difference shows, and matters.
    reference = "prepare"
    scans = (
        ScanStep("input", TAPPED, bright=True, others_deg={"prepare": 0}),
        ScanStep("filter", TAPPED, others_deg={"prepare": 0, "input": 0}),
        ScanStep("analyzer", REFLECTED, others_deg={"prepare": 0, "input": 0, "filter": 0}),
        ScanStep("analyzer", others_deg={"prepare": 0, "input": 22.5, "filter": 0}),
        ScanStep("prepare", others_deg={"input": 11.25, "filter": 22.5, "analyzer": 11.25}),
    )

    def turns(self, c: float, zero_fails: Floats, phi_fails: Floats) -> tuple[Floats, ...]:
        """`input` turns the inconclusive element |u⟩⟨u| onto H, and `filter` takes |u|² of it."""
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

    def light(self, parts: Parts) -> tuple[Floats, ...]:
        h, v = parts.through("input", *parts.prepared())
        h, tapped = parts.arm("filter", h, is_vertical=False)
        return *parts.analysed(h, v), tapped


class OnePlate(Layout):
    """No interferometer: `analyzer` is crossed with one state, so a click behind it shows the other.

    That makes only the two strengths with two outcomes, c and 1/c. It errs by the light that gets through all the same.
    """

    elements = ("prepare", "analyzer")
    detectors_by_port = ("conclusive", "inconclusive")
    nulls = (_FALSE_PHI, _FALSE_ZERO)
    usual_strategy = "projective"
    # Two half-wave plates in a row turn the light by twice their difference, so only that shows, and matters.
    reference = "prepare"
    scans = (
        ScanStep("analyzer", REFLECTED, others_deg={"prepare": 0}, points_by_hand=5),
        # With the zero known, this one meets the null of each port, which gives its leakage.
        ScanStep("analyzer", others_deg={"prepare": 0}, points_by_hand=4, meets_the_nulls=True),
        ScanStep("prepare", others_deg={"analyzer": 67.5}, points_by_hand=4),
    )

    def turns(self, c: float, zero_fails: Floats, phi_fails: Floats) -> tuple[Floats, ...]:
        if c == 0:
            raise InputError("The one-plate layout measures at the strength 1/c, so it needs an overlap above 0.")
        if (np.maximum(zero_fails, phi_fails) < _AT_AN_END).any():
            raise InputError(
                f"The one-plate layout makes only the strengths c = {c:g} and 1/c = {1 / c:.6g}. Any other has three "
                "outcomes, and needs an interferometer. The strategy projective uses only those two."
            )
        return (np.pi / 2 + np.where(zero_fails > phi_fails, 0.0, np.arccos(c)),)

    def light(self, parts: Parts) -> tuple[Floats, ...]:
        return parts.analysed(*parts.prepared())

    def readout(self, overlap: float, strengths: Floats) -> Readout:
        """`conclusive` means 0 at the strength c, and φ at 1/c."""
        crossed_with_zero = np.array([PHI, ZERO, INCONCLUSIVE, LOST, MULTI], np.uint8)
        return Readout(np.where((strengths > 1)[:, None], crossed_with_zero, np.arange(MULTI + 1, dtype=np.uint8)))

    def survey_deg(self) -> list[dict[str, float]]:
        return [{"prepare": 0.0, "analyzer": angle} for angle in (45.0, 22.5, 0.0)]


LAYOUTS: dict[str, Layout] = {"two-plate": TwoPlate(), "three-plate": ThreePlate(), "one-plate": OnePlate()}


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


def port_text(layout: str, zero_port: str) -> str:
    detector = LAYOUTS[layout].detectors_by_port[PORTS.index(LAYOUTS[layout].usual_zero_port)]
    return f"detector {'0' if detector == 'zero' else detector} on the {zero_port} port"
