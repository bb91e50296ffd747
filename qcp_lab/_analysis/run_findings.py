"""The findings of one run: how it was chosen, what was discarded, and what befell it."""

from collections.abc import Iterator

from qcp_protocols.theory import UNARMED

from .._config.instruments import MANUAL
from .._files.words import counted, duration, listed, percent, ranges_text
from .._planning.design import A_CONTROL, GAPS_OF_A_CONTROL, NEVER_AT_TWO
from .answer import answer, drifting, rate_text
from .facts import overruled_keys
from .finding import Finding, by_weight, finding
from .mount_wording import on_the_mounts
from .numbers import Analysis
from .overlap_wording import on_the_overlap, true_bound

LOCK_HELD = "The lock held."
_ALARMS_SHOWN = 3
_DETECTED = "P_s is post-selected on detected photons."


def findings_of(run: Analysis) -> list[Finding]:
    return [*answer(run), *by_weight([*_on_the_origin(run), *notes(run), *_on_the_latency(run)])]


def notes(run: Analysis) -> Iterator[Finding]:
    """The findings that `RunResult.notes` gives, in its order."""
    yield from _on_the_choice(run)
    yield from _on_the_tools(run)
    yield from _on_the_guard(run)
    yield from _on_discarding(run)
    yield from _on_balancing(run)
    yield from _on_the_sequencer(run)
    yield from on_the_lock(run)
    yield from on_the_overlap(run)
    yield from on_the_mounts(run)
    yield from _on_the_design(run)
    yield from _on_the_audit(run)
    yield from _on_the_course(run)


def _on_the_origin(run: Analysis) -> Iterator[Finding]:
    if run.record.simulated:
        yield finding("caveat", "The data are SIMULATED, and were not measured on hardware.", "The data are SIMULATED.")
    if run.record.post_selected and not any(_on_discarding(run)):
        yield finding("caveat", "P_s is post-selected: the file says that photons were discarded.")
    if created := run.record.provenance.get("calibration"):
        text = f"Run with the calibration of {created[:19].replace('T', ' ')} UTC."
        if keys := overruled_keys(run):
            statement = f"The prediction does not have the calibration's {listed(keys)}, nor its measured response."
            yield finding("caveat", f"{text} {statement}", statement)
        else:
            yield finding("detail", text)


def _on_the_choice(run: Analysis) -> Iterator[Finding]:
    """What was taken of the run, and what its user said of it."""
    record, trials = run.record, run.counts.trials
    yield from (finding("caveat", text) for text in record.notes)
    if record.excluded:
        text = "This run is marked as EXCLUDED. It is shown because it was asked for, and is never pooled."
        yield finding("caveat", text)
    if record.note:
        text = f"Your note: {record.note}"
        yield finding("detail", text, " ".join(text.split()))
    if record.trial_ranges:
        yield finding(
            "caveat",
            f"Only trials {ranges_text(record.trial_ranges)} are taken. If that was chosen by looking at the results, "
            "it biases them. Say so where you report it.",
            f"Only trials {ranges_text(record.trial_ranges)} are taken, which biases P_s if chosen by their results.",
        )
    if record.status == "interrupted" and trials == record.target:
        text = "The run has all its trials, but was stopped before it was closed. `qcp-lab resume` does that."
        yield finding("detail", text)
    elif record.status != "completed":
        progress = "" if record.trial_ranges else f", with {trials:,} of {record.target or 0:,} trials"
        if record.status == "failed":
            yield finding("problem", f"The run failed{progress}.")
        else:
            yield finding("caveat", f"The run is {record.status}{progress}.")


def _on_the_tools(run: Analysis) -> Iterator[Finding]:
    strategy = run.plan.strategy
    if strategy.confirm:
        text = (
            f"A φ was confirmed by {counted(strategy.confirm, 'more photon')} with no 0, so its verdict came that many "
            "photons late, or at the string's end."
        )
        yield finding("detail", text, "Each φ was confirmed, so its verdict came some photons late.")
    if any(strategy.tilt):
        text = (
            f"The analyzer was tilted by {strategy.tilt.waiting:+g}° at the strength c and by "
            f"{strategy.tilt.probing:+g}° at the others, so even a perfect bench would give some wrong verdicts."
        )
        yield finding(
            "detail", text, "The analyzer was tilted, so even a perfect bench would give some wrong verdicts."
        )
    if strategy.tuned:
        text = f"Tuning chose the {listed(strategy.tuned)} from the bench as it was believed to be before the run."
        yield finding("detail", text)


