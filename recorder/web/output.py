"""The `web:` output: the daemon's answers to the web server's questions."""

import asyncio
import logging
import socket
import sqlite3
from typing import Any

from recorder.config.place import Place
from recorder.config.sections.web import WebSettings
from recorder.core import SECOND
from recorder.core.block import Block
from recorder.outputs.base import Command
from recorder.outputs.child.link import RequestError
from recorder.outputs.child.listener import listen
from recorder.outputs.child.output import ChildProcessOutput
from recorder.storage.catalogue.index import Query
from recorder.web.listener import require_extra, tls_context
from recorder.web.live.triggers import TriggerStates

log = logging.getLogger(__name__)

_CYCLES = 6
_TREND_NS = 2 * SECOND


class WebOutput(ChildProcessOutput[WebSettings]):
    server = "recorder.web.station:serve"

    @classmethod
    def check(cls, settings: WebSettings) -> None:
        require_extra()
        tls_context(settings)

    def listen(self) -> socket.socket:
        listener = listen(self.settings.listen, "the page", "Change `web.listen`.")
        log.info("the web page is at %s", self.settings.url)
        if not (self.settings.cert_file or self.settings.listen.host.is_loopback):
            log.warning("web: without `cert_file`, the token crosses the network unencrypted")
        return listener

    async def answer(self, question: str, *arguments: Any) -> object:
        match question:
            case "status":
                return self.context.status(), self._triggers()
            case "place":  # the other settings may hold secrets
                settings = self.context.settings()
                return Place.model_construct(
                    **{k: getattr(settings, k) for k in Place.model_fields}
                )
            case "blocks":
                return self._blocks(*arguments)
            case "trigger":
                try:
                    return self.context.trigger("manual", Command("web page"))
                except ValueError as error:
                    raise RequestError(409, f"The recorder refused: {error}.") from None
        return await asyncio.to_thread(self._look_up, question, *arguments)

    def _triggers(self) -> TriggerStates:
        context, settings = self.context, self.context.settings()
        triggers = settings.engine_triggers()
        return TriggerStates(triggers, context.readings(), context.pickups(), settings.frequency)

    def _blocks(self, source: str) -> list[Block]:
        latest, frequency_hz = self.context.latest, self.context.settings().frequency
        blocks = latest(round(_CYCLES * SECOND / frequency_hz)).get(source, [])
        return latest(_TREND_NS)[source] if blocks and not blocks[-1].stream.waveform else blocks

    def _look_up(self, question: str, *arguments: Any) -> object:
        if (catalogue := self.context.catalogue()) is None:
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
        try:
            return None if text is None else self.context.settings().typed_time(text).timestamp()
        except ValueError as error:
            raise RequestError(400, f"The query: {error}") from None
