"""Which trials of a tag file count, and under which change point. Neither may depend on a trial's outcome."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from qcp_protocols.arrays import Counts, Floats, Mask

from .._planning.plan import Plan
from .._records.change_points import shared_out
from .._records.photons import Photons
from .._records.tally import unsettled_change_point
from .latch import Played, Spans, part, photons_of, play, read_out

_CLEAR_SIGMAS = 5
_EVEN_PERIOD = 0.01
_TRIALS_FOR_A_PATTERN = 20


@dataclass(frozen=True, kw_only=True)
class Habits:
    """What the latch is taken to do. The file is read under one guess, and again if it shows another."""

    runs_through: bool = True
    """Whether the source goes on through all its slots after a φ, so that a later `change_point` tag is true."""
    fixed_windows: bool = False
    """Whether each trial has the same time, which may hold too few heralds."""


class OtherHabits(Exception):
    def __init__(self, habits: Habits) -> None:
        self.habits = habits


@dataclass
class Found:
    """How many trials are of some kind, and the first of them."""

    count: int = 0
    first: int = 0

    def add(self, which: Mask, first_number: int) -> None:
        if not self.count and which.any():
            self.first = first_number + int(which.argmax())
        self.count += int(np.count_nonzero(which))


@dataclass(kw_only=True)
class Seen:
    """What the trials showed, besides their photons."""

    trials: int = 0
    aborted: int = 0
    heralds_before_the_first: int = 0
    heralds_a_trial: Counter[int] = field(default_factory=Counter)
    unfinished: Found = field(default_factory=Found)
    too_short: Found = field(default_factory=Found)
    in_a_gap: Found = field(default_factory=Found)
    unsettled: Found = field(default_factory=Found)
    marked_too_late: Found = field(default_factory=Found)
    stray_marks: Found = field(default_factory=Found)
    """Trials with a second `change_point` tag after their last herald."""
    unmarked_to_the_end: int = 0
    """Trials that reach their last photon before any `change_point` tag."""
    several_marks: Found = field(default_factory=Found)
    marked_early: int = 0
    """Trials that end on a φ before their `change_point` tag, and yet have one."""
    heralds: Floats = field(default_factory=lambda: np.zeros((2, 3)))
    """The sums of the powers 0, 1 and 2 of a trial's heralds: for those with a φ in their first third, and the rest."""
    periods_ps: tuple[int, int] | None = None
    """The shortest and the longest time from one trial's start to the next."""