def _on_the_guard(run: Analysis) -> Iterator[Finding]:
    guard, counts = run.plan.guard, run.counts
    if guard is not None:
        text = f"The guard of {guard} withheld {counted(counts.withheld, 'verdict')}. They count as inconclusive."
        correct, wrong = counts.unguarded.correct, counts.unguarded.wrong
        if counts.trials and correct is not None and wrong is not None:
            text += (
                f" Without it, {correct:,} are correct (P_s {correct / counts.trials:.4f}) "
                f"and {wrong:,} wrong ({percent(wrong / counts.trials)})."
            )
        yield finding("detail", text, "The verdicts that the guard withheld count as inconclusive.")
    if not run.record.guard_chosen_after_run:
        return
    if guard is None:
        text = "The run was taken with a guard. It was dropped afterwards, for this analysis."
        yield finding("caveat", text, "The guard was dropped after the run.")
    elif run.record.guid is None:
        text = "The file does not record this guard. If it was chosen after the run, say so where you report it."
        yield finding("caveat", text)
    else:
        text = "This guard was chosen after the run: the data were not recorded with it. Say so where you report it."
        yield finding("caveat", text)


def _on_discarding(run: Analysis) -> Iterator[Finding]:
    retried, share = run.counts.retried, run.counts.retried_share
    if not run.plan.model.heralded:
        text = "Post-selected: only photons that gave a click are seen, at an unknown rate."
        if retried:
            text += f" Events with several clicks ({retried:,}) were measured again."
        yield finding("caveat", text, _DETECTED)
    elif retried and share is not None:
        text = (
            f"Post-selected: {percent(share)} of the heralds ({retried:,}) gave no click or several, and were measured "
            "again."
        )
        yield finding("caveat", text, _DETECTED)
    elif share is None and run.record.is_a_part:
        text = "Post-selected: heralds without a single click were measured again. Their number is known only in total."
        yield finding("caveat", text, _DETECTED)
    elif share is None:
        text = "The file lists no lost photon. If any were measured again, P_s is post-selected at an unknown rate."
        yield finding("caveat", text, "P_s may be post-selected: the file lists no lost photon.")
    if not run.plan.model.heralded:
        text = "Not from single photons: each click was taken for a photon, as with an attenuated laser."
        yield finding("caveat", text)
    if run.plan.thins:
        clicks = f"{run.counts.thinned:,} clicks" if run.record.has_thinned else "some clicks"
        text = f"Post-selected: to balance the detectors, {clicks} were discarded at random and measured again."
        yield finding("caveat", text, "P_s is post-selected: clicks were discarded at random to balance the detectors.")


def _on_balancing(run: Analysis) -> Iterator[Finding]:
    balanced = run.rates.balanced
    if balanced is None:
        if run.record.post_selected and run.rates.success.measured is not None:
            text = (
                "There is no P_s for balanced detectors, because the counts at each setting do not describe this run."
            )
            yield finding("caveat", text)
        return
    if balanced.method == "thinned":
        how = "with the detectors balanced during the run"
    elif run.plan.balanced().thins:
        how = "corrected for unequal detectors"
    else:
        how = "from the clicks at each setting, with detectors that are believed to be equal"
    text = f"The balanced P_s ({how}) is {rate_text(balanced)}, and {percent(balanced.wrong_rate.measured)} are wrong."
    if not any(run.plan.model.efficiency_error.values()):
        text += (
            " The efficiencies are taken as exact, and an error of 5 % in one of them would move P_s by "
            f"{5 * balanced.shift_per_percent:.3f}: calibrate, or give bench.efficiency_error."
        )
        statement = "Efficiencies are taken as exact: calibrate, or give bench.efficiency_error."
        yield finding("caveat", text, statement)
    else:
        text += f" That includes a systematic error of {balanced.systematic_error:.4f} from the efficiencies."
        yield finding("detail", text, "The balanced P_s includes a systematic error from the efficiencies.")
    if run.judgement.agrees is False:
        text = "The data disagree with the bench as believed, so its efficiencies, and that P_s, may be wrong too."
        yield finding("caveat", text, "The efficiencies, and so the balanced P_s, may be wrong too.")


