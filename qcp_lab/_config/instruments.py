"""`instruments`: the devices, and what each does on the bench."""

import math
from typing import Any, Literal, Self

from pydantic import JsonValue, model_validator

from qcp_protocols.optics import DIAL, LINE, MODULATOR, PHASE, PLATE, ElementKind, Layout

from .fields import Amount, ElementName, KeyProblem, Positive, Real, Role, Section, Whole, key

APT, SMC100, SEQUENCER = "qcp_drivers.ThorlabsAPT", "qcp_drivers.NewportSMC100", "qcp_drivers.Sequencer"
MANUAL, DE2, TDC1 = "qcp_drivers.ManualMount", "qcp_drivers.DE2", "qcp_drivers.TDC1"
MDT = "qcp_drivers.ThorlabsMDT69x"
# A whole fringe to step back by, and room to either side of it for the lock's own steps.
_PIEZO_RANGE_IN_V_PI = 3.5
# A config is checked without importing a driver, so these stand here too. A test holds them against the driver's.
SEQUENCER_BITS, SEQUENCER_FULL_SCALE_V, SEQUENCER_HYPOTHESES = 12, 5.0, 1_024


def sequencer_channels(layout: Layout) -> dict[str, int]:
    """As the sequencer is wired."""
    return {"herald": 1} | {name: click + 2 for name, click in layout.detectors.items()}


class DeviceConfig(Section):
    """One QCoDeS instrument, as in a station file."""

    type: str = key("The driver's class, such as `qcp_drivers.ElliptecBus`.")
    address: str | None = key("The device's VISA address, such as `ASRL3::INSTR` for COM3.", None)
    init: dict[str, JsonValue] = key("The driver's [options](instruments.md).", {})
    port: Whole | None = key("The network port, for a driver that takes a `port` argument.", None)
    parameters: dict[str, JsonValue] = key(
        "For each parameter, a value to set after connecting, or a station file's options such as `initial_value`.", {}
    )
    add_parameters: dict[str, JsonValue] = key("New parameters, each with a `source`, as in a station file.", {})


class ElementConfig(Section):
    """An element of the layout, such as `tap`. For a plate give `angle`, and for a modulator `voltage` or `line`.

    The element `phase` is the piezo of a [lock](lock.md), and takes `voltage`, `v_pi` and `limits_v`.
    """

    angle: str | None = key("The parameter that turns the plate, in degrees, such as `mounts.tap.angle`.", None)
    voltage: str | None = key("The parameter that drives the modulator, in volts, such as `awg.ch1.level`.", None)
    line: str | None = key(
        "On `one-plate`: the digital line that switches a Pockels cell between its two voltages, such as "
        "`sequencer.armed`.",
        None,
    )
    zero_deg: Real = key("The mount's angle when the plate's axis is horizontal. A calibration replaces it.", 0.0)
    zero_v: Real = key(
        "The voltage at which the modulator does not rotate the polarization. A calibration replaces it.", 0.0
    )
    v_pi: Positive | None = key(
        "The voltage that rotates the polarization by 90°, or moves the phase by 180°. Required with `voltage`.", None
    )
    direction: Literal[1, -1] = key("−1 for an element that turns the other way.", 1)
    limits_deg: tuple[Real, Real] = key(
        "The lowest and the highest angle that the mount may be told. Angles that act alike stand in for others.",
        (0.0, 360.0),
    )
    limits_v: tuple[Real, Real] | None = key(
        "The lowest and the highest voltage that the modulator may get. Left out: the device's `init.limits_v`.", None
    )
    settle_s: Amount = key("How long to wait after each change, before photons count.", 0.0)
    confirm_within: Positive | None = key(
        "For a driver that is not ours: after a change, its parameter is read until it is this close to the target. "
        "Left out: 0.1° or 0.01 V.",
        None,
    )
    timeout_s: Positive = key("How long such a driver may take to get there.", 30.0)

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if [self.angle, self.voltage, self.line].count(None) != 2:
            raise KeyProblem("", "needs either angle or voltage, or else a line")
        if self.voltage is not None and self.v_pi is None:
            raise KeyProblem("", "is a modulator, and needs v_pi")
        return self

    @property
    def kind(self) -> ElementKind:
        return PLATE if self.angle is not None else MODULATOR if self.voltage is not None else LINE

    @property
    def parameter(self) -> str:
        return self.angle or self.voltage or self.line or ""

    @property
    def device(self) -> str:
        return self.parameter.partition(".")[0]


