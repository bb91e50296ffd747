"""The app, from its first request to leaving the bench safe."""

from collections.abc import Callable
from functools import partial

from qcodes.station import Station

from qcp_drivers import InstrumentError
from qcp_protocols import InputError

from .._config.loading import ConfigLike
from .desk import Desk
from .folder import Folder


def serve_app(
    config: ConfigLike | None = None,
    *,
    port: int = 0,
    on_ready: Callable[[str], None] = print,
    station: Station | None = None,
) -> None:
    """Serve the app for the working folder on this computer, until its quit button or Ctrl-C ends it.

    `on_ready` is given the URL, which holds the token that the page needs. `port` 0 is any free one.
    """
    _serve(Desk(Folder(config), station), port, on_ready)


def align_page(
    config: ConfigLike, *, port: int = 0, on_ready: Callable[[str], None] = print, station: Station | None = None
) -> None:
    """As `serve_app`, but it connects the bench and begins to align. A lasting fault of that ends it, and is raised."""
    desk = Desk(Folder(config), station)
    _serve(desk, port, lambda url: desk.align(on_connected=partial(on_ready, url)))


def _serve(desk: Desk, port: int, begin: Callable[[str], None]) -> None:
    if not 0 <= port <= 65_535:
        raise InputError(f"The port is {port}, but it must lie between 0 and 65535.")
    try:
        from .server import serving
    except ImportError as error:
        raise InputError('The app needs NiceGUI and ruamel.yaml. Install the extra: pip install ".[align]"') from error
    # The page outlives the bench, so that it can say whether that was made safe.
    with serving(desk, port) as url:
        begin(url)
        desk.work()
    if desk.fatal:
        raise desk.fatal
    if desk.owner.unsafe or desk.owner.trouble:
        raise InstrumentError(" ".join(desk.owner.trouble) or desk.not_safe)
    if not desk.has_quit:
        raise KeyboardInterrupt
