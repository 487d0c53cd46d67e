"""Notifications over MQTT. They queue while the broker is away, and recording never waits."""

import asyncio
import json
import logging
import re
import ssl
from collections import deque
from contextlib import suppress
from typing import Any

import aiomqtt

from recorder.alarms import Alarms
from recorder.config.mqtt import MqttSettings
from recorder.errors import UsageError

log = logging.getLogger(__name__)

MOST_QUEUED = 10_000
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 10.0
_TIMEOUT_S = 5.0
_FAREWELL_S = 3.0
# Levels and wildcards, and the characters for which a broker may drop the connection.
_NOT_IN_A_LEVEL = re.compile("[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def topic_root(station: str, device: str) -> str:
    return "/".join(["recorder", *(_NOT_IN_A_LEVEL.sub("_", name) for name in (station, device))])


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


class MqttPublisher:
    def __init__(self, settings: MqttSettings, station: str, device: str, alarms: Alarms) -> None:
        self._settings, self._alarms = settings, alarms
        self._root = topic_root(station, device)
        self._tls = tls_context(settings)
        self._queue: deque[tuple[str, str]] = deque(maxlen=MOST_QUEUED)
        self._status: str | None = None
        self._status_sent: str | None = None
        self._work = asyncio.Event()
        self._closing = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def open(self) -> None:
        self._task = asyncio.create_task(self._keep_connected())

    def publish(self, topic: str, payload: dict[str, Any]) -> None:
        """Send a message. Of `status`, which is retained, only the newest matters."""
        text = json.dumps(payload, ensure_ascii=False)
        if topic == "status":
            self._status = text
        else:
            self._queue.append((topic, text))
        self._work.set()

    async def close(self) -> None:
        """Deliver what is queued if that takes only a moment, and disconnect."""
        self._closing.set()
        self._work.set()
        if self._task:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._task, _FAREWELL_S)
        if self._queue:
            log.warning(
                "mqtt: %d messages were not delivered; they are in the log", len(self._queue)
            )

    async def _keep_connected(self) -> None:
        settings, retry_s = self._settings, _FIRST_RETRY_S
        where = f"{settings.host}:{settings.port}"
        while True:
            last_try = self._closing.is_set()
            try:
                async with self._client() as client:
                    log.info("mqtt: connected to %s", where)
                    self._alarms.clear("mqtt")
                    retry_s, self._status_sent = _FIRST_RETRY_S, None
                    await self._serve(client)
                    return
            except aiomqtt.MqttError as error:
                self._alarms.set(
                    "mqtt", f"mqtt: no connection to {where} ({error}). Recording goes on."
                )
            if last_try:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), retry_s)
            retry_s = min(retry_s * 2, _LAST_RETRY_S)

    def _client(self) -> aiomqtt.Client:
        username, password = self._settings.login
        quiet = logging.getLogger(f"{__name__}.client")
        quiet.disabled = True  # the alarm says it once; the client would at every attempt
        return aiomqtt.Client(
            self._settings.host,
            self._settings.port,
            username=username,
            password=password,
            tls_context=self._tls,
            will=aiomqtt.Will(f"{self._root}/status", '{"online": false}', qos=1, retain=True),
            timeout=_TIMEOUT_S,
            keepalive=20,
            logger=quiet,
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
        async for _ in client.messages:
            pass

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            self._work.clear()
            if self._queue:
                topic, text = message = self._queue[0]
                await client.publish(f"{self._root}/{topic}", text, qos=1)
                if self._queue[0] is message:
                    self._queue.popleft()
            elif (status := self._status) != self._status_sent:
                await client.publish(f"{self._root}/status", status, qos=1, retain=True)
                self._status_sent = status
            elif self._closing.is_set():
                return
            else:
                await self._work.wait()
