"""Keeps the web server running in a process of its own, and answers its questions.

In this process its work would take turns with ingest at the interpreter's lock, and its clients
would draw on the same memory and file descriptors.
"""

import asyncio
import codecs
import logging
import os
import pickle
import socket
import sqlite3
import sys
from contextlib import ExitStack, suppress
from datetime import UTC
from typing import TYPE_CHECKING, Any

from recorder.config.web import WebSettings
from recorder.core import SECOND
from recorder.core.block import Block
from recorder.core.tasks import supervised_task
from recorder.outputs.mqtt.commands import Command
from recorder.storage.catalogue.index import Query
from recorder.timing.zones import typed_time
from recorder.web import link
from recorder.web.link import RequestError
from recorder.web.listener import listen, require_extra, tls_context

if TYPE_CHECKING:
    from recorder.daemon.service import Daemon

log = logging.getLogger(__name__)

_CYCLES = 6
_TREND_NS = 2 * SECOND
_RESTART_S = 2.0
_FAREWELL_S = 0.1


class Web:
    """Neither `open` nor `close` waits for long, so both may be called while recording."""

    def __init__(self, settings: WebSettings, daemon: "Daemon") -> None:
        require_extra()
        tls_context(settings)
        self.settings, self._daemon = settings, daemon
        self._listener: socket.socket | None = None
        self._task: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._listener = port = listen(self.settings.listen, "Change `web.listen`.")
        self._task = supervised_task("web", lambda: self._keep_running(port), self._daemon.alarms)
        log.info("the web page is at %s", self.settings.url)
        if not (self.settings.cert_file or self.settings.listen.host.is_loopback):
            log.warning("web: without `cert_file`, the token crosses the network unencrypted")

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        if self._listener:
            self._listener.close()
        self._daemon.alarms.clear("web")

    async def _keep_running(self, listener: socket.socket) -> None:
        while True:
            try:
                ending = f"ended with status {await self._run_server(listener)}"
            except OSError as error:
                ending = f"cannot start ({error.strerror})"
            self._daemon.alarms.set("web", f"web: the server {ending}. It is being started again.")
            await asyncio.sleep(_RESTART_S)

    async def _run_server(self, listener: socket.socket) -> int:
        with ExitStack() as stack:
            # The catalogue has a link of its own, so that a stalled disk leaves the page live.
            pairs = [[stack.enter_context(end) for end in socket.socketpair()] for _ in range(2)]
            numbers = [listener.fileno(), *(theirs.fileno() for _, theirs in pairs)]
            # Its log goes through ours, which never waits for a reader.
            our_log, its_log = map(stack.enter_context, socket.socketpair())
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "recorder.web.process"),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.DEVNULL,
                stderr=its_log.fileno(),
                pass_fds=numbers,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # Ctrl+C is for the daemon
            )
            assert process.stdin is not None
            process.stdin.write(pickle.dumps((self.settings, self._daemon.store.root, numbers)))
            answering = [asyncio.create_task(link.answer(ours, self._reply)) for ours, _ in pairs]
            its_log.close()
            copying = asyncio.create_task(_copy_log(our_log))
            ending = asyncio.create_task(process.wait())
            try:
                # A server whose questions go unanswered is started again too.
                await asyncio.wait([ending, *answering], return_when=asyncio.FIRST_COMPLETED)
            finally:
                process.stdin.close()  # its sign to end
                for task in answering:
                    task.cancel()
                await asyncio.wait(answering)
                with suppress(TimeoutError):
                    await asyncio.wait_for(process.wait(), _FAREWELL_S)
                with suppress(ProcessLookupError):
                    process.kill()
                await ending
                with suppress(TimeoutError):
                    await asyncio.wait_for(copying, _FAREWELL_S)
            for task in answering:
                if not task.cancelled():
                    task.result()
            return ending.result()

    async def _reply(self, question: str, *arguments: Any) -> object:
        daemon = self._daemon
        match question:
            case "ready":
                daemon.alarms.clear("web")
                return None
            case "status":
                return daemon.status(), daemon.pipeline.engine.readings()
            case "blocks":
                return self._blocks(*arguments)
            case "trigger":
                try:
                    return daemon.apply_command("manual", Command("web page"))
                except ValueError as error:
                    raise RequestError(409, f"The recorder refused: {error}.") from None
        return await asyncio.to_thread(self._look_up, question, *arguments)

    def _blocks(self, source: str) -> list[Block]:
        latest = self._daemon.pipeline.engine.latest
        blocks = latest(round(_CYCLES * SECOND / self._daemon.settings.frequency)).get(source, [])
        return latest(_TREND_NS)[source] if blocks and not blocks[-1].stream.waveform else blocks

    def _look_up(self, question: str, *arguments: Any) -> object:
        if (catalogue := self._daemon.store.catalogue_worker.catalogue) is None:
            raise RequestError(503, "The catalogue is not open yet. Try again, and see the alarms.")
        try:
            if question == "record":
                return catalogue.get(*arguments)
            start, end, *rest = arguments
            return catalogue.find(Query(self._unix_s(start), self._unix_s(end), *rest))
        except UnicodeError:
            raise RequestError(400, "The query is not UTF-8. Percent-encode it.") from None
        except sqlite3.Error as error:
            raise RequestError(
                503, f"The catalogue cannot be read ({error}). See the alarms."
            ) from None

    def _unix_s(self, text: str | None) -> float | None:
        """Read a time. One without an offset is taken as the files are stamped."""
        settings = self._daemon.settings
        if text is None:
            return None
        try:
            zone = settings.timezone if settings.timestamps == "local" else UTC
            return typed_time(text, zone).timestamp()
        except ValueError as error:
            raise RequestError(400, f"The query: {error}") from None


async def _copy_log(source: socket.socket) -> None:
    source.setblocking(False)
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    while data := await asyncio.get_running_loop().sock_recv(source, 2**16):
        print(decoder.decode(data), end="", file=sys.stderr)
