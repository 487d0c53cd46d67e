"""The server's process: it admits clients, gives each a thread, and keeps the model up to date."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from ipaddress import ip_address

from open61850.data import BoolData, TimestampData
from open61850.mms.transport import TransportError
from open61850.server import MmsServer
from open61850.server.control import ADD_CAUSE_BLOCKED_BY_PROCESS, Command, ControlEngine

from recorder import __version__
from recorder.outputs.child.link import RequestError
from recorder.outputs.child.main import Child
from recorder.outputs.mms import file_service, hooks
from recorder.outputs.mms.directory import Directory
from recorder.outputs.mms.sections import Sections
from recorder.outputs.mms.session import MALFORMED, Session, guard_write
from recorder.outputs.mms.state import Health, ServerSettings, State
from recorder.outputs.mms.transport import MOST_PDU_BYTES, LimitError, Transport

log = logging.getLogger(__name__)

#: The state is asked for when the daemon has news, but within these bounds.
_LEAST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 2.0
#: Each cause of a refusal is logged at most this often.
_LOG_EVERY_S = 60.0
# The TimeQuality of IEC 61850-7-2. These stamps are the moments of noticing, not a sample's.
_UNSPECIFIED_ACCURACY, _NOT_SYNCHRONISED = 0x1F, 0x20
_CONSTANT = {"LLN0$ST$Mod": 1, "LLN0$ST$Beh": 1, "RDRE1$ST$Beh": 1, "LPHD1$ST$Proxy": False}


@asynccontextmanager
async def serve(child: Child) -> AsyncIterator[None]:
    """If one of these tasks fails, the process ends, and the daemon starts another."""
    server = Server(child, await child.engine.ask("icd"))
    with suppress(RequestError):
        await child.catalogue.ask("stored")
    await server.update()
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(w()) for w in (server.accept, server.follow, server.catch_up)]
        yield
        for task in tasks:
            task.cancel()


class Server:
    def __init__(self, child: Child, icd: bytes) -> None:
        self._child, self._loop = child, asyncio.get_running_loop()
        self._settings: ServerSettings = child.settings
        self._device = self._settings.device
        self._model = hooks.model_of(icd)
        self._directory = Directory(child.storage, self._device, _sections(self._settings.revision))
        self._mms = mms = MmsServer(
            self._model,
            vendor="comtrade-recorder",
            model_name="recorder",
            revision=__version__,
            max_pdu_size=MOST_PDU_BYTES,
        )
        hooks.advertise(file_service.SERVED)
        self._reports = hooks.BufferedReports(mms)
        if self._settings.commands:
            mms.controls = ControlEngine(mms)
            mms.controls.set_handler(f"{self._device}/RDRE1.RcdTrg", self._trigger)
        mms.write_hooks.insert(0, guard_write)
        # What follows belongs to the event loop's thread.
        self._sessions: list[Session] = []
        self._catalogue_changed = asyncio.Event()
        self._values: dict[str, int] = {}
        self._logged_s: dict[str, float] = {}
        self._last_change = self._files_sent = self._refused = 0
        self._time_quality = _UNSPECIFIED_ACCURACY | _NOT_SYNCHRONISED

    async def accept(self) -> None:
        self._child.listener.setblocking(False)
        while True:
            try:
                client, peer = await self._loop.sock_accept(self._child.listener)
            except OSError as error:
                self._refuse("a client", str(error.strerror))
                await asyncio.sleep(0.1)
            else:
                self._admit(client, peer[0])
                await asyncio.sleep(0)  # or a flood of connections would stop the other tasks

    def _admit(self, client: socket.socket, host: str) -> None:
        allow = self._settings.allow
        if allow and not any(ip_address(host) in network for network in allow):
            client.close()
            return self._refuse(host, "it is not in `mms.allow`")
        if len(self._sessions) >= self._settings.max_clients:
            if not (silent := [each for each in self._sessions if not each.associated]):
                client.close()
                return self._refuse(host, "`mms.max_clients` are connected already")
            self._sessions.remove(silent[0])
            silent[0].transport.end("it had not associated when its place was needed")
        files = file_service.FileService(self._directory, self._count_file_soon)
        self._sessions.append(session := Session(self._mms, Transport(client), host, files))
        threading.Thread(target=self._run, args=(session,), daemon=True).start()
        return None

    def _run(self, session: Session) -> None:
        try:
            session.run(self._settings.idle_s, lambda: self._reports.enabled_by(session))
        except LimitError as error:
            session.transport.end(str(error))
        except (TransportError, *MALFORMED):
            session.transport.end("what it sent is not MMS")
        except OSError:
            pass  # it has gone
        finally:
            self._loop.call_soon_threadsafe(self._forget, session)
            session.transport.close()

    def _forget(self, session: Session) -> None:
        with suppress(ValueError):
            self._sessions.remove(session)
        if session.transport.cause:
            self._refuse(session.address, session.transport.cause)

    def _refuse(self, host: str, cause: str) -> None:
        self._refused += 1
        self._child.woken.set()
        if time.monotonic() - self._logged_s.get(cause, -_LOG_EVERY_S) >= _LOG_EVERY_S:
            self._logged_s[cause] = time.monotonic()
            log.warning("%s is disconnected: %s", host, cause)

    def _count_file_soon(self) -> None:
        def count() -> None:
            self._files_sent += 1
            self._child.woken.set()

        self._loop.call_soon_threadsafe(count)

    def _trigger(self, command: Command) -> int | None:
        assert isinstance(command.client, Session)
        if command.ctl_val == BoolData(True):
            asking = self._child.engine.ask("trigger", command.client.address)
            try:
                asyncio.run_coroutine_threadsafe(asking, self._loop).result()
            except RequestError as refusal:
                log.warning("RcdTrg is refused: %s", refusal.message)
                return ADD_CAUSE_BLOCKED_BY_PROCESS
        return None

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_LEAST_PAUSE_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_PAUSE_S):
                    await self._child.woken.wait()
            self._child.woken.clear()
            await self.update()

    async def catch_up(self) -> None:
        while True:
            await self._catalogue_changed.wait()
            self._catalogue_changed.clear()
            with suppress(RequestError):
                await self._child.catalogue.ask("stored")

    async def update(self) -> None:
        counts = sum(each.associated for each in self._sessions), self._files_sent, self._refused
        self._files_sent = self._refused = 0
        try:
            state: State = await self._child.engine.ask("state", self._last_change, *counts)
        except RequestError:  # a daemon that does not answer records nothing either
            return self._set(time.time(), _health(Health.ALARM))
        if state.catalogue_changed:
            self._catalogue_changed.set()
        self._time_quality = _UNSPECIFIED_ACCURACY | _NOT_SYNCHRONISED * (not state.synchronised)
        for name, value in state.settings.items():
            self._model.set(f"{self._device}/RDRE1$SP${name}$setVal", value)
        present = _CONSTANT | _health(state.health) | {"RDRE1$ST$MemUsed": state.used_percent}
        if not self._values:  # the first values are no change, and so no report
            present |= _recording(False, False, 0)
        self._set(time.time(), present, notify=bool(self._values))
        for change in state.changes:
            self._set(change.unix_s, _recording(change.started, change.made, change.fault_number))
            self._last_change = change.number
        return None

    def _set(self, unix_s: float, values: dict[str, int], notify: bool = True) -> None:
        """Give status objects new values and their time. Together they make one report."""
        stamp = TimestampData(datetime.fromtimestamp(unix_s, UTC), self._time_quality)
        with self._model.batch(), self._model.lock:
            for item, value in values.items():
                if self._values.get(item) != value:
                    self._values[item] = value
                    self._model.set(f"{self._device}/{item}$t", stamp, notify=notify)
                    self._model.set(f"{self._device}/{item}$stVal", value, notify=notify)


def _sections(revision: int) -> type[Sections]:
    if revision != 1999:
        return Sections
    from recorder.outputs.mms.revision_1999 import Sections1999  # it alone needs numpy

    return Sections1999


def _health(health: Health) -> dict[str, int]:
    return {"LLN0$ST$Health": health, "LPHD1$ST$PhyHealth": health}


def _recording(started: bool, made: bool, fault_number: int) -> dict[str, int]:
    return {
        "RDRE1$ST$RcdStr": started,
        "RDRE1$ST$RcdMade": made,
        "RDRE1$ST$FltNum": fault_number % 2**31,
    }
