"""When the files in progress are flushed to the disk."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from recorder.core.durable import sync
from recorder.storage.files.cff_file import CffFile

EVENT_FLUSH_S = 0.25
_PAUSE_FACTOR, _LONGEST_PAUSE_S = 3, 5.0


class FlushPace:
    """Files are flushed at an interval, which bounds what a power cut can lose.

    While samples wait, flushing is followed by a pause three times as long as it took, so that a
    slow disk still spends most of its time on them.
    """

    def __init__(self) -> None:
        self._flushed_s = self._pause_until_s = 0.0

    @property
    def pausing(self) -> bool:
        return time.monotonic() < self._pause_until_s

    def due_in_s(self, every_s: float) -> float:
        return self._flushed_s + every_s - time.monotonic()

    @contextmanager
    def flushing(self) -> Iterator[None]:
        """Time the flushes made inside, and begin the interval and the pause."""
        self._flushed_s = time.monotonic()
        yield
        now_s = time.monotonic()
        pause_s = min(_PAUSE_FACTOR * (now_s - self._flushed_s), _LONGEST_PAUSE_S)
        self._pause_until_s = now_s + pause_s


def flush(files: Collection[CffFile]) -> None:
    if paths := {path for file in files for path in file.unsynced}:
        sync(paths)
    for file in files:
        file.flushed()
