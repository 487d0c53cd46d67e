"""Notifications over MQTT. They wait while the broker is away, and recording never waits.

Each topic has a queue of numbered messages: the catalogue's outbox for `record`, memory for the
others. A message leaves its queue only when the broker has taken it.
"""

import asyncio
import json
import logging
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from paho.mqtt.client import MQTTMessage

from recorder.config.model import Settings
from recorder.config.sections.mqtt import MqttSettings, topic_level
from recorder.core.alarms import Alarms
from recorder.core.tasks import supervised_task
from recorder.outputs.base import Message
from recorder.outputs.mqtt.connection import V5, Connection, Connector, NoConnectionError
from recorder.outputs.mqtt.probe import publish_probe
from recorder.outputs.mqtt.queue import MOST_QUEUED, TopicQueue
from recorder.storage.catalogue.index import Catalogue

log = logging.getLogger(__name__)

#: These topics each have their own place in the order of sending. All others share one.
_OWN_TURN = ("trigger", "record", "status", "group")
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 10.0
#: The outbox is read from its start this often, for rows that the catalogue has repaired.
_REREAD_S = 60.0
_CLOSE_S = 3.0
#: How long an alarm about a lost message or command stands.
_ALARM_S = 3600.0
#: The far end asks again for what it lacks, so only the newest of these messages are kept.
_MOST_PHASORS = 64


def topic_root(settings: Settings) -> str:
    return f"recorder/{settings.address}"


