"""A result in words, for the terminal, the JSON and the report alike."""

from dataclasses import replace

from qcp_protocols.optics import LAYOUTS, port_text

from .._config.instruments import MANUAL
from .._files.words import counted, duration, percent, strategy_text
from .._planning.guards import wrong_share
from .balanced import BalancedRate
from .cause_wording import diagnosis_text, drift_text
from .fact_wording import is_loosely_predicted, predicted_text
from .numbers import Rate, RunNumbers
from .statistics import Comparison

FAR_FROM_EXACT = 0.05


def title(result: RunNumbers) -> str:
    run = "" if result.run_id is None else f", run {result.run_id}"
    return f"{result.name}{run}{' (SIMULATED)' if result.simulated else ''}"


def experiment(result: RunNumbers) -> str:
    strategy = strategy_text(result.strategy, result.feed_forward)
    parts = [f"n = {result.n}", f"nominal c = {result.overlap:g}", strategy, result.layout]
    if result.zero_port != LAYOUTS[result.layout].usual_zero_port:
        parts.append(port_text(result.layout, result.zero_port).replace(" on the", "").removesuffix(" port"))
    if result.guard is not None:
        parts.append(f"guard {result.guard}")
    return ", ".join([*parts, result.schedule] if result.schedule else parts)


def agreement(result: RunNumbers) -> str:
    """For a column of a table."""
    if result.agrees and result.calibration_warnings:
        return "as calibrated"
    if result.agrees and is_loosely_predicted(result):
        return "loosely"
    return {True: "yes", False: "NO", None: ""}[result.agrees]


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def rate_text(rate: Rate | BalancedRate) -> str:
    return "not scored" if rate.measured is None else f"{rate.measured:.4f} ({rate.low:.4f} to {rate.high:.4f})"


def latency_text(result: RunNumbers) -> str | None:
    if result.latency is None:
        return None
    median, high, worst = (duration(result.latency[key]) for key in ("median_s", "p99_s", "worst_s"))
    return f"median {median}, 99 % {high}, worst {worst}{latency_remark(result)}"


def latency_remark(result: RunNumbers) -> str:
    if result.provenance.get("mock"):
        return " (software only)"
    devices = result.provenance.get("config", {}).get("instruments", {}).get("devices", {})
    return " (by hand, until confirmed)" if any(one.get("type") == MANUAL for one in devices.values()) else ""


def finding(result: RunNumbers) -> str:
    success, kind = result.success, "simulated" if result.simulated else "measured"
    if not result.trials:
        return "The run has no finished trial."
    if result.correct is None:
        due = (success.predicted + result.wrong_rate.predicted) * result.trials
        judged = f"The outcomes agree with the prediction ({p_text(result.p_value or 0.0)})."
        return (
            f"{result.trials - result.inconclusive:,} of {result.trials:,} {kind} trials gave a verdict, where "
            f"uniform change points would give {due:,.0f}. The true change points are unknown, so the verdicts are "
            f"not scored. {judged if result.agrees else disagreement(result)}"
        )
    wrong = result.wrong_rate
    opening = (
        f"The {kind}{', post-selected' if result.post_selected else ''} P_s is {success.measured:.4f} "
        f"(95 % interval {success.low:.4f} to {success.high:.4f}, predicted {predicted_text(success)}), and "
        f"{percent(wrong.measured or 0.0)} of the trials gave a wrong verdict "
        f"(predicted {predicted_text(wrong, as_percent=True)})."
    )
    if result.agrees and result.calibration_warnings:
        return (
            f"{opening} The data agree with the prediction as calibrated ({p_text(result.p_value or 0.0)}), but that "
            f"calibration is poor, so this does not say that the bench is good.{_not_exact(result)}"
        )
    if result.agrees and is_loosely_predicted(result):
        return (
            f"{opening} The data do not contradict the prediction ({p_text(result.p_value or 0.0)}), but its "
            f"error is too wide for that to mean much. Calibrate with more calibration.photons.{_not_exact(result)}"
        )
    if result.agrees:
        level = f"{p_text(result.p_value or 0.0)}, allowing for the number of tests"
        return f"{opening} The data agree with the prediction ({level}).{_not_exact(result)}"
    return f"{opening} {disagreement(result)}"


