"""From tags in the order of time to numbered heralds with their outcomes, and the marks among them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcp_protocols.arrays import Counts, Mask, Outcomes
from qcp_protocols.tags import OUTCOME_OF_PATTERN, SYNC, Wiring
from qcp_protocols.theory import CLICK_OF

from .compiled import compiled
from .source import CHANNEL_SLOTS, LOSS, MAX_PS, Channels, Piece, in_ps, split_tick

_ROLES = ("herald", *CLICK_OF, "trial_start", "change_point", "loss")
_HERALD = 0
_Hints = NDArray[np.uint32]
_END = 3 * MAX_PS


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """What happened in a span of time. Heralds are numbered from 0 through the whole file.

    Its trials are numbered too: 0 is the one that was under way, and each `trial_start` begins the next.
    """

    clicked: Counts
    """The heralds that have a click in their window. The others are lost photons."""
    outcomes: Outcomes
    """Of those."""
    heralds: int
    """How many the file has had by the end of the stretch."""
    start_times: Counts
    starts: Counts
    """The first herald of each trial that begins."""
    marks: Counts
    """The first herald after each `change_point` tag."""
    marked_trials: Counts
    in_a_gap: Mask
    """By trial: whether the tagger lost events."""
    done: float


class HeraldFinder:
    """Applies the rule of `find_events` to a stream. Tags near the end of a piece wait for the next one."""

    def __init__(self, wiring: Wiring, sync_period_ps: float | None) -> None:
        self._detectors = wiring.detectors
        self._is_heralded = "herald" in wiring.channels
        self._sync_period_ps = sync_period_ps if wiring.channels.get("herald") == SYNC else None
        self._window_ps = round(wiring.window_ns * 1e3)
        self._delays_ps = np.array([round(wiring.delays_ns.get(role, 0.0) * 1e3) for role in _ROLES])
        used = [delay for role, delay in zip(_ROLES, self._delays_ps.tolist(), strict=True) if role in wiring.channels]
        # A loss can touch the events from this long before its tag, to this long after that.
        self._longest_delay_ps = max(used) + 2 * self._window_ps
        self._spread_ps = max(used) - min(used) + 4 * self._window_ps
        self._delays_ps[_ROLES.index("loss")] = self._longest_delay_ps
        self._role_of = np.full(CHANNEL_SLOTS, len(_ROLES), np.uint8)
        for role, channel in {**wiring.channels, "loss": LOSS}.items():
            if abs(channel) <= LOSS:
                self._role_of[channel] = _ROLES.index(role)
        self._waiting = {role: np.empty(0, np.int64) for role in _ROLES}
        self._hints: dict[str, _Hints] = {}
        """For each waiting tag, the heralds that came before it in the file. The search for its herald starts there."""
        self._times, self._hint_room = np.empty((0, 0), np.int64), np.empty((0, 0), np.uint32)
        self.heralds, self._last_click_ps, self._last_tag_ps = 0, -2 * MAX_PS, 0
        self.tags = Counter[str]()
        """By role."""
        self.outcomes = np.zeros(len(OUTCOME_OF_PATTERN), np.int64)
        """Of the heralds that have a click."""

    def stretches(self, pieces: Iterable[Piece]) -> Iterator[Stretch]:
        for piece in pieces:
            if len(piece.times):
                self._take(piece)
                self._last_tag_ps = int(piece.times[-1])
                yield self._until(self._last_tag_ps - self._longest_delay_ps, piece.done)
            else:
                yield self._until(-_END, piece.done)
        yield self._until(_END, 1.0)

    def _take(self, piece: Piece) -> None:
        """The new tags go behind those that wait."""
        waiting = [self._waiting[role] for role in _ROLES]
        room = len(piece.times) + max(map(len, waiting))
        if self._times.shape[1] < room:
            # A row for each role, and a last one for the channels that have none.
            shape = len(_ROLES) + 1, room + room // 8
            self._times, self._hint_room = np.empty(shape, np.int64), np.empty(shape, np.uint32)
        times, hints = self._times, self._hint_room
        for row, some in enumerate(waiting):
            times[row, : len(some)], hints[row, : len(some)] = some, 0
        firsts = np.arange(len(times)) * times.shape[1]
        ends = np.add(firsts, [*map(len, waiting), 0]).astype(np.uint64)
        delays_ps = np.append(self._delays_ps, 0)
        _split(piece.times, piece.channels, self._role_of, delays_ps, times.ravel(), hints.ravel(), ends)
        for row, role in enumerate(_ROLES):
            count = int(ends[row]) - int(firsts[row])
            self._waiting[role], self._hints[role] = times[row, :count], hints[row, :count]
            self.tags[role] += count - len(waiting[row])

    def _events_before(self, events: Counts, role: str, times: Counts, shift_ps: int = 0) -> Counts:
        hints = self._hints.pop(role, None)
        if hints is None or not self._is_heralded or self._sync_period_ps:
            hints = np.zeros(len(times), np.uint32)
        return _count_before(events, times, shift_ps, hints)

    def _before(self, role: str, limit_ps: int, *, keep_from_ps: int | None = None) -> Counts:
        times = self._waiting[role]
        self._waiting[role] = times[times.searchsorted(limit_ps if keep_from_ps is None else keep_from_ps) :]
        return times[: times.searchsorted(limit_ps)]

    def _until(self, limit_ps: int, done: float) -> Stretch:
        """All that happened before the limit. Every tag that bears on it has been taken."""
        start_times, mark_times = self._before("trial_start", limit_ps), self._before("change_point", limit_ps)
        times, patterns = self._events(limit_ps)
        with_a_click, outcomes = _with_a_click(patterns, OUTCOME_OF_PATTERN, self.outcomes)
        if self._sync_period_ps:
            clicked, starts, marks = map(self._syncs_before, (times[with_a_click], start_times, mark_times))
            # The file ends with its last record.
            end_ps = min(limit_ps, self._last_tag_ps + 1 - int(self._delays_ps[_HERALD]))
            self.heralds = max(self.heralds, int(self._syncs_before(np.array([end_ps]))[0]))
            self.heralds = max(self.heralds, *(int(some[-1]) for some in (clicked + 1, starts, marks) if len(some)), 0)
        else:
            starts = self.heralds + self._events_before(times, "trial_start", start_times)
            marks = self.heralds + self._events_before(times, "change_point", mark_times)
            clicked = self.heralds + with_a_click
            self.heralds += len(times)
        return Stretch(
            clicked=clicked,
            outcomes=outcomes,
            heralds=self.heralds,
            start_times=start_times.copy(),
            starts=starts,
            marks=marks,
            marked_trials=_count_before(start_times, mark_times, 1, np.zeros(len(mark_times), np.uint32)),
            in_a_gap=self._in_a_gap(start_times, limit_ps),
            done=done,
        )

    def _events(self, limit_ps: int) -> tuple[Counts, Outcomes]:
        """The heralds before the limit, with a bit for each detector's click. Of sync pulses, those near a click."""
        opens_ps = -(self._window_ps // 2) if self._is_heralded else 0
        clicks = [self._waiting[name] for name in self._detectors]
        if self._sync_period_ps:
            nearest = self._syncs_before(np.concatenate(clicks) - opens_ps + 1) - 1
            nearest.sort(kind="stable")
            nearest = nearest[np.diff(nearest, prepend=self.heralds - 1).astype(bool) & (nearest >= self.heralds)]
            events = in_ps(nearest, self._sync_period_ps) - self._delays_ps[_HERALD]
        elif self._is_heralded:
            events = self._waiting["herald"]
            self._before("herald", limit_ps)
        else:
            every = np.sort(np.concatenate(clicks), kind="stable")
            events = every[np.diff(every, prepend=self._last_click_ps) > self._window_ps]
            if earlier := every.searchsorted(limit_ps):
                self._last_click_ps = int(every[earlier - 1])
        patterns = np.zeros(len(events), np.uint8)
        for (name, bit), times in zip(self._detectors.items(), clicks, strict=True):
            opened = self._events_before(events, name, times, 1 - opens_ps)
            _mark_clicks(events, times, opened, opens_ps + self._window_ps, patterns, 1 << bit)
            self._before(name, limit_ps + opens_ps)
        final = events.searchsorted(limit_ps)
        return events[:final], patterns[:final]

    def _syncs_before(self, times: Counts) -> Counts:
        assert self._sync_period_ps
        return syncs_before(times + self._delays_ps[_HERALD], *split_tick(self._sync_period_ps))

    def _in_a_gap(self, start_times: Counts, limit_ps: int) -> Mask:
        losses = self._before("loss", limit_ps, keep_from_ps=limit_ps - self._spread_ps)
        first, last = (start_times.searchsorted(edge, side="right") for edge in (losses, losses + self._spread_ps))
        size = len(start_times) + 2
        return np.cumsum(np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size))[:-1] > 0


