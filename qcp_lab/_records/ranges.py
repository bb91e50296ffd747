"""A part of a run: some of its trials, or the first photons of each."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from qcp_protocols.arrays import Mask

from .latency import Latency
from .photons import Photons
from .record import Record
from .tally import Tally


def only_trials(record: Record, ranges: Sequence[tuple[int, int]]) -> Record:
    """Both ends are included. What a log holds only as a total, such as its retries, cannot be divided."""

    def read_photons() -> Iterator[Photons]:
        for block in record.read_photons():
            wanted = np.any([_within(block, *one) for one in ranges], axis=0)
            if wanted.any():
                yield block[wanted]

    tally, ranges = Tally(record.plan), _merged(ranges)
    found: dict[tuple[int, int], list[int]] = {}
    for block in read_photons():
        tally.add(block)
        for one in ranges:
            if len(trials := block.trial[_within(block, *one)]):
                found.setdefault(one, []).extend([int(trials.min()), int(trials.max())])
    if tally.totals[0] == record.tally.totals[0]:
        return record
    return replace(
        _part_of(record, tally, read_photons),
        trial_ranges=sorted((min(ends), max(ends)) for ends in found.values()),
        course=replace(
            record.course,
            ignored=0,
            paused=0,
            latency=Latency(),
            bench_s=None,
            setting_changes=None,
            blocks=[],
            stays=[],
        ),
    )


def with_earlier_ends(record: Record) -> Record:
    """For a plan whose rule ends some trials sooner than the run's did. The photons are still to be counted."""

    def read_photons() -> Iterator[Photons]:
        for block in record.read_photons():
            yield block[record.plan.machine.rule.up_to_the_ends(block.position, block.outcome)]

    return _part_of(record, Tally(record.plan), read_photons)


def _part_of(record: Record, tally: Tally, read_photons: Callable[[], Iterator[Photons]]) -> Record:
    return replace(
        record,
        tally=tally,
        read_photons=read_photons,
        said_to_be_post_selected=record.post_selected,
        has_losses=record.has_losses and not record.tally.retried.any(),
        has_thinned=record.has_thinned and not record.plan.thins,
    )


def _within(block: Photons, first: int, last: int) -> Mask:
    return np.asarray((block.trial >= np.int64(first)) & (block.trial <= np.int64(last)))


def _merged(ranges: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for first, last in sorted(ranges):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(merged[-1][1], last)
        else:
            merged.append((first, last))
    return merged


def tallies_by_stretch(record: Record, size: int) -> Iterator[tuple[int, Tally]]:
    """Stretch 0 has the trials 1 to `size`. This reads the photons again."""
    number, tally = 0, Tally(record.plan)
    for block in record.read_photons():
        stretches = (block.trial.astype(np.int64) - 1) // size
        edges = [0, *(np.flatnonzero(np.diff(stretches)) + 1).tolist(), len(block)]
        for start, end in itertools.pairwise(edges if len(block) else ()):
            if stretches[start] != number and tally.totals[0]:
                yield number, tally
                tally = Tally(record.plan)
            number = int(stretches[start])
            tally.add(block[start:end])
    if tally.totals[0]:
        yield number, tally
