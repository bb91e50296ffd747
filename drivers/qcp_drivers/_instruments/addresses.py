"""Addresses on an Elliptec bus. Apart from the driver, so that the emulator needs no QCoDeS."""

from collections.abc import Mapping

from qcp_protocols import InputError


def bus_addresses(bus: str, mounts: object) -> dict[str, str]:
    """Each mount's hex digit, from numbers or digits."""
    given = mounts if isinstance(mounts, Mapping) else {}
    addresses = {str(mount): f"{at:X}" if isinstance(at, int) else str(at).upper() for mount, at in given.items()}
    if not addresses or len(set(addresses.values()) & set("0123456789ABCDEF")) != len(addresses):
        raise InputError(f"{bus} needs mounts, each with a bus address of its own from 0 to F, not {mounts}.")
    return addresses
