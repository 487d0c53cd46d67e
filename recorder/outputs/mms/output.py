"""The `mms:` output: the port, and the daemon's answers to the server's questions."""

import asyncio
import logging
import socket
import sqlite3
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any, Self

from recorder.config.sections.mms import MmsSettings
from recorder.core import SECOND
from recorder.core.errors import RecorderError
from recorder.outputs.base import Command, Message, OutputContext
from recorder.outputs.child.link import RequestError
from recorder.outputs.child.listener import listen
from recorder.outputs.child.output import ChildProcessOutput
from recorder.outputs.mms.icd import DEVICE, format_icd, rdre_settings
from recorder.outputs.mms.state import Health, Recordings, ServerSettings, State
from recorder.storage.catalogue.index import Query

log = logging.getLogger(__name__)

#: The one version whose private parts `hooks` is known to fit.
LIBRARY_VERSION = "0.9.12"
_TIME_TO_STORE_S = 60
_NEWEST = Query(kind="event", limit=50)


class MmsOutput(ChildProcessOutput[MmsSettings]):
    server = "recorder.outputs.mms.server:serve"
    wants_status = True
    longest_silence_s = 30.0

    def __init__(self, name: str, settings: MmsSettings, context: OutputContext) -> None:
        super().__init__(name, settings, context)
        self._recordings = Recordings()
        self._status: Message | None = None
        self._catalogue_changed = True
        self._counts = {"clients": 0, "files_sent": 0, "refused": 0}

    @classmethod
    def check(cls, settings: MmsSettings) -> None:
        with suppress(PackageNotFoundError):
            if version("open61850") == LIBRARY_VERSION:
                return
        raise RecorderError(
            f"The MMS server needs an extra, with open61850 {LIBRARY_VERSION}. "
            'Run: pip install "comtrade-recorder[mms]"'
        )

    def listen(self) -> socket.socket:
        listener = listen(self.settings.listen, "MMS", "Change `mms.listen`.")
        log.info("MMS is served at %s as %s", self.settings.listen, self.settings.ied_name)
        return listener

    def child_settings(self) -> ServerSettings:
        mms = self.settings
        device, idle_s = mms.ied_name + DEVICE, mms.idle / SECOND
        return ServerSettings(
            device, mms.allow, mms.revision, mms.commands, mms.max_clients, idle_s
        )

    def handle(self, topic: str, message: Message) -> None:
        if topic == "trigger":
            longest_s = self.context.settings().record.max / SECOND + _TIME_TO_STORE_S
            self._recordings.start(message["id"], longest_s)
        elif topic == "record" and message["kind"] == "event":
            self._recordings.finish(message["id"], message["fault_number"] or 0)
        elif topic == "status":
            self._status = message
        elif topic == "catalogue":
            self._catalogue_changed = True
        else:
            return
        self.wake_child()

    async def close(self, successor: Self | None) -> None:
        await super().close(successor)
        if successor:
            successor._recordings = self._recordings

    def status(self) -> Message:
        counts = self._counts if self.serving else self._counts | {"clients": 0}
        state = "serving" if self.serving else "starting"
        return {"mms": {"state": state, "listen": str(self.settings.listen), **counts}}

    async def answer(self, question: str, *arguments: Any) -> object:
        match question:
            case "icd":
                return format_icd(self.context.settings())
            case "state":
                after, clients, files_sent, refused = map(int, arguments)
                self._counts["clients"] = clients
                self._counts["files_sent"] += files_sent
                self._counts["refused"] += refused
                return self._state(after)
            case "stored":
                await self._catch_up()
                return None
            case "trigger" if self.settings.commands:
                try:
                    return self.context.trigger("command", Command(f"MMS {arguments[0]!s:.45}"))
                except ValueError as error:
                    raise RequestError(409, str(error)) from None
        raise RequestError(403, "That is not allowed.")

    def _state(self, after: int) -> State:
        status = self._status = self._status or self.context.status()
        return State(
            self._recordings.after(after),
            _health(status),
            round(status["storage"]["used_percent"]),
            status["clock"]["synchronised"],
            rdre_settings(self.context.settings()),
            self._catalogue_changed,
        )

    async def _catch_up(self) -> None:
        """Tell of the newest record that was stored before this output was opened."""
        if not self._catalogue_changed or (catalogue := self.context.catalogue()) is None:
            return
        self._catalogue_changed = False
        try:
            newest = await asyncio.to_thread(catalogue.find, _NEWEST)
        except sqlite3.Error:  # the storage raises the alarm, and says when it is mended
            return
        number = max((message["fault_number"] or 0 for message in newest), default=0)
        if number > self._recordings.now.fault_number:
            self._recordings.finish("", number)
            self.wake_child()


def _health(status: Message) -> Health:
    if not status["ready"]:
        return Health.ALARM
    return Health.WARNING if status["alarms"] else Health.OK
