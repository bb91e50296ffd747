"""The commands that open instruments, or play them."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import argument, option

import qcp_lab

from . import show
from .options import PATH, load, show_results, with_db, with_json, with_sets, with_trace, with_verbose
from .screen import Screen
from .shell import FAILED, present, print_json, working

if TYPE_CHECKING:
    from .._lab.owner import Owner
    from .._planning.calibration import Calibration
    from .progress import RunBar


def _owner(bar: "RunBar | None") -> "Owner":
    from .._lab.owner import Owner

    return Owner(publish=bar.hear) if bar else Owner()


@click.command()
@argument("config", type=PATH)
@option("--dry-run", is_flag=True, help="Use the mock, open no instrument, and estimate the time.")
@with_db
@with_sets
@with_trace
@with_verbose
@with_json
def run(config: Path, dry_run: bool, database: Path | None, sets: Sequence[str], verbose: bool, as_json: bool) -> None:
    """Run the experiment."""
    from .._acquisition.run import run_with
    from .._config.model import database_path
    from .progress import progress_bar

    with working(as_json), progress_bar() as bar:
        loaded = load(config, sets)
        results = run_with(_owner(bar), loaded, dry_run=dry_run, database=database)
    show_results(results, as_json, verbose)
    if not as_json:
        if verbose and dry_run and loaded.instruments.present:
            show.say(
                "The drivers and their options were checked as far as is possible without the instruments. Addresses, "
                "the names of parameters and the devices' own limits were not: `qcp-lab check` does that."
            )
        show.say(f"Saved in {database_path(loaded, database)}.")


@click.command()
@argument("database", metavar="DB", type=PATH)
@option("--run", "run_id", type=int, metavar="ID", help="The run to resume. Left out: the latest unfinished one.")
@option("--address", "addresses", multiple=True, metavar="NAME=ADDRESS", help="A device's new port.")
@with_trace
@with_verbose
@with_json
def resume(database: Path, run_id: int | None, addresses: Sequence[str], verbose: bool, as_json: bool) -> None:
    """Top an unfinished run or sweep up to its target."""
    from .._acquisition.resume import resume_with
    from .progress import progress_bar

    with working(as_json), progress_bar() as bar:
        moved = dict(address.partition("=")[::2] for address in addresses)
        results = resume_with(_owner(bar), database, run_id=run_id, addresses=moved)
    show_results(results, as_json, verbose)


@click.command("app")
@argument("config", type=PATH, required=False)
@option("--port", default=0, help="The page's port. Left out: any free one.")
@with_sets
@with_trace
@with_json
def serve_app(config: Path | None, port: int, sets: Sequence[str], as_json: bool) -> None:
    """Do the whole experiment in the browser, in this folder."""
    from .show_bench import announce_page

    announce = partial(announce_page, as_json=as_json, out=sys.stdout)
    with working(as_json), Screen().taking_all_output():
        if sets and not config:
            raise qcp_lab.InputError("--set needs a CONFIG.")
        # Ctrl-C is how the app is meant to end.
        with suppress(KeyboardInterrupt):
            qcp_lab.serve_app(load(config, sets) if config else None, port=port, on_ready=announce)


@click.command()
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
@with_json
def align(config: Path, port: int, seconds: float | None, task: str | None, sets: Sequence[str], as_json: bool) -> None:
    """Align the bench with a live page in the browser.

    The plates are homed and moved.
    """
    from .show_bench import announce_page, show_reading

    out = sys.stdout
    with working(as_json), Screen().taking_all_output():
        if seconds is None and task:
            raise qcp_lab.InputError("--task needs --seconds. On the page, a button picks the task.")
        loaded = load(config, sets)
        if seconds is None:
            # Ctrl-C is how the page is meant to end.
            with suppress(KeyboardInterrupt):
                qcp_lab.align_page(loaded, port=port, on_ready=partial(announce_page, as_json=as_json, out=out))
            return
        reading = qcp_lab.align(loaded, seconds=seconds, task=task)
    present(reading, show_reading, as_json)


@click.command()
@argument("config", type=PATH)
@option("--strict", is_flag=True, help="Exit with 1 on a warning too, such as a missing calibration.")
@with_sets
@with_trace
@with_json
def check(config: Path, strict: bool, sets: Sequence[str], as_json: bool) -> None:
    """Test the instruments, the limits and the optics.

    The plates are homed and moved.
    """
    from .show_bench import show_check

    with working(as_json), Screen().taking_all_output():
        report = qcp_lab.check(load(config, sets))
    present(report, show_check, as_json)
    if report.problems or (strict and report.warnings):
        raise SystemExit(FAILED)


@click.command()
@argument("config", type=PATH)
@option("--report", type=PATH, help="Write an HTML page with every scan and its fit.")
@with_db
@with_sets
@with_trace
@with_json
def calibrate(config: Path, report: Path | None, database: Path | None, sets: Sequence[str], as_json: bool) -> None:
    """Measure the bench, and store the result for later runs."""
    from .progress import calibration_bar

    with working(as_json), calibration_bar() as under_way:
        if report:
            from .._report.html import check_page_name

            check_page_name(report)
        found = qcp_lab.calibrate(load(config, sets), database=database, under_way=under_way)
    _present_calibration(found, report, database, as_json)
    if not as_json:
        show.say(f"Saved as {found.path}, which later runs use.")


def _present_calibration(found: "Calibration", report: Path | None, database: Path | None, as_json: bool) -> None:
    from .show_bench import calibration_json, show_calibration

    with working(as_json):
        if report:
            qcp_lab.write_calibration_report(found, report, database=database)
    if as_json:
        print_json(calibration_json(found))
    else:
        show_calibration(found)
        if report:
            show.say(f"Wrote the report to {report}.")


@click.command("calibration")
@argument("file", type=PATH)
@option("--report", type=PATH, help="Write an HTML page with every scan and its fit.")
@option(
    "--db",
    "database",
    type=PATH,
    help="The database with a format 1 calibration's scans. Left out: one beside its folder.",
)
@with_json
def stored_calibration(file: Path, report: Path | None, database: Path | None, as_json: bool) -> None:
    """Show a stored calibration."""
    from .._planning.calibration_files import load_calibration

    with working(as_json):
        found = load_calibration(file)
    _present_calibration(found, report, database, as_json)


@click.command()
@argument("config", type=PATH)
@option("--write", type=PATH, required=True, help="Where to write the config that reaches the emulators.")
@option("--speed", default=1.0, show_default=True, help="How many times faster than real time.")
@option("--pty", is_flag=True, help="Serve the serial devices on pseudo-terminals.")
@option("--port", default=0, help="The first of the loopback ports. Left out: any free ones.")
@option("--fault", "faults", multiple=True, metavar="DEVICE:FAULT[@SECONDS]", help="Inject a fault.")
@option("--fault-rate", default=0.0, help="Inject this many random faults a second.")
@with_sets
@with_json
def emulate(config: Path, write: Path, sets: Sequence[str], as_json: bool, **options: Any) -> None:
    """Serve the config's instruments on this machine."""
    from .serve import serve

    with working(as_json):
        if write.resolve() == config.resolve():
            raise qcp_lab.InputError(f"{write} is the input, and will not be overwritten.")
        loaded = load(config, sets)
    serve(loaded, write, as_json=as_json, **options)
