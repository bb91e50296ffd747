"""From a record to its result."""

from dataclasses import asdict
from typing import Any

import numpy as np

from qcp_protocols.arrays import Floats

from .._planning.plan import rates_of
from .._planning.precision import prediction_errors
from .._records.record import Record
from .balanced import balanced, worth_as_counted
from .budget import budget
from .bunching import bunches
from .diagnosis import diagnose
from .drift import drift_p_value, drifting_cause, drifts_of_the_rates, drifts_of_the_verdicts
from .lock import causes_given, drifts_given, lock_numbers
from .numbers import Analysis, Judgement, RunCounts, RunRates, Success, Unguarded, counted_rate, score_of
from .overlap import measured_overlap
from .result import RunResult
from .statistics import compare


def evaluate(record: Record, *, level: float, with_diagnosis: bool, prior: Floats | None = None) -> RunResult:
    """`prior` replaces the plan's weights on the change points, for data that were not drawn by them."""
    plan = record.plan
    uniform = prior is None and not isinstance(plan.change_point, int)
    prior = plan.prior if prior is None else prior
    judgement = _judge(record, prior, level, with_diagnosis=with_diagnosis)
    analysis = Analysis(
        record=record,
        prior=prior,
        counts=_counts(record),
        rates=_rates(record, prior, uniform=uniform, steady=judgement.steady),
        judgement=judgement,
        overlap_predicted=plan.prepared_overlap if record.scored else plan.overlap,
        overlap_measured=measured_overlap([record], prior, uniform=uniform),
        lock=lock_numbers(record),
        latency=record.course.latency.summary(),
    )
    return _front(analysis)


def _counts(record: Record) -> RunCounts:
    tally = record.tally
    trials, correct, wrong = tally.totals.tolist()
    withheld, withheld_correct, withheld_wrong = tally.withheld.tolist()
    photons, retried, thinned = (int(counts.sum()) for counts in (tally.outcomes, tally.retried, tally.thinned))
    shows_retries = record.has_losses or record.plan.lost_photon != "retry"
    doubtful = record.course.aborted - record.course.aborted_whatever_the_outcome
    begun = trials + doubtful
    is_in_doubt = record.scored and trials and doubtful
    return RunCounts(
        trials=trials,
        correct=correct if record.scored else None,
        wrong=wrong if record.scored else None,
        inconclusive=int(tally.verdicts[0]),
        withheld=withheld,
        unguarded=Unguarded(
            correct=correct + withheld_correct if record.scored else None,
            wrong=wrong + withheld_wrong if record.scored else None,
        ),
        verdicts=None if record.scored else {int(k): int(tally.verdicts[k]) for k in np.flatnonzero(tally.verdicts)},
        photons=photons,
        retried=retried,
        retried_share=retried / max(photons + retried + thinned, 1) if shows_retries else None,
        thinned=thinned,
        feed_forward_violations=int(tally.off_policy.sum()) if record.has_strengths else None,
        success_range_with_aborted=(correct / begun, (correct + doubtful) / begun) if is_in_doubt else None,
    )


def _rates(record: Record, prior: Floats, *, uniform: bool, steady: bool) -> RunRates:
    plan = record.plan
    # The trials of an unscored run tell nothing of either rate.
    trials, correct, wrong = record.tally.totals.tolist() if record.scored else (0, 0, 0)
    worths = worth_as_counted(record, prior).tolist()
    predicted = rates_of(plan.predicted, prior).tolist()
    errors = prediction_errors(plan, prior)
    return RunRates(
        success=Success(
            **vars(counted_rate(correct, trials, worths[0], predicted=predicted[0], error=errors[0])),
            ideal=float(prior @ plan.ideal.right),
            global_bound=float(prior @ plan.global_efficiencies) if uniform else None,
        ),
        wrong_rate=counted_rate(wrong, trials, worths[1], predicted=predicted[1], error=errors[1]),
        balanced=balanced(record, prior, steady=steady) if trials and record.post_selected else None,
    )


