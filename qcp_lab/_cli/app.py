"""The command line. Each command imports what it needs when it is called, so that the others start quickly."""

import click

from . import at_the_bench, logbook, on_files, planning
from .shell import survive_any_console
from .usage import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qcp-lab", message="%(version)s")
def app() -> None:
    """Run a quantum change-point experiment, dry-run it on a mock bench, and analyse its logs."""
    survive_any_console()


for module in (planning, at_the_bench, logbook, on_files):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            app.add_command(command)
