"""The thread that applies the engine's commands. While the disk fails, it tries again.

After an I/O error, or when the folder has been away, the files in progress are not trusted: each is
read back, and what it lacks is written again from memory. After any error, events and the
archive are written in separate rounds until both work, so that the archive holds up no event.
"""

import errno
import logging
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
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
from recorder.storage.writer.trouble import WriteAlarms

log = logging.getLogger(__name__)

#: A stop, or input that can be paused, waits this long for a disk that fails.
GIVE_UP_S = 10.0
_RETRY_S = 0.25
_EVENTS, _ARCHIVE, _BOTH = ("event",), ("archive",), ("event", "archive")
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
        #: How much of the backlog is archive that has been set aside.
        self.held_bytes = 0
        self.failing = False
        self.progress_s = time.monotonic()
        # It is started again even during a stop, since commands may be waiting.
        self.thread = supervised_thread("writer", self._work, alarms, threading.Event())
        self._folder, self._epoch = folder, 0
        self._root, self._catalogue, self._alarms = folder.path, catalogue_worker, alarms
        self._commands: deque[tuple[WriteCommand, int]] = deque()
        self._held: deque[tuple[WriteCommand, int]] = deque()
        self._apart = False
        self._kinds: tuple[str, ...] = _BOTH
        self._tries = Counter[str]()
        self._archive_failed_s: float | None = None
        self._retry_archive_s = 0.0
        self._write_alarms = WriteAlarms(folder.path, alarms)
        self._to_recover: set[str] = set()
        self._reserver = Reserver()
        self._wake = threading.Event()
        self._closed_s = math.inf
        self._to_restore: set[CffFile] = set()
        self._files: dict[Layout, CffFile] = {}
        self._ended: deque[tuple[End, int]] = deque()
        self._sealed: dict[CffFile, _Sealed] = {}
        self._flush_policy = FlushPolicy()

    @property
    def sealing(self) -> bool:
        return bool(self._ended)

    @property
    def archive_stuck_s(self) -> float:
        failed_s = self._archive_failed_s
        return 0.0 if failed_s is None else time.monotonic() - failed_s

    def add(self, command: WriteCommand, size: int) -> None:
        self.queued_bytes += size
        self._commands.append((command, size))

    def wake(self) -> None:
        if self._commands:
            self._wake.set()

    def close(self) -> None:
        self._closed_s = time.monotonic()
        self._wake.set()

    def open_bytes(self) -> dict[str, int]:
        files = list(self._files.values()) + list(self._sealed)
        return {kind: sum(f.taken for f in files if f.layout.kind == kind) for kind in FOLDERS}

    def _work(self) -> None:
        while True:
            last_round = self._closed_s < math.inf
            self._wake.clear()
            written = self._try_round(_EVENTS if self._apart else _BOTH)
            if self._apart and time.monotonic() >= self._retry_archive_s:
                archived = self._try_round(_ARCHIVE)
                if written and archived and not self._held:
                    log.info("%s: writing again", self._root)
                    self._apart = False
            tried_s = min(self.archive_stuck_s, time.monotonic() - self._closed_s)
            if tried_s > GIVE_UP_S and written and not self._commands:
                self._abandon_archive()
            unwritten = self._commands or self._held or self._ended or self._files or self._sealed
            if not written and (unwritten or not last_round):
                time.sleep(_RETRY_S)
            elif self._commands:
                continue
            elif self._archive_failed_s is not None and unwritten:
                self._wake.wait(0.1)
            elif self._held or self._ended or (self._apart and last_round and self._sealed):
                continue
            elif last_round:
                if self.analyser:
                    self.analyser.close()
                self._report_late_summaries()
                return
            else:
                self._wake.wait(0.1 if self._files else 1.0)

    def _try_round(self, kinds: tuple[str, ...]) -> bool:
        """Work on the files of these kinds, and say whether the disk took it all."""
        self._kinds = kinds
        try:
            self._round()
        except OSError as error:
            self._on_disk_error(error)
            return False
        if "event" in kinds:
            self._tries["event"], self.failing = 0, False
            self._alarms.clear("storage.write")
        if "archive" in kinds:
            self._tries["archive"], self._archive_failed_s = 0, None
            self._alarms.clear("storage.archive")
        return True

    def _note_progress(self) -> None:
        if "event" in self._kinds or not self.failing:
            self.progress_s = time.monotonic()

    def _in_round(self, files: Iterable[CffFile]) -> list[CffFile]:
        return [file for file in files if file.layout.kind in self._kinds]

    def _round(self) -> None:
        try:
            if (epoch := self._folder.take()) != self._epoch:
                self._to_restore = {*self._files.values(), *self._sealed}
                self._epoch, self._to_recover = epoch, set(FOLDERS)
            for kind in self._kinds:
                if kind in self._to_recover:
                    self._recover(kind)
                    self._to_recover.remove(kind)
        finally:
            self._catalogue.start()
        self._write_alarms.look_ahead(self.site)
        for file in self._in_round(self._to_restore):
            self._restore(file)
            self._to_restore.discard(file)
        try:
            if "archive" in self._kinds:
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
        self._note_progress()

    def _take_commands(self) -> None:
        began_s = time.monotonic()
        commands = self._held if self._kinds == _ARCHIVE else self._commands
        while commands and time.monotonic() - began_s < EVENT_FLUSH_S:
            command, size = commands[0]
            if command.layout.kind not in self._kinds:
                self._held.append((command, size))
                self.held_bytes += size
            elif isinstance(command, End) and command.layout.kind == "archive":
                self._ended.append((command, size))
            else:
                with self._isolating(command.layout):
                    self._apply(command)
                self.done_bytes += size
            commands.popleft()
            self.held_bytes -= size if commands is self._held else 0

    def _abandon_archive(self) -> None:
        """Count the archive files that a stop cannot finish, and forget them."""
        files = [f for f in (*self._files.values(), *self._sealed) if f.layout.kind == "archive"]
        layouts = {file.layout for file in files} | {each.layout for each, _ in self._held}
        if layouts:
            log.error("the archive is given up; the next start finishes what reached the disk")
        self.failed += len(layouts)
        self._held.clear()
        self._ended.clear()
        for file in files:
            self._files.pop(file.layout, None)
            self._sealed.pop(file, None)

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
        self._note_progress()

    def _flush_due(self) -> None:
        settings = self._catalogue.settings
        archive_s = settings.sync / SECOND
        if not self._ended or self._flush_policy.is_due("archive", archive_s):
            self._rename_sealed()
        for files in self._flush_policy.due(self._in_round(self._files.values()), archive_s):
            if files[0].layout.kind == "archive":
                self._reserver.top_up(self._archive_files(), settings, self._catalogue.room)
            flush(files)

    def _archive_files(self) -> list[CffFile]:
        return [file for file in self._files.values() if file.layout.kind == "archive"]

    def _recover(self, kind: str) -> None:
        """Finish what an earlier run left in the folder."""
        in_progress = {file.path for file in (*self._files.values(), *self._sealed)}
        for path in recovery.unfinished(self._root, [kind]):
            try:
                if path not in in_progress:
                    self._finish_from_disk(path, recovery.POWER_CUT)
            except Exception as error:
                # A damaged journal, or another user's file, must not end all recording.
                if isinstance(error, OSError) and not isinstance(error, PermissionError):
                    raise
                self._alarms.set(
                    f"storage.unfinished.{path.name}",
                    f"{unfinished_path(path)} cannot be finished ({error}), and is left as it is.",
                    for_s=_LOSS_ALARM_S,
                )
            self._note_progress()
        if kind == "event":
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
        if sealed := self._in_round(self._sealed):
            self._folder.verify(self._epoch)
            flush(sealed)
            for file in sealed:
                try:
                    file.rename_to_final()
                except FileNotFoundError:
                    self._to_restore.add(file)
                    raise
            sync({file.path.parent for file in sealed})
            self._folder.verify(self._epoch)
        for file in sealed:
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

    def _on_disk_error(self, error: OSError) -> None:
        self._apart = True
        self._catalogue.wake()
        of_archive = self._kinds == _ARCHIVE or self._write_alarms.is_in_archive(error)
        self._tries[kind := "archive" if of_archive else "event"] += 1
        if of_archive:
            self._archive_failed_s = self._archive_failed_s or time.monotonic()
            self._retry_archive_s = time.monotonic() + _RETRY_S
            if not self.failing:
                self._write_alarms.archive_failed(error)
        else:
            self.failing = True
            self._write_alarms.records_failed(error)
        if error.errno not in _HARMLESS:
            files = [*self._files.values(), *self._sealed]
            self._to_restore.update(self._in_round(files) if of_archive else files)
        if error.errno != errno.ENOSPC:
            return
        give_back(self._archive_files())
        if self._tries[kind] % _TRIES_FOR_ROOM:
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
