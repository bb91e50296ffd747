"""Addresses on a shared line. Apart from the drivers, so that the emulators need no QCoDeS."""

from collections.abc import Mapping

from qcp_protocols import InputError
from qcp_protocols.theory import CLICK_OF


def bus_addresses(bus: str, mounts: object) -> dict[str, str]:
    """Each mount's hex digit, from numbers or digits."""
    given = mounts if isinstance(mounts, Mapping) else {}
    addresses = {str(mount): f"{at:X}" if isinstance(at, int) else str(at).upper() for mount, at in given.items()}
    if not addresses or len(set(addresses.values()) & set("0123456789ABCDEF")) != len(addresses):
        raise InputError(f"{bus} needs mounts, each with a bus address of its own from 0 to F, not {mounts}.")
    return addresses


def controller_addresses(chain: str, mounts: object) -> dict[str, int]:
    """Each SMC100's number."""
    given = mounts if isinstance(mounts, Mapping) else {}
    addresses = {str(mount): int(at) for mount, at in given.items() if str(at).isdecimal() and 1 <= int(at) <= 31}
    if not given or len(set(addresses.values())) != len(given):
        raise InputError(f"{chain} needs mounts, each with an address of its own from 1 to 31, not {mounts}.")
    return addresses


_DE2_INPUTS = ("A", "B", "A'", "B'")
DE2_COUNTERS = 8


def de2_counters(name: str, inputs: object, coincidences: object, counters: object = DE2_COUNTERS) -> dict[str, int]:
    """The place in a DE2's frame of each total that a `Counter` gives."""
    if not (isinstance(counters, int) and counters in (DE2_COUNTERS, 15)):
        raise InputError(f"{name}: counters must be 8 or 15, as the board's design sends, and is {counters!r}.")
    numbers = range(1, counters - len(_DE2_INPUTS) + 1)
    example = "inputs: {herald: A, conclusive: B, inconclusive: B'} and coincidences: {conclusive: 1, inconclusive: 2}"
    problem = InputError(
        f"{name} needs an input of its own (A, B, A' or B') for the herald and for each detector, and a coincidence "
        f"counter of its own (1 to {numbers[-1]}) for each detector, as in {example}. For a laser, give neither "
        "a herald nor coincidences."
    )
    coincidences = coincidences or {}
    if not (isinstance(inputs, Mapping) and inputs and isinstance(coincidences, Mapping)):
        raise problem
    sockets = {role: str(at).strip().upper().replace("′", "'").replace("’", "'") for role, at in inputs.items()}
    detectors = sockets.keys() - {"herald"}
    if not (
        detectors <= CLICK_OF.keys()
        and (coincidences.keys() - {"multi"} == detectors if "herald" in sockets else not coincidences)
        and all(at in _DE2_INPUTS for at in sockets.values())
        and all(number in numbers for number in coincidences.values())
    ):
        raise problem
    suffix = "_singles" if "herald" in sockets else ""
    places = {role if role == "herald" else role + suffix: _DE2_INPUTS.index(at) for role, at in sockets.items()}
    places |= {role: len(_DE2_INPUTS) + int(number) - 1 for role, number in coincidences.items()}
    if len(set(places.values())) < len(places):
        raise problem
    return places


_TDC1_PAIRS = ({1, 3}, {1, 4}, {2, 3}, {2, 4})


def tdc1_counters(name: str, pairs: object, singles: object = None) -> dict[str, int]:
    """The place in a TDC1's reply of each total that a `Counter` gives."""
    if singles:
        given = singles if isinstance(singles, Mapping) and not pairs else {}
        places = {role: int(at) - 1 for role, at in given.items() if role in CLICK_OF and at in (1, 2, 3, 4)}
        if not given or len(set(places.values())) < len(given):
            raise InputError(
                f"{name}: `singles` takes an input of its own (1 to 4) for each detector, as in {{conclusive: 1, "
                "inconclusive: 2}. It goes with no herald and no `pairs`."
            )
        return places
    inputs = dict(pairs) if isinstance(pairs, Mapping) else {}
    herald = inputs.pop("herald", None)
    are_inputs = all(number in (1, 2, 3, 4) for number in (herald, *inputs.values()))
    if not (
        are_inputs
        and inputs.keys() <= CLICK_OF.keys()
        and len(set(inputs.values())) == len(inputs) == 2
        and all({herald, number} in _TDC1_PAIRS for number in inputs.values())
    ):
        raise InputError(
            f"{name} counts only pairs of input 1 or 2 with input 3 or 4. So `pairs` takes a herald on one side and "
            "two detectors on the other, as in {herald: 1, conclusive: 3, inconclusive: 4}. A laser needs `singles`."
        )
    places = {"herald": int(herald) - 1} | {f"{role}_singles": int(number) - 1 for role, number in inputs.items()}
    return places | {role: 4 + _TDC1_PAIRS.index({herald, number}) for role, number in inputs.items()}
