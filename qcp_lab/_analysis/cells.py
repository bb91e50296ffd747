"""Headings and the cells of tables, for the terminal, the report and the methods alike."""

from collections.abc import Mapping, Sequence

from qcp_protocols.optics import LAYOUTS, port_text

from .._files.words import local_time, percent, strategy_text, tilt_text, with_error
from .advantage import Advantage
from .answer import kind_text, predicted_text, rate_text
from .balanced import BalancedRate
from .calibration_wording import element_rows
from .difference import Shown, leading_rates
from .facts import Fact
from .finding import Finding
from .numbers import Rate
from .pooling import Pool, runs_in
from .result import RunResult, analysis_of
from .run_findings import LOCK_HELD
from .runs import Labels, Runs

BASIS_WORDS = {"counted": "measured", "calibrated": "calibrated", "stated": "nominal", "assumed": "assumed"}
USUAL_SETTINGS = {
    "no change": "not allowed",
    "change points": "uniform",
    "balancing": "off",
    "source": "heralded",
    "confirm": "0",
    "tilt": "none",
    "strengths": "",
}
"""These go without saying."""


def worth_telling(remarks: Sequence[Finding]) -> list[Finding]:
    """Those that stand beside the answer."""
    return [one for one in remarks if one.weight != "detail" or one.statement.endswith(LOCK_HELD)]


def fact_text(fact: Fact, scale: float = 1.0) -> str:
    if isinstance(fact.value, bool) or not isinstance(fact.value, int | float):
        return {True: "yes", False: "no", None: "unknown"}.get(fact.value, str(fact.value))  # type: ignore[arg-type]
    if isinstance(fact.value, int):
        return f"{fact.value:,}"
    return with_error(scale * fact.value, fact.error and scale * fact.error)


def experiment(run: RunResult) -> str:
    strategy = strategy_text(run.strategy, run.feed_forward)
    parts = [f"n = {run.n}", f"nominal c = {run.overlap:g}", strategy, run.layout]
    if run.zero_port != LAYOUTS[run.layout].usual_zero_port:
        parts.append(port_text(run.layout, run.zero_port).replace(" on the", "").removesuffix(" port"))
    if run.guard is not None:
        parts.append(f"guard {run.guard}")
    if run.confirm:
        parts.append(f"confirm {run.confirm}")
    if any(run.tilt_deg.values()):
        parts.append(f"tilt {tilt_text(run.tilt_deg)}")
    return ", ".join([*parts, run.schedule] if run.schedule else parts)


def tools_of(run: RunResult) -> list[str]:
    used = {"guarded": run.guard is not None, "confirmed": run.confirm, "tilted": any(run.tilt_deg.values())}
    return [word for word in used if used[word]]


def agreement(run: Shown) -> str:
    """For a column of a table."""
    if isinstance(run, Pool):
        return "yes" if run.agrees else "NO"
    if run.agrees and run.calibration_warnings:
        return "as calibrated"
    if run.agrees and analysis_of(run).rates.are_loosely_predicted:
        return "loosely"
    return {True: "yes", False: "NO", None: ""}[run.agrees]


def counts_text(run: RunResult) -> str:
    scored = "" if run.correct is None else f"{run.correct:,} correct, {run.wrong:,} wrong, "
    return f"{scored}{run.inconclusive:,} inconclusive"


def rate_rows(run: RunResult) -> list[dict[str, str]]:
    rates: dict[str, Rate | BalancedRate] = {"P_s, post-selected" if run.post_selected else "P_s": run.success}
    rates["wrong"] = run.wrong_rate
    if run.balanced:
        rates |= {"P_s, balanced": run.balanced, "wrong, balanced": run.balanced.wrong_rate}
    rows = [
        {
            "": name,
            f"{kind_text(run.simulated)} (95 %)": rate_text(rate, as_percent=name.startswith("wrong")),
            "predicted": predicted_text(rate, as_percent=name.startswith("wrong")),
            "ideal": "",
            "global bound": "",
        }
        for name, rate in rates.items()
    ]
    bound = run.success.global_bound
    ideal = ", ".join([f"{run.success.ideal:.5f}", *tools_of(run)])
    rows[0] |= {"ideal": ideal, "global bound": "" if bound is None else f"{bound:.5f}"}
    rows[1]["ideal"] = "" if any(run.tilt_deg.values()) else "0"
    return rows


def rates_to_quote(one: Shown) -> tuple[str, str]:
    """P_s and the wrong rate, each with its interval and its prediction."""
    success, wrong = leading_rates(one)
    return (
        f"{rate_text(success).replace('(', '(95 %: ')}, predicted {predicted_text(success, decimals=4)}",
        f"{rate_text(wrong, as_percent=True)}, predicted {predicted_text(wrong, as_percent=True)}",
    )


