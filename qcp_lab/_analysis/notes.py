"""What a reader must know of a run beside its finding: how it was chosen, what was discarded, and what befell it."""

from collections.abc import Iterator

from qcp_protocols.theory import UNARMED

from .._files.words import counted, duration, listed, percent, ranges_text
from .._planning.design import A_CONTROL, GAPS_OF_A_CONTROL, NEVER_AT_TWO
from .balanced import Balanced
from .facts import skips_strings
from .numbers import RunNumbers
from .overlap_wording import on_the_overlap, true_bound
from .wording import FAR_FROM_EXACT, drifting, is_far_from_exact, rate_text

_ALARMS_SHOWN = 3


def notes(result: RunNumbers) -> list[str]:
    routine = (*_on_the_guard(result), *_on_post_selection(result), *_on_the_sequencer(result), *on_the_lock(result))
    return [*_on_the_choice(result), *routine, *on_the_overlap(result, in_full=True), *_on_the_course(result)]


def notes_among_others(result: RunNumbers) -> list[str]:
    """For a list of runs. What every run of a kind has is put without its numbers, so that it can be said once."""
    found = [text for text in _on_the_choice(result) if not text.startswith("Your note")]
    if result.guard is not None:
        found.append("The guard withheld some verdicts, which count as inconclusive.")
    found += _on_the_choice_of_guard(result)
    if result.post_selected:
        found.append(f"P_s is post-selected: {listed(ways_of_discarding(result))}.")
    if result.balanced and result.balanced.systematic_error is None:
        found.append("The balanced P_s takes the efficiencies as exact. Calibrate, or give bench.efficiency_error.")
    if result.agrees and is_far_from_exact(result):
        found.append(f"The verdicts are far from exact: over {percent(FAR_FROM_EXACT)} of them are wrong.")
    return [*found, *on_the_overlap(result, in_full=False), *_on_the_course(result)]


def ways_of_discarding(result: RunNumbers) -> list[str]:
    """Of a post-selected run."""
    plan, ways = result._record.plan, []
    if not plan.model.heralded:
        ways.append("without a herald only photons that gave a click were seen")
    elif plan.lost_photon == "retry":
        ways.append("a herald with no click, or several, was measured again")
    if plan.thins:
        ways.append("clicks were discarded at random to balance the detectors")
    return ways or ["the file says that photons were discarded"]


def _on_the_choice(result: RunNumbers) -> Iterator[str]:
    """What was taken of the run, and what its user said of it."""
    yield from result._record.notes
    if result.excluded:
        yield "This run is marked as EXCLUDED. It is shown because it was asked for, and is never pooled."
    if result.note:
        yield f"Your note: {result.note}"
    if result.trial_range:
        yield (
            f"Only trials {ranges_text(result.trial_ranges)} are taken. If that was chosen by looking at the results, "
            "it biases them. Say so where you report it."
        )
    if result.status == "interrupted" and result.trials == result.target:
        yield "The run has all its trials, but was stopped before it was closed. `qcp-lab resume` does that."
    elif result.status != "completed":
        progress = "" if result.trial_range else f", with {result.trials:,} of {result.target or 0:,} trials"
        yield f"The run {'failed' if result.status == 'failed' else f'is {result.status}'}{progress}."


