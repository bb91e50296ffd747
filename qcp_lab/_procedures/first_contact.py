"""Tests of what qcp_lab takes for granted about any bench: how long a change takes, and that it is over by then."""

import math
import time

import numpy as np
from scipy.stats import fisher_exact

from qcp_drivers.bench import Assumption, LiveBench, Setting
from qcp_protocols.arrays import Counts, Mask, normalised
from qcp_protocols.optics import DIAL, LINE
from qcp_protocols.theory import LOST, MULTI, WAITING

from .._files.words import duration
from .._lab.lab import Lab
from .._lab.program import Program
from .._planning.actuators import Actuator
from .._planning.setup import Setup
from .._rig.timing import bench_timing
from .meter import Meter

_STEP_DEG = 10.0
_VOLTAGE_STEPS = 9
# A change that seems too slow is timed again for this long, and at least once.
_TIME_AGAIN_S = 1.0
# A change may take this many times as long as expected, and then this much more, before it is worth a word.
_SLOWER_BY, _LEEWAY_S = 1.5, 0.005
_SETTLED_AFTER_S, _SETTLED_EVENTS = 0.2, 2_000
# The changes that are made, and the first events that are taken after each.
_WITH_A_MODULATOR, _WITH_A_MOUNT = (16, 25), (2, 200)
_LEAST_CONTRAST, _LEVEL = 0.1, 1e-5
_OTHER_ANGLES_DEG = (0.0, 22.5, 45.0)
_CHANGES_TO_JUDGE, _SORTED_SIGMAS = 100, 5.0
_FRESH = "The first photons after a change see the new setting"


def time_each_element(setup: Setup, bench: LiveBench) -> list[Assumption]:
    at_zero = {name: actuator.reachable(0.0) for name, actuator in setup.actuators.items()}
    found = []
    for name, actuator in _not_by_hand(setup).items():
        low, high = (0.0, 1.0) if actuator.kind is LINE else sorted([at_zero[name], actuator.reachable(_STEP_DEG)])
        start, stop = Setting(at_zero | {name: low}), Setting(at_zero | {name: high})
        expected_s = bench_timing(setup).motions[name].seconds(high - low)
        allowed_s = _SLOWER_BY * expected_s + _LEEWAY_S
        # The quickest counts, because a stall of the PC can only add time.
        steps = 1 if actuator.kind.is_plate else _VOLTAGE_STEPS
        taken_s = min(_time_a_change(bench, start, stop) for _ in range(steps))
        again_s = 0.0
        while taken_s > allowed_s and again_s < _TIME_AGAIN_S:
            seconds = _time_a_change(bench, start, stop)
            taken_s = min(taken_s, seconds)
            again_s += seconds
        holds = taken_s <= allowed_s
        step = f"{high - low:.2g}{actuator.kind.symbol}"
        advice = "" if holds else f" Raise bench.{actuator.kind.speed_key}, or dry runs will promise too short a night."
        found.append(
            Assumption(
                device=name,
                claim="A change takes no longer than a dry run assumes",
                holds=holds,
                found=f"{step} took {duration(taken_s)}, against {duration(expected_s)}. "
                f"Up to {duration(allowed_s)} passes.{advice}",
            )
        )
    return found


def look_for_stale_light(setup: Setup, bench: LiveBench, meter: Meter) -> list[Assumption]:
    """A late output or a stale tag makes the first events after a change like those before it.

    Each element changes alone, because a quick one could hide a slow one that changes with it.
    """
    if not _not_by_hand(setup):
        return []
    plan = setup.plan()
    # Unwatched, or a stale read would pass for a dead detector, and be discarded and taken again.
    after = Setting(Program(setup, plan).settings[1][plan.usual_setting].values, steady=False)
    # The counts that choose the telling outcomes are biased by that choice, so the test gets fresh ones.
    new, later = _settled(bench, meter, after), meter.count(after, _SETTLED_EVENTS)
    found = []
    for name, actuator in _not_by_hand(setup).items():
        before = Setting({**after.values, name: _far_from(actuator, after.values[name])}, steady=False)
        telling = normalised(_settled(bench, meter, before)) - normalised(new) > _least_contrast(new)
        if telling.any():
            first = _first_events(bench, meter, before, after, is_quick=not actuator.kind.is_plate)
            found.append(_judge_the_first_events(name, first, later, telling))
        else:
            found.append(Assumption(device=name, claim=_FRESH, holds=None, found="The settings are too alike to tell."))
    return found


