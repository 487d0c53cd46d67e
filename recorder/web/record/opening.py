"""From the `file` parameters of a request to what they name: one record, or several as one."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from aiohttp import web

from recorder.core.errors import RecorderError
from recorder.outputs.child.link import RequestError
from recorder.web.exchange import choice
from recorder.web.record.distance import LETTERS
from recorder.web.record.merged import ALIGNMENTS, MergedView
from recorder.web.record.store import RecordStore
from recorder.web.record.viewer import RecordView

MOST_RECORDS = len(LETTERS)
_HELD_S = 300
_Result = TypeVar("_Result")


class Opener:
    """The last records that were put together stay in memory a while."""

    def __init__(self, store: RecordStore) -> None:
        self.store = store
        self._merger = ThreadPoolExecutor(1, "merger")
        self._merging = asyncio.Lock()
        self._held: dict[object, MergedView] = {}
        self._expiry: asyncio.TimerHandle | None = None

    async def open(self, request: web.Request) -> RecordView:
        names = _names(request)
        if len(names) == 1:
            return await self.store.open(names[0])
        align = choice(request, "align", ALIGNMENTS)
        keys = tuple(map(self.store.key, names))
        async with self._merging:
            if (merged := self._held.get((align, keys))) is None:
                self._held.clear()
                named = [(name, await self.store.open(name)) for name in names]
                merged = await run(self._merger, lambda: MergedView(named, align))
                self._held.update({(align, keys): merged, (merged.align, keys): merged})
            if self._expiry:
                self._expiry.cancel()
            self._expiry = asyncio.get_running_loop().call_later(_HELD_S, self._held.clear)
            return merged


async def run(worker: ThreadPoolExecutor, work: Callable[[], _Result]) -> _Result:
    """Do work in a thread. What the analysis refuses becomes a refusal of the request."""
    try:
        return await asyncio.get_running_loop().run_in_executor(worker, work)
    except RecorderError as error:
        cause = str(error).replace("use --align fault", "align them by the fault")
        raise RequestError(400, f"Cannot show this: {cause}") from None


def _names(request: web.Request) -> list[str]:
    names = list(dict.fromkeys(request.query.getall("file", [""])))
    if len(names) > MOST_RECORDS:
        raise RequestError(400, f"Up to {MOST_RECORDS} records can be shown together.")
    return names
