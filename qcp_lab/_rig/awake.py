"""A PC that falls asleep would leave its voltages on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress


@contextmanager
def kept_awake() -> Iterator[None]:
    """Where that cannot be had, as on a PC with no desktop, the work goes on without it."""
    from wakepy import keep

    awake = ExitStack()
    awake.enter_context(keep.running(on_fail="pass"))
    try:
        yield
    finally:
        # The desktop may have gone meanwhile.
        with suppress(RuntimeError):
            awake.close()