def filled_columns(rows: Sequence[Mapping[str, object]]) -> list[str]:
    return [name for name in rows[0] if any(row[name] for row in rows)]


def main_table(points: Sequence[Shown], runs: Runs) -> tuple[str, list[dict[str, list[str]]]]:
    """A heading with what all share, and a row for each. A cell is its lines: the figure, and what goes with it."""
    shared, own = shared_and_own([settings_of(runs_in(one)[0]) for one in points])
    labels, rows = Labels(runs), []
    for one, settings in zip(points, own, strict=True):
        if isinstance(one, Pool):
            who = ["pool", " + ".join(map(labels.of, one.runs))]
            counts = [f"{one.correct:,} correct", f"{one.wrong:,} wrong"]
        else:
            who = [labels.of(one), local_time(one.started) if one.started else ""]
            counts = counts_text(one).split(", ")
        row = {
            "run": [*who, "simulated" if one.simulated else "", "post-selected" if one.post_selected else ""],
            "experiment": [f"{name}: {text[:40]}" for name, text in settings.items() if text],
            "trials": [f"{one.trials:,}", *counts],
            "P_s": [*_rate_lines(one.success, 1), *_limits(one)],
            "wrong verdicts / %": _rate_lines(one.wrong_rate, 100),
            "balanced P_s": _rate_lines(one.balanced, 1) if one.balanced else [],
            "balanced wrong / %": _rate_lines(one.balanced.wrong_rate, 100) if one.balanced else [],
            "agrees": [agreement(one)],
        }
        rows.append({name: list(filter(None, lines)) for name, lines in row.items()})
    names = filled_columns(rows)
    heading = f"{settings_text(shared)}. In brackets is each rate's 95 % interval."
    return heading, [{name: row[name] for name in names} for row in rows]


def _rate_lines(rate: Rate | BalancedRate, scale: int) -> list[str]:
    def text(value: float | None) -> str:
        return f"{scale * (value or 0.0):.{4 if scale == 1 else 3}f}"

    predicted = f"predicted {text(rate.predicted)}{f' ± {text(rate.error)}' if rate.error else ''}"
    if rate.measured is None:
        return ["not scored", predicted]
    return [f"{text(rate.measured)} ({text(rate.low)}-{text(rate.high)})", predicted]


def _limits(run: Shown) -> list[str]:
    """At the overlap that was measured, if it was."""
    found = run.overlap_measured or run.success
    at = f"at c = {run.overlap_measured.measured:.3f}:" if run.overlap_measured else ""
    bound = "" if found.global_bound is None else f"error-free bound {found.global_bound:.4f}"
    return [at, ", ".join([f"ideal {found.ideal:.4f}", *tools_of(runs_in(run)[0])]), bound]


def short_rates(one: Shown) -> dict[str, str]:
    success, wrong = leading_rates(one)
    row = {"P_s (pred.)": "not scored", "% wrong (pred.)": "", "agrees": agreement(one).removeprefix("as ")}
    if success.measured is not None and wrong.measured is not None:
        reach = max((success.high or 0.0) - success.measured, success.measured - (success.low or 0.0))
        row["P_s (pred.)"] = f"{success.measured:.4f} ± {reach:.4f} ({success.predicted:.4f})"
        row["% wrong (pred.)"] = f"{100 * wrong.measured:.3f} ({100 * wrong.predicted:.3f})"
    return row


def short_settings_of(one: Shown) -> dict[str, str]:
    """Those that matter most come first."""
    rest = settings_of(runs_in(one)[0]) | {"strategy": one.strategy}
    first = {"n": rest.pop("n"), "c": rest.pop("nominal c"), "control": "" if one.feed_forward else "yes"}
    return first | rest | {"trials": f"{one.trials:,}"}


def budget_rows(run: RunResult) -> list[dict[str, str]]:
    plainer = {"measured response": "calibration's counts in place of its fit", "measured": "this run"}
    if run.guard or run.confirm or any(run.tilt_deg.values()):
        # The run's own ideal P_s has those, and the budget begins before them.
        plainer["ideal bench"] = "perfect, by the paper's rule"
    return [
        {
            "budget": plainer.get(step.step, step.step),
            "P_s": f"{step.success:.5f}",
            "change": f"{step.success - before.success:+z.5f}" if before else "",
            "wrong": f"{100 * step.wrong:.3f} %",
        }
        for before, step in zip([None, *run.budget], run.budget, strict=False)
    ]


