"""The one-bit policy, with confirmation. It sees outcomes alone: this module has no wire to the change point."""

from amaranth import Elaboratable, Module, Mux, Signal

from .._sequencing.protocol import REGISTERS, TABLE_ROWS


class Policy(Elaboratable):
    def __init__(self) -> None:
        self.last_position = Signal(range(TABLE_ROWS))
        self.confirm = Signal(REGISTERS["rules"]["confirm"])
        """The photons that must follow a φ with no 0, before it ends the trial. The paper has none."""
        self.begin = Signal()
        """A new trial."""
        self.observe, self.saw_zero, self.saw_phi = Signal(), Signal(), Signal()
        self.armed = Signal()
        """The one bit."""
        self.next_photon = Signal()
        """For one tick, whenever there is another photon to set up for."""
        self.done = Signal()
        self.names_a_change = Signal()
        """Whether the trial would give a verdict if it ended now."""

    def elaborate(self, platform: object) -> Module:
        m = Module()
        position, is_last = Signal(range(TABLE_ROWS)), Signal()
        m.d.sync += [is_last.eq(position == self.last_position), self.next_photon.eq(0)]
        # The wait is counted between photons, so that an outcome has only to choose.
        is_waiting, waited, wait_is_over = Signal(), Signal.like(self.confirm), Signal()
        m.d.sync += wait_is_over.eq(waited == self.confirm)
        with m.If(self.next_photon):
            m.d.sync += [position.eq(position + 1), waited.eq(Mux(is_waiting, waited + 1, 0))]

        with m.If(self.begin):
            m.d.sync += [position.eq(0), self.armed.eq(1), self.done.eq(0), self.next_photon.eq(1)]
            m.d.sync += [is_waiting.eq(0), self.names_a_change.eq(1)]
        with m.Elif(self.observe):
            waits = self.saw_phi | (is_waiting & ~self.saw_zero)
            ends = (waits & wait_is_over) | is_last
            m.d.sync += [
                self.armed.eq(self.saw_zero),
                self.done.eq(ends),
                self.next_photon.eq(~ends),
                is_waiting.eq(waits),
                # A 0 lets the next photon be named, unless it ends a wait. A wait keeps what held before its φ.
                self.names_a_change.eq(Mux(waits, self.names_a_change, self.saw_zero & ~is_waiting)),
            ]
        return m
