"""How much the one bit gains over a control. docs/advantage.md gives the method."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any

import qcp_protocols as qp

from .._config.protocol import usual_wrong_costs
from .._files.words import listed, percent
from .._planning.design import comparable
from .._planning.tuning import TunedControl, tuned_control
from .._storage.reader import logs_kept_open
from .answer import kind_text
from .balanced import BalancedRate
from .difference import Difference, Shown, differences, leading_rates, took_turns
from .finding import Finding, finding, paragraph
from .numbers import Rate
from .pooling import conditions, points_of, runs_in
from .result import RunResult, analysis_of, plain_fields
from .runs import Labels, Runs, as_runs

_OTHER_OVERLAP, _COSTLY_GUARD, _PROOF_SIGMAS = 4.0, 0.05, 5.0
_NO_GAIN = 2.5e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class Advantage(Difference):
    """The P_s of a run or a pool, less that of its control. Where photons were discarded, all rates are balanced."""

    run: Shown = field(repr=False)
    control: Shown = field(repr=False)
    run_ids: list[int | None]
    control_ids: list[int | None]
    simulated: bool
    n: int
    overlap: float
    strategy: str
    control_strategy: str
    balanced: bool
    success: float
    control_success: float
    wrong_rate: float
    control_wrong_rate: float
    interleaved: bool
    best_control: float | None
    """The P_s of the best control on a perfect bench."""
    wrong_costs: float
    """λ, by which the control was or would be tuned."""
    at_equal_error: Difference | None
    """The difference of the scores, P_s − λ · wrong rate. None unless the control was tuned."""
    tuned_control: TunedControl | None
    """What tuning is predicted to make of the control. None where it was tuned in full."""

    @property
    def leading(self) -> Difference:
        """The difference to quote: that at equal error, wherever there is one."""
        return self.at_equal_error or self

    @property
    def findings(self) -> list[Finding]:
        """The answer, and then what qualifies it."""
        found = [_answer(self), *_on_the_tuning(self)]
        found += [finding("caveat", text) for text in (*_on_the_outcome(self), *_on_the_conditions(self))]
        if self.leading.from_scatter:
            scatter = (
                "The rounds scattered by more than the counting error, so σ comes from Student's t with "
                f"{self.leading.degrees_of_freedom} degrees of freedom."
            )
            found.append(finding("detail", scatter))
        return found

    @property
    def finding(self) -> str:
        return paragraph(self.findings)

    @property
    def caveats(self) -> list[str]:
        """Without numbers, so that each can be said once for several."""
        return [one.statement for one in self.findings if one.weight == "caveat"]

    def to_json(self) -> dict[str, Any]:
        return plain_fields(self, without=["run", "control"]) | {"caveats": self.caveats, "finding": self.finding}


def advantages(results: Sequence[RunResult], *, pool: bool = False) -> list[Advantage]:
    """One for each of these runs that has a control among them. With `pool`, runs that are alike are added up first.

    A control must be like its run in everything but its strategy, on a bench that was believed to be the same. Of
    several, a tuned one comes first, then one of the same strategy, then one that took turns, then the strongest,
    then that of the run's own sweep, and then the nearest in time.
    """
    shown = [one for one in points_of(as_runs(results), pooled=pool) if _is_comparable(one)]
    found = []
    with logs_kept_open():
        for one in shown:
            controls = _of_the_other_kind(one, shown) if one.feed_forward else []
            if alike := [control for control in controls if not _unlike_in(one, control)]:
                found.append(_advantage(one, min(alike, key=partial(_rank, one))))
    return found


def on_unpaired(runs: Runs, found: Sequence[Advantage], *, pooled: bool) -> list[str]:
    """Why a run or a control is compared with nothing, where one of the other kind has its n and overlap."""
    labels, shown = Labels(runs), points_of(runs, pooled=pooled)
    used = {run for one in found for side in (one.run, one.control) for run in runs_in(side)}
    unpaired: dict[tuple[Shown, str], list[RunResult]] = {}
    for one in (one for one in shown if used.isdisjoint(runs_in(one))):
        near = _of_the_other_kind(one, shown)
        if not near:
            continue
        nearest = min(near, key=lambda other: len(_unlike_in(one, other)))
        if unlike := _unlike_in(one, nearest):
            reason = f"they differ in {listed(unlike)}"
        elif one.success.measured is not None and one.success.global_bound is None:
            reason = "a control is chosen for uniform change points, so with any others there is no advantage"
        elif not (_is_comparable(one) and _is_comparable(nearest)):
            reason = "one is excluded, off its policy, or has no P_s to compare"
        else:
            continue
        unpaired.setdefault((nearest, reason), []).extend(runs_in(one))
    said = []
    for (nearest, reason), some in unpaired.items():
        control, run = sorted([some, runs_in(nearest)], key=lambda side: side[0].feed_forward)
        said.append(f"{labels.some(run)} cannot be compared with {labels.some(control, capital=False)}: {reason}.")
    return list(dict.fromkeys(said))


def _of_the_other_kind(one: Shown, shown: Sequence[Shown]) -> list[Shown]:
    """The controls at a run's n and overlap, or the runs at a control's."""
    wanted = one.n, one.overlap, not one.feed_forward
    return [other for other in shown if (other.n, other.overlap, other.feed_forward) == wanted]


def _is_comparable(one: Shown) -> bool:
    return (
        one.success.measured is not None
        and one.success.global_bound is not None
        and (one.balanced is not None or not one.post_selected)
        and not any(run.excluded or run.feed_forward_violations for run in runs_in(one))
    )


def _unlike_in(one: Shown, control: Shown) -> list[str]:
    ours, theirs = (conditions(runs_in(side)[0]) for side in (one, control))
    models = [[analysis_of(run).plan.model for run in runs_in(side)] for side in (one, control)]
    same_bench = all(model in other for some, other in (models, models[::-1]) for model in some)
    found = [name for name in ours if ours[name] != theirs[name]] or ([] if same_bench else ["the bench as believed"])
    first, second = one.overlap_measured, control.overlap_measured
    if (
        first
        and second
        and abs(first.measured - second.measured) > _OTHER_OVERLAP * math.hypot(first.error, second.error)
    ):
        return found or ["the overlap that was measured"]
    return found


def _rank(one: Shown, control: Shown) -> tuple[float, ...]:
    """The lowest is the one to compare with."""
    ours, theirs = runs_in(one)[0], runs_in(control)[0]
    first, second = (datetime.fromisoformat(run.started).timestamp() if run.started else 0.0 for run in (ours, theirs))
    return (
        not _is_tuned(control),
        control.strategy != one.strategy and not _is_tuned(control),
        not took_turns(one, control),
        -control.success.ideal,
        analysis_of(ours).record.sweep != analysis_of(theirs).record.sweep,
        abs(first - second),
    )


def _advantage(one: Shown, control: Shown) -> Advantage:
    (ours, our_wrong), (theirs, their_wrong) = leading_rates(one), leading_rates(control)
    plan = analysis_of(runs_in(control)[0]).plan
    in_success, in_score = differences(one, control, [0.0, plan.wrong_costs])
    return Advantage(
        run=one,
        control=control,
        run_ids=[run.run_id for run in runs_in(one)],
        control_ids=[run.run_id for run in runs_in(control)],
        simulated=one.simulated,
        n=one.n,
        overlap=one.overlap,
        strategy=one.strategy,
        control_strategy=control.strategy,
        balanced=one.balanced is not None,
        success=ours.measured or 0.0,
        control_success=theirs.measured or 0.0,
        wrong_rate=our_wrong.measured or 0.0,
        control_wrong_rate=their_wrong.measured or 0.0,
        **vars(in_success),
        interleaved=bool(took_turns(one, control)),
        best_control=qp.best_control(n=plan.hypotheses, overlap=overlap_of(one)),
        wrong_costs=plan.wrong_costs,
        at_equal_error=in_score if _is_tuned(control) else None,
        tuned_control=tuned_control(plan),
    )


def _is_tuned(control: Shown) -> bool:
    return all(run.tuned for run in runs_in(control))


def overlap_of(one: Shown) -> float:
    """As it was measured, or else the nominal one."""
    return one.overlap_measured.measured if one.overlap_measured else one.overlap


def _answer(found: Advantage) -> Finding:
    kind = f"{kind_text(found.simulated)}, balanced" if found.balanced else kind_text(found.simulated)
    lead = found.leading
    size = (
        f"{lead.difference:+.4f} (95 % interval {lead.low:+.4f} to {lead.high:+.4f}, {lead.sigma:.1f}σ, "
        f"predicted {lead.predicted:+.4f})"
    )
    rates = (
        f"{found.success:.4f} with {percent(found.wrong_rate)} wrong, against {found.control_success:.4f} with "
        f"{percent(found.control_wrong_rate)} wrong"
    )
    where = f"At n = {found.n} and nominal c = {found.overlap:g}"
    if found.at_equal_error:
        return finding(
            "detail",
            f"{where}, the {kind} advantage at equal error is {size}: P_s is {rates} for the tuned control. That is "
            f"the difference in P_s − {found.wrong_costs:.3g} × wrong rate, over the best control that tuning found.",
        )
    text = f"{where}, feed-forward changes the {kind} P_s by {size} over the untuned control on this bench: {rates}."
    return finding("detail", f"{text} The best control, if perfect and never wrong, has {found.best_control:.4f}.")


def _on_the_tuning(found: Advantage) -> Iterator[Finding]:
    rival, text = found.tuned_control, ""
    if rival:
        success, wrong = leading_rates(found.run)
        ahead = success.predicted - found.wrong_costs * wrong.predicted - rival.score
        text = (
            f" A fully tuned control is predicted to reach P_s {rival.success_probability:.4f} with "
            f"{percent(rival.wrong_probability)} wrong. Over that, this run's advantage at equal error is predicted "
            f"to be {ahead:+.4f}."
        )
    if found.at_equal_error is None:
        is_rescored = any(analysis_of(run).record.confirm_chosen_after_run for run in runs_in(found.control))
        statement = "The control was not tuned, so this is not a comparison at equal error: set protocol.tune."
        if is_rescored:
            statement = "The control was not tuned for this confirmation, so this is not a comparison at equal error."
        yield finding("caveat", statement + text, statement)
        yield from (finding("caveat", caveat) for caveat in _on_an_untuned_control(found))
    elif rival and rival.gain > max(found.at_equal_error.error / 4, _NO_GAIN):
        statement = "The config fixed some of the control's tuning, so the advantage is flattered."
        yield finding("caveat", statement + text, statement)
    if found.at_equal_error and found.wrong_costs < 0.99 * usual_wrong_costs(found.overlap):
        yield finding("caveat", "protocol.wrong_costs is so low that a control which guesses may score more.")


def _on_the_outcome(found: Advantage) -> Iterator[str]:
    lead = found.leading
    if lead.sigma < _PROOF_SIGMAS < lead.difference / lead.error:
        yield "Student's t lowers the significance to below 5σ. More rounds would raise it."
    basis = " at equal error" if found.at_equal_error else ""
    if lead.high < 0:
        yield f"Feed-forward did WORSE than the control{basis}, with 95 % confidence."
    elif lead.low <= 0:
        yield f"The difference{basis} is not significant: the data neither show an advantage nor rule one out."


def _on_an_untuned_control(found: Advantage) -> Iterator[str]:
    success, wrong = leading_rates(found.run)
    if found.low > 0 and (success.high or 0.0) < (found.best_control or 0.0):
        yield "Feed-forward beats this bench's own control, but not the best one calculated for a perfect bench."
    elif found.low > 0 and (success.low or 0.0) <= (found.best_control or 0.0):
        yield (
            "Feed-forward beats this bench's own control, and ties within error with the best one calculated for a "
            "perfect bench."
        )
    if found.low > 0 and _exceeds(wrong, leading_rates(found.control)[1]):
        rate = "balanced wrong rate" if found.balanced else "wrong rate"
        yield f"Feed-forward also has a higher {rate} than the control, and allowing errors can raise P_s."
    if _better_strengths_by(runs_in(found.control)[0]) > max(found.error / 4, 1e-4):
        yield "This bench allows a better control than that one, so the advantage is flattered."
    unguarded = sum(run.unguarded.correct or 0 for run in runs_in(found.run))
    if (found.run.correct or 0) < (1 - _COSTLY_GUARD) * unguarded:
        yield f"The run's guard withheld over {percent(_COSTLY_GUARD)} of its right verdicts, and the control has none."


def _better_strengths_by(control: RunResult) -> float:
    """The P_s of the best strengths that its layout can make, less its own, on the bench as modelled."""
    plan = analysis_of(control).plan
    best = plan.with_strategy(plan.model.optics.usual_strategy)
    return comparable(best).rates()[0] - comparable(plan.unrounded()).rates()[0]


def _exceeds(one: Rate | BalancedRate, other: Rate | BalancedRate) -> bool:
    """Whether the interval of the difference lies above 0 (Newcombe). The rates' own intervals may still overlap."""
    ours, theirs = one.measured or 0.0, other.measured or 0.0
    return ours - theirs > math.hypot(ours - (one.low or 0.0), (other.high or 0.0) - theirs)


def _on_the_conditions(found: Advantage) -> Iterator[str]:
    if not found.interleaved:
        yield (
            "The run and its control did not alternate, or too seldom, so the error does not cover a drift of the "
            "bench between them."
        )
    models = [analysis_of(run).plan.model for run in [*runs_in(found.run), *runs_in(found.control)]]
    if found.balanced and not all(any(model.efficiency_error.values()) for model in models):
        yield "The detectors' efficiencies are taken as exact."
    if any(run.agrees is False for run in [*runs_in(found.run), *runs_in(found.control)]):
        yield "A run disagrees with its prediction, so the control may be weaker than it was meant to be."
