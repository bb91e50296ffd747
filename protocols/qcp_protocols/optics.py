"""The optics, as far as the other two packages use it. No name here is promised to users."""

from ._optics.actuators import DIAL, LINE, MODULATOR, PHASE, PLATE, Drive, ElementKind, Motion, Timing
from ._optics.bench_model import BenchModel, exchanged
from ._optics.layout import PORTS, TAPPED, Layout, Readout, ScanStep, ZeroPort, corners
from ._optics.layouts import LAYOUTS, LayoutName, port_text
