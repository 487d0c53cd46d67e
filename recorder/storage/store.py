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
from recorder.storage.writer.archive import ArchiveFiles
from recorder.storage.writer.context import WriterContext
from recorder.storage.writer.events import EventFiles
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
            settings, folder, alarms, announce, self._open_bytes
        )
        self.context = WriterContext(site, folder, self.catalogue_worker, alarms)
        self.events, self._archive = EventFiles(self.context), ArchiveFiles(self.context)
        self._writers = {
            "event": Writer("writer", self.events),
            "archive": Writer("archive writer", self._archive),
        }
        self.dropped_rows = self._dropped_files = 0
        self._alarms = alarms
        self._accepted: dict[str, set[Layout]] = {kind: set() for kind in FOLDERS}

    def claim(self) -> None:
        """Take the folder. If it is only full, read-only or not mounted, the writer waits."""
        self.folder.claim()

    def start(self) -> None:
        for writer in self._writers.values():
            writer.start()

    def _open_bytes(self) -> dict[str, int]:
        return {kind: writer.files.taken_bytes for kind, writer in self._writers.items()}

    @property
    def alive(self) -> bool:
        return all(writer.thread.is_alive() for writer in self._writers.values())

    @property
    def settled(self) -> bool:
        """True if all that was submitted is written, and each file that has ended has its name."""
        return all(writer.files.is_settled for writer in self._writers.values())

    @property
    def _backlog(self) -> int:
        return sum(writer.backlog for writer in self._writers.values())

    @property
    def _stalled(self) -> bool:
        """True if the disk gives a writer no answer, not even an error."""
        return any(w.stuck_s > _STALLED_S and not w.failing for w in self._writers.values())

    @property
    def busy(self) -> bool:
        """True while input that can be paused, such as a file, should be paused."""
        working = [writer for writer in self._writers.values() if writer.stuck_s < GIVE_UP_S]
        sealing = self._archive.sealing and self._writers["archive"] in working
        return sealing or sum(writer.backlog for writer in working) > _BUSY_BYTES

    @property
    def writable(self) -> bool:
        """Whether an event would reach the disk now, as far as is known."""
        room = self.catalogue_worker.room
        refused = self._writers["event"].failing or self._alarms.stands("storage.access")
        full = "event" in room.full or room.free_bytes == 0 or self._room_bytes("event") <= 0
        return not (refused or full or self._stalled)

    @property
    def lost(self) -> int:
        """The number of files that should have been written and were not."""
        return self.events.failed + self._archive.failed + self._dropped_files

    def _room_bytes(self, kind: str) -> int:
        most = QUEUE_BYTES if kind == "event" else QUEUE_BYTES // 3
        return most + _BYTES_PER_ARCHIVE * len(self._accepted["archive"]) - self._backlog

    def submit(self, commands: Iterable[WriteCommand]) -> None:
        left = 0  # of the archive's room, which is the smaller: with any, no kind need look again
        for command in commands:
            layout, size = command.layout, _COMMAND_BYTES
            accepted, writer = self._accepted[layout.kind], self._writers[layout.kind]
            if left <= 0:
                left = self._room_bytes("archive")
            room = left > 0 or self._room_bytes(layout.kind) > 0
            if room and layout not in accepted and not isinstance(command, End):
                accepted.add(layout)
                if isinstance(command, Rows):  # there was no room when it should have begun
                    writer.add(Begin(layout), size)
            taken = layout in accepted
            if isinstance(command, Rows):
                for found in command.blocks:
                    for block in found:
                        size += block.raw.nbytes + block.status.nbytes + _BLOCK_BYTES
                taken &= room
                self.dropped_rows += 0 if taken else command.stop - command.start
            elif isinstance(command, End):
                accepted.discard(layout)
                self._dropped_files += not taken
            if taken:
                writer.add(command, size)
                left -= size
            else:
                self._alarms.set(
                    "storage.queue",
                    f"{self.root}: the queue for the disk is full; samples are lost.",
                )
        for writer in self._writers.values():
            writer.wake()
        if self._backlog < _BUSY_BYTES:
            self._alarms.clear("storage.queue")
        alarm = f"{self.root}: the disk does not answer. Records are held in memory."
        self._alarms.update("storage.stall", alarm if self._stalled else None)

    def close(self) -> None:
        """Wait until all that was submitted is on disk, unless the disk makes no progress."""
        self.folder.stop_waiting()
        for writer in self._writers.values():
            writer.close()
        began_s = time.monotonic()
        for writer in self._writers.values():
            while writer.thread.is_alive():
                writer.thread.join(0.1)
                if min(writer.stuck_s, time.monotonic() - began_s) > 6 * GIVE_UP_S:
                    message = "%s: giving up; the next start finishes what reached the disk"
                    log.error(message, self.root)
                    self._dropped_files += 1
                    break
        self.catalogue_worker.close(GIVE_UP_S)

    def release(self) -> None:
        """Let go of the folder, once nobody needs the catalogue."""
        writing = any(writer.thread.is_alive() for writer in self._writers.values())
        if self.catalogue_worker.catalogue and not writing:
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
            "fault_number": self.events.numbers.last,
            "records": self.events.records + self._archive.records,
            "failed": self.lost,
            "refused": self.events.refused + self._archive.refused,
            "queued_bytes": self._backlog,
            "dropped_rows": self.dropped_rows,
        }
