"""Lets a driver check its options without opening its port."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

REHEARSING = ContextVar("rehearsing", default=False)


class Rehearsed(Exception):
    """The driver has accepted its options, and would now open its port."""


@contextmanager
def rehearsing() -> Iterator[None]:
    """The block ends where one of our VISA drivers would open its port."""
    token = REHEARSING.set(True)
    try:
        with suppress(Rehearsed):
            yield
    finally:
        REHEARSING.reset(token)
