"""The route of the sequence of events. The server reads the files itself, a page at a time."""

import asyncio
from base64 import b64decode, urlsafe_b64encode
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import get_args

from aiohttp import web

from recorder.config.place import Place
from recorder.core.quality import describe
from recorder.outputs.child.link import Link, RequestError
from recorder.soe.query import Query, Reader, Stamps, globs, message
from recorder.soe.row import Kind
from recorder.soe.table import Wording
from recorder.web.exchange import choice, count, encoded, response

_MOST_ROWS = 1000
_LONGEST_FILTER = 2048


class SoeRoutes:
    def __init__(self, root: Path, engine: Link) -> None:
        self._root, self._engine = root, engine
        self._reader = ThreadPoolExecutor(1, "soe")

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/soe", self._page)]

    async def _page(self, request: web.Request) -> web.Response:
        limit = count(request, "limit", 100, _MOST_ROWS)
        newest_first = choice(request, "order", ("oldest", "newest")) == "newest"
        place: Place = await self._engine.ask("place")
        stamps, wording = Stamps.of(place), Wording(place.soe.states)
        query, after = _query(request, place), _after(request)

        def read() -> bytes:
            warnings: list[str] = []
            reader = Reader(self._root, query, warnings.append)
            self._root.stat()  # a storage that is away must not pass for an empty log
            lines, last = reader.page(limit, after, newest_first)
            cursor = last and urlsafe_b64encode(last).decode().rstrip("=")
            rows = [message(line, stamps) for line in lines]
            words = [
                {"state": wording.state(row), "time_quality": describe(int(row["tmq_code"], 16))}
                for row in rows
            ]
            return encoded({"rows": rows, "words": words, "next": cursor, "warnings": warnings})

        try:
            return response(await asyncio.get_running_loop().run_in_executor(self._reader, read))
        except OSError as error:
            cause = f"The sequence of events cannot be read ({error.strerror}). See the alarms."
            raise RequestError(503, cause) from None


def _query(request: web.Request, place: Place) -> Query:
    channels = request.query.getall("channels", [])
    if sum(map(len, channels)) > _LONGEST_FILTER:
        raise RequestError(400, f"`channels` takes up to {_LONGEST_FILTER} characters.")
    kind = choice(request, "kind", get_args(Kind))
    try:
        texts = (request.query.get(name) for name in ("from", "to"))
        start, end = (place.typed_time(text) if text else None for text in texts)
        return Query(start, end, globs(channels), kind)
    except ValueError as error:
        raise RequestError(400, f"The query: {str(error).rstrip('.')}.") from None


def _after(request: web.Request) -> bytes | None:
    if not (text := request.query.get("after")):
        return None
    try:
        key = b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
    except ValueError:
        key = b""
    if not key[:4].isdigit():
        raise RequestError(400, "`after` must be the `next` of the page before.")
    return key
