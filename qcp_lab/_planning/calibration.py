"""A calibration, and its JSON file."""

import itertools
import math
import re
from dataclasses import asdict, fields, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from qcp_protocols.arrays import Floats, normalised
from qcp_protocols.optics import LAYOUTS, PORTS, BenchModel

from .._config.bench import BenchConfig
from .._files.errors import StorageError
from .._files.words import file_stem, percent
from .plan import Plan, with_efficiency_errors

SAME_SETTING_DEG = 0.02
"""Settings closer than this on every element share one measured response."""
_MEASURED = (
    "efficiency",
    "visibility",
    "leakage",
    "dark_rate_hz",
    "herald_rate_hz",
    "multi_photon",
    "retardance_error_deg",
)
# The zeros hold the offsets, and the visibility holds the phase error.
_ABSORBED = ("offsets_deg", "phase_error_deg")
# A fit is poor if its deviance a point is beyond chance, and also large for the number of events.
BEYOND_CHANCE = 5.0
_POOR_MISFIT_AN_EVENT = 1e-4
_POOR_VISIBILITY = 0.95
# A config that predicts fewer wrong verdicts than this has only left the defaults.
_A_BELIEF_IN_ERRORS = 1e-4
# Accidental coincidences can pass for this much leakage.
_TELLING_LEAKAGE, _TELLING_SIGMAS = 5e-4, 4.0
_Counts = tuple[int, int, int, int, int]


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class ElementCalibration(_Stored):
    """The device is told zero + scale · angle, in `unit`."""

    unit: Literal["deg", "V", "level"]
    zero: float
    zero_error: float | None
    """None for the element that the others are referred to."""
    scale: float
    v_pi: float | None = None
    v_pi_error: float | None = None

    @field_validator("scale")
    @classmethod
    def _turns(cls, scale: float) -> float:
        if not scale:
            raise ValueError("cannot be 0")
        return scale


class MeasuredResponse(_Stored):
    overlap: float
    strength: float
    tilt_deg: float = 0.0
    counts: tuple[_Counts, _Counts]
    """By [state, outcome]."""
    rounding_deg: dict[str, tuple[float, float]] = {}
    """By state: how far a dial's marks or a DAC's steps kept an element from its angle."""

    def rounding(self) -> dict[str, Floats]:
        return {name: np.array([angles]) for name, angles in self.rounding_deg.items()}


class StoredScan(_Stored):
    element: str
    values: dict[str, list[float]]
    """What each element was told at each point."""
    counts: list[_Counts]
    """By [point, click]."""


class Compared(_Stored):
    """One quantity as the config had it, as the calibration before found it, and as this one did."""

    quantity: str
    believed: float
    previous: float | None
    found: float
    error: float | None = None


