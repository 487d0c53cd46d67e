"""The routes that show one record."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from recorder.outputs.child.link import RequestError
from recorder.web.exchange import count, encoded, number, positions, response
from recorder.web.store import RecordStore
from recorder.web.viewer import RecordView

_MOST_PIXELS = 4000
_MOST_CHANNELS = 256


class Records:
    def __init__(self, store: RecordStore) -> None:
        self._store = store
        self._worker = ThreadPoolExecutor(1, "viewer")

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/record", self._record),
            web.get("/api/record/traces", self._traces),
            web.get("/api/record/values", self._values),
        ]

    async def _record(self, request: web.Request) -> web.Response:
        path, message = await self._store.find(request.query.get("file", ""))
        view = await self._open(request)
        known = {"name": path.name, "message": message}
        return await self._answer(lambda: known | view.description())

    async def _traces(self, request: web.Request) -> web.Response:
        view = await self._open(request)
        start, stop = number(request, "from", 0), number(request, "to", view.duration)
        if start > stop:
            raise RequestError(400, "`from` must not be later than `to`.")
        pixels, channels = count(request, "pixels", 1000, _MOST_PIXELS), _channels(request, view)
        return await self._answer(lambda: view.traces(start, stop, pixels, *channels))

    async def _values(self, request: web.Request) -> web.Response:
        view = await self._open(request)
        at, channels = number(request, "at"), _channels(request, view)
        return await self._answer(lambda: view.values(at, *channels))

    async def _open(self, request: web.Request) -> RecordView:
        return await self._store.open(request.query.get("file", ""))

    async def _answer(self, work: Callable[[], object]) -> web.Response:
        loop = asyncio.get_running_loop()
        return response(await loop.run_in_executor(self._worker, lambda: encoded(work())))


def _channels(request: web.Request, view: RecordView) -> tuple[list[int], list[int]]:
    config = view.record.config
    return (
        positions(request, "analog", len(config.analog), _MOST_CHANNELS),
        positions(request, "status", len(config.status), _MOST_CHANNELS),
    )
