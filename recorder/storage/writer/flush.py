"""When the files in progress are flushed to the disk."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from recorder.storage.files.cff_file import CffFile
from recorder.storage.files.durable import sync

EVENT_FLUSH_S = 0.25
_PAUSE_FACTOR, _LONGEST_PAUSE_S = 3, 5.0


class FlushPolicy:
    """Each kind of file is flushed at its own interval, which bounds what a power cut can lose.

    While samples wait, flushing is followed by a pause three times as long as it took, so that a
    slow disk still spends most of its time on them.
    """

    def __init__(self) -> None:
        self._flushed_s = {"event": 0.0, "archive": 0.0}
        self._pause_until_s = 0.0

    @property
    def pausing(self) -> bool:
        return time.monotonic() < self._pause_until_s

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Time the flushes made inside, and begin the pause."""
        began_s = time.monotonic()
        yield
        now_s = time.monotonic()
        self._pause_until_s = now_s + min(_PAUSE_FACTOR * (now_s - began_s), _LONGEST_PAUSE_S)

    def is_due(self, kind: str, archive_s: float) -> bool:
        every_s = EVENT_FLUSH_S if kind == "event" else archive_s
        return time.monotonic() - self._flushed_s[kind] >= every_s

    def due(self, files: Collection[CffFile], archive_s: float) -> Iterator[list[CffFile]]:
        """Yield the files to flush now, a kind at a time and events first."""
        for kind in self._flushed_s:
            changed = [file for file in files if file.unsynced and file.layout.kind == kind]
            if changed and self.is_due(kind, archive_s):
                self._flushed_s[kind] = time.monotonic()
                yield changed


def flush(files: Collection[CffFile]) -> None:
    sync({path for file in files for path in file.unsynced})
    for file in files:
        file.flushed()
