"""Holds the interferometer's phase with the photons themselves. docs/lock.md gives the method."""

import math
from collections.abc import Callable

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import Setting
from qcp_protocols.arrays import Counts
from qcp_protocols.optics import PHASE
from qcp_protocols.theory import MULTI, by_click

from .._files.words import duration
from .._lab.lab import Lab
from .._planning.locking import SIDE_SHARE
from .._planning.setup import Setup
from .._records.corrections import Correction, LockLog
from .._scans.sinusoid import fit_sinusoid
from .poses import fringe, fringe_setting

# A correction that is larger than this is checked, since the piezo's gain is never quite as believed.
_CLOSE_DEG, _MOST_STEPS = 10.0, 8
_LEAST_CLICKS, _LEAST_CONTRAST = 20, 0.4
# A piezo stops short by its hysteresis. After swings that die away, it is where it would be from either side.
SWINGS_DEG = (70.0, -50.0, 35.0, -20.0, 10.0, 0.0)
_ROOM_DEG = 110.0
_GROUPS_IN_AN_INTERVAL = 8
_SCAN_DEG, _SCANS, _V_PI_SEARCH = 200.0, 4, np.geomspace(0.5, 2, 281)


class NoFringe(InstrumentError):
    """The counts do not show the phase."""


class Fringe:
    """The two ports of the last cube, with equal light in both arms, as the piezo moves."""

    def __init__(self, setup: Setup, configure: Callable[[Setting], None], count: Callable[[int], Counts]) -> None:
        """`count` gives the clicks of so many heralds."""
        assert setup.piezo is not None
        self._configure, self._count, self._piezo = configure, count, setup.piezo
        _, *self._ports = fringe(setup.model)
        self.pose = fringe_setting(setup)
        self._efficiency = np.maximum(by_click(setup.model.efficiency)[self._ports], 1e-3)
        self._least_contrast = _LEAST_CONTRAST * setup.model.visibility
        per_click = 1 / self._efficiency.mean() if setup.model.heralded else 1.0
        self.heralds = math.ceil(setup.config.run.lock_photons * per_click)
        """For one look at the phase."""
        self.volts = sum(self._piezo.limits) / 2

    def find(self) -> tuple[float, int]:
        """Go to the top of the fringe. Gives the phase as it was found, and the fringes stepped back."""
        first_deg, fringes = math.nan, 0
        for _ in range(_MOST_STEPS):
            error_deg = self._phase_deg()
            first_deg = error_deg if math.isnan(first_deg) else first_deg
            back = self._correct(error_deg)
            fringes += back
            if abs(error_deg) < _CLOSE_DEG and not back:
                return first_deg, fringes
        raise NoFringe("The phase does not come to rest. It moves too fast, or the piezo's v_pi is far off.")

    def v_pi(self) -> tuple[float, float]:
        """With its error, from swings that grow about the middle of the range."""
        self.volts, found = sum(self._piezo.limits) / 2, []
        steps_deg = np.linspace(0, _SCAN_DEG, 11) * (-1) ** np.arange(11)
        for _ in range(_SCANS):
            self._rest()
            contrasts = np.array([self._contrast(step, self.heralds) for step in steps_deg.tolist()])
            fits = (fit_sinusoid(steps_deg, 1 + contrasts, 360 * factor) for factor in _V_PI_SEARCH.tolist())
            best = min(fits, key=lambda fit: fit.rms)
            if best.amplitude < self._least_contrast or best.rms > best.amplitude / 3:
                raise NoFringe("The light does not follow the piezo. Check its cable, and that the arms interfere.")
            found.append(best.period / 2 * self._piezo.drive.scale)
        self._rest()
        return float(np.mean(found)), float(np.std(found, ddof=1) / math.sqrt(_SCANS))

    def _phase_deg(self) -> float:
        """The two sides balance at the top, whatever the efficiencies and V_π are."""
        side = math.ceil(SIDE_SHARE * self.heralds)
        middle = self._contrast(0.0, self.heralds - 2 * side)
        above, below = self._contrast(90.0, side), self._contrast(-90.0, side)
        sine, cosine = (below - above) / 2, middle - (above + below) / 2
        if math.hypot(sine, cosine) < self._least_contrast:
            raise NoFringe(
                "There is no fringe: the arms do not interfere, the piezo does not move, or its v_pi is far off."
            )
        return math.degrees(math.atan2(sine, cosine))

    def _correct(self, error_deg: float) -> int:
        per_deg, (low, high) = self._piezo.drive.scale, self._piezo.limits
        self.volts, fringes = self.volts - error_deg * per_deg, 0
        if not low + _ROOM_DEG * per_deg <= self.volts <= high - _ROOM_DEG * per_deg:
            fringes = round((self.volts - (low + high) / 2) / (360 * per_deg))
            self.volts -= fringes * 360 * per_deg
        self._rest()
        return abs(fringes)

    def _rest(self) -> None:
        for swing_deg in SWINGS_DEG:
            self._go(swing_deg)

    def _contrast(self, step_deg: float, heralds: int) -> float:
        self._go(step_deg)
        clicks = self._count(heralds)[self._ports]
        if clicks.sum() < min(_LEAST_CLICKS, heralds * self._efficiency.mean() / 4):
            raise NoFringe("Next to no light reaches the last cube. Is the beam blocked?")
        dark, bright = (clicks / self._efficiency).tolist()
        return float((bright - dark) / (bright + dark))

    def _go(self, step_deg: float) -> None:
        low, high = self._piezo.limits
        volts = min(max(self.volts + step_deg * self._piezo.drive.scale, low), high)
        self._configure(Setting({**self.pose.values, PHASE: volts}))


