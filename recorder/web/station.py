"""The routes that need the running recorder."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from recorder.outputs.child.link import Link, RequestError
from recorder.outputs.child.main import Child
from recorder.web.archive.routes import ArchiveRoutes
from recorder.web.exchange import choice, count, encoded, finite, response
from recorder.web.listener import tls_context
from recorder.web.live.metrics import collector
from recorder.web.live.signals import signals
from recorder.web.record.store import Storage
from recorder.web.server import serving
from recorder.web.soe import SoeRoutes

#: Whoever asks within this time of another gets the same answer.
_FRESH_S = 0.2
_TRIGGER_EVERY_S = 1.0
_MOST_RECORDS = 1000
_LONGEST_FILTER = 256
_NUMBERS = ("value", "threshold")


def serve(child: Child) -> AbstractAsyncContextManager[None]:
    """Serve the daemon's page, in the child process."""
    store, settings = Storage(child.storage, child.catalogue), child.settings
    routes = Station(child.engine, child.catalogue).routes()
    routes += SoeRoutes(child.storage, child.engine).routes()
    routes += ArchiveRoutes(child.storage, child.engine).routes()
    return serving(child.listener, store, routes, settings.bearer, tls_context(settings))


class Station:
    def __init__(self, engine: Link, catalogue: Link) -> None:
        self._engine, self._catalogue = engine, catalogue
        self._recent: dict[object, asyncio.Future[Any]] = {}
        self._triggered_s = -_TRIGGER_EVERY_S

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/triggers", self._triggers),
            web.get("/api/live", self._live),
            web.post("/api/trigger", self._trigger),
            web.get("/api/records", self._records),
            web.get("/metrics", self._metrics),
            web.get("/healthz", self._health, name="health"),
            web.get("/readyz", self._ready, name="ready"),
        ]

    async def _shared(self, key: object, make: Callable[[], Awaitable[Any]]) -> Any:
        if key not in self._recent:
            later = asyncio.get_running_loop().call_later
            self._recent[key] = asyncio.ensure_future(make())
            self._recent[key].add_done_callback(lambda _: later(_FRESH_S, self._recent.pop, key))
        return await asyncio.shield(self._recent[key])

    async def _state(self) -> Any:
        return await self._shared(None, lambda: self._engine.ask("status"))

    async def _status(self, request: web.Request) -> web.Response:
        status, _ = await self._state()
        return response({"online": True} | status)

    async def _triggers(self, request: web.Request) -> web.Response:
        status, triggers = await self._state()
        rows = triggers.rows(status)
        return response([row | {key: finite(row[key]) for key in _NUMBERS} for row in rows])

    async def _live(self, request: web.Request) -> web.Response:
        sources = (await self._state())[0]["sources"]
        source = request.query.get("source", next(iter(sources), ""))
        if source not in sources:
            raise RequestError(404, "There is no such source. /api/status lists them.")

        async def make() -> bytes:
            blocks = await self._engine.ask("blocks", source)
            return encoded({"source": source} | await asyncio.to_thread(signals, blocks))

        return response(await self._shared(source, make))

    async def _trigger(self, request: web.Request) -> web.Response:
        if time.monotonic() - self._triggered_s < _TRIGGER_EVERY_S:
            raise RequestError(429, "The last trigger was under a second ago. Try again.")
        self._triggered_s = time.monotonic()
        return response(await self._engine.ask("trigger"))

    async def _records(self, request: web.Request) -> web.Response:
        filters = {key: request.query.get(key) or None for key in ("from", "to", "kind", "trigger")}
        filters["kind"] = choice(request, "kind", ("event", "archive"))
        for key, text in filters.items():
            if text and len(text) > _LONGEST_FILTER:
                raise RequestError(400, f"`{key}` takes up to {_LONGEST_FILTER} characters.")
        limit = count(request, "limit", 100, _MOST_RECORDS)
        found = await self._catalogue.ask("records", *filters.values(), limit + 1)
        return response({"records": found[::-1][:limit], "more": len(found) > limit})

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, kind = choose_encoder(request.headers.get("Accept", ""))
        status, triggers = await self._state()
        body = await asyncio.to_thread(encode, collector(status, triggers.readings))
        return web.Response(body=body, headers={"Content-Type": kind})

    async def _health(self, request: web.Request) -> web.Response:
        status, _ = await self._state()
        ok = not status["storage"]["full"]
        answer = {"ok": ok, "alarms": len(status["alarms"])}
        return web.json_response(answer, status=200 if ok else 503)

    async def _ready(self, request: web.Request) -> web.Response:
        status, _ = await self._state()
        answer = {  # no names, since this needs no token
            "ready": status["ready"],
            "silent_sources": len(status["silent"]),
            "blind_triggers": sum(bool(each["blind"]) for each in status["triggers"].values()),
            "storage_writable": status["storage"]["writable"],
        }
        if shed := sum(each["state"] == "shed" for each in status["sources"].values()):
            answer["shed_sources"] = shed
        return web.json_response(answer, status=200 if status["ready"] else 503)
