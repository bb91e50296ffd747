"""The first finding of a run: its rates, and whether they agree with the prediction."""

from dataclasses import replace

from .._files.words import counted, percent, with_error
from .._planning.guards import wrong_share
from .balanced import BalancedRate
from .cause_wording import diagnosis_text, drift_text
from .finding import Finding, finding
from .numbers import Analysis, Rate, Rates

_FAR_FROM_EXACT = 0.05


def kind_text(simulated: bool, post_selected: bool = False) -> str:
    kind = "simulated" if simulated else "measured"
    return f"{kind}, post-selected" if post_selected else kind


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def rate_text(rate: Rate | BalancedRate, *, as_percent: bool = False) -> str:
    if rate.measured is None:
        return "not scored"
    if as_percent:
        return f"{percent(rate.measured)} ({100 * (rate.low or 0.0):.3g} to {percent(rate.high or 0.0)})"
    return f"{rate.measured:.4f} ({rate.low:.4f} to {rate.high:.4f})"


def predicted_text(rate: Rate | BalancedRate, *, as_percent: bool = False, decimals: int = 5) -> str:
    if as_percent:
        return f"{with_error(100 * rate.predicted, 100 * rate.error)} %" if rate.error else percent(rate.predicted)
    return f"{rate.predicted:.{decimals}f}" + (f" ± {rate.error:.{decimals}f}" if rate.error else "")


def answer(run: Analysis) -> list[Finding]:
    counts, success, wrong = run.counts, run.rates.success, run.rates.wrong_rate
    if not counts.trials:
        return [finding("problem", "The run has no finished trial.")]
    if not run.record.scored:
        return [_unscored(run)]
    opening = (
        f"The {kind_text(run.record.simulated, run.record.post_selected)} P_s is {success.measured:.4f} "
        f"(95 % interval {success.low:.4f} to {success.high:.4f}, predicted {predicted_text(success)}), and "
        f"{percent(wrong.measured or 0.0)} of the trials gave a wrong verdict "
        f"(predicted {predicted_text(wrong, as_percent=True)})."
    )
    agreement = _agreement(run)
    found = [replace(agreement, explanation=f"{opening} {agreement.explanation}")]
    share = wrong_share(counts.correct or 0, counts.wrong or 0)
    if run.judgement.agrees and share > _FAR_FROM_EXACT:
        text = (
            f"But the verdicts are far from exact: {percent(share)} of them are wrong. "
            "`qcp-lab predict` says what to change."
        )
        statement = f"The verdicts are far from exact: over {percent(_FAR_FROM_EXACT)} of them are wrong."
        found.append(finding("caveat", text, statement))
    if run.judgement.agrees:
        found += on_a_missed_interval(run.rates, run.judgement.level)
    return found


def on_a_missed_interval(one: Rates, level: float) -> list[Finding]:
    """For rates that agree with their predictions. It is a caveat if the interval is one of those to quote."""
    is_counted = _misses(one.success) or _misses(one.wrong_rate)
    is_quoted = (_misses(one.balanced) or _misses(one.balanced.wrong_rate)) if one.balanced else is_counted
    if not (is_quoted or is_counted):
        return []
    allowing = ", allowing for the calibration's error" if one.success.error else ""
    statement = f"A 95 % interval misses its prediction, but the test is at level {level:g} over several comparisons"
    text = f"A 95 % interval misses its prediction, as one in twenty does by chance. {_why_it_passes(one, level)}"
    return [finding("caveat" if is_quoted else "detail", text, f"{statement}{allowing}.")]


def _misses(rate: Rate | BalancedRate) -> bool:
    return rate.low is not None and rate.high is not None and not rate.low - 1e-9 <= rate.predicted <= rate.high + 1e-9


def _why_it_passes(one: Rates, level: float) -> str:
    allowing = ", and allows for the calibration's error" if one.success.error else ""
    return (
        f"The test of agreement is more lenient: it is at level {level:g} over several comparisons, and is given the "
        f"change points that occurred{allowing}."
    )


