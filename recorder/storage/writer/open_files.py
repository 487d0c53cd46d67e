"""The files of one kind that are in progress, and the steps from each state to the next.

Any step may raise the disk's `OSError`, and is then tried again. After an I/O error, or when the
folder has been away, the files are not trusted: each is read back, and what it lacks is written
again from memory.
"""

import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar, NamedTuple

from recorder.comtrade.errors import counted
from recorder.core.durable import sync
from recorder.engine.commands import Begin, End, Layout, Rows, WriteCommand
from recorder.storage.catalogue.database import Message
from recorder.storage.files import recovery
from recorder.storage.files.cff_file import CffFile
from recorder.storage.files.header import Findings
from recorder.storage.files.log import Logged
from recorder.storage.files.names import Filing, record_path, unfinished_path
from recorder.storage.writer.context import WriterContext
from recorder.storage.writer.flush import FlushPace, flush
from recorder.storage.writer.trouble import is_harmless

log = logging.getLogger(__name__)

#: Commands are applied for this long before the next flush gets its turn.
_TAKING_S = 0.25
_LOSS_ALARM_S = 600.0


class Sealed(NamedTuple):
    message: Message
    end: End
    findings: Findings | None = None


class OpenFiles(ABC):
    """One thread calls `work` again and again. Others may only add to `waiting`, and read."""

    kind: ClassVar[str]

    def __init__(self, context: WriterContext) -> None:
        self.context = context
        #: The commands to apply, each with the memory that it takes.
        self.waiting: deque[tuple[WriteCommand, int]] = deque()
        self.records = self.failed = self.refused = self.done_bytes = 0
        #: When a step last succeeded.
        self.progress_s = time.monotonic()
        self._folder, self._root = context.folder, context.folder.path
        self._epoch = self._io_errors = 0
        self._must_recover = False
        self._open: dict[Layout, CffFile] = {}
        self._sealed: dict[CffFile, Sealed] = {}
        self._to_restore: set[CffFile] = set()
        self._pace = FlushPace()

    @property
    def files(self) -> list[CffFile]:
        return list(self._open.values()) + list(self._sealed)

    @property
    def taken_bytes(self) -> int:
        return sum(file.taken for file in self.files)

    @property
    def has_work(self) -> bool:
        """True if the next round should follow at once."""
        return bool(self.waiting)

    @property
    def is_settled(self) -> bool:
        """True if every command has been applied, and every file that has ended has its name."""
        return not (self.has_work or self._sealed)

    @property
    def rest_s(self) -> float:
        """How long the thread may sleep if no command comes."""
        if not (self._open or self._sealed):
            return 1.0
        due_in_s = self._pace.due_in_s(self._flush_s)
        return min(due_in_s, 0.1) if due_in_s > 0 else 0.1

    @property
    @abstractmethod
    def _flush_s(self) -> float: ...

    @abstractmethod
    def _end(self, file: CffFile, end: End) -> None:
        """Work towards sealing a file that has rows."""

    def work(self) -> None:
        """Do one round."""
        self._take_folder()
        self._restore()
        try:
            self._take_commands()
        except OSError as error:
            if is_harmless(error):
                self._rename_sealed()
            raise
        self._after_commands()
        held_back = self.waiting and self._pace.pausing
        if not held_back and self._pace.due_in_s(self._flush_s) <= 0:
            self._flush()
        self.progress_s = time.monotonic()

    def distrust(self) -> None:
        self._to_restore = set(self.files)

    def abandon(self) -> None:
        """Count the files that a stop cannot finish, and forget them."""
        layouts = {file.layout for file in self.files} | {each.layout for each, _ in self.waiting}
        if layouts:
            message = "%s: giving up %s; the next start finishes what reached the disk"
            log.error(message, self._root, counted(len(layouts), f"{self.kind} file"))
        self.failed += len(layouts)
        for held in (self.waiting, self._open, self._sealed):
            held.clear()

    def close(self) -> None:  # noqa: B027
        """Do what remains after the last round."""

    def _take_folder(self) -> None:
        if (epoch := self._folder.take()) != self._epoch:
            self._epoch, self._must_recover = epoch, True
            self.distrust()
        if (io_errors := self.context.io_errors) != self._io_errors:
            self._io_errors = io_errors
            self.distrust()
        if self._must_recover:
            self._recover()
            self._must_recover = False

    @abstractmethod
    def _recover(self) -> None:
        """Finish what an earlier run left in the folder."""

    def _finish_leftovers(self, logged: Logged | None = None) -> list[Exception]:
        """Finish the files that are not this run's, and return why some cannot be."""
        in_progress, errors = {file.path for file in self.files}, []
        for path in recovery.unfinished(self._root, [self.kind]):
            try:
                if path not in in_progress:
                    self._finish_from_disk(path, recovery.POWER_CUT, logged)
            except Exception as error:
                # A damaged journal, or another user's file, must not end all recording.
                if isinstance(error, OSError) and not isinstance(error, PermissionError):
                    raise
                self._leave(unfinished_path(path), error)
                errors.append(error)
            self.progress_s = time.monotonic()
        return errors

    def _leave(self, path: Path, error: Exception) -> None:
        message = f"{path} cannot be finished ({error}), and is left as it is."
        self.context.alarms.set(f"storage.unfinished.{path.name}", message, for_s=_LOSS_ALARM_S)

    def _finish_from_disk(self, path: Path, reason: str, logged: Logged | None) -> None:
        if message := recovery.recover(path, self.context.site.calendar.scale, reason, logged):
            self.context.catalogue.add("record", message)

    def _restore(self) -> None:
        for file in list(self._to_restore):
            sealed = self._sealed.get(file)
            if not file.path.exists() if sealed else self._open.get(file.layout) is file:
                self._restore_one(file, sealed)
            self._to_restore.discard(file)

    def _restore_one(self, file: CffFile, sealed: Sealed | None) -> None:
        self._folder.make(file.path.parent)
        try:
            lost = file.restore(recovery.intact_rows(file))
        except ValueError as error:
            self._sealed.pop(file, None)
            self._give_up(file.layout, error)
            return
        if lost:
            samples = f"{counted(lost, 'sample')} of record {file.layout.event_id}"
            message = f"{self._root}: the disk lost {samples}."
            self.context.alarms.set("storage.samples", message, for_s=_LOSS_ALARM_S)
        file.write_out()
        if sealed:
            self._sealed[file] = sealed._replace(message=file.seal(sealed.end, sealed.findings))

    def _take_commands(self) -> None:
        until_s = time.monotonic() + _TAKING_S
        while self.waiting and time.monotonic() < until_s:
            self._take_next()

    def _take_next(self) -> None:
        command, size = self.waiting[0]
        with self._isolating(command.layout):
            self._apply(command)
        self.waiting.popleft()
        self.done_bytes += size

    @contextmanager
    def _isolating(self, layout: Layout) -> Iterator[None]:
        """Let the disk's errors through. Any other error costs this one file, and no other."""
        self._folder.verify(self._epoch)
        try:
            yield
        except FileNotFoundError:
            if layout in self._open:
                self._to_restore.add(self._open[layout])
            raise
        except OSError:
            raise
        except Exception as error:
            log.exception("a fault in the recorder itself")
            self._give_up(layout, error)
        self.progress_s = time.monotonic()

    def _apply(self, command: WriteCommand) -> None:
        layout = command.layout
        if isinstance(command, Begin):
            self._begin(layout)
        elif (file := self._open.get(layout)) is None:
            return
        elif isinstance(command, Rows):
            file.write(command)
        elif file.data.rows == 0:
            self._open.pop(layout).tidy()
            self.failed += 1
        else:
            self._end(file, command)

    def _begin(self, layout: Layout) -> None:
        site, catalogue = self.context.site, self.context.catalogue
        if layout not in self._open:
            if catalogue.settings.when_full == "stop":
                self._measure_usage()
            siblings = (other for other in self._open if other.event_id == layout.event_id)
            if self.kind in catalogue.room.full and not any(siblings):
                self.refused += 1
                return
            path = record_path(self._root, site, layout)
            filing = Filing(path.relative_to(self._root).as_posix(), self._number(layout))
            self._open[layout] = CffFile(path, site, layout, filing)
        self._folder.make(self._open[layout].path.parent)
        self._open[layout].begin()

    def _number(self, layout: Layout) -> int | None:
        return None

    def _measure_usage(self) -> None:
        """Have the finished files counted before it is decided whether another has room."""
        self._rename_sealed()
        self.context.catalogue.surveyed.wait(1)

    def _after_commands(self) -> None:
        self._rename_sealed()

    def _flush(self) -> None:
        if changed := [file for file in self._open.values() if file.unsynced]:
            with self._pace.flushing():
                flush(changed)

    def _rename_sealed(self) -> None:
        """Name and announce the sealed files, all with the same two flushes."""
        if sealed := list(self._sealed):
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
            self.context.catalogue.add("record", self._sealed[file].message)
            del self._sealed[file]
            self.records += 1
            self.context.alarms.clear("storage.lost")
            file.tidy()

    def _give_up(self, layout: Layout, error: Exception) -> None:
        self.failed += 1
        self._open.pop(layout, None)
        cause = getattr(error, "strerror", None) or error
        message = f"{self._root}: record {layout.event_id} is lost: {cause}."
        self.context.alarms.set("storage.lost", message)