class Calibration(_Stored):
    """What `calibrate` found. Errors are one standard deviation."""

    format: Literal[1, 2, 3, 4] = 4
    name: str
    created: datetime
    sorts_as: datetime | None = None
    """In place of `created`, where the clock had been set back since the calibration before."""
    simulated: bool
    wiring: dict[str, Any]
    identities: dict[str, str]
    elements: dict[str, ElementCalibration]
    delays_ns: dict[str, float]
    believed: BenchConfig
    """What the config said at the time."""
    bench: BenchConfig
    errors: dict[str, float]
    deviance_per_point: float
    """Near 1 where the bench model describes the scans."""
    responses: list[MeasuredResponse]
    locked_with: tuple[float, float] | None = None
    """The stated walk and the interval, if the phase was locked meanwhile."""
    response_photons: int = Field(gt=0)
    scan_guids: list[str]
    scans: list[StoredScan] = []
    """Format 1 has them in the database alone."""
    comparison: list[Compared] = []
    path: Path | None = Field(None, exclude=True)

    @property
    def label(self) -> str:
        return f"{self.name}, {self.created:%Y-%m-%d %H:%M:%S} UTC{', simulated' if self.simulated else ''}"

    @property
    def rank(self) -> datetime:
        """One that was made later has a higher one, whatever the clock said."""
        return self.sorts_as or self.created

    def following(self, previous: "Calibration | None") -> "Calibration":
        if previous is None or previous.rank < self.created:
            return self
        return self.model_copy(update={"sorts_as": previous.rank + timedelta(milliseconds=1)})

    @property
    def cables(self) -> Literal["right", "exchanged", "unknown"] | None:
        """Without an interferometer: whether the two detectors are on the ports that the config says. Else None.

        Exchanged cables look like an analyzer that is 45° off, except that they move the cube's cleaner port too.
        """
        if LAYOUTS[self.bench.layout].arm:
            return None
        believed, found = self.believed.leakage, self.bench.leakage
        # Unless the config gives both, the transmitted port is the cleaner one, as on any ordinary cube.
        expected = believed["reflected"] - believed["transmitted"] if len(believed) == len(PORTS) else 1.0
        difference = found["reflected"] - found["transmitted"]
        error = math.hypot(*(self.errors.get(f"leakage.{port}", math.inf) for port in PORTS))
        if self.format < 4:
            # Their errors are those of counting alone.
            error *= max(self.deviance_per_point, 1) ** 0.5
        if not expected or abs(difference) < _TELLING_LEAKAGE + _TELLING_SIGMAS * error:
            return "unknown"
        return "right" if difference * expected > 0 else "exchanged"

    @property
    def warnings(self) -> list[str]:
        """Why this is a poor calibration. Empty for a good one."""
        believed, found, reasons = self.believed, self.bench, []
        if self.cables == "exchanged":
            reasons.append(
                "The cables of the two detectors seem to be EXCHANGED, since the cube's clean port is where the config "
                "has its leaky one. Exchange them, and calibrate again."
            )
        then, now = coherence(believed), coherence(found)
        if is_poor_visibility(now, then):
            reasons.append(f"It found a visibility of {now:.3f}, where the config believed {then:.3f}.")
        for port, leakage in found.leakage.items():
            if self.cables != "exchanged" and leakage > 2 * believed.leakage.get(port, 0.01) + 0.005:
                reasons.append(f"It found a leakage of {percent(leakage)} into the {port} port.")
        for name, efficiency in found.efficiency.items():
            if efficiency < believed.efficiency.get(name, 1.0) / 2 < 0.5:
                reasons.append(
                    f"It found an efficiency of {efficiency:.3f} for detector {name}, under half the believed."
                )
        wrong = next((one for one in self.comparison if one.quantity == "wrong_rate"), None)
        is_believed = wrong is not None and wrong.believed > _A_BELIEF_IN_ERRORS
        if wrong and is_believed and wrong.found - 3 * (wrong.error or 0.0) > 3 * wrong.believed + 0.001:
            reasons.append(f"Its wrong rate is {wrong.found / wrong.believed:.1f} times what the config believed.")
        # A scan's point has half as many events as a response.
        if self.deviance_per_point > max(BEYOND_CHANCE, 1 + _POOR_MISFIT_AN_EVENT * self.response_photons / 2):
            reasons.append(
                f"The bench model fits its scans poorly (deviance {self.deviance_per_point:.1f} a point, where 1 is "
                "good). The bench may have drifted during the scans, or a plate may steer the beam."
            )
        return reasons

    def describe(self, believed: BenchModel) -> str:
        changed = ", ".join(f"bench.{name}" for name in self.overruled(believed))
        text = self.label + (f", but for {changed}, which the config has changed since" if changed else "")
        return (
            f"{text}. That calibration is POOR. {' '.join(self.warnings).removesuffix('.')}" if self.warnings else text
        )

    def overruled(self, believed: BenchModel) -> list[str]:
        """The keys of `bench` that have been changed since. Whoever changed them means them to count."""
        then = BenchConfig.model_validate(asdict(believed))
        return [name for name in (*_MEASURED, *_ABSORBED) if getattr(then, name) != getattr(self.believed, name)]

    def errors_in_force(self, believed: BenchModel) -> dict[str, float]:
        overruled = self.overruled(believed)
        return {name: error for name, error in self.errors.items() if name.partition(".")[0] not in overruled}

    def applied_to(self, believed: BenchModel) -> BenchModel:
        found = {name: getattr(self.bench, name) for name in (*_MEASURED, *_ABSORBED)}
        model = replace(believed, **{name: found[name] for name in found.keys() - self.overruled(believed)})
        return with_efficiency_errors(model, self.bench.efficiency, self.errors)

    def with_measured_response(self, plan: Plan, believed: BenchModel) -> Plan:
        """The plan, with the measured response at each setting that has one and the fitted model's elsewhere."""
        response = plan.response.copy()
        # A laser's brightness changes the share of the dark counts.
        still_holds = set(self.overruled(believed)) <= ({"herald_rate_hz"} if believed.heralded else set())
        entries = [entry for entry in self.responses if entry.overlap == plan.overlap and still_holds]
        strengths = np.array([entry.strength for entry in entries])
        measured_at = plan.model.angles_deg(plan.overlap, strengths, np.array([entry.tilt_deg for entry in entries]))
        for index, entry in reversed(list(enumerate(entries))):
            apart = [abs(plan.angles_deg[name] - angles[index]).max(axis=1) for name, angles in measured_at.items()]
            response[np.max(apart, axis=0) <= SAME_SETTING_DEG] = normalised(entry.counts)
        return replace(plan, response=response, response_photons=self.response_photons)

    def save(self, folder: Path) -> "Calibration":
        """Write a new dated file. An earlier one is never overwritten."""
        # One line for each list of numbers keeps the file readable. No text has a bare line end, so none is touched.
        text = re.sub(r"\[\n[-+.e\d\s,]+\]", lambda found: "".join(found[0].split()), self.model_dump_json(indent=1))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            paths = (
                folder / f"{file_stem(self.name)}-{self.created:%Y%m%dT%H%M%S}Z-{i}.json" for i in itertools.count(1)
            )
            path = next(path for path in paths if not path.exists())
            # A half-written file must never be taken for the latest calibration.
            draft = path.with_suffix(".part")
            draft.write_text(text + "\n", encoding="utf-8")
            draft.rename(path)
        except OSError as error:
            raise StorageError(f"The calibration cannot be saved in {folder}: {error.strerror}.") from error
        return self.model_copy(update={"path": path})


def coherence(bench: BenchConfig | BenchModel) -> float:
    """V·cos δ, which is the visibility that counts show."""
    return bench.visibility * math.cos(math.radians(bench.phase_error_deg))


def calibration_model(bench: BenchConfig) -> BenchModel:
    """A calibration stores every key of a bench, so no default is needed."""
    return BenchModel(**{item.name: getattr(bench, item.name) for item in fields(BenchModel)})


def is_poor_visibility(found: float, believed: float) -> bool:
    """Twice the believed shortfall, and at least 0.02 more. To believe in 1 is only to have left the default."""
    return found < (min(2 * believed - 1, believed - 0.02) if believed < 1 else _POOR_VISIBILITY)
