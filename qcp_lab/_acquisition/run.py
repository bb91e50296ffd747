"""Starting an experiment."""

import logging
import os
import uuid
from collections.abc import Callable
from typing import Any

from qcodes.station import Station

from qcp_protocols import InputError

from .._analysis.result import RunResult
from .._config.loading import ConfigLike, load_config
from .._files.words import percent
from .._lab.lab import Lab
from .._lab.owner import Owner
from .._planning.calibration_files import calibration_folder, choose_calibration
from .._planning.plan import Plan
from .._planning.seeds import with_seed
from .._planning.setup import Setup, make_setup
from .._procedures.lock_estimate import correction_seconds, warn_of_too_short_an_interval
from .._rig.rehearsal import rehearse
from .._storage.liveness import writing
from .events import RunProgress, Saved, UnderWay
from .hardware import refuse_if_not_sequenced
from .job import Job, Series
from .schedules import with_bench_times
from .sweep import Sweep

_log = logging.getLogger(__name__)


def run(
    config: ConfigLike,
    *,
    dry_run: bool = False,
    database: str | os.PathLike[str] | None = None,
    station: Station | None = None,
    progress: Callable[[RunProgress], None] | None = None,
    under_way: Callable[[float], None] | None = None,
) -> list[RunResult]:
    """Run the experiment, once for each point of its sweep, on the config's instruments or else on the mock.

    `dry_run` uses the mock whatever the config says, and estimates the time on the bench under each schedule.
    `station` lends instruments that are open already. `progress` is called after each save. Within a block of
    `batched`, `under_way` is told how many trials' worth has been measured.
    Raises `RunInterrupted` or `RunFailed`, with the hardware safe and the finished trials saved.
    """
    return run_with(owner_for_a_caller(station, progress, under_way), config, dry_run=dry_run, database=database)


def owner_for_a_caller(
    station: Station | None, progress: Callable[[RunProgress], None] | None, under_way: Callable[[float], None] | None
) -> Owner:
    """A caller's functions may move anything, which other listeners to the owner's events do not."""

    def call(function: Callable[[Any], None], news: object) -> None:
        try:
            function(news)
        finally:
            owner.after_foreign_code()

    def hear(event: object) -> None:
        if progress and isinstance(event, Saved):
            call(progress, event.progress)
        elif under_way and isinstance(event, UnderWay):
            call(under_way, event.trials)

    owner = Owner(station, publish=hear)
    return owner


def run_with(
    owner: Owner, config: ConfigLike, *, dry_run: bool = False, database: str | os.PathLike[str] | None = None
) -> list[RunResult]:
    config = with_seed(load_config(config))
    # A calibration describes the instruments, and the mock that stands in for them is built from the config alone.
    calibration = None if dry_run and config.instruments.present else choose_calibration(config)
    setup = make_setup(config, calibration)
    if dry_run and config.instruments.present:
        rehearse(config)
        if config.mock.model_fields_set and config.calibration.use.lower() != "none":
            _log.warning("A dry run uses no calibration, so nothing corrects what the config's mock section hides.")
    else:
        _warn_about_the_calibration(setup)
    jobs = [Job(setup, plan, index) for index, plan in enumerate(setup.plans())]
    lab = Lab(setup, owner, database=database, dry_run=dry_run)
    if config.run.schedule != "batched" and (lab.rig.gives_only_totals if lab.rig else config.instruments.gives_totals):
        raise InputError(
            f"run.schedule is {config.run.schedule}, which needs each photon's outcome before the next photon comes. "
            "This detector gives only the totals of whole intervals. Set run.schedule to batched."
        )
    for job in jobs:
        job.program.plan.refuse_if_endless()
        _warn_of_a_stop_at_once(config.run.stop_above_wrong_rate, job.program.plan)
        if config.run.schedule == "hardware":
            refuse_if_not_sequenced(setup, job.program.plan, dry_run=dry_run)
    if config.run.lock_every_s:
        warn_of_too_short_an_interval(config, correction_seconds(setup, jobs[0].program.plan))
    series = Series(id=uuid.uuid4().hex, runs=len(jobs))
    with writing(lab.database_path, series.id):
        results = Sweep(lab, jobs, series).execute()
    if dry_run:
        return [with_bench_times(result, setup, job.program) for result, job in zip(results, jobs, strict=True)]
    return results


def _warn_of_a_stop_at_once(level: float | None, plan: Plan) -> None:
    if level is not None and level < (predicted := plan.rates()[1]):
        _log.warning(
            "run.stop_above_wrong_rate is %s, below the predicted wrong rate of %s. So the run will soon stop.",
            percent(level),
            percent(predicted),
        )


def _warn_about_the_calibration(setup: Setup) -> None:
    config, calibration = setup.config, setup.calibration
    if calibration and (calibration.overruled(setup.configured) or calibration.warnings):
        _log.warning("Predicting from the calibration %s.", calibration.describe(setup.configured))
    elif not calibration and config.instruments.present and config.calibration.use.lower() != "none":
        folder = calibration_folder(config)
        _log.warning("%s holds no calibration of %r. The config's zeros and delays are used.", folder, config.name)
