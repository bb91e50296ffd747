"""The output pins, and what is read back from them."""

from amaranth import Cat, Elaboratable, Module, Mux, Signal
from amaranth.lib.data import StructLayout

from .._sequencing.protocol import DAC_BITS, DACS, PINS, WORDS, ZERO_CODE

SAFE = dict.fromkeys(WORDS, ZERO_CODE)


class Outputs(Elaboratable):
    """A reset gives 0 V. The strobe rises one tick after the words have changed, and lasts for two."""

    def __init__(self) -> None:
        self.planned, self.update = Signal(StructLayout(PINS)), Signal()
        self.manual, self.set_manually = Signal(StructLayout(PINS)), Signal()
        self.pins = Signal(StructLayout(PINS), init=SAFE)
        self.strobe = Signal()
        self.sensed = Signal(StructLayout(PINS))
        """The levels that the pins really have."""
        self.read_back = Signal(StructLayout(PINS))
        self.fingerprint = Signal(DAC_BITS)
        self.has_moved = Signal()
        """For one tick, the second after any pin has changed."""

    def elaborate(self, platform: object) -> Module:
        m = Module()
        with m.If(self.update | self.set_manually):
            m.d.sync += self.pins.eq(Mux(self.update, self.planned, self.manual))
        # It starts at 1, so that the DACs take the safe words when a reset ends.
        since_a_write = Signal(2, init=1)
        m.d.sync += since_a_write.eq(Cat(self.update | self.set_manually, since_a_write))
        m.d.sync += self.strobe.eq(since_a_write.any())

        before, differs = Signal.like(self.pins), Signal(len(PINS))
        m.d.sync += [before.eq(self.pins), differs.eq(Cat(self.pins[name] != before[name] for name in PINS))]
        m.d.sync += self.has_moved.eq(differs.any())

        at_the_pad = Signal.like(self.sensed)
        folded = 0
        for index, name in enumerate(WORDS):
            folded ^= self.read_back[name].rotate_left(index * DAC_BITS // DACS)
        m.d.sync += [at_the_pad.eq(self.sensed), self.read_back.eq(at_the_pad), self.fingerprint.eq(folded)]
        return m