def fact_rows(run: RunResult) -> list[tuple[str, str, str]]:
    rows = [
        (name, f"{fact_text(fact, 100)} %" if name.startswith("wrong_rate") else fact_text(fact), str(fact.basis))
        for name, fact in run.facts.items()
        if fact.value is not None
    ]
    if calibration := analysis_of(run).record.calibration:
        rows += [(name, text, "calibrated") for name, text in element_rows(calibration)]
    return rows


def settings_of(run: RunResult) -> dict[str, str]:
    """All in which two runs can differ by design. A table shows those that its rows do not share."""
    plan = analysis_of(run).plan
    change_points = "uneven" if run.success.global_bound is None else "uniform"
    if plan.change_point == "external":
        change_points = "unknown"
    elif isinstance(plan.change_point, int):
        change_points = f"at {plan.change_point}"
    is_listed = run.strategy == "custom" or plan.follows_the_bench
    return {
        "name": run.name,
        "n": str(run.n),
        "nominal c": f"{run.overlap:g}",
        "strategy": strategy_text(run.strategy, run.feed_forward),
        "strengths": f"from {plan.strengths[0]:.4g}, mean {plan.strengths.mean():.4g}" if is_listed else "",
        "layout": run.layout,
        "zero_port": run.zero_port,
        "guard": str(run.guard or "none"),
        "confirm": str(run.confirm),
        "tilt": tilt_text(run.tilt_deg),
        "no change": "allowed" if plan.allow_no_change else "not allowed",
        "change points": change_points,
        "losses": "retried" if run.lost_photon == "retry" else "counted",
        "balancing": "on" if run.balance_detectors else "off",
        "source": "heralded" if plan.model.heralded else "free-running",
    }


def settings_text(settings: Mapping[str, str]) -> str:
    return "; ".join(f"{name}: {text}" for name, text in settings.items() if text)


def shared_and_own(settings: list[dict[str, str]]) -> tuple[dict[str, str], list[dict[str, str]]]:
    """What all have in common, if it is worth saying; and for each, the rest."""
    same = [name for name in settings[0] if len({one[name] for one in settings}) == 1]
    shared = {name: settings[0][name] for name in same if settings[0][name] != USUAL_SETTINGS.get(name)}
    return shared, [{name: text for name, text in one.items() if name not in same} for one in settings]


def advantage_heading(found: Sequence[Advantage]) -> str:
    kinds = {one.at_equal_error is not None for one in found}
    sentences = []
    if True in kinds:
        sentences.append(
            "The advantage at equal error: P_s − λ × wrong rate with feed-forward, less the tuned control's. "
            "λ is what a wrong verdict costs."
        )
    if False in kinds:
        sentences.append("Over an untuned control, the difference is in P_s alone, and not at equal error.")
    if any(one.balanced for one in found):
        sentences.append("Where photons were discarded, the rates are the balanced ones.")
    return " ".join(sentences)


def advantage_rows(found: Sequence[Advantage], runs: Runs) -> list[dict[str, str]]:
    labels = Labels(runs)
    rows = []
    for one in found:
        lead, rival = one.leading, None if one.at_equal_error else one.tuned_control
        rows.append(
            {
                "runs": " vs ".join("+".join(map(labels.of, runs_in(side))) for side in (one.run, one.control)),
                "n": str(one.n),
                "nominal c": f"{one.overlap:g}",
                "λ": f"{one.wrong_costs:.3g}" if one.at_equal_error else "",
                "advantage (95 %)": f"{lead.difference:+.4f} ({lead.low:+.4f} to {lead.high:+.4f})",
                "σ": f"{lead.sigma:.1f}",
                "predicted": f"{lead.predicted:+.4f}",
                "wrong": percent(one.wrong_rate),
                "control wrong": percent(one.control_wrong_rate),
                "a tuned control, predicted": (
                    f"P_s {rival.success_probability:.4f}, {percent(rival.wrong_probability)} wrong" if rival else ""
                ),
            }
        )
    return rows


def short_advantage_rows(found: Sequence[Advantage], runs: Runs) -> list[dict[str, str]]:
    rows = []
    for one, row in zip(found, advantage_rows(found, runs), strict=True):
        lead = one.leading
        reach = max(lead.high - lead.difference, lead.difference - lead.low)
        rows.append(
            {
                "runs": row["runs"],
                "n": row["n"],
                "c": row["nominal c"],
                "advantage (pred.)": f"{lead.difference:+.4f} ± {reach:.4f} ({lead.predicted:+.4f})",
                "σ": row["σ"],
                "% wrong": f"{100 * one.wrong_rate:.3f} vs {100 * one.control_wrong_rate:.3f}",
            }
        )
    return rows
