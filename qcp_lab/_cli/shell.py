"""What every command shares: clean standard output, errors as sentences, and exit codes."""

import codecs
import io
import json
import logging
import sys
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import click

from .._files.words import printable
from .show import say

FAILED, BAD_INPUT, DISAGREES, INTERRUPTED = 1, 2, 3, 130
_PLAIN = {
    "φ": "phi",
    "π": "pi",
    "⟨": "<",
    "⟩": ">",
    "−": "-",
    "°": " deg",
    "±": "+/-",
    "µ": "u",
    "σ": " sigma",
    "√": "root ",
    "γ": "gamma",
    "λ": "lambda",
    "θ": "theta",
    "χ": "chi",
    "…": "...",
}


def survive_any_console() -> None:
    """Spell out what the console's code page lacks."""

    def spell(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        letters = (_PLAIN.get(c) or unicodedata.normalize("NFKD", c)[0] for c in error.object[error.start : error.end])
        return "".join(letter if letter.isascii() else "?" for letter in letters), error.end

    codecs.register_error("qcp-spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="qcp-spell")


def print_json(data: object) -> None:
    def plain(value: Any) -> object:
        return str(value) if isinstance(value, Path) else value.to_json()

    print(json.dumps(data, allow_nan=False, default=plain))


class Reply(NamedTuple):
    """What a command has to say: `data` under `--json`, and else what `show` prints and the `closing` sentences."""

    data: object
    show: Callable[[], None] = lambda: None
    closing: Sequence[str] = ()
    exit_code: int = 0

    def give(self, as_json: bool) -> None:
        if as_json:
            print_json(self.data)
        else:
            self.show()
            say(*self.closing)


Announce = Callable[[Reply], None]


class Command(click.Command):
    """Takes `--json`, runs its function within `working`, and gives the `Reply` that this returns.

    A command that serves until it is stopped must reply before that. `click.pass_obj` gives it an `Announce`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Eager, so that another option's callback knows of it.
        flag = click.Option(["--json"], is_flag=True, is_eager=True, help="Print one JSON object and nothing else.")
        self.params.append(flag)

    def invoke(self, context: click.Context) -> None:
        as_json = context.params.pop("json")
        out = sys.stdout

        def announce(reply: Reply) -> None:
            with redirect_stdout(out):
                reply.give(as_json)
            out.flush()

        context.obj = announce
        with working(as_json):
            reply = super().invoke(context)
        if reply:
            reply.give(as_json)
            if reply.exit_code:
                raise SystemExit(reply.exit_code)


@contextmanager
def working(as_json: bool) -> Iterator[None]:
    """Whatever a driver prints in here goes to standard error, and an expected error ends the command."""
    from qcp_protocols import InputError, QcpError

    # QCoDeS and PyVISA log each error with its traceback before they raise it.
    for library in ("qcodes", "pyvisa"):
        logging.getLogger(library).addHandler(logging.NullHandler())
    try:
        with redirect_stdout(sys.stderr):
            yield
    except BrokenPipeError:
        raise
    except (QcpError, KeyboardInterrupt, OSError) as error:
        message, runs = str(error) or "Interrupted.", getattr(error, "runs", None)
        try:
            if as_json:
                print_json({"error": message} | ({} if runs is None else {"runs": runs}))
            print(printable(message), file=sys.stderr)
        except OSError:
            # The terminal has closed. Python would try its buffers again at exit, and replace our exit code by 120.
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.close()
        if isinstance(error, KeyboardInterrupt):
            raise SystemExit(INTERRUPTED) from None
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
