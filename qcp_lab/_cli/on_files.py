"""The commands that turn one file into a table, a fit or a summary."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
from click import argument, option

import qcp_lab

from . import show
from .options import PATH, overrides, with_sets, with_sheet
from .shell import Command, Reply


@click.command(cls=Command)
@argument("database", metavar="DB", type=PATH)
@option("--output", type=PATH, required=True, help="A .csv, .tsv or .xlsx file. For several runs, a folder.")
@option("--run", "run_id", type=int, metavar="ID", multiple=True, help="May be repeated. Left out: the latest run.")
@option("--all", "every_run", is_flag=True, help="Every run of the database.")
@option("--per-trial", is_flag=True, help="One row a trial, with a best guess and its confidence.")
@option("--config", type=PATH, help="With --per-trial: describes a table or time tags, or another bench.")
@with_sets
def export(
    database: Path, output: Path, run_id: Sequence[int], every_run: bool, sets: Sequence[str], **options: Any
) -> Reply:
    """Write runs as tables with one row a photon, or a trial."""
    from .show_results import show_exports

    if every_run and run_id:
        raise qcp_lab.InputError("Give either --all or --run.")
    options["overrides"] = overrides(sets)
    to_a_folder = every_run or len(run_id) > 1
    if to_a_folder:
        written = qcp_lab.export_runs(database, output, run_ids=run_id, **options)
    else:
        written = {output: qcp_lab.export(database, output, run_id=run_id[0] if run_id else None, **options)}
    keys = ("run_id", "trials", "photons", "simulated", "post_selected")
    files = [{"output": file, **{key: getattr(run, key) for key in keys}} for file, run in written.items()]
    data = {"output": output, "files": files} if to_a_folder else files[0]
    return Reply(data, partial(show_exports, written, per_trial=options["per_trial"]))


@click.command("fit-scan", cls=Command)
@argument("file", type=PATH)
@option("--x", metavar="COL", help="The angle's column: a name, or an index from 0.")
@option("--y", metavar="COL", help="The reading's column.")
@option("--period-deg", type=float, help="90 for a plate, 180 for a polarizer. Left out: the better fit.")
@option("--unit", help="deg or rad. Left out: from the header or the range.")
@option("--deg-per-unit", type=float, help="The degrees in one unit of x, if x is a time or motor steps.")
@option("--step-deg", type=float, help="The angle from one row to the next, if there is no angle column.")
@option("--plot", type=PATH, help="Write a .png, .pdf or .svg.")
@with_sheet
def fit_scan(file: Path, plot: Path | None, **options: Any) -> Reply:
    """Fit a waveplate or polarizer scan."""
    fit = qcp_lab.fit_scan(file, **options)
    if plot:
        from .._report.style import save

        save(qcp_lab.scan_figure(fit), plot)
    return Reply(fit, partial(show.scan, fit))


@click.command(cls=Command)
@argument("file", type=PATH)
@option("--format", help="For a file with no header: picoharp-t2, qutag-raw, s15, s15-legacy, tdc1 or swabian.")
@option("--reference", metavar="CHANNEL", help="The channel from which delays count. Left out: sync, or the lowest.")
@option("--reach-ns", default=1000.0, show_default=True, help="The largest delay to look for.")
@option(
    "--tick-ps", type=float, help="The unit of time in a text, NumPy or quTAG file that states none. Left out: 1 ps."
)
def tags(file: Path, **options: Any) -> Reply:
    """Summarise a time-tag file and find the delays."""
    from .progress import reading_bar

    with reading_bar() as progress:
        summary = qcp_lab.summarize_tags(file, progress=progress, **options)
    return Reply(summary, partial(show.tags, summary))
