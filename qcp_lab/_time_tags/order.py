"""From the order of the file to the order of time, without repeats, in memory that does not grow with the file."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO, TypeVar

import numpy as np

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts
from qcp_protocols.tags import channel_name

from .._files.errors import StorageError
from .._files.words import counted, duration
from .compiled import compiled
from .source import CHANNEL_SLOTS, LOSS, MAX_PS, Channels, Piece, TagFile, unreadable

PIECE_RECORDS = 1 << 20
_JITTER_PS = 1_000_000
# Some taggers hand over whole buffers late, by as much as 0.1 ms in the files that we know.
_LATE_PS = 1_000_000_000
_MOST_HELD = 1 << 22
_MERGED_TAGS = 1 << 21
_MOVES_A_TAG = 8
_TAGS_TO_JUDGE = 100_000
# A file that was written twice has half of its tags again.
_MOST_REPEATS, _TAGS_FOR_A_SHARE = 0.6, 20
_LONGEST_BARE_PS = 7 * 86_400 * 10**12
_TAG = np.dtype([("time", "<i8"), ("channel", "<i2")])
_Result = TypeVar("_Result")


class _OutOfOrder(Exception):
    """A tag has come too late for the stream."""


def in_order(file: TagFile, consume: Callable[[Iterator[Piece]], _Result]) -> _Result:
    """What `consume` makes of the tags, sorted by time and then channel.

    Nearly every file is nearly in order. Where one turns out not to be, `consume` is called again from the start.
    """
    try:
        return consume(_without_repeats(file, _streamed(file)))
    except _OutOfOrder:
        return consume(_without_repeats(file, _sorted_on_disk(file)))


def again_in_order(file: TagFile) -> Iterator[Piece]:
    """The same tags, for a file that `in_order` has been through."""
    return _without_repeats(file, _sorted_on_disk(file) if "sorted" in file.notes else _streamed(file))


def one_ahead(items: Iterator[_Result]) -> Iterator[_Result]:
    """Make the next item in another thread while the caller works on this one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def _slack_ps(file: TagFile) -> int:
    """T3 records of one sync period come in any order."""
    return _JITTER_PS + round(file.sync_period_ps or 0)


@compiled
def _is_too_late(time: int, latest: int, slack_ps: int) -> bool:
    """A step back to less than half the time is how a counter that wraps shows, however small the step."""
    return latest - time > slack_ps + (_LATE_PS if 2 * time >= latest else 0)


def _streamed(file: TagFile) -> Iterator[Piece]:
    """Holds the newest tags back, for as long as a later record may still bring an earlier one."""
    times, channels, slack_ps = np.empty(0, np.int64), np.empty(0, np.int16), _slack_ps(file)
    for piece in file.pieces(PIECE_RECORDS):
        held = len(times)
        times, channels = np.concatenate([times, piece.times]), np.concatenate([channels, piece.channels])
        in_time, is_sorted = _sort_if_easy(times, channels, held, slack_ps)
        if not in_time or held > _MOST_HELD:
            raise _OutOfOrder
        if not is_sorted:
            times, channels = _sorted(times, channels)
        if len(times):
            final = times.searchsorted(times[-1] - slack_ps - _LATE_PS)
            yield Piece(times[:final], channels[:final], piece.done)
            times, channels = times[final:], channels[final:]
    yield Piece(times, channels, 1.0)


@compiled
def _sort_if_easy(times: Counts, channels: Channels, held: int, slack_ps: int) -> tuple[bool, bool]:
    """An insertion sort that gives up where it would be slow. Says whether no tag was too late, and if it finished."""
    moves_left, latest = _MOVES_A_TAG * len(times), times[held - 1] if held else -2 * MAX_PS
    for index in range(held, len(times)):
        time = times[np.uint64(index)]
        if time > latest:
            latest = time
            continue
        if _is_too_late(time, latest, slack_ps):
            return False, False
        place, channel = index, channels[index]
        while place and moves_left and (times[place - 1], channels[place - 1]) > (time, channel):
            times[place], channels[place] = times[place - 1], channels[place - 1]
            place, moves_left = place - 1, moves_left - 1
        times[place], channels[place] = time, channel
    return True, moves_left > 0


def _sorted(times: Counts, channels: Channels) -> tuple[Counts, Channels]:
    order = np.lexsort((channels, times))
    return times[order], channels[order]


def _sorted_on_disk(file: TagFile) -> Iterator[Piece]:
    """For a file that lists one channel after another, or a table whose rows were reversed or shuffled."""
    try:
        with tempfile.TemporaryFile() as spill:
            ends = [0]
            for piece in _judged(file):
                tags = np.empty(len(piece.times), _TAG)
                tags["time"], tags["channel"] = _sorted(piece.times, piece.channels)
                spill.write(tags.data)
                ends.append(ends[-1] + len(tags))
                yield Piece(piece.times[:0], piece.channels[:0], piece.done / 2)
            file.notes["sorted"] = "The tags are not in the order of time, and were sorted."
            yield from _merged(spill, np.array(ends))
    except OSError as error:
        raise StorageError(f"{file.path} is not in order, and sorting it needs temporary space: {error}.") from error


