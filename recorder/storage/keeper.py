"""The thread that keeps the catalogue up to date and the folder within its limits."""

import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from recorder.alarms import Alarms
from recorder.config.storage import StorageSettings
from recorder.errors import RecorderError
from recorder.storage.catalogue import FILE_NAME, Catalogue, Message, discard, is_full
from recorder.storage.retention import Retention, Room

log = logging.getLogger(__name__)

_SWEEP_S = 1.0
#: Files that users remove by hand are noticed this often, or at once while the storage is full.
_RECONCILE_S, _RECONCILE_WHEN_FULL_S = 3600.0, 5.0


class Keeper:
    """`announce` is called, on this thread, with a topic and its message."""

    def __init__(
        self,
        settings: StorageSettings,
        alarms: Alarms,
        announce: Callable[[str, Message], None],
        open_bytes: Callable[[], dict[str, int]],
    ) -> None:
        self.settings = settings
        #: Whether new records wait in the outbox for a broker.
        self.has_broker = False
        #: None until it is open and agrees with the files.
        self.catalogue: Catalogue | None = None
        self.room = Room()
        #: Set once `room` is known, or cannot be.
        self.surveyed = threading.Event()
        self._alarms, self._announce, self._open_bytes = alarms, announce, open_bytes
        self._news: deque[tuple[str, Message, float]] = deque()
        self._wake = threading.Event()
        self._closing = False
        self._reconciled_s = 0.0
        self._retention: Retention | None = None
        self._thread = threading.Thread(target=self._work, name="keeper", daemon=True)

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def tell(self, topic: str, message: Message) -> None:
        """Take a finished `record`, or a late `summary` of one."""
        self._news.append((topic, message, time.time()))
        self.surveyed.clear()
        self._wake.set()

    def hurry(self) -> None:
        self._wake.set()

    def close(self, timeout_s: float) -> None:
        self._closing = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def _work(self) -> None:
        while True:
            last_round = self._closing
            self._wake.clear()
            try:
                self._round()
                self._alarms.clear("storage.catalogue")
            except (OSError, sqlite3.Error, RecorderError) as error:
                self._failed(error)
            if not self._news or self.catalogue is None:
                self.surveyed.set()
            if last_round:
                for topic, message, _ in self._news:  # the next start finds their files
                    self._announce(topic, message)
                return
            self._wake.wait(_SWEEP_S)

    def _round(self) -> None:
        root = self.settings.path
        if self.catalogue and not (root / FILE_NAME).exists():
            self._let_go()
        pause_s = _RECONCILE_WHEN_FULL_S if self.room.full else _RECONCILE_S
        catalogue = self.catalogue or Catalogue.open(root)
        if self._retention is None or time.monotonic() - self._reconciled_s > pause_s:
            if found := catalogue.reconcile(announced=not self.has_broker):
                log.info("%d records were added to the catalogue from their files", found)
            self._reconciled_s, self._retention = time.monotonic(), Retention(catalogue)
            self.catalogue = catalogue
            self._announce("catalogue", {})
        added: set[str] = set()
        try:
            added = self._take_news(catalogue)
        finally:  # a catalogue that has no room needs the sweep most of all
            self.room = self._retention.sweep(self.settings, time.time(), self._open_bytes(), added)
            self._warn(self.room)

    def _take_news(self, catalogue: Catalogue) -> set[str]:
        news = list(self._news.copy())
        records = [(when_s, message) for topic, message, when_s in news if topic == "record"]
        if records:
            catalogue.add(records, announced=not self.has_broker)
        for topic, message, _ in news:
            if topic == "summary":
                catalogue.set_summary(message["file"], message["summary"])
            self._news.popleft()
            self._announce(topic, message)
        return {message["kind"] for _, message in records}

    def _failed(self, error: Exception) -> None:
        root = self.settings.path
        cause = getattr(error, "strerror", None) or error
        self._alarms.set("storage.catalogue", f"{root}: the catalogue cannot be kept: {cause}.")
        if is_full(error) and self.settings.when_full == "overwrite":
            # The archive goes first, even a file that there is no room to list.
            for _, message, _ in self._news.copy():
                if message.get("kind") == "archive":
                    with suppress(OSError):
                        (root / message["file"]).unlink()
        damaged = type(error) is sqlite3.DatabaseError
        if damaged or "readonly" in str(error):  # a connection stays read-only after a remount
            self._let_go()
        if damaged:
            try:
                discard(root)
            except OSError:
                return

    def _let_go(self) -> None:
        catalogue, self.catalogue, self._retention = self.catalogue, None, None
        if catalogue:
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
