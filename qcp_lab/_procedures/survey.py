"""Count rates and delays, over enough settings to light each detector whatever the elements' zeros are."""

import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qcp_drivers.bench import GivesTags, RateLimits, Setting, blaming
from qcp_protocols import Tags
from qcp_protocols.arrays import Counts
from qcp_protocols.tags import Counted, Delay, find_delay, time_differences

from .._lab.lab import Lab
from .._planning.actuators import Actuator
from .._planning.setup import Setup

REACH_NS = 2_000.0
_TAGS_FOR_A_SPAN = 100
_LISTEN_S, _LONGEST_WAIT_S, _GATE_S = 0.25, 1.0, 0.05


def survey_settings(setup: Setup, actuators: Mapping[str, Actuator]) -> list[Setting]:
    """Without an element that we do not command, some poses are the same."""
    poses = dict.fromkeys(tuple(pose[name] for name in actuators) for pose in setup.model.optics.survey_deg())
    return [
        Setting({name: one.reachable(angle) for (name, one), angle in zip(actuators.items(), pose, strict=True)})
        for pose in poses
    ]


@dataclass(frozen=True, kw_only=True)
class Survey:
    rates_hz: dict[str, float]
    """Each detector's highest, and the herald's mean."""
    background_hz: dict[str, tuple[float, float]]
    """Each detector's mean rate of clicks that belong to no herald, with its error."""
    delays: dict[str, Delay]
    """After the herald, where there is one."""

    @property
    def delays_ns(self) -> dict[str, float]:
        """Those that were found."""
        return {role: delay.delay_ns for role, delay in self.delays.items() if delay.delay_ns is not None}


def survey(lab: Lab, detector: GivesTags) -> Survey:
    bench = lab.live
    assert bench is not None
    channels, heralded = detector.wiring.channels, "herald" in detector.wiring.channels
    rates: dict[str, list[float]] = {role: [] for role in channels}
    differences: dict[str, list[Counts]] = {name: [] for name in detector.wiring.detectors if heralded}
    total, clicks, tick_ps = Counted(), Counter[str](), 0.0

    def acquire() -> Tags:
        with blaming(detector.name):
            return detector.tagger.acquire(_GATE_S)

    for setting in survey_settings(lab.setup, lab.setup.actuators):
        bench.configure(setting)
        counted, every_tag, began = Counted(), Counter[str](), time.perf_counter()
        while counted.seconds < _LISTEN_S and time.perf_counter() - began < _LONGEST_WAIT_S:
            lab.stop.check()
            tags = bench.persistently(acquire)
            counted.add_gate(tags, detector.wiring)
            tick_ps = tags.tick_ps
            times = {role: tags.on(channel) for role, channel in channels.items()}
            every_tag.update({role: len(some) for role, some in times.items()})
            for name in differences:
                differences[name].append(time_differences(times["herald"], times[name], reach_ns=REACH_NS))
        if counted.clicks.total() <= _TAGS_FOR_A_SPAN:
            # The span of a few stray tags says little of how long the gates were open.
            counted = Counted(clicks=every_tag, seconds=max(counted.seconds, time.perf_counter() - began))
        total, clicks = total + counted, clicks + every_tag
        for role in channels:
            rates[role].append(counted.clicks[role] / counted.seconds)
    delays = {
        name: find_delay(np.concatenate(differences[name]), reach_ns=REACH_NS, tick_ps=tick_ps) for name in differences
    }
    mean_hz = {role: total.clicks[role] / total.seconds for role in channels}
    stray = {name: mean_hz[name] * max(1 - delay.pairs / max(clicks[name], 1), 0) for name, delay in delays.items()}
    return Survey(
        # The herald is the same at every setting, and the highest of several counts would be too high.
        rates_hz={role: mean_hz[role] if role == "herald" else max(values) for role, values in rates.items()},
        background_hz={
            name: (rate, math.sqrt(rate * total.seconds + 1) / total.seconds) for name, rate in stray.items()
        },
        delays=delays,
    )


def channel_problems(detector: GivesTags, found: Survey) -> list[str]:
    """What would stop a run."""
    problems = []
    for role, rate_hz in found.rates_hz.items():
        channel, delay = f"{detector.name}: {detector.describe(role)}", found.delays.get(role)
        if problem := rate_problem(channel, role, rate_hz, detector.limits):
            problems.append(problem)
        elif delay and delay.delay_ns is None and found.rates_hz["herald"]:
            problems.append(f"{channel} counts, but not with the herald ({delay.finding}). Check its beam path.")
    return problems


def rate_problem(channel: str, role: str, rate_hz: float, limits: RateLimits) -> str | None:
    if rate_hz > limits.max_rate_hz:
        return f"{channel} is flooded, with {rate_hz:,.0f} counts a second. Check for stray light."
    if not rate_hz:
        return f"{channel} is dead: it gave no count. Check its power, its cable and the input level."
    if role == "herald" and rate_hz < limits.min_event_rate_hz:
        return f"{channel} gives only {rate_hz:,.0f} counts a second. Check the source, or lower bench.herald_rate_hz."
    return None


def wrong_delays(detector: GivesTags, found: Survey) -> list[str]:
    return [
        f"{detector.name}: {detector.describe(role)} is {delay_ns:.1f} ns late, "
        f"not {detector.wiring.after_herald_ns(role):.1f} ns."
        for role, delay_ns in found.delays_ns.items()
        if detector.wiring.is_off(role, delay_ns)
    ]


def wide_peaks(detector: GivesTags, found: Survey) -> list[str]:
    return [
        f"{detector.name}: {detector.describe(role)} spreads by {delay.width_ns:.1f} ns. Widen bench.window_ns."
        for role, delay in found.delays.items()
        if 4 * (delay.width_ns or 0.0) > detector.wiring.window_ns
    ]
