"""Counts that add, taken from photon records block by block, so that memory does not grow with the run."""

import itertools
from dataclasses import dataclass

import numpy as np

from qcp_protocols.arrays import Counts, Integers, Outcomes
from qcp_protocols.theory import LOST, MULTI

from .._planning.plan import Plan
from .photons import Photons

_OUTCOMES = MULTI + 1
_TIME_BINS = 64
_CONFUSION_BINS = 128
_EXAMPLES = 5


@dataclass(frozen=True, kw_only=True)
class Violation:
    """A photon that was measured at another strength than the policy's."""

    trial: int
    position: int
    strength: float
    policy_strength: float


def unsettled_change_point(plan: Plan) -> int:
    """Stands for a change of which a file says only that it would have come after the trial's last photon."""
    return plan.hypotheses + 1


class Tally:
    """Where the change point is unknown, every photon is counted under the state |φ⟩."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        settings, size = plan.settings, plan.hypotheses + 1
        rows, choices = plan.machine.rows.shape
        self.by_change_point = np.zeros((size, 3), np.int64)
        """By [k, trials or correct or wrong]. Row 0 is for an unknown k."""
        self.unsettled = np.zeros((size, 3), np.int64)
        """The trials of row 0 that ended before their change, by the position of their last photon."""
        self.verdicts = np.zeros(size, np.int64)
        """Entry 0 is inconclusive."""
        self.confusion_width = -(-plan.hypotheses // _CONFUSION_BINS)
        self.confusion = np.zeros((-(-plan.hypotheses // self.confusion_width) + 1,) * 2, np.int64)
        """By [change point, verdict], in bins of `confusion_width` positions after the 0 of each."""
        self.timeline_width = 1
        self.timeline = np.zeros((_TIME_BINS, 3), np.int64)
        """As `by_change_point`, in bins of `timeline_width` trials."""
        self.outcome_timeline = np.zeros((_TIME_BINS, choices, 2, _OUTCOMES), np.int64)
        """The photons of the same bins, by [bin, choice, state, outcome]."""
        self.on_policy = np.zeros((rows, choices, 2, _OUTCOMES), np.int64)
        """By [the machine's row, the rule's choice, state, outcome]. Those two give the setting that was used."""
        self.off_policy = np.zeros((settings, choices, 2, _OUTCOMES), np.int64)
        """By [the setting that was used, the rule's choice, state, outcome]."""
        self.discarded = np.zeros((settings, 2, _OUTCOMES), np.int64)
        """The events that were measured again, by [setting, state, outcome]."""
        self.withheld = np.zeros(3, np.int64)
        """The verdicts that the guard withheld: all, and those that were correct and wrong."""
        self.violations: list[Violation] = []
        """The first few."""

    @property
    def totals(self) -> Counts:
        """Trials, correct and wrong."""
        return self.by_change_point.sum(axis=0)  # type: ignore[no-any-return]

    @property
    def outcomes(self) -> Counts:
        """The photons by outcome, without retried heralds."""
        return self.on_policy.sum(axis=(0, 1, 2)) + self.off_policy.sum(axis=(0, 1, 2))  # type: ignore[no-any-return]

    @property
    def counts(self) -> Counts:
        """Every event, discarded or not, by [setting used, state, outcome]."""
        counts: Counts = self.off_policy.sum(axis=1) + self.discarded
        np.add.at(counts, self.plan.machine.rows, self.on_policy)
        return counts

    @property
    def retried(self) -> Counts:
        """The heralds without a single click, by [setting, state, lost or multi]."""
        return self.discarded[..., LOST:]

    @property
    def thinned(self) -> Counts:
        """The clicks that were discarded to balance the detectors, by [setting, state, detector]."""
        return self.discarded[..., :LOST]

    def add(self, photons: Photons) -> None:
        """Whole trials."""
        if not len(photons):
            return
        memory = self.plan.machine.rule.memories(photons.position, photons.outcome)
        last, verdicts, withheld = self.plan.machine.replay(photons.position, photons.outcome, memory)
        change_points, time_bins = photons.change_point[last].astype(np.int64), self._time_bins(len(last))
        # Where each bin's photons end.
        last_trials = np.flatnonzero(np.diff(time_bins, append=_TIME_BINS))
        ends = dict(zip(time_bins[last_trials].tolist(), (last[last_trials] + 1).tolist(), strict=True))
        self._add_photons(photons, memory, ends)
        self._add_trials(change_points, verdicts, time_bins)
        if len(early := np.flatnonzero(change_points == unsettled_change_point(self.plan))):
            kinds = _kinds(change_points[early], verdicts[early])
            self.unsettled += _by_kind(photons.position[last[early]], kinds, len(self.unsettled))
        _, correct, wrong = np.bincount(_kinds(change_points, withheld), minlength=3)
        self.withheld += np.count_nonzero(withheld), correct, wrong

    def so_far(self, timeline: Counts) -> Counts:
        """The bins of either timeline that hold any trial."""
        return timeline[self.timeline[:, 0] > 0]

    def add_events(self, setting: int, state: int, counts: Counts) -> None:
        """Events that were counted at one setting, outside any trial."""
        row, choice = np.argwhere(self.plan.machine.rows == setting)[-1]
        self.on_policy[row, choice, state] += counts

    def _time_bins(self, trials: int) -> Counts:
        """The bin of each of the next trials. The bins grow until all fit."""
        before = int(self.totals[0])
        while before + trials > _TIME_BINS * self.timeline_width:
            self.timeline, self.outcome_timeline = _halved(self.timeline), _halved(self.outcome_timeline)
            self.timeline_width *= 2
        return np.arange(before, before + trials) // self.timeline_width

    def _add_photons(self, photons: Photons, memory: Outcomes, ends: dict[int, int]) -> None:
        machine = self.plan.machine
        rows, changed = machine.rows_of(photons.position), photons.position >= photons.change_point
        # Each photon's place among the [choice, state, outcome] of its row, flattened.
        choice = machine.rule.choices_of(memory).astype(np.min_scalar_type(self.on_policy[0].size), copy=False)
        rest = choice * (2 * _OUTCOMES) + changed.view(np.uint8) * _OUTCOMES + photons.outcome
        for time_bin, (start, end) in zip(ends, itertools.pairwise([0, *ends.values()]), strict=True):
            found = _histogram(self.on_policy, rows[start:end], rest[start:end])
            self.on_policy += found
            self.outcome_timeline[time_bin] += found.sum(axis=0)
        by_policy = machine.settings_of(photons.position, memory)
        wrong = np.flatnonzero(photons.setting != by_policy)
        if len(wrong):
            self.on_policy -= _histogram(self.on_policy, rows[wrong], rest[wrong])
            self.off_policy += _histogram(self.off_policy, photons.setting[wrong], rest[wrong])
            self.violations += [
                Violation(
                    trial=int(photons.trial[i]),
                    position=int(photons.position[i]),
                    strength=float(self.plan.strategy.strengths[photons.setting[i]]),
                    policy_strength=float(self.plan.strategy.strengths[by_policy[i]]),
                )
                for i in wrong[: _EXAMPLES - len(self.violations)]
            ]

    def _add_trials(self, change_points: Counts, verdicts: Counts, time_bins: Counts) -> None:
        kinds = _kinds(change_points, verdicts)
        change_points = np.where(change_points == unsettled_change_point(self.plan), 0, change_points)
        self.by_change_point += _by_kind(change_points, kinds, len(self.by_change_point))
        self.timeline += _by_kind(time_bins, kinds, len(self.timeline))
        self.verdicts += np.bincount(verdicts, minlength=len(self.verdicts))
        true, reported = (-(-values // self.confusion_width) for values in (change_points, verdicts))
        self.confusion += np.bincount(true * len(self.confusion) + reported, minlength=self.confusion.size).reshape(
            self.confusion.shape
        )


def in_stretches(counts: Counts, stretches: int) -> Counts:
    """Successive rows, added up into no more than this many."""
    parts = np.array_split(counts, min(stretches, len(counts))) if len(counts) else []
    return np.array([part.sum(axis=0) for part in parts], counts.dtype).reshape(-1, *counts.shape[1:])


def _histogram(like: Counts, rows: Integers, rest: Integers) -> Counts:
    """`rest` is each photon's place within its row."""
    cells = rows.astype(np.min_scalar_type(like.size)) * like[0].size + rest
    return np.bincount(cells, minlength=like.size).reshape(like.shape)


def _by_kind(rows: Integers, kinds: Counts, size: int) -> Counts:
    """By [row, trials or correct or wrong]."""
    found = np.bincount(3 * rows.astype(np.int64) + kinds, minlength=3 * size).reshape(size, 3)
    found[:, 0] = found.sum(axis=1)
    return found


def _halved(timeline: Counts) -> Counts:
    merged = timeline[::2] + timeline[1::2]
    return np.concatenate([merged, np.zeros_like(merged)])


def _kinds(change_points: Counts, verdicts: Counts) -> Counts:
    """0 for inconclusive or unscored, 1 for correct and 2 for wrong."""
    return ((verdicts != 0) & (change_points != 0)) * (1 + (verdicts != change_points))  # type: ignore[no-any-return]
