"""The error of a file that fails us, as against one whose content is wrong."""

from qcp_protocols import InputError as InputError
from qcp_protocols import QcpError as QcpError


class StorageError(QcpError):
    """A database could not be read or written."""