def fringe_of(lab: Lab, setup: Setup) -> Fringe:
    def count(heralds: int) -> Counts:
        lab.stop.check()
        return np.bincount(lab.bench.events(heralds), minlength=MULTI + 1)

    return Fringe(setup, lambda setting: lab.bench.configure(setting), count)


class PhaseLock:
    """The lab's keeper. It is due by the clock alone."""

    def __init__(self, lab: Lab, setup: Setup, *, patience_s: float = 0.0) -> None:
        assert setup.config.run.lock_every_s is not None
        self._lab, self._fringe = lab, fringe_of(lab, setup)
        self._every_s, self._patience_s = setup.config.run.lock_every_s, patience_s
        self.most_events = max(round(self._every_s * setup.model.herald_rate_hz / _GROUPS_IN_AN_INTERVAL), 1)
        self.on_correction: Callable[[Correction, LockLog], None] = lambda correction, sums: None
        self.on_loss: Callable[[str], None] = lambda message: None
        self.on_pause: Callable[[LockLog], None] = lambda sums: None
        """Told when a pause is over, even if that ends the run."""
        self._due_s = -math.inf
        self._ended_s: float | None = None

    def aim(self, setup: Setup) -> None:
        """Go on with better zeros."""
        volts, self._fringe = self._fringe.volts, fringe_of(self._lab, setup)
        self._fringe.volts = volts
        self.make_due()

    @property
    def is_due(self) -> bool:
        return self._lab.bench.clock_s >= self._due_s

    def make_due(self) -> None:
        self._due_s = -math.inf

    def keep(self) -> None:
        began_s, before = self._lab.bench.clock_s, self._lab.bench.setting
        error_deg, fringes, paused_s = self._find_patiently(began_s)
        if PHASE not in before.values:
            self._lab.bench.configure(before)
        now_s = self._lab.bench.clock_s
        sums = LockLog(corrections=1, steps_back=fringes)
        if self._ended_s is None:
            error_deg = math.nan
        else:
            sums += LockLog(errors=1, squares_deg2=error_deg**2)
            sums += LockLog(seconds=now_s - began_s - paused_s, span_s=now_s - self._ended_s - paused_s)
        # However slow the mounts are, the trials get half an interval.
        self._ended_s, self._due_s = now_s, max(began_s + self._every_s, now_s + self._every_s / 2)
        self.on_correction(Correction(0.0, error_deg, self._fringe.volts, fringes, now_s - began_s), sums)

    def _find_patiently(self, began_s: float) -> tuple[float, int, float]:
        paused_s = 0.0
        try:
            while True:
                try:
                    return *self._fringe.find(), paused_s
                except InstrumentError as cause:
                    if not paused_s:
                        self.on_loss(f"The lock is lost, and the run pauses. {cause}")
                    paused_s = max(self._lab.bench.clock_s - began_s, 1e-9)
                    if paused_s > self._patience_s:
                        waited = f" after {duration(paused_s)} (run.lock_patience_s)" if self._patience_s else ""
                        raise NoFringe(f"The phase could not be locked{waited}. {cause}") from cause
        finally:
            if paused_s:
                self.on_pause(LockLog(losses=1, paused_s=paused_s))
