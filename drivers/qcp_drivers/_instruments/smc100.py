"""Newport SMC100 controllers with rotation stages, several on one serial line."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyvisa.constants import ControlFlow
from qcodes.instrument import InstrumentChannel

from qcp_protocols import InputError

from .._bench.contract import Assumption
from .._bench.errors import InstrumentError
from .._bench.live import try_every
from .._bench.speeds import SMC100_MOTION, SMC100_PAUSE_S
from .._bench.steps import Steps, finish, together
from .addresses import controller_addresses
from .geared import GearedMount, Limits, MountState
from .wire import WireInstrument

_NUMBER = r"[-+]?\d+\.?\d*(?:[eE][-+]?\d{1,2})?"
_STATUS = "[0-9A-Fa-f]{6}"
_NOT_HOMED, _MOVING, _DISABLED = range(0x0A, 0x15), (0x1E, 0x1F, 0x28, 0x46, 0x47), range(0x3C, 0x40)
_FAULT_BITS = (
    "the negative end of its travel",
    "the positive end of its travel",
    "too high a peak current",
    "too high a current",
    "a short circuit",
    "a following error",
    "a homing timeout",
    "a wrong stage",
    "too low a supply voltage",
    "too high a power",
)
_REFUSALS = {
    "A": "it is unknown",
    "C": "its value is out of range",
    "G": "the target is beyond its limits",
    "H": "it is not homed",
    "J": "it is disabled",
    "L": "it is homing",
    "M": "it is moving",
}
# A reset is a power-up, for which the manual allows 5 s.
_RESTART_S, _ASK_EVERY_S = 10.0, 0.25
_HOME_IS_WHEREVER_IT_IS = "1"


class NewportSMC100(WireInstrument):
    """`mounts` gives each mount's name and its controller's address: `{"tap": 1}` makes `chain.tap`.

    A command that has no reply is followed by `pause_s`. Nothing is ever written to a controller's memory.
    """

    default_timeout = 2.0

    def __init__(
        self,
        name: str,
        address: str,
        *,
        mounts: Mapping[str, int],
        speed_deg_s: float = SMC100_MOTION.speed_per_s,
        approach_deg: float = SMC100_MOTION.approach,
        tolerance_deg: float = 0.05,
        home_timeout_s: float = 60.0,
        pause_s: float = SMC100_PAUSE_S,
        baud_rate: int = 57_600,
        **kwargs: Any,
    ) -> None:
        addresses = controller_addresses(name, mounts)
        limits = Limits(speed_deg_s, approach_deg, tolerance_deg, home_timeout_s)
        limits.check(name)
        if not (isinstance(pause_s, int | float) and 0 <= pause_s <= 1):
            raise InputError(f"{name}: pause_s must lie between 0 and 1 s, and is {pause_s!r}.")
        self.serial_settings = {"baud_rate": baud_rate, "flow_control": ControlFlow.xon_xoff}
        super().__init__(name, address, **kwargs)
        self.pause_s = pause_s
        self._unanswered: set[int] = set()
        self._mounts: list[SMC100Mount] = []
        with self._closing_on_failure():
            for mount, number in addresses.items():
                self._mounts.append(SMC100Mount(self, mount, number, limits))
                self.add_submodule(mount, self._mounts[-1])

    def get_idn(self) -> dict[str, str | None]:
        # A controller has no serial number to give.
        versions = ", ".join(f"{mount.short_name}={mount.number} {mount.version}" for mount in self._mounts)
        return {"vendor": "Newport", "model": "SMC100", "serial": versions, "firmware": None}

    def getting_ready(self) -> Steps:
        return together(mount.homing() for mount in self._mounts)

    def make_ready(self) -> None:
        """Home every mount."""
        finish(self.getting_ready())

    def make_safe(self) -> None:
        """Stop every move that was cut short. One mount that fails does not keep the others moving."""
        try_every(mount.make_safe for mount in self._mounts)

    def first_contact(self) -> list[Assumption]:
        """Test what the driver takes for granted. The mounts have been homed, and have moved."""
        return [mount.first_contact() for mount in self._mounts]

    def query(self, mount: "SMC100Mount", command: str, pattern: str) -> str:
        """What follows the address and the command in the reply, which repeats both."""
        with self._exchange(mount.description):
            return self._converse(mount.number, command, pattern)

    def command(self, mount: "SMC100Mount", command: str, *, pauses: int = 1) -> None:
        with self._exchange(mount.description):
            self._send(f"{mount.number}{command}\r\n")
            time.sleep(pauses * self.pause_s)

    def restart(self, mount: "SMC100Mount") -> None:
        """Returns once the controller answers again, and is no longer homed."""
        self.command(mount, "RS")
        with self._exchange(mount.description):
            deadline, state = self._deadline(_RESTART_S), None
            while state not in _NOT_HOMED:
                if self._has_passed(deadline):
                    raise TimeoutError
                with suppress(TimeoutError):
                    state = int(self._converse(mount.number, "TS", _STATUS, _ASK_EVERY_S)[4:], 16)
            # Any late answer to those questions comes before this one.
            self._converse(mount.number, "VE", ".*")

    def short_exchange(self) -> None:
        self.query(self._mounts[0], "TP", _NUMBER)

    def _converse(self, number: int, command: str, pattern: str, seconds: float | None = None) -> str:
        deadline = self._deadline(seconds)
        self._unanswered.add(number)
        self._send(f"{number}{command}\r\n")
        while not (reply := re.search(rf"(?<!\d)0?{number}{command[:2]}({pattern})$", self._line(deadline), re.ASCII)):
            pass
        self._unanswered.discard(number)
        return reply[1]

    def _resynchronise(self) -> None:
        # A controller answers in order, so whatever it still owed comes before its version.
        self._send("\r\n")
        while self._unanswered:
            number = self._unanswered.pop()
            try:
                self._converse(number, "VE", ".*")
            finally:
                # One that is dead must not cut the others off.
                self._unanswered.discard(number)


class SMC100Mount(InstrumentChannel, GearedMount):
    """One controller and its stage."""

    def __init__(self, chain: NewportSMC100, name: str, number: int, limits: Limits) -> None:
        super().__init__(chain, name)
        self._chain, self.number = chain, number
        self.description = f"{name} (SMC100 at {chain.address}, address {number})"
        self.version = " ".join(chain.query(self, "VE", "[ -~]*").split())
        if not re.search("SMC|CONEX-CC", self.version):
            raise InstrumentError(f"{self.description} calls itself {self.version[:60]!a}. Check the address.")
        low, high = (float(chain.query(self, limit, _NUMBER)) for limit in ("SL?", "SR?"))
        if not high - low > limits.approach_deg:
            raise InstrumentError(f"{self.description} can travel from {low:g} to {high:g} only. Check its stage.")
        if chain.query(self, "HT?", "[0-9]") == _HOME_IS_WHEREVER_IT_IS:
            raise InstrumentError(
                f"{self.description} takes its present position for home (HT1), so its zero would change with every "
                "run. Store a home search that uses the switch in it, with Newport's software."
            )
        self._code, self._has_its_speed = 0, False
        self._add_angle(limits, SMC100_MOTION, (low, high))

    def first_contact(self) -> Assumption:
        state, error = self._state(), self._chain.query(self, "TE", "[@-Z]")
        return Assumption(
            device=self.short_name,
            claim="After a move it is homed and at rest, and has refused nothing",
            holds=state.homed and not state.moving and error == "@",
            found=f"Its state is {self._code:02X} and its last error {error}.",
            spoils_a_run=True,
        )

    def _state(self) -> MountState:
        # The state comes first: once that says "at rest", the position that follows is final.
        status = self._chain.query(self, "TS", _STATUS)
        bits, self._code = int(status[:4], 16), int(status[4:], 16)
        faults = [text for bit, text in enumerate(_FAULT_BITS) if bits >> bit & 1]
        if not faults and self._code in _DISABLED:
            faults = ["that it is disabled"]
        return MountState(
            position_deg=float(self._chain.query(self, "TP", _NUMBER)),
            moving=self._code in _MOVING,
            homed=self._code not in _NOT_HOMED,
            # A stage may pass an end switch on its way home.
            fault="" if self._code in _MOVING else " and ".join(faults),
        )

    def _begin_move(self, angle_deg: float) -> str:
        if self._code in _DISABLED and (refusal := self._order("MM1")):
            return refusal
        if not self._has_its_speed:
            if refusal := self._order(f"VA{self._limits.speed_deg_s:g}"):
                return refusal
            self._has_its_speed = True
        return self._order(f"PA{angle_deg:.4f}")

    def _begin_homing(self) -> str:
        self._has_its_speed = False
        if self._code not in _NOT_HOMED:
            # A controller that is homed ignores OR.
            self._chain.restart(self)
        return self._order("OR")

    def _begin_stop(self) -> None:
        # One that is at rest may refuse this, which does no harm.
        self._order("ST")

    def _order(self, command: str) -> str:
        """Returns the refusal, if any."""
        # TE holds the last error, however old, until it is read.
        self._chain.query(self, "TE", "[@-Z]")
        self._chain.command(self, command)
        error = self._chain.query(self, "TE", "[@-Z]")
        return (
            "" if error == "@" else f"refused `{command}` with error {error}: {_REFUSALS.get(error, 'see its manual')}"
        )
