"""A list of time tags, whatever tagger it came from."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Counts, Integers

# Inputs keep the tagger's own numbers. The sync input and the markers get numbers that no tagger uses.
SYNC = 10_000
_BITS = (np.arange(16)[:, None] & [1, 2, 4, 8]) > 0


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
    tick_ps: float = 0.0
    """The tagger's resolution, where that is coarser than a few nanoseconds."""
    _by_channel: dict[int, Counts] = field(default_factory=dict, init=False, repr=False)

    def on(self, channel: int) -> Counts:
        """The times of one channel, in order."""
        if channel not in self._by_channel:
            times = self.times_ps.compress(self.channels == channel).astype(np.int64)
            # This kind of sort is quickest on what is nearly in order already.
            times.sort(kind="stable")
            self._by_channel[channel] = times
        return self._by_channel[channel]

    @property
    def duration_s(self) -> float:
        """From the first tag to the last."""
        return (int(self.times_ps.max()) - int(self.times_ps.min())) * 1e-12 if len(self.times_ps) else 0.0


def tags_from_patterns(times_ps: Counts, patterns: Integers) -> Tags:
    """One tag for each bit that is set in a record's four-bit pattern of inputs."""
    records, bits = _BITS.take(patterns, axis=0).nonzero()
    return Tags(times_ps=times_ps[records], channels=bits + 1)