def _agreement(run: Analysis) -> Finding:
    p = p_text(run.judgement.p_value or 0.0)
    if not run.judgement.agrees:
        return finding("problem", f"The data DISAGREE with the prediction ({p}). {_what_disagrees(run)} {_causes(run)}")
    if run.record.calibration_warnings:
        text = (
            f"The data agree with the prediction as calibrated ({p}), but that calibration is poor, so this does not "
            "say that the bench is good."
        )
        return finding("caveat", text, "The data agree as calibrated, and the calibration is poor.")
    if run.rates.are_loosely_predicted:
        text = (
            f"The data do not contradict the prediction ({p}), but its error is too wide for that to mean much. "
            "Calibrate with more calibration.photons."
        )
        return finding("caveat", text, "The data agree, but the prediction's error is too wide for that to mean much.")
    text = f"The data agree with the prediction ({p}, allowing for the number of tests)."
    return finding("detail", text, f"The data agree with the prediction ({p}).")


def _unscored(run: Analysis) -> Finding:
    counts, judgement = run.counts, run.judgement
    p = p_text(judgement.p_value or 0.0)
    due = (run.rates.success.predicted + run.rates.wrong_rate.predicted) * counts.trials
    opening = (
        f"{counts.trials - counts.inconclusive:,} of {counts.trials:,} {kind_text(run.record.simulated)} trials gave a "
        f"verdict, where uniform change points would give {due:,.0f}. The true change points are unknown, so the "
        "verdicts are not scored."
    )
    if judgement.agrees:
        statement = f"The verdicts are not scored, but the outcomes agree with the prediction ({p})."
        return finding("caveat", f"{opening} The outcomes agree with the prediction ({p}).", statement)
    cause = "Either the bench or the spread of the change points"
    if counts.feed_forward_violations or any(part.quantity == "outcome" for part in judgement.disagreements):
        cause = "The bench"
    statement = f"The outcomes DISAGREE with the prediction ({p})."
    text = f"{opening} {statement} {cause} is not as it is believed to be, so no confidence is given for any verdict."
    return finding("problem", text, statement)


def _what_disagrees(run: Analysis) -> str:
    """Which quantity disagrees, and by how much."""
    parts = {part.quantity: part for part in run.judgement.disagreements}
    success, wrong = "success" in parts, "wrong_rate" in parts
    # The test allows for the change points that occurred. The words keep to the prediction that is shown.
    if success:
        excess = parts["success"].measured - run.rates.success.predicted
        text = f"P_s is {abs(excess):.4f} {'above' if excess > 0 else 'below'} its prediction"
        text += f", and {_wrong_verdicts(run.rates.wrong_rate)}." if wrong else "."
    elif wrong:
        text = f"P_s agrees, but {_wrong_verdicts(run.rates.wrong_rate)}."
    else:
        text = "P_s and the wrong rate agree, but the single outcomes do not."
    if not success and (_misses(run.rates.success) or (not wrong and _misses(run.rates.wrong_rate))):
        text += f" A 95 % interval misses its prediction even so. {_why_it_passes(run.rates, run.judgement.level)}"
    if worst := parts.get("outcome"):
        text += (
            f" At strength {worst.strength:g}, photons in |{_symbol(worst.state)}⟩ gave the outcome "
            f"{_symbol(worst.outcome)} in {percent(worst.measured)} of the events, "
            f"against a predicted {percent(worst.predicted)}."
        )
    if run.counts.feed_forward_violations:
        text += f" The feed-forward failed for {counted(run.counts.feed_forward_violations, 'photon')}."
    return text


def _symbol(label: str | None) -> str:
    return "φ" if label == "phi" else str(label)


def _wrong_verdicts(wrong: Rate) -> str:
    measured = wrong.measured or 0.0
    if wrong.predicted < 1e-9:
        return f"{percent(measured)} of the trials are wrong where none should be"
    return (
        f"wrong verdicts are {measured / wrong.predicted:,.2f} times as frequent as predicted "
        f"({percent(measured)} against {percent(wrong.predicted)})"
    )


def _causes(run: Analysis) -> str:
    if not run.judgement.steady:
        endings = {
            None: " `qcp-lab analyze` looks for the part that moved.",
            False: " No one part's drift explains it.",
        }
        return drifting(run) + endings.get(run.judgement.diagnosis_explains, "")
    if run.judgement.diagnosis_explains is None:
        return "`qcp-lab analyze` looks for the cause."
    return diagnosis_text(run.judgement.diagnosis, explains=run.judgement.diagnosis_explains)


def drifting(run: Analysis) -> str:
    moved = "; ".join(map(drift_text, run.judgement.drifts))
    return f"The bench drifted: {moved}." if moved else "The outcomes drift along the run, with no clear direction."
