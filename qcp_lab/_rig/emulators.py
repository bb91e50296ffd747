"""The emulator of each device of a config, all acting on one emulated table."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from qcp_drivers.sequencing import PINS, USUAL_FULL_SCALE_V
from qcp_drivers.simulation import (
    MODELS,
    APTEmulator,
    Clock,
    DE2Emulator,
    DialEmulator,
    ElliptecEmulator,
    EmulatedDevice,
    Gear,
    Keysight33500BEmulator,
    Light,
    MDTEmulator,
    OwnSource,
    PiezoTrack,
    PulseSource,
    SequencerEmulator,
    SMC100Emulator,
    TDC1Emulator,
    Track,
    bus_addresses,
    controller_addresses,
    de2_counters,
    tdc1_counters,
)
from qcp_protocols import InputError
from qcp_protocols.optics import PHASE
from qcp_protocols.theory import CLICK_OF

from .._config.instruments import APT, DE2, MANUAL, MDT, SEQUENCER, SMC100, TDC1, sequencer_channels
from .._files.words import listed
from .._planning.setup import Setup
from .mock import electronics, optical_table, source_values

_Init = dict[str, Any]


def make_emulators(setup: Setup, clock: Clock, rng: np.random.Generator) -> dict[str, EmulatedDevice]:
    config, table = setup.config, _Table(setup, clock, rng)
    wired = config.instruments
    if wired.detector is None:
        raise InputError("The config has no instruments to emulate. Start from motorised.yaml or fast.yaml.")
    makers: dict[str, Callable[[str, _Init], EmulatedDevice]] = {
        "qcp_drivers.ElliptecBus": table.elliptec_bus,
        "qcp_drivers.Keysight33500BModulator": table.generator,
        TDC1: table.tagger,
        DE2: table.counter,
        MANUAL: table.dial,
        APT: table.apt_mount,
        SMC100: table.smc100_chain,
        SEQUENCER: table.sequencer,
        MDT: table.piezo_controller,
    }
    for name, device in wired.devices.items():
        if device.type not in makers:
            raise InputError(f"There is no emulator for {name} ({device.type}). Use `run --dry-run` instead.")
    if wired.detector.device not in wired.devices or (config.run.external and config.run.schedule != "hardware"):
        raise InputError("The emulators need a TDC1 or a DE2 and a source that we command, or a sequencer.")
    emulators = {name: makers[device.type](name, device.init) for name, device in wired.devices.items()}
    for name, device in wired.devices.items():
        init: _Init = device.init
        emulators[name].late_s = 1.25 * float(init.get("timeout") or 4.0)
    if table.undriven:
        raise InputError(f"The config names {next(iter(table.undriven))}, which none of the emulated devices has.")
    return emulators


class _Table:
    def __init__(self, setup: Setup, clock: Clock, rng: np.random.Generator) -> None:
        self._setup, self._mock, self._clock, self._rng = setup, setup.config.mock, clock, rng
        self._optics = optical_table(setup)
        self._tracks = {name: Track() for name in setup.config.layout.elements}
        self.undriven = {one.parameter: str(name) for name, one in setup.config.instruments.elements.items()}
        """The element of each parameter that no emulator has taken yet."""

    def _track(self, parameter: str) -> Track:
        element = self.undriven.pop(parameter, "")
        return PiezoTrack(self._optics) if element == PHASE else self._tracks.get(element) or Track()

    def _channels(self, name: str) -> dict[str, int]:
        detector = self._setup.config.instruments.detector
        channels = {str(role): channel for role, channel in detector.channels.items()} if detector else {}
        if not channels or not set(channels.values()) <= {1, 2, 3, 4}:
            raise InputError(f"{name} has four inputs, so instruments.detector.channels run from 1 to 4.")
        return channels

    def elliptec_bus(self, name: str, init: _Init) -> EmulatedDevice:
        addresses = bus_addresses(name, init.get("mounts"))
        mounts = {at: self._track(f"{name}.{mount}.angle") for mount, at in addresses.items()}
        return ElliptecEmulator(self._clock, self._rng, mounts, position_error_deg=self._mock.position_error_deg)

    def _gear(self, parameter: str) -> Gear:
        return Gear(self._clock, self._track(parameter), self._mock.backlash_deg)

    def apt_mount(self, name: str, init: _Init) -> EmulatedDevice:
        model = str(init.get("model")).upper()
        if model not in MODELS:
            raise InputError(f"instruments.devices.{name}.init.model must be one of {', '.join(MODELS)}.")
        number = sorted(self._setup.config.instruments.devices).index(name) + 1
        return APTEmulator(self._clock, self._rng, self._gear(f"{name}.angle"), model=model, number=number)

    def smc100_chain(self, name: str, init: _Init) -> EmulatedDevice:
        addresses = controller_addresses(name, init.get("mounts"))
        gears = {at: self._gear(f"{name}.{mount}.angle") for mount, at in addresses.items()}
        return SMC100Emulator(self._clock, self._rng, gears)

    def generator(self, name: str, init: _Init) -> EmulatedDevice:
        outputs = {number: self._track(f"{name}.ch{number}.level") for number in (1, 2)}
        return Keysight33500BEmulator(self._clock, self._rng, outputs, load_ohm=init.get("load_ohm"))

    def piezo_controller(self, name: str, init: _Init) -> EmulatedDevice:
        return MDTEmulator(self._clock, self._rng, {axis: self._track(f"{name}.{axis}") for axis in "xyz"})

    def dial(self, name: str, init: _Init) -> EmulatedDevice:
        return DialEmulator(self._clock, self._rng, self._track(f"{name}.angle"), error_deg=self._mock.hand_error_deg)

    def _light(self, name: str, roles: Collection[str]) -> Light:
        detectors = self._setup.model.detectors
        if {role for role in roles if role in CLICK_OF} != set(detectors):
            raise InputError(f"{name} needs the detectors of the layout, which are {listed(detectors)}.")
        return Light(self._optics, self._tracks, electronics(self._setup), self._rng)

    def tagger(self, name: str, init: _Init) -> EmulatedDevice:
        if counted := init.get("pairs") or init.get("singles"):
            tdc1_counters(name, init.get("pairs"), init.get("singles"))
        channels = counted or self._channels(name)
        return TDC1Emulator(self._clock, self._rng, self._light(name, channels), channels)

    def counter(self, name: str, init: _Init) -> EmulatedDevice:
        places = de2_counters(name, init.get("inputs"), init.get("coincidences"), init.get("counters", 8))
        design = {key: init[key] for key in ("counters", "baud_rate") if key in init}
        return DE2Emulator(self._clock, self._rng, self._light(name, places), places, **design)

    def sequencer(self, name: str, init: _Init) -> EmulatedDevice:
        setup, own_source = self._setup, None
        if self._channels(name) != sequencer_channels(setup.config.layout):
            raise InputError(f"The emulated {name} has the channels {sequencer_channels(setup.config.layout)}.")
        if setup.config.run.external:
            plan = setup.plan()
            own_source = OwnSource(length=plan.n, hypotheses=plan.hypotheses, prepare_values=source_values(setup, plan))
        parameters = {pin: f"{name}.{pin}" for pin in PINS}
        source = PulseSource(
            self._optics,
            self._tracks,
            electronics(setup),
            self._rng,
            driven={pin: self.undriven.pop(at) for pin, at in parameters.items() if at in self.undriven},
            full_scale_v=init.get("full_scale_v", USUAL_FULL_SCALE_V),
            own_source=own_source,
        )
        settling_s = self._mock.switch_s if "switch_s" in self._mock.model_fields_set else 0.0
        return SequencerEmulator(self._clock, self._rng, source, true_settling_s=settling_s)