@compiled
def _split(
    times: Counts,
    channels: Channels,
    role_of: NDArray[np.uint8],
    delays_ps: Counts,
    by_role: Counts,
    hints: _Hints,
    ends: NDArray[np.uint64],
) -> None:
    """Puts each time, with its delay taken off, at the end of its role's row.

    The rows lie end to end. The heralds have the first, so its end is their number.
    """
    for index in range(len(times)):
        role = role_of[np.uint16(channels[index]) % CHANNEL_SLOTS]
        end = ends[role]
        by_role[end], hints[end] = times[index] - delays_ps[role], ends[_HERALD]
        ends[role] = end + np.uint64(1)


@compiled
def _count_before(events: Counts, times: Counts, shift_ps: int, hints: _Hints) -> Counts:
    """As `events.searchsorted(times + shift_ps)`. It is quick where the answers grow as the hints do."""
    counts, count, last_hint = np.empty(len(times), np.int64), 0, 0
    for index in range(len(times)):
        time, hint = times[index] + shift_ps, int(hints[index])
        count, last_hint = min(max(count + hint - last_hint, 0), len(events)), hint
        while count < len(events) and events[np.uint64(count)] < time:
            count += 1
        while count > 0 and events[np.uint64(count - 1)] >= time:
            count -= 1
        counts[index] = count
    return counts


