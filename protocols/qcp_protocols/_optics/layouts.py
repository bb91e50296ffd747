"""The layouts. docs/bench.md draws them."""

from typing import Literal

import numpy as np

from .._theory.measurement import PHI, ZERO
from .._theory.rules import ARMED, UNARMED
from ..arrays import Floats
from .jones import Parts
from .layout import REFLECTED, TAPPED, Layout, Null, ScanStep

LayoutName = Literal["two-plate", "three-plate"]


class TwoPlate(Layout):
    """`tap`, in the V arm, feeds detector φ. It errs by a false 0 while the policy waits unarmed."""

    elements, arm = ("prepare", "tap", "analyzer"), "tap"
    detectors_by_port = ("inconclusive", "zero", "phi")
    null = Null(UNARMED, 1, ZERO)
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
    null = Null(ARMED, 0, PHI)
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


LAYOUTS: dict[str, Layout] = {"two-plate": TwoPlate(), "three-plate": ThreePlate()}
