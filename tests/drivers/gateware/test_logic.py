"""The gateware on scripts of pulses: against the paper's policy, and against its model byte for byte."""

import random
from dataclasses import replace

import numpy as np
import pytest
from amaranth import Fragment

from qcp_drivers import InstrumentError
from qcp_drivers._gateware import policy
from qcp_drivers._sequencing import ticks
from qcp_drivers._sequencing.log import LogReader, read_tags, whole_trials
from qcp_drivers._sequencing.program import SequencerProgram, trial_commands
from qcp_drivers._sequencing.protocol import PINS, STATUS, Command, Kind, Op, pack, unpack
from qcp_drivers._simulation.emulators.pulses import Clicks, Pulses
from qcp_drivers._simulation.emulators.sequencer_model import SequencerModel
from qcp_protocols import Outcome, Policy
from simulated_gateware import CLOCK_HZ, DETECTORS, EMULATED_BOARD, Board, log_of, numbered

N = 5
PROGRAM = SequencerProgram(
    low_words=(100, 200, 300),
    high_words=[(4000, 2000 + position, 3000 - position) for position in range(1, N)],
    follows_change=(True, False, False),
    retry=False,
    external=False,
    kept_shares=(1, 1, 1),
    delays_ns=dict.fromkeys(DETECTORS, 2000),
    window_ns=2500,
    settling_s=6e-6,
)
SAFE = pack(PINS, dac1=2048, dac2=2048, dac3=2048, armed=0, changed=0)
# From a command's last byte until it is obeyed, and from then until a change point is at the head of the queue.
OBEYED, QUEUED = 3, 3
FIRST_PULSE = 700


class Pair:
    """The gateware and the model, given the same commands and the same pulses at the same ticks."""

    def __init__(self, log_bytes=4096):
        self.board, self.log_bytes = Board(log_bytes=log_bytes), log_bytes
        self.model = SequencerModel(clock_hz=CLOCK_HZ, board=EMULATED_BOARD, log_bytes=log_bytes)
        self.commands, self.pulses, self.number = [], [], 0

    def send(self, *requests, at=0):
        for request in requests:
            command = Command(self.number, *request)
            self.number += request[0] != Op.STATUS
            tick = self.board.write(command.encode(), at) + OBEYED
            self.commands.append((tick + QUEUED * (request[0] == Op.TRIALS), command))

    def load(self, program, change_points, granted=100):
        setup = program.commands(CLOCK_HZ, seed=7, log_bytes=self.log_bytes)
        self.send((Op.RESET,), *setup, *trial_commands(change_points), (Op.FINISH,), (Op.GRANT, 0, granted))
        assert self.commands[-1][0] < FIRST_PULSE

    def pulse(self, tick, name):
        if name not in self.board.pulses[tick]:
            self.board.pulses[tick].append(name)
            self.pulses.append((tick + ticks.SYNCHRONISER, name))

    def run(self, until):
        """Gives the frames, once both have sent the same. The model's link is as quick as the board's."""
        self.send((Op.STATUS, 77), at=until)
        self.board.run_until(until + 400)

        def at(name):
            return np.array(sorted(tick for tick, one in self.pulses if one == name), np.int64)

        pulses = Pulses(heralds=at("herald"), triggers=at("trigger"), clicks=[Clicks.certain(at(d)) for d in DETECTORS])
        nothing = Pulses(heralds=at(""), triggers=at(""), clicks=[Clicks.certain(at(""))] * 3)
        steps, frames = [(tick, None) for tick in range(97, until, 97)], []
        for tick, command in sorted(self.commands + steps, key=lambda step: step[0]):
            self.model.advance(tick, pulses, lambda words: [[(0, 0)] * 3])
            pulses = nothing
            frames += filter(None, [command and self.model.obey(command), *iter(self.model.next_frame, None)])
        *data, status = self.board.frames()
        assert data == frames[:-1]
        ours, theirs = (unpack(STATUS, int.from_bytes(one.payload, "little")) for one in (status, frames[-1]))
        # The gateware takes its snapshot a few ticks after the command.
        assert 0 < ours.pop("clock") - theirs.pop("clock") < 10
        assert ours == theirs
        self.status = ours
        return data


def crowd(pair, rng, start, end, *, delays=(2, 2, 2), gap=14):
    """Heralds at any distance, with clicks in, at the edges of and outside their windows."""
    tick = start
    while (tick := tick + 1 + int(rng.expovariate(1 / gap))) < end:
        pair.pulse(tick, "herald")
        for name, delay, chance in zip(DETECTORS, delays, (0.55, 0.17, 0.3), strict=True):
            if rng.random() < chance:
                pair.pulse(tick + delay + rng.choice([-2, -1, -1, 0, 0, 1, 1, 2]), name)


def read(program, frames, change_points):
    log = log_of(frames)
    whole = log[: whole_trials(log)]
    return LogReader(program, "board").read(whole, np.array(change_points[: sum(byte >= 0xC0 for byte in whole)]))


