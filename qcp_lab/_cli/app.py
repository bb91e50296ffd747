"""The command line. Each command imports what it needs when it is called, so that the others start quickly."""

import re
from typing import Any

import click

from . import at_the_bench, logbook, on_files, planning
from .shell import print_json, survive_any_console

_KEYS_TAKEN_FOR_OPTIONS = {
    "--trials": "run.trials",
    "--seed": "run.seed",
    "--schedule": "run.schedule",
    "--n": "protocol.n",
    "--overlap": "protocol.overlap",
    "--strategy": "protocol.strategy",
    "--guard": "protocol.guard",
    "--visibility": "bench.visibility",
}


class _Commands(click.Group):
    """A mistake on the command line gets advice, and under `--json` it gets its JSON object too."""

    def invoke(self, context: click.Context) -> Any:
        as_json = "--json" in context.args
        try:
            return super().invoke(context)
        except click.UsageError as error:
            message = _with_advice(error)
            if as_json:
                print_json({"error": message})
            raise click.UsageError(message, error.ctx) from None


def _with_advice(error: click.UsageError) -> str:
    message = error.format_message()
    takes_sets = error.ctx is not None and any(option.name == "sets" for option in error.ctx.command.params)
    if isinstance(error, click.NoSuchOption) and takes_sets and error.option_name in _KEYS_TAKEN_FOR_OPTIONS:
        key = _KEYS_TAKEN_FOR_OPTIONS[error.option_name]
        return f"This command has no option {error.option_name}. Give --set {key}=VALUE."
    if "unexpected extra argument" in message:
        advice = "Write --set KEY=VALUE with no spaces, and put" if takes_sets else "Put"
        return f"{message}. {advice} a text that has spaces into quotes."
    is_repeatable = isinstance(error, click.BadParameter) and error.param is not None and error.param.multiple
    if is_repeatable and re.search(r"\d,\d", message):
        return f"{message} Repeat the option for each value."
    return message


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qcp-lab", message="%(version)s")
def app() -> None:
    """Run a quantum change-point experiment, dry-run it on a mock bench, and analyse its logs."""
    survive_any_console()


for module in (planning, at_the_bench, logbook, on_files):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            app.add_command(command)
