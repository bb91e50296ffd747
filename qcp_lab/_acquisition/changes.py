"""What has changed since a run began: in its config's file, and by a newer calibration."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qcp_protocols import InputError
from qcp_protocols.optics import PHASE

from .._config.loading import load_config
from .._config.model import Config
from .._files.words import listed, percent
from .._planning.actuators import DEG_PER_V_PI
from .._planning.calibration_files import choose_calibration
from .._planning.plan import Plan
from .._planning.setup import Setup, make_setup

_REALIGNED_DEG = 0.2
# The lock measures its own way back, and so bears this much of an error in V_π.
_OTHER_PIEZO_SHARE = 0.05
_MOST_KEYS_NAMED = 8


def with_its_file_now(stored: Config, file: Path, overridden: Sequence[str]) -> tuple[Config, list[str]]:
    """The stored config within the file's limits, and notes on all else in which the file differs."""
    try:
        now = load_config(file)
    except InputError as error:
        if stored.instruments.present:
            raise InputError(f"The run must keep to the limits in its config, which cannot be read. {error}") from error
        return stored, []
    ours, theirs = (dict(_flattened(config.model_dump(mode="json"))) for config in (stored, now))
    tighter = _tighter_limits(stored, now) | {
        key: _within(ours.get(key), limits)
        for key, limits in theirs.items()
        if key.endswith(".limits") and key.split(".")[2] in stored.instruments.devices and ours.get(key) != limits
    }
    try:
        config = load_config(stored, tighter)
    except InputError as error:
        raise InputError(f"{file} now has tighter limits, and this run does not fit them. {error}") from error
    notes = [f"{key} is now {limits}, to keep within the limits of {file}." for key, limits in tighter.items()]

    # A run fills these in where its config leaves them out.
    filled_in = [key for key in ("run.seed", "run.lost_photon") if theirs[key] is None]
    passed_over = tuple(f"{key}." for key in (*overridden, *filled_in, *tighter))
    changed = [
        f"{key} = {ours.get(key)} (now {theirs.get(key)})"
        for key in ours | theirs
        if ours.get(key) != theirs.get(key) and not f"{key}.".startswith(passed_over)
    ]
    if changed:
        more = [f"{len(changed) - _MOST_KEYS_NAMED} more"] if len(changed) > _MOST_KEYS_NAMED else []
        notes.append(
            f"{file} has changed, but this run goes on as it began, with {listed(changed[:_MOST_KEYS_NAMED] + more)}."
        )
    return config, notes


def _flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _tighter_limits(stored: Config, now: Config) -> dict[str, Any]:
    """Of the elements, as overrides."""
    tighter = {}
    for name, element in stored.instruments.elements.items():
        if name in now.instruments.elements and now.instruments.elements[name].kind is element.kind:
            then = list(stored.instruments.limits(name))
            if (limits := _within(then, now.instruments.limits(name))) != then:
                tighter[f"instruments.elements.{name}.{element.kind.limits_key}"] = limits
    return tighter


def _within(ours: Any, theirs: Any) -> Any:
    if not all(isinstance(limits, list | tuple) for limits in (ours, theirs)):
        return theirs
    return [max(ours[0], theirs[0]), min(ours[1], theirs[1])]


def on_a_newer_calibration(setup: Setup, plan: Plan, index: int) -> list[str]:
    """A run goes on with its own calibration. That is refused if a newer one has found the bench changed."""
    config, own = setup.config, setup.calibration
    newest = choose_calibration(config) if config.calibration.use.lower() == "latest" else None
    if newest is None or (own and newest.rank <= own.rank):
        return []
    now = make_setup(config, newest)
    if what := list(_differences(setup, now)):
        raise InputError(
            f"The bench has changed: {newest.path} has another {listed(what)} than this run. Start a new run."
        )
    after = now.plan(config.protocol.points[index]).rates()[1]
    return [
        f"There is a newer calibration, {newest.path}. It predicts a wrong rate of {percent(after)}, but this run "
        f"goes on as it began, and is held against {percent(plan.rates()[1])}. To use the newer one, start a new run."
    ]


def _differences(then: Setup, now: Setup) -> Iterator[str]:
    """All that a calibration puts into a setup is a drive, a delay or a belief. A belief moves nothing."""
    for name, actuator in then.driven.items():
        old, new = actuator.drive, now.driven[name].drive
        least_share = _OTHER_PIEZO_SHARE if name == PHASE else _REALIGNED_DEG / DEG_PER_V_PI
        if abs(new.scale / old.scale - 1) > least_share:
            yield f"direction or V_π of {name}"
        # The lock finds the piezo's zero anew each time.
        elif name != PHASE:
            moved_deg = math.remainder(old.angle_deg(new.zero), then.config.layout.period_deg(name))
            if abs(moved_deg) > _REALIGNED_DEG:
                yield f"zero of {name}"
    if then.wiring and now.wiring:
        for name in then.wiring.detectors:
            if then.wiring.is_off(name, now.wiring.after_herald_ns(name)):
                yield f"delay of {name}"