def _on_the_course(result: RunNumbers) -> list[str]:
    record, success, found = result._record, result.success, []
    if isinstance(record.plan.change_point, int):
        found.append(f"Every trial has its change at {record.plan.change_point}, so P_s here is D(k) for that k.")
    if result.strategy == "projective" and result.feed_forward and record.plan.never_named:
        found.append(NEVER_AT_TWO)
    if not result.feed_forward:
        found += [A_CONTROL, GAPS_OF_A_CONTROL] if record.plan.never_named else [A_CONTROL]
    if result.bunched:
        found.append(
            "The outcomes at a setting changed from one stay there to the next by more than chance, as with a drift "
            "or a jitter. So the verdicts come in bunches, and the intervals are wider for that."
        )
    if result.order_drawn:
        found.append("The counter gave only totals, so the order of the events within an interval was drawn at random.")
    if not record.plan.sees_multi:
        found.append("It did not count threefold coincidences, so a herald with two clicks was taken for two events.")
    if result.schedule == "batched" and result.agrees is False and len(record.course.blocks) == 1:
        found.append(
            "The run is one block, whose photons in |0⟩ all came before those in |φ⟩. So a drift during it cannot be "
            "told from a steady fault. Run `qcp-lab check` to see how the bench is now."
        )
    if result.feed_forward_violations:
        examples = "; ".join(
            f"trial {v.trial}, position {v.position}: {v.strength:.4g} instead of {v.policy_strength:.4g}"
            for v in result.first_violations
        )
        found.append(
            f"The feed-forward gave {counted(result.feed_forward_violations, 'photon')} the wrong strength: {examples}."
        )
        if result.feed_forward and not record.tally.on_policy[1:, UNARMED].any() and not result.started:
            found.append("If this is a control, set protocol.feed_forward to false, and give its strategy.")
    elif result.feed_forward_violations is None:
        found.append("The file holds no strengths, so the feed-forward is not audited.")
    if result.success_range_with_aborted:
        low, high = result.success_range_with_aborted
        found.append(
            f"{_aborted(result)} Long trials are aborted more often than short ones, so with those "
            f"P_s could lie anywhere from {low:.4f} to {high:.4f}."
        )
    elif result.aborted:
        found.append(_aborted(result))
    highest = max(success.predicted, success.low or 0)
    if highest > (true_bound(result) or 1) + 1e-9 and (result.wrong or result.post_selected):
        found.append("The global bound holds for a measurement that never errs or discards, so P_s may exceed it here.")
    if result.agrees is False and not result.steady:
        # The finding has said how.
        found.append("The run drifted, so its rates are means over a changing bench, and no steady fault is sought.")
    elif result.drifts or not result.steady:
        found.append(drifting(result))
    found += result.alarms[-_ALARMS_SHOWN:]
    if result.calibration_warnings:
        found.append(f"The calibration is POOR. {' '.join(result.calibration_warnings)}")
    if result.faults:
        found.append(f"The log holds {counted(result.fault_count, 'fault')}. The last: {result.faults[-1][1]}")
    if result.latency and result.latency["deadline_misses"]:
        found.append(
            f"{result.latency['deadline_misses']:,} of {result.latency['changes']:,} changes of setting missed "
            f"the deadline of {duration(result.latency['deadline_s'])}."
        )
    return found


def on_the_lock(result: RunNumbers) -> Iterator[str]:
    if (lock := result.lock) is None:
        return
    every_s = result._record.course.lock_every_s
    every = f", at intervals of {every_s:g} s or more" if every_s else ""
    if lock.corrections:
        yield (
            f"A piezo corrected the interferometer's phase {counted(lock.corrections, 'time')}{every}, with photons "
            "that belonged to no trial, and at times that did not depend on the outcomes. The prediction's visibility "
            "includes the blur that the lock is expected to leave."
        )
    if lock.rms_deg is not None and lock.time_share is not None:
        yield f"The corrections were {lock.rms_deg:.1f}° rms, and took {100 * lock.time_share:.0f} % of the time."
    if lock.losses:
        yield (
            f"The lock was lost {counted(lock.losses, 'time')}, and the run paused for {duration(lock.paused_s)} in "
            "all. The trials from before each loss were kept."
        )


def _aborted(result: RunNumbers) -> str:
    whole = " in the whole run" if result.trial_range else ""
    return f"{counted(result.aborted, 'trial')} {'was' if result.aborted == 1 else 'were'} aborted{whole}."


