"""The time tags of a hardware-timed experiment, as a record."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from qcp_protocols import InputError
from qcp_protocols.arrays import Counts
from qcp_protocols.tags import SYNC, Wiring, channel_name, channel_number
from qcp_protocols.theory import CLICK_OF, LOST, MULTI

from .._config.analysis import TagsConfig
from .._config.model import Config, resolve
from .._files.text import Progress, Unchanged
from .._files.words import counted
from .._planning.belief import believed_calibration_warnings, believed_plan
from .._planning.plan import Plan
from .._records.course import Course
from .._records.photons import Photons
from .._records.record import Record
from .._records.tally import Tally
from .formats import open_tags
from .heralds import HeraldFinder
from .latch import whole_trials
from .notes import notes_on_the_trials
from .order import again_in_order, in_order, one_ahead
from .scoring import Habits, OtherHabits, Scorer
from .side_table import read_change_points
from .source import Piece, TagFile
from .summary import count_channels

_LONGEST_DELAY_NS = 1e9
# No real detector misses fewer of the heralded photons.
_LEAST_LOST_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class _Experiment:
    file: TagFile
    wiring: Wiring
    plan: Plan
    change_points: Counts | None
    """From a side table."""
    habits: Habits


class _Pass:
    """Once through the file: tags to heralds in one thread, and heralds to photons in the caller's."""

    def __init__(self, experiment: _Experiment) -> None:
        self.experiment = experiment
        self.finder = HeraldFinder(experiment.wiring, experiment.file.sync_period_ps)
        self.scorer = Scorer(experiment.plan, experiment.habits, experiment.change_points)

    def photons(self, pieces: Iterable[Piece], progress: Progress | None = None) -> Iterator[Photons]:
        stretches = one_ahead(self.finder.stretches(pieces))
        return self.scorer.photons(whole_trials(stretches, self.experiment.plan, progress))


def read_tag_experiment(path: Path, config: Config | None, progress: Progress | None = None) -> Record:
    """A trial runs from one `trial_start` tag to the next. A `change_point` tag comes before its first |φ⟩."""
    wanted = config and config.analysis.tags
    if config is None or not wanted or "trial_start" not in wanted.channels:
        # A histogram, say, is better named for what it is.
        open_tags(path, wanted.format if wanted else None, tick_ps=wanted.tick_ps if wanted else None)
        raise InputError(
            f"{path} holds time tags. To analyse them, give a --config whose analysis.tags.channels names the herald, "
            "each detector and trial_start. `qcp-lab tags` shows what the file has."
        )
    if config.run.balance_detectors:
        raise InputError(
            "Time tags do not show which clicks a latch discarded, so they cannot be read with run.balance_detectors. "
            "Take that key out: the result corrects for unequal detectors in any case."
        )
    wiring = Wiring(
        channels={str(role): channel_number(channel) for role, channel in wanted.channels.items()},
        delays_ns={str(role): delay for role, delay in wanted.delays_ns.items()},
        window_ns=config.bench.window_ns,
    )
    if max(map(abs, [wiring.window_ns, *wiring.delays_ns.values()])) > _LONGEST_DELAY_NS:
        raise InputError(
            "A delay in analysis.tags.delays_ns, or the window, is over a second. They are in nanoseconds."
        )
    config = config.model_copy(
        update={"bench": config.bench.model_copy(update={"heralded": "herald" in wiring.channels})}
    )
    scored = "change_point" in wiring.channels or wanted.change_points is not None
    # A latch that is not told otherwise steps on with every herald.
    plan = believed_plan(config, lost_photon=config.run.lost_photon or "inconclusive", scored=scored)
    if not plan.strategy.is_the_papers_rule:
        raise InputError(
            f"{path} holds time tags, which are read by the paper's rule alone: a φ ends each trial. "
            "Set protocol.confirm to 0, or write a table of the photons."
        )
    table = resolve(config, wanted.change_points) if wanted.change_points is not None else None
    file = open_tags(path, wanted.format, tick_ps=wanted.tick_ps)
    listed, how_listed = read_change_points(table, plan.hypotheses) if table else (None, "")
    experiment = _Experiment(file=file, wiring=wiring, plan=plan, change_points=listed, habits=Habits())
    unchanged = Unchanged.of(path)
    finished, tally = _count(experiment, progress)

    seen = finished.scorer.seen
    _refuse_missing_roles(finished)
    is_coarse = file.rounding.step_ps > wiring.window_ns * 1e3 / 2
    if is_coarse and (file.rounding.is_from_saving or _has_stray_clicks(finished.finder)):
        raise InputError(f"{path} is too coarse for a window of {wiring.window_ns:g} ns. {file.rounding.note or ''}")
    if not finished.finder.outcomes[:LOST].any():
        raise InputError(
            "No herald has a click in its window. Set analysis.tags.delays_ns as `qcp-lab tags` finds them. "
            + " ".join([file.read_as, *file.notes.values()])
        )
    if listed is not None and len(listed) != seen.trials:
        raise InputError(
            f"{table} has {counted(len(listed), 'change point')}, but the tags have {counted(seen.trials, 'trial')}."
        )
    notes = [*file.notes.values(), *notes_on_the_trials(finished.finder, seen, plan)]
    if seen.aborted == seen.trials:
        raise InputError(f"{path} holds no whole trial. {' '.join(notes)} Check n, the channels and the delays.")
    is_filtered = _lacks_its_losses(finished.finder, config, plan)
    if is_filtered:
        notes.append(
            "Next to no herald in the file lacks a click. So those that did were not recorded, as with a conditional "
            "filter or a latch that the coincidences clock, and P_s is post-selected."
        )
        # The photons stay as the latch stepped through them. The few without a single click are not tested.
        tally.plan = replace(plan, lost_photon="retry")
        for counts in (tally.on_policy, tally.discarded, tally.outcome_timeline):
            counts[..., LOST:] = 0
    return Record(
        has_losses=not is_filtered,
        tally=tally,
        read_photons=partial(_read_again, finished.experiment, unchanged, wanted),
        guard_chosen_after_run=plan.guard is not None,
        name=path.name,
        simulated=wanted.simulated or file.simulated,
        course=Course(aborted=seen.aborted, aborted_whatever_the_outcome=seen.too_short.count),
        has_strengths=False,
        provenance={
            "file": path.name,
            "format": file.format,
            "read_as": f"{file.read_as} {how_listed}".strip(),
            "config": config.model_dump(mode="json"),
        },
        notes=notes,
        calibration_warnings=believed_calibration_warnings(config),
    )


