"""The timestamp words of the S-Fifteen TDC1: 27 bits of time, a filler bit and four inputs."""

import numpy as np

from .._errors import InputError
from .tags import Tags, tags_from_patterns

TICK_PS = 2_000
TIME_BITS = 27
FILLER = 0x10
DISORDER_TICKS = 1 << 16
"""A step back of up to this is not a wrap of the clock."""


def decode_tdc1(stream: bytes) -> Tags:
    """The tags in a stream of little-endian words. A stream that has slipped is an error."""
    if len(stream) % 4:
        raise InputError(f"The stream has slipped: its {len(stream):,} bytes are not a whole number of 4-byte words.")
    words = np.frombuffer(stream, "<u4")
    flags = words & 0x1F
    if np.count_nonzero(flags) < len(flags):
        raise InputError(f"The stream has slipped: word {flags.argmin() + 1:,} is neither an event nor a filler.")
    # Fillers carry the count of wraps across quiet stretches, so they go only afterwards.
    steps = (words >> 5).astype(np.int64)
    steps[1:] = (steps[1:] - steps[:-1] + DISORDER_TICKS) % (1 << TIME_BITS) - DISORDER_TICKS
    return tags_from_patterns(steps.cumsum() * TICK_PS, np.where(flags < FILLER, flags, 0))