def _on_the_sequencer(result: RunNumbers) -> Iterator[str]:
    ignored, paused = result.heralds_ignored, result.heralds_paused
    if skips_strings(result):
        yield (
            "The sequencer skips any string that begins while it is busy, so the trials' numbers need not be those of "
            "the source's strings."
        )
    if not ignored and not paused:
        return
    if not result._record.scored:
        yield (
            f"Heralds that came while the sequencer was busy or settling: {ignored:,}. Within a trial each is a lost "
            "photon. The prediction allows for that as if the heralds came at random times."
        )
        return
    used = result.photons + result.retried + result.thinned
    shares = (percent(count / (used + ignored + paused)) for count in (used, ignored, paused))
    yield (
        "The sequencer measured {} of the heralds. It let {} pass while the modulators settled, and {} while it waited "
        "for the PC, whatever their clicks."
    ).format(*shares)


def _on_the_guard(result: RunNumbers) -> Iterator[str]:
    if result.guard is not None:
        text = (
            f"The guard of {result.guard} withheld {counted(result.withheld, 'verdict')}. They count as inconclusive."
        )
        correct, wrong = result.unguarded.correct, result.unguarded.wrong
        if result.trials and correct is not None and wrong is not None:
            text += (
                f" By the paper's rule, {correct:,} are correct (P_s {correct / result.trials:.4f}) "
                f"and {wrong:,} wrong ({percent(wrong / result.trials)})."
            )
        yield text
    yield from _on_the_choice_of_guard(result)


def _on_the_choice_of_guard(result: RunNumbers) -> Iterator[str]:
    if result.guard_chosen_after_run and result.guard is None:
        yield "The run was taken with a guard. It was dropped afterwards, for this analysis."
    elif result.guard_chosen_after_run and result.guid is None:
        yield "The file does not record this guard. If it was chosen after the run, say so where you report it."
    elif result.guard_chosen_after_run:
        yield "This guard was chosen after the run: the data were not recorded with it. Say so where you report it."


def _on_post_selection(result: RunNumbers) -> Iterator[str]:
    if result.retried and result.retried_share is not None:
        yield (
            f"Post-selected: {percent(result.retried_share)} of the heralds ({result.retried:,}) gave no click or "
            "several, and were measured again."
        )
    elif result.retried_share is None and result.trial_range:
        yield "Post-selected: heralds without a single click were measured again. Their number is known only in total."
    elif result.retried_share is None:
        yield "The file lists no lost photon. If any were measured again, P_s is post-selected at an unknown rate."
    if not result._record.plan.model.heralded:
        yield "Post-selected: without a herald only photons that gave a click are seen, at an unknown rate."
    if result.balance_detectors:
        clicks = f"{result.thinned:,} clicks" if result._record.has_thinned else "some clicks"
        yield f"Post-selected: to balance the detectors, {clicks} were discarded at random and measured again."
    if result.balanced:
        yield from _on_balancing(result, result.balanced)
    elif result.post_selected and result.success.measured is not None:
        yield "There is no P_s for balanced detectors, because the counts at each setting do not describe this run."


def _on_balancing(result: RunNumbers, balanced: Balanced) -> Iterator[str]:
    if balanced.systematic_error is not None:
        error = f"That includes a systematic error of {balanced.systematic_error:.4f} from the efficiencies."
    else:
        error = (
            "The efficiencies are taken as exact, and an error of 5 % in one of them would move P_s by "
            f"{5 * balanced.shift_per_percent:.3f}: calibrate, or give bench.efficiency_error."
        )
    if balanced.method == "thinned":
        how = "with the detectors balanced during the run"
    elif result._record.plan.balanced().thins:
        how = "corrected for unequal detectors"
    else:
        how = "from the clicks at each setting, with detectors that are believed to be equal"
    wrong = percent(balanced.wrong_rate.measured)
    yield f"The balanced P_s ({how}) is {rate_text(balanced)}, and {wrong} are wrong. {error}"
    if result.agrees is False:
        yield "The data disagree with the bench as believed, so its efficiencies, and that P_s, may be wrong too."
