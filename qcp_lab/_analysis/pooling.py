"""Adds the counts of runs of the same experiment. docs/statistics.md gives the method."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from qcp_protocols.arrays import Floats

from .._files.words import percent
from .answer import kind_text, p_text, rate_text
from .balanced import Balanced, BalancedRate, rate_with_errors
from .finding import Finding, finding, paragraph
from .numbers import Experiment, Rate, Rates, Success, counted_rate
from .overlap import MeasuredOverlap, measured_overlap
from .result import RunResult, analysis_of, plain_fields
from .runs import Labels, Runs, as_runs
from .statistics import expected_rates, smallest_of, two_sided_p

SHARED = tuple(item.name for item in fields(Experiment))
_REPEATS = "A dry run with the seed of an earlier one repeats its photons, and is never pooled with it."
# Predictions that lie further apart than this are worth a caveat.
_OTHER_SUCCESS, _OTHER_WRONG_FACTOR, _OTHER_WRONG_RATE = 0.02, 2.0, 0.002


@dataclass(frozen=True, kw_only=True, eq=False)
class Pool(Rates, Experiment):
    """The runs of one experiment, added up. Where they are not `alike`, no pooled rate is given.

    Each `predicted` is the mean of the runs' own predictions, weighted by their trials.
    """

    runs: list[RunResult] = field(repr=False)
    run_ids: list[int | None]
    overlap_measured: MeasuredOverlap | None
    trials: int
    correct: int
    wrong: int
    homogeneity_p_value: float | None
    """That all runs lie equally far from their own predictions. None for a single run."""
    alike: bool
    p_value: float
    agrees: bool
    caveats: list[str]
    """Why the pooled rates may mislead, though the runs are alike."""
    finding: str
    findings: list[Finding]
    """The same, as the answer and its caveats."""

    def to_json(self) -> dict[str, Any]:
        return plain_fields(self, without=["runs"]) | {"files": [run.file for run in self.runs]}


def pool(results: Sequence[RunResult]) -> list[Pool]:
    """One `Pool` for each experiment among these runs. Excluded and unscored runs enter none, and no run enters twice.

    Runs are of the same experiment if they have the same n, overlap, strategy, strengths, layout, port, guard,
    confirmation, tilt, rule for lost photons, balancing and change points. Simulated and measured ones never are, nor
    are those with a poor calibration and those without.
    """
    runs = as_runs(results)
    once: dict[Hashable, RunResult] = {}
    for run in sorted(runs, key=lambda run: -run.trials):
        once.setdefault(run.guid or run.file or id(run), run)
    groups: dict[tuple[Hashable, int], list[RunResult]] = {}
    repeats, counted = Counter[Hashable](), set(once.values())
    for run in dict.fromkeys(runs):
        if run in counted and run.success.measured is not None and not run.excluded:
            # Dry runs with the same random numbers repeat each other's photons, so they go into different pools.
            dice = _experiment(run), _dice(run) if run.provenance.get("mock") else id(run)
            repeats[dice] += 1
            groups.setdefault((dice[0], repeats[dice]), []).append(run)
    return [_pooled(group, Labels(runs), repeats_others=repeat > 1) for (_, repeat), group in groups.items()]


def has_repeats(runs: Sequence[RunResult]) -> bool:
    """Whether some are dry runs of one experiment and one seed, whose counts must not be added."""
    dry = [(_experiment(run), _dice(run)) for run in runs if run.provenance.get("mock")]
    return len(set(dry)) < len(dry)


def _dice(run: RunResult) -> Hashable:
    """Runs with the same have the same change points."""
    return (run.provenance["seed"], run.provenance.get("index")) if "seed" in run.provenance else id(run)


def _is_widened(run: RunResult) -> bool:
    return run.bunched or bool(analysis_of(run).record.course.dial_steps_deg)


def _worth(runs: list[RunResult], which: str) -> float:
    """The trials of all, or fewer where verdicts come in bunches, or runs share their change points."""
    total, excess = sum(run.trials for run in runs), 0.0
    for run, rate in ((run, getattr(run, which)) for run in runs if _is_widened(run)):
        if 0 < rate.measured < 1:
            excess += run.trials**2 * rate.statistical_error**2 / (rate.measured * (1 - rate.measured)) - run.trials
    for one, other in itertools.combinations(
        [run for run in runs if analysis_of(run).plan.change_point == "random"], 2
    ):
        if _dice(one) == _dice(other):
            predicted = analysis_of(one).plan.predicted
            by_k = predicted.right if which == "success" else predicted.wrong
            # Two verdicts on the same change point go together by this share of their variance.
            excess += 2 * min(one.trials, other.trials) * by_k.var() / max(by_k.mean() * (1 - by_k.mean()), 1e-300)
    return total**2 / (total + excess) if excess else total


def points_of(runs: Runs, *, pooled: bool) -> list[RunResult | Pool]:
    """What a table or a figure shows: a pool where there is a sound one, and else each run."""
    shown: dict[RunResult, RunResult | Pool] = {run: run for run in runs}
    for one in pool(runs) if pooled else ():
        if one.alike and len(one.runs) > 1:
            shown |= dict.fromkeys(one.runs, one)
    return list(dict.fromkeys(shown.values()))


def runs_in(point: RunResult | Pool) -> list[RunResult]:
    return point.runs if isinstance(point, Pool) else [point]


def _experiment(run: RunResult) -> Hashable:
    strengths = analysis_of(run).plan.strengths.round(9).tobytes()
    return (
        *conditions(run).values(),
        run.strategy,
        run.feed_forward,
        strengths,
        run.guard,
        run.confirm,
        *run.tilt_deg.values(),
    )


def conditions(run: RunResult) -> dict[str, Hashable]:
    """What runs must share, whether they are to be added up or compared. The keys are for a sentence."""
    plan = analysis_of(run).plan
    change_points: Hashable = "uniform"
    if run.success.global_bound is None:
        change_points = plan.change_point if isinstance(plan.change_point, int) else id(run)
    return {
        "being simulated": run.simulated,
        "having a poor calibration": bool(run.calibration_warnings),
        "n": (run.n, plan.hypotheses),
        "the overlap": run.overlap,
        "the change points": change_points,
        "the layout": (run.layout, run.zero_port),
        "the rule for lost photons": (run.lost_photon, run.post_selected, plan.model.heralded),
        "the balancing": run.balance_detectors,
    }


def _pooled(runs: list[RunResult], labels: Labels, *, repeats_others: bool) -> Pool:
    first = runs[0]
    trials = np.array([run.trials for run in runs], float)
    hits = np.array([[run.correct, run.wrong] for run in runs], float)
    expected, basis = (
        np.array(column) for column in zip(*(expected_rates(analysis_of(run).record) for run in runs), strict=True)
    )
    total, weights = int(trials.sum()), trials / trials.sum()
    correct, wrong = (int(count) for count in hits.sum(axis=0))

    homogeneity, p_value = None, float(first.p_value or 0.0)
    if len(runs) > 1:
        differ = _predictions_differ(runs)
        apart = np.array([expected_rates(analysis_of(run).record, with_calibration=differ)[1] for run in runs])
        homogeneity = _homogeneity(trials, hits, expected, apart)
        # Runs may share a calibration, so its error is taken not to average out.
        together = two_sided_p([correct, wrong], total, weights @ expected, basis.min(axis=0))
        own = np.array([run.p_value for run in runs], float)
        # A pool is no sounder than its worst run.
        p_value = min(smallest_of(together, 2), float(own.min()))
    alike = homogeneity is None or homogeneity >= first.level

    def rate(count: int, which: str) -> Rate:
        parts = [getattr(run, which) for run in runs]
        predicted = float(weights @ [part.predicted for part in parts])
        # Runs may share a calibration, so its error is taken not to average out.
        error = float(weights @ [part.error or 0.0 for part in parts]) or None
        return counted_rate(count, total if alike else 0, _worth(runs, which), predicted=predicted, error=error)

    ideal = float(weights @ [run.success.ideal for run in runs])
    success = Success(**vars(rate(correct, "success")), ideal=ideal, global_bound=first.success.global_bound)
    wrong_rate = rate(wrong, "wrong_rate")
    caveats = list(pooling_caveats(runs, labels.some(runs, capital=False))) if alike else []
    answer = _answer(runs, labels, success, wrong_rate, homogeneity, p_value)
    if repeats_others:
        caveats.append(_REPEATS)
    findings = [answer, *(finding("caveat", text) for text in caveats)]
    if repeats_others and len(runs) == 1:
        findings = [finding("caveat", f"{labels.some(runs)} is not pooled. {_REPEATS}")]
    records, uniform = [analysis_of(run).record for run in runs], success.global_bound is not None
    return Pool(
        runs=runs,
        run_ids=[run.run_id for run in runs],
        **{name: getattr(first, name) for name in SHARED},
        overlap_measured=measured_overlap(records, analysis_of(first).prior, uniform=uniform),
        trials=total,
        correct=correct,
        wrong=wrong,
        success=success,
        wrong_rate=wrong_rate,
        balanced=_balanced(runs, weights) if alike else None,
        homogeneity_p_value=homogeneity,
        alike=alike,
        p_value=p_value,
        agrees=p_value >= first.level,
        caveats=caveats,
        finding=paragraph(findings),
        findings=findings,
    )


def _predictions_differ(runs: list[RunResult]) -> bool:
    predicted = np.array([[run.success.predicted, run.wrong_rate.predicted] for run in runs])
    return not np.allclose(predicted, predicted[0], rtol=1e-9, atol=1e-15)


def _homogeneity(trials: Floats, hits: Floats, expected: Floats, basis: Floats) -> float:
    """Each run against the rest: do the hits divide between them as the predictions say? By [run, right or wrong]."""
    trials = trials[:, None]
    is_common = hits.sum(axis=0) > trials.sum() / 2
    hits, expected = np.where(is_common, trials - hits, hits), np.where(is_common, 1 - expected, expected)
    # A calibration's own error makes a run worth fewer trials. A binomial count varies less than a Poisson one.
    worth = 1 / (1 + trials / basis) / (1 - hits.sum(axis=0) / trials.sum())
    due = worth * trials * (expected + 1e-12)
    p_values = two_sided_p(worth * hits, (worth * hits).sum(axis=0), due / due.sum(axis=0))
    return smallest_of(p_values, 2 if len(trials) == 2 else p_values.size)


def _balanced(runs: list[RunResult], weights: Floats) -> Balanced | None:
    parts = [run.balanced for run in runs if run.balanced]
    if len(parts) < len(runs) or len(parts) == 1:
        return runs[0].balanced if len(runs) == 1 else None
    total = sum(run.trials for run in runs)
    return Balanced(
        **vars(_mean(parts, weights, total)),
        wrong_rate=_mean([part.wrong_rate for part in parts], weights, total),
        method="thinned" if all(part.method == "thinned" for part in parts) else "corrected",
        covariance=float(weights**2 @ [part.covariance for part in parts]),
        shift_per_percent=max(part.shift_per_percent for part in parts),
    )


def _mean(parts: Sequence[BalancedRate], weights: Floats, trials: int) -> BalancedRate:
    """Statistical errors average out. Systematic ones may go together, and so do not."""
    measured = float(weights @ [part.measured for part in parts])
    variance = float(weights**2 @ [part.statistical_error**2 for part in parts])
    known = [part.systematic_error for part in parts if part.systematic_error is not None]
    systematic = float(weights @ known) if len(known) == len(parts) else None
    worth = measured * (1 - measured) / variance if variance else trials
    predicted = float(weights @ [part.predicted for part in parts])
    error = float(weights @ [part.error or 0.0 for part in parts]) or None
    return rate_with_errors(measured, worth, systematic, predicted, error)


def _answer(
    runs: list[RunResult], labels: Labels, success: Success, wrong: Rate, homogeneity: float | None, p_value: float
) -> Finding:
    who, level = labels.some(runs), runs[0].level
    if homogeneity is None:
        return finding("detail", f"{who} is the only one of its experiment.")
    failing = [run for run in runs if not run.agrees]
    suspects = f" Taken alone, {labels.some(failing, capital=False)} failed the test of agreement." if failing else ""
    if homogeneity < level:
        return finding(
            "problem",
            f"{who} are of one experiment, but are NOT alike ({p_text(homogeneity)}), so they are not pooled."
            f"{suspects} If a run was faulty, exclude it with `qcp-lab note`.",
        )
    kind = kind_text(runs[0].simulated, runs[0].post_selected)
    verdict = "agree" if p_value >= level else "DISAGREE"
    poor = ", as POORLY calibrated" if runs[0].calibration_warnings else ""
    return finding(
        "detail" if p_value >= level else "problem",
        f"{who} are alike ({p_text(homogeneity)}). Their {sum(run.trials for run in runs):,} trials give a {kind} "
        f"P_s of {rate_text(success)}, predicted {success.predicted:.4f}, and {percent(wrong.measured or 0.0)} wrong "
        f"verdicts, predicted {percent(wrong.predicted)}. The data {verdict} with the predictions{poor} "
        f"({p_text(p_value)}).{suspects}",
        f"Pooled, {labels.some(runs, capital=False)} {verdict} with the predictions{poor}.",
    )


def pooling_caveats(runs: list[RunResult], who: str) -> Iterator[str]:
    success = [run.success.predicted for run in runs]
    wrong = [run.wrong_rate.predicted for run in runs]
    if (
        max(success) - min(success) > _OTHER_SUCCESS
        or max(wrong) > _OTHER_WRONG_FACTOR * min(wrong) + _OTHER_WRONG_RATE
    ):
        yield (
            f"The benches of {who} differ, so their sum describes none of them: the predicted P_s runs from "
            f"{min(success):.3f} to {max(success):.3f}, and the wrong rate from {percent(min(wrong))} to "
            f"{percent(max(wrong))}."
        )
    if len(set(map(_dice, runs))) < len(runs) and analysis_of(runs[0]).plan.change_point == "random":
        yield f"Among {who}, some share a seed, and so their change points. The intervals are wider for that."
