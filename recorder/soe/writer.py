"""The log as the daemon sees it: rows go in, and never wait for the disk.

They wait in a bounded queue for a thread, which writes and flushes all that has come. Rows that
cannot be written stay with the thread, and are tried again. Nothing is held open in the storage
folder, so its disk can be taken away.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any

from recorder.config.sections.soe import SoeSettings
from recorder.core.alarms import Alarms
from recorder.core.durable import sync
from recorder.core.tasks import supervised_thread
from recorder.soe import files
from recorder.soe.query import Message, Stamps, message
from recorder.soe.row import Row, Snapshot
from recorder.soe.states import LastStates
from recorder.soe.store import LogStore
from recorder.storage.files.folder import Folder
from recorder.timing.scale import TimeScale

log = logging.getLogger(__name__)

#: What may wait for the disk. Surplus rows stop at a tenth of it, so that the others keep the rest.
MOST_WAITING = 100_000
_BUSY = 5000
_MOST_IN_A_MESSAGE = 100
#: The shortest time between two flushes, and the longest between two looks at the folder.
_PAUSE_S, _IDLE_S = 0.2, 1.0
_SWEEP_S, _SWEEP_ROWS = 60.0, 1000
#: The states are saved this soon after new channels are found, and this soon after any change.
_SAVE_NEW_S, _SAVE_S = 5.0, 3600.0
_FIRST_CHECK_S = 0.2
_GIVE_UP_S = 10.0
_ALARM_S = 3600.0


class SoeWriter:
    """`announce` is called with each list of new rows, from this thread or the caller's."""

    def __init__(
        self,
        folder: Folder,
        scale: TimeScale,
        alarms: Alarms,
        announce: Callable[[list[Message]], None],
    ) -> None:
        self.settings, self.stamps = SoeSettings(), Stamps()
        self.stored = self.dropped = self._bytes = 0
        self._folder, self._path = folder, folder.path / files.FOLDER
        self._scale, self._alarms, self._announce = scale, alarms, announce
        self._queue: deque[tuple[Row, bytes] | Snapshot] = deque()
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = supervised_thread("soe", self._work, alarms, self._stopping)
        self._progress_s = time.monotonic()
        # The rest belongs to the thread.
        self._unwritten: list[tuple[bytes, bool]] = []
        self._store: LogStore | None = None
        self._states: LastStates | None = None
        self._epoch = self._swept_rows = 0
        self._swept: tuple[float, SoeSettings | None] = (-inf, None)
        self._saved_s, self._save_after_s = -inf, inf

    def start(self) -> None:
        self._thread.start()

    @property
    def waiting(self) -> int:
        return len(self._queue) + len(self._unwritten)

    @property
    def busy(self) -> bool:
        """True while input that can wait, such as a file, should."""
        return self.waiting > _BUSY and time.monotonic() - self._progress_s < _GIVE_UP_S

    def submit(self, found: list[Row | Snapshot]) -> None:
        if not found:
            return
        lines, dropped = [], self.dropped
        for each in found:
            item, most = each, MOST_WAITING
            if isinstance(each, Row):
                lines.append(files.encode(each, self._scale))
                most = MOST_WAITING // 10 if each.surplus else most
            if self.waiting >= most:
                self.dropped += isinstance(each, Row)
            else:
                self._queue.append((item, lines[-1]) if isinstance(item, Row) else item)
        self._wake.set()
        if self.dropped > dropped:
            alarm = f"{self._path}: the queue for the sequence of events is full; rows are lost."
            self._alarms.set("soe.queue", alarm, for_s=_ALARM_S)
        self._tell(lines)

    def _tell(self, lines: list[bytes]) -> None:
        lines.sort()
        for at in range(0, len(lines), _MOST_IN_A_MESSAGE):
            self._announce([message(x, self.stamps) for x in lines[at : at + _MOST_IN_A_MESSAGE]])

    def close(self) -> None:
        """Wait until all that was submitted is on disk, unless the disk gets nowhere."""
        self._stopping.set()
        self._wake.set()
        self._thread.join(_GIVE_UP_S)
        left = len(self._unwritten) + sum(isinstance(each, tuple) for each in self._queue.copy())
        self.dropped += left
        if left:
            log.error("%s: %d rows of the sequence of events are not written", self._path, left)

    def status(self) -> dict[str, Any]:
        return {
            "enabled": self.settings.enabled,
            "rows": self.stored,
            "waiting": self.waiting,
            "dropped": self.dropped,
            "bytes": self._bytes,
        }

    def _work(self) -> None:
        while True:
            last = self._stopping.is_set()
            self._wake.clear()
            try:
                if self.settings.enabled or self.waiting:
                    self._round(last)
                self._alarms.clear("soe.write")
            except OSError as error:
                self._store = None
                # Without rows that wait, the storage's own alarms say all there is to say.
                if self._unwritten or any(isinstance(each, tuple) for each in self._queue.copy()):
                    self._alarms.set(
                        "soe.write",
                        f"{self._path}: the sequence of events cannot be written "
                        f"({error.strerror}). Its rows are held in memory.",
                    )
                self._stopping.wait(_IDLE_S)
            if last:
                return
            self._stopping.wait(0 if self.waiting > _BUSY else _PAUSE_S)
            self._wake.wait(_IDLE_S)

    def _round(self, last: bool) -> None:
        epoch = self._folder.take()
        store, states = self._open(epoch)
        for _ in range(len(self._queue)):
            self._take(self._queue.popleft(), states)
        if self._unwritten:
            self.stored += store.add(self._unwritten)
            self._folder.verify(epoch)
            self._unwritten = []
        now_s = self._progress_s = time.monotonic()
        swept_s, settings = self._swept
        grown = self.stored - self._swept_rows >= (1 if last else _SWEEP_ROWS)
        if grown or settings != self.settings or now_s - swept_s >= _SWEEP_S:
            self._swept, self._swept_rows = (now_s, self.settings), self.stored
            store.sweep(self.settings)
        self._bytes = store.size_bytes
        if self._save_after_s < inf and (last or now_s - self._saved_s >= self._save_after_s):
            states.save(self._path)
            self._saved_s, self._save_after_s = now_s, inf
        store.check_some(0)

    def _open(self, epoch: int) -> tuple[LogStore, LastStates]:
        store = self._store
        if store is None or epoch != self._epoch or not self._path.is_dir():
            self._folder.make(self._path)
            sync([self._folder.path])
            store = LogStore(self._path, self._alarms)
            self._store, self._epoch, self._swept = store, epoch, (-inf, None)
            store.check_some(_FIRST_CHECK_S)
        if self._states is None:
            states = LastStates()
            states.load(self._path, {f: s.st_mtime for f, s in store.stats.items()}, self._scale)
            self._states = states
        return store, self._states

    def _take(self, item: tuple[Row, bytes] | Snapshot, states: LastStates) -> None:
        if isinstance(item, Snapshot):
            lines = [files.encode(row, self._scale) for row in states.compare(item)]
            self._unwritten += [(line, False) for line in lines]
            self._save_after_s = _SAVE_NEW_S
            self._tell(lines)
        else:
            states.note(item[0])
            self._unwritten.append((item[1], item[0].surplus))
            self._save_after_s = min(self._save_after_s, _SAVE_S)