def assert_follows_the_policy(heralds, program):
    two_outcomes, fixed_levels = program.two_outcomes, program.fixed_levels
    for trial, named in enumerate(heralds.named_a_change):
        paper = Policy(overlap=0.5, strengths=[1] * len(program.high_words), confirm=program.confirm)
        for at in np.flatnonzero((heralds.trial == trial) & heralds.counts):
            level = fixed_levels[paper.position - 1] if fixed_levels else paper.armed
            assert (paper.done, paper.position, level) == (False, heralds.position[at], heralds.armed[at])
            means_phi = two_outcomes and level and heralds.outcome[at] == 0
            paper.observe(1 if means_phi else int(heralds.outcome[at]))
        assert (paper.done, paper.verdict is not None) == (True, named)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "delays"),
    [
        ({}, (2, 2, 2)),
        ({"retry": True, "kept_shares": (0.7, 1, 0.5)}, (-3, 0, 40)),
        ({"retry": True, "window_ns": 4400, "settling_s": 0}, (1, 3, 2.5)),
        ({"external": True}, (0, 0, 0)),
        ({"two_outcomes": True}, (2, 2, 2)),
        ({"two_outcomes": True, "fixed_levels": [j % 3 != 1 for j in range(N - 1)]}, (2, 2, 2)),
    ],
)
def test_random_clicks_give_the_policys_verdicts_and_the_models_bytes(changes, delays):
    program = replace(PROGRAM, delays_ns={name: 1e3 * d for name, d in zip(DETECTORS, delays, strict=True)}, **changes)
    rng, pair = random.Random(1), Pair()
    change_points = [rng.randint(1, N) for _ in range(16 if program.retry else 40)]
    if program.external:
        # A trigger that cuts a trial short starts none, so 90 random ones may start only every third.
        change_points = [0] * 30
    pair.load(program, change_points)
    end = 9000 if program.retry else 7000
    crowd(pair, rng, FIRST_PULSE, end, delays=[int(delay) for delay in delays])
    for tick in rng.sample(range(FIRST_PULSE, end), 90) if program.external else ():
        pair.pulse(tick, "trigger")
    heralds = read(program, pair.run(end + 1600), change_points)
    assert (len(heralds.named_a_change), pair.status["ignored"] > 20) == (len(change_points), True)
    assert set(heralds.outcome) >= {0, 1, 2, 3, 4} | ({5, 7} if "kept_shares" in changes else set())
    assert_follows_the_policy(heralds, program)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"retry": True, "kept_shares": (0.7, 1, 0.5)},
        {"external": True},
        {"two_outcomes": True},
        {"two_outcomes": True, "fixed_levels": [j % 2 == 0 for j in range(9)]},
    ],
)
def test_so_they_do_with_a_random_confirmation(changes):
    rng, pair = random.Random(str(changes)), Pair()
    high_words = [(4000, 2000 + position, 3000 - position) for position in range(9)]
    program = replace(PROGRAM, high_words=high_words, confirm=rng.randint(1, 4), **changes)
    change_points = [0 if program.external else rng.randint(1, 10) for _ in range(6 if program.retry else 16)]
    pair.load(program, change_points)
    crowd(pair, rng, FIRST_PULSE, 9000)
    for tick in range(FIRST_PULSE, 9000, 130) if program.external else ():
        pair.pulse(tick, "trigger")
    frames = pair.run(10_000)
    heralds = read(program, frames, change_points)
    assert len(heralds.named_a_change) == len(change_points)
    assert_follows_the_policy(heralds, program)
    with pytest.raises(InstrumentError, match="not ended a trial as the policy does"):
        read(replace(program, confirm=0), frames, change_points)


def test_the_reader_refuses_a_verdict_that_rests_on_a_0_within_a_wait():
    program = replace(PROGRAM, low_words=(0, 0, 0), high_words=[(0, 0, 0)] * 2, confirm=1)
    phi_then_zero, reader = bytes([0b1001, 0]), LogReader(program, "board")
    assert reader.read(phi_then_zero + b"\xc0\x80\x80", np.array([3])).position.tolist() == [1, 2]
    with pytest.raises(InstrumentError, match="not ended a trial as the policy does"):
        reader.read(phi_then_zero + b"\xc1\x80\x80", np.array([3]))


@pytest.mark.slow
def test_a_window_holds_its_edges_and_nothing_beyond():
    """With a delay of 2 ticks and a window of 2.5, the clicks 1, 2 and 3 ticks after the herald count."""
    pair, program = Pair(), replace(PROGRAM, high_words=PROGRAM.high_words[:1])
    pair.load(program, [1] * 7)
    for index in range(7):
        pair.pulse(FIRST_PULSE + 60 * index, "herald")
        pair.pulse(FIRST_PULSE + 60 * index + index - 1, "phi")
    outcomes = read(program, pair.run(1400), [1] * 7).outcome.tolist()
    assert outcomes == [Outcome.LOST] * 2 + [Outcome.PHI] * 3 + [Outcome.LOST] * 2


