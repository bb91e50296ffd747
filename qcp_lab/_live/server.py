"""Serves the page from a thread of its own. It moves hardware, so it answers only whoever has its URL."""

import asyncio
import hmac
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import nicegui
import uvicorn
from fastapi import FastAPI
from nicegui import ui
from starlette.datastructures import Headers, MutableHeaders, QueryParams
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import Message, Receive, Scope, Send

from qcp_protocols import InputError

from .desk import Desk
from .page import Page

_LOOPBACK = "127.0.0.1"
# Any port, since a forwarded one may have another number.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    # The page loads nothing from elsewhere, stands in no other page's frame, and tells nobody its URL.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
}
_REFUSAL = "This page moves hardware, so it needs its token. Open the whole address that qcp-lab printed."


class _Guard:
    """The page has the token in its query. Its scripts and its websocket have it at the start of their paths."""

    def __init__(self, desk: Desk, token: str) -> None:
        self._desk, self._token = desk, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if self._admits(scope):
            root = f"/{self._token}"
            path = f"{root}/" if scope["path"] == "/" else scope["path"]
            await nicegui.app({**scope, "path": path, "root_path": root, "desk": self._desk}, receive, with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await PlainTextResponse(_REFUSAL, 403)(scope, receive, with_headers)

    def _admits(self, scope: Scope) -> bool:
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        if not _OWN_HOST.fullmatch(host) or headers.get("origin") not in (None, f"http://{host}"):
            return False
        given = scope["path"].removeprefix("/").partition("/")[0] or QueryParams(scope["query_string"]).get("token", "")
        return hmac.compare_digest(given.encode(), self._token.encode())


@cache
def _framework() -> asyncio.AbstractEventLoop:
    """NiceGUI has one state in a process. So it is started once, and every server runs on its loop."""

    @ui.page("/")
    def index(request: Request, step: str = "") -> None:
        Page(request.scope["desk"], step)

    # This only configures it. The guard hands each request to NiceGUI's own app.
    ui.run_with(
        FastAPI(),
        title="qcp-lab",
        favicon="φ",
        dark=True,
        tailwind=False,
        binding_refresh_interval=None,
        reconnect_timeout=30,
        gzip_middleware_factory=None,
    )
    # It would make a pool of processes, which the app never uses and a kill would leave behind.
    nicegui.run.setup = lambda: None
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="app", daemon=True).start()
    nicegui.app.state.lifespan = nicegui.app.router.lifespan_context(nicegui.app)
    asyncio.run_coroutine_threadsafe(nicegui.app.state.lifespan.__aenter__(), loop).result()
    return loop


@contextmanager
def serving(desk: Desk, port: int) -> Iterator[str]:
    """The page's URL, for as long as it is served."""
    try:
        door = socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise InputError(f"Port {port} cannot be used: {error.strerror}. Choose another with --port.") from error
    with door:
        token = secrets.token_urlsafe(24)
        options = uvicorn.Config(
            _Guard(desk, token), lifespan="off", log_config=None, proxy_headers=False, timeout_graceful_shutdown=2
        )
        server = uvicorn.Server(options)
        served = asyncio.run_coroutine_threadsafe(server.serve([door]), _framework())
        try:
            while not (server.started or served.done()):
                time.sleep(0.01)
            yield f"http://{_LOOPBACK}:{door.getsockname()[1]}/?token={token}"
        finally:
            server.should_exit = True
            served.result()
