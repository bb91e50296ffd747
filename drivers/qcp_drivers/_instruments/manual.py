"""A waveplate in a mount that a person turns."""

import re
import socket
from typing import Any

from qcodes.instrument import Instrument
from qcodes.validators import Numbers

from qcp_protocols import InputError

from .._bench.person import NOBODY, Person, find_a_person
from .._bench.steps import Steps, finish
from .wire import CONFIRMED

_EMULATED_PLATE = re.compile(r"TCPIP0?::127\.0\.0\.1::(\d+)::SOCKET")


class ManualMount(Instrument):
    """Setting `angle` says which plate to turn and to what reading, and waits for Enter, for however long.

    `resolution_deg` is the smallest step that you can set on the dial. Every angle is rounded to it. It works in a
    terminal or a notebook, and refuses at once anywhere else. `address` is set by `emulate`, whose plate then follows.
    """

    def __init__(self, name: str, address: str | None = None, *, resolution_deg: float, **kwargs: Any) -> None:
        if not (isinstance(resolution_deg, int | float) and 0 < resolution_deg <= 5):
            raise InputError(f"{name}: resolution_deg must lie above 0 and be at most 5, and is {resolution_deg!r}.")
        emulated = _EMULATED_PLATE.fullmatch(address or "")
        if address and not emulated:
            raise InputError(f"{name} is turned by hand, so it takes no address.")
        super().__init__(name, **kwargs)
        self.resolution_deg, self._port = resolution_deg, int(emulated[1]) if emulated else None
        self.plate = name
        """What the request calls it."""
        self.remark = ""
        """Said before the next request."""
        self.person: Person | None = None
        """Who is asked. Left out: whoever is at the terminal or the notebook."""
        self.angle = self.add_parameter(
            "angle",
            unit="deg",
            set_cmd=lambda angle_deg: finish(self.moving_to(angle_deg)),
            get_cmd=lambda: self._reading,
            vals=Numbers(-360, 720),
            metadata=CONFIRMED,
        )
        """The last reading that was confirmed, or None."""
        self._reading: float | None = None

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": None, "model": "ManualMount", "serial": None, "firmware": None}

    def moving_to(self, angle_deg: float) -> Steps:
        """As setting `angle`, in steps between which the caller may give up."""
        person = self.person or find_a_person()
        if person is None:
            raise InputError(f"{self.plate}: {NOBODY}")
        reading = round(round(angle_deg / self.resolution_deg) * self.resolution_deg, 6) % 360
        request = f"{self.remark} Turn {self.plate} to {reading:g}°".lstrip()
        self._reading, self.remark = None, ""
        yield from person.asked(request)
        if self._port:
            with socket.create_connection(("127.0.0.1", self._port), timeout=10) as emulator:
                emulator.sendall(f"{reading}\n".encode())
                emulator.recv(16)
        self._reading = reading

    def make_ready(self) -> None:
        """A dial needs no homing."""
