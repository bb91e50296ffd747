"""The mock and the emulators, as far as qcp_lab uses them. No name here is promised to users."""

from ._instruments.addresses import bus_addresses, controller_addresses, de2_counters, tdc1_counters
from ._simulation.emulators.apt import MODELS, APTEmulator
from ._simulation.emulators.de2 import DE2Emulator
from ._simulation.emulators.device import LIGHT_FAULTS, SERIAL, Clock, EmulatedDevice, LitDevice
from ._simulation.emulators.dial import DialEmulator
from ._simulation.emulators.ell14 import ElliptecEmulator
from ._simulation.emulators.gear import Gear
from ._simulation.emulators.keysight import Keysight33500BEmulator
from ._simulation.emulators.light import Electronics, Light, PiezoTrack, Track
from ._simulation.emulators.mdt import MDTEmulator
from ._simulation.emulators.pulses import OwnSource, PulseSource
from ._simulation.emulators.sequencer import SequencerEmulator
from ._simulation.emulators.server import Server
from ._simulation.emulators.smc100 import SMC100Emulator
from ._simulation.emulators.tdc1 import TDC1Emulator
from ._simulation.interferometer import Interferometer, Piezo, Walk
from ._simulation.mock import MockBench, MockBenchWithOwnSource, MockTagger
from ._simulation.optical_table import OpticalTable
