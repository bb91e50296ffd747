"""The commands that find, annotate and analyse runs."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import argument, option

import qcp_lab

from . import show
from .options import PATH, overrides, with_sets, with_sheet, with_verbose
from .shell import DISAGREES, Command, Reply

if TYPE_CHECKING:
    from .._analysis.runs import Runs

_NO_LAST_TRIAL = 2**62


@click.command("list", cls=Command)
@argument("database", metavar="DB", type=PATH)
def list_runs(database: Path) -> Reply:
    """List the runs of a database."""
    entries = qcp_lab.list_runs(database)
    return Reply({"runs": entries}, partial(show.logbook, entries))


@click.command(cls=Command)
@argument("database", metavar="DB", type=PATH)
@argument("text", required=False)
@option("--run", "run_ids", type=int, metavar="ID", multiple=True, required=True, help="May be repeated.")
@option("--exclude", is_flag=True, help="Leave the run out of every analysis. Its data stay.")
@option("--include", is_flag=True, help="Take it back in.")
def note(database: Path, text: str | None, run_ids: Sequence[int], exclude: bool, include: bool) -> Reply:
    """Annotate a run, or exclude it. TEXT replaces its note."""
    if exclude and include:
        raise qcp_lab.InputError("Give either --exclude or --include.")
    # With no text this changes nothing, and so refuses a wrong id before any run is changed.
    for run_id in run_ids:
        qcp_lab.note(database, run_id)
    after = [qcp_lab.note(database, one, text, exclude=exclude if exclude or include else None) for one in run_ids]
    return Reply({"runs": after}, closing=[show.entry_text(entry) for entry in after])


@click.command(cls=Command)
@argument("files", metavar="FILE...", type=PATH, nargs=-1, required=True)
@option("--run", "run_id", type=int, metavar="ID", multiple=True, help="Only this run. May be repeated.")
@option("--name", help="Only runs of this name. A * stands for any text.")
@option("--date", metavar="DAY", help="Only runs begun on this day, such as 2026-12-21.")
@option("--since", metavar="WHEN", help="Only runs begun from this day, or from a time such as 2026-12-21T18:00.")
@option("--until", metavar="WHEN", help="Only runs begun up to this day or time.")
@option(
    "--trials", metavar="A:B", multiple=True, help="Only these trials of each run, both ends included. May be repeated."
)
@option("--pool", is_flag=True, help="Add up the runs of each experiment, if they are alike.")
@option("--config", type=PATH, help="Describes a table or time tags, or another bench for a database.")
@option("--report", type=PATH, help="Write a self-contained HTML page.")
@option("--figures", type=PATH, help="Write the figures to this folder, as PDF and PNG.")
@option("--table", type=PATH, multiple=True, help="Write the table as .csv, .tsv, .xlsx or .tex. May be repeated.")
@option("--methods", type=PATH, help="Write the methods, as text or as .tex.")
@option("--level", type=float, help="The data disagree if the p-value is below this. Left out: 0.01.")
@option("--strict", is_flag=True, help="Exit with 3 if a run disagrees, or if pooled runs are not alike.")
@with_sheet
@with_sets
@with_verbose
def analyze(
    files: Sequence[Path], pool: bool, strict: bool, sets: Sequence[str], verbose: bool, **options: Any
) -> Reply:
    """Compare databases, tables or time tags with the prediction."""
    from .._analysis.summary import summarise
    from .._files.output import refuse_to_overwrite
    from .progress import reading_bar
    from .show_results import show_summary, show_written

    outputs = [(what, path) for what in ("report", "figures", "methods") if (path := options.pop(what))]
    outputs += [("table", path) for path in options.pop("table")]
    for _, path in outputs:
        refuse_to_overwrite(path, [*files, options["config"]])
    with reading_bar(work="analysing") as progress:
        runs = qcp_lab.analyze(files, overrides=overrides(sets), progress=progress, **_chosen(**options))
    summary = summarise(runs, pooled=pool)
    drawn: list[Path] = []
    if runs or runs.readings:
        for what, path in outputs:
            drawn += _write(what, path, runs, pool=pool)

    def for_people() -> None:
        show_summary(summary, verbose=verbose)
        show_written(outputs, runs, drawn)

    pools_are_sound = all(one.alike and one.agrees for one in summary.pools or ())
    sheets_are_sound = not any(one.has_a_problem for one in runs.readings)
    is_sound = all(run.agrees is not False for run in runs) and pools_are_sound and sheets_are_sound
    return Reply(summary, for_people, exit_code=DISAGREES if strict and not is_sound else 0)


def _chosen(*, date: str | None, trials: Sequence[str], **options: Any) -> dict[str, Any]:
    """The flags as the arguments of `analyze`."""
    if date:
        if options["since"] or options["until"]:
            raise qcp_lab.InputError("Give either --date, or --since and --until.")
        options |= {"since": date, "until": date}
    for text in trials:
        if not (ends := re.fullmatch(r"([0-9]{0,15}):([0-9]{0,15})", text.replace(",", "").replace("_", ""))):
            raise qcp_lab.InputError(f"--trials takes the first and the last trial, such as 1:5000, not {text!r}.")
        options.setdefault("trials", []).append((int(ends[1] or 0), int(ends[2] or _NO_LAST_TRIAL)))
    return options


def _write(what: str, path: Path, runs: "Runs", *, pool: bool) -> list[Path]:
    """Gives the files of any figures."""
    from .progress import reading_bar

    if what == "table":
        qcp_lab.write_table(runs, path, pool=pool)
    elif what == "methods":
        qcp_lab.write_methods(runs, path, pool=pool)
    else:
        draw = qcp_lab.write_report if what == "report" else qcp_lab.save_figures
        with reading_bar(work=f"drawing the {what}") as progress:
            return draw(runs, path, pool=pool, progress=progress) or []
    return []
