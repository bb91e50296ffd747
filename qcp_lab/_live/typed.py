"""A number as someone types it. Whatever is not plain is refused, since it would move an element."""

import re
import unicodedata

from qcp_protocols import InputError

_NUMBER = re.compile(r"([-+]?) ?([0-9]+[.,]?[0-9]*|[.,][0-9]+) ?(\D*)")
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_MINUS_SIGNS = str.maketrans("−–", "--")
_UNITS = {
    "deg": dict.fromkeys(("", "°", "deg", "degree", "degrees"), 1.0),
    "V": dict.fromkeys(("", "v", "volt", "volts"), 1.0) | {"mv": 1e-3},
    "level": {"": 1.0},
}
_EXAMPLES = {"deg": "an angle such as 22.5 or 22.5°", "V": "a voltage such as 0.5 or 0.5 V", "level": "0 or 1"}


def typed_value(text: str, unit: str) -> float:
    plain = " ".join(unicodedata.normalize("NFC", text).translate(_MINUS_SIGNS).lower().split())
    found = _NUMBER.fullmatch(plain)
    if found is None or found[3] not in _UNITS[unit]:
        raise InputError(f"Nothing moved. Type {_EXAMPLES[unit]}.")
    sign, digits, typed_unit = found.groups()
    if sign == "+" and unit == "deg":
        raise InputError("Nothing moved. The field takes the angle itself, without a +. For a step, use the buttons.")
    if _THOUSANDS_OR_DECIMALS.fullmatch(digits):
        raise InputError(f"Nothing moved. The comma in {digits} can be read in two ways, so type a point or none.")
    return float(sign + digits.replace(",", ".")) * _UNITS[unit][typed_unit]
