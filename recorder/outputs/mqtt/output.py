"""The `mqtt:` output."""

import logging
import time
from collections import deque
from math import inf
from typing import Self

from recorder.config.mqtt import MqttSettings
from recorder.outputs.base import Message, Output, OutputContext
from recorder.outputs.mqtt.client import MqttPublisher, topic_root
from recorder.outputs.mqtt.commands import parse_command
from recorder.outputs.mqtt.tls import tls_context

log = logging.getLogger(__name__)

_WARN_EVERY_S = 0.5


class MqttOutput(Output[MqttSettings]):
    reads_outbox = True

    def __init__(self, name: str, settings: MqttSettings, context: OutputContext) -> None:
        super().__init__(name, settings, context)
        root = topic_root(context.settings())
        self._client = MqttPublisher(settings, root, context.alarms, context.catalogue, self._apply)
        self._origin, self._warned_s = root.partition("/")[2], -inf
        #: The ids of the latest events that other recorders of the group began.
        self._from_group: deque[str | None] = deque(maxlen=1000)

    @classmethod
    def check(cls, settings: MqttSettings) -> None:
        tls_context(settings)

    async def open(self) -> None:
        self._client.open()

    def handle(self, topic: str, message: Message) -> None:
        self._client.publish("record" if topic == "catalogue" else topic, message)
        # What the group started is not passed on, so nothing can echo.
        if topic == "trigger" and self.settings.group and message["id"] not in self._from_group:
            self._client.publish("group", {"command": "trigger", "origin": self._origin} | message)

    def change(self, settings: MqttSettings) -> bool:
        return (settings, topic_root(self.context.settings())) == (self.settings, self._client.root)

    async def close(self, successor: Self | None) -> None:
        if successor:
            successor._from_group = self._from_group
        await self._client.close(successor._client if successor else None)

    def status(self) -> Message:
        return {"mqtt": "connected" if self._client.connected else "not connected"}

    def _apply(self, topic: str, payload: bytes) -> None:
        try:
            command = parse_command(payload, from_group=topic == "group")
            if command.origin != self._origin:
                self.context.trigger(topic, command)
                if topic == "group":
                    self._from_group.append(command.event_id)
        except ValueError as error:
            if time.monotonic() - self._warned_s >= _WARN_EVERY_S:
                self._warned_s = time.monotonic()
                log.warning("mqtt: a message on the %s topic is ignored: %s", topic, error)
