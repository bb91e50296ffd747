"""The next photon's setting, looked up ahead so that its outcome has only to choose."""

from amaranth import Cat, Elaboratable, Module, Mux, Signal
from amaranth.lib.data import StructLayout
from amaranth.lib.memory import Memory

from .._sequencing.protocol import CHANGE_POINT_BITS, DACS, PINS, ROW, TABLE_ROWS, WORDS


class Settings(Elaboratable):
    """Each DAC has a low word, and in the table a high word for each position.

    A DAC of the measurement gives its high word while the policy is armed. That of the source gives it once the
    change has come. A control is `blind`: its table stands in for the policy.
    """

    def __init__(self) -> None:
        self.table = Memory(shape=StructLayout(ROW).size, depth=TABLE_ROWS, init=[])
        self.table_writer = self.table.write_port()
        self.low_words = Signal(StructLayout(WORDS))
        self.follows_change = Signal(DACS)
        self.change_point = Signal(CHANGE_POINT_BITS)
        """0 where the source is not ours."""
        self.rewind, self.next_photon, self.armed = Signal(), Signal(), Signal()
        self.blind = Signal()
        self.pins = Signal(StructLayout(PINS))
        """What the pins should be, in the tick of `next_photon`."""

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.table = self.table
        reader, high_words, changed = self.table.read_port(), Signal(StructLayout(ROW)), Signal()
        coming = Signal(CHANGE_POINT_BITS, init=1)
        m.d.comb += reader.addr.eq(coming)
        m.d.sync += high_words.eq(reader.data)
        with m.If(self.rewind):
            m.d.sync += [coming.eq(1), changed.eq(0)]
        with m.Elif(self.next_photon):
            m.d.sync += coming.eq(coming + 1)
        with m.Elif(coming == self.change_point):
            m.d.sync += changed.eq(1)

        is_high = Mux(self.blind, high_words.high, self.armed)
        words = (
            Mux(Mux(follows, changed, is_high), high_words[name], self.low_words[name])
            for name, follows in zip(WORDS, self.follows_change, strict=True)
        )
        m.d.comb += self.pins.eq(Cat(*words, is_high, changed))
        return m
