"""The sentences of the methods that tell the published rule from ours: guard, confirmation, tilt and tuning."""

from collections.abc import Iterator

from .._analysis.cells import tools_of
from .._analysis.result import RunResult, analysis_of
from .._analysis.runs import Runs
from .._files.words import counted, listed, percent, tilt_text

_WITHHELD = (
    "A verdict was withheld, and counted as inconclusive, if it rested on an outcome 0 that followed {} or more "
    "inconclusive outcomes."
)
_TOOLS = {"guard": "the guard", "confirm": "confirmation", "tilt_deg": "the tilt"}


def has_the_papers_rule(run: RunResult) -> bool:
    return analysis_of(run).plan.strategy.follows_one_bit


def on_our_rules(runs: Runs) -> Iterator[str]:
    used = {word for run in runs for word in tools_of(run)}
    ours = [
        name for name, word in zip(_TOOLS.values(), ("guarded", "confirmed", "tilted"), strict=True) if word in used
    ]
    if any(run.tuned for run in runs):
        ours = [*_TOOLS.values(), "tuning", "the score with its λ"]
    if ours:
        yield f"To the published protocol we added {listed(ours)}, which the paper does not have."
    if any(run.guard is not None and _was_chosen_for_it(run) for run in runs):
        yield f"With a guard of g, a{_WITHHELD.format('g')[1:]}"
    if "confirmed" in used:
        yield (
            "With confirmation over m photons, an outcome φ did not end the trial, and its verdict stood only if the "
            "next m photons, or the rest of the string, gave no 0. A 0 among them withheld any verdict that rested on "
            f"it. So a verdict came up to {counted(max(run.confirm for run in runs), 'photon')} after its φ."
        )
    elif all(map(has_the_papers_rule, runs)):
        yield "No verdict was delayed by a confirmation."
    if "tilted" in used:
        yield (
            "The tilt is two angles (probing/waiting) added to the analyzer, the second at the strength c and the "
            "first at all others. With it even a perfect bench gives some wrong verdicts."
        )


def on_its_rules(run: RunResult) -> Iterator[str]:
    when = "chosen after the data were taken" if run.guard_chosen_after_run else "fixed before the data were taken"
    if run.guard_chosen_after_run and run.guid is None:
        when = "not recorded with the data"
    if run.tuned:
        yield (
            f"Before the data were taken, tuning chose {listed(_TOOLS[tool] for tool in run.tuned)} for the highest "
            "predicted score on the model of the bench. The score is P_s − λ × wrong rate."
        )
    elif _was_chosen_for_it(run):
        share = run.provenance["config"]["protocol"]["max_wrong_share"]
        yield (
            "The guard was chosen beforehand from the run's prediction, to keep the wrong verdicts within "
            f"{percent(share)} of all verdicts, or else as few as possible."
        )
    elif run.guard is not None:
        yield f"{_WITHHELD.format(run.guard)} This guard was {when}."
    else:
        is_published = has_the_papers_rule(run) and not tools_of(run)
        yield "The verdicts follow the published rule, with no guard." if is_published else "There was no guard."
        if run.guard_chosen_after_run:
            yield "The guard with which the data were recorded was dropped afterwards."
    if analysis_of(run).record.confirm_chosen_after_run:
        yield "The data were taken with a longer confirmation, which was shortened afterwards."


def _was_chosen_for_it(run: RunResult) -> bool:
    """Whether its guard is the program's choice."""
    is_automatic = run.provenance.get("config", {}).get("protocol", {}).get("guard") == "auto"
    return bool(run.tuned) or (is_automatic and run.guard is not None and not run.guard_chosen_after_run)


def on_their_values(runs: Runs) -> Iterator[str]:
    is_one_strategy = len({run.strategy for run in runs if run.feed_forward}) == 1
    cases: dict[str, dict[str, None]] = {}
    for run in runs:
        values = [f"g = {run.guard}" if run.guard else "no guard"] if _was_chosen_for_it(run) else []
        values += [f"m = {run.confirm}"] if run.confirm else []
        values += [f"tilt {tilt_text(run.tilt_deg)}"] if any(run.tilt_deg.values()) else []
        values += [f"λ = {run.wrong_costs:.3g}"] if run.tuned else []
        who = "control" if not run.feed_forward else "run" if is_one_strategy else f"{run.strategy} run"
        if values:
            cases.setdefault(f"n = {run.n} and c = {run.overlap:g}", {})[f"the {who} had {listed(values)}"] = None
    return (f"At {case}, {'; '.join(each)}." for case, each in cases.items())
