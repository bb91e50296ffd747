"""How much the one bit gains over a control. docs/advantage.md gives the method."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

import qcp_protocols as qp
from qcp_protocols.arrays import Floats

from .._files.words import listed, percent
from .._planning.design import comparable
from .._planning.efficiencies import efficiency_shifts
from .._records.ranges import tallies_by_stretch
from .._storage.reader import logs_kept_open
from .answer import kind_text
from .balanced import BalancedRate, balanced_success
from .evaluate import evaluate
from .finding import Finding, finding, paragraph
from .numbers import Rate
from .pooling import Pool, conditions, points_of, runs_in
from .result import RunResult, analysis_of, plain
from .runs import Labels, Runs, as_runs
from .statistics import CONFIDENCE

Shown = RunResult | Pool
# Fewer rounds give no scatter to speak of. More are added up, so that each stretch has enough trials.
_FEWEST_ROUNDS, _MOST_STRETCHES = 3, 40
_OTHER_OVERLAP, _COSTLY_GUARD, _PROOF_SIGMAS = 4.0, 0.05, 5.0
_WELL_KNOWN = 1e9
"""The degrees of freedom of a counting error."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Advantage:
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
    difference: float
    low: float
    high: float
    error: float
    """One standard deviation, with the systematic error."""
    systematic_error: float | None
    """From the efficiencies, which the two share. None where their errors are not known."""
    sigma: float
    predicted: float
    interleaved: bool
    from_scatter: bool
    """Whether the scatter between rounds exceeded the counting error, and took its place."""
    degrees_of_freedom: int | None
    """Of Student's t, from which the interval and `sigma` then come."""
    best_control: float | None
    """The P_s of the best control on a perfect bench. None where the change points are not uniform."""

    @property
    def findings(self) -> list[Finding]:
        """The answer, and then what qualifies it."""
        kind = f"{kind_text(self.simulated)}, balanced" if self.balanced else kind_text(self.simulated)
        text = (
            f"At n = {self.n} and nominal c = {self.overlap:g}, "
            f"feed-forward changes the {kind} P_s by {self.difference:+.4f} (95 % interval {self.low:+.4f} to "
            f"{self.high:+.4f}, {self.sigma:.1f}σ, predicted {self.predicted:+.4f}) over the control on this "
            f"bench: {self.success:.4f} with {percent(self.wrong_rate)} wrong, against "
            f"{self.control_success:.4f} with {percent(self.control_wrong_rate)} wrong."
        )
        if self.best_control is not None:
            text += f" The best control, if perfect, has {self.best_control:.4f}."
        found = [finding("detail", text)]
        if self.degrees_of_freedom is not None:
            scatter = (
                "The rounds scattered by more than the counting error, so σ comes from Student's t with "
                f"{self.degrees_of_freedom} degrees of freedom."
            )
            found.append(finding("detail", scatter))
        return found + [finding("caveat", caveat) for caveat in self.caveats]

    @property
    def finding(self) -> str:
        return paragraph(self.findings)

    @property
    def caveats(self) -> list[str]:
        """Without numbers, so that each can be said once for several."""
        return list(_caveats(self))

    def to_json(self) -> dict[str, Any]:
        values = {item.name: plain(getattr(self, item.name)) for item in fields(self) if item.repr}
        return values | {"caveats": self.caveats, "finding": self.finding}


def advantages(results: Sequence[RunResult], *, pool: bool = False) -> list[Advantage]:
    """One for each of these runs that has a control among them. With `pool`, runs that are alike are added up first.

    A control must be like its run in everything but the strengths and the guard, on a bench that was believed to be
    the same. Of several, one of the same strategy comes first, then one that took turns with it, then the strongest.
    """
    shown = _comparable(as_runs(results), pooled=pool)
    controls: dict[tuple[int, float], list[Shown]] = {}
    for one in shown:
        if not one.feed_forward:
            controls.setdefault((one.n, one.overlap), []).append(one)
    found = []
    with logs_kept_open():
        for one in shown:
            near = controls.get((one.n, one.overlap), []) if one.feed_forward else []
            if alike := [control for control in near if not _differences(one, control)]:
                found.append(_advantage(one, min(alike, key=partial(_rank, one))))
    return found


