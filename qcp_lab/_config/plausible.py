"""Values that are allowed, but more likely given in the wrong unit. They earn a warning, never a refusal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qcp_protocols.optics import LAYOUTS

from .model import Config
from .protocol import usual_wrong_costs


class Range(NamedTuple):
    """Of a value's size, whatever its sign. Zero means none in any unit, and always passes."""

    low: float
    high: float
    unit: str = ""


_ANY, _SHARE = Range(0, math.inf), "as a share of 1"
_NS, _DEG, _S, _V, _HZ = "nanoseconds", "degrees", "seconds", "volts", "a second"
PLAUSIBLE = {
    **dict.fromkeys(("overlap", "strategy", "seed", "direction", "port", "channels", "change_point", "guard"), _ANY),
    **dict.fromkeys(("confirm", "tilt_deg", "probing", "waiting", "wrong_costs"), _ANY),
    "n": Range(2, 100_000),
    "max_wrong_share": Range(1e-6, 0.5, _SHARE),
    **dict.fromkeys(("trials", "block_trials", "round_trials"), Range(1, 1e10)),
    **dict.fromkeys(("photons", "lock_photons"), Range(100, 1e8)),
    "lock_every_s": Range(0.2, 7200, _S),
    **dict.fromkeys(("lock_patience_s", "patience_s", "timeout_s", "home_timeout_s"), Range(0.01, 86_400, _S)),
    "timeout": Range(0.01, 600, _S),
    "deadline_ms": Range(1e-5, 60_000, "milliseconds"),
    "stop_above_wrong_rate": Range(1e-5, 0.9, _SHARE),
    "attempts": Range(1, 1000),
    "efficiency": Range(1e-3, 1, _SHARE),
    "efficiency_error": Range(0, 0.3, _SHARE),
    "visibility": Range(0.1, 1, _SHARE),
    **dict.fromkeys(
        ("leakage", "multi_photon", "afterpulse", "piezo_creep", "piezo_hysteresis", "wedge"), Range(0, 0.4, _SHARE)
    ),
    **dict.fromkeys(("phase_error_deg", "offsets_deg", "zero_deg", "wedge_phase_deg"), Range(0, 360, _DEG)),
    "limits_deg": Range(0, 720, _DEG),
    "retardance_error_deg": Range(0, 90, _DEG),
    **dict.fromkeys(("position_error_deg", "hand_error_deg", "backlash_deg", "approach_deg"), Range(0, 10, _DEG)),
    **dict.fromkeys(("tolerance_deg", "resolution_deg", "dial_deg"), Range(1e-3, 10, _DEG)),
    "phase_walk_deg_per_root_s": Range(0, 100, "degrees in a root second"),
    "drift_deg_per_hour": Range(0, 36_000, "degrees an hour"),
    "dark_rate_hz": Range(0, 5e6, _HZ),
    **dict.fromkeys(("herald_rate_hz", "max_rate_hz"), Range(50, 1e8, _HZ)),
    "min_rate_hz": Range(0, 1e7, _HZ),
    "window_ns": Range(0.01, 1000, _NS),
    "dead_time_ns": Range(0.1, 100_000, _NS),
    "delays_ns": Range(1e-3, 10_000, _NS),
    "jitter_ns": Range(1e-3, 50, _NS),
    "tick_ps": Range(0.01, 1e12, "picoseconds"),
    **dict.fromkeys(("move_s", "settle_s"), Range(0, 60, _S)),
    **dict.fromkeys(("switch_s", "pause_s"), Range(0, 1, _S)),
    "speed_deg_s": Range(0.5, 10_000, "degrees a second"),
    "gain": Range(0.2, 5),
    **dict.fromkeys(("v_pi", "limits_v"), Range(0.05, 10_000, _V)),
    "zero_v": Range(0, 10_000, _V),
    "full_scale_v": Range(0.05, 1000, _V),
    "confirm_within": Range(0, 10),
    "level": Range(1e-9, 0.2, "as a p-value, such as 0.01"),
}
"""By a key's own name, in whichever section it stands."""
_NOT_OURS_TO_JUDGE = ("parameters", "add_parameters", "outcomes", "mounts")


def implausible(config: Config) -> list[str]:
    """A sentence for each doubtful key."""
    given = config.model_dump(mode="json", exclude_unset=True)
    devices = config.instruments.devices
    for name in (name for name in devices if not devices[name].type.startswith("qcp_drivers.")):
        del given["instruments"]["devices"][name]
    return [*_out_of_range(given, (), _ANY), *_left_out_detectors(config), *_cheap_errors(config)]


def _out_of_range(value: Any, path: tuple[str, ...], usual: Range) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key in (key for key in value if key not in _NOT_OURS_TO_JUDGE):
            yield from _out_of_range(value[key], (*path, str(key)), PLAUSIBLE.get(key, usual))
    elif isinstance(value, list):
        for one in value:
            yield from _out_of_range(one, path, usual)
    elif type(value) in (int, float) and value and not usual.low <= abs(value) <= usual.high:
        unit = f" {usual.unit}" if usual.unit.startswith("a") else f" in {usual.unit}" if usual.unit else ""
        yield f"{'.'.join(path)} is {value:g}, but is usually from {usual.low:g} to {usual.high:g}{unit}. Check it."


def _cheap_errors(config: Config) -> Iterator[str]:
    given, usual = config.protocol.wrong_costs, max(map(usual_wrong_costs, config.protocol.overlaps))
    if given is not None and given < 0.99 * usual:
        yield (
            f"protocol.wrong_costs is {given:g}, below the usual {usual:.3g}. Guessing may then pay, so a control of "
            "another kind may beat the tuned one."
        )


def _left_out_detectors(config: Config) -> Iterator[str]:
    given = config.bench.efficiency
    for name in LAYOUTS[config.bench.layout].detectors:
        if given and name not in given:
            yield f"bench.efficiency leaves out {name}, which then counts as perfect. Give it too."
