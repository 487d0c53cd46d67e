"""The running outputs. Every message goes to the log and to each; one that raises is an alarm."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from recorder.config.model import Settings
from recorder.core.errors import RecorderError
from recorder.outputs.base import Message, Output, OutputContext

log = logging.getLogger(__name__)

_CHECK_STATUS_S = 0.5
#: Counters change all the time, so a status in which nothing else is new is sent only this often.
_REFRESH_S = 10.0
#: An output that takes longer than this to open, or to drain and close, is taken to hang.
_TIMEOUT_S = 15.0
_ALARM_S = 60.0


def check_outputs(new: Settings, running: Settings | None = None) -> None:
    """Raise `RecorderError` if a new or changed section cannot work. This has no side effects."""
    for name, kind in new.outputs().items():
        if getattr(new, name) != getattr(running, name, None):
            kind.check(getattr(new, name))


class Notifier:
    def __init__(self, context: OutputContext) -> None:
        #: Each is called with the topic and the message.
        self.listeners: list[Callable[[str, Message], None]] = []
        self._context = context
        self._open: dict[str, Output[Any]] = {}
        #: The messages for each output that is being opened.
        self._held: dict[str, list[tuple[str, Message]]] = {}
        self._changing: asyncio.Future[Any] | None = None
        self._checked_s = self._sent_s = -_REFRESH_S
        self._state: object = None

    @property
    def all_open(self) -> bool:
        return self._open.keys() == self._context.settings().outputs().keys()

    def output(self, name: str) -> Output[Any] | None:
        return self._open.get(name)

    async def apply_settings(self) -> dict[str, RecorderError]:
        """Open, replace and close outputs as the settings say. Return those that refuse to open."""
        settings = self._context.settings()
        kinds, changes = settings.outputs(), {}
        for name in self._open | kinds:
            with self._guard(name):
                old, section = self._open.get(name), getattr(settings, name)
                if not (old and section and old.change(section)):
                    self._held[name] = []
                    changes[name] = self._replace(name, kinds.get(name), section)
        self._changing = asyncio.gather(*changes.values())
        # Shielded, so that a stop during a reload leaves no output half closed.
        errors = await asyncio.shield(self._changing)
        return {name: error for name, error in zip(changes, errors, strict=True) if error}

    async def _replace(self, name: str, kind: Any, section: Any) -> RecorderError | None:
        self._context.alarms.clear(key := f"output.{name}.open")
        new = None
        try:
            try:
                new = kind(name, section, self._context) if kind else None
            finally:
                if old := self._open.pop(name, None):
                    await self._close(old, new)
            if new:
                await asyncio.wait_for(new.open(), _TIMEOUT_S)
                self._open[name], self._state = new, None
                for topic, message in self._held[name]:
                    self._deliver(new, topic, message)
        except Exception as error:
            if new:
                await self._close(new, None)
            if isinstance(error, RecorderError):
                return error
            self._context.alarms.set(key, f"{name} cannot be opened ({error!r}). Reload to retry.")
        finally:
            del self._held[name]
        return None

    async def close(self) -> None:
        async def stop(output: Output[Any]) -> None:
            with self._guard(output.name):
                await asyncio.wait_for(output.drain(), _TIMEOUT_S)
            await self._close(output, None)

        if self._changing:
            await self._changing
        await asyncio.gather(*map(stop, self._open.values()))

    async def _close(self, output: Output[Any], successor: Output[Any] | None) -> None:
        with self._guard(output.name):
            await asyncio.wait_for(output.close(successor), _TIMEOUT_S)

    def announce(self, topic: str, message: Message) -> None:
        if message and topic not in ("status", "soe"):
            log.info("%s %s", topic, json.dumps(message, ensure_ascii=False))
        for name in self._open | self._held:
            if name in self._held:
                self._held[name].append((topic, message))
            else:
                self._deliver(self._open[name], topic, message)
        for listener in self.listeners if message else ():
            with self._guard("listener"):
                listener(topic, message)

    def _deliver(self, output: Output[Any], topic: str, message: Message) -> None:
        with self._guard(output.name):
            if topic != "status" or output.wants_status:
                output.handle(topic, message)

    def announce_status(self) -> None:
        """Send the status if it has changed. This may be called at any rate."""
        now_s = time.monotonic()
        wanted = self.listeners or any(each.wants_status for each in self._open.values())
        if not wanted or now_s - self._checked_s < _CHECK_STATUS_S:
            return
        self._checked_s, status = now_s, self._context.status()
        state = (
            [source["state"] for source in status["sources"].values()],
            status["clock"]["synchronised"],
            status["storage"]["records"],
            status["ready"],
            status["triggers"],
            status["alarms"],
        )
        if state != self._state or now_s - self._sent_s >= _REFRESH_S:
            self._state, self._sent_s = state, now_s
            self.announce("status", {"online": True} | status)

    def status(self) -> Message:
        found: Message = {"mqtt": None, "uploaded": None}  # these two are always in the status
        for output in self._open.values():
            with self._guard(output.name):
                found |= output.status()
        return found

    @contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._context.alarms.stands(key := f"output.{name}"):
                log.exception("the output %s failed", name)
                alarm = f"{name} failed ({error!r}), and may have missed a message."
                self._context.alarms.set(key, alarm, for_s=_ALARM_S)
