"""The schedule in which the sequencer runs the trials. The PC supplies change points, and checks and saves the log."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import GivesTags, Setting, pause_after
from qcp_drivers.sequencing import (
    DETECTOR_INPUTS,
    PINS,
    USUAL_CLOCK_HZ,
    WORDS,
    ZERO_CODE,
    Heralds,
    Played,
    RunsTrials,
    SequencerProgram,
    SequencerRun,
    running,
)
from qcp_protocols import InputError
from qcp_protocols.arrays import Floats
from qcp_protocols.tags import Counted
from qcp_protocols.theory import LOST, PHI, THINNED, WAITING, ZERO, by_click

from .._lab.lab import Lab
from .._lab.program import Program
from .._planning.plan import Plan
from .._planning.setup import Setup
from .._records.photons import Photons
from .._rig.stopping import Stop
from .._rig.timing import bench_timing
from .block import GRACE_S, MAX_RETRIES, Block, Sink, no_click
from .change_points import ChangePoints
from .silences import Silences

_SAVE_EVERY_S, _SAVE_EVERY_BYTES = 0.4, 1 << 19
_HERALDS_TO_JUDGE_DELAYS = 50_000


def _driven(setup: Setup) -> dict[str, str]:
    """The element behind each output that has one."""
    wired = setup.config.instruments
    assert wired.detector is not None
    by_parameter = {one.parameter: str(name) for name, one in wired.elements.items() if name in setup.actuators}
    return {pin: by_parameter[at] for pin in PINS if (at := f"{wired.detector.device}.{pin}") in by_parameter}


def _standing(setup: Setup, plan: Plan) -> dict[str, Floats]:
    """What the other elements are told, by [setting, state]."""
    return {name: values for name, values in setup.device_values(plan).items() if name not in _driven(setup).values()}


def refuse_if_not_sequenced(setup: Setup, plan: Plan, *, dry_run: bool) -> None:
    """A board tells its clock once it is connected. A dry run assumes the usual one."""
    if not plan.strategy.follows_one_bit:
        raise InputError(
            "The sequencer knows only the paper's rule, with or without confirmation, so it cannot play the strategy "
            f"{plan.strategy.name}. Set run.schedule to stream or batched."
        )
    if dry_run:
        sequencer_program(setup, plan, lambda volts: ZERO_CODE).settling_ticks(USUAL_CLOCK_HZ)
    for name, values in _standing(setup, plan).items():
        if np.ptp(values) > bench_timing(setup).motions[name].tolerance:
            raise InputError(
                f"With run.schedule: hardware, {name} would have to move within a trial. So it must be a modulator on "
                "one of the sequencer's outputs: dac1 to dac3, or a line."
            )
    for line, name in ((line, name) for line, name in _driven(setup).items() if line not in WORDS):
        if line != ("changed" if name == "prepare" else "armed"):
            raise InputError(
                f"The line {line} cannot drive {name}: `changed` is for prepare, and `armed` for analyzer."
            )
    if (
        plan.feed_forward
        and not plan.readout.is_plain
        and (plan.readout.table[plan.strategy.first_settings, ZERO] != PHI).any()
    ):
        raise InputError("On one plate, the sequencer measures every armed photon at 1/c. Use the strategy projective.")


def refuse_an_old_bitstream(device: object, setup: Setup, plan: Plan) -> None:
    if setup.config.run.schedule == "hardware" and isinstance(device, RunsTrials):
        sequencer_program(setup, plan, device.word).refuse_if_too_old(device.name, device.version)


def sequencer_program(setup: Setup, plan: Plan, word: Callable[[float], int]) -> SequencerProgram:
    driven, values = _driven(setup), setup.device_values(plan)
    assert setup.wiring is not None

    def words(setting: int, state: int) -> tuple[int, ...]:
        return tuple(word(values[driven[dac]][setting, state]) if dac in driven else ZERO_CODE for dac in WORDS)

    # An input with no detector gets the delay of one that has, so that it widens nothing.
    known_ns = {name: setup.wiring.after_herald_ns(name) for name in plan.model.detectors}
    delays_ns = by_click(known_ns, absent=max(known_ns.values())).tolist()
    return SequencerProgram(
        # Only `prepare` depends on the state, and only the others on the setting.
        low_words=words(WAITING, 0),
        high_words=[words(setting, 1) for setting in plan.strategy.first_settings.tolist()],
        follows_change=tuple(driven.get(dac) == "prepare" for dac in WORDS),
        retry=plan.lost_photon == "retry",
        external=plan.change_point == "external",
        kept_shares=plan.kept_shares,
        delays_ns=dict(zip(DETECTOR_INPUTS, delays_ns, strict=True)),
        window_ns=setup.wiring.window_ns,
        settling_s=setup.settling_s,
        two_outcomes=not plan.readout.is_plain,
        fixed_levels=None if plan.feed_forward else (plan.strategy.first_settings != WAITING).tolist(),
        confirm=plan.confirm,
    )


class HardwareLoop:
    def __init__(self, lab: Lab, setup: Setup, program: Program, rng: np.random.Generator) -> None:
        detector, bench, self._lab = lab.detector(GivesTags), lab.live, lab
        if bench is None or detector is None or not isinstance(detector.tagger, RunsTrials):
            raise InputError("With run.schedule: hardware, the detector must be a qcp_drivers.Sequencer.")
        self.sequencer, self._limits, self._bench, self._rng = detector.tagger, detector.limits, bench, rng
        self._plan, self._attempts = program.plan, setup.config.run.attempts
        self._trials_between_saves, self._changes_along = program.trials_between_saves, program.changes_along
        self._program = sequencer_program(setup, program.plan, self.sequencer.word)
        self._standing = Setting({name: float(told[0, 0]) for name, told in _standing(setup, program.plan).items()})
        self._silences = Silences(program.plan, self.sequencer.name)
        self._ticks, self._clock_hz = self.sequencer.counted, self.sequencer.clock_hz
        self._counted, self._next_trial = Counter[str](), 0
        self._heralds_lately = self._clicks_lately = 0

    @property
    def clock_s(self) -> float:
        """The sequencer's own. It stays readable after the sequencer has been closed."""
        return self._ticks["clock"] / self._clock_hz

    def counted(self, events: int) -> Counted:
        """The clicks since the last call."""
        counted, self._counted = self._counted, Counter()
        inputs = {"herald": "herald"} | {
            name: DETECTOR_INPUTS[click] for name, click in self._plan.model.detectors.items()
        }
        clicks = Counter({role: counted[at] for role, at in inputs.items()})
        return Counted(clicks=clicks, seconds=counted["clock"] / self._clock_hz)

    def measure(self, source: ChangePoints, trials: range, sink: Sink, stop: Stop) -> None:
        """After a fault the trials that have not been saved are measured anew, with the same change points."""
        self._next_trial, faults_in_a_row, keeper = trials.start, 0, self._lab.keeper
        while self._next_trial < trials.stop:
            stop.grace_s = 0.0
            stop.check()
            if keeper and keeper.is_due:
                keeper.keep()
            self._bench.configure(self._standing)
            remaining = range(self._next_trial, trials.stop)
            change_points = itertools.chain.from_iterable(chunk.tolist() for chunk in source.chunks(remaining))
            try:
                seed = int(self._rng.integers(2**32))
                with running(self.sequencer, self._program, change_points, self._limits, seed=seed) as run:
                    self._follow(run, sink, stop)
            except InstrumentError as fault:
                faults_in_a_row = 1 if self._next_trial > remaining.start else faults_in_a_row + 1
                if faults_in_a_row >= self._attempts:
                    raise
                self._bench.note(fault)
                if keeper:
                    keeper.make_due()
                pause_after(faults_in_a_row - 1)

    def _follow(self, run: SequencerRun, sink: Sink, stop: Stop) -> None:
        stop.grace_s, is_under_way = GRACE_S, False
        # Without retries a trial has fewer bytes than this on average, so a run that watches itself looks often enough.
        most_bytes = min(_SAVE_EVERY_BYTES, self._trials_between_saves * self._plan.hypotheses)
        try:
            while not run.is_over:
                if stop.requested or self._must_give_way():
                    run.wind_up()
                stop.check()
                played = run.take(_SAVE_EVERY_S, most_bytes)
                block = self._block(played)
                with stop.shielded():
                    sink.add(block)
                    self._next_trial += len(played.change_points)
                is_under_way = is_under_way or bool(played.change_points or played.unfinished)
                sink.save()
        except InstrumentError:
            # A fault is likelier to cut a long trial short, and the analysis says how far that could matter.
            sink.add(Block(aborted=int(is_under_way)))
            raise

    def _must_give_way(self) -> bool:
        """To the keeper, or to set the standing elements anew. The trial under way still ends, so nothing is biased."""
        is_disturbed = bool(self._standing.values) and self._bench.setting is not self._standing
        return is_disturbed or bool(self._lab.keeper and self._lab.keeper.is_due)

    def _block(self, played: Played) -> Block:
        self._refuse_wrong_delays(played)
        block = Block() if played.heralds is None else self._trials(played.heralds, played.change_points)
        self._counted.update(played.counted)
        return replace(block, ignored=played.counted["ignored"], paused=played.counted["paused"])

    def _trials(self, heralds: Heralds, change_points: list[int]) -> Block:
        plan, counts = self._plan, heralds.counts
        settings = np.where(heralds.armed, plan.strategy.first_settings[heralds.position - 1], WAITING)
        clicks = heralds.outcome % THINNED
        self._silences.see(settings.astype(np.int64), heralds.changed, clicks)
        outcomes = plan.readout.table[settings, clicks]
        discarded = np.zeros(plan.response.shape, np.int64)
        np.add.at(discarded, (settings[~counts], heralds.changed[~counts].view(np.uint8), outcomes[~counts]), 1)
        photons = Photons.of_trials(
            np.arange(self._next_trial, self._next_trial + len(change_points), dtype=np.uint32),
            np.array(change_points, np.min_scalar_type(plan.hypotheses)),
            np.bincount(heralds.trial[counts]),
            settings[counts],
            outcomes[counts],
        )
        return Block(
            photons=photons, discarded=discarded, setting_changes=self._changes_along(heralds.changed, settings)
        )

    def _refuse_wrong_delays(self, played: Played) -> None:
        """Retrying would otherwise fill a run with accidental coincidences, or never end a trial."""
        unfinished = np.frombuffer(played.unfinished, np.uint8) & 0b111
        if len(unfinished) > MAX_RETRIES:
            raise no_click()
        if played.heralds is not None:
            self._heralds_lately += len(played.heralds.outcome)
            self._clicks_lately += int(np.count_nonzero(played.heralds.outcome != LOST))
        heralds = self._heralds_lately + len(unfinished)
        clicks = self._clicks_lately + int(np.count_nonzero(unfinished != LOST))
        if heralds > _HERALDS_TO_JUDGE_DELAYS:
            self._heralds_lately = self._clicks_lately = 0
            if 1_000 * clicks < heralds:
                raise InstrumentError(
                    f"{self.sequencer.name}: only {clicks} of {heralds:,} heralds had a click. "
                    "The delays are wrong, or the beam is blocked: run check and calibrate."
                )