def _merged(spill: IO[bytes], ends: Counts) -> Iterator[Piece]:
    """From sorted runs that lie end to end. Each round gives what no run can still precede."""
    cursors, ends = ends[:-1].copy(), ends[1:]
    firsts = np.full(len(ends), -2 * MAX_PS)
    each = max(_MERGED_TAGS // max(len(ends), 1), 64)

    def read(run: int) -> np.typing.NDArray[np.void]:
        spill.seek(int(cursors[run]) * _TAG.itemsize)
        return np.frombuffer(spill.read(int(min(each, ends[run] - cursors[run])) * _TAG.itemsize), _TAG)

    while len(unfinished := np.flatnonzero(cursors < ends)):
        limit, buffers = 2 * MAX_PS, {}
        for run in unfinished[np.argsort(firsts[unfinished])].tolist():
            if firsts[run] <= limit:
                buffers[run] = read(run)
                if cursors[run] + each < ends[run]:
                    limit = min(limit, int(buffers[run]["time"][-1]))
        taken = []
        for run, tags in buffers.items():
            taken.append(tags[: tags["time"].searchsorted(limit, side="right")])
            cursors[run] += len(taken[-1])
            firsts[run] = tags["time"][min(len(taken[-1]), len(tags) - 1)]
        tags = np.concatenate(taken)
        yield Piece(*_sorted(tags["time"], tags["channel"]), 1 - float((ends - cursors).sum() / ends[-1]) / 2)


def _judged(file: TagFile) -> Iterator[Piece]:
    """Refuses a file in which one channel's time steps back. Sorting would mix the times before and after."""
    latest, tags, backward, last = np.full(CHANNEL_SLOTS, -2 * MAX_PS), 0, 0, -2 * MAX_PS
    step_back: InputError | None = None
    for piece in file.pieces(PIECE_RECORDS):
        if not len(piece.times):
            continue
        if step_back is None and (at := _first_step_back(piece.times, piece.channels, latest, _slack_ps(file))) >= 0:
            place = f"tag {tags + at + 1:,}" if piece.lines is None else f"line {piece.lines[at]}"
            step_back = _step_back(file, place, int(piece.channels[at]), latest[piece.channels[at]], piece.times[at])
        backward += int(np.count_nonzero(np.diff(piece.times, prepend=last) < 0))
        tags, last = tags + len(piece.times), int(piece.times[-1])
        if step_back and tags > _TAGS_TO_JUDGE and not _is_scrambled(file, tags, backward):
            raise step_back
        yield piece
    if step_back and not _is_scrambled(file, tags, backward):
        raise step_back


def _is_scrambled(file: TagFile, tags: int, backward: int) -> bool:
    """Of shuffled rows half step back, with a variance of 1/12 each. A counter that wraps steps back less often."""
    return file.is_a_table and backward >= max((tags - 1) / 2 - 4 * (tags / 12) ** 0.5, 0.3 * tags)


@compiled
def _first_step_back(times: Counts, channels: Channels, latest: Counts, slack_ps: int) -> int:
    for index in range(len(times)):
        if _is_too_late(times[index], latest[channels[index]], slack_ps):
            return index
        latest[channels[index]] = max(latest[channels[index]], times[index])
    return -1


def _step_back(file: TagFile, place: str, channel: int, before_ps: int, after_ps: int) -> InputError:
    doubt = "" if file.has_signature else " Or is that the wrong format?"
    return InputError(
        f"{file.path}, {place}: the time of channel {channel_name(channel)} steps back by "
        f"{duration((before_ps - after_ps) * 1e-12)}, from {before_ps:,} to {after_ps:,} ps. A counter has wrapped, "
        f"or two recordings were joined. Save times that keep counting, with one recording in a file.{doubt}"
    )


def _without_repeats(file: TagFile, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """No input clicks twice at one instant, and a herald that was written twice would pass for a lost photon."""
    found, repeats, first_ps, last_ps = 0, 0, None, None
    seen_at = np.full(CHANNEL_SLOTS, -2 * MAX_PS)
    for times, channels, done, _ in pieces:
        found += len(times)
        if len(times):
            first_ps = int(times[0]) if first_ps is None else first_ps
            if not file.has_signature and times[-1] - first_ps > _LONGEST_BARE_PS:
                raise unreadable(file.path, file.format, "its times span over 7 days. Is that the right format?")
            if times[0] == last_ps or (times[1:] == times[:-1]).any():
                count, dropped = _drop_repeats(times, channels, seen_at, LOSS)
                times, channels, repeats = times[:count], channels[:count], repeats + dropped
            if len(times):
                last_ps = seen_at[channels[-1]] = times[-1]
        if repeats:
            file.notes["repeats"] = (
                f"{counted(repeats, 'tag')} repeated another's time and channel. Repeats count once."
            )
        yield Piece(times, channels, done)
    file.tags.update(found=found, used=found - repeats)
    if found >= _TAGS_FOR_A_SHARE and repeats > _MOST_REPEATS * found:
        raise unreadable(
            file.path,
            file.layout or file.format,
            f"{repeats:,} of its {found:,} tags would repeat another's time and channel. Check the format, name the "
            "columns in a header such as time_ns,channel, and save the times with all their digits",
        )


@compiled
def _drop_repeats(times: Counts, channels: Channels, seen_at: Counts, uncounted: int) -> tuple[int, int]:
    """Moves the others up. Gives their number, and that of the repeats."""
    count = repeats = 0
    for index in range(len(times)):
        time, channel = times[index], channels[index]
        if seen_at[channel] == time:
            repeats += channel != uncounted
        else:
            seen_at[channel] = time
            times[count], channels[count] = time, channel
            count += 1
    return count, repeats
