"""The ways in which a run ends early."""

from collections.abc import Sequence

from qcp_protocols import QcpError

from .._analysis.result import RunResult


class RunFailed(QcpError):
    """An instrument, the storage or too many wrong verdicts stopped a run. `runs` holds what was saved."""

    def __init__(self, message: str, runs: Sequence[RunResult] = ()) -> None:
        super().__init__(message)
        self.runs = list(runs)


class RunInterrupted(KeyboardInterrupt):
    """Ctrl-C or a signal stopped a run. `runs` holds what was saved, and the message says how to go on."""

    def __init__(self, message: str, runs: Sequence[RunResult] = ()) -> None:
        super().__init__(message)
        self.runs = list(runs)
