"""The records that the page may open, and no other file."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from recorder import comtrade
from recorder.analysis.report import Summary
from recorder.analysis.summary import summarize
from recorder.outputs.child.link import Link, RequestError
from recorder.web.record.viewer import RecordView

#: A record is read whole, and takes about twice its size in memory.
LARGEST_BYTES = 512 * 2**20
_HELD_BYTES = 256 * 2**20
_MOST_HELD = 8
_HELD_S = 300
_LONGEST_NAME = 1024

Message = dict[str, Any]


class RecordStore(ABC):
    @abstractmethod
    async def find(self, name: str) -> tuple[Path, Message | None]:
        """Return a record's file, and its message if it has one."""

    @abstractmethod
    async def open(self, name: str) -> RecordView: ...

    @abstractmethod
    def check_size(self, path: Path) -> None: ...

    def key(self, name: str) -> Hashable:
        """Return what to hold a record under. It changes if the record's file does."""
        return name


class GivenRecords(RecordStore):
    """The files of `recorder view`, by their names. A single one answers to any name."""

    def __init__(self, records: Mapping[str, tuple[Path, RecordView]]) -> None:
        self._records = records

    async def find(self, name: str) -> tuple[Path, Message | None]:
        return self._named(name)[0], None

    async def open(self, name: str) -> RecordView:
        return self._named(name)[1]

    def _named(self, name: str) -> tuple[Path, RecordView]:
        if len(self._records) == 1 or not name:
            return next(iter(self._records.values()))
        if name not in self._records:
            raise RequestError(404, "`recorder view` was not given a record of this name.")
        return self._records[name]

    def check_size(self, path: Path) -> None:
        """Accept any size, since the file has been read already."""


class ReadOnDemand(RecordStore):
    """Records that are read when they are opened. The last few stay in memory a while."""

    def __init__(self) -> None:
        self._reader = ThreadPoolExecutor(1, "reader")
        self._reading = asyncio.Lock()
        #: The least recently used comes first.
        self._held: dict[Hashable, tuple[RecordView, asyncio.TimerHandle]] = {}

    @abstractmethod
    def _read(self, path: Path, message: Message | None) -> RecordView: ...

    async def open(self, name: str) -> RecordView:
        loop, key = asyncio.get_running_loop(), self.key(name)
        if key not in self._held:
            path, message = await self.find(name)
            async with self._reading:
                if key not in self._held:
                    self._make_room()
                    view = await loop.run_in_executor(self._reader, self._read, path, message)
                    return self._hold(key, view)
        return self._hold(key, self._release(key))

    def _hold(self, key: Hashable, view: RecordView) -> RecordView:
        self._held[key] = view, asyncio.get_running_loop().call_later(_HELD_S, self._release, key)
        return view

    def _release(self, key: Hashable) -> RecordView:
        view, expiry = self._held.pop(key)
        expiry.cancel()
        return view

    def check_size(self, path: Path) -> None:
        if self._size(path) > LARGEST_BYTES:
            limit = f"This record is over {LARGEST_BYTES >> 20} MiB, too large to open here"
            raise RequestError(413, f"{limit}. Download the CFF, and use `recorder view`.")

    def _size(self, path: Path) -> int:
        return path.stat().st_size

    def _make_room(self) -> None:
        def held_bytes() -> int:
            return sum(view.record.raw.nbytes for view, _ in self._held.values())

        while len(self._held) >= _MOST_HELD or held_bytes() > _HELD_BYTES:
            self._release(next(iter(self._held)))


class Storage(ReadOnDemand):
    """The files that the catalogue lists."""

    def __init__(self, root: Path, catalogue: Link) -> None:
        super().__init__()
        self._root, self._catalogue = root, catalogue

    async def find(self, name: str) -> tuple[Path, Message]:
        """Return a record's file, and its message in the catalogue."""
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

    def _read(self, path: Path, message: Message | None) -> RecordView:
        self.check_size(path)
        record = comtrade.read(path)
        # The daemon knew the lines, but of a long record it analysed only the start.
        with suppress(ValidationError):
            stored = TypeAdapter(Summary).validate_python((message or {}).get("summary"))
            if stored.verdict == "fault":
                return RecordView(record, stored)
        return RecordView(record, summarize(record))
