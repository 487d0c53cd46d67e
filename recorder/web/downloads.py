"""A record as a CFF, as a zipped CFG and DAT, or as CSV."""

import asyncio
import os
import re
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from aiohttp import web

from recorder.comtrade.container.output import file_stem
from recorder.comtrade.container.zipped import write_zip
from recorder.comtrade.transform.conversion import Changes, convert
from recorder.outputs.child.link import RequestError
from recorder.web.store import RecordStore

_TYPES = {"cff": "application/octet-stream", "zip": "application/zip", "csv": "text/csv"}
_MOST_AT_ONCE = 4
_CHUNK_BYTES = 2**16
_STALLED_S = 30


class Downloads:
    def __init__(self, store: RecordStore) -> None:
        self._store = store
        self._converter = ThreadPoolExecutor(1, "converter")
        self._room = asyncio.Semaphore(_MOST_AT_ONCE)
        self._folder: str | None = None

    def discard(self) -> None:
        """Remove what a conversion under way has written."""
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    async def send(self, request: web.Request) -> web.StreamResponse:
        kind = request.query.get("format", "cff").lower()
        if kind not in _TYPES:
            raise RequestError(400, f"`format` must be one of {', '.join(_TYPES)}.")
        path, _ = await self._store.find(request.query.get("file", ""))
        if self._room.locked():
            raise RequestError(
                503, f"{_MOST_AT_ONCE} downloads are under way. Try again in a moment."
            )
        async with self._room:
            name = f"{file_stem(path.stem)}.{kind}"
            with await self._file(path, name) as file:
                return await _stream(request, file, name, _TYPES[kind])

    async def _file(self, path: Path, name: str) -> BinaryIO:
        if name.endswith(".cff") and path.suffix.lower() == ".cff" and path.is_file():
            return path.open("rb")
        self._store.check_size(path)
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._converter, self._converted, path, name)

    def _converted(self, path: Path, name: str) -> BinaryIO:
        """Return an open file that has no name any more, so nothing can be left behind."""
        with tempfile.TemporaryDirectory(prefix="recorder-") as self._folder:
            target = Path(self._folder, name)
            if target.suffix == ".zip":
                convert(path, target.with_suffix(".cfg"), Changes())
                write_zip(sorted(target.parent.iterdir()), target)
            else:
                convert(path, target, Changes())
            return target.open("rb")


async def _stream(request: web.Request, file: BinaryIO, name: str, kind: str) -> web.StreamResponse:
    plain = re.sub(r"[^\w.,+ -]", "_", name, flags=re.ASCII)
    disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name, safe='')}"
    response = web.StreamResponse(headers={"Content-Disposition": disposition})
    response.content_type, response.content_length = kind, os.fstat(file.fileno()).st_size
    with suppress(OSError):  # the client left, or stopped reading
        await response.prepare(request)
        while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
            await asyncio.wait_for(response.write(chunk), _STALLED_S)
        return response
    if request.transport:
        request.transport.abort()
    return response
