"""Reads the configuration again when it is saved, or on request, without holding up ingest."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.core.tasks import supervised_task
from recorder.core.watch import Watch
from recorder.core.worker import Worker

log = logging.getLogger(__name__)

#: An editor's save is several steps, and the file is whole only after the last.
_QUIET_S = 0.3
#: The file, and those that it names, must be read within this time.
_LOAD_S = 60.0
_CHECK_WATCH_S = 5.0


class Reloader:
    def __init__(self, path: Path, load: Callable[[Path], Settings], alarms: Alarms) -> None:
        self.path = path
        self._load, self._alarms = load, alarms
        self._asked = asyncio.Event()
        self._watch = Watch(self.ask)
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._paths = {self.path.absolute(), self.path.resolve()}
        for trouble in await self._watch_file():
            log.warning("%s; reload it with SIGHUP", trouble)

    def start(self, apply: Callable[[Settings, "Reloader"], Awaitable[None]]) -> None:
        """Begin to hand each valid new version to `apply`, which raises to refuse it."""
        self._apply = apply
        self._task = supervised_task("reloading", self._work, self._alarms)

    async def stop(self) -> None:
        """Give up any change that is under way."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def close(self) -> None:
        await self._watch.close()

    def ask(self) -> None:
        self._asked.set()

    def is_newest(self) -> bool:
        """Say whether the settings last read are the newest, with no reload asked for since."""
        return not self._asked.is_set()

    def without_fixed(self, old: Settings, new: Settings) -> Settings:
        """Return the new settings, but with the old in place of any that take a restart."""
        place = {"path": old.storage.path, "socket": old.storage.socket}
        storage = new.storage.model_copy(update=place)
        overload = new.overload.model_copy(update={"buffer": old.overload.buffer})
        kept = new.model_copy(update={"clock": old.clock, "storage": storage, "overload": overload})
        if kept != new:
            self._alarms.set(
                "config",
                f"{self.path}: `clock`, `overload.buffer`, `storage.path` and `storage.socket` "
                "change only at a restart.",
            )
        return kept

    async def _watch_file(self) -> list[str]:
        # The folder is watched, since many editors put a new file in the old one's place.
        return [
            f"{path} cannot be watched ({trouble})"
            for path in self._paths
            if (trouble := await self._watch.add(path.parent, only=path.name))
        ]

    async def _work(self) -> None:
        watch_ended = False
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_WATCH_S):
                    await self._asked.wait()
            if watch_ended or self._watch.ended:
                self._alarms.set(
                    "watch", f"{self.path} is no longer watched. Trying again until it works."
                )
                await self._watch.close()
                self._watch = Watch(self.ask)
                if not (watch_ended := bool(await self._watch_file())):
                    self._alarms.clear("watch")
                    self.ask()  # it may have been saved meanwhile
            if self._asked.is_set():
                await self._reload()

    async def _reload(self) -> None:
        while self._asked.is_set():
            self._asked.clear()
            await asyncio.sleep(_QUIET_S)
        self._alarms.clear("config")
        try:
            if settings := await self._read():
                await self._apply(settings, self)
        except (RecorderError, OSError) as error:
            alarm = f"{self.path} is not loaded, and the running settings stay. {error}"
            self._alarms.set("config", alarm)

    async def _read(self) -> Settings | None:
        """Return the settings, or None if the file is saved again first."""
        worker = Worker("reload")  # of its own, since the last one may hang still
        loading = worker.submit(self._load, self.path)
        worker.stop()
        while not loading.done():
            if not self.is_newest():
                return None
            if worker.busy_s > _LOAD_S:
                raise RecorderError("It, or a file that it names, does not answer.")
            await asyncio.sleep(0.02)
        return loading.result()
