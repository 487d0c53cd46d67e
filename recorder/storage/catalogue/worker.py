"""The thread that keeps the catalogue up to date and the folder within its limits.

Work that grows with the catalogue is done in slices, and new records are announced between them.
"""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from recorder.config.sections.storage import StorageSettings
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.core.tasks import supervised_thread
from recorder.storage.catalogue.database import FILE_NAME, Message, Row, is_full
from recorder.storage.catalogue.index import Catalogue
from recorder.storage.catalogue.reconcile import reconcile
from recorder.storage.catalogue.retention import Retention, Room
from recorder.storage.files.folder import Folder, FolderGoneError

_SWEEP_S = 1.0
_SLICE_S = 0.1
#: Files that users remove by hand are noticed this often, or at once while the storage is full.
_RECONCILE_S, _RECONCILE_WHEN_FULL_S = 3600.0, 5.0
_CHECK_S = 3600.0


class CatalogueWorker:
    """`announce` is called, on this thread, with a topic and its message."""

    def __init__(
        self,
        settings: StorageSettings,
        folder: Folder,
        alarms: Alarms,
        announce: Callable[[str, Message], None],
        open_bytes: Callable[[], dict[str, int]],
    ) -> None:
        self.settings = settings
        #: Whether new records wait in the outbox for a broker.
        self.has_broker = False
        #: The kinds of record that wait there for upload.
        self.upload_kinds: tuple[str, ...] = ()
        self._first_waiting: dict[str, list[Row]] = {}
        #: None until it is open.
        self.catalogue: Catalogue | None = None
        self.room = Room()
        #: Set once `room` is known, or cannot be.
        self.surveyed = threading.Event()
        self._folder, self._alarms = folder, alarms
        self._announce, self._open_bytes = announce, open_bytes
        self._pending: deque[tuple[str, Message, float]] = deque()
        self._wake, self._closing = threading.Event(), threading.Event()
        self._finish_by_s = self._reconciled_s = self._checked_s = 0.0
        self._epoch = 0
        self._damage: str | None = None
        self._reconciling: Iterator[None] | None = None
        self._event_added = False
        self._thread = supervised_thread("catalogue", self._work, alarms, self._closing)

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def add(self, topic: str, message: Message) -> None:
        """Take a finished `record`, or a late `summary` of one."""
        self._pending.append((topic, message, time.time()))
        self.surveyed.clear()
        self._wake.set()

    def outbox_waits(self) -> dict[str, int]:
        """Return, for each output in use, for how many seconds its oldest record has waited."""
        now_s = time.time()
        return {
            output: max([0, *(int(now_s - row.stored) for row in rows)])
            for output, rows in self._first_waiting.items()
        }

    def wake(self) -> None:
        self._wake.set()

    def close(self, timeout_s: float) -> None:
        self._finish_by_s = time.monotonic() + timeout_s / 2
        self._closing.set()
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def _work(self) -> None:
        self._close_catalogue()  # after a failure of this thread, nothing that it held is trusted
        while True:
            last_round = self._closing.is_set()
            self._wake.clear()
            try:
                more_to_do = self._round()
                self._alarms.clear("storage.catalogue")
            except (OSError, sqlite3.Error, RecorderError) as error:
                more_to_do = self._on_error(error)
            if more_to_do and (not last_round or time.monotonic() < self._finish_by_s):
                continue
            if not self._pending or self.catalogue is None:
                self.surveyed.set()
            if last_round:
                for topic, message, _ in self._pending:  # the next start finds their files
                    self._announce(topic, message)
                return
            self._wake.wait(_SWEEP_S)

    def _round(self) -> bool:
        """Do a slice of the work, and say whether there is more."""
        catalogue = self._open()
        try:
            # First, so that the few files that a crash left unlisted keep their turn in the outbox.
            reconciled = self._reconcile_step(catalogue)
            self._add_pending(catalogue)
        except sqlite3.Error as error:
            if is_full(error):  # a catalogue that has no room needs the sweep most of all
                self._sweep(catalogue)
            raise
        if not (reconciled and self._sweep(catalogue)):
            return True
        if catalogue.in_memory:
            catalogue.save()
        waiting = {"mqtt": catalogue.first_unannounced()} if self.has_broker else {}
        if kinds := self.upload_kinds:
            waiting["upload"] = [row for kind in kinds for row in catalogue.first_to_upload(kind)]
        self._first_waiting = waiting
        return False

    def _open(self) -> Catalogue:
        epoch, root = self._folder.take(), self._folder.path
        if self.catalogue and (
            self.catalogue.damage
            or epoch != self._epoch
            or not (self.catalogue.in_memory or (root / FILE_NAME).exists())
        ):
            self._close_catalogue()
        if self.catalogue is None:
            damage = self._damage if epoch == self._epoch else None
            self.catalogue = Catalogue(root, damage, partial(self._folder.verify, epoch))
            self._epoch, self._damage, self._checked_s = epoch, None, time.monotonic()
            self._reconciling = reconcile(self.catalogue, announced=not self.has_broker)
            self._announce("catalogue", {})
        elif time.monotonic() - self._checked_s > _CHECK_S:
            self._checked_s = time.monotonic()
            self.catalogue.check()
        return self.catalogue

    def _reconcile_step(self, catalogue: Catalogue) -> bool:
        """Say whether the catalogue agrees with the files now."""
        steps, self._reconciling = self._reconciling, None
        if steps is None:
            pause_s = _RECONCILE_WHEN_FULL_S if self.room.full else _RECONCILE_S
            if time.monotonic() - self._reconciled_s < pause_s:
                return True
            steps = reconcile(catalogue, announced=not self.has_broker)
        self._reconciled_s, until_s = -_RECONCILE_S, time.monotonic() + _SLICE_S
        try:
            for _ in steps:  # if the catalogue fails, the next round begins this again
                if time.monotonic() > until_s:
                    self._reconciling = steps
                    self._announce("catalogue", {})
                    return False
            self._alarms.clear("storage.read")
        except OSError as error:  # one bad folder must not hold up the new records
            self._alarms.set(
                "storage.read",
                f"{error.filename or catalogue.root}: cannot be read: {error.strerror}. "
                "The catalogue may not agree with the files.",
            )
        self._reconciled_s = time.monotonic()
        self._announce("catalogue", {})
        return True

    def _add_pending(self, catalogue: Catalogue) -> None:
        pending = list(self._pending.copy())
        rows = [
            Row.of(m, at_s, not self.has_broker) for topic, m, at_s in pending if topic == "record"
        ]
        if rows:
            last_s = catalogue.last_delete_order()
            catalogue.add([row._replace(delete_order=max(row.stored, last_s)) for row in rows])
            self._event_added |= any(row.kind == "event" for row in rows)
        for topic, message, _ in pending:
            if topic == "summary":
                catalogue.set_summary(message["file"], message["summary"])
            self._pending.popleft()
            self._announce(topic, message)

    def _sweep(self, catalogue: Catalogue) -> bool:
        """Say whether all that must be deleted has been."""
        retention = Retention(catalogue, _SLICE_S)
        room = retention.sweep(self.settings, time.time(), self._open_bytes(), self._event_added)
        if room:
            self.room, self._event_added = room, False
            self._warn(room)
        return room is not None

    def _on_error(self, error: Exception) -> bool:
        """Deal with an error, and say whether to try again at once."""
        root = self._folder.path
        if isinstance(error, FolderGoneError):  # the writer raises the alarm
            self._close_catalogue()
            self.room = Room(free_bytes=0)
            return False
        if self.catalogue and self.catalogue.damage:
            self._close_catalogue()
            self._announce("catalogue", {})
            return time.monotonic() - self._checked_s > _SWEEP_S or self._closing.is_set()
        cause = getattr(error, "strerror", None) or error
        self._alarms.set("storage.catalogue", f"{root}: the catalogue cannot be kept: {cause}.")
        if is_full(error) and self.settings.when_full == "overwrite":
            # The archive goes first, even a file that there is no room to list.
            for _, message, _ in self._pending.copy():
                if message.get("kind") == "archive":
                    with suppress(OSError):
                        (root / message["file"]).unlink()
        if "readonly" in str(error):  # a connection stays read-only after a remount
            self._close_catalogue()
        return False

    def _close_catalogue(self) -> None:
        catalogue, self.catalogue, self._reconciling = self.catalogue, None, None
        if catalogue:
            self._damage = catalogue.damage
            catalogue.close()

    def _warn(self, room: Room) -> None:
        settings = self.settings
        level = settings.warn_at or (90 if settings.when_full == "stop" else None)
        if room.full:
            what = " or ".join(sorted(room.full))
            message = f"is full, so no new {what} record is begun. Remove some, or raise the limits"
        elif room.short:
            message = "is past its limits, with nothing left that may be deleted"
        elif level and room.used >= level:
            message = f"is {level:g} % full or more"
        else:
            self._alarms.clear("storage.room")
            return
        self._alarms.set("storage.room", f"{settings.path} {message}.")