class Scorer:
    """`change_points` is a side table's. Without one they come from the tags, if the plan is scored at all."""

    def __init__(self, plan: Plan, habits: Habits, change_points: Counts | None) -> None:
        self._plan, self._habits, self._listed = plan, habits, change_points
        self._last_start_ps = np.empty(0, np.int64)
        self._late_tags = np.zeros((3, plan.hypotheses), np.int64)
        """By position: the change points that are settled, where the other trials end, and what their tags claim."""
        self.seen = Seen()
        self.retried = np.zeros((plan.settings, 2, 2), np.int64)

    def photons(self, trials: Iterable[Spans]) -> Iterator[Photons]:
        """Of the trials that count."""
        for spans in trials:
            if spans.first_number == 0 and len(spans.start_times):
                self.seen.heralds_before_the_first = int(spans.bounds[1])
                spans = part(spans, 1, len(spans.start_times))
            if len(spans.start_times):
                yield from self._photons(spans)
        self._check_the_habits()

    def _photons(self, spans: Spans) -> Iterator[Photons]:
        spans = read_out(spans, self._plan)
        played = play(spans, self._plan)
        kept = self._kept(spans, played)
        self._watch(spans, played)
        if self._listed is not None:
            # A table that is too short is refused once the trials are counted.
            change_points = self._listed.take(np.arange(len(kept)) + spans.first_number - 1, mode="clip")
        elif self._plan.change_point == "external":
            change_points = np.zeros(len(kept), np.int64)
        else:
            change_points = self._from_the_marks(spans, played, kept)
        return photons_of(spans, played.photons * kept, change_points, self._plan, self.retried)

    def _kept(self, spans: Spans, played: Played) -> Mask:
        seen, first = self.seen, spans.first_number
        if self._habits.fixed_windows:
            # To keep the short ones that happen to have a verdict would favour early changes and false φ.
            whole = played.slots >= self._plan.hypotheses - 1
            seen.too_short.add(~whole, first)
        else:
            whole = played.finished
            seen.unfinished.add(~whole & ~spans.in_a_gap, first)
        seen.in_a_gap.add(spans.in_a_gap, first)
        kept = whole & ~spans.in_a_gap
        seen.trials += len(kept)
        seen.aborted += int(np.count_nonzero(~kept))
        return kept

    def _watch(self, spans: Spans, played: Played) -> None:
        seen, last = self.seen, self._plan.hypotheses - 1
        heralds = np.minimum(np.diff(spans.bounds), 10 * last + 100)
        lengths = np.bincount(heralds - heralds.min())
        seen.heralds_a_trial.update({int(at + heralds.min()): int(lengths[at]) for at in np.flatnonzero(lengths)})
        ends_early = played.finished & (3 * played.photons <= last + 1) & (played.photons < last)
        for row, some in enumerate((heralds[ends_early], heralds[~ends_early])):
            seen.heralds[row] += len(some), some.sum(), some @ some
        periods = np.diff(np.append(self._last_start_ps, spans.start_times))
        self._last_start_ps = spans.start_times[-1:]
        if len(periods):
            extremes = [int(periods.min()), int(periods.max()), *(seen.periods_ps or ())]
            seen.periods_ps = min(extremes), max(extremes)

    def _from_the_marks(self, spans: Spans, played: Played, kept: Mask) -> Counts:
        """A tag before the verdict settles the change point. Without one, it lies after the last photon."""
        seen, hypotheses, first = self.seen, self._plan.hypotheses, spans.first_number
        before_the_verdict = (played.marked > 0) & (played.marked <= played.photons)
        to_the_end = ~before_the_verdict & (played.photons == hypotheses - 1)
        early = kept & ~before_the_verdict & ~to_the_end
        ran_through = played.slots >= hypotheses - 1
        if self._habits.runs_through and not spans.is_last and (early & ~ran_through).any():
            raise OtherHabits(replace(self._habits, runs_through=False))
        unsettled = early & ~(ran_through & self._habits.runs_through)
        seen.unsettled.add(unsettled, first)
        seen.unmarked_to_the_end += int(np.count_nonzero(kept & to_the_end & (played.marked == 0)))
        seen.marked_too_late.add(kept & ~unsettled & (played.marked > hypotheses), first)
        seen.stray_marks.add(spans.later_marks == spans.bounds[1:], first)
        seen.several_marks.add((spans.first_marks < spans.later_marks) & (spans.later_marks < spans.bounds[1:]), first)
        by_the_tag = np.where((played.marked > 0) & ~to_the_end, np.minimum(played.marked, hypotheses), hypotheses)
        if self._habits.runs_through:
            late = early & ~unsettled
            self._count_the_late_tags(by_the_tag[kept & ~early], played.photons[late], by_the_tag[late])
            seen.marked_early += int(np.count_nonzero(played.marked[late]))
        return np.where(unsettled, unsettled_change_point(self._plan), by_the_tag)

    def _count_the_late_tags(self, *positions: Counts) -> None:
        for row, some in zip(self._late_tags, positions, strict=True):
            row += np.bincount(some - 1, minlength=len(row))

    def _check_the_habits(self) -> None:
        habits = self._habits
        if not habits.fixed_windows and self._has_fixed_windows():
            raise OtherHabits(Habits(fixed_windows=True))
        if habits.runs_through and not self._late_tags_are_credible():
            raise OtherHabits(replace(habits, runs_through=False))

    def _late_tags_are_credible(self) -> bool:
        """Whether the tags after a φ are spread as the other trials say that they should be.

        Idle heralds may fill a trial although its source has stopped. Such a tag then never comes, or comes at a reset.
        """
        settled, ended, claimed = self._late_tags
        if ended.any() and not self.seen.marked_early:
            return False
        expected = shared_out(settled, ended[:, None])[:, 0]
        # The expected counts have an error of their own, which grows with the share of trials that end early.
        spread = np.sqrt((expected + 1) * (1 + expected / (settled + 1)))
        return bool((abs(claimed - expected) <= _CLEAR_SIGMAS * spread + 3).all())

    def _has_fixed_windows(self) -> bool:
        """Under `retry` the slots are clicks, and how many of those come does depend on the outcomes."""
        seen = self.seen
        if self._plan.lost_photon == "retry" or not self._plan.model.heralded or seen.periods_ps is None:
            return False
        shortest, longest = seen.periods_ps
        is_periodic = seen.trials >= _TRIALS_FOR_A_PATTERN and longest - shortest <= _EVEN_PERIOD * longest
        # The last trial may be unfinished just because the file ends.
        some_ran_out = seen.unfinished.count > 0 and seen.unfinished.first < seen.trials
        return is_periodic and some_ran_out and self._heralds_ignore_the_verdict()

    def _heralds_ignore_the_verdict(self) -> bool:
        """Only then may their number decide. A latch that stops has fewer after an early φ, however many are idle."""
        trials, total, squares = self.seen.heralds.T
        if trials.min() < _TRIALS_FOR_A_PATTERN:
            return False
        means = total / trials
        error = np.sqrt(((squares / trials - means**2) / trials).sum())
        # With so few trials that a third of a string's worth could hide in the error, nothing is shown.
        return bool(abs(means[0] - means[1]) <= 4 * error < self._plan.hypotheses / 6)
