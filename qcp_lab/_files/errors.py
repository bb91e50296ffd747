"""The error of a file that fails us, as against one whose content is wrong."""

import os
from pathlib import Path

from qcp_protocols import InputError as InputError
from qcp_protocols import QcpError as QcpError


class StorageError(QcpError):
    """A database could not be read or written."""


def cause_of(error: OSError, path: Path) -> str:
    """Windows says only that access is denied while another program holds the file."""
    if isinstance(error, PermissionError) and os.path.isfile(path):  # noqa: PTH113 (it never raises)
        return f"{error.strerror}. If it is open in another program, such as Excel, close it there and try again."
    return f"{error.strerror or error}."
