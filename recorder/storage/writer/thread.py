"""The thread that works on the files of one kind. While the disk fails, it tries again."""

import errno
import logging
import math
import threading
import time

from recorder.core.tasks import supervised_thread
from recorder.engine.commands import WriteCommand
from recorder.storage.writer.open_files import OpenFiles
from recorder.storage.writer.trouble import ALARMS, is_harmless, write_alarm

log = logging.getLogger(__name__)

#: A stop, or input that can be paused, waits this long for a disk that fails.
GIVE_UP_S = 10.0
_RETRY_S = 0.25


class Writer:
    """Commands are added by the event loop's thread, and all else happens on this one."""

    def __init__(self, name: str, files: OpenFiles) -> None:
        self.files = files
        # It is started again even during a stop, since commands may be waiting.
        self.thread = supervised_thread(name, self._work, files.context.alarms, threading.Event())
        self._context = files.context
        self._queued_bytes = 0
        self._wake = threading.Event()
        self._failed_s = self._closed_s = math.inf

    @property
    def backlog(self) -> int:
        """The memory that the waiting commands take."""
        return self._queued_bytes - self.files.done_bytes

    @property
    def failing(self) -> bool:
        return self._failed_s < math.inf

    @property
    def stuck_s(self) -> float:
        return time.monotonic() - self.files.progress_s

    def start(self) -> None:
        self.files.progress_s = time.monotonic()  # the sources may have taken long to open
        self.thread.start()

    def add(self, command: WriteCommand, size: int) -> None:
        self._queued_bytes += size
        self.files.waiting.append((command, size))

    def wake(self) -> None:
        if self.files.waiting:
            self._wake.set()

    def close(self) -> None:
        self._closed_s = time.monotonic()
        self._wake.set()

    def _work(self) -> None:
        files = self.files
        while True:
            last_round = self._closed_s < math.inf
            self._wake.clear()
            if not self._try_round():
                if time.monotonic() - max(self._failed_s, self._closed_s) > GIVE_UP_S:
                    files.abandon()
                if not last_round or files.has_work or files.files:
                    time.sleep(_RETRY_S)
                    continue
            if files.has_work:
                continue
            if last_round:
                files.close()
                return
            self._wake.wait(files.rest_s)

    def _try_round(self) -> bool:
        """Say whether the disk took it all."""
        context, kind = self._context, self.files.kind
        try:
            self.files.work()
        except OSError as error:
            self._on_disk_error(error)
            return False
        if self.failing:
            self._failed_s, context.failures[kind] = math.inf, 0
            context.wanting_room.discard(kind)
            context.alarms.clear(ALARMS[kind])
            if not any(context.failures.values()):
                log.info("%s: writing again", context.folder.path)
        return True

    def _on_disk_error(self, error: OSError) -> None:
        context, kind = self._context, self.files.kind
        self._failed_s = min(self._failed_s, time.monotonic())
        context.failures[kind] += 1
        if error.errno == errno.ENOSPC:
            context.wanting_room.add(kind)
        else:
            context.wanting_room.discard(kind)
        context.io_errors += error.errno == errno.EIO
        if not is_harmless(error):
            self.files.distrust()
        context.catalogue.wake()
        # What keeps events from being written is said once, and of them.
        if kind == "event" or not (context.failures["event"] or error.errno == errno.ENODEV):
            context.alarms.set(ALARMS[kind], write_alarm(context.folder.path, kind, error))
