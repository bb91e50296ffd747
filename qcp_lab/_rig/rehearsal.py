"""What a dry run can find out about the instruments without opening one."""

import inspect
import logging

from qcodes.instrument import Instrument, VisaInstrument

from qcp_drivers.bench import disagreement_on_the_herald, rehearsing
from qcp_protocols import InputError

from .._config.instruments import DeviceConfig
from .._config.model import Config
from .devices import call_of, driver_class

_log = logging.getLogger(__name__)


def rehearse(config: Config) -> None:
    """Refuse each driver and option that a real run would refuse before it opens a port."""
    refuse_an_unwanted_herald(config)
    for name, device in config.instruments.devices.items():
        try:
            driver = driver_class(name, device, config.folder)
        except InputError as error:
            if not _lacks_a_library(device, error.__cause__):
                raise
            _log.warning("%s So its options were not checked, and a real run needs another computer.", error)
            continue
        try:
            _try_the_options(driver, name, device)
        except (TypeError, ValueError, InputError) as error:
            raise InputError(f"instruments.devices.{name} cannot be made: {error}") from error
        # A station file's keys may scale a parameter, and an element's volts are then not the device's.
        if _is_ours(driver) and not (device.parameters or device.add_parameters):
            _try_the_limits(driver, name, config)


def refuse_an_unwanted_herald(config: Config) -> None:
    """Such a config can still predict what a laser would give."""
    wired = config.instruments
    if wired.detector and wired.gives_totals and not wired.gives_singles and not config.bench.heralded:
        raise InputError(disagreement_on_the_herald(wired.detector.device, counts_one=True))


def _try_the_limits(driver: type[Instrument], name: str, config: Config) -> None:
    """The limits of an element must be ones that its device would take as its own."""
    if "limits_v" not in inspect.signature(driver.__init__).parameters:
        return
    device = config.instruments.devices[name]
    for parameter, (low, high) in config.instruments.voltage_limits_on(name).items():
        init = {**device.init, "limits_v": [low, high]}
        try:
            _try_the_options(driver, name, device.model_copy(update={"init": init}))
        except InputError as error:
            raise InputError(f"{parameter} cannot go from {low:g} to {high:g} V. {error}") from error


def _is_ours(driver: type[Instrument]) -> bool:
    """Another's subclass of our drivers may reach for its hardware before it calls them."""
    return issubclass(driver, VisaInstrument) and driver.__module__.startswith("qcp_drivers.")


def _lacks_a_library(device: DeviceConfig, cause: BaseException | None) -> bool:
    """The driver's module is there, but needs something that may be on the lab's computer alone."""
    is_missing = isinstance(cause, ModuleNotFoundError) and device.type.startswith(f"{cause.name}.")
    return cause is not None and not is_missing


def _try_the_options(driver: type[Instrument], name: str, device: DeviceConfig) -> None:
    call = call_of(driver, name, device)
    if _is_ours(driver):
        with rehearsing():
            call()
    else:
        inspect.signature(driver.__init__).bind("self", *call.args, **call.keywords)
