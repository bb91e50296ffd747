"""What a dry run can find out about the instruments without opening one."""

import inspect
import logging
from functools import partial
from typing import cast

from qcodes.instrument import Instrument, VisaInstrument

from qcp_drivers.bench import rehearsing
from qcp_protocols import InputError

from .._config.instruments import DeviceConfig
from .._config.model import Config
from .devices import arguments_of, construct, driver_class

_log = logging.getLogger(__name__)


def rehearse(config: Config) -> None:
    """Refuse each driver and option that a real run would refuse before it opens a port."""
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


def _lacks_a_library(device: DeviceConfig, cause: BaseException | None) -> bool:
    """The driver's module is there, but needs something that may be on the lab's computer alone."""
    is_missing = isinstance(cause, ModuleNotFoundError) and device.type.startswith(f"{cause.name}.")
    return cause is not None and not is_missing


def _try_the_options(driver: type[Instrument], name: str, device: DeviceConfig) -> None:
    # Another's subclass of our drivers may reach for its hardware before it calls them.
    if issubclass(driver, VisaInstrument) and driver.__module__.startswith("qcp_drivers."):
        with rehearsing():
            construct(driver, name, device, {})
    else:
        arguments = {key: value for key, value in arguments_of(device).items() if key != "name"}
        signature = inspect.signature(partial(driver.__init__, cast(Instrument, None)))
        declared = signature.parameters.get("name")
        if declared and declared.kind != declared.POSITIONAL_ONLY:
            signature.bind(name=name, **arguments)
        else:
            signature.bind(name, **arguments)
