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

    def add(self, folder: Path, only: str | None = None) -> str | None:
        """Watch one name in a folder, or else all below it. Return why not, if that fails."""
        # One name may share its folder with a log or a capture, whose every write would cost CPU.
        written = FileClosedEvent if only else FileModifiedEvent
        kinds: list[type[FileSystemEvent]] = [FileCreatedEvent, written, FileMovedEvent]
        try:
            if not self._observer.is_alive():
                self._observer.start()
            handler = _Handler(self._changed, only)
            self._observer.schedule(
                handler, str(folder), recursive=only is None, event_filter=kinds
            )
        except OSError as error:
            return error.strerror or str(error)
        return None

    async def close(self) -> None:
        if self._observer.is_alive():
            self._observer.stop()
            await asyncio.to_thread(self._observer.join)
