"""The errors that all three packages share."""


class QcpError(Exception):
    """An expected failure. Its message gives the cause and the remedy."""

    def __str__(self) -> str:
        # QCoDeS appends its own context to `args`, which would print as a tuple.
        return str(self.args[0]) if self.args else ""


class InputError(QcpError, ValueError):
    """A value, config or file that cannot be used as it is."""
