"""The options that several commands share, and what they do with them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import qcp_lab

from . import show
from .shell import present, working

if TYPE_CHECKING:
    from .._analysis.result import RunResult
    from .._config.model import Config


# Whoever opens the file says what is wrong with it, in our own words.
PATH = click.Path(path_type=Path, readable=False)
with_json = option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
with_verbose = option("--verbose", is_flag=True, help="Give every rate and remark, and the error budget.")
with_sets = option("--set", "sets", multiple=True, metavar="KEY=VALUE", help="Override a key, such as run.trials=500.")
with_db = option("--db", "database", type=PATH, help="The database, in place of log.database.")
with_overlap = option("--overlap", type=float, help="The overlap c.")
with_sheet = option("--sheet", help="The sheet of a workbook.")


def _start_a_trace(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path:
        from qcp_drivers import trace

        with working(bool(context.params.get("as_json"))):
            context.with_resource(trace(path))


with_trace = option(
    "--trace",
    type=PATH,
    expose_value=False,
    callback=_start_a_trace,
    help="Record every byte to and from the instruments in this file.",
)


def overrides(sets: Sequence[str], **options: Any) -> dict[str, Any]:
    """`options` are flags that stand for config keys, with two underscores for the dot."""
    from .._config.loading import parse_overrides

    given = {key.replace("__", "."): value for key, value in options.items() if value is not None}
    return given | parse_overrides(sets)


def load(config: Any, sets: Sequence[str], **options: Any) -> "Config":
    return qcp_lab.load_config(config, overrides(sets, **options))


def show_results(results: "list[RunResult]", as_json: bool, verbose: bool) -> None:
    from .._analysis.summary import summarise
    from .show_runs import show_summary

    present(summarise(results, pooled=False), partial(show_summary, verbose=verbose), as_json)
    if verbose and not as_json:
        show.on_skipped_ids([run.run_id for run in results if run.run_id])
