"""Standard output and standard error that never keep the daemon waiting.

Lines go into a queue, and a thread writes them out. If the reader falls too far behind, new lines
are dropped and counted, and one line in their place says how many.
"""

import atexit
import io
import logging
import os
import select
import sys
import threading
import time
from collections import deque
from typing import TextIO

#: How much may wait for the reader: with live input, and with a capture or other files.
_LIVE_BYTES, _FILE_BYTES = 2**18, 2**24
#: Input from files pauses while more than this waits.
_BUSY_BYTES = 2**20
#: A reader that has taken nothing for this long is no longer waited for.
_STALLED_S = 10.0
#: How long the last lines are waited for after a stop.
_AT_STOP_S = 1.0


class QueuedOutput(io.TextIOBase):
    """Takes the place of a text stream. Any thread may write to it."""

    def __init__(self, stream: TextIO) -> None:
        #: The number of lines dropped so far.
        self.dropped = 0
        #: True while the input can wait, so that a slow reader need lose nothing.
        self.lossless = False
        self._fd, self._encoding = stream.fileno(), stream.encoding
        #: Text to write, or a number of lines that were dropped at that place.
        self._queue: deque[bytes | int] = deque()
        self._changed = threading.Condition()
        self._unfinished = ""
        self._bytes = 0
        self._writing = False
        self._progress_s = time.monotonic()
        threading.Thread(target=self._work, name="output", daemon=True).start()

    def fileno(self) -> int:
        return self._fd

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        with self._changed:
            lines, end, self._unfinished = (self._unfinished + text).rpartition("\n")
            self._add(lines + end)
        return len(text)

    def flush(self) -> None:
        with self._changed:
            text, self._unfinished = self._unfinished, ""
            self._add(text)

    @property
    def busy(self) -> bool:
        """True while input that can wait should."""
        return self._bytes > _BUSY_BYTES and time.monotonic() < self._progress_s + _STALLED_S

    def finish(self) -> None:
        """Wait for the queue to empty: briefly, or if `lossless` for as long as it is read."""
        self.flush()
        deadline_s = time.monotonic() + _AT_STOP_S
        with self._changed:
            while self._queue or self._writing:
                if self.lossless:
                    deadline_s = max(deadline_s, self._progress_s + _STALLED_S)
                if time.monotonic() >= deadline_s:
                    return
                self._changed.wait(0.1)

    def _add(self, text: str) -> None:
        if not text:
            return
        if not (self._queue or self._writing):
            self._progress_s = time.monotonic()
        if self._bytes < (_FILE_BYTES if self.lossless else _LIVE_BYTES):
            self._queue.append(data := text.encode(self._encoding, "backslashreplace"))
            self._bytes += len(data)
        else:
            count = text.count("\n")
            self.dropped += count
            if self._queue and isinstance(before := self._queue[-1], int):
                self._queue[-1] = before + count
            else:
                self._queue.append(count)
        self._changed.notify_all()

    def _work(self) -> None:
        untold = 0
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._queue)
                item, self._writing = self._queue.popleft(), True
            untold += item if isinstance(item, int) else 0
            note = f"WARNING {untold} log lines were dropped here: the log was not being read\n"
            if untold and self._send(note.encode()):
                untold = 0
            if isinstance(item, bytes):
                lost = 0 if self._send(item) else item.count(b"\n")
                untold += lost
                with self._changed:
                    self._bytes -= len(item)
                    self.dropped += lost

    def _send(self, data: bytes) -> bool:
        """Write in pieces, so that slow progress shows. A closed pipe or full disk gives False."""
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self._fd, rest[: select.PIPE_BUF]) :]
            except BlockingIOError:  # another program has made the shared pipe non-blocking
                select.select([], [self._fd], [])
            except OSError:
                return False
            self._progress_s = time.monotonic()
        return True


def queue_output() -> None:
    """Put both standard streams, and so the log, behind queues until the process ends."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None or stream is not getattr(sys, f"__{name}__"):
            continue
        setattr(sys, name, queued := QueuedOutput(stream))
        for handler in logging.root.handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is stream:
                handler.setStream(queued)
        atexit.register(queued.finish)


def queued_outputs() -> list[QueuedOutput]:
    return [each for each in (sys.stdout, sys.stderr) if isinstance(each, QueuedOutput)]
