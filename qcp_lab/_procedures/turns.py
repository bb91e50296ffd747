"""Looks at the light after each turn by hand, and asks again where a plate cannot be where it was said to be."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from qcp_drivers.bench import Bench, Setting
from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import DIAL
from qcp_protocols.theory import LOST

from .._files.words import percent
from .._lab.lab import Lab
from .._lab.sharing import View, shared_bench
from .._planning.setup import Setup

_HERALDS, _SURE_SIGMAS = 4_000, 4.0
# Of the light, which turns twice as far as a plate. Only a calibration knows the zeros and the efficiencies well.
_FAR_DEG, _FAR_UNCALIBRATED_DEG = 10.0, 20.0
_log = logging.getLogger(__name__)


def with_checked_turns(lab: Lab, beliefs: Sequence[Setup]) -> Bench:
    """The lab's shared bench. The counts after a turn must fit one of the `beliefs`, if there are any."""
    if beliefs and lab.live and lab.setup.by_hand and not lab.setup.config.run.external:
        return _CheckedTurns(lab, beliefs)
    return shared_bench(lab)


class _CheckedTurns(View):
    """It looks with photons of its own, which it never hands on. So none is kept or dropped for its outcome."""

    def __init__(self, lab: Lab, beliefs: Sequence[Setup]) -> None:
        super().__init__(shared_bench(lab))
        self._lab, self._beliefs = lab, beliefs
        self._dials = [name for name, one in lab.setup.actuators.items() if one.kind is DIAL]
        self._far_deg = _FAR_DEG if beliefs[0].calibration else _FAR_UNCALIBRATED_DEG

    def configure(self, setting: Setting) -> None:
        is_a_turn = any(self.setting.values.get(name) != setting.values[name] for name in self._dials)
        if is_a_turn and (misfit := self._misfit(setting)):
            self._ask_again(setting, misfit)
        self._bench.configure(setting)

    def _ask_again(self, setting: Setting, misfit: str) -> None:
        assert self._lab.live is not None
        assert self._lab.rig is not None
        self._lab.live.ask_again(f"The counts do not fit: {misfit}. Look at each dial.")
        dials = " and ".join(f"{name} at {setting.values[name] % 360:g}°" for name in self._dials)
        if still := self._misfit(setting):
            report = f"With {dials}, confirmed twice, {still}. Counting went on there. Check the dials, or calibrate."
            _log.warning("%s", report)
        else:
            report = f"With {dials}, {misfit}. The plates were set again before any photon was used, which mended it."
        self._lab.rig.on_fault(report)

    def _misfit(self, setting: Setting) -> str | None:
        # As a setting of its own, so that the detector does not learn a wrong plate's rates for the real one.
        self._bench.configure(Setting(setting.values))
        clicks = np.bincount(self._bench.events(_HERALDS), minlength=LOST)[:LOST]
        if not clicks.any():
            return None
        seen = clicks / clicks.sum()
        due = min((_shares(belief, setting) for belief in self._beliefs), key=lambda due: _apart_deg(seen, due))
        # This angle has the same counting error at any share.
        error_deg = math.degrees(0.5 / math.sqrt(clicks.sum()))
        if _apart_deg(seen, due) <= self._far_deg + _SURE_SIGMAS * error_deg:
            return None
        name, click = max(self._lab.setup.model.detectors.items(), key=lambda one: (seen - due)[one[1]])
        return f"detector {name} had {percent(seen[click])} of the clicks, where {percent(due[click])} were expected"


def _shares(setup: Setup, setting: Setting) -> Floats:
    """Of the single clicks, by detector."""
    angles_deg = {name: one.drive.angle_deg(setting.values[name]) for name, one in setup.actuators.items()}
    return normalised(setup.model.response(angles_deg)[:LOST])


def _apart_deg(shares: Floats, others: Floats) -> float:
    """The least turn of the polarization that makes the one of the other."""
    return math.degrees(math.acos(min(float(np.sqrt(shares * others).sum()), 1.0)))
