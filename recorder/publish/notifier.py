"""Every message goes to the log, and to the broker if there is one."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from typing import Any

from recorder.alarms import Alarms
from recorder.config.model import Settings
from recorder.engine.orders import Triggered

log = logging.getLogger(__name__)

Message = dict[str, Any]

_LOOK_S = 0.5
#: Counters change all the time, so on their account alone the status is sent only this often.
_REFRESH_S = 10.0


class Notifier:
    def __init__(self, settings: Settings, alarms: Alarms) -> None:
        #: Each is called with the topic and the message.
        self.listeners: list[Callable[[str, Message], None]] = []
        self._mqtt = None
        if settings.mqtt:
            from recorder.publish.mqtt import MqttPublisher  # slow to import

            self._mqtt = MqttPublisher(settings.mqtt, settings.station, settings.device, alarms)
            self.listeners.append(self._mqtt.publish)
        self._looked_s = self._sent_s = -_REFRESH_S
        self._gist: object = None

    def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        if self._mqtt:
            self._mqtt.open()

    def trigger(self, event: Triggered, iso_time: str) -> None:
        causes = [cause.as_json() for cause in event.causes]
        self._announce("trigger", {"id": event.event_id, "time": iso_time, "causes": causes})

    def stored(self, topic: str, message: Message) -> None:
        """Announce a finished file. Any thread may call this."""
        if topic != "catalogue":
            self._loop.call_soon_threadsafe(self._announce, topic, message)

    def status(self, read: Callable[[], Message]) -> None:
        """Send the status if it has changed. Call this as often as you like."""
        now_s = time.monotonic()
        if not self.listeners or now_s - self._looked_s < _LOOK_S:
            return
        self._looked_s, status = now_s, read()
        states = [source["state"] for source in status["sources"].values()]
        gist = (
            states,
            status["clock"]["synchronised"],
            status["triggers"],
            status["alarms"],
            status["storage"]["records"],
        )
        if gist != self._gist or now_s - self._sent_s >= _REFRESH_S:
            self._gist, self._sent_s = gist, now_s
            self._tell("status", {"online": True} | status)

    async def close(self, status: Message) -> None:
        for name, counts in (status["sources"] | status["interfaces"]).items():
            log.info("%s: %s", name, ", ".join(f"{key} {value}" for key, value in counts.items()))
        self._tell("status", {"online": False} | status)
        if self._mqtt:
            await self._mqtt.close()

    def _announce(self, topic: str, message: Message) -> None:
        log.info("%s %s", topic, json.dumps(message, ensure_ascii=False))
        self._tell(topic, message)

    def _tell(self, topic: str, message: Message) -> None:
        for listener in self.listeners:
            listener(topic, message)
