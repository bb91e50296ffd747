"""Count rates and delays, over enough settings to light each detector whatever the elements' zeros are."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qcp_drivers.bench import GivesTags, GivesTotals, LiveBench, RateLimits, Setting, blaming
from qcp_protocols.arrays import Counts
from qcp_protocols.tags import Counted, Delay, find_delay, time_differences

from .._lab.lab import Lab
from .._planning.setup import Setup
from .poses import setting_at
from .totals_survey import background_hz, laser_rate_hz, totals_problems

REACH_NS = 2_000.0
_TAGS_FOR_A_SPAN = 100
_LISTEN_S, _LONGEST_WAIT_S, _GATE_S = 0.25, 1.0, 0.05
_TOTALS_S = 1.0


def survey_settings(setup: Setup) -> list[Setting]:
    """Without an element that we do not command, some poses are the same."""
    poses = {tuple(pose[name] for name in setup.actuators): pose for pose in setup.model.optics.survey_deg()}
    return [setting_at(setup, pose) for pose in poses.values()]


@dataclass(frozen=True, kw_only=True)
class Survey:
    """It is empty for the mock, and for a detector that gives events alone."""

    rates_hz: dict[str, float] = field(default_factory=dict)
    """Each detector's highest, and the herald's mean."""
    source_rate_hz: float | None = None
    """Of the heralds, or of a laser's photons."""
    background_hz: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each detector's mean rate of clicks that belong to no herald, with its error."""
    delays: dict[str, Delay] = field(default_factory=dict)
    """After the herald, where there is one."""
    problems: list[str] = field(default_factory=list)
    """What would stop a run or spoil it."""

    @property
    def delays_ns(self) -> dict[str, float]:
        """Those that were found."""
        return {role: delay.delay_ns for role, delay in self.delays.items() if delay.delay_ns is not None}


def survey(lab: Lab) -> Survey:
    if lab.live and (detector := lab.detector(GivesTags)):
        return _survey_tags(lab, lab.live, detector)
    if lab.live and (counter := lab.detector(GivesTotals)):
        return _survey_totals(lab, lab.live, counter)
    return Survey()


def _survey_tags(lab: Lab, bench: LiveBench, detector: GivesTags) -> Survey:
    channels, heralded = detector.wiring.channels, "herald" in detector.wiring.channels
    rates_hz = dict.fromkeys(channels, 0.0)
    differences: dict[str, list[Counts]] = {name: [] for name in detector.wiring.detectors if heralded}
    total, clicks, tick_ps = Counted(), Counter[str](), 0.0
    acquire = partial(blaming(detector.name)(detector.tagger.acquire), _GATE_S)
    for setting in survey_settings(lab.setup):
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
            rates_hz[role] = max(rates_hz[role], counted.clicks[role] / counted.seconds)
    delays = {
        name: find_delay(np.concatenate(differences[name]), reach_ns=REACH_NS, tick_ps=tick_ps) for name in differences
    }
    if heralded:
        # The herald is the same at every setting, and the highest of several counts would be too high.
        rates_hz["herald"] = total.clicks["herald"] / total.seconds
    background = {}
    for name, delay in delays.items():
        stray_hz = total.clicks[name] / total.seconds * max(1 - delay.pairs / max(clicks[name], 1), 0)
        background[name] = stray_hz, math.sqrt(stray_hz * total.seconds + 1) / total.seconds
    return Survey(
        rates_hz=rates_hz,
        source_rate_hz=rates_hz.get("herald"),
        background_hz=background,
        delays=delays,
        problems=_channel_problems(detector, rates_hz, delays),
    )


def _survey_totals(lab: Lab, bench: LiveBench, counter: GivesTotals) -> Survey:
    found = []
    for setting in survey_settings(lab.setup):
        bench.configure(setting)
        lab.stop.check()
        found.append(bench.persistently(partial(counter.totals, _TOTALS_S)))
    rates_hz = {name: max(one.counted.rates_hz[name] for one in found) for name in found[0].singles}
    if lab.setup.model.heralded:
        rates_hz = {"herald": sum((one.counted for one in found), Counted()).rates_hz["herald"], **rates_hz}
    bad_rates = [text for role, rate in rates_hz.items() if (text := _rate_problem(role, role, rate, counter.limits))]
    problems = [f"{counter.name}: {text}" for text in bad_rates or totals_problems(found)]
    source_hz = rates_hz.get("herald")
    if source_hz is None and not problems:
        source_hz = laser_rate_hz(found, lab.setup.model)
    return Survey(rates_hz=rates_hz, source_rate_hz=source_hz, background_hz=background_hz(found), problems=problems)


def _channel_problems(detector: GivesTags, rates_hz: dict[str, float], delays: dict[str, Delay]) -> list[str]:
    problems = []
    for role, rate_hz in rates_hz.items():
        channel, delay = f"{detector.name}: {detector.describe(role)}", delays.get(role)
        if problem := _rate_problem(channel, role, rate_hz, detector.limits):
            problems.append(problem)
        elif delay and delay.delay_ns is None and rates_hz["herald"]:
            problems.append(f"{channel} counts, but not with the herald ({delay.finding}). Check its beam path.")
    return problems


def _rate_problem(channel: str, role: str, rate_hz: float, limits: RateLimits) -> str | None:
    if rate_hz > limits.max_rate_hz:
        return f"{channel} is flooded, with {rate_hz:,.0f} counts a second. Check for stray light."
    if not rate_hz:
        return f"{channel} is dead: it gave no count. Check its power, its cable and the input level."
    if role == "herald" and rate_hz < limits.min_event_rate_hz:
        return f"{channel} gives only {rate_hz:,.0f} counts a second. Check the source, or lower bench.herald_rate_hz."
    return None
