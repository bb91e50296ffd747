"""Is the bench ready for a night?"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from qcodes.station import Station

from qcp_drivers._bench import Bench, Setting
from qcp_drivers._detector import TagDetector
from qcp_protocols._measurement import DETECTORS, MULTI

from .._actuators import drives, is_voltage, limits
from .._calibration.choice import choose_calibration
from .._config.loading import ConfigLike, load_config
from .._plan import make_plan
from .program import CALIBRATION, Program, generator
from .rig import connected
from .simulation import mock_bench
from .stopping import Stop
from .survey import Survey, corners, survey

_EVENTS = 2_000


@dataclass(frozen=True, kw_only=True)
class CheckReport:
    """`problems` would stop a run. `warnings` would spoil it, and a calibration mends them."""

    simulated: bool
    devices: dict[str, str]
    ranges: dict[str, dict[str, Any]]
    """For each element: the `low` and `high` that the plan needs, their `unit`, and its `limits`."""
    rates_hz: dict[str, float]
    delays_ns: dict[str, float | None]
    calibration: str | None
    problems: list[str]
    warnings: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}


def check(config: ConfigLike, *, station: Station | None = None) -> CheckReport:
    """Hold the plan against every limit, connect, identify, and count with each detector lit in turn.

    The plates are homed and moved. A config without instruments checks its mock.
    """
    config = load_config(config)
    calibration = choose_calibration(config)
    programs = [Program(config, make_plan(config, c, calibration), calibration) for c in config.protocol.overlaps]
    ranges: dict[str, dict[str, Any]] = {}
    for name in programs[0].settings[0][0].values:
        values = [setting.values[name] for program in programs for row in program.settings for setting in row]
        ranges[name] = {"low": min(values), "high": max(values), "unit": "V" if is_voltage(config, name) else "deg"}
        ranges[name]["limits"] = limits(config, name) if config.instruments.present else None
    commanded = {name: drive for name, drive in drives(config, calibration).items() if name in ranges}
    settings = list(corners(config, commanded, {}))
    found: dict[str, Any] = {"simulated": True, "devices": {}, "rates_hz": {}, "delays_ns": {}, "warnings": []}
    if not config.instruments.present:
        found["problems"] = _silent_detectors("The mock", mock_bench(config, None, generator(0, CALIBRATION)), settings)
    else:
        with Stop() as stop, connected(config, station, stop) as rig:
            bench = rig.bench(calibration, programs)
            found |= {"simulated": rig.simulated, "devices": rig.identities}
            if isinstance(bench.detector, TagDetector):
                found |= judge(bench.detector, survey(bench, bench.detector, iter(settings), stop.check))
            else:
                found["problems"] = _silent_detectors(getattr(bench.detector, "name", ""), bench, settings)
        if calibration:
            found["problems"] += rig.changes_since(calibration.identities, "it was calibrated")
    return CheckReport(ranges=ranges, calibration=calibration.label if calibration else None, **found)


def _silent_detectors(name: str, bench: Bench, settings: list[Setting]) -> list[str]:
    counts = np.zeros(MULTI + 1, np.int64)
    for setting in settings:
        bench.configure(setting)
        counts += np.bincount(bench.events(_EVENTS), minlength=len(counts))
    return [
        f"{name}: detector {role} is dead: it never clicked."
        for role, n in zip(DETECTORS, counts, strict=False)
        if not n
    ]


def judge(detector: TagDetector, found: Survey) -> dict[str, Any]:
    """The rates and delays of a survey, and what is wrong with them."""
    problems, warnings, wiring = [], [], detector.wiring
    for role, rate_hz in found.rates_hz.items():
        channel, delay = f"{detector.name}: {detector.describe(role)}", found.delays.get(role)
        if rate_hz > detector.limits.max_rate_hz:
            problems.append(f"{channel} is flooded, with {rate_hz:,.0f} counts a second. Check for stray light.")
        elif not rate_hz:
            problems.append(f"{channel} is dead: it gave no count. Check its power, its cable and the input level.")
        elif role == "herald" and rate_hz < detector.limits.min_event_rate_hz:
            problems.append(f"{channel} gives only {rate_hz:,.0f} counts a second. Check the source, or set its rate.")
        elif delay and delay.delay_ns is None and found.rates_hz["herald"]:
            problems.append(f"{channel} counts, but not with the herald ({delay.finding}). Check its beam path.")
        elif delay and delay.delay_ns is not None:
            used_ns = wiring.delays_ns.get(role, 0.0) - wiring.delays_ns.get("herald", 0.0)
            if abs(delay.delay_ns - used_ns) > wiring.window_ns / 4:
                warnings.append(f"{channel} is {delay.delay_ns:.1f} ns late, not {used_ns:.1f} ns. Run calibrate.")
            if 4 * (delay.width_ns or 0.0) > wiring.window_ns:
                warnings.append(f"{channel} spreads by {delay.width_ns:.1f} ns. Widen bench.window_ns.")
    delays_ns = {name: delay.delay_ns for name, delay in found.delays.items()}
    return {"rates_hz": found.rates_hz, "delays_ns": delays_ns, "problems": problems, "warnings": warnings}
