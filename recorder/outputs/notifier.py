"""Every message goes to the log, and to the broker if there is one; files go to the uploader."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.core.tasks import supervised_task
from recorder.engine.commands import Triggered
from recorder.outputs.mqtt.commands import Command, parse_command
from recorder.outputs.upload.uploader import Backlog, Uploader

if TYPE_CHECKING:
    from recorder.outputs.mqtt.client import MqttPublisher

log = logging.getLogger(__name__)

Message = dict[str, Any]

_LOOK_S = 0.5
#: Counters change all the time, so on their account alone the status is sent only this often.
_REFRESH_S = 10.0
_UPLOAD_FAREWELL_S = 10.0
_ALARM_S = 60.0


class Index(Backlog, Protocol):
    """What delivery needs of the catalogue."""

    def unannounced(self, after: int) -> list[tuple[int, Message]]: ...

    def set_announced(self, numbers: Iterable[int]) -> None: ...


class Notifier:
    """`apply_command` takes a topic's name and its command, and raises ValueError to refuse."""

    def __init__(
        self,
        alarms: Alarms,
        index: Callable[[], Index | None],
        apply_command: Callable[[str, Command], object],
    ) -> None:
        #: Each is called with the topic and the message.
        self.listeners: list[Callable[[str, Message], None]] = []
        self._alarms, self._index, self._apply_command = alarms, index, apply_command
        self._mqtt: MqttPublisher | None = None
        self._uploader: Uploader | None = None
        self._leaving: set[asyncio.Task[None]] = set()
        self._looked_s = self._sent_s = self._refused_s = -_REFRESH_S
        self._state: object = None

    def prepare(self, settings: Settings) -> Callable[[], None]:
        """Check that the settings can be used, and return what puts them into force."""
        self._loop = asyncio.get_running_loop()
        mqtt, uploader = (
            self._mqtt if settings.mqtt else None,
            self._uploader if settings.upload else None,
        )
        if settings.mqtt:
            from recorder.outputs.mqtt.client import MqttPublisher, topic_root  # slow to import

            root = topic_root(settings.station, settings.device)
            if mqtt is None or (mqtt.settings, mqtt.root) != (settings.mqtt, root):
                mqtt = MqttPublisher(settings.mqtt, root, self._alarms, self._index, self._heard)
        if settings.upload and (uploader is None or uploader.settings != settings.upload):
            uploader = Uploader(settings.upload, self._alarms, self._index)
        return lambda: self._change_to(mqtt, uploader)

    def _change_to(self, mqtt: "MqttPublisher | None", uploader: Uploader | None) -> None:
        if uploader is not self._uploader:
            if self._uploader:
                self._uploader.close(0)
            self._uploader = uploader
            if uploader:
                uploader.open()
        if mqtt is self._mqtt:
            return
        old, self._mqtt, self._state = self._mqtt, mqtt, None

        earlier = set(self._leaving)

        async def hand_over() -> None:
            await asyncio.gather(*earlier)
            if old:
                old.publish("status", {"online": False})
                await old.close()
            if mqtt:
                mqtt.open()

        self._leaving.add(task := supervised_task("the change of broker", hand_over, self._alarms))
        task.add_done_callback(self._leaving.discard)

    def trigger(self, event: Triggered, iso_time: str) -> None:
        message = {"id": event.event_id, "time": iso_time}
        self._announce("trigger", message | {"causes": [cause.as_json() for cause in event.causes]})
        # What the group started is not passed on, so nothing can echo.
        if self._mqtt and self._mqtt.settings.group and event.causes[0].condition != "group":
            origin = self._mqtt.root.partition("/")[2]
            self._mqtt.publish("group", {"command": "trigger", "origin": origin} | message)

    def stored(self, topic: str, message: Message) -> None:
        """Announce a `record`, a `summary`, or that the `catalogue` is there. Any thread may."""
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._announce, topic, message)

    def status(self, read: Callable[[], Message]) -> None:
        """Send the status if it has changed. Call this as often as you like."""
        now_s = time.monotonic()
        if not (self.listeners or self._mqtt) or now_s - self._looked_s < _LOOK_S:
            return
        self._looked_s, status = now_s, read()
        state = (
            [source["state"] for source in status["sources"].values()],
            status["clock"]["synchronised"],
            status["storage"]["records"],
            status["triggers"],
            status["alarms"],
        )
        if state != self._state or now_s - self._sent_s >= _REFRESH_S:
            self._state, self._sent_s = state, now_s
            self._tell("status", {"online": True} | status)

    def delivery(self) -> Message:
        return {
            "mqtt": self._mqtt and ("connected" if self._mqtt.connected else "not connected"),
            "uploaded": self._uploader and self._uploader.uploaded,
        }

    async def close(self, status: Message) -> None:
        for name, counts in (status["sources"] | status["interfaces"]).items():
            log.info("%s: %s", name, ", ".join(f"{key} {value}" for key, value in counts.items()))
        self._tell("status", {"online": False} | status)
        await asyncio.gather(*self._leaving)
        if self._uploader:
            await asyncio.to_thread(self._uploader.close, _UPLOAD_FAREWELL_S)
        if self._mqtt:
            await self._mqtt.close()

    def _heard(self, topic: str, payload: bytes) -> None:
        try:
            command = parse_command(payload, from_group=topic == "group")
            if self._mqtt and command.origin != self._mqtt.root.partition("/")[2]:
                self._apply_command(topic, command)
        except ValueError as error:
            if time.monotonic() - self._refused_s >= _LOOK_S:
                self._refused_s = time.monotonic()
                log.warning("mqtt: a message on the %s topic is ignored: %s", topic, error)

    def _announce(self, topic: str, message: Message) -> None:
        if message:
            log.info("%s %s", topic, json.dumps(message, ensure_ascii=False))
        if self._uploader:
            self._uploader.wake()
        self._tell(topic, message)

    def _tell(self, topic: str, message: Message) -> None:
        if self._mqtt:
            self._mqtt.publish(topic, message)
        for listener in self.listeners if message else ():
            try:
                listener(topic, message)
            except Exception as error:  # the caller is the loop that records
                alarm = f"a `{topic}` message was not passed on ({type(error).__name__}: {error})"
                self._alarms.set("listener", alarm, for_s=_ALARM_S)