def _on_the_sequencer(run: Analysis) -> Iterator[Finding]:
    ignored, paused = run.record.course.ignored, run.record.course.paused
    if run.skips_strings:
        yield finding(
            "caveat",
            "The sequencer skips any string that begins while it is busy, so the trials' numbers need not be those of "
            "the source's strings.",
        )
    if not ignored and not paused:
        return
    events = "heralds" if run.plan.model.heralded else "events"
    if run.record.scored:
        used = run.counts.photons + run.counts.retried + run.counts.thinned
        heralds = used + ignored + paused
        text = (
            f"The sequencer measured {percent(used / heralds)} of the {events}. It let {percent(ignored / heralds)} "
            f"pass while the modulators settled, and {percent(paused / heralds)} while it waited for the PC, whatever "
            "their clicks."
        )
    else:
        text = (
            f"{events.capitalize()} that came while the sequencer was busy or settling: {ignored:,}. Within a trial "
            f"each is a lost photon. The prediction allows for that as if the {events} came at random times."
        )
    yield finding("detail", text, f"The sequencer let {events} pass while it was busy or settling.")


def on_the_lock(run: Analysis) -> Iterator[Finding]:
    if (lock := run.lock) is None:
        return
    every_s = run.record.course.lock_every_s
    every = f", at intervals of {every_s:g} s or more" if every_s else ""
    if lock.corrections:
        text = (
            f"A piezo corrected the interferometer's phase {counted(lock.corrections, 'time')}{every}, with photons "
            "that belonged to no trial, and at times that did not depend on the outcomes. The prediction's visibility "
            "includes the blur that the lock is expected to leave."
        )
        yield finding("detail", text, "A piezo corrected the interferometer's phase.")
    if lock.rms_deg is not None:
        whole = " in the whole run" if run.record.trial_ranges else ""
        size = f"corrections{whole} were {lock.rms_deg:.1f}° rms (expected {lock.expected_rms_deg:.1f}°)"
        if lock.wandered:
            yield finding("caveat" if run.judgement.agrees else "problem", f"The lock did NOT hold: its {size}.")
        elif lock.held:
            yield finding("detail", f"The lock held: {size}.", LOCK_HELD)
        else:
            yield finding("detail", f"The lock's {size}.")
    if lock.time_share is not None:
        yield finding("detail", f"The corrections took {100 * lock.time_share:.0f} % of the time.")
    if lock.losses:
        yield finding(
            "caveat",
            f"The lock was lost {counted(lock.losses, 'time')}, and the run paused for {duration(lock.paused_s)} in "
            "all. The trials from before each loss were kept.",
        )


def _on_the_design(run: Analysis) -> Iterator[Finding]:
    plan, course = run.plan, run.record.course
    if isinstance(plan.change_point, int):
        text = f"Every trial has its change at {plan.change_point}, so P_s here is D(k) for that k."
        yield finding("caveat", text)
    if not plan.strategy.follows_one_bit:
        yield finding("caveat", "The settings and the verdicts follow another rule than the paper's.")
    elif plan.strategy.name == "projective" and plan.feed_forward and plan.never_named:
        yield finding("detail", NEVER_AT_TWO)
    if not plan.feed_forward:
        yield finding("detail", A_CONTROL)
        if plan.never_named:
            yield finding("detail", GAPS_OF_A_CONTROL)
    if run.judgement.bunched:
        text = (
            "The outcomes at a setting changed from one stay there to the next by more than chance, as with a drift "
            "or a jitter. So the verdicts come in bunches, and the intervals are wider for that."
        )
        yield finding("caveat", text, "The verdicts come in bunches, as with a drift or a jitter.")
    if course.order_drawn:
        text = "The counter gave only totals, so the order of the events within an interval was drawn at random."
        yield finding("detail", text)
    if plan.model.heralded and not plan.sees_multi:
        text = "It did not count threefold coincidences, so two clicks at once were taken for two events."
        yield finding("detail", text, "Threefold coincidences were not counted.")
    if run.record.schedule == "batched" and run.judgement.agrees is False and len(course.blocks) == 1:
        text = (
            "The run is one block, whose photons in |0⟩ all came before those in |φ⟩. So a drift during it cannot be "
            "told from a steady fault. Run `qcp-lab check` to see how the bench is now."
        )
        yield finding("caveat", text, "The run is one block, so a drift cannot be told from a steady fault.")


