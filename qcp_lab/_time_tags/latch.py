"""From heralds to trials: what a latch made of each, as far as the tags show it.

This follows the paper's rule alone, whose memory is its choice. `experiment.py` refuses any other.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts, Integers, Mask, Outcomes
from qcp_protocols.theory import LOST, MULTI, NAMES_IT, PHI

from .._files.text import Progress
from .._planning.plan import Plan
from .._records.photons import Photons, positions_in_trials
from .compiled import compiled
from .heralds import Stretch

_NO_MARK = -1
_PHOTONS_AT_A_TIME = 1 << 20
_MOST_CLICKS_A_TRIAL = 1 << 23


@dataclass(frozen=True, kw_only=True)
class Spans:
    """Trials, each from its `trial_start` tag to the next."""

    first_number: int
    """From 1, through the whole file."""
    bounds: Counts
    """The first herald of each trial, and the one after the last trial."""
    start_times: Counts
    first_marks: Counts
    """The first herald after each trial's first `change_point` tag."""
    later_marks: Counts
    """The same for its last such tag, if it has several."""
    in_a_gap: Mask
    clicked: Counts
    outcomes: Outcomes
    is_last: bool = False
    """Whether this is the file's last trial, which ends where the file does."""


class Played(NamedTuple):
    """By trial. A slot is a herald on which the latch steps to the next position."""

    photons: Counts
    """The slots up to the verdict."""
    finished: Mask
    slots: Counts
    """All of them, counted as far as one past the last change point."""
    marked: Counts
    """The position at the `change_point` tag, counted as far. 0 where there is none."""


def whole_trials(stretches: Iterable[Stretch], plan: Plan, progress: Progress | None) -> Iterator[Spans]:
    """The first is trial 0, which holds what comes before any `trial_start`."""
    under_way = Spans(
        first_number=0,
        bounds=np.zeros(2, np.int64),
        start_times=np.zeros(1, np.int64),
        first_marks=np.full(1, _NO_MARK),
        later_marks=np.full(1, _NO_MARK),
        in_a_gap=np.zeros(1, bool),
        clicked=np.empty(0, np.int64),
        outcomes=np.empty(0, np.uint8),
    )
    for stretch in stretches:
        whole = len(stretch.starts)
        spans = Spans(
            first_number=under_way.first_number,
            bounds=np.concatenate([under_way.bounds[:1], stretch.starts, [stretch.heralds]]),
            start_times=np.append(under_way.start_times, stretch.start_times),
            first_marks=np.append(under_way.first_marks, np.full(whole, _NO_MARK)),
            later_marks=np.append(under_way.later_marks, np.full(whole, _NO_MARK)),
            in_a_gap=np.append(under_way.in_a_gap | stretch.in_a_gap[:1], stretch.in_a_gap[1:]),
            clicked=np.concatenate([under_way.clicked, stretch.clicked]),
            outcomes=np.concatenate([under_way.outcomes, stretch.outcomes]),
        )
        _file_marks(stretch.marks, stretch.marked_trials, spans.first_marks, spans.later_marks)
        yield part(spans, 0, whole)
        under_way = _trimmed(part(spans, whole, whole + 1), plan)
        if progress:
            progress(stretch.done)
    yield replace(under_way, is_last=True)


def part(spans: Spans, first: int, end: int) -> Spans:
    clicks = slice(*spans.clicked.searchsorted(spans.bounds[[first, end]]))
    return Spans(
        first_number=spans.first_number + first,
        bounds=spans.bounds[first : end + 1],
        start_times=spans.start_times[first:end],
        first_marks=spans.first_marks[first:end],
        later_marks=spans.later_marks[first:end],
        in_a_gap=spans.in_a_gap[first:end],
        clicked=spans.clicked[clicks],
        outcomes=spans.outcomes[clicks],
        is_last=spans.is_last,
    )


def _trimmed(trial: Spans, plan: Plan) -> Spans:
    """Without the clicks past its last slot, so that a trial which never ends does not fill the memory."""
    singles = np.flatnonzero(trial.outcomes < LOST) if plan.lost_photon == "retry" else np.arange(len(trial.outcomes))
    end = singles[plan.hypotheses] + 1 if len(singles) > plan.hypotheses else len(trial.outcomes)
    if end > _MOST_CLICKS_A_TRIAL:
        raise InputError(
            f"Trial {trial.first_number:,} has millions of heralds with several clicks. Check the channels."
        )
    return replace(trial, clicked=trial.clicked[:end], outcomes=trial.outcomes[:end])


@compiled
def _file_marks(marks: Counts, trials: Counts, first_marks: Counts, later_marks: Counts) -> None:
    for index in range(len(marks)):
        if first_marks[trials[index]] == _NO_MARK:
            first_marks[trials[index]] = marks[index]
        else:
            later_marks[trials[index]] = marks[index]


def read_out(spans: Spans, plan: Plan) -> Spans:
    """With outcomes in place of clicks. Tags do not show the settings, so they are taken to be the policy's."""
    if plan.readout.is_plain:
        return spans
    machine, outcomes = plan.machine, spans.outcomes.copy()
    tables = machine.settings, machine.rule.after, plan.readout.table
    _read_out(spans.bounds, spans.clicked, outcomes, plan.lost_photon == "retry", machine.rule.start, *tables)
    return replace(spans, outcomes=outcomes)


