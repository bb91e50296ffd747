"""The course of a trial: set up, let the modulators settle, measure a herald, log it, and so on to the verdict."""

from amaranth import Cat, Const, Elaboratable, Module, Signal
from amaranth.lib.data import StructLayout
from amaranth.lib.fifo import SyncFIFOBuffered

from .._sequencing import ticks
from .._sequencing.protocol import CHANGE_POINT_BITS, DAC_BITS, END_OF_TRIAL, QUEUE_TRIALS, REGISTERS, SIGNATURE_PART
from .outputs import Outputs
from .policy import Policy
from .settings import Settings
from .window import Balancer, Judge, Window


class Trials(Elaboratable):
    """One trial for each change point in the queue. Whether a herald is measured is settled before its clicks are."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self.window, self.balancer, self.settings = Window(), Balancer(), Settings()
        self.queue = SyncFIFOBuffered(width=CHANGE_POINT_BITS, depth=QUEUE_TRIALS + 1)
        self.rules = Signal(StructLayout(REGISTERS["rules"]))
        self.settling_ticks = Signal(REGISTERS["settling"]["ticks"])
        self.discard_the_queue = Signal()
        self.herald, self.trigger = Signal(), Signal()
        self.room_for_a_trial, self.room_for_a_herald = Signal(), Signal()
        self.record, self.has_record = Signal(8), Signal()
        self.is_between_trials = Signal()
        self.is_held_up = Signal()
        """For want of a change point, or of room in the log."""
        self.ignores_a_herald = Signal()
        """Because the last one is not done with, or the modulators have not settled."""

    def elaborate(self, platform: object) -> Module:
        m = Module()
        window, settings, outputs, queue = self.window, self.settings, self._outputs, self.queue
        m.submodules.window, m.submodules.balancer, m.submodules.settings = window, self.balancer, settings
        m.submodules.queue = queue
        m.submodules.judge = judge = Judge()
        m.submodules.policy = policy = Policy()
        # Without an interferometer, what the first detector means depends on the setting. That was made ticks ago.
        means_phi = Signal()
        with m.If(policy.next_photon):
            m.d.sync += means_phi.eq(self.rules.two_outcomes & settings.pins.armed)
        m.d.comb += [
            judge.seen.eq(window.seen),
            judge.keeps.eq(self.balancer.keeps),
            judge.retry.eq(self.rules.retry),
            policy.last_position.eq(self.rules.last_position),
            policy.confirm.eq(self.rules.confirm),
            policy.observe.eq(window.closed & judge.counts),
            policy.saw_zero.eq((window.seen == 0b001) & ~means_phi),
            policy.saw_phi.eq((window.seen == 0b010) | ((window.seen == 0b001) & means_phi)),
            settings.follows_change.eq(self.rules.follows_change),
            settings.blind.eq(self.rules.blind),
            settings.armed.eq(policy.armed),
            settings.next_photon.eq(policy.next_photon),
            outputs.planned.eq(settings.pins),
            outputs.update.eq(policy.next_photon),
        ]
        m.d.sync += self.balancer.draw.eq(window.closed)

        # Exactly one of these bits is 1. Within a step of fixed length it moves up by one place in each tick.
        between = self.is_between_trials
        started = Signal()
        prepare, pause, end = Signal(ticks.PREPARE), Signal(ticks.PAUSE), Signal(ticks.END)
        settling, awaiting_trigger, listening = Signal(), Signal(), Signal()

        begins = between & queue.r_rdy & self.room_for_a_trial & ~self.discard_the_queue
        m.d.sync += [started.eq(1), between.eq(~started | end[-1] | (between & ~begins))]
        m.d.sync += [prepare.eq(Cat(begins, prepare)), settings.rewind.eq(begins)]
        m.d.comb += [queue.r_en.eq(prepare[0] | (between & self.discard_the_queue)), policy.begin.eq(prepare[-1])]
        with m.If(between):
            m.d.sync += settings.change_point.eq(queue.r_data)

        m.d.sync += pause.eq(Cat(prepare[-1] | window.closed, pause))
        m.d.sync += end.eq(Cat(pause[-1] & policy.done, end))
        goes_on, has_moved = pause[-1] & ~policy.done, Signal()
        m.d.sync += has_moved.eq(~pause[0] & (has_moved | outputs.has_moved))

        # The countdown's top bit is set once it has passed 0.
        countdown = Signal(len(self.settling_ticks) + 1)
        with m.If(settling):
            m.d.sync += countdown.eq(countdown - 1)
        with m.Else():
            m.d.sync += countdown.eq(self.settling_ticks)
        m.d.sync += settling.eq((goes_on & has_moved) | (settling & ~countdown[-1]))
        is_ready = (goes_on & ~has_moved) | (settling & countdown[-1])

        is_under_way, owes_a_photon = self._follow_an_external_source(m, prepare[0], awaiting_trigger, listening)
        may_listen = is_under_way | ~self.rules.external
        m.d.comb += [
            window.start.eq(listening & self.room_for_a_herald & (self.herald | owes_a_photon)),
            window.blind.eq(owes_a_photon),
        ]
        m.d.sync += awaiting_trigger.eq((is_ready & ~may_listen) | (awaiting_trigger & ~self.trigger))
        m.d.sync += listening.eq(
            (is_ready & may_listen) | (awaiting_trigger & self.trigger) | (listening & ~window.start)
        )

        m.d.comb += self.is_held_up.eq((between & ~begins) | (listening & ~self.room_for_a_herald))
        is_measured = listening & self.room_for_a_herald & ~owes_a_photon
        m.d.sync += self.ignores_a_herald.eq(self.herald & ~is_measured & ~self.is_held_up & ~awaiting_trigger)
        self._log(m, judge, policy, end)
        return m

    def _follow_an_external_source(
        self, m: Module, new_trial: Signal, awaiting_trigger: Signal, listening: Signal
    ) -> tuple[Signal, Signal]:
        """Such a source does not wait. A herald that cannot be measured still takes its position, as a lost photon.

        If the next trigger comes early, so do all the positions that are left. No trial is dropped.
        """
        is_under_way, is_cut_short, owes_a_photon = Signal(), Signal(), Signal()
        owed, one_more, one_less = Signal(CHANGE_POINT_BITS), Signal(), Signal()
        m.d.sync += [
            one_more.eq(is_under_way & self.herald & ~(listening & ~owes_a_photon)),
            one_less.eq(self.window.start & owes_a_photon),
        ]
        # Past its top bit it stays, for then more are owed than any trial has.
        with m.If(~owed[-1] & (one_more != one_less)):
            m.d.sync += owed.eq(owed + Cat(1, one_less.replicate(len(owed) - 1)))
        with m.If(is_under_way & self.trigger):
            m.d.sync += is_cut_short.eq(1)
        with m.If(awaiting_trigger & self.trigger):
            m.d.sync += is_under_way.eq(1)
        just_missed = is_under_way & ((self.herald & ~listening) | self.trigger)
        m.d.sync += owes_a_photon.eq(just_missed | one_more | owed.any() | is_cut_short)
        with m.If(new_trial):
            m.d.sync += [is_under_way.eq(0), is_cut_short.eq(0)]
        with m.If(~is_under_way):
            m.d.sync += owed.eq(0)
        return is_under_way, owes_a_photon

    def _log(self, m: Module, judge: Judge, policy: Policy, end: Signal) -> None:
        """The setting goes into the log as it is read back from the pins, and not as it was meant to be."""
        read_back, signature = self._outputs.read_back, Signal(DAC_BITS)
        m.d.sync += self.has_record.eq(self.window.closed | end[:3].any())
        with m.If(self.window.closed):
            m.d.sync += self.record.eq(Cat(judge.outcome, read_back.armed, read_back.changed))
            m.d.sync += signature.eq(signature + self._outputs.fingerprint)
        with m.If(end[0]):
            m.d.sync += self.record.eq(Const(END_OF_TRIAL) | policy.names_a_change)
        with m.If(end[1]):
            m.d.sync += self.record.eq(Const(SIGNATURE_PART) | signature[:6])
        with m.If(end[2]):
            m.d.sync += [self.record.eq(Const(SIGNATURE_PART) | signature[6:]), signature.eq(0)]
