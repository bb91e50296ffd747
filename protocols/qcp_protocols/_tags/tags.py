"""A list of time tags, whatever tagger it came from."""

from dataclasses import dataclass, field

import numpy as np

from .._arrays import Counts, Integers

# Inputs keep the tagger's own numbers. The sync input and the markers get numbers that no tagger uses.
SYNC = 10_000


def channel_number(channel: int | str) -> int:
    """The number for an input, for `sync`, or for a marker such as `marker4`."""
    if isinstance(channel, int):
        return channel
    return SYNC if channel == "sync" else SYNC + int(channel.removeprefix("marker"))


def channel_name(number: int) -> str:
    if number < SYNC:
        return str(number)
    return "sync" if number == SYNC else f"marker{number - SYNC}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Tags:
    """Clicks in any order: int64 times in picoseconds, and the channel of each."""

    times_ps: Counts
    channels: Integers
    gaps_ps: Counts = field(default_factory=lambda: np.empty((0, 2), np.int64))
    """The start and end of each stretch in which the tagger lost events."""

    def on(self, channel: int) -> Counts:
        """The times of one channel, in order."""
        times = self.times_ps.compress(self.channels == channel)
        return times if (times[1:] >= times[:-1]).all() else np.sort(times)

    @property
    def duration_s(self) -> float:
        """From the first tag to the last."""
        return (int(self.times_ps.max()) - int(self.times_ps.min())) * 1e-12 if len(self.times_ps) else 0.0


def tags_from_patterns(times_ps: Counts, patterns: Integers, *, first_channel: int = 1) -> Tags:
    """One tag for each bit that is set in a record's four-bit pattern of inputs."""
    records, bits = np.nonzero(patterns.astype(np.uint8)[:, None] & np.array([1, 2, 4, 8], np.uint8))
    return Tags(times_ps=times_ps[records], channels=bits + first_channel)


def unwrapped(ticks: Integers, *, bits: int, disorder: int) -> Counts:
    """The running value of a counter that wraps. A step back of up to `disorder` ticks is not a wrap."""
    values = ticks.astype(np.int64)
    steps = (np.diff(values) + disorder) % (1 << bits) - disorder
    return np.cumsum(np.concatenate([values[:1], steps]))
