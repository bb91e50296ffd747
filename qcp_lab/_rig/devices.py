"""From the names in `instruments:` to driver classes, parameters and locks. No other code can be reached."""

import hashlib
import inspect
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from qcodes.instrument import ChannelTuple, Instrument
from qcodes.parameters import ParameterBase

from qcp_drivers import InstrumentError
from qcp_protocols import InputError

from .._config.instruments import DeviceConfig
from .._config.model import Config
from .._files.words import did_you_mean
from .modules import import_beside

_SPELLINGS = {"TCPIP0:": "TCPIP:", "LOCALHOST": "127.0.0.1", "ASRLCOM": "ASRL", "COM": "ASRL"}


def driver_class(name: str, device: DeviceConfig, folder: Path) -> type[Instrument]:
    where = f"instruments.devices.{name}.type is {device.type!r}"
    module_name, _, class_name = device.type.rpartition(".")
    # Importing runs a module's code, and some of Python's own, like any `__main__`, act when imported.
    if (
        not re.fullmatch(r"[a-zA-Z]\w*(\.[a-zA-Z]\w*)+", device.type)
        or device.type.split(".")[0] in sys.stdlib_module_names
    ):
        raise InputError(f"{where}, but it must name a QCoDeS instrument class, such as qcp_drivers.TDC1.")
    try:
        module = import_beside(module_name, folder.resolve())
    except SystemExit as error:
        raise InputError(f"{where}, but importing {module_name} ends the program, with {error!r}.") from error
    except Exception as error:
        raise InputError(f"{where}, but {module_name} cannot be imported: {error}.") from error
    found = getattr(module, class_name, None)
    if not (inspect.isclass(found) and issubclass(found, Instrument)):
        known = getattr(module, "__all__", None) if found is None else None
        raise InputError(
            f"{where}, which is not a QCoDeS instrument class. {did_you_mean(class_name, known) if known else ''}"
        )
    return found


def call_of(driver: type[Instrument], name: str, device: DeviceConfig) -> partial[Instrument]:
    """The driver, with the arguments that the config gives it."""
    place = {key: value for key, value in (("address", device.address), ("port", device.port)) if value is not None}
    arguments: dict[str, Any] = {"name": name, **device.init, **place}
    # QCoDeS's loader passes the name by keyword. A class that calls it something else takes it first.
    declared = inspect.signature(driver.__init__).parameters.get("name")
    first = [] if declared and declared.kind != declared.POSITIONAL_ONLY else [arguments.pop("name")]
    return partial(driver, *first, **arguments)


def construct(driver: type[Instrument], name: str, device: DeviceConfig, helpers: dict[type, object]) -> Instrument:
    """Some drivers take an object of their own package, as Thorlabs's APT ones take `apt`.

    For such an argument the config gives that object's arguments, and all devices share one.
    """
    call = call_of(driver, name, device)
    arguments = call.keywords
    for key, declared in inspect.signature(driver.__init__).parameters.items():
        kind = declared.annotation
        kind = getattr(sys.modules.get(driver.__module__), kind, None) if isinstance(kind, str) else kind
        if isinstance(arguments.get(key), dict) and inspect.isclass(kind) and _package(kind) == _package(driver):
            if kind not in helpers:
                helpers[kind] = kind(**arguments[key])
            arguments[key] = helpers[kind]
    return driver(*call.args, **arguments)


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def find(instruments: Mapping[str, Any], dotted: str) -> Any:
    """`device.submodule.parameter` or `device.channels[1].parameter`. Only QCoDeS's own parts can be reached."""
    found: Any = None
    members, parts = instruments, dotted.replace("[", ".[").split(".")
    for part in parts:
        if part not in members:
            raise InputError(f"The config names {dotted}, but there is no {part}. {did_you_mean(part, members)}")
        found = members[part]
        members = _members_of(found)
    if not getattr(found, "settable", False):
        raise InputError(f"The config names {dotted}, which is not a parameter that can be set.")
    return found


def _members_of(part: Any) -> dict[str, Any]:
    if isinstance(part, ChannelTuple):
        settable = [name for first in part[:1] for name, one in first.parameters.items() if one.settable]
        of_all = {name: getattr(part, name) for name in settable}
        return of_all | {key: one for at, one in enumerate(part) for key in (f"[{at}]", one.short_name)}
    if isinstance(part, ParameterBase):
        return {}
    # A station file's `alias` is an attribute.
    aliases = {name: one for name, one in vars(part).items() if isinstance(one, ParameterBase) and name[0] != "_"}
    return aliases | getattr(part, "submodules", {}) | getattr(part, "parameters", {})


@contextmanager
def exclusive_use(config: Config) -> Iterator[None]:
    """Keeps any other qcp-lab on this computer from the same devices."""
    with ExitStack() as locks:
        for name, device in config.instruments.devices.items():
            place = device.address or f"{device.type} {device.init.get('serial', name)}"
            canonical = place.upper().removesuffix("::INSTR")
            for spelling, usual in _SPELLINGS.items():
                canonical = canonical.replace(spelling, usual)
            digest = hashlib.sha256(canonical.encode()).hexdigest()[:16]
            try:
                locks.enter_context(FileLock(Path(tempfile.gettempdir()) / f"qcp-lab-{digest}.lock", 0.2, mode=0o666))
            except (Timeout, PermissionError) as error:
                raise InstrumentError(
                    f"{name} ({place}) is in use by another qcp-lab, or is listed twice. Wait for it, or stop it."
                ) from error
        yield