@compiled
def _mark_clicks(events: Counts, clicks: Counts, opened: Counts, closes_ps: int, patterns: Outcomes, bit: int) -> None:
    """A click belongs to the last event whose window has opened, so that none counts twice."""
    for index in range(len(clicks)):
        if opened[index] > 0:
            owner = np.uint64(opened[index] - 1)
            patterns[owner] |= bit * (clicks[index] - events[owner] <= closes_ps)


@compiled
def _with_a_click(patterns: Outcomes, outcome_of: Outcomes, totals: Counts) -> tuple[Counts, Outcomes]:
    """Their places and outcomes, which are also added to `totals`."""
    places, count = np.empty(len(patterns), np.int64), 0
    for index in range(len(patterns)):
        places[np.uint64(count)] = index
        count += patterns[index] != 0
    outcomes = np.empty(count, np.uint8)
    for index in range(count):
        outcomes[index] = outcome_of[patterns[np.uint64(places[index])]]
        totals[outcomes[index]] += 1
    return places[:count], outcomes


@compiled
def syncs_before(times: Counts, whole_ps: int, rest_ps: float) -> Counts:
    """How many pulses come before each time, where the first is at 0 and their times are rounded as `in_ps` does."""
    counts = np.empty(len(times), np.int64)
    for index in range(len(times)):
        count = max(int(times[index] / (whole_ps + rest_ps)) - 1, 0)
        while count and (count - 1) * whole_ps + math.floor((count - 1) * rest_ps + 0.5) >= times[index]:
            count -= 1
        while count * whole_ps + math.floor(count * rest_ps + 0.5) < times[index]:
            count += 1
        counts[index] = count
    return counts
