"""What other people's drivers need: their units, their ways of homing, and their known slips."""

from collections.abc import Callable
from typing import Any

from qcodes.instrument import Instrument

from qcp_protocols import InputError

from .._config.instruments import ElementConfig
from .._files.units import ANGLE_DEG, canonical

_VOLTS = ("", "v", "volt", "volts", "vdc", "v dc")
_CONTRIB = "qcodes_contrib_drivers.drivers.Thorlabs."


def is_ours(instrument: object) -> bool:
    """Our drivers bound every wait."""
    return type(instrument).__module__.startswith("qcp_drivers.")


def units_in_one(parameter: Any, *, is_angle: bool) -> float:
    """How many of the parameter's own unit make a degree, or a volt."""
    unit = str(getattr(parameter, "unit", "")).strip()
    if is_angle and (canonical(unit) or "deg") in ANGLE_DEG:
        return 1 / ANGLE_DEG[canonical(unit) or "deg"]
    # A guess at another unit of voltage could be a thousand times too large.
    if not is_angle and unit.lower() in _VOLTS:
        return 1.0
    wanted, symbol = ("an angle", "deg") if is_angle else ("volts", "V")
    raise InputError(
        f"{parameter.full_name} is in {unit!r}, and qcp-lab needs {wanted}. Under the device's `parameters`, give it "
        f"{{unit: {symbol}, scale: <{unit} in one {symbol}>}}."
    )


def read_back_within(element: ElementConfig, parameter: Any) -> float | None:
    """None for a parameter that confirms its own changes, or cannot be read."""
    if parameter.metadata.get("confirmed") or not parameter.gettable:
        return None
    return element.confirm_within or element.kind.confirm_within


def homing_of(instrument: Any) -> Callable[[], object] | None:
    if hasattr(instrument, "make_ready"):
        return instrument.make_ready  # type: ignore[no-any-return]
    # Its K10CR1 and KDC101 do not home by themselves, and its PRM1Z8 cannot.
    return getattr(instrument, "move_home", getattr(instrument, "go_home", None)) if _is_contrib(instrument) else None


def identities_of(instrument: Any) -> tuple[str, str]:
    """The instrument's identity, and the one that a calibration or a run of format 1 has stored for it."""
    # The base class would send *IDN? to a device that has no way to take it, and log the failure.
    mute = type(instrument).get_idn is Instrument.get_idn and type(instrument).ask_raw is Instrument.ask_raw
    told = {"model": type(instrument).__name__} if mute else instrument.get_idn()
    as_told = _joined(told)
    if _is_contrib(instrument) and told.get("firmware") and told["firmware"] == getattr(instrument, "serial_number", 0):
        # Its KDC101 gives the serial number as the firmware.
        return _joined(told | {"serial": told["firmware"]}), as_told
    return as_told, as_told


def _joined(identity: dict[str, Any]) -> str:
    return " ".join(str(identity[key]) for key in ("vendor", "model", "serial") if identity.get(key))


def _is_contrib(instrument: object) -> bool:
    return any(kind.__module__.startswith(_CONTRIB) for kind in type(instrument).__mro__)
