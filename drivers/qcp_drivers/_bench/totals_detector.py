"""From a counter's totals to events in a drawn order, which has the distribution of the true one."""

import logging
import math
import numbers
import time
from collections.abc import Callable, Collection, Mapping

import numpy as np

from qcp_protocols.arrays import Counts, Outcomes
from qcp_protocols.theory import CLICK_OF, MULTI

from .contract import Counter, Setting
from .detector import Detector, RateLimits, Totals, source_is_dark
from .errors import InstrumentError
from .live import blaming
from .true_counts import TrueCounts

_SHORTEST_S, _LONGEST_S = 0.01, 1.0
# As with tags: a silence in which this many coincidences were due has the probability e⁻⁴⁰.
_MISSING_COINCIDENCES, _CLICKS_TO_KNOW_A_SHARE, _EVENTS_WITHOUT_A_CLICK = 40, 20, 50_000
_BRIGHT_SHARE, _CLICKS_TO_SEE_A_FALL = 0.1, 100
# A pulse at the very end of an interval may reach one counter in time and not another.
_AT_THE_EDGE = 2
SWITCH_ADVICE = "Check which coincidences its counters are set to, against the config."
_log = logging.getLogger(__name__)


class TotalsDetector(Detector):
    """Photons at one setting are exchangeable. So m drawn from whole intervals are as good as the first m."""

    def __init__(
        self,
        name: str,
        counter: Counter,
        detectors: Collection[str],
        limits: RateLimits,
        rng: np.random.Generator,
        check_stop: Callable[[], None],
        *,
        heralded: bool = True,
    ) -> None:
        super().__init__(name)
        self._heralded = heralded
        self.limits, self.sees_multi = limits, False
        self._counter, self._detectors, self._rng, self._check_stop = counter, detectors, rng, check_stop
        self._events_per_s = 10 * limits.min_event_rate_hz or 1e4
        self._history: dict[Setting, Counts] = {}
        """By [the events or the silence since the last one, click]."""
        self._true_counts = TrueCounts(heralded=heralded)
        self.warning: str | None = None

    def totals(self, duration_s: float) -> Totals:
        # A counter with intervals of its own says so, and is asked for whole ones.
        if isinstance(interval_s := getattr(self._counter, "interval_s", None), int | float) and interval_s > 0:
            duration_s = interval_s * max(math.ceil(duration_s / interval_s - 1e-6), 1)
        with blaming(self.name):
            given = self._counter.counts(duration_s)
        if isinstance(given, Mapping) and given and ("herald" in given) != self._heralded:
            raise InstrumentError(disagreement_on_the_herald(self.name, counts_one=not self._heralded))
        names = ("herald", *self._detectors) if self._heralded else tuple(self._detectors)
        if not (
            isinstance(given, Mapping)
            and all(name in given for name in names)
            and all(map(_is_a_count, given.values()))
        ):
            raise InstrumentError(
                f"{self.name} must give whole numbers for {', '.join(names)}, and gave {given!r:.120}."
            )
        by_detector = {name: int(given[name]) for name in self._detectors}
        if not self._heralded:
            return Totals(heralds=None, coincidences={}, multi=None, singles=by_detector, seconds=duration_s)
        # With three detectors, one threefold count does not say which two had the click.
        self.sees_multi = "multi" in given and len(self._detectors) == 2
        return Totals(
            heralds=int(given["herald"]),
            coincidences=by_detector,
            multi=int(given["multi"]) if self.sees_multi else None,
            singles={name: int(given[key]) for name in self._detectors if (key := f"{name}_singles") in given},
            seconds=duration_s,
        )

    def events(self, count: int, setting: Setting) -> Outcomes:
        """When to stop reading depends on the number of events alone."""
        gathered, last_event = np.zeros(MULTI + 1, np.int64), time.perf_counter()
        while (missing := count - int(gathered.sum())) > 0:
            self._check_stop()
            wanted_s = (missing + 2 * math.sqrt(missing)) / self._events_per_s
            began = time.perf_counter()
            totals = self.totals(min(max(wanted_s, _SHORTEST_S), _LONGEST_S))
            # A lab's driver may count for another time than it is asked to. Either limit gets the benefit of the doubt.
            shortest_s, longest_s = sorted([totals.seconds, time.perf_counter() - began])
            if problem := impossible(totals):
                raise InstrumentError(f"{self.name}: {problem}")
            for role, clicks in totals.counted.clicks.items():
                self.limits.refuse_a_flood(f"{self.name}: {role}", clicks / longest_s)
            self._counted += totals.counted
            events = int(totals.events.sum()) if totals.heralds is None else totals.heralds
            self._events_per_s = 0.5 * (self._events_per_s + (events + 1) / totals.seconds)
            # A dark source still gives the herald detector's dark counts, and those would all look like lost photons.
            if events and events >= self.limits.min_event_rate_hz * shortest_s:
                self._refuse_a_silent_detector(totals.events, setting)
                self._doubt_the_counts(totals.events, setting)
                gathered, last_event = gathered + totals.events, time.perf_counter()
            elif time.perf_counter() - last_event > self.limits.patience_s:
                raise source_is_dark(self.name, self.limits, heralded=self._heralded)
        drawn = self._rng.multivariate_hypergeometric(gathered, count)
        return self._rng.permutation(np.repeat(np.arange(MULTI + 1, dtype=np.uint8), drawn))

    def _doubt_the_counts(self, events: Counts, setting: Setting) -> None:
        self._true_counts.see(events, setting)
        if problem := self._true_counts.problem:
            raise InstrumentError(f"{self.name}: {problem}")
        if not self.warning and self._true_counts.scatter_too_much:
            self.warning = (
                f"The totals of {self.name} scatter far more than counts do, so the stated errors may be too small. "
                "Check that it gives numbers of clicks and not rates, and that the bench is steady."
            )
            _log.warning("%s", self.warning)

    def _refuse_a_silent_detector(self, events: Counts, setting: Setting) -> None:
        seen, silence = self._history.setdefault(setting, np.zeros((2, MULTI + 1), np.int64))
        silence[:] = np.where(events > 0, 0, silence + events.sum())
        for name in setting.lit:
            click, longest = CLICK_OF[name], _EVENTS_WITHOUT_A_CLICK
            if seen[click] >= _CLICKS_TO_KNOW_A_SHARE:
                # The share is taken at half, since it rests on as few as twenty clicks.
                longest = 2 * _MISSING_COINCIDENCES * seen.sum() / seen[click]
            if silence[click] > longest:
                raise InstrumentError(
                    f"{self.name}: detector {name} is dead or blocked: it had none of {silence[click]:,} events in a "
                    "row. Check its power, its fibre and its cable."
                )
            # With no herald to sort them out, a blocked detector's dark counts are events, so it is never silent.
            if not self._heralded and _has_collapsed(click, seen, events):
                raise InstrumentError(
                    f"{self.name}: detector {name} is dead or blocked: its share of the clicks here fell from "
                    f"{seen[click] / seen.sum():.0%} to {events[click] / events.sum():.1%}. Check its fibre."
                )
        seen += events


