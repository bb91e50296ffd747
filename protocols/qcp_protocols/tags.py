"""Time tags and coincidences, as far as the other two packages use them. No name here is promised to users."""

from ._tags.coincidences import OUTCOME_OF_PATTERN, Wiring, whole_events
from ._tags.counted import Counted
from ._tags.delays import MAX_PAIRS, Delay, find_delay, time_differences
from ._tags.tags import SYNC, channel_name, channel_number, tags_from_patterns
from ._tags.tdc1 import DISORDER_TICKS, FILLER, TICK_PS, TIME_BITS, decode_tdc1
