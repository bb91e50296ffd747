"""Holds the bench at one setting, and turns what the detectors hear into readings."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import GivesTags, GivesTotals, Setting
from qcp_protocols import InputError
from qcp_protocols.arrays import Counts, Floats
from qcp_protocols.optics import DIAL
from qcp_protocols.theory import LOST, NO_TILT

from .._lab.lab import Lab
from .._lab.program import Program
from .._planning.nulls import nulls_of, rates_as_measured, telling_settings
from .._planning.seeds import ALIGNMENT
from .listening import Heard, listener_of
from .lock import Fringe, NoFringe
from .looks import LEAST_CLICKS, efficiencies_from, looks_of, visibility_from, zeros_fit
from .poses import COUPLING_TASKS, coupling_angles, fringe_setting, planned_settings, setting_at, tasks_of

_LONGEST_LISTEN_S = 0.25
_LOOK_AROUND_S, _LOCK_EVERY_S, _LOCK_WARNING_S = 0.3, 5.0, 3.0
_MOCK_LIMITS_DEG = (-360.0, 360.0)
_DARK_BELOW = 0.1
# Against fewer clicks than this, a null that has risen to a few per cent would pass for unchanged.
_LEAST_SURVEYED, _MOST_FURTHER_LOOKS = 500, 20
_TOO_FEW_SURVEYED = "There were too few clicks for a wrong rate. Get more light, and start the task again."
_NULL_HAS_CHANGED = (
    "The null has changed since the other settings were measured. For a wrong rate, start the task again."
)


@dataclass(frozen=True, kw_only=True)
class AlignReading:
    """What the detectors show. A value that cannot be known is None, and `notes` says why."""

    simulated: bool
    task: str
    settings: dict[str, float]
    """What each element was told, in degrees or volts."""
    rates_hz: dict[str, float]
    """The single clicks of the herald and of each detector."""
    coincidences_hz: dict[str, float | None]
    efficiency: dict[str, float | None]
    """Coincidences over heralds. It is the detector's heralding efficiency where all the light goes there."""
    delays_ns: dict[str, float | None]
    visibility: float | None = None
    """V·cos δ, with the believed leakage and dark counts taken out."""
    null: float | None = None
    """The share of the clicks that are false, at the setting where they do most harm."""
    success: float | None = None
    wrong_rate: float | None = None
    """What a run would have, by the counts at the plan's settings when the task began."""
    notes: list[str]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


