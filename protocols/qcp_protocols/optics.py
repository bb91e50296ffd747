"""The optics, as far as the other two packages use it. No name here is promised to users."""

from ._optics.actuators import MODULATOR, PLATE, Drive, ElementKind, Motion, Timing
from ._optics.bench_model import BenchModel, exchanged
from ._optics.layout import PORTS, TAPPED, Layout, Readout, ScanStep, ZeroPort
from ._optics.layouts import LAYOUTS, LayoutName
