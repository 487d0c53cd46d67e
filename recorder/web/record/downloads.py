"""A record as a CFF, as a zipped CFG and DAT, or as CSV; and what is on screen as a file."""

import asyncio
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from aiohttp import web

from recorder.comtrade.container.output import file_stem
from recorder.comtrade.container.zipped import write_zip
from recorder.comtrade.transform.conversion import Changes, convert
from recorder.outputs.child.link import RequestError
from recorder.web.exchange import choice, number, positions, positions_in
from recorder.web.record.exports import OnScreen, write_report, write_table
from recorder.web.record.opening import Opener, run
from recorder.web.record.routes import MOST_CHANNELS, typed_line
from recorder.web.record.viewer import RecordView

_TYPES = {"cff": "application/octet-stream", "zip": "application/zip", "csv": "text/csv"}
_TYPES |= {
    "pdf": "application/pdf",
    "png": "image/png",
    "parquet": "application/vnd.apache.parquet",
}
_MOST_AT_ONCE = 4
_CHUNK_BYTES = 2**16
_STALLED_S = 30


class Downloads:
    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        self._converter = ThreadPoolExecutor(1, "converter")
        self._room = asyncio.Semaphore(_MOST_AT_ONCE)
        self._folder: str | None = None

    def discard(self) -> None:
        """Remove what a conversion under way has written."""
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    async def send(self, request: web.Request) -> web.StreamResponse:
        """Send a whole record in the file's own values."""
        kind, store = choice(request, "format", ("cff", "zip", "csv")) or "cff", self._opener.store
        path, _ = await store.find(request.query.get("file", ""))
        name = f"{file_stem(path.stem)}.{kind}"
        if kind == "cff" and path.suffix.lower() == ".cff" and path.is_file():
            return await self._send(request, name, lambda: path.open("rb"), None)
        store.check_size(path)
        made = partial(self._written, partial(_convert, path), name)
        return await self._send(request, name, made, self._converter)

    async def export(self, request: web.Request) -> web.StreamResponse:
        """Send what the viewer shows, as a table or as the report."""
        kind = choice(request, "format", ("csv", "pdf", "png")) or "csv"
        path, _ = await self._opener.store.find(request.query.get("file", ""))
        view = await self._opener.open(request)
        name = f"{file_stem(path.stem)}-{'primary' if kind == 'csv' else 'report'}.{kind}"
        write = partial(
            write_table if kind == "csv" else write_report, view, _on_screen(request, view)
        )
        return await self._send(request, name, partial(self._written, write, name), self._converter)

    async def _send(
        self,
        request: web.Request,
        name: str,
        make: Callable[[], BinaryIO],
        worker: ThreadPoolExecutor | None,
    ) -> web.StreamResponse:
        if self._room.locked():
            raise RequestError(
                503, f"{_MOST_AT_ONCE} downloads are under way. Try again in a moment."
            )
        async with self._room:
            with await run(worker, make) if worker else make() as file:
                return await stream(request, file, name)

    def _written(self, write: Callable[[Path], None], name: str) -> BinaryIO:
        """Return an open file that has no name any more, so nothing can be left behind."""
        with tempfile.TemporaryDirectory(prefix="recorder-") as self._folder:
            write(target := Path(self._folder, name))
            return target.open("rb")


def _on_screen(request: web.Request, view: RecordView) -> OnScreen:
    query, config = request.query, view.record.config
    start, stop = (number(request, name) if name in query else None for name in ("from", "to"))
    plots = [
        positions_in(text, "plot", len(config.analog), MOST_CHANNELS)
        for text in query.getall("plot", [])
    ]
    status = positions(request, "status", len(config.status), MOST_CHANNELS)
    return OnScreen(
        start, stop, plots or None, status if "status" in query else None, typed_line(request)
    )


def _convert(path: Path, target: Path) -> None:
    if target.suffix == ".zip":
        convert(path, target.with_suffix(".cfg"), Changes())
        write_zip(sorted(target.parent.iterdir()), target)
    else:
        convert(path, target, Changes())


async def stream(request: web.Request, file: BinaryIO, name: str) -> web.StreamResponse:
    plain = re.sub(r"[^\w.,+ -]", "_", name, flags=re.ASCII)
    disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name, safe='')}"
    response = web.StreamResponse(headers={"Content-Disposition": disposition})
    response.content_type = _TYPES[name.rpartition(".")[2]]
    response.content_length = os.fstat(file.fileno()).st_size
    with suppress(OSError):  # the client left, or stopped reading
        await response.prepare(request)
        while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
            await asyncio.wait_for(response.write(chunk), _STALLED_S)
        return response
    if request.transport:
        request.transport.abort()
    return response
