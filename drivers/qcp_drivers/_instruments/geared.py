"""What the slow, geared rotation mounts share: homing, an approach from one side, confirmation and recovery."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

from qcodes.instrument import InstrumentBase
from qcodes.validators import Numbers

from qcp_protocols import InputError
from qcp_protocols.optics import Motion

from .._bench.errors import InstrumentError
from .._bench.steps import Steps, finish
from .wire import CONFIRMED

_Attempt = Generator[None, None, str]
"""Steps that end with what went wrong, or with an empty text."""
_ATTEMPTS = 3
_AT_HOME_DEG = 0.2
_STOPPING_S = 5.0


@dataclass(frozen=True)
class Limits:
    """What a mount is allowed, from its driver's arguments."""

    speed_deg_s: float
    approach_deg: float
    tolerance_deg: float
    home_timeout_s: float

    def check(self, name: str) -> None:
        for key, value in vars(self).items():
            is_number = isinstance(value, int | float) and value < float("inf")
            if not is_number or value < 0 or (value == 0 and key != "approach_deg"):
                raise InputError(f"{name}: {key} must be a number above 0, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class MountState:
    position_deg: float
    moving: bool
    homed: bool
    fault: str = ""
    announced: bool = True
    """False while a device that announces the end of each move has not yet done so."""


class GearedMount(InstrumentBase):
    """A subclass speaks the protocol. Every move ends going upwards, so the gear's play is always on one side."""

    description: str
    _status_lag_s = 0.0
    """For so long after a command, the device may still say that it is at rest."""

    def _add_angle(self, limits: Limits, usual: Motion, travel_deg: tuple[float, float]) -> None:
        self._limits = limits
        self._motion = replace(usual, speed_per_s=limits.speed_deg_s)
        self._approached_deg: float | None = None
        """Where the last move ended, if it is known to have ended going upwards."""
        self._under_way, self._was_homed = False, False
        self.angle = self.add_parameter(
            "angle",
            unit="deg",
            get_cmd=self._angle_deg,
            set_cmd=lambda angle_deg: finish(self.moving_to(angle_deg)),
            vals=Numbers(travel_deg[0] + limits.approach_deg, travel_deg[1]),
            metadata=CONFIRMED,
        )
        """The angle from home in degrees. Setting it returns once the mount is there."""

    def _angle_deg(self) -> float:
        state = self._state()
        if self._was_homed and not state.homed and not state.moving:
            raise InstrumentError(f"{self.description} has lost its home position, so its angle is unknown. Home it.")
        return state.position_deg

    def _state(self) -> MountState:
        raise NotImplementedError

    def _news(self) -> MountState | None:
        """The state during a move, or None while there is no reason to ask for it."""
        return self._state()

    def _begin_move(self, angle_deg: float) -> str:
        """Returns the device's refusal, if any."""
        raise NotImplementedError

    def _begin_homing(self) -> str:
        raise NotImplementedError

    def _begin_stop(self) -> None:
        raise NotImplementedError

    def home(self) -> None:
        finish(self.homing())

    def stop(self) -> None:
        """Returns once the mount is at rest."""
        self._approached_deg = None
        self._begin_stop()
        deadline = time.perf_counter() + _STOPPING_S
        while self._state().moving:
            if time.perf_counter() > deadline:
                raise InstrumentError(f"{self.description} does not stop. Switch it off.")
            time.sleep(0.02)
        self._under_way = False
        self.angle.cache.invalidate()

    def make_safe(self) -> None:
        """Stop a move that was cut short."""
        if self._under_way:
            self.stop()

    def homing(self) -> Steps:
        yield from self._persistently(self._home_once)
        self.angle.cache.invalidate()

    def moving_to(self, angle_deg: float) -> Steps:
        yield from self._persistently(lambda: self._move_once(angle_deg))

    def _persistently(self, attempt: Callable[[], _Attempt]) -> Steps:
        for number in range(1, _ATTEMPTS + 1):
            trouble = yield from attempt()
            if not trouble:
                return
            self.stop()
            if number < _ATTEMPTS:
                self.root_instrument.on_recovery(f"{self.description} {trouble}.")
        raise InstrumentError(f"{self.description} {trouble}, three times. Check the mount.")

    def _state_at_rest(self) -> MountState:
        """A move that a fault or an earlier program left under way is stopped."""
        state = self._state()
        if not (state.moving or self._under_way):
            return state
        self.stop()
        return self._state()

    def _home_once(self) -> _Attempt:
        self._state_at_rest()
        self._approached_deg, self._under_way = None, True
        if refusal := self._begin_homing():
            return refusal
        trouble = yield from self._arrival(0.0, _AT_HOME_DEG, self._limits.home_timeout_s, "homing")
        self._was_homed = not trouble
        return trouble

    def _move_once(self, target_deg: float) -> _Attempt:
        state, limits = self._state_at_rest(), self._limits
        if not state.homed:
            # After a power cut the counter starts from 0 wherever the plate is.
            if self._was_homed:
                self.root_instrument.on_recovery(
                    f"{self.description} has lost its home position, as after a power cut, and is homed again."
                )
            if trouble := (yield from self._home_once()):
                return trouble
            state = self._state()
        last_deg, self._approached_deg = self._approached_deg, None
        if last_deg is None or abs(state.position_deg - last_deg) > limits.tolerance_deg or target_deg < last_deg:
            legs_deg = list(dict.fromkeys([target_deg - limits.approach_deg, target_deg]))
        else:
            legs_deg = [target_deg] if target_deg > last_deg else []
        position_deg = state.position_deg
        for leg_deg in legs_deg:
            self._under_way = True
            timeout_s = 2 * self._motion.travel_s(abs(leg_deg - position_deg)) + self.root_instrument.timeout()
            trouble = self._begin_move(leg_deg)
            if trouble := trouble or (yield from self._arrival(leg_deg, limits.tolerance_deg, timeout_s, "moving")):
                return trouble
            position_deg = leg_deg
        self._approached_deg = target_deg
        return ""

    def _arrival(self, target_deg: float, tolerance_deg: float, timeout_s: float, doing: str) -> _Attempt:
        began = time.perf_counter()
        while True:
            yield
            waited_s, state = time.perf_counter() - began, self._news()
            if state is None:
                continue
            if state.fault:
                return f"reported {state.fault}"
            is_there = abs(state.position_deg - target_deg) <= tolerance_deg
            if state.moving and waited_s > timeout_s:
                return f"was still {doing} after {timeout_s:.3g} s"
            if not state.moving and is_there and state.homed and state.announced:
                self._under_way = False
                return ""
            if not state.moving and waited_s >= self._status_lag_s:
                return _why_not_there(state, target_deg, is_there)


def _why_not_there(state: MountState, target_deg: float, is_there: bool) -> str:
    if not state.homed:
        return "is not homed after its move"
    if is_there:
        return "never reported the end of its move"
    return f"stopped at {state.position_deg:.2f}° instead of {target_deg:.2f}°, beyond its tolerance_deg"
