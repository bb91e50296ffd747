"""What a layout of the bench must say of itself. |0⟩ is H and |φ⟩ is c·H + s·V."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from .._theory.measurement import CLICK_OF, MULTI, ZERO, check_overlap, detectors_among, failure_probabilities
from .._theory.strategies import StrategyName
from ..arrays import Floats, Outcomes
from .jones import Parts

ZeroPort = Literal["transmitted", "reflected"]
PORTS: tuple[ZeroPort, ...] = get_args(ZeroPort)
TRANSMITTED, REFLECTED, TAPPED = range(3)
"""Where light leaves the optics: by either port of the last splitter, or from an arm of the interferometer."""


@dataclass(frozen=True)
class ScanStep:
    """One scan of a calibration, which builds on those before it."""

    element: str
    port: int | None = None
    """Where the light is least at the element's zero, or with `bright` most. None: the scan is for the final fit."""
    bright: bool = False
    others_deg: Mapping[str, float] = field(default_factory=dict)
    """An element that is not here stays where the first scan's port was brightest."""
    points_by_hand: int | None = None
    """Fewer points, for a plate that a person turns."""
    meets_the_nulls: bool = False
    """Whether it must have points at 0° and at 45°."""


class Null(NamedTuple):
    """The outcome that should never come, and that makes verdicts wrong when it does."""

    waiting: bool
    """Whether it is at the strength c, or else at a high one."""
    state: int
    outcome: int


class Readout:
    """What each click means at each setting. Its methods take arrays by [setting, state, click or outcome]."""

    def __init__(self, table: Outcomes) -> None:
        self.table = table
        """The outcome, by [setting, click]. No two clicks of a setting mean the same."""
        self.is_plain = bool((table == np.arange(MULTI + 1)).all())
        """Whether each detector stands for one outcome throughout."""

    def outcomes(self, by_click: NDArray[Any]) -> NDArray[Any]:
        return by_click if self.is_plain else np.take_along_axis(by_click, self.table.argsort()[..., None, :], axis=-1)

    def at(self, setting: int, by_click: NDArray[Any]) -> NDArray[Any]:
        """One setting's row, by outcome."""
        return np.asarray(by_click[self.table[setting].argsort()])

    def clicks(self, by_outcome: NDArray[Any]) -> NDArray[Any]:
        return by_outcome if self.is_plain else np.take_along_axis(by_outcome, self.table[..., None, :], axis=-1)


class Layout(ABC):
    elements: tuple[str, ...]
    """In the order in which the light meets them."""
    arm: str | None = None
    """The element inside the interferometer."""
    detectors_by_port: tuple[str, ...]
    """As it is usually built."""
    scans: tuple[ScanStep, ...]
    reference: str | None = None
    """An element whose zero no count shows. The others are referred to it."""
    nulls: tuple[Null, ...]
    """The most harmful first."""
    usual_strategy: StrategyName = "optimal"
    """Where the config names none."""

    @abstractmethod
    def turns(self, c: float, zero_fails: Floats, phi_fails: Floats) -> tuple[Floats, ...]:
        """Twice the angle of each element after `prepare`, in radians, for Pr(I|0) = c·x and Pr(I|φ) = c/x."""

    @abstractmethod
    def light(self, parts: Parts) -> tuple[Floats, ...]:
        """The power at each port."""

    def readout(self, overlap: float, strengths: Floats) -> Readout:
        return Readout(np.tile(np.arange(MULTI + 1, dtype=np.uint8), (len(strengths), 1)))

    def survey_deg(self) -> list[dict[str, float]]:
        """Poses of which some light each detector, wherever the zeros are."""
        return corners(self.elements)

    @cached_property
    def detectors(self) -> Mapping[str, int]:
        return detectors_among(self.detectors_by_port)

    @cached_property
    def usual_zero_port(self) -> ZeroPort:
        """The port of the last splitter whose detector gives the outcome 0, where the config names none."""
        return PORTS[[CLICK_OF[name] for name in self.detectors_by_port].index(ZERO)]

    def detectors_on_the_ports(self, zero_port: ZeroPort | None) -> tuple[str, ...]:
        transmitted, reflected, *others = self.detectors_by_port
        return (
            self.detectors_by_port if zero_port in (None, self.usual_zero_port) else (reflected, transmitted, *others)
        )

    def period_deg(self, element: str) -> int:
        """Outside the interferometer an element is the same after 90°. Inside, that is a phase of π."""
        return 180 if element == self.arm else 90

    def angles_deg(
        self,
        overlap: float,
        strengths: Floats,
        modulators: Collection[str] = (),
        zero_port: ZeroPort | None = None,
        tilts_deg: Floats | float = 0.0,
    ) -> dict[str, Floats]:
        """Each element's angle by [setting, state]. A modulator's angle is half the rotation that it makes.

        A plate at θ is a rotation by −2θ and then a mirror, V → −V. A modulator leaves the mirror out, so the light
        after it is the mirror image of the plate's. Neither the interferometer nor the splitter can tell, but every
        later element must turn the other way. `prepare` acts on H, and the element in an arm counts by cos 2θ alone.
        A tilt is that of a plate behind plates, so it has the same effect whatever the elements are.
        """
        states = [prepare_angle(overlap=overlap, changed=changed) for changed in (False, True)]
        angles, sense = {"prepare": np.tile(states, (len(strengths), 1))}, 1
        turns = self.turns(overlap, *failure_probabilities(overlap, strengths))
        for name, turn in zip(self.elements[1:], turns, strict=True):
            angle = np.degrees(turn) / 2
            if name == "analyzer" and zero_port not in (None, self.usual_zero_port):
                # 45° either way exchanges the ports, and backwards keeps a modulator within V_π.
                angle += -45.0 if name in modulators else 45.0
            elif name in modulators and angle.max(initial=0.0) > 45.0 + 1e-6:
                # A rotation by 180° changes no count, and this keeps the modulator within V_π.
                angle -= 90.0
            if name == "analyzer":
                angle += tilts_deg
            if name != self.arm:
                sense = -sense if name in modulators else sense
                angle = sense * angle
            # Adding zero turns −0.0 into 0.0.
            angles[name] = np.column_stack([angle, angle]) + 0.0
        return angles


def corners(elements: Sequence[str]) -> list[dict[str, float]]:
    """Each at 0° and 45°. Of the two, one passes at least half of the light, wherever its zero is."""
    return [dict(zip(elements, angles, strict=True)) for angles in itertools.product((0.0, 45.0), repeat=len(elements))]


def prepare_angle(*, overlap: float, changed: bool) -> float:
    """The angle in degrees of the plate that turns H into |φ⟩ if `changed`, and otherwise leaves it."""
    check_overlap(overlap)
    return float(np.degrees(np.arccos(overlap)) / 2) if changed else 0.0
