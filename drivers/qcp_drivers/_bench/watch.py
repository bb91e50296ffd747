"""Tells a detector that has failed from photons that were merely lost."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qcp_protocols.arrays import Counts, Outcomes
from qcp_protocols.theory import detectors_among

from .contract import Setting
from .errors import InstrumentError

# A detector with 2 % of the light and an efficiency of 5 % clicks ten times in this many events.
_EVENTS_WITHOUT_A_CLICK = 10_000
# And one with 25 dark counts a second clicks 25 times in this long.
_SECONDS_WITHOUT_A_CLICK = 1.0
_CLICKS_TO_KNOW_A_SHARE, _LEAST_SHARE = 20, 0.005
_CLICKS_TO_JUDGE_A_SILENCE, _MOST_EVENTS_TO_JUDGE = 100, 5_000
# A silence in which this many coincidences were due has the probability e⁻⁴⁰.
_MISSING_COINCIDENCES = 40
_CLICKS_DUE_IN_A_GATE = 3
_ADVICE = "Check its power, its fibre and its cable."


@dataclass(slots=True)
class _Lit:
    """One detector at one setting."""

    name: str
    outcome: int
    coincidences: int
    """In earlier requests too."""
    share: float = 0.0
    """Of the events, from the time when that is known."""
    silence: int = 0
    """The events since its last coincidence in this request."""
    longest_silence: int = 0
    clickless_events: int = 0
    clickless_s: float = 0.0
    is_proven: bool = True


class Watch:
    """Follows the gates of one request, and holds it open until each lit detector has shown that it works.

    The proof must come after the last event that is handed on, whatever that event's outcome was. If only lost photons
    needed it, an outage would keep every click and measure every loss again.

    Once a detector's share of the events at this setting is known, only a coincidence is proof, and a silence that
    this share rules out is a fault even if it has ended. Until then any click will do, since a plate that is far off
    may leave a detector with its dark counts alone. But a long silence holds the request open until it can be judged.
    """

    def __init__(self, setting: Setting, earlier: list[int], count: int, describe: Callable[[str], str]) -> None:
        self._describe = describe
        self._steady, self._events = setting.steady, sum(earlier)
        self._is_long = count > _MISSING_COINCIDENCES
        self._lit = [_Lit(name, click, earlier[click]) for name, click in detectors_among(setting.lit).items()]
        self._waited_events = 0
        for lit in self._lit:
            self._learn_the_share(lit)

    @property
    def is_satisfied(self) -> bool:
        return all(lit.is_proven and not self._awaits_judgement(lit) for lit in self._lit)

    @property
    def events_for_a_proof(self) -> int:
        """About how many more events a gate should hold. It doubles for as long as the proof does not come."""
        least_share = min((lit.share for lit in self._lit if lit.share), default=1.0)
        return max(round(_CLICKS_DUE_IN_A_GATE / least_share), self._waited_events)

    def see(self, times: Counts, outcomes: Outcomes, taken: int, clicks: Callable[[str], Counts]) -> None:
        """One gate's events, of which the first `taken` will be handed on."""
        # Most gates are short, and then the methods of bytes are many times quicker than NumPy's.
        events = outcomes.tobytes()
        self._events += len(events)
        self._waited_events += len(events) - taken
        for lit in self._lit:
            lit.is_proven &= not taken
            last = self._follow(lit, events)
            if lit.share:
                lit.is_proven |= last >= taken
            elif not lit.is_proven:
                seen = self._clicks(lit, times, clicks(lit.name))
                # A click of the last event itself does not count, and that came before the next event.
                lit.is_proven = len(seen) > 0 and (not taken or (taken < len(times) and bool(seen[-1] > times[taken])))

    def _learn_the_share(self, lit: _Lit) -> None:
        if self._steady and lit.coincidences >= max(_CLICKS_TO_KNOW_A_SHARE, _LEAST_SHARE * self._events):
            lit.share = lit.coincidences / max(self._events - lit.longest_silence, 1)

    def _awaits_judgement(self, lit: _Lit) -> bool:
        is_known = lit.coincidences >= _CLICKS_TO_JUDGE_A_SILENCE or self._events >= _MOST_EVENTS_TO_JUDGE
        return self._steady and self._is_long and lit.longest_silence > _MISSING_COINCIDENCES and not is_known

    def _follow(self, lit: _Lit, events: bytes) -> int:
        """The index of its last coincidence, or −1."""
        silences = list(map(len, events.split(bytes([lit.outcome]))))
        last = len(events) - 1 - silences[-1]
        silences[0] += lit.silence
        lit.coincidences += len(silences) - 1
        lit.silence, lit.longest_silence = silences[-1], max(lit.longest_silence, *silences)
        self._learn_the_share(lit)
        if self._steady and lit.longest_silence > _MISSING_COINCIDENCES and lit.coincidences:
            # The chance that every coincidence at this setting falls outside so long a stretch.
            outside = max(1 - lit.longest_silence / self._events, 1e-300)
            is_bright = lit.coincidences >= _LEAST_SHARE * outside * self._events
            if is_bright and lit.coincidences * math.log(outside) < -_MISSING_COINCIDENCES:
                share = lit.coincidences / (outside * self._events)
                raise InstrumentError(
                    f"{self._describe(lit.name)} is dead or blocked: it had {share:.1%} of the events here, and none "
                    f"of {lit.longest_silence:,} in a row. {_ADVICE}"
                )
        return last

    def _clicks(self, lit: _Lit, times: Counts, seen: Counts) -> Counts:
        if len(seen):
            lit.clickless_events, lit.clickless_s = 0, 0.0
        elif len(times):
            lit.clickless_events += len(times)
            lit.clickless_s += int(times[-1] - times[0]) * 1e-12
        if lit.clickless_events > _EVENTS_WITHOUT_A_CLICK and lit.clickless_s > _SECONDS_WITHOUT_A_CLICK:
            raise InstrumentError(
                f"{self._describe(lit.name)} is dead: it gave no click during {lit.clickless_events:,} events. "
                f"{_ADVICE}"
            )
        return seen
