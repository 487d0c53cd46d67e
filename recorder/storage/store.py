"""The storage folder, written by a thread of its own so that a slow disk never holds up ingest."""

import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from recorder.alarms import Alarms
from recorder.engine.orders import Begin, FileOrder, Layout, Rows
from recorder.errors import RecorderError
from recorder.storage.cff_file import CffFile
from recorder.storage.names import Site, record_path

log = logging.getLogger(__name__)

#: Past this many bytes of samples in the queue, rows are dropped and written as missing.
QUEUE_BYTES = 96 * 2**20
_BUSY_BYTES = 8 * 2**20


class Store:
    """`on_record` is called, on the writer's thread, with the message of each finished file."""

    def __init__(
        self, root: Path, site: Site, alarms: Alarms, on_record: Callable[[dict[str, Any]], None]
    ) -> None:
        self.root = root
        self.records = self.failed = self.dropped_rows = 0
        self._site, self._alarms, self._on_record = site, alarms, on_record
        self._queue: SimpleQueue[tuple[FileOrder, int] | None] = SimpleQueue()
        self._queued_bytes = self._done_bytes = 0  # each is added to by one thread only
        self._files: dict[Layout, CffFile] = {}
        self._thread = threading.Thread(target=self._work, name="writer")

    def open(self) -> None:
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            problem = None if os.access(self.root, os.W_OK | os.X_OK) else "Permission denied"
        except OSError as error:
            problem = error.strerror
        if problem:
            raise RecorderError(
                f"{self.root}: cannot store records: {problem}. Change `storage.path`."
            )
        self._thread.start()

    @property
    def busy(self) -> bool:
        """True while input that can wait, such as a file, should."""
        return self._queued_bytes - self._done_bytes > _BUSY_BYTES

    def submit(self, order: FileOrder) -> None:
        size = 0
        if isinstance(order, Rows):
            size = sum(b.raw.nbytes + b.status.nbytes for blocks in order.blocks for b in blocks)
            backlog = self._queued_bytes - self._done_bytes
            if backlog > QUEUE_BYTES:
                self.dropped_rows += order.stop - order.start
                self._alarms.set(
                    "storage.slow", f"{self.root}: the disk is too slow; samples are lost."
                )
                if order.layout.grid is None:
                    return
                order, size = (
                    Rows(
                        order.layout,
                        order.start,
                        order.stop,
                        tuple([] for _ in order.blocks),
                        order.states,
                    ),
                    0,
                )
            elif backlog == 0:
                self._alarms.clear("storage.slow")
        self._queued_bytes += size
        self._queue.put((order, size))

    def close(self) -> None:
        """Wait until all that was submitted is on disk."""
        if self._thread.is_alive():
            self._queue.put(None)
            self._thread.join()

    def status(self) -> dict[str, Any]:
        return {
            "path": str(self.root),
            "records": self.records,
            "failed": self.failed,
            "dropped_rows": self.dropped_rows,
        }

    def _work(self) -> None:
        while (item := self._queue.get()) is not None:
            order, size = item
            try:
                self._carry_out(order)
            except Exception as error:  # one file's trouble must not end all recording
                self._give_up(order.layout, error)
            self._done_bytes += size

    def _carry_out(self, order: FileOrder) -> None:
        layout = order.layout
        if isinstance(order, Begin):
            self._files[layout] = CffFile(
                record_path(self.root, self._site, layout), self._site, layout
            )
        elif (file := self._files.get(layout)) is None:
            return
        elif isinstance(order, Rows):
            file.write(order)
        else:
            message = file.finish(order) | {"file": file.path.relative_to(self.root).as_posix()}
            del self._files[layout]
            self.records += 1
            self._alarms.clear("storage.write")
            self._on_record(message)

    def _give_up(self, layout: Layout, error: Exception) -> None:
        self.failed += 1
        if file := self._files.pop(layout, None):
            file.abandon()
        if not isinstance(error, OSError):
            log.error("a fault in the recorder itself", exc_info=error)
        cause = getattr(error, "strerror", None) or error
        self._alarms.set(
            "storage.write", f"{self.root}: record {layout.event_id} is lost: {cause}."
        )
