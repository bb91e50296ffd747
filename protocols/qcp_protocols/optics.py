"""The optics, as far as the other two packages use it. No name here is promised to users."""

from ._optics.actuators import (
    APT_MOTION,
    DAC_BITS,
    ELL14_MOTION,
    MOST_HYPOTHESES,
    SMC100_MOTION,
    SMC100_PAUSE_S,
    USUAL_FULL_SCALE_V,
    Drive,
    Motion,
    Timing,
)
from ._optics.angles import ELEMENTS, IN_INTERFEROMETER, USUAL_ZERO_PORT, Layout, ZeroPort, offset_period_deg
from ._optics.bench_model import BenchModel, exchanged
