"""Which detectors clicked with a herald, and what outcome that is."""

from amaranth import Cat, Elaboratable, Module, Mux, Signal

from qcp_protocols.theory import LOST, MULTI, THINNED

from .._sequencing.protocol import DETECTOR_INPUTS, LONGEST_WINDOW


class Window(Elaboratable):
    """Opens in the tick of `start`. In the tick after the longest window, `closed` is 1 and `seen` is the result."""

    def __init__(self) -> None:
        self.lengths = [Signal(range(LONGEST_WINDOW + 1), name=f"length_{name}") for name in DETECTOR_INPUTS]
        self.longest = Signal(range(LONGEST_WINDOW + 1))
        self.start = Signal()
        self.blind = Signal()
        """For a photon that came while nobody could measure it."""
        self.clicks = Signal(len(DETECTOR_INPUTS))
        self.closed = Signal()
        self.seen = Signal(len(DETECTOR_INPUTS))

    def elaborate(self, platform: object) -> Module:
        m = Module()
        # A single 1 moves along `age`, one place in each tick since the start.
        age, was_blind = Signal(LONGEST_WINDOW), Signal()
        m.d.sync += age.eq(Cat(self.start, age))
        with m.If(self.start):
            m.d.sync += was_blind.eq(self.blind)

        def ends_now(length: Signal) -> Signal:
            """Whether this is the last tick of a window so long. It is known a tick ahead, to keep the logic quick."""
            is_length = Signal(LONGEST_WINDOW + 1)
            later = Signal()
            m.d.sync += is_length.eq(1 << length)
            m.d.sync += later.eq((self.start & is_length[2]) | (age & is_length[3:]).any())
            return later | (self.start & is_length[1])

        for index, length in enumerate(self.lengths):
            still_open = Signal(name=f"open_{DETECTOR_INPUTS[index]}")
            m.d.sync += still_open.eq((self.start | still_open) & ~ends_now(length))
            first, later = self.clicks[index] & ~self.blind, self.clicks[index] & still_open & ~was_blind
            m.d.sync += self.seen[index].eq(Mux(self.start, first, self.seen[index] | later))
        m.d.sync += self.closed.eq(ends_now(self.longest))
        return m


class Judge(Elaboratable):
    """From the clicks to the outcome, and whether the policy gets to see it."""

    def __init__(self) -> None:
        self.seen = Signal(len(DETECTOR_INPUTS))
        self.keeps = Signal(len(DETECTOR_INPUTS))
        self.retry = Signal()
        self.outcome = Signal(3)
        self.counts = Signal()

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.d.comb += [self.outcome.eq(Mux(self.seen == 0, int(LOST), int(MULTI))), self.counts.eq(~self.retry)]
        for detector in range(len(DETECTOR_INPUTS)):
            with m.If(self.seen == 1 << detector):
                is_kept = self.keeps[detector]
                m.d.comb += [self.outcome.eq(Mux(is_kept, detector, detector + THINNED)), self.counts.eq(is_kept)]
        return m


class Balancer(Elaboratable):
    """Draws before each herald which detectors' clicks will be kept, so the draw cannot depend on the outcome."""

    def __init__(self) -> None:
        self.highest_kept = [Signal(16, name=f"kept_{name}") for name in DETECTOR_INPUTS]
        self.seed, self.reseed = Signal(32), Signal()
        self.draw = Signal()
        self.keeps = Signal(len(DETECTOR_INPUTS))

    def elaborate(self, platform: object) -> Module:
        m = Module()
        state = Signal(32, init=1)
        # Marsaglia's xorshift32.
        mixed = (state ^ state << 13)[:32]
        mixed = mixed ^ mixed >> 17
        with m.If(self.reseed):
            m.d.sync += state.eq(self.seed)
        with m.Elif(self.draw):
            m.d.sync += state.eq(mixed ^ mixed << 5)
        m.d.sync += self.keeps.eq(Cat(state[16:] <= highest for highest in self.highest_kept))
        return m
