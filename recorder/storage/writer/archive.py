"""The files of the archive. There may be thousands, which are slow and all end at once.

A file that gets less than a page between two flushes is *logged*: its rows are assembled together
with those of the others, flushed in the shared log, and written to the file at a checkpoint.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from recorder.core import MILLISECOND, SECOND
from recorder.engine.commands import End, Layout, Rows
from recorder.storage.files.cff_file import CffFile
from recorder.storage.files.log import Log, key_of, logs_in, read_logs
from recorder.storage.files.part import PAGE
from recorder.storage.files.rows import assemble_together
from recorder.storage.writer.checkpoint import Checkpoint
from recorder.storage.writer.context import WriterContext
from recorder.storage.writer.flush import flush
from recorder.storage.writer.open_files import OpenFiles, Sealed
from recorder.storage.writer.reserve import Reserver, give_back

log = logging.getLogger(__name__)

#: Files that have ended are read again for their digests for this long in each round.
_SEALING_S = 0.1
#: While more are to be sealed, those that have been are flushed and named this often.
_RENAMING_S = 1.0
#: With more files than this, there is no time to measure the usage before each.
_FEW_FILES = 12
_MOST_TOGETHER, _MOST_LOGGED_BYTES = 128, 8 * PAGE
#: Rows come about this often, so a shorter `sync` makes no more flushes.
_SHORTEST_SYNC_NS = 300 * MILLISECOND
#: If deleting has made no room in this many tries, the files in progress are given up.
_TRIES_FOR_ROOM = 12
_WORTH_DELETING = 2**20


class ArchiveFiles(OpenFiles):
    kind = "archive"

    def __init__(self, context: WriterContext) -> None:
        super().__init__(context)
        self._ended: deque[tuple[End, int]] = deque()
        self._reserver = Reserver()
        self._log = Log(self._root)
        self._log_is_sound = True
        #: The logged files that are open or sealed, each with its key.
        self._keys: dict[CffFile, bytes] = {}
        self._left = 0  # how many files had been finished or lost when that was last tidied
        self._checkpoint = Checkpoint(self._log, ())
        self._made_room_at = 0
        self._is_behind, self._renamed_s = False, 0.0

    @property
    def taken_bytes(self) -> int:
        return super().taken_bytes + self._log.size

    @property
    def sealing(self) -> bool:
        return bool(self._ended)

    @property
    def has_work(self) -> bool:
        return bool(self.waiting or self._ended)

    @property
    def _flush_s(self) -> float:
        return self.context.catalogue.settings.sync / SECOND

    def work(self) -> None:
        self.context.events_recovered.wait()
        self._make_room()
        try:
            super().work()
        except FileNotFoundError:
            self.distrust()
            raise

    def distrust(self) -> None:
        super().distrust()
        self._log_is_sound = False

    def abandon(self) -> None:
        super().abandon()
        self._ended.clear()
        self._keys.clear()
        self._begin_log()  # the old one stays for the next start

    def close(self) -> None:
        with suppress(OSError):
            self._empty_log()

    def _recover(self) -> None:
        paths = [path for path in logs_in(self._root) if path not in self._log.paths]
        try:
            logged = read_logs(paths)
        except (ValueError, PermissionError) as error:
            self._leave(paths[0], error)
            return
        if self._tries_for_room >= _TRIES_FOR_ROOM:  # their rows can take their place
            for path in paths:
                path.unlink(missing_ok=True)
        # Files that are another user's will need the log once they are given back.
        if not any(isinstance(error, PermissionError) for error in self._finish_leftovers(logged)):
            for path in paths:
                with suppress(FileNotFoundError, PermissionError):
                    path.unlink()

    def _restore(self) -> None:
        """A log that may have a hole is replaced, once the files have all its rows."""
        super()._restore()
        if not self._log_is_sound:
            for file in self.files:
                file.write_out()
            flush(self.files)
            self._log.remove()
            self._begin_log()

    def _begin_log(self) -> None:
        self._log, self._log_is_sound = Log(self._root), True
        self._checkpoint = Checkpoint(self._log, ())

    def _take_commands(self) -> None:
        # Samples go first: a file that has ended is as safe as any, and they are not.
        was_behind, self._is_behind = self._is_behind, False
        if not was_behind:
            self._seal_ended(_SEALING_S)
        # While these fail, rows wait in the queue, which has a limit.
        self._log.write()
        self._empty_log()
        super()._take_commands()
        self._log.write()
        self._is_behind = bool(self.waiting)

    def _take_next(self) -> None:
        command, size = self.waiting[0]
        if isinstance(command, End):
            self._ended.append((command, size))
            self.waiting.popleft()
        elif isinstance(command, Rows) and self._open.get(command.layout) in self._keys:
            self._log_rows()
        else:
            super()._take_next()

    def _log_rows(self) -> None:
        """Take the `Rows` that come next, as long as each is for another logged file."""
        self._folder.verify(self._epoch)
        work: dict[CffFile, Rows] = {}
        for n in range(min(len(self.waiting), _MOST_TOGETHER)):
            command = self.waiting[n][0]
            file = self._open.get(command.layout)
            if not isinstance(command, Rows) or file not in self._keys or file in work:
                break
            file.note(command.so_far)
            work[file] = command
        try:
            made = assemble_together([(file.data, command) for file, command in work.items()])
        except Exception:
            log.exception("a fault in the recorder itself")
            made = {}
        for file in work:  # first, since these cannot be made again if the disk fails
            if file.data in made:
                self._add_logged(file, made[file.data])
        for file, command in work.items():
            if file.data not in made:
                with self._isolating(file.layout):
                    self._take_odd(file, command)
        self.done_bytes += sum(self.waiting.popleft()[1] for _ in work)
        self.progress_s = time.monotonic()

    def _take_odd(self, file: CffFile, command: Rows) -> None:
        """Many rows at once, as after an outage, go straight to the file and stay in no memory."""
        if (command.stop - file.data.rows) * file.data.dtype.itemsize > _MOST_LOGGED_BYTES:
            file.write(command)
        else:
            for rows in file.data.assemble(command):
                self._add_logged(file, rows.tobytes())

    def _add_logged(self, file: CffFile, rows: bytes) -> None:
        file.part.append(rows)
        self._log.add(self._keys[file], rows)

    def _begin(self, layout: Layout) -> None:
        super()._begin(layout)
        if (file := self._open.get(layout)) and layout.grid and file not in self._keys:
            sync_ns = max(self.context.catalogue.settings.sync, _SHORTEST_SYNC_NS)
            if file.data.dtype.itemsize * layout.grid.rate_hz * sync_ns < PAGE * SECOND:
                name = file.path.relative_to(self._root).as_posix()
                self._keys[file] = key_of(name, layout.event_id)

    def _end(self, file: CffFile, end: End) -> None:
        if message := file.seal_step(end):
            self._sealed[file] = Sealed(message, end)
            del self._open[file.layout]

    def _seal_ended(self, for_s: float) -> None:
        until_s = time.monotonic() + for_s
        while self._ended and time.monotonic() < until_s:
            end, size = self._ended[0]
            with self._isolating(end.layout):
                self._apply(end)
            if end.layout not in self._open:
                self._ended.popleft()
                self.done_bytes += size

    def _measure_usage(self) -> None:
        if len(self._open) <= _FEW_FILES:
            self._seal_ended(math.inf)
            super()._measure_usage()

    def _after_commands(self) -> None:
        waited_s = time.monotonic() - self._renamed_s
        if not self._ended or (waited_s > _RENAMING_S and not self._is_behind):
            self._rename_sealed()
            self._renamed_s = time.monotonic()

    def _empty_log(self) -> None:
        """Go on with the checkpoint, or remove the log if no file needs it."""
        if self._left != (left := self.records + self.failed):
            self._left = left
            self._keys = {file: self._keys[file] for file in self.files if file in self._keys}
        if not self._keys:
            if self._log.size:
                self._log.remove()
                self._begin_log()
        elif self._checkpoint.advance(self._keys):
            self._checkpoint = Checkpoint(self._log, self._keys)
            self._reserve(self._keys)  # only now, when it is known how many must share the room

    def _flush(self) -> None:
        changed = [file for file in self._open.values() if file.unsynced]
        if changed or self._log.unflushed:
            with self._pace.flushing():
                self._reserve(file for file in changed if file not in self._keys)
                flush(changed)
                self._log.flush()

    def _reserve(self, due: Iterable[CffFile]) -> None:
        if not self.context.wanting_room:
            catalogue = self.context.catalogue
            self._reserver.top_up(due, self._open.values(), catalogue.settings, catalogue.room)

    @property
    def _tries_for_room(self) -> int:
        """How many rounds in a row have failed, of a writer that finds the disk full."""
        context = self.context
        return max((context.failures[kind] for kind in context.wanting_room.copy()), default=0)

    def _make_room(self) -> None:
        """Give back what is set aside. Files can be deleted only once they are finished."""
        tries = self._tries_for_room
        self._made_room_at = min(self._made_room_at, tries)
        if not tries:
            return
        give_back(self._open.values())
        if tries < self._made_room_at + _TRIES_FOR_ROOM:
            return
        self._made_room_at = tries
        for file in [each for each in self._open.values() if each.part.size > _WORTH_DELETING]:
            del self._open[file.layout]
            self._keys.pop(file, None)
            with suppress(OSError):
                file.write_out()
            with suppress(OSError, ValueError):
                self._finish_from_disk(file.path, "the disk was full", None)
