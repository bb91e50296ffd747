"""The sequencer's program and its runs, as far as qcp_lab uses them. No name here is promised to users."""

from ._sequencing.log import Heralds
from ._sequencing.program import SequencerProgram
from ._sequencing.protocol import (
    BOARDS,
    DETECTOR_INPUTS,
    END_BYTES,
    LOG_BYTES_A_SECOND,
    PINS,
    USUAL_CLOCK_HZ,
    USUAL_FULL_SCALE_V,
    WORDS,
    ZERO_CODE,
)
from ._sequencing.run import Played, RunsTrials, SequencerRun, running
from ._sequencing.ticks import dead_ticks, latency_ticks