def disagreement_on_the_herald(name: str, *, counts_one: bool) -> str:
    if counts_one:
        return f"{name} counts a herald, but bench.heralded is false. For a laser, have it count singles alone."
    return f"{name} counts no herald, but bench.heralded is true. For a laser, set that to false."


def _has_collapsed(click: int, before: Counts, now: Counts) -> bool:
    """Whether a bright detector has under a quarter of its share. A plate's error can do that to a faint one."""
    share = before[click] / max(before.sum(), 1)
    due = share * now.sum()
    return bool(share > _BRIGHT_SHARE and min(before[click], due) > _CLICKS_TO_SEE_A_FALL and now[click] < due / 4)


def _is_a_count(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) < 1e9 and float(value).is_integer()


def impossible(totals: Totals) -> str | None:
    """What no light could have given, if the counters count what they are said to."""
    if totals.heralds is None:
        return None
    for name, count in totals.coincidences.items():
        singles = min(totals.heralds, totals.singles.get(name, totals.heralds))
        if count > singles + _AT_THE_EDGE:
            return f"it has {count:,} coincidences of {name}, from only {singles:,} single clicks. {SWITCH_ADVICE}"
        if (totals.multi or 0) > count + _AT_THE_EDGE:
            return f"it has {totals.multi:,} threefold coincidences, but only {count:,} of {name}. {SWITCH_ADVICE}"
    # Heralds with two clicks are counted twice, but no usable source has this many of them.
    if totals.events.sum() > 1.25 * totals.heralds + 5 * _AT_THE_EDGE:
        return f"it has {totals.events.sum():,} coincidences, from only {totals.heralds:,} heralds. {SWITCH_ADVICE}"
    return None
