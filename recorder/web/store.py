"""The records that the page may open, and no other file."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from pydantic import TypeAdapter, ValidationError

from recorder import comtrade
from recorder.analysis.report import Summary
from recorder.analysis.summary import summarize
from recorder.outputs.child.link import Link, RequestError
from recorder.web.viewer import RecordView

#: A record is read whole, and takes about twice its size in memory.
LARGEST_BYTES = 512 * 2**20
_HELD_BYTES = 256 * 2**20
_MOST_HELD = 8
_HELD_S = 300
_LONGEST_NAME = 1024

Message = dict[str, Any]


class RecordStore(Protocol):
    async def find(self, name: str) -> tuple[Path, Message | None]:
        """Return a record's file, and its message in the catalogue."""

    async def open(self, name: str) -> RecordView: ...

    def check_size(self, path: Path) -> None:
        """Refuse a file that is too large to be read whole."""


class OneRecord:
    """The file of `recorder view`, whatever name is asked for."""

    def __init__(self, path: Path, view: RecordView) -> None:
        self._path, self._view = path, view

    async def find(self, name: str) -> tuple[Path, Message | None]:
        return self._path, None

    async def open(self, name: str) -> RecordView:
        return self._view

    def check_size(self, path: Path) -> None:
        """Accept any size, since the file has been read already."""


class Storage:
    """The files that the catalogue lists. The last few that were opened stay in memory a while."""

    def __init__(self, root: Path, catalogue: Link) -> None:
        self._root, self._catalogue = root, catalogue
        self._reader = ThreadPoolExecutor(1, "reader")
        self._reading = asyncio.Lock()
        self._held: dict[str, tuple[RecordView, float]] = {}  # each with its last use, oldest first

    async def find(self, name: str) -> tuple[Path, Message]:
        message = await self._catalogue.ask("record", name[:_LONGEST_NAME])
        path = message and await asyncio.to_thread(self._inside, name)
        if not (path and message):
            raise RequestError(
                404, "There is no such record. It may have been deleted to make room."
            )
        return path, message

    def _inside(self, name: str) -> Path | None:
        """A link that was put in a record's place must not lead out of the folder."""
        with suppress(OSError, RuntimeError):
            path = (self._root / name).resolve(strict=True)
            if path.is_relative_to(self._root.resolve()) and path.is_file():
                return path
        return None

    async def open(self, name: str) -> RecordView:
        loop = asyncio.get_running_loop()
        if name not in self._held:
            path, message = await self.find(name)
            async with self._reading:
                if name not in self._held:
                    self._make_room()
                    view = await loop.run_in_executor(self._reader, self._read, path, message)
                    self._held[name] = view, time.monotonic()
                    loop.call_later(_HELD_S, self._expire, name)
        view, _ = self._held.pop(name)
        self._held[name] = view, time.monotonic()
        return view

    def check_size(self, path: Path) -> None:
        if path.stat().st_size > LARGEST_BYTES:
            limit = f"This record is over {LARGEST_BYTES >> 20} MiB, too large to open here"
            raise RequestError(413, f"{limit}. Download the CFF, and use `recorder view`.")

    def _read(self, path: Path, message: Message) -> RecordView:
        self.check_size(path)
        record = comtrade.read(path)
        # The daemon knew the lines, but of a long record it analysed only the start.
        with suppress(ValidationError):
            stored = TypeAdapter(Summary).validate_python(message.get("summary"))
            if stored.verdict == "fault":
                return RecordView(record, stored)
        return RecordView(record, summarize(record))

    def _make_room(self) -> None:
        def held_bytes() -> int:
            return sum(view.record.raw.nbytes for view, _ in self._held.values())

        while len(self._held) >= _MOST_HELD or held_bytes() > _HELD_BYTES:
            del self._held[next(iter(self._held))]

    def _expire(self, name: str) -> None:
        if name in self._held:
            left_s = self._held[name][1] + _HELD_S - time.monotonic()
            if left_s > 0:
                asyncio.get_running_loop().call_later(left_s, self._expire, name)
            else:
                del self._held[name]
