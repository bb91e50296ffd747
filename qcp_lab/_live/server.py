"""Serves the page from a thread of its own. It moves hardware, so it answers only whoever has its URL."""

import asyncio
import hmac
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import OutputTransform, RequestHandler

from qcp_protocols import InputError

from .desk import Desk
from .page import Page

_LOOPBACK = "127.0.0.1"
_HEADERS = {
    # The page loads nothing from elsewhere, stands in no other page's frame, and tells nobody its URL.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
}


class _WithHeaders(OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: Any, chunk: bytes, finishing: bool
    ) -> tuple[int, Any, bytes]:
        headers.update(_HEADERS)
        return status_code, headers, chunk


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("This page moves hardware, so it needs its token. Open the whole address that qcp-lab printed.")


class _Guarded(BokehTornado):
    def __init__(self, desk: Desk, port: int, token: str) -> None:
        self._hosts, self._token = [f"{_LOOPBACK}:{port}", f"localhost:{port}"], token

        def make_page(document: Any) -> None:
            Page(desk, document)

        super().__init__(
            {"/": Application(FunctionHandler(make_page))},
            extra_websocket_origins=self._hosts,
            sign_sessions=True,
            secret_key=secrets.token_bytes(32),
            use_index=False,
            # Cookies are shared by all servers on this host, and are none of the page's business.
            include_cookies=[],
            include_headers=[],
        )
        self.add_transform(_WithHeaders)

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        if self._admits(request):
            return super().find_handler(request, **kwargs)
        return self.get_handler_delegate(request, _Refusal)

    def _admits(self, request: HTTPServerRequest) -> bool:
        origins = [None, *(f"http://{host}" for host in self._hosts)]
        if request.headers.get("Host") not in self._hosts or request.headers.get("Origin") not in origins:
            return False
        # Bokeh's scripts are no secret. Its websocket takes only a session that was signed for a page with the token.
        if request.path == "/ws" or request.path.startswith("/static/"):
            return True
        return any(
            hmac.compare_digest(given, self._token.encode()) for given in request.query_arguments.get("token", [])
        )


@contextmanager
def serving(desk: Desk, port: int) -> Iterator[str]:
    """The page's URL, for as long as it is served."""
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} cannot be used: {error}. Choose another with --port.") from error
    port, token = sockets[0].getsockname()[1], secrets.token_urlsafe(24)
    started: Future[Callable[[], object]] = Future()
    # The user's environment may ask for Bokeh's scripts from the internet.
    settings.resources.set_value("server")

    async def serve() -> None:
        try:
            application = _Guarded(desk, port, token)
            http = HTTPServer(application)
            http.add_sockets(sockets)
            server = BaseServer(IOLoop.current(), application, http)
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        done = asyncio.Event()
        started.set_result(partial(asyncio.get_running_loop().call_soon_threadsafe, done.set))
        await done.wait()
        http.stop()
        for connection in list(application._clients):
            connection._socket.close()
        await http.close_all_connections()

    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="alignment page", daemon=True)
    thread.start()
    stop = started.result()
    try:
        yield f"http://{_LOOPBACK}:{port}/?token={token}"
    finally:
        stop()
        thread.join(timeout=5)
