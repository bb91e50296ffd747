"""The person who turns the plates, as the page reaches them."""

from qcp_drivers.bench import Steps


class Withdrawn(KeyboardInterrupt):
    """Like a stop it passes through the drivers, but it ends only the request."""


class AtThePage:
    def __init__(self) -> None:
        self.request: tuple[int, str] | None = None
        """Its number and its text, while it waits."""
        self._asked = self._confirmed = self._withdrawn = 0

    def asked(self, request: str) -> Steps:
        self._asked += 1
        self.request = self._asked, request
        try:
            while self._confirmed != self._asked:
                if self._withdrawn == self._asked:
                    raise Withdrawn
                yield
        finally:
            self.request = None

    def confirm(self, number: int) -> None:
        """Only of the request that the person saw, so that a double click does not confirm the next one too."""
        self._confirmed = number

    def withdraw(self) -> None:
        if request := self.request:
            self._withdrawn = request[0]
