"""The `mqtt:` output."""

import logging
import time
from collections import deque
from math import inf
from typing import TYPE_CHECKING, Self

from recorder.config.sections.mqtt import MqttSettings
from recorder.outputs.base import Message, Output, OutputContext
from recorder.outputs.mqtt.client import MqttPublisher, topic_root
from recorder.outputs.mqtt.commands import parse_command
from recorder.outputs.mqtt.tls import tls_context

if TYPE_CHECKING:
    from recorder.outputs.far_end.exchange import Exchange

log = logging.getLogger(__name__)

_WARN_EVERY_S = 0.5


def _has_far_ends(context: OutputContext) -> bool:
    return any(line.far_end for line in context.settings().lines.values())


class MqttOutput(Output[MqttSettings]):
    reads_outbox = True

    def __init__(self, name: str, settings: MqttSettings, context: OutputContext) -> None:
        super().__init__(name, settings, context)
        root = topic_root(context.settings())
        self._far_ends = _has_far_ends(context)
        self._client = MqttPublisher(
            settings, root, context.alarms, context.catalogue, self._apply, self._far_ends
        )
        self._exchange: Exchange | None = None
        self._origin, self._warned_s = root.partition("/")[2], -inf
        #: The ids of the latest events that other recorders of the group began.
        self._from_group: deque[str | None] = deque(maxlen=1000)

    @classmethod
    def check(cls, settings: MqttSettings) -> None:
        tls_context(settings)

    async def open(self) -> None:
        self._client.open()
        if self._far_ends and not self._exchange:
            from recorder.outputs.far_end.exchange import Exchange

            self._exchange = Exchange(self.context, self._tell_group)

    def handle(self, topic: str, message: Message) -> None:
        self._client.publish("record" if topic == "catalogue" else topic, message)
        if topic == "record" and self._exchange:
            self._exchange.take_record(message)
        # What the group started is not passed on, so nothing can echo.
        if topic == "trigger" and self.settings.group and message["id"] not in self._from_group:
            self._client.publish("group", {"command": "trigger", "origin": self._origin} | message)

    def change(self, settings: MqttSettings) -> bool:
        new = (settings, topic_root(self.context.settings()), _has_far_ends(self.context))
        return new == (self.settings, self._client.root, self._far_ends)

    async def drain(self) -> None:
        if self._exchange:
            await self._exchange.drain()

    async def close(self, successor: Self | None) -> None:
        if successor:
            successor._from_group = self._from_group
        if self._exchange and successor and successor._far_ends:
            successor._exchange, self._exchange.send = self._exchange, successor._tell_group
        elif self._exchange:
            self._exchange.close()
        await self._client.close(successor._client if successor else None)

    async def probe(self) -> Message:
        return await self._client.probe()

    def status(self) -> Message:
        return {"mqtt": "connected" if self._client.connected else "not connected"}

    def _tell_group(self, message: Message) -> bool:
        if self._client.connected:
            self._client.publish("phasors", message)
        return self._client.connected

    def _apply(self, topic: str, payload: bytes) -> None:
        if topic == "phasors" and self._exchange:
            self._exchange.take_message(payload)
            return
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
