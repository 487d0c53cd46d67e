"""Disk space set aside ahead of the archive files in progress.

Files that grow side by side in small steps end up in hundreds of pieces. The list of a file's
pieces then needs a page of its own, which is written again at every flush.
"""

import errno
import os
import shutil
from collections.abc import Collection, Iterable
from contextlib import suppress

from recorder.config.sections.storage import StorageSettings
from recorder.core.durable import allocate
from recorder.storage.catalogue.retention import Room, floor_bytes
from recorder.storage.files.cff_file import CffFile

#: What is set aside counts as taken, so old archive files go that much sooner.
_SHARE_OF_ROOM = 0.02
_LEAST_BYTES = 2**16
#: Where nothing may be overwritten, the last of the room is left for samples.
_NEARLY_FULL_PER_CENT = 90


class Reserver:
    """A file gives back what it has not used when it is sealed."""

    def __init__(self) -> None:
        self._supported = True

    def top_up(
        self,
        due: Iterable[CffFile],
        files: Collection[CffFile],
        settings: StorageSettings,
        room: Room,
    ) -> None:
        """Give each `due` file that has used its space a fair share more, if the disk has it."""
        wanting = [f for f in due if f.reserved <= f.part.size <= f.final_size - _LEAST_BYTES]
        tight = settings.when_full == "stop" and room.used >= _NEARLY_FULL_PER_CENT
        if not wanting or tight or not self._supported:
            return
        disk = shutil.disk_usage(settings.path)
        budget = int(_SHARE_OF_ROOM * min(disk.total, settings.max_size or disk.total))
        left = min(
            budget - sum(f.taken - f.part.written for f in files),
            # A full disk hovers at its floor, and the next sweep restores that.
            (disk.free - floor_bytes(settings, disk.total) // 2) // 2,
        )
        for file in wanting:
            start = file.part.written
            size = min(file.final_size - start, budget // len(files))
            if not _LEAST_BYTES <= size <= left:
                continue
            try:
                allocate(file.part.path, start, size)
            except OSError as error:  # real trouble shows when samples are written
                self._supported = error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS)
                return
            file.reserved, left = start + size, left - size


def give_back(files: Collection[CffFile]) -> None:
    for file in files:
        if file.reserved > file.part.size:
            with suppress(OSError):
                os.truncate(file.part.path, file.part.written)
                file.reserved = 0
