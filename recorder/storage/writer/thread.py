"""The thread that applies the engine's commands. While the disk fails, it tries again.

After an I/O error, or when the folder has been away, the files in progress are not trusted: each is
read back, and what it lacks is written again from memory.
"""

import errno
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.tasks import supervised_thread
from recorder.engine.commands import Begin, End, Layout, Rows, WriteCommand
from recorder.storage.catalogue.database import Message
from recorder.storage.catalogue.worker import CatalogueWorker
from recorder.storage.files import recovery
from recorder.storage.files.cff_file import CffFile
from recorder.storage.files.durable import sync
from recorder.storage.files.folder import Folder
from recorder.storage.files.header import Findings
from recorder.storage.files.names import FOLDERS, Filing, Site, record_path, unfinished_path
from recorder.storage.writer.analyser import FaultAnalyser
from recorder.storage.writer.fault_numbers import FaultNumbers
from recorder.storage.writer.flush import EVENT_FLUSH_S, FlushPolicy, flush
from recorder.storage.writer.reserve import Reserver, give_back

log = logging.getLogger(__name__)

_RETRY_S = 0.25
#: All archive files end at the same moment, and each is then read again for its digest. They are
#: sealed for this long in each round, so that samples and events need not wait for all of that.
_SEALING_S = 0.1
#: With more files than this, there is no time to measure the usage before each archive file.
_FEW_FILES = 12
#: If deleting has made no room in this many tries, the archive files in progress are given up.
_TRIES_FOR_ROOM = 12
_WORTH_DELETING = 2**20
#: With these errors the disk refuses new data, but has lost none.
_HARMLESS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOENT}
_LOSS_ALARM_S = 600.0


class _Sealed(NamedTuple):
    message: Message
    end: End
    findings: Findings | None = None


