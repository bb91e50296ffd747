"""One trial with a hidden change point, for someone to watch. It enters no run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qcp_drivers import InstrumentError
from qcp_drivers.bench import GivesTotals
from qcp_protocols import InputError
from qcp_protocols.theory import LOST, NAMES_IT

from .._config.loading import ConfigLike
from .._lab.lab import open_lab
from .._lab.owner import Owner
from .._lab.program import Program
from .._planning.plan import Plan
from .._planning.setup import load_setup
from .._procedures.lock import PhaseLock
from .._procedures.turns import with_checked_turns
from .._reading.analyze import analyze
from .._rig.mock import mock_bench
from .block import MAX_RETRIES, no_click
from .change_points import ChangePoints
from .views import as_the_policy_sees

_LONGEST = 300


@dataclass(frozen=True, kw_only=True)
class Photon:
    bit: int
    strength: float
    angles_deg: dict[str, float]
    """Of the elements that measure."""
    outcome: int
    bit_after: int | None
    """None where the trial ends."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """It is published anew after each photon."""

    plan: Plan
    source: str
    """Where its outcomes come from."""
    simulated: bool
    rates: tuple[float, float]
    """The P_s and the wrong rate of such trials."""
    classical: bool = False
    change_point: int = 0
    photons: tuple[Photon, ...] = ()
    verdict: int | None = None
    """None until it is over, and 0 where it gives none."""


def play_with(owner: Owner, config: ConfigLike) -> Trial:
    """On the config's instruments or its mock. No seed enters, or every trial would be the same."""
    setup, rng = load_setup(config), np.random.default_rng()
    plan = _playable(setup.plan())
    plan.refuse_if_endless()
    program = Program(setup, plan)
    with open_lab(setup, owner) as lab:
        if changes := lab.changed_devices():
            raise InstrumentError(changes[0])
        if lab.rig is None:
            lab.simulate(mock_bench(setup, plan, rng))
        lab.connect(program.every_setting())
        if setup.config.run.lock_every_s:
            lab.keeper = PhaseLock(lab, setup)
        bench = as_the_policy_sees(with_checked_turns(lab, [setup]), program, rng)

        def measure(setting: int, state: int) -> int:
            bench.configure(program.settings[state][setting])
            for attempt in range(MAX_RETRIES):
                lab.stop.check()
                outcome = bench.another_event() if attempt else bench.event()
                if outcome < LOST or plan.lost_photon != "retry":
                    return outcome
            raise no_click()

        source = "This trial is on the open bench." if lab.rig else "This trial is on the mock."
        if lab.detector(GivesTotals):
            source += " Its counter gives only totals, so each outcome is drawn from the counts of a short time."
        if lab.rig and setup.by_hand:
            source += " Whoever turns prepare sees the change."
        return _play(Trial(plan=plan, source=source, simulated=lab.simulated, rates=plan.rates()), measure, owner, rng)


def play_from_readings(owner: Owner, config: ConfigLike, sheet: Path) -> Trial:
    """With outcomes drawn from the sheet's response, for the longest string of the config."""
    result = max(analyze(sheet, config=config).readings, key=lambda one: (one.feed_forward, one.n))
    rng, rates = np.random.default_rng(), (result.success.calculated, result.wrong_rate.calculated)
    source = f"The outcomes are drawn at random from the shares in {sheet.name}."
    if result.classical:
        source += " Those are powers, so this is a classical analogue."
    trial = Trial(plan=_playable(result._plan), source=source, simulated=True, rates=rates, classical=result.classical)
    return _play(
        trial, lambda setting, state: int(rng.multinomial(1, result._response[setting, state]).argmax()), owner, rng
    )


def _playable(plan: Plan) -> Plan:
    if plan.change_point == "external":
        raise InputError("To play a trial, qcp-lab must set the states. This config's source is external.")
    if plan.n > _LONGEST:
        raise InputError(f"A string of {plan.n:,} is too long to watch. Set protocol.n to {_LONGEST} or less.")
    return plan


def _play(trial: Trial, measure: Callable[[int, int], int], owner: Owner, rng: np.random.Generator) -> Trial:
    plan, machine, rule = trial.plan, trial.plan.machine, trial.plan.machine.rule
    (drawn,) = ChangePoints(plan, int(rng.integers(2**63)), 0).chunks(range(1, 2))
    trial, memory = replace(trial, change_point=int(drawn[0])), rule.start
    owner.publish(trial)
    for position in range(1, plan.hypotheses):
        bit = int(rule.choice[memory])
        setting = int(machine.settings[position, bit])
        outcome = measure(setting, int(position >= trial.change_point))
        memory = int(rule.after[memory, outcome])
        photon = Photon(
            bit=bit,
            strength=float(plan.strategy.strengths[setting]),
            angles_deg={name: float(one[setting, 0]) for name, one in plan.angles_deg.items() if name != "prepare"},
            outcome=outcome,
            bit_after=None if memory >= NAMES_IT else int(rule.choice[memory]),
        )
        trial = replace(trial, photons=(*trial.photons, photon))
        owner.publish(trial)
        if photon.bit_after is None:
            break
    outcomes = np.array([photon.outcome for photon in trial.photons], np.uint8)
    positions = np.arange(1, len(outcomes) + 1)
    verdict = machine.replay(positions, outcomes, rule.memories(positions, outcomes)).verdict[0]
    trial = replace(trial, verdict=int(verdict))
    owner.publish(trial)
    return trial
