"""The commands that open instruments, or play them."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import argument, option

import qcp_lab

from . import show
from .options import PATH, load, with_db, with_sets, with_trace, with_verbose
from .screen import Screen
from .shell import FAILED, Announce, Command, Reply

if TYPE_CHECKING:
    from .._analysis.result import RunResult
    from .._lab.owner import Owner
    from .._planning.calibration import Calibration
    from .progress import RunBar


def _owner(bar: "RunBar | None") -> "Owner":
    from .._lab.owner import Owner

    return Owner(publish=bar.hear) if bar else Owner()


def _reply_of_runs(results: "list[RunResult]", verbose: bool, closing: Sequence[str] = ()) -> Reply:
    from .._analysis.summary import summarise
    from .show_results import show_summary

    summary = summarise(results, pooled=False)
    skipped = show.on_skipped_ids([run.run_id for run in results if run.run_id]) if verbose else []
    return Reply(summary, partial(show_summary, summary, verbose=verbose), [*skipped, *closing])


@click.command(cls=Command)
@argument("config", type=PATH)
@option("--dry-run", is_flag=True, help="Use the mock, open no instrument, and estimate the time.")
@with_db
@with_sets
@with_trace
@with_verbose
def run(config: Path, dry_run: bool, database: Path | None, sets: Sequence[str], verbose: bool) -> Reply:
    """Run the experiment."""
    from .._acquisition.run import run_with
    from .._config.model import database_path
    from .progress import progress_bar

    with progress_bar() as bar:
        loaded = load(config, sets)
        results = run_with(_owner(bar), loaded, dry_run=dry_run, database=database)
    closing = []
    if verbose and dry_run and loaded.instruments.present:
        closing.append(
            "The drivers and their options were checked as far as is possible without the instruments. Addresses, "
            "the names of parameters and the devices' own limits were not: `qcp-lab check` does that."
        )
    return _reply_of_runs(results, verbose, [*closing, f"Saved in {database_path(loaded, database)}."])


@click.command(cls=Command)
@argument("database", metavar="DB", type=PATH)
@option("--run", "run_id", type=int, metavar="ID", help="The run to resume. Left out: the latest unfinished one.")
@option("--address", "addresses", multiple=True, metavar="NAME=ADDRESS", help="A device's new port.")
@with_trace
@with_verbose
def resume(database: Path, run_id: int | None, addresses: Sequence[str], verbose: bool) -> Reply:
    """Top an unfinished run or sweep up to its target."""
    from .._acquisition.resume import resume_with
    from .progress import progress_bar

    with progress_bar() as bar:
        moved = dict(address.partition("=")[::2] for address in addresses)
        results = resume_with(_owner(bar), database, run_id=run_id, addresses=moved)
    return _reply_of_runs(results, verbose)


def _announce_page(announce: Announce, url: str) -> None:
    warning = "Whoever has this address on this computer can move the bench. Ctrl-C makes it safe and quits."
    announce(Reply({"url": url}, partial(print, f"Open {url}"), [warning]))


@click.command("app", cls=Command)
@argument("config", type=PATH, required=False)
@option("--port", default=0, help="The page's port. Left out: any free one.")
@with_sets
@with_trace
@click.pass_obj
def serve_app(announce: Announce, config: Path | None, port: int, sets: Sequence[str]) -> None:
    """Do the whole experiment in the browser, in this folder."""
    if sets and not config:
        raise qcp_lab.InputError("--set needs a CONFIG.")
    # Ctrl-C is how the app is meant to end.
    with Screen().taking_all_output(), suppress(KeyboardInterrupt):
        qcp_lab.serve_app(load(config, sets) if config else None, port=port, on_ready=partial(_announce_page, announce))


@click.command(cls=Command)
@argument("config", type=PATH)
@option("--port", default=0, help="The page's port. Left out: any free one.")
@option(
    "--seconds",
    type=float,
    metavar="S",
    help="Print one reading, with no page. It counts for S seconds at each setting.",
)
@option("--task", help="With --seconds: null, visibility, lock, or couple- and a detector, such as couple-zero.")
@with_sets
@with_trace
@click.pass_obj
def align(
    announce: Announce, config: Path, port: int, seconds: float | None, task: str | None, sets: Sequence[str]
) -> Reply | None:
    """Align the bench with a live page in the browser.

    The plates are homed and moved.
    """
    from .show_bench import show_reading

    if seconds is None and task:
        raise qcp_lab.InputError("--task needs --seconds. On the page, a button picks the task.")
    with Screen().taking_all_output():
        loaded = load(config, sets)
        if seconds is not None:
            reading = qcp_lab.align(loaded, seconds=seconds, task=task)
            return Reply(reading, partial(show_reading, reading))
        # Ctrl-C is how the page is meant to end.
        with suppress(KeyboardInterrupt):
            qcp_lab.align_page(loaded, port=port, on_ready=partial(_announce_page, announce))
    return None


@click.command(cls=Command)
@argument("config", type=PATH)
@option("--strict", is_flag=True, help="Exit with 1 on a warning too, such as a missing calibration.")
@with_sets
@with_trace
def check(config: Path, strict: bool, sets: Sequence[str]) -> Reply:
    """Test the instruments, the limits and the optics.

    The plates are homed and moved.
    """
    from .show_bench import show_check

    with Screen().taking_all_output():
        report = qcp_lab.check(load(config, sets))
    has_failed = report.problems or (strict and report.warnings)
    return Reply(report, partial(show_check, report), exit_code=FAILED if has_failed else 0)


@click.command(cls=Command)
@argument("config", type=PATH)
@option("--report", type=PATH, help="Write an HTML page with every scan and its fit.")
@with_db
@with_sets
@with_trace
def calibrate(config: Path, report: Path | None, database: Path | None, sets: Sequence[str]) -> Reply:
    """Measure the bench, and store the result for later runs."""
    from .progress import calibration_bar

    with calibration_bar() as under_way:
        if report:
            from .._report.html import check_page_name

            check_page_name(report)
        found = qcp_lab.calibrate(load(config, sets), database=database, under_way=under_way)
    return _reply_of_a_calibration(found, report, database, f"Saved as {found.path}, which later runs use.")


def _reply_of_a_calibration(found: "Calibration", report: Path | None, database: Path | None, *closing: str) -> Reply:
    from .show_bench import show_calibration

    if report:
        qcp_lab.write_calibration_report(found, report, database=database)
        closing = f"Wrote the report to {report}.", *closing
    derived = {"path": str(found.path), "warnings": found.warnings, "cables": found.cables}
    return Reply(found.model_dump(mode="json") | derived, partial(show_calibration, found), closing)


@click.command("calibration", cls=Command)
@argument("file", type=PATH)
@option("--report", type=PATH, help="Write an HTML page with every scan and its fit.")
@option(
    "--db",
    "database",
    type=PATH,
    help="The database with a format 1 calibration's scans. Left out: one beside its folder.",
)
def stored_calibration(file: Path, report: Path | None, database: Path | None) -> Reply:
    """Show a stored calibration."""
    from .._planning.calibration_files import load_calibration

    return _reply_of_a_calibration(load_calibration(file), report, database)


@click.command(cls=Command)
@argument("config", type=PATH)
@option("--write", type=PATH, required=True, help="Where to write the config that reaches the emulators.")
@option("--speed", default=1.0, show_default=True, help="How many times faster than real time.")
@option("--pty", is_flag=True, help="Serve the serial devices on pseudo-terminals.")
@option("--port", default=0, help="The first of the loopback ports. Left out: any free ones.")
@option("--fault", "faults", multiple=True, metavar="DEVICE:FAULT[@SECONDS]", help="Inject a fault.")
@option("--fault-rate", default=0.0, help="Inject this many random faults a second.")
@with_sets
@click.pass_obj
def emulate(announce: Announce, /, config: Path, write: Path, sets: Sequence[str], **options: Any) -> None:
    """Serve the config's instruments on this machine."""
    from .._files.output import refuse_to_overwrite
    from .serve import serve

    refuse_to_overwrite(write, [config])
    serve(load(config, sets), write, announce, **options)