@pytest.mark.slow
def test_the_latency_and_the_settling_time_at_the_pins():
    pair, program = Pair(), replace(PROGRAM, settling_s=20e-6)
    pair.load(program, [N])
    # The first click opens its window. Heralds then come in every other tick, and only a late one has a click.
    pair.pulse(FIRST_PULSE, "herald")
    pair.pulse(FIRST_PULSE + 1, "inconclusive")
    for tick in range(FIRST_PULSE + 4, FIRST_PULSE + 200, 2):
        pair.pulse(tick, "herald")
        pair.pulse(tick + 1, "zero")
    pair.run(1200)
    (unarmed_at, unarmed), (armed_at, armed) = pair.board.history[2:4]
    assert unarmed == pack(PINS, dac1=100, dac2=200, dac3=300, armed=0, changed=0)
    assert armed == pack(PINS, dac1=100, dac2=2003, dac3=2997, armed=1, changed=0)
    assert unarmed_at - (FIRST_PULSE + 1) == ticks.latency_ticks(3) == 7
    # The herald that armed it again came a tick before its click.
    assert 20 <= (armed_at - 7 - 1) - unarmed_at <= 30


@pytest.mark.slow
@pytest.mark.parametrize("retry", [False, True])
def test_a_full_log_makes_it_wait_and_loses_nothing(retry):
    rng, pair, program = random.Random(2), Pair(log_bytes=272), replace(PROGRAM, retry=retry)
    change_points = [rng.randint(1, N) for _ in range(44 if retry else 52)]
    pair.load(program, change_points, granted=0)
    crowd(pair, rng, FIRST_PULSE, 8000, gap=8)
    pair.send((Op.GRANT, 0, 100), at=8100)
    crowd(pair, rng, 9500, 13_000 + 2000 * retry, gap=8)
    heralds = read(program, pair.run(14_500 + 2000 * retry), change_points)
    assert (len(heralds.named_a_change), pair.status["paused"] > 50) == (len(change_points), True)
    assert_follows_the_policy(heralds, program)


@pytest.mark.slow
def test_a_gate_gives_the_tick_of_every_click():
    rng, pair = random.Random(3), Pair()
    pair.send((Op.RESET,), (Op.GRANT, 0, 100), (Op.GATE, 0, 2))
    opened = pair.commands[-1][0]
    crowd(pair, rng, 5, 8500, gap=90)
    for tick in (opened + 4093, opened + 4094, opened + 4095):
        pair.pulse(tick, "phi")
    tags = read_tags(log_of(pair.run(9500)), CLOCK_HZ)
    numbers = {name: number for number, name in enumerate(("herald", *DETECTORS), start=1)}
    expected = sorted((tick - opened, numbers[name]) for tick, name in pair.pulses if 0 <= tick - opened < 8192)
    assert list(zip((tags.times_ps // 10**6).tolist(), tags.channels.tolist(), strict=True)) == expected


def status_of(board):
    assert board.frames()[-1].kind == Kind.STATUS
    return unpack(STATUS, int.from_bytes(board.frames()[-1].payload, "little"))


def test_after_a_damaged_command_no_later_one_is_obeyed():
    board = Board()
    reset, first, damaged, later = (one.encode() for one in numbered([(Op.OUTPUT, 0, value) for value in (1, 2, 3)]))
    board.write(reset + first + damaged[:6] + b"\x01" + damaged[7:] + later + Command(0, Op.STATUS).encode())
    board.run_until(400)
    assert (status_of(board)["pins"], status_of(board)["next_number"]) == (1, 2)


def test_the_outputs_are_at_0_v_from_the_start_after_a_reset_and_when_the_pc_falls_silent():
    board, commands = Board(silence_s=300e-6), numbered([(Op.OUTPUT, 0, 5), (Op.OUTPUT, 0, 6)])
    # Before the first RESET nothing is obeyed.
    board.write(Command(0, Op.OUTPUT, 0, 9).encode())
    for command in (*commands[:2], *commands[:2]):
        last = board.write(command.encode())
    board.write(commands[2].encode() + Command(0, Op.STATUS).encode(), at=last + 400)
    board.run_until(last + 800)
    assert [pins for _, pins in board.history] == [SAFE, 5, SAFE, 5, SAFE]
    assert (board.history[-1][0] - last, status_of(board)["tripped"]) == (pytest.approx(300, abs=8), 1)


def test_the_policy_has_no_wire_to_the_change_point():
    module = policy.Policy()
    Fragment.get(module, None)
    wires = {name for name in vars(module) if not name.startswith("_")}
    inputs, outputs = (
        {"last_position", "confirm", "begin", "observe", "saw_zero", "saw_phi"},
        {"armed", "next_photon", "done", "names_a_change"},
    )
    assert wires == inputs | outputs