def disagreement(result: RunNumbers) -> str:
    if result.correct is None:
        is_the_bench = result.feed_forward_violations or any(
            part.quantity == "outcome" for part in result.disagreements
        )
        cause = "The bench is not" if is_the_bench else "Either the bench or the spread of the change points is not"
        return (
            f"The outcomes DISAGREE with the prediction ({p_text(result.p_value or 0.0)}). {cause} as it is believed "
            "to be, so no confidence is given for any verdict."
        )
    return (
        f"The data DISAGREE with the prediction ({p_text(result.p_value or 0.0)}). {_what_disagrees(result)} "
        f"{_causes(result)}"
    )


def is_far_from_exact(result: RunNumbers) -> bool:
    return wrong_share(result.correct or 0, result.wrong or 0) > FAR_FROM_EXACT


def _not_exact(result: RunNumbers) -> str:
    if not is_far_from_exact(result):
        return ""
    share = wrong_share(result.correct or 0, result.wrong or 0)
    return (
        f" But the verdicts are far from exact: {percent(share)} of them are wrong. "
        "`qcp-lab predict` says what to change."
    )


def _what_disagrees(result: RunNumbers) -> str:
    """Which quantity disagrees, and by how much."""
    parts = {part.quantity: part for part in result.disagreements}
    success, wrong = parts.get("success"), parts.get("wrong_rate")
    if wrong:
        # The test allows for the change points that occurred. The words keep to the prediction that is shown.
        wrong = replace(wrong, predicted=result.wrong_rate.predicted)
    if success:
        excess = success.measured - result.success.predicted
        text = f"P_s is {abs(excess):.4f} {'above' if excess > 0 else 'below'} its prediction"
        text += f", and {_wrong_verdicts(wrong)}." if wrong else "."
    elif wrong:
        text = f"P_s agrees, but {_wrong_verdicts(wrong)}."
    else:
        text = "P_s and the wrong rate agree, but the single photons do not."
    if worst := parts.get("outcome"):
        text += (
            f" At strength {worst.strength:g}, photons in |{_symbol(worst.state)}⟩ gave the outcome "
            f"{_symbol(worst.outcome)} in {percent(worst.measured)} of the events, "
            f"against a predicted {percent(worst.predicted)}."
        )
    if result.feed_forward_violations:
        text += f" The feed-forward failed for {counted(result.feed_forward_violations, 'photon')}."
    return text


def _symbol(label: str | None) -> str:
    return "φ" if label == "phi" else str(label)


def _wrong_verdicts(wrong: Comparison) -> str:
    if wrong.predicted < 1e-9:
        return f"{percent(wrong.measured)} of the trials are wrong where none should be"
    return (
        f"wrong verdicts are {wrong.measured / wrong.predicted:,.2f} times as frequent as predicted "
        f"({percent(wrong.measured)} against {percent(wrong.predicted)})"
    )


def _causes(result: RunNumbers) -> str:
    if not result.steady:
        endings = {
            None: " `qcp-lab analyze` looks for the part that moved.",
            False: " No one part's drift explains it.",
        }
        return drifting(result) + endings.get(result.diagnosis_explains, "")
    if result.diagnosis_explains is None:
        return "`qcp-lab analyze` looks for the cause."
    return diagnosis_text(result.diagnosis, explains=result.diagnosis_explains)


def drifting(result: RunNumbers) -> str:
    moved = "; ".join(map(drift_text, result.drifts))
    return f"The bench drifted: {moved}." if moved else "The outcomes drift along the run, with no clear direction."