class MqttPublisher:
    """`on_command` is called with each fresh message from the topics that are listened to.

    Those are `command` and `group` as the settings say, and with `far_ends` the group's `phasors`.
    """

    def __init__(
        self,
        settings: MqttSettings,
        root: str,
        alarms: Alarms,
        outbox: Callable[[], Catalogue | None],
        on_command: Callable[[str, bytes], None],
        far_ends: bool = False,
    ) -> None:
        self.settings, self.root = settings, root
        self.connected = False
        self._trouble = "no answer yet"
        self._alarms, self._outbox, self._on_command = alarms, outbox, on_command
        self._queues: dict[str, TopicQueue] = {}
        for name in _OWN_TURN:
            self._queue(name)
        status = self._topic("status")
        self._short_status = TopicQueue(status, "even short messages on", alarms)
        wanted = {"command": settings.commands, "group": settings.group, "phasors": far_ends}
        self._listened = {self._topic(name): name for name, asked in wanted.items() if asked}
        self._subscriptions = [TopicQueue(t, "a subscription to", alarms) for t in self._listened]
        self._connector = Connector(settings, (status, _online(False)), self._on_message)
        self._status: Message | None = None
        self._records_wait, self._reread_s = True, 0.0
        #: The outbox that was last read, and those of its rows that are taken but not yet marked.
        self._read: Catalogue | None = None
        self._unmarked: set[int] = set()
        #: What was last logged of the broker, and last sent in place of a refused status.
        self._described: object = None
        self._shown: object = None
        self._work = asyncio.Event()
        self._closing = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._probes: list[asyncio.Future[Message]] = []

    def open(self) -> None:
        self._task = supervised_task("mqtt", self._keep_connected, self._alarms)

    def _topic(self, name: str) -> str:
        if name == "group":
            return f"recorder-group/{topic_level(self.settings.group or '')}"
        if name == "phasors":
            return f"{self._topic('group')}/phasors"
        return f"{self.root}/{name}"

    def _queue(self, name: str) -> TopicQueue:
        if name not in self._queues:
            self._queues[name] = TopicQueue(self._topic(name), "messages on", self._alarms)
        return self._queues[name]

    def publish(self, topic: str, payload: Message) -> None:
        """Send a message. Of `status` only the newest matters, and `record` is in the outbox."""
        self._work.set()
        if topic == "status":
            self._status = payload
            self._queue(topic).replace(json.dumps(payload).encode())
        elif topic == "record":
            self._queue(topic).has_new = self._records_wait = True
        elif topic == "phasors":
            self._queue(topic).append(json.dumps(payload).encode(), _MOST_PHASORS)
        elif self._queue(topic).append(_encoded(topic, payload)):
            alarm = f"mqtt: over {MOST_QUEUED} `{topic}` messages wait. The oldest are dropped."
            self._alarms.set("mqtt.overflow", alarm, for_s=_ALARM_S)

    async def probe(self) -> Message:
        """Send the doctor's message on this connection, which a second login could end."""
        if not self.connected:
            return {"connected": False, "error": self._trouble}
        answer = asyncio.Future[Message]()
        self._probes.append(answer)
        self._work.set()
        return await answer

    async def close(self, successor: "MqttPublisher | None" = None) -> None:
        """Deliver what waits if that takes only a moment, and pass the rest to the successor."""
        if self._status is None or self._status["online"]:
            self.publish("status", {"online": False})
        self._closing.set()
        self._work.set()
        if self._task:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._task, _CLOSE_S)
        self._alarms.clear("mqtt")
        self._alarms.clear_all("mqtt.")
        for name, queue in self._queues.items():
            if name in ("status", "phasors") or not queue.waiting:
                continue
            if successor and (name != "group" or successor.settings.group == self.settings.group):
                for payload in queue.waiting.values():
                    successor._queue(name).append(payload)
            else:
                alarm = f"mqtt: {len(queue.waiting)} undelivered `{name}` messages are dropped."
                self._alarms.set(f"dropped.mqtt.{name}", alarm, for_s=_ALARM_S)

    async def _keep_connected(self) -> None:
        retry_s = _FIRST_RETRY_S
        where = f"{self.settings.host}:{self.settings.port}"
        while True:
            last_try = self._closing.is_set()
            try:
                connection = await self._connector.connect()
                retry_s = _FIRST_RETRY_S
                try:
                    self._begin(connection, where)
                    await self._serve(connection)
                    await connection.disconnect()
                    return
                finally:
                    self.connected = False
                    connection.abort()
            except NoConnectionError as error:
                self._trouble = str(error)
                self._alarms.set(
                    "mqtt", f"mqtt: no connection to {where} ({error}). Recording goes on."
                )
            if last_try:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), retry_s)
            retry_s = min(retry_s * 2, _LAST_RETRY_S)

    def _begin(self, connection: Connection, where: str) -> None:
        log.info("mqtt: connected to %s", where)
        self._alarms.clear("mqtt")
        self.connected = self._records_wait = True
        connection.ended.add_done_callback(lambda _: self._work.set())
        for subscription in self._subscriptions:
            subscription.replace(b"")
        if self._status is not None:
            self.publish("status", self._status)
        alarm = "mqtt: the broker allows only QoS 0, so a message may be lost unnoticed."
        self._alarms.update("mqtt.qos", None if connection.limits.qos else alarm)
        if self._described != (described := (connection.version, connection.limits.retain)):
            self._described = described
            if connection.version != V5:
                log.warning("mqtt: the broker lacks MQTT 5, so it may refuse a message unnoticed")
            if not connection.limits.retain:
                log.warning("mqtt: the broker retains no messages, so `status` is not retained")

    def _on_message(self, message: MQTTMessage) -> None:
        # A retained message was meant for some earlier time.
        if message.retain or message.topic not in self._listened:
            return
        try:
            self._on_command(self._listened[message.topic], bytes(message.payload))
        except Exception as error:  # one command must not end the connection
            alarm = f"mqtt: a command failed ({type(error).__name__}: {error})"
            self._alarms.set("mqtt.command", alarm, for_s=_ALARM_S)

    async def _serve(self, connection: Connection) -> None:
        """Send until closed. Each turn sends the most urgent thing that waits."""
        while not connection.ended.done():
            queues = [*self._subscriptions, *self._queues.values(), self._short_status]
            self._work.clear()
            for queue in queues:
                if queue.has_new:
                    queue.has_new = False
                    queue.refusals.try_oldest()
                if queue.refusals.due_in_s() <= 0:
                    queue.refusals.begin_round()
                    self._records_wait |= queue is self._queues["record"]
            if (
                await self._send_urgent(connection)
                or await self._send_records(connection)
                or await self._send_others(connection)
                or await self._send_status(connection)
                or self._work.is_set()
            ):
                continue
            if self._closing.is_set():
                return
            due_s = min(queue.refusals.due_in_s() for queue in queues)
            with suppress(TimeoutError):
                async with asyncio.timeout(min(due_s, self._reread_s - time.monotonic())):
                    await self._work.wait()
        raise connection.ended.result()

    async def _send_urgent(self, connection: Connection) -> bool:
        """Offer one packet of each queue that goes before records, and say if there was any."""
        if probes := [each for each in self._probes if not each.done()]:
            self._probes, answer = [], await publish_probe(connection, self.root)
            for each in probes:
                if not each.done():
                    each.set_result(answer)
        urgent = [*self._subscriptions, self._queues["group"], self._queues["trigger"]]
        sent = [await self._send_next(connection, queue) for queue in urgent]
        # At the end, `online: false` comes last.
        return any(sent) or (not self._closing.is_set() and await self._send_status(connection))

    async def _send_others(self, connection: Connection) -> bool:
        """Offer one message of each topic that goes after records, such as `summary`."""
        queues = [queue for name, queue in self._queues.items() if name not in _OWN_TURN]
        return any([await self._send_next(connection, queue) for queue in queues])

    async def _send_status(self, connection: Connection) -> bool:
        """Offer the status. If it is refused, at least `online` is not to be left wrong."""
        status, short = self._queues["status"], self._short_status
        if await self._send_next(connection, status):
            return True
        if not status.refusals and short.refusals:
            short.waiting.clear()
            short.refusals.begin_round()
        elif status.refusals and self._status:
            shown = (connection, self._status["online"])
            if shown != self._shown:
                self._shown = shown
                short.replace(_online(self._status["online"]))
        return await self._send_next(connection, short)

    async def _send_next(self, connection: Connection, queue: TopicQueue) -> bool:
        """Offer the next packet that waits in memory, and return whether there was one."""
        if connection.ended.done():
            raise connection.ended.result()
        if (item := queue.next_waiting()) is None:
            queue.refusals.end_round()
            return False
        number, payload = item
        if queue in self._subscriptions:
            send = partial(connection.subscribe, queue.topic)
        else:
            retain = queue.topic == self._queues["status"].topic
            send = partial(connection.publish, queue.topic, payload, retain)
        if await queue.offer(number, len(payload), send):
            if queue.waiting.get(number) is payload:
                del queue.waiting[number]
            elif number in queue.waiting:  # it was renewed meanwhile
                queue.refusals.after = 0
        return True

    async def _send_records(self, connection: Connection) -> bool:
        """Offer the outbox's next few, and return whether there were any."""
        queue, outbox = self._queues["record"], self._outbox()
        if outbox is not self._read:
            self._read, self._unmarked, self._reread_s = outbox, set(), 0.0
            queue.refusals.begin_round()
        if time.monotonic() >= self._reread_s:
            self._records_wait, self._reread_s = True, time.monotonic() + _REREAD_S
            if not queue.refusals:
                queue.refusals.begin_round()
        wanted, self._records_wait = self._records_wait, False
        if outbox is None or not wanted:
            return False
        rows = []
        with suppress(sqlite3.Error):  # the catalogue has an alarm of its own
            if rows := await asyncio.to_thread(outbox.unannounced, queue.refusals.after):
                self._records_wait = True
            else:
                queue.refusals.end_round()
        if queue.has_new and queue.refusals:  # it came during the read, and the oldest goes first
            self._records_wait = True
            return True
        try:
            for number, message in rows:
                if number <= queue.refusals.after:
                    continue
                await self._send_urgent(connection)
                payload = json.dumps(message).encode()
                send = partial(connection.publish, queue.topic, payload)
                if number in self._unmarked:
                    queue.refusals.taken(number)
                elif await queue.offer(number, len(payload), send):
                    self._unmarked.add(number)
        finally:
            with suppress(sqlite3.Error):
                if self._unmarked:
                    await asyncio.to_thread(outbox.set_announced, sorted(self._unmarked))
                    self._unmarked.clear()
        return self._records_wait


def _encoded(topic: str, payload: Message) -> bytes:
    """The sequence of events is sent as a bare list of its rows."""
    return json.dumps(payload["rows"] if topic == "soe" else payload).encode()


def _online(online: bool) -> bytes:
    return json.dumps({"online": online}).encode()
