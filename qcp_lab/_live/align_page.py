"""The alignment page, from connecting the bench to leaving it safe."""

from collections.abc import Callable
from contextlib import ExitStack

from qcodes.station import Station

from qcp_protocols import InputError

from .._config.loading import ConfigLike
from .._lab.lab import open_lab
from .._lab.owner import Owner
from .._planning.setup import load_setup
from .desk import AtThePage, Desk


def align_page(
    config: ConfigLike, *, port: int = 0, on_ready: Callable[[str], None] = print, station: Station | None = None
) -> None:
    """Serve the live alignment page on this computer, until its quit button or Ctrl-C ends it.

    `on_ready` is given the URL, which holds the token that the page needs. `port` 0 is any free one.
    """
    if not 0 <= port <= 65_535:
        raise InputError(f"The port is {port}, but it must lie between 0 and 65535.")
    try:
        from .server import serving
    except ImportError as error:
        raise InputError('The page needs Bokeh. Install the extra: pip install ".[align]"') from error
    person = AtThePage()
    # The page outlives the lab, so that it can say whether the bench was made safe.
    with ExitStack() as page, open_lab(load_setup(config), Owner(station, person=person)) as lab:
        desk = Desk(lab, person)
        url = page.enter_context(serving(desk, port))
        page.push(lambda kind, error, traceback: desk.end(error))
        on_ready(url)
        desk.work()
