"""`bench` and `mock`: what the lab believes of its optics, and how a simulation differs."""

from typing import Annotated, Any, Literal, Self

from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from qcp_protocols.optics import LayoutName, ZeroPort

from .fields import (
    Amount,
    Amounts,
    AnyCase,
    Detector,
    ElementName,
    KeyProblem,
    Positive,
    Real,
    Role,
    Section,
    Share,
    Shares,
    key,
)

SPEED_KEYS = ("move_s", "speed_deg_s")
"""Their defaults are an ELL14's, and say nothing about another mount. So it matters whether they were given."""


class BenchConfig(Section):
    """What you believe of your optics. The prediction uses this."""

    layout: Annotated[LayoutName, AnyCase] = key("Which [layout](bench.md#the-layouts) you have built.", "two-plate")
    zero_port: Annotated[ZeroPort, AnyCase] | None = key(
        "The port of the last splitter that feeds detector 0, or `conclusive`. Left out: `reflected` for `two-plate`, "
        "and else `transmitted`. With an interferometer, the opposite choice usually gives "
        "[fewer wrong verdicts](exact.md#choose-the-port).",
        None,
    )
    efficiency: Shares = key(
        "The chance that a heralded photon gives a click, with all losses. Give one number, or one for each "
        "detector. A detector that you leave out has 1.",
        {},
    )
    efficiency_error: Shares = key(
        "One standard deviation of each efficiency, for the systematic error of P_s. A calibration gives its own.", {}
    )
    visibility: Share = key("How well the interferometer's two arms interfere. `one-plate` ignores it.", 1.0)
    phase_error_deg: Real = key("How far the phase between the two arms is from its right value.", 0.0)
    phase_walk_deg_per_root_s: Amount = key(
        "How fast that phase wanders: the root mean square of its change in one second. With a [lock](lock.md), the "
        "prediction allows for what is left of it.",
        0.0,
    )
    leakage: dict[Literal["transmitted", "reflected"], Share] = key(
        "The share of the wrong polarization that leaves by each port of the last splitter.", {}
    )
    dark_rate_hz: Amounts = key(
        "Clicks a second that have nothing to do with a herald. Give one number, or one for each detector.", {}
    )
    window_ns: Amount = key(
        "The full width of the coincidence window, in which a click belongs to a herald. A counter of singles has 0.",
        2.0,
    )
    herald_rate_hz: Positive = key("Heralds a second. Without a herald: photons a second.", 10_000.0)
    heralded: bool = key(
        "Set this to false for an attenuated laser, where any click counts as a photon. With `instruments`, you need "
        "not: it is false if the detector has no `herald` channel, or a DE2 or a TDC1 counts only singles.",
        True,
    )
    dead_time_ns: Amount = key(
        "How long a detector is blind after a click. It corrects a measured overlap, enters the prediction where there "
        "is no herald, and the emulators play it.",
        25.0,
    )
    multi_photon: Share = key("The share of heralds that come with a second photon, accidentals included.", 0.0)
    offsets_deg: dict[ElementName, Real] = key("How much further each element is turned than it is told.", {})
    retardance_error_deg: dict[ElementName, Real] = key("How far each plate's retardance is above 180°.", {})
    modulators: tuple[Annotated[ElementName, AnyCase], ...] = key(
        "The elements that are modulators and not plates. With `instruments`, you need not give them: they are the "
        "elements that have a `voltage`.",
        (),
    )
    move_s: Amount = key(
        "How long the shortest move of a plate takes, for a dry run's estimate. Left out: the figure for your "
        "mounts, or else an ELL14's.",
        0.2,
    )
    speed_deg_s: Positive = key(
        "How fast a plate turns, for the same estimate. Left out: the figure for your mounts, or else an ELL14's.",
        430.0,
    )
    switch_s: Amount = key("How long a modulator takes to change its voltage, for the same estimate.", 0.002)


class MockConfig(BenchConfig):
    """How a simulated bench differs from what you believe. It takes every key of `bench`, and also these."""

    drift_deg_per_hour: dict[ElementName, Real] = key(
        "A steady drift of an element's offset, or of the interferometer's `phase`.", {}
    )
    swapped: tuple[Annotated[Detector, AnyCase], ...] = key("Two detectors whose cables are exchanged.", ())
    reversed: tuple[Annotated[ElementName, AnyCase], ...] = key("Elements that turn the other way than believed.", ())
    gain: dict[ElementName, Positive] = key("How many times as far as it is told an element turns.", {})
    hand_error_deg: Amount = key(
        "The most by which a plate that is turned by hand misses its reading, anew at each turn. Half of the dial's "
        "step is a careful hand.",
        0.0,
    )
    wedge: dict[ElementName, Share] = key(
        "The share by which each detector's coupling rises and falls as that plate turns, and steers the beam.", {}
    )
    wedge_phase_deg: Real = key("Shifts the angles at which the wedges couple best. 360 is a whole period.", 0.0)
    v_pi: dict[ElementName, Positive] = key(
        "A modulator's or the piezo's true V_π, if it should differ from the one in `instruments`.", {}
    )
    delays_ns: dict[Role, Real] = key(
        "Emulators only: each channel's true delay, if it should differ from the one in `instruments`.", {}
    )
    piezo_hysteresis: Share = key("The width of the piezo's loop, as a share of its range.", 0.1, le=0.3)
    piezo_creep: Share = key("The share of a step by which the piezo goes on moving, over about 10 s.", 0.02)
    jitter_ns: Amount = key("Emulators only: the standard deviation of a click's time.", 0.35)
    afterpulse: Share = key("Emulators only: the share of clicks that are followed by a false one.", 0.005)
    position_error_deg: Amount = key("Emulators only: the most by which a mount misses its target.", 0.0125)
    backlash_deg: Amount = key("Emulators only: the play in the gear of an APT or SMC100 mount.", 0.3)

    @model_validator(mode="after")
    def _swaps_a_pair(self) -> Self:
        if self.swapped and (len(self.swapped) != 2 or self.swapped[0] == self.swapped[1]):
            raise KeyProblem("swapped", "takes two different detectors, such as [zero, phi]")
        return self

    @model_serializer(mode="wrap")
    def _only_differences(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A default written out here would override `bench` when read back."""
        inherited = BenchConfig.model_fields.keys() - self.model_fields_set
        return {name: value for name, value in dump(self).items() if name not in inherited}
