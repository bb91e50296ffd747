"""What every command shares: clean standard output, errors as sentences, and exit codes."""

import codecs
import io
import json
import logging
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from .._files.words import printable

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


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False))


def present(result: Any, for_people: Callable[[Any], None], as_json: bool) -> None:
    if as_json:
        print_json(result.to_json())
    else:
        for_people(result)


@contextmanager
def working(as_json: bool = False) -> Iterator[None]:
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
                print_json({"error": message} | ({} if runs is None else {"runs": [run.to_json() for run in runs]}))
            print(printable(message), file=sys.stderr)
        except OSError:
            # The terminal has closed. Python would try its buffers again at exit, and replace our exit code by 120.
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.close()
        if isinstance(error, KeyboardInterrupt):
            raise SystemExit(INTERRUPTED) from None
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