def _judge(record: Record, prior: Floats, level: float, *, with_diagnosis: bool) -> Judgement:
    trials = int(record.tally.totals[0])
    scored = record.scored and trials > 0
    p_value, comparisons = compare(record) if trials else (None, [])
    disagrees = p_value is not None and p_value < level
    steady_p_value = drift_p_value(record)
    # A tenth of the level, or one sweep in five would show drift by chance.
    is_drifting = steady_p_value is not None and steady_p_value < level / 10
    drifts, cause = drifts_of_the_rates(record), None
    if is_drifting:
        lossy = any(drift.parameter == "efficiency" for drift in drifts)
        cause = drifting_cause(record, of_an_efficiency=lossy) if with_diagnosis and scored else None
        drifts = [*drifts_of_the_verdicts(record), *filter(None, [cause]), *drifts]
    # The mean over a drift fits causes that were never there. The herald rate alone changes no share.
    is_steady = not is_drifting and all(drift.parameter == "herald_rate_hz" for drift in drifts)
    diagnosis = diagnose(record, level) if with_diagnosis and scored and disagrees and is_steady else None
    explained = diagnosis.explains if diagnosis else None
    if with_diagnosis and disagrees and not is_steady:
        explained = cause is not None or not is_drifting
    # The lock's sums are of the whole run, and say nothing of a part.
    lock = None if record.trial_ranges else lock_numbers(record)
    return Judgement(
        p_value=p_value,
        level=level,
        agrees=None if p_value is None else p_value >= level,
        disagreements=[part for part in comparisons if disagrees and part.p_value < level],
        drift_p_value=steady_p_value,
        steady=is_steady,
        drifts=drifts_given(lock, drifts),
        bunched=bool(bunches(record)),
        diagnosis=causes_given(lock, diagnosis.causes) if diagnosis else [],
        diagnosis_explains=explained,
        budget=budget(record, prior, diagnosis) if scored else [],
    )


def _front(analysis: Analysis) -> RunResult:
    """The one place that fills a `RunResult`."""
    record, plan, course = analysis.record, analysis.plan, analysis.record.course
    return RunResult(
        **vars(analysis.counts),
        **vars(analysis.rates),
        **vars(analysis.judgement),
        run_id=record.run_id,
        guid=record.guid,
        name=record.name,
        file=record.file,
        started=record.provenance.get("started"),
        note=record.note,
        excluded=record.excluded,
        trial_range=(record.trial_ranges[0][0], record.trial_ranges[-1][1]) if record.trial_ranges else None,
        trial_ranges=record.trial_ranges,
        status=record.status,
        simulated=record.simulated,
        n=plan.n,
        overlap=plan.overlap,
        overlap_predicted=analysis.overlap_predicted,
        overlap_measured=analysis.overlap_measured,
        strategy=plan.strategy.name,
        feed_forward=plan.feed_forward,
        schedule=record.schedule,
        lost_photon=plan.lost_photon,
        layout=plan.model.layout,
        zero_port=str(plan.model.zero_port),
        guard=plan.guard,
        confirm=plan.confirm,
        tilt_deg=plan.strategy.tilt._asdict(),
        tuned=list(plan.strategy.tuned),
        wrong_costs=plan.wrong_costs,
        score=score_of(analysis.rates.success, analysis.rates.wrong_rate, plan.wrong_costs),
        guard_chosen_after_run=record.guard_chosen_after_run,
        prediction_chosen_after_run=record.prediction_chosen_after_run,
        balance_detectors=plan.thins,
        target=record.target,
        aborted=course.aborted,
        post_selected=record.post_selected,
        alarms=[] if record.trial_ranges else course.alarms,
        calibration_warnings=record.calibration_warnings,
        first_violations=record.tally.violations,
        setting_changes=course.setting_changes,
        order_drawn=course.order_drawn,
        heralds_ignored=course.ignored,
        heralds_paused=course.paused,
        latency=analysis.latency,
        lock=analysis.lock,
        fault_count=course.fault_count,
        faults=course.faults,
        bench_time_s=course.bench_s,
        used=_used(record),
        provenance=record.provenance,
        _analysis=analysis,
    )


def _used(record: Record) -> dict[str, Any]:
    """The values behind the prediction and the settings. With a calibration they are not the config's."""
    calibration = record.calibration
    return {
        "bench": asdict(record.plan.model),
        "elements": {name: one.model_dump() for name, one in calibration.elements.items()} if calibration else {},
        "delays_ns": calibration.delays_ns if calibration else {},
    }
