"""Source `type: folder`: each record dropped into a folder is run through the triggers once."""

import asyncio
import logging
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from recorder.config.fields import Held, RelativePath
from recorder.core import SECOND
from recorder.core.block import Block
from recorder.core.errors import UsageError
from recorder.core.tasks import supervised_task
from recorder.core.watch import Watch
from recorder.core.worker import Worker
from recorder.sources.base import Source, SourceContext
from recorder.sources.playback.drop_folder import Drop, DropFolder
from recorder.sources.playback.player import Playback, PlaybackSettings, Speed

log = logging.getLogger(__name__)

_SCAN_PAUSE_S = 0.2
#: A network share reports no changes, so the folder is also listed this often.
_RESCAN_S = 15.0
_HUNG_S = 10.0


class FolderSettings(PlaybackSettings):
    path: RelativePath
    speed: Speed = None
    settle: Held = SECOND
    #: False ends the source once every record in the folder has been run.
    watch: bool = True


class FolderSource(Source[FolderSettings]):
    Settings = FolderSettings
    idles = True

    def __init__(self, name: str, settings: FolderSettings, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        self._changed = asyncio.Event()
        self._changes = Watch(self._changed.set)
        self._worker = Worker(f"folder {name}")
        self._folder: DropFolder | None = None
        self._task: asyncio.Task[None] | None = None
        self._playback: Playback | None = None
        self._is_done = False
        self._samples = self._records = self._bad = 0

    async def open(self) -> None:
        path = self.settings.path
        self._folder = await self._worker.run(self._open_folder)
        if self.settings.watch and (trouble := await self._changes.add(path)):
            log.warning(
                "%s: cannot watch %s (%s); looking every %g s", self.name, path, trouble, _RESCAN_S
            )

    def _open_folder(self) -> DropFolder:
        path, storage = self.settings.path, self.context.storage
        if not self.settings.watch and not path.is_dir():
            raise UsageError(f"{self.name}: there is no folder {path}. Check `path`.")
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"{self.name}: cannot use the folder {path}: {error.strerror}."
            ) from None
        # The recorder's own records would trigger again, and again.
        own = [storage / "events", storage / "archive"] if storage else []
        if any(path.resolve().is_relative_to(each.resolve()) for each in own):
            raise UsageError(
                f"{self.name}: {path} holds this recorder's records. Use another folder."
            )
        ledger = (
            storage / "state" / f"folder-{quote(self.name, safe='')[:200]}.json"
            if storage
            else None
        )
        return DropFolder(path, self.settings.settle, ledger, own)

    async def _watch(self, folder: DropFolder) -> None:
        while True:
            self._changed.clear()
            now_ns = self.context.clock.monotonic_ns()
            await self._worker.run(folder.scan, now_ns)
            if drop := await self._worker.run(folder.next_drop, now_ns):
                try:
                    await self._play(drop)
                except Exception as error:  # the same record would fail again, ahead of all others
                    self._skip(f"{drop.name} cannot be played ({type(error).__name__}: {error})")
                await self._worker.run(folder.mark_taken, drop)
                continue
            if not (self.settings.watch or folder.unsettled):
                counts = self.name, self._records, self._bad
                log.info("%s: the folder is done; records run: %d, unreadable: %d", *counts)
                self._is_done = True
                return
            await asyncio.sleep(_SCAN_PAUSE_S)
            if not folder.unsettled:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), _RESCAN_S)

    async def _play(self, drop: Drop) -> None:
        context, record = self.context, drop.content
        if isinstance(record, str):
            self._skip(record)
            return
        log.info("%s: running %s through the triggers", self.name, drop.name)
        for warning in record.warnings:
            log.warning("%s: %s", self.name, warning)
        stream = await self._worker.run(
            self.settings.stream, self.name, record, drop.name, context.frequency_hz
        )
        self._playback = Playback(record, stream, context, self.settings.speed)
        # Simulators stamp all their runs alike, so the next must not join this one's event.
        while not self._playback.done or context.under_way(self.name):
            await asyncio.sleep(0.02)
        self._playback = None
        self._records += 1

    def _skip(self, why: str) -> None:
        self._bad, self._playback = self._bad + 1, None
        log.error("%s: %s. The file is left where it is.", self.name, why)

    def poll(self) -> list[Block]:
        # Not before now: a source that is opened for a reload may never come into use.
        if self._task is None and (folder := self._folder):
            name, alarms = f"folder {self.name}", self.context.alarms
            self._task = supervised_task(name, lambda: self._watch(folder), alarms)
        hung = f"{self.settings.path} does not answer. It is waited for."
        self.set_alarm("hung", hung if self._worker.busy_s > _HUNG_S else None)
        blocks = self._playback.poll() if self._playback else []
        self._samples += sum(map(len, blocks))
        return blocks

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
        await asyncio.gather(self._changes.close(), self._worker.close())

    @property
    def exhausted(self) -> bool:
        return self._is_done

    @property
    def plays_back(self) -> bool:
        return True

    @property
    def has_backlog(self) -> bool:
        return self._playback is not None and self._playback.behind

    def status(self) -> dict[str, Any]:
        return {
            "state": "ended" if self._is_done else "receiving" if self._playback else "waiting",
            "frames": self._samples,
            "lost": 0,
            "records": self._records,
            "bad_files": self._bad,
        }