def on_unpaired(runs: Runs, found: Sequence[Advantage], *, pooled: bool) -> list[str]:
    """Why a run or a control is compared with nothing, where one of the other kind has its n and overlap."""
    labels, shown = Labels(runs), points_of(runs, pooled=pooled)
    used = {run for one in found for side in (one.run, one.control) for run in runs_in(side)}
    fit = {run for one in _comparable(runs, pooled=pooled) for run in runs_in(one)}
    unpaired: dict[tuple[int, str], list[RunResult]] = {}
    for one in (one for one in shown if used.isdisjoint(runs_in(one))):
        wanted = one.n, one.overlap, not one.feed_forward
        near = [index for index, other in enumerate(shown) if (other.n, other.overlap, other.feed_forward) == wanted]
        if not near:
            continue
        nearest = near[int(np.argmin([len(_differences(one, shown[index])) for index in near]))]
        if differences := _differences(one, shown[nearest]):
            reason = f"they differ in {listed(differences)}"
        elif not fit.issuperset([*runs_in(one), *runs_in(shown[nearest])]):
            reason = "one is excluded, off its policy, or has no P_s to compare"
        else:
            continue
        unpaired.setdefault((nearest, reason), []).extend(runs_in(one))
    said = []
    for (nearest, reason), some in unpaired.items():
        control, run = sorted([some, runs_in(shown[nearest])], key=lambda side: side[0].feed_forward)
        said.append(f"{labels.some(run)} cannot be compared with {labels.some(control, capital=False)}: {reason}.")
    return list(dict.fromkeys(said))


def leading_rates(one: Shown) -> tuple[Rate | BalancedRate, Rate | BalancedRate]:
    """P_s and the wrong rate as they should be printed: balanced, if there are such."""
    return (one.balanced, one.balanced.wrong_rate) if one.balanced else (one.success, one.wrong_rate)


def _comparable(runs: Runs, *, pooled: bool) -> list[Shown]:
    return [
        one
        for one in points_of(runs, pooled=pooled)
        if one.success.measured is not None
        and (one.balanced or not one.post_selected)
        and not any(run.excluded or run.feed_forward_violations for run in runs_in(one))
    ]


def _differences(one: Shown, control: Shown) -> list[str]:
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


def _rank(one: Shown, control: Shown) -> tuple[bool, bool, float, float]:
    began = [runs_in(side)[0].started for side in (one, control)]
    first, second = (datetime.fromisoformat(when).timestamp() if when else 0.0 for when in began)
    return control.strategy != one.strategy, not _took_turns(one, control), -control.success.ideal, abs(first - second)


def _took_turns(one: Shown, control: Shown) -> list[tuple[RunResult, RunResult]]:
    """Each run with its own control. Empty unless all have one, and the same rounds of both were taken."""
    ours, theirs = (
        {(analysis_of(run).record.turns, tuple(run.trial_ranges)): run for run in runs_in(side)}
        for side in (one, control)
    )
    if ours.keys() != theirs.keys() or len(ours) + len(theirs) < len(runs_in(one)) + len(runs_in(control)):
        return []
    for key, run in ours.items():
        turns, (fewer, more) = key[0], sorted([run.trials, theirs[key].trials])
        if turns is None or fewer < _FEWEST_ROUNDS * turns.trials or more - fewer > turns.trials:
            return []
    return [(run, theirs[key]) for key, run in ours.items()]


def _advantage(one: Shown, control: Shown) -> Advantage:
    (ours, our_wrong), (theirs, their_wrong), first = leading_rates(one), leading_rates(control), runs_in(one)[0]
    difference = (ours.measured or 0.0) - (theirs.measured or 0.0)
    pairs, systematic = _took_turns(one, control), _systematic_error(one, control)
    counting = sum(
        (run.trials / side.trials) ** 2 * _counting_variance(run, with_bunches=not pairs)
        for side in (one, control)
        for run in runs_in(side)
    )
    scatter, stretches = _scatter(pairs) if pairs else (0.0, 0)
    from_scatter = scatter > counting
    variance = max(scatter, counting) + (systematic or 0.0) ** 2
    # All of the scatter counts as estimated. To take its counting part as known would overstate σ under a drift.
    freedom = stretches - 1 if from_scatter else _WELL_KNOWN
    error = math.sqrt(variance)
    reach, distance = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * error, abs(difference) / error
    uniform = one.success.global_bound is not None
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
        difference=difference,
        low=difference - reach,
        high=difference + reach,
        error=error,
        systematic_error=systematic,
        sigma=math.copysign(min(-float(ndtri(stdtr(freedom, -distance))), distance), difference),
        predicted=ours.predicted - theirs.predicted,
        interleaved=bool(pairs),
        from_scatter=from_scatter,
        degrees_of_freedom=stretches - 1 if from_scatter else None,
        best_control=qp.best_control(n=analysis_of(first).plan.hypotheses, overlap=overlap_of(one))
        if uniform
        else None,
    )


def overlap_of(one: Shown) -> float:
    """As it was measured, or else the nominal one."""
    return one.overlap_measured.measured if one.overlap_measured else one.overlap


def _counting_variance(one: RunResult, *, with_bunches: bool) -> float:
    """Between runs that take turns, the rounds' scatter shows what is left of any bunches or drift."""
    if one.bunched and not with_bunches:
        analysis = analysis_of(one)
        record = replace(analysis.record, course=replace(analysis.record.course, stays=[]))
        one = evaluate(record, level=one.level, with_diagnosis=False, prior=analysis.prior)
    # One hit and one miss are added, so that a count of none has an error too.
    chance = ((one.correct or 0) + 1) / (one.trials + 2)
    return (leading_rates(one)[0].statistical_error or 0.0) ** 2 or chance * (1 - chance) / one.trials


