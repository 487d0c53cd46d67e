"""Copies finished files to a folder, an SFTP server or S3, from a thread of its own."""

import asyncio
import logging
import sqlite3
import threading
import time
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import Protocol, Self

from recorder.config.redaction import without_secrets
from recorder.config.sections.upload import UploadSettings
from recorder.core.errors import UsageError
from recorder.core.tasks import supervised_thread
from recorder.outputs.base import Message, Output, OutputContext
from recorder.outputs.retries import Refusals
from recorder.storage.catalogue.index import Catalogue

log = logging.getLogger(__name__)

#: The class for each kind of address, below this package. It is imported only if it is used.
_TARGETS = {"file": "folder:FolderTarget", "sftp": "sftp:SftpTarget", "s3": "s3:S3Target"}
_MODULES = {"sftp": "asyncssh", "s3": "botocore"}
_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 60.0
#: The backlog is read from its start this often, for files that were away and rows now repaired.
_REREAD_S = 60.0
_DRAIN_S = 10.0


class Target(Protocol):
    """A place for copies. It connects when it must."""

    def put(self, local: Path, name: str) -> None:
        """Raise ConnectionError if no file could pass now, and anything else if this one cannot."""

    def remove(self, name: str) -> None:
        """Delete a file that was just put."""

    def close(self) -> None:
        """End the connection, if there is one."""


def make_target(settings: UploadSettings) -> Target:
    target: Target = resolve_name(f"{__package__}.{_TARGETS[settings.target.scheme]}")(settings)
    return target


class Uploader(Output[UploadSettings]):
    wants_status = False

    def __init__(self, name: str, settings: UploadSettings, context: OutputContext) -> None:
        super().__init__(name, settings, context)
        self._uploaded = 0
        self._alarms, self._backlog = context.alarms, context.catalogue
        self._wake, self._closing = threading.Event(), threading.Event()
        # After a reload the old thread may still be at work, so each has alarms of its own.
        self._key = f"upload.{id(self)}."
        self._refusals: dict[str, Refusals] = {
            kind: Refusals(context.alarms, self._key + kind, _LAST_RETRY_S)
            for kind in sorted(settings.kinds, reverse=True)  # events first
        }
        self._read: Catalogue | None = None
        self._reread_s = 0.0
        self._thread = supervised_thread("upload", self._work, context.alarms, self._closing)

    @classmethod
    def check(cls, settings: UploadSettings) -> None:
        if (module := _MODULES.get(settings.target.scheme)) and find_spec(module) is None:
            raise UsageError(
                'upload: this needs an extra. Run: pip install "comtrade-recorder[upload]"'
            )

    async def open(self) -> None:
        for library in _MODULES.values():
            logging.getLogger(library).setLevel(logging.ERROR)
        self._thread.start()

    def handle(self, topic: str, message: Message) -> None:
        self._wake.set()

    async def drain(self) -> None:
        """The next start takes up what there is no time for."""
        self._closing.set()
        self._wake.set()
        await asyncio.to_thread(self._thread.join, _DRAIN_S)

    async def close(self, successor: Self | None) -> None:
        self._backlog = lambda: None
        self._closing.set()
        self._wake.set()
        self._alarms.clear_all(self._key)

    def status(self) -> Message:
        return {"uploaded": self._uploaded}

    def _work(self) -> None:
        target, retry_s = make_target(self.settings), _FIRST_RETRY_S
        while True:
            last_try = self._closing.is_set()
            self._wake.clear()
            try:
                # A server may drop an idle connection, so none is kept.
                with closing(target):
                    while self._send_some(target):
                        retry_s = _FIRST_RETRY_S
                self._alarms.clear(self._key)
                due_s = min(_LAST_RETRY_S, *(each.due_in_s() for each in self._refusals.values()))
                pause = (self._wake, due_s if self._read else _LAST_RETRY_S)
            except sqlite3.Error:  # the catalogue has an alarm of its own
                pause = (self._closing, _FIRST_RETRY_S)
            except ConnectionError as error:
                self._alarms.set(self._key, self._alarm(error))
                pause, retry_s = (self._closing, retry_s), min(2 * retry_s, _LAST_RETRY_S)
            if last_try:
                self._alarms.clear_all(self._key)
                return
            pause[0].wait(pause[1])

    def _alarm(self, error: Exception, file: str = "") -> str:
        text = without_secrets(str(error) or type(error).__name__, self.settings)
        parts = ("upload", self.settings.url, file, text.rstrip("."))
        return f"{': '.join(filter(None, parts))}. It will be tried again."

    def _send_some(self, target: Target) -> bool:
        """Offer the next few events, or else one archive file, and say whether there was any."""
        if (backlog := self._backlog()) is None:
            self._read = None
            return False
        if backlog is not self._read or time.monotonic() > self._reread_s:
            for refusals in self._refusals.values():
                if backlog is not self._read or not refusals:
                    refusals.begin_round()
            self._read, self._reread_s = backlog, time.monotonic() + _REREAD_S
        for kind, refusals in self._refusals.items():
            if refusals.due_in_s() <= 0:
                refusals.begin_round()
            if waiting := backlog.to_upload(kind, refusals.after):
                for number, message in waiting[: None if kind == "event" else 1]:
                    self._send(target, backlog, kind, number, message)
                return True
            refusals.end_round()
        return False

    def _send(
        self, target: Target, backlog: Catalogue, kind: str, number: int, message: Message
    ) -> None:
        began_s, refusals, file = time.monotonic(), self._refusals[kind], message.get("file", "")
        try:
            local = backlog.root / file
            if not local.exists():
                # It is not marked: its disk may come back, and if it was deleted its row will go.
                refusals.taken(number)
                return
            target.put(local, file)
        except ConnectionError:
            raise
        except Exception as error:  # each library has kinds of its own
            refusals.refused(number, self._alarm(error, str(file)), time.monotonic() - began_s)
            return
        self._alarms.clear(self._key)
        backlog.mark_uploaded(file)
        refusals.taken(number)
        self._uploaded += 1
        log.log(logging.INFO if kind == "event" else logging.DEBUG, "uploaded %s", file)