def _has_stray_clicks(finder: HeraldFinder) -> bool:
    """Where every click has its herald, as in a log that one clock stamps, coarse times have done no harm."""
    clicks = sum(finder.tags[name] for name in CLICK_OF)
    return bool(clicks > finder.outcomes[:LOST].sum() + 2 * finder.outcomes[MULTI])


def _lacks_its_losses(finder: HeraldFinder, config: Config, plan: Plan) -> bool:
    """Unless the config says outright that the detectors are all but perfect."""
    is_stated = "efficiency" in config.bench.model_fields_set and min(plan.model.efficiency.values()) > 0.95
    without_a_click = finder.heralds - finder.outcomes.sum()
    return bool(plan.model.heralded and without_a_click < _LEAST_LOST_SHARE * finder.heralds and not is_stated)


def _count(experiment: _Experiment, progress: Progress | None) -> tuple[_Pass, Tally]:
    def count(pieces: Iterator[Piece]) -> tuple[_Pass, Tally]:
        once, tally = _Pass(experiment), Tally(experiment.plan)
        for photons in once.photons(pieces, progress):
            tally.add(photons)
        tally.retried[...] = once.scorer.retried
        return once, tally

    try:
        return in_order(experiment.file, count)
    except OtherHabits as other:
        return _count(replace(experiment, habits=other.habits), progress)


def _read_again(experiment: _Experiment, unchanged: Unchanged, wanted: TagsConfig) -> Iterator[Photons]:
    unchanged.check()
    # The working folder may be another by now.
    file = open_tags(unchanged.path, wanted.format, tick_ps=wanted.tick_ps)
    return _Pass(experiment).photons(again_in_order(replace(file, notes=experiment.file.notes)))


def _refuse_missing_roles(finished: _Pass) -> None:
    file, channels = finished.experiment.file, finished.experiment.wiring.channels
    for role, channel in channels.items():
        is_counted = role == "herald" and channel == SYNC and file.sync_period_ps
        if role not in CLICK_OF and not finished.finder.tags[role] and not is_counted:
            events, _ = count_channels(file)
            present = ", ".join(map(channel_name, list(events)[:30]))
            raise InputError(f"{file.path} has no tag for {role} on channel {channel_name(channel)}. It has {present}.")