def _systematic_error(one: Shown, control: Shown) -> float | None:
    if any(side.balanced is None or side.balanced.systematic_error is None for side in (one, control)):
        return None
    ours, theirs = (
        sum(
            run.trials / side.trials * efficiency_shifts(analysis_of(run).plan, analysis_of(run).prior)
            for run in runs_in(side)
        )
        for side in (one, control)
    )
    return float(np.linalg.norm(ours - theirs))


def _scatter(pairs: Sequence[tuple[RunResult, RunResult]]) -> tuple[float, int]:
    """The variance of the difference, as its scatter from round to round gives it, and how many stretches show that."""
    differences, weights = [], []
    for run, control in pairs:
        turns = analysis_of(run).record.turns
        assert turns is not None
        size = turns.trials * math.ceil(min(run.trials, control.trials) / turns.trials / _MOST_STRETCHES)
        ours, theirs = _by_stretch(run, size), _by_stretch(control, size)
        for stretch in ours.keys() & theirs.keys():
            differences.append(ours[stretch][0] - theirs[stretch][0])
            weights.append(min(ours[stretch][1], theirs[stretch][1]))
    values: Floats = np.array(differences)
    deviations = values - np.average(values, weights=weights)
    return float(np.average(deviations**2, weights=weights)) / (len(values) - 1), len(values)


def _by_stretch(run: RunResult, size: int) -> dict[int, tuple[float, int]]:
    """P_s, worked out as the run's own is, and the trials."""
    analysis, balanced = analysis_of(run), run.balanced
    found = {}
    for stretch, tally in tallies_by_stretch(analysis.record, size):
        trials, correct, _ = tally.totals.tolist()
        if balanced and balanced.method == "corrected" and run.steady:
            found[stretch] = balanced_success(replace(analysis.record, tally=tally), analysis.prior), trials
        else:
            scale = balanced.measured / run.success.measured if balanced and run.success.measured else 1.0
            found[stretch] = scale * correct / trials, trials
    return found


def _better_control_by(control: RunResult) -> float:
    """The P_s of the best control that its layout can make, less its own, on the bench as modelled."""
    plan = analysis_of(control).plan
    best, own = (one.on(plan.model) for one in (plan.with_strategy(plan.model.optics.usual_strategy), plan.unrounded()))
    return float(analysis_of(control).prior @ (comparable(best).predicted.right - comparable(own).predicted.right))


def _exceeds(one: Rate | BalancedRate, other: Rate | BalancedRate) -> bool:
    """Whether the interval of the difference lies above 0 (Newcombe). The rates' own intervals may still overlap."""
    ours, theirs = one.measured or 0.0, other.measured or 0.0
    return ours - theirs > math.hypot(ours - (one.low or 0.0), (other.high or 0.0) - theirs)


def _caveats(found: Advantage) -> Iterator[str]:
    both = [*runs_in(found.run), *runs_in(found.control)]
    success, wrong = leading_rates(found.run)
    if not found.interleaved:
        yield (
            "The run and its control did not alternate, or too seldom, so the error does not cover a drift of the "
            "bench between them."
        )
    if found.sigma < _PROOF_SIGMAS < found.difference / found.error:
        yield "With so few rounds, Student's t lowers the significance to below 5σ. More rounds would raise it."
    if found.low <= 0:
        yield "The data show no advantage."
    elif found.best_control is not None and (success.high or 0.0) < found.best_control:
        yield "Feed-forward beats this bench's own control, but not the best one calculated for a perfect bench."
    elif found.best_control is not None and (success.low or 0.0) <= found.best_control:
        yield (
            "Feed-forward beats this bench's own control, and ties within error with the best one calculated for a "
            "perfect bench."
        )
    if found.low > 0 and _exceeds(wrong, leading_rates(found.control)[1]):
        yield (
            "Feed-forward also gave more wrong verdicts than the control, with 95 % confidence. Allowing errors can "
            "raise P_s, so this is not a comparison at equal error."
        )
    if _better_control_by(runs_in(found.control)[0]) > max(found.error / 4, 1e-4):
        yield "This bench allows a better control than that one, so the advantage is flattered."
    unguarded = sum(run.unguarded.correct or 0 for run in runs_in(found.run))
    if (found.run.correct or 0) < (1 - _COSTLY_GUARD) * unguarded:
        yield f"The run's guard withheld over {percent(_COSTLY_GUARD)} of its right verdicts, and the control has none."
    if found.balanced and found.systematic_error is None:
        yield "The detectors' efficiencies are taken as exact."
    if any(run.agrees is False for run in both):
        yield "A run disagrees with its prediction, so the control may be weaker than it was meant to be."
