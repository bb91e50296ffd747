"""What a user should know of how a tag file's trials were read."""

from collections.abc import Iterator

from qcp_protocols.theory import LOST

from .._files.words import counted
from .._planning.plan import Plan
from .heralds import HeraldFinder
from .scoring import Found, Seen

_TRIALS_FOR_A_PATTERN = 20


def notes_on_the_trials(finder: HeraldFinder, seen: Seen, plan: Plan) -> Iterator[str]:
    for name, click in plan.model.detectors.items():
        if finder.tags[name] > 100 * (finder.outcomes[click] + 1):
            yield f"Detector {name} has {finder.tags[name]:,} tags, and hardly any in a window. Check its delay."
    if seen.heralds_before_the_first:
        yield f"{counted(seen.heralds_before_the_first, 'event')} came before the first trial, and played no part."
    event = "herald" if plan.model.heralded else "click"
    yield from _on_the_length(finder, seen, plan, event)
    if seen.unsettled.count:
        yield (
            f"{counted(seen.unsettled.count, 'trial')} ended on a φ before the change, and the file does not say when "
            "the change would have come. Such trials count in P_s and the wrong rate like any other. In the results "
            "by change point, they are shared out among the later positions."
        )
    if seen.unmarked_to_the_end and not plan.allow_no_change:
        yield (
            f"{counted(seen.unmarked_to_the_end, 'trial')} reached the last photon without a change_point tag. That "
            f"puts the change at n = {plan.n}."
        )
    yield from _some(seen.unfinished, "had no verdict before the next one began")
    yield from _some(
        seen.too_short,
        f"had fewer than {plan.hypotheses - 1} {event}s in the fixed time (left out whatever their outcome)",
    )
    yield from _some(seen.in_a_gap, "lost events in the tagger")
    if not plan.allow_no_change:
        yield from _some(seen.marked_too_late, "had the change_point tag after photon n", " Check protocol.n.")
    # A source may repeat its tag with every changed photon, and then most trials have several.
    if 4 * seen.several_marks.count < seen.trials:
        advice = " If a trial_start tag is missing there, the second trial of each is not counted."
        yield from _some(seen.several_marks, "had several change_point tags", advice)
    yield from _some(
        seen.stray_marks,
        f"had a second change_point tag after the last {event}",
        " If that belongs to the next trial, the scores are wrong: give change_point a negative delay in delays_ns.",
    )


def _some(found: Found, what: str, advice: str = "") -> Iterator[str]:
    if found.count:
        which = f", the first of them trial {found.first}" if found.count > 1 else f": trial {found.first}"
        yield f"{counted(found.count, 'trial')} {what}{which}.{advice}"


def _on_the_length(finder: HeraldFinder, seen: Seen, plan: Plan, event: str) -> Iterator[str]:
    """A latch that gives each trial the same number of heralds shows what n is, and that it does not retry."""
    if seen.trials < _TRIALS_FOR_A_PATTERN:
        return
    usual, trials = seen.heralds_a_trial.most_common(1)[0]
    if trials > 0.9 * seen.trials and 1 < usual < 10 * plan.hypotheses:
        if usual not in (plan.hypotheses - 1, plan.hypotheses):
            yield f"Nearly every trial has {usual} {event}s, but n is {plan.n}. Unless some are idle, check protocol.n."
        elif plan.lost_photon == "retry" and finder.outcomes[:LOST].sum() < 0.9 * seen.trials * usual:
            yield f"Nearly every trial has {usual} {event}s, so the latch does not retry. Check run.lost_photon."