def look_for_a_sorted_order(lab: Lab, bench: LiveBench) -> Assumption:
    """A driver that makes its events from totals may give all of one kind first, and a run would keep those."""
    plan = lab.setup.plan()
    settings, sigmas = Program(lab.setup, plan).settings, []
    for setting in (settings[0][WAITING], settings[1][plan.usual_setting]):
        bench.configure(Setting(setting.values))
        clicks = bench.events(_SETTLED_EVENTS)
        # In a random order, two neighbours differ with this chance.
        chance = 1 - float((normalised(np.bincount(clicks)) ** 2).sum())
        due = chance * (len(clicks) - 1)
        if due > _CHANGES_TO_JUDGE:
            sigmas.append((due - np.count_nonzero(np.diff(clicks))) / math.sqrt(2 * due))
    claim, name = "Its events come in their own order", bench.detector.name
    if not sigmas:
        return Assumption(device=name, claim=claim, holds=None, found="The events are too alike to tell.")
    holds = bool(max(sigmas) < _SORTED_SIGMAS)
    found = (
        "Like events follow each other as often as chance has it."
        if holds
        else "Like events come in runs, as if they were sorted. If the device gives only totals, give its driver the "
        "method `counts` in place of `events`."
    )
    return Assumption(device=name, claim=claim, holds=holds, found=found, spoils_a_run=True)


def _time_a_change(bench: LiveBench, start: Setting, stop: Setting) -> float:
    bench.configure(start)
    began = time.perf_counter()
    bench.configure(stop)
    return time.perf_counter() - began


def _not_by_hand(setup: Setup) -> dict[str, Actuator]:
    """A person has no speed to test, and confirms a turn only once it is over."""
    return {name: actuator for name, actuator in setup.actuators.items() if actuator.kind is not DIAL}


def _far_from(actuator: Actuator, value: float) -> float:
    """A value that sends the light elsewhere. Intensities repeat every 90°."""
    if actuator.kind is LINE:
        return 1 - value
    now_deg = float(actuator.drive.angle_deg(value))
    return actuator.reachable(max(_OTHER_ANGLES_DEG, key=lambda angle: abs(math.remainder(angle - now_deg, 90))))


def _least_contrast(counts: Counts) -> float:
    """As a share of all events. Lost photons tell nothing, and on a lossy bench they are most."""
    return _LEAST_CONTRAST * float(normalised(counts)[:LOST].sum())


def _first_events(bench: LiveBench, meter: Meter, before: Setting, after: Setting, *, is_quick: bool) -> Counts:
    changes, events = _WITH_A_MODULATOR if is_quick else _WITH_A_MOUNT
    first = np.zeros(MULTI + 1, np.int64)
    for _ in range(changes):
        bench.configure(before)
        time.sleep(2 * _SETTLED_AFTER_S / changes)
        first += meter.count(after, events)
    return first


def _judge_the_first_events(name: str, first: Counts, later: Counts, telling: Mask) -> Assumption:
    table = np.array([[counts[telling].sum(), counts[~telling].sum()] for counts in (first, later)])
    holds = bool(fisher_exact(table, alternative="greater").pvalue > _LEVEL)
    at_first, then = (normalised(counts)[telling].sum() for counts in (first, later))
    advice = " A lag would make the first share clearly larger." if holds else f" Raise settle_s of {name}."
    found = f"Outcomes that are typical of the old setting: {at_first:.0%} at first, {then:.0%} later.{advice}"
    return Assumption(device=name, claim=_FRESH, holds=holds, found=found, spoils_a_run=True)


def _settled(bench: LiveBench, meter: Meter, setting: Setting) -> Counts:
    bench.configure(setting)
    time.sleep(_SETTLED_AFTER_S)
    return meter.count(setting, _SETTLED_EVENTS)
