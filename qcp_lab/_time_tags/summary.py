"""What a time-tag file holds, and the delays between its channels."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts
from qcp_protocols.tags import MAX_PAIRS, SYNC, Delay, channel_name, find_delay, time_differences

from .._files.text import Progress
from .._files.words import did_you_mean
from .compiled import compiled
from .formats import open_tags
from .heralds import syncs_before
from .order import again_in_order, in_order, one_ahead
from .source import CHANNEL_SLOTS, LOSS, MAX_PS, Channels, Piece, TagFile, in_ps, split_tick

_MAX_COMPARED = 16
_TAGS_FOR_T3_DELAYS = 4_000_000


@dataclass(frozen=True, kw_only=True)
class TagSummary:
    format: str
    duration_s: float
    channels: dict[str, int]
    """The events on each input."""
    markers: dict[str, int]
    reference: str | None
    delays: dict[str, Delay]
    """How much later than the reference each other input clicks."""
    notes: list[str]
    read_as: str = ""
    """How the file was understood, in one line."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"delays_ns": {name: delay.delay_ns for name, delay in self.delays.items()}}


def summarize_tags(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    reference: int | str | None = None,
    reach_ns: float = 1_000.0,
    tick_ps: float | None = None,
    progress: Progress | None = None,
) -> TagSummary:
    """Count each channel, and look for its coincidence peak with `reference`: by default sync, or the lowest input.

    `progress` is told the share of the file that has been read.
    """
    if not 1 <= reach_ns <= 1e6:
        raise InputError(f"The reach is {reach_ns:g} ns, but it must lie between 1 and 1e6.")
    file = open_tags(Path(path), format, tick_ps=tick_ps)
    events, duration_s = count_channels(file, progress)
    notes, read_as = list(file.notes.values()), file.read_as
    inputs = {channel_name(number): number for number in events if number <= SYNC}
    if reference is None:
        reference = "sync" if "sync" in inputs else next(iter(inputs), None)
        if file.sync_period_ps:
            notes.append("This is a T3 file. If its sync pulses are the heralds, give --reference sync for the delays.")
    else:
        reference = str(reference).lower()
    choices = {**inputs, "sync": SYNC} if file.sync_period_ps else inputs
    delays = {}
    if reference is not None:
        if reference not in choices:
            raise InputError(f"{path} has no events on channel {reference}. {did_you_mean('', choices)}")
        others = sorted(set(inputs.values()) - {choices[reference]}, key=lambda number: (-events[number], number))
        if len(others) > _MAX_COMPARED:
            notes.append(f"Delays are sought for the {_MAX_COMPARED} busiest inputs only.")
        found = _delays(file, choices[reference], sorted(others[:_MAX_COMPARED]), reach_ns)
        delays = {channel_name(number): delay for number, delay in found.items()}
    return TagSummary(
        format=file.format,
        duration_s=duration_s,
        channels={name: events[number] for name, number in inputs.items()},
        markers={channel_name(number): count for number, count in events.items() if number > SYNC},
        reference=reference,
        delays=delays,
        notes=notes,
        read_as=read_as,
    )


def count_channels(file: TagFile, progress: Progress | None = None) -> tuple[dict[int, int], float]:
    """The events by channel, in rising order, and the seconds from the first to the last."""

    def count(pieces: Iterator[Piece]) -> tuple[dict[int, int], float]:
        counts, first_ps, last_ps = np.zeros(CHANNEL_SLOTS, np.int64), MAX_PS, -MAX_PS
        for piece in one_ahead(pieces):
            if len(piece.times):
                _add_counts(piece.channels, counts)
                first_ps, last_ps = min(first_ps, int(piece.times[0])), int(piece.times[-1])
            if progress:
                progress(piece.done)
        counts[LOSS] = 0
        channels = sorted(slot - CHANNEL_SLOTS * (slot > LOSS) for slot in np.flatnonzero(counts).tolist())
        return {channel: int(counts[channel]) for channel in channels}, max(last_ps - first_ps, 0) * 1e-12

    return in_order(file, count)


@compiled
def _add_counts(channels: Channels, counts: Counts) -> None:
    for channel in channels:
        counts[channel] += 1


def _delays(file: TagFile, reference: int, others: list[int], reach_ns: float) -> dict[int, Delay]:
    """From the start of the file, until there are plenty of pairs."""
    centre_ns = 0.0
    if reference == SYNC and file.sync_period_ps:
        # A T3 record gives the delay after its own sync pulse, so the comb of the other pulses never shows.
        centre_ns = reach_ns = min(reach_ns, file.sync_period_ps * 1e-3) / 2
        parts = _after_the_sync(again_in_order(file), others, file.sync_period_ps, 2 * reach_ns)
    else:
        parts = _after_an_input(again_in_order(file), reference, others, reach_ns)
    pairs: dict[int, list[np.typing.NDArray[np.int32]]] = {channel: [] for channel in others}
    wanted = dict.fromkeys(others, MAX_PAIRS)
    for channel, differences in parts if others else ():
        pairs[channel].append(differences[: wanted[channel]].astype(np.int32))
        wanted[channel] -= len(pairs[channel][-1])
        if not any(wanted.values()):
            break
    return {
        channel: find_delay(np.concatenate([np.empty(0, np.int64), *found]), reach_ns=reach_ns, centre_ns=centre_ns)
        for channel, found in pairs.items()
    }


def _after_the_sync(
    pieces: Iterator[Piece], others: list[int], period_ps: float, reach_ns: float
) -> Iterator[tuple[int, Counts]]:
    tags_left = _TAGS_FOR_T3_DELAYS
    for piece in pieces:
        times, channels = piece.times[:tags_left], piece.channels[:tags_left]
        delays = times - in_ps(syncs_before(times + 1, *split_tick(period_ps)) - 1, period_ps)
        for channel in others:
            yield channel, delays[(channels == channel) & (delays <= reach_ns * 1e3)]
        if not (tags_left := tags_left - len(times)):
            return


def _after_an_input(
    pieces: Iterator[Piece], reference: int, others: list[int], reach_ns: float
) -> Iterator[tuple[int, Counts]]:
    """Each of the reference's tags waits until all that lie within its reach have come."""
    reach_ps, references_left = round(reach_ns * 1e3), MAX_PAIRS
    waiting = {channel: np.empty(0, np.int64) for channel in (reference, *others)}
    end = Piece(np.array([3 * MAX_PS]), np.array([LOSS], np.int16), 1.0)
    for piece in (piece for some in (pieces, [end]) for piece in some if len(piece.times)):
        waiting = {one: np.append(times, piece.times[piece.channels == one]) for one, times in waiting.items()}
        limit_ps = int(piece.times[-1]) - reach_ps
        ready = min(int(waiting[reference].searchsorted(limit_ps)), references_left)
        starts, waiting[reference] = np.split(waiting[reference], [ready])
        for channel in others:
            yield channel, time_differences(starts, waiting[channel], reach_ns=reach_ns)
            waiting[channel] = waiting[channel][waiting[channel].searchsorted(limit_ps - reach_ps) :]
        if not (references_left := references_left - ready):
            return
