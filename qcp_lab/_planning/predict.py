"""What to expect before any photon is measured."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

import qcp_protocols as qp
from qcp_protocols import InputError
from qcp_protocols.arrays import Floats
from qcp_protocols.optics import LAYOUTS
from qcp_protocols.theory import NO_TILT

from .._config.loading import ConfigLike, load_config
from .._config.protocol import Point
from .brightness import TOO_DIM, Brightness, brightness_of
from .design import Design, best_of, builds_of, choices, comparable, contenders, visibility_needed
from .efficiencies import efficiency_shifts
from .guards import wrong_share
from .imperfections import limiting_part, wrong_causes
from .plan import Plan, named_rates
from .precision import variance_of_one_trial
from .setup import Setup, load_setup
from .tuning import tuned_control


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """The exact prediction at one overlap. Arrays run over the position, or the change point, from 1."""

    n: int
    overlap: float
    strategy: str
    feed_forward: bool
    layout: str
    zero_port: str
    guard: int | None
    balance_detectors: bool
    change_point: str | int
    strengths: Floats = field(repr=False)
    efficiencies: Floats = field(repr=False)
    """D(k) on this bench."""
    wrong_probabilities: Floats = field(repr=False)
    global_efficiencies: Floats = field(repr=False)
    success_probability: float
    wrong_probability: float
    inconclusive_probability: float
    wrong_share: float
    """The wrong verdicts among all verdicts."""
    ideal_success_probability: float
    global_bound: float | None
    """None where the change points are not uniform, since the bound is for uniform ones."""
    best_control: float | None
    """The highest P_s of a perfect bench with no feed-forward. None likewise."""
    trials_for_5_sigma: int | None = None
    """In a sweep with a control: the trials in each of the two runs at which the `advantage` should reach 5σ."""
    overlap_predicted: float
    """What this bench prepares, with its retardance error and its dial."""
    post_selected: bool
    post_selection: list[str]
    """Each way in which photons will be discarded."""
    balanced: dict[str, float] | None
    """Where any are: the `success_probability` and `wrong_probability` with balanced detectors."""
    layouts: dict[str, dict[str, float]]
    """The same two for these parts in each layout, with its usual port, balanced detectors and no guard."""
    choices: list[Design]
    """Each layout and port, without a guard and with one."""
    wrong_causes: dict[str, float]
    """The wrong rate that each imperfection would give alone, largest first."""
    limiting_part: str | None
    """The one part that gives most of them. None where none gives any."""
    never_named: list[int]
    """The change points that this strategy cannot name, even on a perfect bench, though it names others."""
    max_wrong_share: float
    """As asked for, or else `protocol.max_wrong_share`."""
    visibility_needed: float | None
    """For the config's own design to stay within that share. None where no visibility would do."""
    phase_error_allowed_deg: float | None
    """The steady phase error that brings the bench's own visibility down to that. None where it is too low already."""
    recommended: Design | None
    """The highest P_s within that share: of all designs if a share was asked for, and else of the `choices`."""
    error: float
    trials_needed: int
    """For a 95 % interval of ± `error` on P_s."""
    calibration: str | None
    confirm: int = 0
    """So many photons after its φ, a verdict comes."""
    tilt_deg: dict[str, float] = field(default_factory=NO_TILT._asdict)
    tuned: list[str] = field(default_factory=list)
    """Which of `guard`, `confirm` and `tilt_deg` were chosen for the highest `score`."""
    wrong_costs: float | None = None
    score: float | None = None
    """P_s − `wrong_costs` · wrong rate."""
    untuned_score: float | None = None
    """Where anything was tuned: the score of the same model by the paper's rule, with no tilt."""
    advantage: float | None = None
    """Over the control of a sweep: in score if that is tuned, and else in P_s. Both are balanced where they can be."""
    advantage_if_fully_tuned: float | None = None
    """The advantage at equal error, over a control whose tuning no key of the config has fixed."""
    brightness: Brightness | None = None
    """Where there is no herald: how bright the laser should be."""

    def to_json(self) -> dict[str, Any]:
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in asdict(self).items()
        }


def predict(
    config: ConfigLike, *, n: Sequence[int] | None = None, error: float = 0.01, max_wrong_share: float | None = None
) -> list[Prediction]:
    """One prediction for each run of the config, from its calibration where it has one.

    A list for `n` takes the place of the config's.
    With `max_wrong_share`, every layout, port and guard is tried, and `recommended` is the one with the highest P_s
    whose share of wrong verdicts, wrong / (right + wrong), is no more than that.
    """
    if max_wrong_share is not None and not 0 <= max_wrong_share < 1:
        raise InputError(
            f"The wrong share is {max_wrong_share:g}, but it must be at least 0 and below 1. For 2 %, give 0.02."
        )
    setup = load_setup(load_config(config, None if n is None else {"protocol.n": np.atleast_1d(n).tolist()}))
    points = setup.config.protocol.points
    return [_prediction(setup, point, error, max_wrong_share) for point in points]


