"""The sequencer's program and its runs, as far as qcp_lab uses them. No name here is promised to users."""

from ._instruments.sequencer_run import Played, SequencerRun, running
from ._sequencing.log import Heralds
from ._sequencing.program import SequencerProgram
from ._sequencing.protocol import (
    BOARDS,
    END_BYTES,
    INPUTS,
    LOG_BYTES_A_SECOND,
    THINNED,
    USUAL_CLOCK_HZ,
    WORDS,
    ZERO_CODE,
)
from ._sequencing.ticks import dead_ticks, latency_ticks
