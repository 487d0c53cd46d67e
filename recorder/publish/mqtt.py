"""Notifications over MQTT. They wait while the broker is away, and recording never waits."""

import asyncio
import json
import logging
import re
import sqlite3
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import aiomqtt

from recorder.alarms import Alarms
from recorder.config.mqtt import MqttSettings
from recorder.errors import UsageError

log = logging.getLogger(__name__)

Message = dict[str, Any]

MOST_QUEUED = 10_000
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 10.0
_TIMEOUT_S = 5.0
_FAREWELL_S = 3.0
# Levels and wildcards, and the characters for which a broker may drop the connection.
_NOT_IN_A_LEVEL = re.compile("[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def topic_root(station: str, device: str) -> str:
    return f"recorder/{_level(station)}/{_level(device)}"


def _level(name: str) -> str:
    return _NOT_IN_A_LEVEL.sub("_", name)


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    """Return a context that checks the broker's certificate and name."""
    if not settings.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise UsageError(
            f"mqtt: cannot load the certificates ({error.strerror}). `ca_file`, `cert_file` and "
            "`key_file` must be readable PEM files, the key without a passphrase."
        ) from None
    return context


class Outbox(Protocol):
    """The `record` messages that no broker has taken yet, numbered in order. Both calls block."""

    def unannounced(self, after: int) -> list[tuple[int, Message]]: ...

    def mark_announced(self, through: int) -> None: ...


class MqttPublisher:
    """`obey` is called with each fresh message from the command and group topics."""

    def __init__(
        self,
        settings: MqttSettings,
        root: str,
        alarms: Alarms,
        outbox: Callable[[], Outbox | None],
        obey: Callable[[str, bytes], None],
    ) -> None:
        self.settings, self.root = settings, root
        self.connected = False
        self._alarms, self._outbox, self._obey = alarms, outbox, obey
        self._tls = tls_context(settings)
        self._topics = {name: f"{root}/{name}" for name in ("trigger", "summary", "command")}
        self._topics["group"] = f"recorder-group/{_level(settings.group or '')}"
        self._queue: deque[tuple[str, str]] = deque(maxlen=MOST_QUEUED)
        self._status: str | None = None
        self._status_sent: str | None = None
        self._records_wait = True
        self._sent: tuple[Outbox, int] | None = None
        self._work = asyncio.Event()
        self._closing = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def open(self) -> None:
        self._task = asyncio.create_task(self._keep_connected())

    def publish(self, topic: str, payload: Message) -> None:
        """Send a message. Of `status` only the newest matters, and `record` is in the outbox."""
        if topic == "status":
            self._status = json.dumps(payload)
        elif topic in self._topics:
            self._queue.append((self._topics[topic], json.dumps(payload)))
        else:
            self._records_wait = True
        self._work.set()

    async def close(self) -> None:
        """Deliver what is waiting if that takes only a moment, and disconnect."""
        self._closing.set()
        self._work.set()
        if self._task:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._task, _FAREWELL_S)
        self._alarms.clear("mqtt")

    async def _keep_connected(self) -> None:
        settings, retry_s = self.settings, _FIRST_RETRY_S
        where = f"{settings.host}:{settings.port}"
        while True:
            last_try = self._closing.is_set()
            try:
                async with self._client() as client:
                    log.info("mqtt: connected to %s", where)
                    self._alarms.clear("mqtt")
                    retry_s, self._status_sent = _FIRST_RETRY_S, None
                    self.connected = self._records_wait = True
                    await self._serve(client)
                    return
            except aiomqtt.MqttError as error:
                self.connected = False
                self._alarms.set(
                    "mqtt", f"mqtt: no connection to {where} ({error}). Recording goes on."
                )
            if last_try:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), retry_s)
            retry_s = min(retry_s * 2, _LAST_RETRY_S)

    def _client(self) -> aiomqtt.Client:
        username, password = self.settings.login
        quiet = logging.getLogger(f"{__name__}.client")
        quiet.disabled = True  # the alarm says it once; the client would at every attempt
        return aiomqtt.Client(
            self.settings.host,
            self.settings.port,
            username=username,
            password=password,
            tls_context=self._tls,
            will=aiomqtt.Will(f"{self.root}/status", '{"online": false}', qos=1, retain=True),
            timeout=_TIMEOUT_S,
            keepalive=20,
            logger=quiet,
            max_queued_incoming_messages=1000,
        )

    async def _serve(self, client: aiomqtt.Client) -> None:
        """Send until closed. Reading is what notices at once that the broker has gone."""
        tasks = [asyncio.create_task(job) for job in (self._send(client), self._listen(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, client: aiomqtt.Client) -> None:
        wanted = {"command": self.settings.commands, "group": self.settings.group}
        names = {self._topics[name]: name for name, asked in wanted.items() if asked}
        for topic in names:
            await client.subscribe(topic, qos=1)
        async for message in client.messages:
            # A retained message was meant for some earlier time.
            if not message.retain and message.topic.value in names:
                self._obey(names[message.topic.value], bytes(message.payload))

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            self._work.clear()
            await self._send_queued(client, summaries=not self._records_wait)
            if self._records_wait:
                await self._send_records(client)
            elif (status := self._status) != self._status_sent:
                await client.publish(f"{self.root}/status", status, qos=1, retain=True)
                self._status_sent = status
            elif self._closing.is_set():
                return
            else:
                await self._work.wait()

    async def _send_queued(self, client: aiomqtt.Client, summaries: bool) -> None:
        while self._queue and (summaries or self._queue[0][0] != self._topics["summary"]):
            topic, text = message = self._queue[0]
            await client.publish(topic, text, qos=1)
            if self._queue[0] is message:
                self._queue.popleft()

    async def _send_records(self, client: aiomqtt.Client) -> None:
        """Send the outbox's next few, each only once the broker has taken the one before."""
        self._records_wait = False
        if (outbox := self._outbox()) is None:
            return
        after = self._sent[1] if self._sent and self._sent[0] is outbox else 0
        # The catalogue's keeper raises the alarm, and says when it is back.
        with suppress(sqlite3.Error):
            for number, message in await asyncio.to_thread(outbox.unannounced, after):
                self._records_wait = True
                await self._send_queued(client, summaries=False)
                await client.publish(f"{self.root}/record", json.dumps(message), qos=1)
                self._sent = (outbox, number)
            if self._records_wait and self._sent:
                await asyncio.to_thread(outbox.mark_announced, self._sent[1])
