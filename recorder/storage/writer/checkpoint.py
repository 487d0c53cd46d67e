"""Moves rows from the archive's log to their own files, so that the log can be written over.

One turn of the log is one pass over its files. Each in turn gets its whole pages, and in any case
what it had when the pass began. At the end they are flushed, and the log's other file, which has
only such rows, is free. The pass is spread over the turn, so that no flush of the log waits long.
"""

import time
from collections import deque
from collections.abc import Collection

from recorder.core.durable import sync
from recorder.storage.files.cff_file import CffFile
from recorder.storage.files.log import Log
from recorder.storage.files.part import PAGE

#: A turn lasts this long, or until the log has this much. Rows wait in memory for up to two turns.
TURN_S, TURN_BYTES = 10.0, 32 * 2**20


class Checkpoint:
    """One pass. Files that begin during it have rows only in the log's present file."""

    def __init__(self, log: Log, files: Collection[CffFile]) -> None:
        self._log = log
        self._began_s = time.monotonic()
        self._ahead = deque((file, file.part.size) for file in files)
        self._passed: list[CffFile] = []
        self._count = len(files)

    def advance(self, in_progress: Collection[CffFile]) -> bool:
        """Write the files that are due, of those still `in_progress`. Say if the log has turned."""
        share = max((time.monotonic() - self._began_s) / TURN_S, self._log.position / TURN_BYTES)
        while self._ahead and self._count - len(self._ahead) + 1 <= share * self._count:
            file, least = self._ahead[0]
            part = file.part
            stop = max(part.size // PAGE * PAGE, least)
            if file in in_progress and stop > part.written:
                part.write_out(stop, send=True)
                self._passed.append(file)
            self._ahead.popleft()
        if share < 1:
            return False
        # A file that has ended has been written whole, and may not have been flushed yet.
        unflushed = [file for file in in_progress if file.part.path in file.unsynced]
        sync({file.part.path for file in self._passed + unflushed})
        for file in self._passed:
            file.forget_written()
        self._log.turn()
        return True