class Aligner:
    def __init__(self, lab: Lab) -> None:
        self._lab, self.setup = lab, lab.setup
        setup = lab.setup
        self._tilt = setup.plan().strategy.tilt
        self._program = Program(setup, setup.plan().with_tilt(NO_TILT))
        """A tilt leaves the null on purpose, and whoever made it dark again would undo the tilt."""
        if changes := lab.changed_devices():
            raise InstrumentError(f"{changes[0]} To align it first, add --set calibration.use=none.")
        lab.connect(self._program.every_setting(), purpose=ALIGNMENT)
        self.listener, self.detectors = listener_of(lab), setup.model.detectors
        self.planned = planned_settings(Program(setup, setup.plan()))
        self.tasks = tasks_of(setup)
        self.task, self.setting, self._moved = "", Setting({}), False
        self._wanted = self.setting
        """Where the elements were last sent. A turn by hand that was replaced never got there."""
        self._model = setup.model
        """With the efficiencies that the last look around has found."""
        self._zeros_fit: bool | None = None
        self._fringe: Fringe | None = None
        self._locked_at: float | None = None
        self._lock_note, self._is_correcting = "", False
        self._surveyed: dict[tuple[int, int], Counts] = {}
        """The outcomes at each setting and state, as they were when the null was chosen."""

    def choose(self, task: str, *, look_s: float = _LOOK_AROUND_S) -> None:
        """One of `tasks`, or the name of a `planned` setting. A task that a limit refuses moves nothing."""
        held = "visibility" if task == "lock" else task
        looks_around = held in ("null", "visibility")
        looks = itertools.chain(*looks_of(self.setup)) if looks_around else ()
        of_the_plan = self._program.every_setting() if held == "null" else ()
        for setting in (self._setting_of(held), *looks, *of_the_plan):
            self._validate(setting)
        if task == "lock":
            self._lock()
        if looks_around:
            self.look_around(look_s)
        self._hold(held, look_s)

    def keep_the_lock(self) -> None:
        """From the task `lock` on, at the config's interval. It rests while an element has been moved by hand."""
        if self.is_locking and not self._moved and self._to_the_next_correction_s() < 0:
            self._lock()

    def unlock(self) -> None:
        self._locked_at, self._lock_note = None, ""

    @property
    def is_locking(self) -> bool:
        return self._locked_at is not None

    @property
    def lock_state(self) -> str:
        if self._is_correcting:
            return "The lock is correcting the phase, and moves the plates."
        if not self.is_locking:
            return "The lock is off." if "lock" in self.tasks else ""
        if self._moved:
            return "The phase is NOT locked: the lock rests after a move, until you choose a task."
        if (left_s := self._to_the_next_correction_s()) < _LOCK_WARNING_S:
            return f"{self._lock_note} A correction moves the plates in {max(math.ceil(left_s), 1)} s."
        return self._lock_note

    def _to_the_next_correction_s(self) -> float:
        every_s = self.setup.config.run.lock_every_s or _LOCK_EVERY_S
        return (self._locked_at or 0.0) + every_s - time.perf_counter()

    def _lock(self) -> None:
        self._is_correcting = True
        self._fringe = self._fringe or Fringe(self.setup, self.listener.configure, self._count)
        try:
            self._fringe.find()
            self._lock_note = f"The phase is locked, with the piezo at {self._fringe.volts:.1f} V."
        except NoFringe as cause:
            self._lock_note = f"The phase is NOT locked. {cause}"
        finally:
            self._is_correcting = False
        self.listener.configure(self.setting)
        self._locked_at = time.perf_counter()

    def _count(self, heralds: int) -> Counts:
        return self.listen(heralds / self._model.herald_rate_hz).events

    def limits(self, element: str) -> tuple[float, float]:
        low, high = self.setup.actuators[element].limits
        return (low, high) if math.isfinite(high - low) else _MOCK_LIMITS_DEG

    def refuse_beyond_the_limits(self, element: str, value: float) -> None:
        (low, high), kind = self.limits(element), self.setup.actuators[element].kind
        if not low <= value <= high:
            raise InputError(
                f"{element} stays where it is: {value:.10g} is outside its {kind.limits_key} of {low:g} to {high:g}."
            )

    def move(self, element: str, value: float) -> None:
        """Tell one element's device this, and leave the others."""
        self.refuse_beyond_the_limits(element, value)
        told = float(self.setup.actuators[element].in_steps(np.array(value)))
        self._moved = True
        self._go(Setting({**self._wanted.values, element: told}))

    def nudge(self, element: str, step: float) -> None:
        value, (low, high) = self._wanted.values[element] + step, self.limits(element)
        turns_freely = self.setup.actuators[element].kind is DIAL and high - low >= 360
        self.move(element, low + (value - low) % 360 if turns_freely else value)

    def forget_what_was_wanted(self) -> None:
        """After a turn by hand was withdrawn. Steps count from the last setting that was reached, if there is one."""
        if self.setting.values:
            self._wanted = self.setting

    def listen(self, seconds: float) -> Heard:
        heard, pieces = Heard(), math.ceil(seconds / _LONGEST_LISTEN_S)
        for _ in range(pieces):
            self._lab.stop.check()
            heard += self.listener.listen(seconds / pieces)
        return heard

    def reading(self, heard: Heard) -> AlignReading:
        """Of what was heard at the present setting."""
        heralds = int(heard.events.sum()) if self._model.heralded else 0
        efficiency = {name: int(heard.events[i]) / heralds if heralds else None for name, i in self.detectors.items()}
        rates_hz = heard.counted.rates_hz
        herald_hz = rates_hz.get("herald", heralds / (heard.counted.seconds or math.inf))
        reading = AlignReading(
            simulated=self._lab.simulated,
            task=self.task,
            settings=dict(self.setting.values),
            rates_hz=rates_hz,
            coincidences_hz={name: None if share is None else share * herald_hz for name, share in efficiency.items()},
            efficiency=efficiency,
            delays_ns={name: self.listener.delays_ns.get(name) for name in self.detectors},
            notes=[*self.listener.trouble, *self._notes(heard)],
        )
        if self.task not in ("null", "visibility"):
            return reading
        if heard.events[:LOST].sum() < LEAST_CLICKS:
            return replace(reading, notes=["There are too few clicks for a reading.", *reading.notes])
        is_as_planned = self._zeros_fit and not self._moved
        if self.task == "visibility":
            return replace(reading, visibility=visibility_from(heard.events, self._model) if is_as_planned else None)
        plan = self._program.plan
        null = nulls_of(plan)[0]
        counts = plan.readout.at(null.setting, heard.events)
        reading = replace(reading, null=null.share(counts))
        if not is_as_planned:
            return reading
        if any(one[:LOST].sum() < _LEAST_SURVEYED for one in self._surveyed.values()):
            return replace(reading, notes=[_TOO_FEW_SURVEYED, *reading.notes])
        then = self._surveyed[null.setting, null.state]
        if null.has_changed(then, counts):
            return replace(reading, notes=[_NULL_HAS_CHANGED, *reading.notes])
        success, wrong = rates_as_measured(plan.on(self._model), self._surveyed | {null[:2]: then + counts}, self._tilt)
        return replace(reading, success=success, wrong_rate=wrong)

    def overview(self, seconds: float) -> AlignReading:
        """Each detector's figures with the light sent to it, and then the visibility and the null."""
        if not self.tasks:
            self._hold(next(iter(self.planned)))
            return self.reading(self.listen(seconds))
        looks, efficiency = self.look_around(seconds)
        brightest = {
            name: max(looks, key=lambda look: look.coincidences_hz[name] or look.rates_hz.get(name, 0.0) / 1e9)
            for name in self.detectors
        }
        visibility = None
        if self.setup.config.run.lock_every_s:
            self._lock()
        if "visibility" in self.tasks:
            self._hold("visibility")
            visibility = self.reading(self.listen(seconds)).visibility
        self._hold("null", seconds)
        at_the_null = self.reading(self.listen(seconds))
        return replace(
            at_the_null,
            task="overview",
            rates_hz={role: brightest.get(role, at_the_null).rates_hz.get(role, 0.0) for role in at_the_null.rates_hz},
            coincidences_hz={name: brightest[name].coincidences_hz[name] for name in self.detectors},
            efficiency=efficiency,
            visibility=visibility,
        )

    def look_around(self, seconds: float) -> tuple[list[AlignReading], dict[str, float | None]]:
        """Light each detector in turn, to learn the efficiencies and whether the zeros are about right."""
        heard, readings = [], []

        def look(settings: list[Setting]) -> Floats | None:
            for setting in settings:
                self._go(setting)
                heard.append(self.listen(seconds))
                readings.append(self.reading(heard[-1]))
            return efficiencies_from(heard, self._model)

        direct, halfway = looks_of(self.setup)
        self.task = "looking around"
        found = look(direct)
        if not zeros_fit(heard, self._model, found):
            found = look(halfway)
        self._zeros_fit = zeros_fit(heard, self._model, found)
        if found is None:
            return readings, dict.fromkeys(self.detectors)
        # Without a herald only the ratios mean anything, and a model takes no efficiency above 1.
        efficiency = dict(zip(self.detectors, (found / max(found.max(), 1.0)).tolist(), strict=True))
        self._model = replace(self._model, efficiency=efficiency)
        return readings, dict(efficiency) if self._model.heralded else dict.fromkeys(self.detectors)

    def _setting_of(self, task: str) -> Setting:
        if task in COUPLING_TASKS:
            return setting_at(self.setup, coupling_angles(self.setup, COUPLING_TASKS[task]))
        if task == "visibility":
            return fringe_setting(self.setup)
        if task == "null":
            null = nulls_of(self._program.plan)[0]
            return self._program.settings[null.state][null.setting]
        return self.planned[task]

    def _hold(self, task: str, look_s: float = _LOOK_AROUND_S) -> None:
        if task == "null":
            plan = self._program.plan
            null = nulls_of(plan)[0][:2]
            others = [pair for pair in itertools.product(telling_settings(plan), (0, 1)) if pair != null]
            self._surveyed = {pair: self._outcomes_at(*pair, look_s) for pair in (*others, null)}
        self._go(self._setting_of(task))
        self.task, self._moved = task, False

    def _outcomes_at(self, setting: int, state: int, seconds: float) -> Counts:
        """A busy computer or a lost gate shortens a listen, so it goes by the clicks and not by the time alone."""
        self._go(self._program.settings[state][setting])
        heard = self.listen(seconds)
        for _ in range(_MOST_FURTHER_LOOKS if self._zeros_fit else 0):
            if heard.events[:LOST].sum() < _LEAST_SURVEYED:
                heard += self.listen(_LOOK_AROUND_S)
        return self._program.plan.readout.at(setting, heard.events)

    def _validate(self, setting: Setting) -> None:
        if self._lab.rig:
            self._lab.rig.validate(setting)

    def _go(self, setting: Setting) -> None:
        self._validate(setting)
        self._wanted = setting
        self.listener.configure(setting)
        self.setting = setting

    def _notes(self, heard: Heard) -> Iterator[str]:
        if heard.counted.rates_hz.get("herald", math.inf) < _DARK_BELOW * self._model.herald_rate_hz:
            yield "The source is DARK: it has under a tenth of bench.herald_rate_hz. Is the pump on, and its beam free?"
        calibrated = self.setup.calibration is not None
        if self._zeros_fit is False:
            why = (
                "The bench has changed since its calibration" if calibrated else "The elements' zeros are not known yet"
            )
            yield (
                f"{why}, a detector is dark, or a cube leaks badly: the light does not go where it is sent. "
                "So there is no visibility and no wrong rate. Get some light into every detector, moving the "
                "elements by hand, and calibrate."
            )
        elif not calibrated:
            in_the_arm = " One that is 90° off in the interferometer makes the visibility negative."
            yield (
                "Not calibrated: the zeros are the config's. A zero that is off lowers the efficiency and spoils the "
                f"null.{in_the_arm if self._model.optics.arm else ''}"
            )
        if not calibrated and self._model.heralded and self._lab.detector(GivesTags) is not None:
            yield "Until you calibrate, each delay is taken from its peak."
        if self._lock_note and not self._moved:
            yield self._lock_note
        if self._moved:
            yield "An element was moved by hand, off the task's setting. So there is no visibility or wrong rate."
        if not self._model.heralded:
            yield "Without a herald there are no coincidences, efficiencies or delays."
        if self._lab.detector(GivesTotals):
            yield "This counter gives totals alone, so there are no delays. Match the cables' lengths by hand."
        elif self._lab.live and not self._lab.detector(GivesTags):
            yield "This detector gives outcomes alone, so there are no single rates and no delays."
        if self.setup.config.run.external:
            yield "The source is external, so its state cannot be set, and there is no null or visibility to show."
