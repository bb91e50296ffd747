"""The options that several commands share, and what they do with them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

import qcp_lab

from .shell import working

if TYPE_CHECKING:
    from .._config.model import Config


# Whoever opens the file says what is wrong with it, in our own words.
PATH = click.Path(path_type=Path, readable=False)
with_verbose = option("--verbose", is_flag=True, help="Give every rate and remark, and the error budget.")
with_sets = option("--set", "sets", multiple=True, metavar="KEY=VALUE", help="Override a key, such as run.trials=500.")
with_db = option("--db", "database", type=PATH, help="The database, in place of log.database.")
with_sheet = option("--sheet", help="The sheet of a workbook.")


def _start_a_trace(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path:
        from qcp_drivers import trace

        with working(bool(context.params.get("json"))):
            context.with_resource(trace(path))


with_trace = option(
    "--trace",
    type=PATH,
    expose_value=False,
    callback=_start_a_trace,
    help="Record every byte to and from the instruments in this file.",
)


def overrides(sets: Sequence[str], **flags: Any) -> dict[str, Any]:
    """`flags` stand for config keys, with two underscores for the dot."""
    from .._config.loading import parse_overrides

    given = {key.replace("__", "."): value for key, value in flags.items() if value is not None}
    return given | parse_overrides(sets)


def load(config: Any, sets: Sequence[str], **flags: Any) -> "Config":
    return qcp_lab.load_config(config, overrides(sets, **flags))