def _on_the_audit(run: Analysis) -> Iterator[Finding]:
    violations, tally = run.counts.feed_forward_violations, run.record.tally
    if violations is None:
        yield finding("caveat", "The file holds no strengths, so the feed-forward is not audited.")
    elif violations:
        statement = f"The feed-forward gave {counted(violations, 'photon')} the wrong strength"
        examples = "; ".join(
            f"trial {v.trial}, position {v.position}: {v.strength:.4g} instead of {v.policy_strength:.4g}"
            for v in tally.violations
        )
        yield finding("problem", f"{statement}: {examples}.", f"{statement}.")
        is_foreign = not run.record.provenance.get("started")
        if run.plan.feed_forward and not tally.on_policy[1:, UNARMED].any() and is_foreign:
            text = "If this is a control, set protocol.feed_forward to false, and give its strategy."
            yield finding("caveat", text)


def _on_the_course(run: Analysis) -> Iterator[Finding]:
    record, course, judgement = run.record, run.record.course, run.judgement
    whole = " in the whole run" if record.trial_ranges else ""
    aborted = f"{counted(course.aborted, 'trial')} {'was' if course.aborted == 1 else 'were'} aborted{whole}."
    if run.counts.success_range_with_aborted:
        low, high = run.counts.success_range_with_aborted
        yield finding(
            "caveat",
            f"{aborted} Long trials are aborted more often than short ones, so with those P_s could lie anywhere from "
            f"{low:.4f} to {high:.4f}.",
            f"{aborted} With those, P_s as counted could lie anywhere from {low:.4f} to {high:.4f}.",
        )
    elif course.aborted:
        yield finding("detail", aborted)
    highest = max(run.rates.success.predicted, run.rates.success.low or 0)
    if highest > (true_bound(run) or 1) + 1e-9 and (run.counts.wrong or record.post_selected):
        text = "The global bound holds for a measurement that never errs or discards, so P_s may exceed it here."
        yield finding("caveat", text, "With errors or discards, P_s may exceed the global bound.")
    if judgement.agrees is False and not judgement.steady:
        # The answer has said how.
        text = "The run drifted, so its rates are means over a changing bench, and no steady fault is sought."
        yield finding("problem", text)
    elif not judgement.steady:
        yield finding("problem", drifting(run), "The bench drifted.")
    elif judgement.drifts:
        yield finding("detail", drifting(run))
    if not record.trial_ranges:
        yield from (finding("problem", alarm) for alarm in course.alarms[-_ALARMS_SHOWN:])
    if run.lock and run.lock.wandered:
        text = (
            "The phase jumped, or walks faster than bench.phase_walk_deg_per_root_s says: shield the interferometer, "
            "or shorten run.lock_every_s."
        )
        yield finding("caveat", text)
    if record.calibration_warnings:
        yield finding("problem", f"The calibration is POOR. {' '.join(record.calibration_warnings)}")
    if course.faults:
        text = f"The log holds {counted(course.fault_count, 'fault')}. The last: {course.faults[-1][1]}"
        yield finding("caveat", text)
    if run.latency and run.latency["deadline_misses"]:
        yield finding(
            "caveat",
            f"{run.latency['deadline_misses']:,} of {run.latency['changes']:,} changes of setting missed "
            f"the deadline of {duration(run.latency['deadline_s'])}.",
        )


def _on_the_latency(run: Analysis) -> Iterator[Finding]:
    if run.latency and run.plan.feed_forward and not run.record.provenance.get("mock"):
        median, high, worst = (duration(run.latency[key]) for key in ("median_s", "p99_s", "worst_s"))
        text = f"Feed-forward latency: median {median}, 99 % {high}, worst {worst}{latency_remark(run)}."
        yield finding("detail", text)


def latency_remark(run: Analysis) -> str:
    if run.record.provenance.get("mock"):
        return " (software only)"
    devices = run.record.provenance.get("config", {}).get("instruments", {}).get("devices", {})
    return " (by hand, until confirmed)" if any(one.get("type") == MANUAL for one in devices.values()) else ""
