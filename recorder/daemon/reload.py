"""Reads the configuration again when it is saved, or on request, without holding up ingest."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from recorder.alarms import Alarms
from recorder.config.model import Settings
from recorder.errors import RecorderError
from recorder.watch import Watch

log = logging.getLogger(__name__)

#: An editor's save is several steps, and the file is whole only after the last.
_QUIET_S = 0.3


class Reloader:
    def __init__(self, path: Path, load: Callable[[Path], Settings], alarms: Alarms) -> None:
        self.path = path
        self._load, self._alarms = load, alarms
        self._asked = asyncio.Event()
        self._loaded: Settings | None = None
        self._watch = Watch(self.ask)
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        # The folder is watched, since many editors put a new file in the old one's place.
        for path in {self.path.absolute(), self.path.resolve()}:
            if trouble := self._watch.add(path.parent, only=path.name):
                log.warning("%s cannot be watched (%s); reload it with SIGHUP", path, trouble)
        self._task = asyncio.create_task(self._work())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
        await self._watch.close()

    def ask(self) -> None:
        self._asked.set()

    def take(self) -> Settings | None:
        """Return settings that were read and found valid, once."""
        loaded, self._loaded = self._loaded, None
        return loaded

    def refuse(self, error: Exception) -> None:
        self._alarms.set(
            "config", f"{self.path} is not loaded, and the running settings stay. {error}"
        )

    def without_fixed(self, old: Settings, new: Settings) -> Settings:
        """Return the new settings, but with the old in place of any that take a restart."""
        place = {"path": old.storage.path, "socket": old.storage.socket}
        kept = new.model_copy(
            update={"clock": old.clock, "storage": new.storage.model_copy(update=place)}
        )
        if kept != new:
            self._alarms.set(
                "config",
                f"{self.path}: `clock`, `storage.path` and `storage.socket` "
                "change only at a restart.",
            )
        return kept

    async def _work(self) -> None:
        while True:
            await self._asked.wait()
            while self._asked.is_set():
                self._asked.clear()
                await asyncio.sleep(_QUIET_S)
            self._alarms.clear("config")
            try:
                self._loaded = await asyncio.to_thread(self._load, self.path)
            except (RecorderError, OSError) as error:
                self.refuse(error)
