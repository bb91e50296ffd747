"""The connected instruments of a setup: opened safe first, and left safe whatever happens."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, cast

import numpy as np
from qcodes.instrument import Instrument
from qcodes.station import Station

from qcp_drivers import TDC1, Counter, EventCounter, InstrumentError, ManualMount, Tagger
from qcp_drivers.bench import (
    NOBODY,
    Assumption,
    Detector,
    Element,
    EventDetector,
    LiveBench,
    Person,
    RateLimits,
    Setting,
    TagDetector,
    TotalsDetector,
    blaming,
    find_a_person,
    finish,
    persist,
    together,
    try_every,
)
from qcp_drivers.simulation import SERIAL
from qcp_protocols import InputError
from qcp_protocols.optics import DIAL, LINE, PHASE

from .._config.fields import ElementName
from .._config.instruments import MANUAL, ElementConfig
from .._planning.setup import Setup
from .devices import construct, driver_class, find
from .foreign import homing_of, identities_of, is_ours, read_back_within, units_in_one
from .hangs import Sentry
from .rehearsal import refuse_an_unwanted_herald
from .safety import ATTEMPTS_TO_MAKE_SAFE, Safety, close
from .station_files import set_parameters, snapshot_text
from .stopping import Stop
from .timing import bench_timing

_ATTEMPTS_TO_CONNECT = 3
# How long another's driver may take before the rest of the bench is made safe. A source may wait for a trigger.
_CUE_S, _READ_S = 600.0, 60.0


def _needs(setup: Setup) -> tuple[object, ...]:
    """All that a `Rig` reads of its setup when it is made."""
    config = setup.config
    return config.instruments.model_dump(mode="json"), config.folder.resolve(), config.run.lock_every_s, setup.by_hand


class Rig:
    """Making one opens nothing. After `connect`, even a failed one, call `release`."""

    def __init__(self, setup: Setup, station: Station | None, stop: Stop, person: Person | None = None) -> None:
        config = setup.config
        self._person = person or (find_a_person() if setup.by_hand else None)
        if setup.by_hand and self._person is None:
            raise InputError(NOBODY)
        if config.run.lock_every_s and PHASE not in config.instruments.elements:
            raise InputError("run.lock_every_s needs a piezo. Give it as instruments.elements.phase: see locked.yaml.")
        refuse_an_unwanted_herald(config)
        wired = config.instruments
        assert wired.detector is not None
        self._setup, self._stop = setup, stop
        self._wired, self._detector_config = wired, wired.detector
        self._classes = {name: driver_class(name, device, config.folder) for name, device in wired.devices.items()}
        """Of the devices that we open and close. The others are borrowed."""
        self._borrowed = dict(station.components) if station else {}
        self._instruments: dict[str, Any] = {}
        self._elements: dict[str, Element] = {}
        self._is_connected = False
        self._helpers: dict[type, object] = {}
        self.on_fault: Callable[[str], None] = lambda message: None
        self.identities: dict[str, str] = {}
        self._former_identities: dict[str, str] = {}
        self._safety = Safety(self._instruments, list(wired.elements.values()))
        self._sentry = Sentry(lambda stuck: self._safety.make_all_safe(left_out={stuck}))
        used = [*wired.devices, *(element.device for element in wired.elements.values()), wired.detector.device]
        if wired.source:
            used.append(wired.source.partition(".")[0])
        self._names = list(dict.fromkeys(used))
        for name in self._names:
            if name not in self._classes and name not in self._borrowed:
                raise InputError(f"The config uses a device {name!r}, which is not under instruments.devices.")

    @property
    def simulated(self) -> bool:
        return self._wired.emulated or any(SERIAL in identity for identity in self.identities.values())

    @property
    def is_safe(self) -> dict[str, bool]:
        return self._safety.is_safe

    @property
    def borrows(self) -> bool:
        """Whether any device is a caller's, which the config alone cannot open."""
        return any(name not in self._classes for name in self._names)

    @property
    def detector_device(self) -> object:
        """From `connect` on, so that it can be asked before anything is homed."""
        return self._instruments[self._detector_config.device]

    @property
    def gives_only_totals(self) -> bool:
        """By the detector's driver, which need not be open."""
        name = self._detector_config.device
        driver = self._classes.get(name) or self._borrowed[name]
        if hasattr(driver, "events") or (hasattr(driver, "acquire") and self._detector_config.channels):
            return False
        # A TDC1 is a counter only if it was given `pairs` or `singles`.
        if driver is TDC1 or isinstance(driver, TDC1):
            return self._wired.gives_totals or bool(driver.pairs or driver.singles)
        return hasattr(driver, "counts")

    def take_up(self, setup: Setup) -> bool:
        """Serve another task, if it has the same instruments. They stay open, and are identified anew."""
        if _needs(setup) != _needs(self._setup):
            return False
        self._setup = setup
        self._is_connected, self.identities = False, {}
        return True

    def changes_since(self, known: Mapping[str, str], when: str) -> list[str]:
        """A sentence for each device that is not the one that it was."""
        return [
            f"The bench has changed: {name} was {identity} when {when}, and is now "
            f"{self.identities.get(name, 'absent')}. Put it back, or calibrate and start a new run."
            for name, identity in known.items()
            if identity not in (self.identities.get(name), self._former_identities.get(name))
        ]

    def zero_voltages(self) -> None:
        """Open whatever drives a modulator and set it to 0 V: a run that was killed may have left it on."""
        try_every(partial(self._open_at_zero, name) for name in self._safety.modulators)

    def connect(self) -> None:
        """Open and identify each device, with every modulator at 0 V before anything else."""
        if self._is_connected:
            return
        self.zero_voltages()
        for name in (name for name in self._names if name not in self.identities):
            self._stop.check()
            self._patiently(partial(self._open, name), _ATTEMPTS_TO_CONNECT)
        self._is_connected = True

    def bench(self, settings: Iterable[Setting] = ()) -> LiveBench:
        """Check the settings against each parameter's own validator, and then home whatever needs it."""
        wired, config = self._wired, self._setup.config
        self._elements = elements = {str(name): self._element(name, one) for name, one in wired.elements.items()}
        for setting in settings:
            self.validate(setting)
        for volts in self._setup.piezo.limits if self._setup.piezo else ():
            self.validate(Setting({PHASE: volts}))
        if config.run.external and wired.source:
            watched = partial(self._watched, wired.source.partition(".")[0], _CUE_S)
            elements["source"] = Element(
                name="source", parameter=find(self._instruments, wired.source), watched=watched
            )
            for position in range(1, config.protocol.hypotheses):
                self.validate(Setting({"source": position}))
        bench = LiveBench(
            elements,
            self._detector(),
            source=elements.get("source"),
            attempts=config.run.attempts,
            record_fault=lambda message: self.on_fault(message),
            check_stop=self._stop.check,
            watched_read=self._watched_read,
        )
        self._home()
        return bench

    def assumptions(self) -> list[Assumption]:
        """What each driver's own tests find, and which mounts nobody has homed."""
        found: list[Assumption] = []
        for name, instrument in self._instruments.items():
            self._stop.check()
            for test in (getattr(instrument, method, list) for method in ("first_contact", "port_assumptions")):
                with blaming(name):
                    found += persist(test, attempts=_ATTEMPTS_TO_CONNECT, on_fault=lambda one: self.on_fault(str(one)))
        mounts = dict.fromkeys(one.device for one in self._wired.elements.values() if one.angle)
        for name in mounts:
            if homing_of(self._instruments[name]) is None:
                advice = "Its driver has no `make_ready`. Home it yourself after each power cycle."
                found.append(Assumption(device=name, claim="It is homed", holds=None, found=advice))
        return found

    def validate(self, setting: Setting) -> None:
        """Ask each parameter's own validator, once `bench` has found them."""
        for name, value in setting.values.items():
            try:
                self._elements[name].parameter.validate(self._elements[name].in_its_unit(value))
            except (ValueError, TypeError) as error:
                raise InputError(f"{name} would have to go to {value:g}, which its driver refuses: {error}") from error

    def snapshot(self) -> str:
        return snapshot_text(list({**self._borrowed, **self._instruments}.values()))

    def release(self, *, stay_open: bool = False) -> list[str]:
        """Make every device safe and close those that we opened. Returns what went wrong. With any, none stays open."""
        with self._stop.shielded():
            stuck: set[str] = set()
            trouble = self._safety.make_all_safe(left_out=stuck)
            if stay_open and not trouble:
                self.on_fault = lambda message: None
                return []
            self._sentry.close()
            for name, instrument in self._instruments.items():
                if name in self._classes:
                    trouble += close(name, instrument, is_stuck=name in stuck)
            self._instruments.clear()
        return trouble

    def _element(self, name: str, element: ElementConfig) -> Element:
        parameter = find(self._instruments, element.parameter)
        mount = parameter.instrument
        by_hand = isinstance(mount, ManualMount)
        if by_hand and self._wired.kind(cast(ElementName, name)) is not DIAL:
            raise InputError(
                f"{name} is turned by hand, so the prediction must know its dial. List {element.device} under "
                f"instruments.devices, with the type {MANUAL}."
            )
        if by_hand:
            mount.plate, mount.person = name, self._person
        # A scale, a step or the like takes effect only through `set`.
        is_plain = not (parameter.scale or parameter.offset or parameter.step or parameter.post_delay)
        is_geared = is_ours(mount) and hasattr(mount, "moving_to") and parameter is mount.angle
        return Element(
            name=name,
            parameter=parameter,
            tolerance=bench_timing(self._setup).motions[name].tolerance,
            settle_s=element.settle_s,
            confirm_within=read_back_within(element, parameter),
            period=element.kind.period,
            timeout_s=element.timeout_s,
            per_unit=units_in_one(parameter, is_angle=element.angle is not None),
            moving_to=mount.moving_to if by_hand or (is_geared and is_plain) else None,
            by_hand=by_hand,
            is_a_line=element.kind is LINE,
            watched=partial(self._watched, element.device, element.timeout_s),
        )

    def _watched(self, device: str, limit_s: float) -> AbstractContextManager[None]:
        return nullcontext() if is_ours(self._instruments[device]) else self._sentry.over(device, limit_s)

    def _watched_read(self, events: int) -> AbstractContextManager[None]:
        detector = self._detector_config
        counting_s = events / (self._setup.min_event_rate_hz or 1.0)
        return self._watched(detector.device, _READ_S + detector.patience_s + counting_s)

    def _home(self) -> None:
        """The slow mounts all at once."""
        slow = [one for one in self._instruments.values() if is_ours(one) and hasattr(one, "getting_ready")]
        attempts = self._setup.config.run.attempts
        self._patiently(lambda: finish(together(one.getting_ready() for one in slow), self._stop.check), attempts)
        for name, instrument in self._instruments.items():
            self._stop.check()
            if instrument not in slow and (home := homing_of(instrument)):
                self._patiently(blaming(name)(home), attempts)

    def _patiently(self, action: Callable[[], object], attempts: int) -> None:
        def note(fault: InstrumentError) -> None:
            self.on_fault(str(fault))
            self._stop.check()

        persist(action, attempts=min(attempts, self._setup.config.run.attempts), on_fault=note)

    def _open_at_zero(self, name: str) -> None:
        self._patiently(partial(self._open, name), _ATTEMPTS_TO_CONNECT)
        self._patiently(partial(self._safety.make_safe, name, in_a_hurry=False), ATTEMPTS_TO_MAKE_SAFE)

    def _open(self, name: str) -> None:
        if name not in self._instruments:
            self._instruments[name] = self._construct(name) if name in self._classes else self._borrowed[name]
        instrument, device = self._instruments[name], self._wired.devices.get(name)
        if hasattr(instrument, "on_recovery") and name in self._classes:
            instrument.on_recovery = lambda message: self.on_fault(message)
        if device:
            set_parameters(name, instrument, device, self._wired.voltage_limits_on(name))
        with blaming(name):
            self.identities[name], self._former_identities[name] = identities_of(instrument)

    def _construct(self, name: str) -> Instrument:
        if Instrument.exist(name):
            raise InputError(f"An instrument {name} is open already. Pass its station, and take it out of devices.")
        try:
            with blaming(name):
                return construct(self._classes[name], name, self._wired.devices[name], self._helpers)
        except InstrumentError as error:
            if isinstance(error.__cause__, TypeError | InputError):
                raise InputError(f"instruments.devices.{name} cannot be made: {error.__cause__}") from error
            raise

    def _detector(self) -> Detector:
        wanted, wiring = self._detector_config, self._setup.wiring
        device = self._instruments[wanted.device]
        if isinstance(device, EventCounter):
            return EventDetector(wanted.device, device)
        limits = RateLimits(
            min_event_rate_hz=self._setup.min_event_rate_hz,
            max_rate_hz=wanted.max_rate_hz,
            patience_s=wanted.patience_s,
        )
        if isinstance(device, Counter) and self.gives_only_totals:
            model, rng = self._setup.model, np.random.default_rng(self._setup.config.run.seed)
            return TotalsDetector(
                wanted.device, device, model.detectors, limits, rng, self._stop.check, heralded=model.heralded
            )
        if not isinstance(device, Tagger):
            raise InputError(f"{wanted.device} is not a detector: it has no method `acquire`, `events` or `counts`.")
        if wiring is None:
            raise InputError(f"{wanted.device} is a time tagger, so instruments.detector needs channels.")
        return TagDetector(wanted.device, device, wiring, limits, self._stop.check)
