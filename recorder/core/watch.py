"""Tells the event loop when files in a folder are written or put there."""

import asyncio
import os
from collections.abc import Callable
from pathlib import Path

from watchdog.events import (
    FileClosedEvent,
    FileCreatedEvent,
    FileModifiedEvent,
    FileMovedEvent,
    FileSystemEvent,
    FileSystemEventHandler,
)
from watchdog.observers import Observer

from recorder.core.worker import Worker


class _Handler(FileSystemEventHandler):
    def __init__(self, changed: Callable[[], None], only: str | None) -> None:
        self._changed, self._only, self._loop = changed, only, asyncio.get_running_loop()

    def on_any_event(self, event: FileSystemEvent) -> None:
        if self._only in (None, Path(os.fsdecode(event.dest_path or event.src_path)).name):
            self._loop.call_soon_threadsafe(self._changed)


class Watch:
    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._observer = Observer()
        self._worker = Worker("watch")

    async def add(self, folder: Path, only: str | None = None) -> str | None:
        """Watch one name in a folder, or else all below it. Return why not, if that fails."""
        try:
            await self._worker.run(self._add, _Handler(self._changed, only), folder, only)
        except OSError as error:
            return error.strerror or str(error)
        return None

    @property
    def ended(self) -> bool:
        """True if changes are no longer noticed, as after the folder was removed."""
        threads = [self._observer, *self._observer.emitters]
        return any(thread.ident and not thread.is_alive() for thread in threads)

    async def close(self) -> None:
        self._worker.submit(self._stop)
        await self._worker.close()

    def _add(self, handler: _Handler, folder: Path, only: str | None) -> None:
        # One name may share its folder with a log or a capture, whose every write would cost CPU.
        written = FileClosedEvent if only else FileModifiedEvent
        kinds: list[type[FileSystemEvent]] = [FileCreatedEvent, written, FileMovedEvent]
        if not self._observer.ident:
            self._observer.start()
        self._observer.schedule(handler, str(folder), recursive=only is None, event_filter=kinds)

    def _stop(self) -> None:
        if self._observer.ident:
            self._observer.stop()
            self._observer.join()
