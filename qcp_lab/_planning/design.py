"""Which layout, port and guard keep the verdicts exact on a bench, and what stands in their way."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import qcp_protocols as qp
from qcp_protocols.optics import LAYOUTS, PORTS, BenchModel, Layout, LayoutName, ZeroPort
from qcp_protocols.theory import CLICK_OF, NO_TILT

from .._config.fields import BY_DETECTOR
from .contrast import can_be_calibrated
from .guards import possible_guards, wrong_share
from .plan import Plan

NEVER_AT_TWO = (
    "The projective strategy never names a change at k = 2: a first photon in |0⟩ always gives I, which leaves the "
    "second unarmed."
)
A_CONTROL = (
    "This is a control: its strengths are fixed in advance. It is never guarded unless tuning finds that it pays, "
    "since the run's guard would only weaken it."
)
GAPS_OF_A_CONTROL = "Some change points are never named by the control, whatever its outcomes."
_GUARD_COST = 0.02
_MARGIN_SIGMAS = 2
# In longer strings a guard costs the same share of P_s.
_N_TO_CHOOSE_A_GUARD = 500
_SAME_DECIMALS = 12
_BALANCING = {"run.lost_photon": "retry", "run.balance_detectors": True}
_VISIBILITY_DECIMALS = 4


@dataclass(frozen=True, kw_only=True)
class Design:
    """One way to build and score the experiment with the same parts, and what it would give."""

    layout: str
    zero_port: str
    guard: int | None
    balance_detectors: bool
    """Whether these figures take `run.balance_detectors`."""
    success_probability: float
    wrong_probability: float
    wrong_share: float
    """The wrong verdicts among all verdicts."""
    wrong_share_error: float | None
    """One standard deviation, from the errors of a calibration."""
    strategy: str
    can_be_calibrated: bool
    """False where `calibrate` would refuse such a bench. That design is never recommended."""
    keys: dict[str, Any]
    """The config keys that give it, as dotted names."""


@dataclass(frozen=True)
class Build:
    """A plan in one layout and with one port."""

    plan: Plan
    shifted: list[Plan]
    """The same with each calibrated quantity in turn one standard deviation worse."""
    keys: dict[str, Any]
    can_be_calibrated: bool


def comparable(plan: Plan) -> Plan:
    """Unequal detectors would favour whichever design leans on the best one, so they are balanced where they can be."""
    return plan.balanced() if plan.post_selects and plan.change_point != "external" else plan


def builds_of(plan: Plan, errors: Mapping[str, float]) -> list[Build]:
    """In each layout and with each port, the plan's own first. `errors` are those of the model's parameters.

    All come from the model. A measured response for one alone would let its counting noise decide the ranking.
    """
    model = plan.model
    worse = [
        model.changed({name: model.value(name) + (-error if name == "visibility" else error)})
        for name, error in errors.items()
        if name.startswith(("visibility", "leakage"))
    ]
    # A bench without an interferometer says nothing of how good one would be, and at c = 0 only that kind works.
    layouts = [name for name in get_args(LayoutName) if (model.optics.arm if LAYOUTS[name].arm else plan.overlap)]
    found = []
    for way in sorted(itertools.product(layouts, PORTS), key=lambda way: way != (model.layout, model.zero_port)):
        fitting = _with_a_strategy_for(plan, LAYOUTS[way[0]])
        nominal, *shifted = (comparable(fitting.on(rebuilt(one, *way))) for one in (model, *worse))
        found.append(Build(nominal, shifted, _changed_keys(plan, nominal), can_be_calibrated(nominal.model)))
    return found


def _with_a_strategy_for(plan: Plan, layout: Layout) -> Plan:
    """An interferometer makes every strength."""
    if layout is plan.model.optics:
        return plan
    # In another layout the same tilt would do something else.
    plan = plan.with_tilt(NO_TILT)
    return plan if layout.arm else plan.with_strategy(layout.usual_strategy)


def _changed_keys(plan: Plan, new: Plan) -> dict[str, Any]:
    keys: dict[str, Any] = {"bench.layout": new.model.layout, "bench.zero_port": new.model.zero_port}
    if new.strategy.name != plan.strategy.name:
        keys["protocol.strategy"] = new.strategy.name
    if plan.strategy.tuned:
        keys |= {"protocol.tune": False, "protocol.confirm": new.confirm}
    if any(plan.strategy.tilt):
        keys["protocol.tilt_deg"] = new.strategy.tilt._asdict()
    for group in (*BY_DETECTOR, "offsets_deg", "retardance_error_deg", "modulators"):
        before, after = getattr(plan.model, group), getattr(new.model, group)
        if set(before) != set(after):
            keys[f"bench.{group}"] = dict(after) if isinstance(after, Mapping) else list(after)
    return keys


def rebuilt(model: BenchModel, layout: LayoutName, zero_port: ZeroPort | None) -> BenchModel:
    """The same parts in another design. What is in the interferometer stays there, and a new `input` is perfect."""
    if layout == model.layout:
        return replace(model, zero_port=zero_port)
    old, new = model.optics, LAYOUTS[layout]
    new_names = {name: name for name in old.elements if name in new.elements}
    if old.arm and new.arm:
        new_names[old.arm] = new.arm

    new_names |= {was: name for was in old.detectors for name in new.detectors if CLICK_OF[was] == CLICK_OF[name]}

    def moved(values: Mapping[str, float]) -> Any:
        return {new_names[name]: value for name, value in values.items() if name in new_names}

    return replace(
        model,
        layout=layout,
        zero_port=zero_port,
        **{group: moved(getattr(model, group)) for group in (*BY_DETECTOR, "offsets_deg", "retardance_error_deg")},
        modulators=tuple(new_names[name] for name in model.modulators if name in new_names),
    )


def design_of(build: Build, guard: int | None) -> Design:
    plan = build.plan
    right, wrong = plan.with_guard(guard).rates()
    shifts = [wrong_share(*one.with_guard(guard).rates()) - wrong_share(right, wrong) for one in build.shifted]
    return Design(
        layout=plan.model.layout,
        zero_port=str(plan.model.zero_port),
        guard=guard,
        balance_detectors=plan.thins,
        success_probability=right,
        wrong_probability=wrong,
        wrong_share=wrong_share(right, wrong),
        wrong_share_error=math.hypot(*shifts) if shifts else None,
        strategy=plan.strategy.name,
        can_be_calibrated=build.can_be_calibrated,
        keys=build.keys | {"protocol.guard": guard} | (_BALANCING if plan.thins else {}),
    )


def choices(builds: Sequence[Build]) -> list[Design]:
    """Each build without a guard. Where any errs, each also with a guard that costs little, and with the plan's own."""
    unguarded = [design_of(build, None) for build in builds]
    guards = {builds[0].plan.guard}
    if any(design.wrong_probability for design in unguarded):
        guards.add(_cheap_guard(builds[0].plan))
    found = []
    for build, plain in zip(builds, unguarded, strict=True):
        found += [plain, *(design_of(build, guard) for guard in sorted(filter(None, guards), reverse=True))]
    return found