def _advantage(setup: Setup, point: Point) -> dict[str, Any]:
    """The fields on the pair that this run is part of. A control is chosen for uniform change points."""
    pair = [point._replace(feed_forward=flag) for flag in (True, False)]
    if not set(pair) <= set(setup.config.protocol.points) or isinstance(setup.config.run.change_point, int):
        return {}
    run, control = map(setup.plan, pair)
    cost = control.wrong_costs if control.strategy.tuned else 0.0
    advantage = float(np.subtract(comparable(run).rates(), comparable(control).rates()) @ [1.0, -cost])
    shifts = efficiency_shifts(run, run.prior, cost) - efficiency_shifts(control, run.prior, cost)
    allowed = (max(advantage, 0.0) / 5) ** 2 - (float(shifts @ shifts) if run.post_selects else 0.0)
    variance = variance_of_one_trial(run, cost) + variance_of_one_trial(control, cost)
    rival = tuned_control(control) if point.feed_forward else None
    return {
        "advantage": advantage,
        "advantage_if_fully_tuned": comparable(run).score - rival.score if rival else None,
        # No number of trials will do where the control is as good, or the efficiencies too unsure.
        "trials_for_5_sigma": math.ceil(variance / allowed) if allowed > 1e-20 else None,
    }


def _prediction(setup: Setup, point: Point, error: float, asked_share: float | None) -> Prediction:
    """The one place that fills a `Prediction`."""
    plan = setup.plan(point)
    plain = plan.on(plan.model).with_guard(None).with_confirm(0).with_tilt(NO_TILT)
    success, wrong = plan.rates()
    calibration, is_fixed = setup.calibration, isinstance(plan.change_point, int)
    builds = builds_of(plan, calibration.errors_in_force(setup.configured) if calibration else {})
    designs = choices(builds)
    share = setup.config.protocol.max_wrong_share if asked_share is None else asked_share
    usual = [d for d in designs if d.guard is None and d.zero_port == LAYOUTS[d.layout].usual_zero_port]
    by_layout = {d.layout: named_rates(d.success_probability, d.wrong_probability) for d in usual}
    needed, visibility = visibility_needed(plan, share), plan.model.visibility
    has_room = needed is not None and visibility > 0 and visibility >= needed
    brightness = None if plan.model.heralded else brightness_of(plan, setup.config.instruments.detector)
    limiting = TOO_DIM if brightness and brightness.too_dim else limiting_part(plan) if wrong else None
    return Prediction(
        n=plan.n,
        overlap=plan.overlap,
        strategy=plan.strategy.name,
        feed_forward=plan.feed_forward,
        layout=plan.model.layout,
        zero_port=str(plan.model.zero_port),
        guard=plan.guard,
        balance_detectors=plan.thins,
        change_point=plan.change_point,
        strengths=plan.strengths,
        efficiencies=plan.predicted.right,
        wrong_probabilities=plan.predicted.wrong,
        global_efficiencies=plan.global_efficiencies,
        success_probability=success,
        wrong_probability=wrong,
        inconclusive_probability=max(1 - success - wrong, 0.0),
        wrong_share=wrong_share(success, wrong),
        ideal_success_probability=plan.rates(plan.ideal)[0],
        global_bound=None if is_fixed else float(plan.global_efficiencies.mean()),
        best_control=None if is_fixed else qp.best_control(n=plan.hypotheses, overlap=plan.overlap),
        overlap_predicted=plan.overlap if plan.change_point == "external" else plan.prepared_overlap,
        post_selected=plan.post_selects,
        post_selection=list(_post_selection(plan)),
        balanced=named_rates(*plan.balanced().rates()) if plan.post_selects else None,
        layouts={layout: by_layout[layout] for layout in LAYOUTS if layout in by_layout},
        choices=designs,
        wrong_causes=wrong_causes(plan) if wrong else {},
        limiting_part=limiting,
        never_named=plan.never_named,
        max_wrong_share=share,
        visibility_needed=needed,
        phase_error_allowed_deg=math.degrees(math.acos((needed or 0.0) / visibility)) if has_room else None,
        recommended=best_of(designs if asked_share is None else contenders(builds, share), share),
        error=error,
        trials_needed=qp.trials_needed(success_probability=success, error=error),
        calibration=calibration.describe(setup.configured) if calibration else None,
        confirm=plan.confirm,
        tilt_deg=plan.strategy.tilt._asdict(),
        tuned=list(plan.strategy.tuned),
        wrong_costs=plan.wrong_costs,
        score=plan.score,
        untuned_score=plain.score if plan.strategy.tuned else None,
        brightness=brightness,
        **_advantage(setup, point),
    )


def _post_selection(plan: Plan) -> Iterator[str]:
    if not plan.model.heralded:
        yield "without a herald, only photons that give a click are seen"
    elif plan.retries:
        yield "a herald with no click, or several, is measured again (run.lost_photon: retry)"
    if plan.thins:
        yield "some clicks of the better detectors are discarded (run.balance_detectors)"
