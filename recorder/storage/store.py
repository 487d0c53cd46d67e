"""The storage folder as the daemon sees it: commands go in, and never wait for the disk."""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

from recorder.config.sections.storage import StorageSettings
from recorder.core.alarms import Alarms
from recorder.engine.commands import Begin, End, Layout, Rows, WriteCommand
from recorder.storage.catalogue.database import Message
from recorder.storage.catalogue.worker import CatalogueWorker
from recorder.storage.files.folder import Folder
from recorder.storage.files.names import FOLDERS, Site
from recorder.storage.writer.thread import GIVE_UP_S, Writer

log = logging.getLogger(__name__)

#: What may wait for the disk. The archive stops at a third of it, so that events keep the rest.
QUEUE_BYTES = 96 * 2**20
#: More for each archive file in progress, since a thousand take seconds to end and begin again.
_BYTES_PER_ARCHIVE = 64 * 2**10
_BUSY_BYTES = 8 * 2**20
_COMMAND_BYTES, _BLOCK_BYTES = 2000, 800  # what Python adds to the samples themselves
_STALLED_S = 5.0


class Store:
    """`announce` is called, on another thread, with a topic and its message."""

    def __init__(
        self,
        settings: StorageSettings,
        site: Site,
        alarms: Alarms,
        announce: Callable[[str, Message], None],
    ) -> None:
        self.root = settings.path
        self.folder = folder = Folder(settings.path, alarms)
        self.catalogue_worker = CatalogueWorker(
            settings, folder, alarms, announce, lambda: self.writer.open_bytes()
        )
        self.writer: Writer = Writer(site, folder, self.catalogue_worker, alarms)
        self.dropped_rows = self._dropped_files = 0
        self._alarms = alarms
        self._accepted: dict[str, set[Layout]] = {kind: set() for kind in FOLDERS}

    def claim(self) -> None:
        """Take the folder. If it is only full, read-only or not mounted, the writer waits."""
        self.folder.claim()

    def start(self) -> None:
        self.writer.progress_s = time.monotonic()  # the sources may have taken long to open
        self.writer.thread.start()

    @property
    def alive(self) -> bool:
        return self.writer.thread.is_alive()

    @property
    def _backlog(self) -> int:
        return self.writer.queued_bytes - self.writer.done_bytes

    @property
    def _stuck_s(self) -> float:
        return time.monotonic() - self.writer.progress_s

    @property
    def busy(self) -> bool:
        """True while input that can be paused, such as a file, should be paused."""
        if self.writer.archive_stuck_s > GIVE_UP_S:
            behind = self._backlog - self.writer.held_bytes > _BUSY_BYTES
        else:
            behind = self._backlog > _BUSY_BYTES or self.writer.sealing
        return behind and self._stuck_s < GIVE_UP_S

    @property
    def writable(self) -> bool:
        """Whether an event would reach the disk now, as far as is known."""
        room = self.catalogue_worker.room
        refused = self.writer.failing or self._alarms.stands("storage.access")
        full = "event" in room.full or room.free_bytes == 0 or not self._has_room("event")
        return not (refused or full or self._stuck_s > _STALLED_S)

    @property
    def lost(self) -> int:
        """The number of files that should have been written and were not."""
        return self.writer.failed + self._dropped_files

    def _has_room(self, kind: str) -> bool:
        most = QUEUE_BYTES if kind == "event" else QUEUE_BYTES // 3
        return self._backlog < most + _BYTES_PER_ARCHIVE * len(self._accepted["archive"])

    def submit(self, commands: Iterable[WriteCommand]) -> None:
        for command in commands:
            layout, size = command.layout, _COMMAND_BYTES
            accepted, room = self._accepted[layout.kind], self._has_room(layout.kind)
            if room and layout not in accepted and not isinstance(command, End):
                accepted.add(layout)
                if isinstance(command, Rows):  # there was no room when it should have begun
                    self.writer.add(Begin(layout), size)
            taken = layout in accepted
            if isinstance(command, End):
                accepted.discard(layout)
                self._dropped_files += not taken
            elif isinstance(command, Rows):
                blocks = (block for found in command.blocks for block in found)
                size += sum(b.raw.nbytes + b.status.nbytes + _BLOCK_BYTES for b in blocks)
                taken &= room
                self.dropped_rows += 0 if taken else command.stop - command.start
            if taken:
                self.writer.add(command, size)
            else:
                self._alarms.set(
                    "storage.queue",
                    f"{self.root}: the queue for the disk is full; samples are lost.",
                )
        self.writer.wake()
        if self._backlog < _BUSY_BYTES:
            self._alarms.clear("storage.queue")
        stalled = self._stuck_s > _STALLED_S and not self.writer.failing
        alarm = f"{self.root}: the disk does not answer. Records are held in memory."
        self._alarms.update("storage.stall", alarm if stalled else None)

    def close(self) -> None:
        """Wait until all that was submitted is on disk, unless the disk makes no progress."""
        self.folder.stop_waiting()
        self.writer.close()
        began_s = time.monotonic()
        while self.writer.thread.is_alive():
            self.writer.thread.join(0.1)
            timeout_s = GIVE_UP_S if self.writer.failing else 6 * GIVE_UP_S
            if min(self._stuck_s, time.monotonic() - began_s) > timeout_s:
                log.error("%s: giving up; the next start finishes what reached the disk", self.root)
                self._dropped_files += 1
                break
        self.catalogue_worker.close(GIVE_UP_S)

    def release(self) -> None:
        """Let go of the folder, once nobody needs the catalogue."""
        if self.catalogue_worker.catalogue and not self.writer.thread.is_alive():
            self.catalogue_worker.catalogue.close()
        self.folder.release()

    def status(self) -> dict[str, Any]:
        room = self.catalogue_worker.room
        return {
            "path": str(self.root),
            "used_percent": round(room.used, 1),
            "free_bytes": room.free_bytes,
            "full": bool(room.full) or room.free_bytes == 0,
            "overwrites": self.catalogue_worker.settings.when_full == "overwrite",
            "writable": self.writable,
            **{
                key: {"count": room.usage[kind].count, "bytes": room.usage[kind].bytes}
                for key, kind in (("events", "event"), ("archive", "archive"))
                if kind in room.usage
            },
            "fault_number": self.writer.numbers.last,
            "records": self.writer.records,
            "failed": self.lost,
            "refused": self.writer.refused,
            "queued_bytes": self._backlog,
            "dropped_rows": self.dropped_rows,
        }