class Writer:
    """Commands are added by the event loop's thread, and all else happens on this one."""

    def __init__(
        self, site: Site, folder: Folder, catalogue_worker: CatalogueWorker, alarms: Alarms
    ) -> None:
        self.site = site
        self.analyser: FaultAnalyser | None = None
        self.numbers = FaultNumbers(folder)
        self.records = self.failed = self.refused = 0
        self.queued_bytes = self.done_bytes = 0  # each is added to by one thread only
        self.failing = False
        self.progress_s = time.monotonic()
        # It is started again even during a stop, since commands may be waiting.
        self.thread = supervised_thread("writer", self._work, alarms, threading.Event())
        self._folder, self._epoch = folder, 0
        self._root, self._catalogue, self._alarms = folder.path, catalogue_worker, alarms
        self._commands: deque[tuple[WriteCommand, int]] = deque()
        self._reserver = Reserver()
        self._wake = threading.Event()
        self._closing = False
        self._to_restore: set[CffFile] = set()
        self._files: dict[Layout, CffFile] = {}
        self._ended: deque[tuple[End, int]] = deque()
        self._sealed: dict[CffFile, _Sealed] = {}
        self._flush_policy = FlushPolicy()

    @property
    def sealing(self) -> bool:
        return bool(self._ended)

    def add(self, command: WriteCommand, size: int) -> None:
        self.queued_bytes += size
        self._commands.append((command, size))

    def wake(self) -> None:
        if self._commands:
            self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()

    def open_bytes(self) -> dict[str, int]:
        files = list(self._files.values()) + list(self._sealed)
        return {kind: sum(f.taken for f in files if f.layout.kind == kind) for kind in FOLDERS}

    def _work(self) -> None:
        tries = 0
        while True:
            last_round = self._closing
            self._wake.clear()
            try:
                self._round()
            except OSError as error:
                tries += 1
                self._on_disk_error(error, tries)
                if not last_round or self._commands or self._ended or self._files or self._sealed:
                    time.sleep(_RETRY_S)
                    continue
            else:
                if tries or self.failing:
                    log.info("%s: writing again", self._root)
                    self._alarms.clear("storage.write")
                tries, self.failing = 0, False
            if self._commands or self._ended:
                continue
            if last_round:
                if self.analyser:
                    self.analyser.close()
                self._report_late_summaries()
                return
            self._wake.wait(0.1 if self._files else 1.0)

    def _round(self) -> None:
        try:
            if (epoch := self._folder.take()) != self._epoch:
                self._to_restore = {*self._files.values(), *self._sealed}
                self._recover()
                self._epoch = epoch
        finally:
            self._catalogue.start()
        while self._to_restore:
            self._restore(file := next(iter(self._to_restore)))
            self._to_restore.discard(file)
        try:
            self._seal_ended(_SEALING_S)
            self._take_commands()
        except OSError as error:
            if error.errno in _HARMLESS:
                self._rename_sealed()
            raise
        if any(file.layout.kind == "event" for file in self._sealed):
            self._rename_sealed()
        if not (self._commands and self._flush_policy.pausing):
            with self._flush_policy.timed():
                self._flush_due()
        self._report_late_summaries()
        self.progress_s = time.monotonic()

    def _take_commands(self) -> None:
        began_s = time.monotonic()
        while self._commands and time.monotonic() - began_s < EVENT_FLUSH_S:
            command, size = self._commands[0]
            if isinstance(command, End) and command.layout.kind == "archive":
                self._ended.append((command, size))
            else:
                with self._isolating(command.layout):
                    self._apply(command)
                self.done_bytes += size
            self._commands.popleft()

    def _seal_ended(self, for_s: float) -> None:
        began_s = time.monotonic()
        while self._ended and time.monotonic() - began_s < for_s:
            end, size = self._ended[0]
            with self._isolating(end.layout):
                self._apply(end)
            if end.layout not in self._files:
                self._ended.popleft()
                self.done_bytes += size

    @contextmanager
    def _isolating(self, layout: Layout) -> Iterator[None]:
        """Let the disk's errors through. Any other error costs this one file, and no other."""
        self._folder.verify(self._epoch)
        try:
            yield
        except FileNotFoundError:
            if layout in self._files:
                self._to_restore.add(self._files[layout])
            raise
        except OSError:
            raise
        except Exception as error:
            log.exception("a fault in the recorder itself")
            self._give_up(layout, error)
        self.progress_s = time.monotonic()

    def _flush_due(self) -> None:
        settings = self._catalogue.settings
        archive_s = settings.sync / SECOND
        if not self._ended or self._flush_policy.is_due("archive", archive_s):
            self._rename_sealed()
        for files in self._flush_policy.due(self._files.values(), archive_s):
            if files[0].layout.kind == "archive":
                self._reserver.top_up(self._archive_files(), settings, self._catalogue.room)
            flush(files)

    def _archive_files(self) -> list[CffFile]:
        return [file for file in self._files.values() if file.layout.kind == "archive"]

    def _recover(self) -> None:
        """Finish what an earlier run left in the folder."""
        in_progress = {file.path for file in self._to_restore}
        for path in recovery.unfinished(self._root):
            try:
                if path not in in_progress:
                    self._finish_from_disk(path, recovery.POWER_CUT)
            except OSError:
                raise
            except Exception as error:  # a damaged journal must not end all recording
                self._alarms.set(
                    f"storage.unfinished.{path.name}",
                    f"{unfinished_path(path)} cannot be finished ({error}), and is left as it is.",
                    for_s=_LOSS_ALARM_S,
                )
            self.progress_s = time.monotonic()
        self.numbers.load()

    def _restore(self, file: CffFile) -> None:
        sealed = self._sealed.get(file)
        if file.path.exists() if sealed else self._files.get(file.layout) is not file:
            return
        self._folder.make(file.path.parent)
        try:
            lost = file.restore(recovery.intact_rows(file))
        except ValueError as error:
            self._sealed.pop(file, None)
            self._give_up(file.layout, error)
            return
        if lost:
            self._alarms.set(
                "storage.samples",
                f"{self._root}: the disk lost {lost} samples of record {file.layout.event_id}.",
                for_s=_LOSS_ALARM_S,
            )
        if sealed:
            self._sealed[file] = sealed._replace(message=file.seal(sealed.end, sealed.findings))

    def _apply(self, command: WriteCommand) -> None:
        layout = command.layout
        if isinstance(command, Begin):
            self._begin(layout)
        elif (file := self._files.get(layout)) is None:
            return
        elif isinstance(command, Rows):
            file.write(command)
        elif file.data.rows == 0:
            self._files.pop(layout).tidy()
            self.failed += 1
        elif layout.kind == "archive":
            if message := file.seal_step(command):
                self._sealed[self._files.pop(layout)] = _Sealed(message, command)
        else:
            findings = self.analyser(file, command) if self.analyser else None
            self._sealed[file] = _Sealed(file.seal(command, findings), command, findings)
            del self._files[layout]

    def _begin(self, layout: Layout) -> None:
        if layout not in self._files:
            if self._catalogue.settings.when_full == "stop":
                self._measure_usage(layout.kind)
            siblings = (other for other in self._files if other.event_id == layout.event_id)
            if layout.kind in self._catalogue.room.full and not any(siblings):
                self.refused += 1
                return
            path = record_path(self._root, self.site, layout)
            number = self.numbers.of(layout.event_id) if layout.kind == "event" else None
            filing = Filing(path.relative_to(self._root).as_posix(), number)
            self._files[layout] = CffFile(path, self.site, layout, filing)
        self._folder.make(self._files[layout].path.parent)
        self._files[layout].begin()

    def _measure_usage(self, kind: str) -> None:
        """Have the finished files counted before it is decided whether another has room."""
        if kind == "archive":
            if len(self._files) > _FEW_FILES:
                return
            self._seal_ended(math.inf)
        self._rename_sealed()
        self._catalogue.surveyed.wait(1)

    def _rename_sealed(self) -> None:
        """Name and announce the sealed files, all with the same two flushes."""
        if self._sealed:
            self._folder.verify(self._epoch)
            flush(self._sealed)
            for file in list(self._sealed):
                try:
                    file.rename_to_final()
                except FileNotFoundError:
                    self._to_restore.add(file)
                    raise
            sync({file.path.parent for file in self._sealed})
            self._folder.verify(self._epoch)
        for file in list(self._sealed):
            self._catalogue.add("record", self._sealed.pop(file).message)
            self.records += 1
            self._alarms.clear("storage.lost")
            file.tidy()
        self._report_late_summaries()

    def _report_late_summaries(self) -> None:
        late = self.analyser.late if self.analyser else None
        while late and late[0][0].layout not in self._files:
            file, findings = late.popleft()
            name = file.path.relative_to(self._root).as_posix()
            self._catalogue.add(
                "summary", {"id": file.layout.event_id, "file": name, "summary": findings.facts}
            )

    def _give_up(self, layout: Layout, error: Exception) -> None:
        self.failed += 1
        self._files.pop(layout, None)
        cause = getattr(error, "strerror", None) or error
        self._alarms.set(
            "storage.lost", f"{self._root}: record {layout.event_id} is lost: {cause}."
        )

    def _on_disk_error(self, error: OSError, tries: int) -> None:
        self.failing = True
        self._catalogue.wake()
        held = "Records are held in memory until that is mended"
        self._alarms.set("storage.write", f"{self._root}: cannot write: {error.strerror}. {held}.")
        if error.errno not in _HARMLESS:
            self._to_restore = {*self._files.values(), *self._sealed}
        if error.errno != errno.ENOSPC:
            return
        give_back(self._archive_files())
        if tries % _TRIES_FOR_ROOM:
            return
        # An archive file can be deleted, to make room for events, only once it is finished.
        for file in self._archive_files():
            if file.size > _WORTH_DELETING:
                del self._files[file.layout]
                with suppress(OSError, ValueError):
                    self._finish_from_disk(file.path, "the disk was full")

    def _finish_from_disk(self, path: Path, reason: str) -> None:
        if message := recovery.recover(path, self.site.calendar.scale, reason):
            self._catalogue.add("record", message)
