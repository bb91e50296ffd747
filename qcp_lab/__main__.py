"""Where `qcp-lab` and `python -m qcp_lab` start."""

import atexit
import gc
import os
import signal
import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stdout


def _output_for_us_alone() -> AbstractContextManager[object]:
    """Native libraries and child processes write to descriptor 1, even at exit. It leads to standard error for good."""
    ours = os.fdopen(os.dup(1), "w", buffering=1, encoding=sys.stdout.encoding)
    os.dup2(2, 1)
    sys.__stdout__ = ours  # type: ignore[misc]
    return redirect_stdout(ours)


def main() -> None:
    # Until a run takes the signals over, SIGTERM ends a command as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports make many objects and little garbage. Searching them, now and at exit, is a quarter of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    try:
        from click import Abort, ClickException

        from ._cli.app import app

        try:
            with _output_for_us_alone() if "--json" in sys.argv and sys.stdout and sys.stderr else nullcontext():
                app(prog_name="qcp-lab", standalone_mode=False)
        except ClickException as error:
            error.show()
            raise SystemExit(error.exit_code) from None
        except Abort:
            # By itself click would exit with 1, which says that an instrument failed.
            raise KeyboardInterrupt from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