class DetectorConfig(Section):
    """What reads the clicks: a tagger, a counter, or [one of your own](instruments.md#your-own-detector)."""

    device: str = key("Its name under `devices`.")
    channels: dict[Role, Whole] = key(
        "The tagger's input for each detector. Without `herald`, any click counts as a photon.", {}
    )
    delays_ns: dict[Role, Real] = key("How late each channel's tags are. A calibration replaces these.", {})
    min_rate_hz: Amount | None = key(
        "With fewer events a second than this, the source counts as dark. Left out: a tenth of "
        "`bench.herald_rate_hz`, or a hundredth for a tagger without a herald. For a counter of singles, it is the "
        "dark counts and a tenth of the laser's clicks.",
        None,
    )
    max_rate_hz: Positive = key(
        "With more clicks a second than this, a detector counts as flooded by stray light.", 2e6
    )
    patience_s: Positive = key("How long a run waits for a dark source, on each attempt.", 5.0)


class InstrumentsConfig(Section):
    """The real bench. Without this section, the experiment runs on the mock."""

    devices: dict[str, DeviceConfig] = key("By name. A name that is not here is looked up in your `Station`.", {})
    elements: dict[ElementName, ElementConfig] = key("Each element of the layout.", {})
    detector: DetectorConfig | None = key("What reads the clicks.", None)
    source: str | None = key(
        "With `change_point: external`: the parameter that is set to each photon's position before it is read.", None
    )
    emulated: bool = key("Set by `emulate`. It marks the data as simulated.", False)

    @property
    def present(self) -> bool:
        return bool(self.devices or self.elements or self.detector or self.source or self.emulated)

    @property
    def sequencer(self) -> str | None:
        """The name of the detector's device, where that is our sequencer."""
        device = self.devices.get(self.detector.device) if self.detector else None
        return self.detector.device if self.detector and device and device.type == SEQUENCER else None

    @property
    def gives_totals(self) -> bool:
        """Whether the detector is one of our counters. A lab's own shows that once its driver is loaded."""
        device = self.devices.get(self.detector.device) if self.detector else None
        if device is not None and device.type == TDC1:
            return bool(device.init.get("pairs") or device.init.get("singles"))
        return device is not None and device.type == DE2

    @property
    def gives_singles(self) -> bool:
        """Whether it is one of our counters, and its options have no herald."""
        init = self.devices[self.detector.device].init if self.detector and self.gives_totals else {}
        inputs = init.get("inputs") or init.get("singles")
        return isinstance(inputs, dict) and "herald" not in inputs

    def kind(self, name: ElementName) -> ElementKind:
        element = self.elements[name]
        device = self.devices.get(element.device)
        return DIAL if element.kind is PLATE and device and device.type == MANUAL else element.kind

    def resolution_deg(self, name: ElementName) -> float:
        """Of a plate that is turned by hand."""
        device = self.elements[name].device
        marks = self.devices[device].init.get("resolution_deg")
        if not isinstance(marks, int | float) or not 0.001 <= marks <= 5 or abs(math.remainder(90, marks)) > 1e-6:
            raise KeyProblem(
                f"devices.{device}.init",
                "needs resolution_deg: the smallest step that you can set on the dial, such as 1 or 0.5. It must be "
                "at most 5, and divide 90",
            )
        return float(marks)

    def step_v(self, name: ElementName) -> float:
        """Of the DAC that drives this element. 0 for a device whose steps are too small to matter."""
        device = self.devices.get(self.elements[name].device)
        if device is None or device.type != SEQUENCER or self.elements[name].line:
            return 0.0
        full_scale_v = device.init.get("full_scale_v", SEQUENCER_FULL_SCALE_V)
        if not isinstance(full_scale_v, int | float) or not full_scale_v > 0:
            raise KeyProblem(f"devices.{self.elements[name].device}.init.full_scale_v", "must be a voltage above 0")
        return full_scale_v / (1 << SEQUENCER_BITS - 1)

    def check_the_sequencer(self, hypotheses: int, layout: Layout) -> None:
        """For the schedule `hardware`."""
        if self.detector is None or (self.sequencer is None and self.detector.device in self.devices):
            raise KeyProblem(
                "run.schedule", f"is hardware, which needs a {SEQUENCER} as the detector. See sequencer.yaml"
            )
        if self.detector.channels != sequencer_channels(layout):
            inputs = ", ".join(f"{role}: {number}" for role, number in sequencer_channels(layout).items())
            raise KeyProblem("instruments.detector.channels", f"must be {{{inputs}}}, as the sequencer is wired")
        if hypotheses > SEQUENCER_HYPOTHESES:
            raise KeyProblem(
                "protocol.n", f"is too large for the sequencer, which holds {SEQUENCER_HYPOTHESES:,} change points"
            )

    def limits(self, name: ElementName) -> tuple[float, float]:
        """An element's limits, in its device's unit."""
        element = self.elements[name]
        if element.voltage is None:
            return (0.0, 1.0) if element.line else element.limits_deg
        device = self.devices.get(element.device)
        of_device: Any = device.init.get("limits_v") if device else None
        known: list[Any] = [limits for limits in (element.limits_v, of_device) if _is_range(limits)]
        if not known:
            raise KeyProblem(f"elements.{name}", "is a modulator, and needs limits_v: [low, high]")
        return max(limits[0] for limits in known), min(limits[1] for limits in known)

    def voltage_limits_on(self, device: str) -> dict[str, tuple[float, float]]:
        """By the parameter of each modulator that this device drives."""
        driven = {name: one for name, one in self.elements.items() if one.voltage and one.device == device}
        return {element.parameter: self.limits(name) for name, element in driven.items()}

    def _check_the_piezo(self) -> None:
        element, (low, high) = self.elements["phase"], self.limits("phase")
        if element.voltage is None or element.v_pi is None or element.device == self.sequencer:
            raise KeyProblem("elements.phase", "needs a voltage from a device of its own, which is not the sequencer")
        if high - low < _PIEZO_RANGE_IN_V_PI * element.v_pi:
            raise KeyProblem(
                "elements.phase",
                f"has a range of {high - low:g} V. The lock needs {_PIEZO_RANGE_IN_V_PI:g} times v_pi, so that it can "
                "step back by a whole fringe",
            )

    def _check_the_first_value(self, name: ElementName) -> None:
        element, (low, high) = self.elements[name], self.limits(name)
        device, parameter = self.devices.get(element.device), element.parameter.partition(".")[2]
        given = device.parameters.get(parameter) if device and element.voltage else None
        volts = given.get("initial_value") if isinstance(given, dict) else given
        if isinstance(volts, int | float) and not low <= volts <= high:
            raise KeyProblem(f"devices.{element.device}.parameters", f"sets {name} to {volts:g} V, beyond its limits")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        for name in self.devices:
            if not name.isidentifier():
                raise KeyProblem(f"devices.{name}", "needs a name of letters, digits and underscores")
        for name, element in self.elements.items():
            low, high = self.limits(name)
            if self.kind(name) is DIAL:
                self.resolution_deg(name)
            if self.step_v(name) and max(-low, high) > self.step_v(name) * (1 << SEQUENCER_BITS - 1):
                raise KeyProblem(f"elements.{name}", "has limits beyond its DAC's full_scale_v")
            if not low < high or (element.voltage is not None and not low <= 0 <= high):
                raise KeyProblem(f"elements.{name}", "needs limits from low to high, around 0 V for a modulator")
            self._check_the_first_value(name)
        if PHASE in self.elements:
            self._check_the_piezo()
        if len({element.parameter for element in self.elements.values()}) < len(self.elements):
            raise KeyProblem("elements", "gives two elements the same parameter")
        if self.present and self.detector is None:
            raise KeyProblem("", "needs a detector")
        if self.gives_totals and self.detector and self.detector.channels:
            raise KeyProblem("detector.channels", "is for a time tagger. This counter has its inputs in its `init`")
        return self


def _is_range(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(v, int | float) for v in value)