@compiled
def _read_out(
    bounds: Counts,
    clicked: Counts,
    outcomes: Outcomes,
    retries: bool,
    start: int,
    settings: Integers,
    after: Outcomes,
    readout: Outcomes,
) -> None:
    at = 0
    for trial in range(len(bounds) - 1):
        position, memory, next_herald = 1, start, bounds[trial]
        while at < len(clicked) and clicked[at] < bounds[trial + 1]:
            while not retries and next_herald < clicked[at] and memory < NAMES_IT and position < len(settings):
                position, memory, next_herald = position + 1, after[memory, LOST], next_herald + 1
            if memory < NAMES_IT and position < len(settings) and not (retries and outcomes[at] == MULTI):
                outcomes[at] = readout[settings[position, memory], outcomes[at]]
                position, memory = position + 1, after[memory, outcomes[at]]
            next_herald, at = clicked[at] + 1, at + 1


def play(spans: Spans, plan: Plan) -> Played:
    retries = plan.lost_photon == "retry"
    return Played(*_play(spans.bounds, spans.first_marks, spans.clicked, spans.outcomes, plan.hypotheses, retries))


@compiled
def _play(
    bounds: Counts, marks: Counts, clicked: Counts, outcomes: Outcomes, hypotheses: int, retries: bool
) -> tuple[Counts, Mask, Counts, Counts]:
    trials, at = len(marks), 0
    photons, finished = np.empty(trials, np.int64), np.empty(trials, np.bool_)
    slots, marked = np.empty(trials, np.int64), np.empty(trials, np.int64)
    for trial in range(trials):
        start, end, mark = bounds[trial], bounds[trial + 1], marks[trial]
        singles = singles_before_the_mark = 0
        verdict_at = hypotheses - 1
        while at < len(clicked) and clicked[at] < end:
            singles += outcomes[at] < LOST
            if clicked[at] < mark:
                singles_before_the_mark = singles
            if outcomes[at] == PHI:
                verdict_at = min(verdict_at, singles if retries else clicked[at] - start + 1)
            at += 1
        slots[trial] = min(singles if retries else end - start, hypotheses + 1)
        photons[trial], finished[trial] = min(verdict_at, slots[trial]), verdict_at <= slots[trial]
        before_the_mark = singles_before_the_mark if retries else mark - start
        marked[trial] = 0 if mark == _NO_MARK else min(before_the_mark + 1, hypotheses + 1)
    return photons, finished, slots, marked


def photons_of(spans: Spans, lengths: Counts, change_points: Counts, plan: Plan, retried: Counts) -> Iterator[Photons]:
    """Of the trials whose length is not 0. Heralds that were measured again are added to `retried`."""
    ends = np.cumsum(lengths)
    cuts = np.unique([0, *ends.searchsorted(np.arange(_PHOTONS_AT_A_TIME, ends[-1], _PHOTONS_AT_A_TIME)), len(ends)])
    for first, end in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
        some, kept = part(spans, first, end), first + np.flatnonzero(lengths[first:end])
        if not len(kept):
            continue
        total = int(lengths[kept].sum())
        outcome = np.full(total, LOST, np.uint8)
        retries, small = plan.lost_photon == "retry", np.min_scalar_type(plan.hypotheses + 1)
        before = np.zeros((total if retries else 0, 2), np.int64)
        if retries:
            _fill_with_retries(some.bounds, lengths[first:end], some.clicked, some.outcomes, outcome, before)
        else:
            _fill(some.bounds, lengths[first:end], some.clicked, some.outcomes, outcome)
        position = positions_in_trials(lengths[kept], small)
        # Tags do not show the settings, so they are taken to be the policy's.
        setting = plan.machine.settings_of(position, plan.machine.rule.memories(position, outcome))
        change_point = np.repeat(change_points[kept].astype(small), lengths[kept])
        _add_retries(setting, position >= change_point, before, retried)
        trial = np.repeat(spans.first_number + kept, lengths[kept])
        yield Photons(trial=trial, change_point=change_point, position=position, setting=setting, outcome=outcome)


@compiled
def _fill(bounds: Counts, lengths: Counts, clicked: Counts, outcomes: Outcomes, photons: Outcomes) -> None:
    """Every herald is a photon, and one without a click stays lost."""
    at = first = 0
    for trial in range(len(lengths)):
        while at < len(clicked) and clicked[at] < bounds[trial + 1]:
            slot = clicked[at] - bounds[trial]
            if slot < lengths[trial]:
                photons[first + slot] = outcomes[at]
            at += 1
        first += lengths[trial]


@compiled
def _fill_with_retries(
    bounds: Counts, lengths: Counts, clicked: Counts, outcomes: Outcomes, photons: Outcomes, before: Counts
) -> None:
    """Only a single click is a photon. `before` counts the heralds that it replaced, by [photon, lost or multi]."""
    at = count = 0
    for trial in range(len(lengths)):
        end, next_herald = count + lengths[trial], bounds[trial]
        while at < len(clicked) and clicked[at] < bounds[trial + 1]:
            if count < end:
                before[count, 0] += clicked[at] - next_herald
                next_herald = clicked[at] + 1
                if outcomes[at] == MULTI:
                    before[count, 1] += 1
                else:
                    photons[count] = outcomes[at]
                    count += 1
            at += 1


@compiled
def _add_retries(setting: Integers, changed: Mask, before: Counts, retried: Counts) -> None:
    for photon in range(len(before)):
        for kind in range(2):
            retried[setting[photon], int(changed[photon]), kind] += before[photon, kind]
