"""Joins the sequence of events to the daemon. No failure of it may stop the recording."""

import logging
from collections.abc import Callable
from typing import Any

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import Change
from recorder.soe.collector import Collector
from recorder.soe.query import Stamps
from recorder.soe.writer import SoeWriter
from recorder.sources.bus.network import Network
from recorder.timing.clock import Clock

log = logging.getLogger(__name__)

_ALARM_S = 3600.0


class SequenceOfEvents:
    def __init__(self, settings: Settings, writer: SoeWriter, clock: Clock, alarms: Alarms) -> None:
        self.writer, self._clock, self._alarms = writer, clock, alarms
        self._collector = Collector()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._collector.configure(settings.sources, settings.soe.chatter, settings.soe.enabled)
        self.writer.settings, self.writer.stamps = settings.soe, Stamps.of(settings)

    def feed(self, block: Block) -> None:
        self._guarded(self._collector.feed, block)

    def end(self, source: str) -> None:
        self._guarded(self._collector.end, source)

    def hear(self, live: LiveStream, change: Change) -> None:
        self._guarded(self._collector.hear, live, change)

    def step(self, network: Network) -> None:
        """Pass on what the last blocks have brought, and what has fallen silent."""
        self._guarded(self._collector.tick, network.elapsed_ns)
        if not network.capture:
            self._guarded(self._collector.watch_host, self._clock.now_ns(), network.host())
        self._guarded(self.writer.submit, self._collector.take())

    def finish(self) -> None:
        self._guarded(self._collector.finish)
        self._guarded(self.writer.submit, self._collector.take())

    def _guarded(self, call: Callable[..., None], *arguments: Any) -> None:
        try:
            call(*arguments)
        except Exception as error:
            if not self._alarms.stands("soe.failed"):
                log.exception("the sequence of events failed")
                alarm = f"the sequence of events failed ({error!r}), and may have missed a change."
                self._alarms.set("soe.failed", alarm, for_s=_ALARM_S)
