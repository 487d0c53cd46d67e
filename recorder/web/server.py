"""The HTTP server: the page's own files, the routes of a record, and any others it is given."""

import asyncio
import logging
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from recorder import __version__
from recorder.outputs.child.listener import BACKLOG
from recorder.web.exchange import response
from recorder.web.folder.routes import Folder
from recorder.web.guard import add_headers, guard
from recorder.web.listener import uplot_folder
from recorder.web.record.downloads import Downloads
from recorder.web.record.opening import Opener
from recorder.web.record.routes import Records
from recorder.web.record.store import RecordStore

API_VERSION = 1
MOST_CONNECTIONS = 256
_IDLE_S = 30
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}

log = logging.getLogger(__name__)
# Anyone can send what is not HTTP. They get their 400, and no room in the recorder's log.
log.addFilter(lambda entry: not isinstance((entry.exc_info or [0, 0])[1], HttpProcessingError))


@asynccontextmanager
async def serving(
    listener: socket.socket,
    store: RecordStore,
    daemon_routes: Iterable[web.RouteDef] = (),
    token: str | None = None,
    tls: ssl.SSLContext | None = None,
) -> AsyncIterator[None]:
    opener = Opener(store)
    downloads = Downloads(opener)
    about = {"api": API_VERSION, "version": __version__, "daemon": bool(daemon_routes)}
    about["folder"] = isinstance(store, Folder)

    async def tell_about(request: web.Request) -> web.Response:
        return response(about)

    app = web.Application(middlewares=[guard(token)], client_max_size=4096)
    app.on_response_prepare.append(add_headers)
    app.add_routes([*_page_routes(bool(token)), *Records(opener).routes(), *daemon_routes])
    app.add_routes(store.routes() if isinstance(store, Folder) else [])
    app.router.add_get("/api", tell_about)
    app.router.add_get("/api/record/download", downloads.send, allow_head=False)
    app.router.add_get("/api/record/export", downloads.export, allow_head=False)
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=log,
        handler_cancellation=True,
        keepalive_timeout=_IDLE_S,
        shutdown_timeout=0.05,
    )
    await runner.setup()

    def admit() -> asyncio.Protocol:
        """Close the oldest connections at the limit, so that idle clients cannot block others."""
        assert runner.server is not None
        for connection in runner.server.connections[: 1 - MOST_CONNECTIONS]:
            if connection.transport:
                connection.transport.abort()
        return runner.server()

    server = await asyncio.get_running_loop().create_server(
        admit, sock=listener, backlog=BACKLOG, ssl=tls, ssl_handshake_timeout=10 if tls else None
    )
    try:
        yield
    finally:
        server.close()
        downloads.discard()
        await runner.cleanup()


def _page_routes(locked: bool) -> list[web.RouteDef]:
    """Serve from a table made at the start, so that no request's path is used as a file's."""
    own = (Path(__file__).parent / "static").iterdir()
    paths = [*own, uplot_folder() / "uPlot.iife.js", uplot_folder() / "uPlot.min.css"]
    files = {path.name: path.read_bytes() for path in paths if path.suffix in _TYPES}
    if locked:
        files["index.html"] = files["index.html"].replace(b"<body", b"<body data-locked")

    async def send(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=files[name], content_type=kind, charset="utf-8")

    return [web.get("/", send, name="page"), web.get("/static/{name}", send, name="static")]


def serve_records(listener: socket.socket, store: RecordStore, ready: Callable[[], None]) -> None:
    """Show records until the process is told to end."""

    async def serve() -> None:
        stopped = asyncio.Event()
        with suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
        async with serving(listener, store):
            ready()
            await stopped.wait()

    with suppress(KeyboardInterrupt):
        asyncio.run(serve())
