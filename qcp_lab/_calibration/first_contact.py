"""Tests of what qcp_lab takes for granted about any bench: how long a change takes, and that it is over by then."""

import statistics
import time

import numpy as np
from scipy.stats import fisher_exact

from qcp_drivers._bench.contract import Assumption, Setting
from qcp_drivers._bench.live import LiveBench
from qcp_protocols._arrays import Counts, normalised
from qcp_protocols._theory.measurement import MULTI

from .._acquisition.program import Program
from .._planning.plan import UNARMED
from .._planning.setup import Setup
from .meter import Meter

_STEP_DEG = 10.0
_VOLTAGE_STEPS = 9
# A change may take this many times as long as expected, and then this much more, before it is worth a word.
_SLOWER_BY, _LEEWAY_S = 1.5, 0.005
_SETTLED_AFTER_S, _SETTLED_EVENTS = 0.2, 2_000
# The changes that are made, and the first events that are taken after each.
_WITH_MODULATORS, _WITH_MOUNTS = (16, 25), (2, 200)
_LEAST_CONTRAST, _LEVEL = 0.1, 1e-4


def time_each_element(setup: Setup, bench: LiveBench) -> list[Assumption]:
    at_zero = {name: actuator.reachable(0.0) for name, actuator in setup.actuators.items()}
    found = []
    for name, actuator in setup.actuators.items():
        low, high = sorted([at_zero[name], actuator.reachable(_STEP_DEG)])
        seconds = []
        for _ in range(_VOLTAGE_STEPS if actuator.is_voltage else 1):
            bench.configure(Setting(at_zero | {name: low}))
            began = time.perf_counter()
            bench.configure(Setting(at_zero | {name: high}))
            seconds.append(time.perf_counter() - began)
        taken_s, expected_s = statistics.median(seconds), setup.timing.motions[name].seconds(high - low)
        holds = taken_s <= _SLOWER_BY * expected_s + _LEEWAY_S
        step, keys = (f"{high - low:.2g} V", "switch_s") if actuator.is_voltage else (f"{high - low:.0f}°", "move_s")
        advice = "" if holds else f" Raise bench.{keys}, or dry runs will promise too short a night."
        found.append(
            Assumption(
                device=name,
                claim="A change takes no longer than a dry run allows",
                holds=holds,
                found=f"{step} took {_duration(taken_s)}, against {_duration(expected_s)}.{advice}",
            )
        )
    return found


def look_for_stale_light(setup: Setup, bench: LiveBench, meter: Meter) -> Assumption:
    """A late output or a stale tag makes the first events after a change like those before it."""
    plan = setup.plan(setup.central_overlap)
    settings = Program(setup, plan).settings
    # Unwatched, or a stale read would pass for a dead detector, and be discarded and taken again.
    before, after = (
        Setting(one.values, steady=False) for one in (settings[0][UNARMED], settings[1][plan.usual_setting])
    )
    old, new = _settled(bench, meter, before), _settled(bench, meter, after)
    claim = "The first photons after a change see the new setting"
    telling = normalised(old) - normalised(new) > _LEAST_CONTRAST
    if not telling.any():
        return Assumption(device="all", claim=claim, holds=None, found="The settings are too alike to tell.")
    changes, events = _WITH_MODULATORS if len(setup.modulated) == len(setup.actuators) else _WITH_MOUNTS
    first = np.zeros(MULTI + 1, np.int64)
    for _ in range(changes):
        bench.configure(before)
        time.sleep(2 * _SETTLED_AFTER_S / changes)
        first += meter.count(after, events)
    # Fresh counts, since those that chose the telling outcomes are biased by that choice.
    later = _settled(bench, meter, after)
    table = np.array([[counts[telling].sum(), counts[~telling].sum()] for counts in (first, later)])
    holds = bool(fisher_exact(table, alternative="greater").pvalue > _LEVEL)
    at_first, then = (normalised(counts)[telling].sum() for counts in (first, later))
    advice = "" if holds else " Raise settle_s of the elements."
    found = f"Outcomes that are typical of the old setting: {at_first:.0%} at first, {then:.0%} later.{advice}"
    return Assumption(device="all", claim=claim, holds=holds, found=found, spoils_a_run=True)


def _settled(bench: LiveBench, meter: Meter, setting: Setting) -> Counts:
    bench.configure(setting)
    time.sleep(_SETTLED_AFTER_S)
    return meter.count(setting, _SETTLED_EVENTS)


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.1 else f"{1e3 * seconds:.1f} ms"