def _cheap_guard(plan: Plan) -> int | None:
    """The strictest that costs a perfect bench no more than 2 % of its P_s."""
    strengths, guards = plan.strengths[-_N_TO_CHOOSE_A_GUARD:], possible_guards(plan)

    def success(guard: int | None) -> float:
        return qp.ideal_verdicts(overlap=plan.overlap, strengths=strengths, guard=guard).success_probability

    index = bisect.bisect_left(guards, (1 - _GUARD_COST) * success(None), key=success)
    return guards[index] if index < len(guards) else None


def _highest_share(design: Design) -> float:
    return design.wrong_share + _MARGIN_SIGMAS * (design.wrong_share_error or 0.0)


def best_of(designs: Iterable[Design], max_wrong_share: float) -> Design | None:
    """The highest P_s that is safely within that share. Of equals, the one that errs least, and then the first."""
    return max(
        (design for design in designs if design.can_be_calibrated and _highest_share(design) <= max_wrong_share),
        key=lambda d: (round(d.success_probability, _SAME_DECIMALS), -round(d.wrong_probability, _SAME_DECIMALS)),
        default=None,
    )


def contenders(builds: Sequence[Build], max_wrong_share: float) -> Iterator[Design]:
    """Every design that could be the best within that share."""
    for build in builds:
        unguarded = design_of(build, None)
        yield unguarded
        for guard in possible_guards(build.plan) if unguarded.wrong_probability else ():
            design = design_of(build, guard)
            yield design
            # A laxer guard adds wrong verdicts, and can add no more right ones than there are without any.
            if wrong_share(unguarded.success_probability, design.wrong_probability) > max_wrong_share:
                break


def visibility_needed(plan: Plan, max_wrong_share: float) -> float | None:
    """The least V·cos δ that keeps the wrong share within this, with all else as it is. None where 1 is too little."""
    steps = 10**_VISIBILITY_DECIMALS
    if plan.model.optics.arm is None:
        return None

    def is_enough(step: int) -> bool:
        model = replace(plan.model, visibility=step / steps, phase_error_deg=0.0)
        return wrong_share(*plan.on(model).rates()) <= max_wrong_share

    return bisect.bisect_left(range(steps), True, key=is_enough) / steps if is_enough(steps) else None
