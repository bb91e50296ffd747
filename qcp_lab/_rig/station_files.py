"""A device's `parameters` and `add_parameters`, applied by QCoDeS's own loader of station files."""

import itertools
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from qcodes.instrument import Instrument
from qcodes.metadatable import metadatable_base
from qcodes.station import Station, ValidationWarning
from qcodes.utils import NumpyJSONEncoder

from qcp_drivers import InstrumentError
from qcp_drivers.bench import blaming
from qcp_protocols import InputError

from .._config.instruments import DeviceConfig
from .._files.words import did_you_mean
from .devices import find

# QCoDeS 0.62 names this choice, and deprecates the truth value.
_NO_UPDATE: Any = "Never" if hasattr(metadatable_base, "SnapshotUpdate") else False
_Limits = Mapping[str, tuple[float, float]]
_OPTIONS = (
    *("initial_value", "limits", "unit", "scale", "offset", "step"),
    *("inter_delay", "post_delay", "label", "alias", "monitor"),
)


def set_parameters(name: str, instrument: Instrument, device: DeviceConfig, limits_v: _Limits | None = None) -> None:
    """A station file gives each parameter a table of options. Anything else is a plain value.

    Nothing is set if a value would take one of the parameters in `limits_v` beyond its limits.
    """
    with_options: dict[str, Any] = {key: given for key, given in device.parameters.items() if _has_options(given)}
    for key, options in with_options.items():
        for option in options:
            if option not in _OPTIONS:
                where = f"instruments.devices.{name}.parameters.{key}"
                raise InputError(f"{where} has no option {option!r}. {did_you_mean(option, _OPTIONS)}")
    # After a fault this runs again, on an instrument that has its new parameters already.
    to_add = {key: given for key, given in device.add_parameters.items() if not _exists(instrument, key)}
    if limits_v and device.parameters:
        # An element may go by an alias, which exists only once it has been loaded.
        aliases = {key: {"alias": given["alias"]} for key, given in with_options.items() if "alias" in given}
        if aliases:
            _load(name, instrument, {"parameters": aliases})
        _refuse_too_high_a_voltage(name, instrument, device, limits_v)
    if with_options or to_add:
        _load(name, instrument, {"parameters": with_options, "add_parameters": to_add})
    for key, value in device.parameters.items():
        if key not in with_options:
            parameter = find({name: instrument}, f"{name}.{key}")
            with blaming(name):
                parameter.set(value)


def _refuse_too_high_a_voltage(name: str, instrument: Instrument, device: DeviceConfig, limits_v: _Limits) -> None:
    """One parameter may have several names, and a channel list sets that of each of its channels."""
    for (key, given), (dotted, (low, high)) in itertools.product(device.parameters.items(), limits_v.items()):
        volts = given.get("initial_value") if isinstance(given, dict) else given
        if not isinstance(volts, int | float) or low <= volts <= high:
            continue
        if dotted.partition(".")[2] in device.add_parameters:
            continue
        element, parameter = (find({name: instrument}, one) for one in (dotted, f"{name}.{key}"))
        if parameter is element or element.full_name in getattr(parameter, "full_names", ()):
            raise InputError(
                f"instruments.devices.{name}.parameters.{key} sets {dotted} to {volts:g} V, beyond its limits."
            )


def _has_options(given: object) -> bool:
    return isinstance(given, dict) and any(key in _OPTIONS for key in given)


def _exists(instrument: Any, dotted: str) -> bool:
    *submodules, parameter = dotted.split(".")
    for submodule in submodules:
        instrument = getattr(instrument, "submodules", {}).get(submodule)
    return parameter in getattr(instrument, "parameters", {})


def open_instrument(name: str) -> Instrument:
    """Stands for the class in `_load`. The instrument is made beforehand, so that it is closed whatever fails."""
    return Instrument.find_instrument(name)


def _load(name: str, instrument: Instrument, entry: dict[str, Any]) -> None:
    document = {
        "instruments": {name: {"type": f"{__name__}.open_instrument", "enable_forced_reconnect": False, **entry}}
    }
    where = f"instruments.devices.{name}"
    station = Station(default=False, use_monitor=False)
    try:
        with warnings.catch_warnings(action="error", category=ValidationWarning):
            station.load_config(json.dumps(document))
        with blaming(name):
            station.load_instrument(name, update_snapshot=False, name=instrument.name)
    except ValidationWarning as error:
        problem = str(error).splitlines()[0]
        raise InputError(f"{where} does not have the form of a QCoDeS station file: {problem}.") from None
    except InstrumentError as error:
        if isinstance(error.__cause__, AttributeError | TypeError | ValueError):
            raise InputError(f"The parameters of {where} cannot be set: {error}") from error
        raise


def snapshot_text(components: list[Any]) -> str:
    """A station's snapshot as JSON. Whatever another's driver puts into its own must not stop a run."""
    station = Station(default=False, use_monitor=False)
    unreadable = {}
    for component in components:
        try:
            component.snapshot(update=_NO_UPDATE)
            station.add_component(component, update_snapshot=False)
        except (Exception, SystemExit) as error:
            unreadable[component.name] = {"error": f"No snapshot: {type(error).__name__}: {error}"}
    snapshot = station.snapshot(update=_NO_UPDATE)
    snapshot["instruments"] |= unreadable
    return json.dumps({"station": _with_text_keys(snapshot)}, cls=_Encoder)


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, dict):
        keys = (key.item() if isinstance(key, np.generic) else key for key in value)
        plain = (key if isinstance(key, str | int | float | None) else str(key) for key in keys)
        return dict(zip(plain, map(_with_text_keys, value.values()), strict=True))
    return [_with_text_keys(item) for item in value] if isinstance(value, list | tuple) else value


class _Encoder(NumpyJSONEncoder):
    def default(self, o: Any) -> Any:
        return _with_text_keys(super().default(o))
