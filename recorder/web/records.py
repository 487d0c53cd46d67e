"""The routes that show one record."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from recorder.web.exchange import count, encoded, number, positions, response
from recorder.web.link import Refusal
from recorder.web.shelf import Shelf
from recorder.web.viewer import Viewed

_MOST_PIXELS = 4000
_MOST_CHANNELS = 256


class Records:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._worker = ThreadPoolExecutor(1, "viewer")

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/record", self._record),
            web.get("/api/record/traces", self._traces),
            web.get("/api/record/values", self._values),
        ]

    async def _record(self, request: web.Request) -> web.Response:
        path, message = await self._shelf.find(request.query.get("file", ""))
        viewed = await self._open(request)
        known = {"name": path.name, "message": message}
        return await self._answer(lambda: known | viewed.description())

    async def _traces(self, request: web.Request) -> web.Response:
        viewed = await self._open(request)
        start, stop = number(request, "from", 0), number(request, "to", viewed.duration)
        if start > stop:
            raise Refusal(400, "`from` must not be later than `to`.")
        pixels, channels = count(request, "pixels", 1000, _MOST_PIXELS), _channels(request, viewed)
        return await self._answer(lambda: viewed.traces(start, stop, pixels, *channels))

    async def _values(self, request: web.Request) -> web.Response:
        viewed = await self._open(request)
        at, channels = number(request, "at"), _channels(request, viewed)
        return await self._answer(lambda: viewed.values(at, *channels))

    async def _open(self, request: web.Request) -> Viewed:
        return await self._shelf.open(request.query.get("file", ""))

    async def _answer(self, work: Callable[[], object]) -> web.Response:
        loop = asyncio.get_running_loop()
        return response(await loop.run_in_executor(self._worker, lambda: encoded(work())))


def _channels(request: web.Request, viewed: Viewed) -> tuple[list[int], list[int]]:
    config = viewed.record.config
    return (
        positions(request, "analog", len(config.analog), _MOST_CHANNELS),
        positions(request, "status", len(config.status), _MOST_CHANNELS),
    )
