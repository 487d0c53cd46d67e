"""Wires the parts together, and does nothing else."""

import asyncio
import logging
import secrets
from collections.abc import Iterable
from contextlib import AsyncExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

from recorder import __version__
from recorder.alarms import Alarms
from recorder.config.model import Settings
from recorder.engine.archive import Archiver
from recorder.engine.block import Block
from recorder.engine.engine import Engine
from recorder.engine.orders import Order, Triggered
from recorder.publish.notifier import Notifier
from recorder.sources import make_source
from recorder.sources.base import Surroundings
from recorder.sources.network import CaptureNetwork, LiveNetwork, Network
from recorder.storage.names import Site
from recorder.storage.store import Store
from recorder.timing.clock import Clock
from recorder.timing.zones import Calendar

log = logging.getLogger(__name__)

#: Work is done a batch at a time, and a recorder loses nothing by deciding this much later.
_POLL_S = 0.06


class Daemon:
    """One run of the recorder. With a `capture`, network sources read that file at full speed."""

    def __init__(
        self, settings: Settings, capture: Path | None = None, clock: Clock | None = None
    ) -> None:
        self._alarms = alarms = Alarms()
        self._clock = clock = clock or settings.clock.make(alarms)
        scale = clock.scale
        self._calendar = Calendar(scale, settings.timezone, settings.timestamps == "local")
        self.notifier = Notifier(settings, alarms)
        self._network: Network = (
            CaptureNetwork(capture, scale) if capture else LiveNetwork(clock, scale, alarms)
        )
        around = Surroundings(
            settings.frequency, self._calendar, clock, self._network, alarms, settings.storage.path
        )
        self._sources = [make_source(name, each, around) for name, each in settings.sources.items()]
        triggers, windows = settings.engine_triggers(), settings.record.windows()
        self._engine = Engine(list(settings.sources), triggers, windows, self._name_event, alarms)
        self._archivers: dict[str, Archiver] = {}
        if archive := settings.archive:
            for name, trend_ns in archive.trends_ns(settings.sources).items():
                self._archivers[name] = Archiver(archive.every, trend_ns, scale, self._name_event)
        site = Site(
            settings.station,
            settings.device,
            settings.company,
            self._calendar,
            settings.storage.eof_marker,
        )
        self.store = Store(settings.storage, site, alarms, self.notifier.stored)
        self._stopping = asyncio.Event()

    def stop(self) -> None:
        """Have `run` finish its open records and return."""
        self._stopping.set()

    async def run(self, duration_ns: int | None = None) -> None:
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._clock.close)
            await self._clock.open()
            stack.callback(self._network.close)
            self._network.open()
            for source in self._sources:
                stack.push_async_callback(source.close)
                await source.open()
            self.notifier.open()
            stack.callback(self.store.release)
            self.store.open()
            reason = "the recorder failed"
            try:
                log.info("recording from %s", ", ".join(source.name for source in self._sources))
                reason = await self._pump(duration_ns)
                for source in self._sources:
                    self._feed(source.drain())
            finally:
                try:
                    for consumer in self._consumers:
                        self._hand_on(consumer.finish(reason))
                finally:
                    await asyncio.to_thread(self.store.close)
                    await self.notifier.close(self.status())

    async def _pump(self, duration_ns: int | None) -> str:
        """Move data until there is a reason to stop, and return that."""
        while True:
            last_round = self._stopping.is_set()
            self._network.poll()
            for source in self._sources:
                self._feed(source.poll())
            for consumer in self._consumers:
                self._hand_on(consumer.tick(self._network.elapsed_ns))
            self.notifier.status(self.status)
            if all(source.exhausted for source in self._sources):
                return "the input ended"
            if last_round or (duration_ns is not None and self._network.elapsed_ns >= duration_ns):
                return "the recorder was stopped"
            await self._pause()

    async def _pause(self) -> None:
        hurried = self._network.hurried or any(source.hurried for source in self._sources)
        # A file can wait for the disk; a wire cannot.
        while hurried and self.store.busy and not self._network.listening:
            await asyncio.sleep(0.002)
        await asyncio.sleep(0 if hurried else _POLL_S)

    @property
    def _consumers(self) -> list[Engine | Archiver]:
        return [self._engine, *self._archivers.values()]

    def _feed(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            self._engine.feed(block)
            if archiver := self._archivers.get(block.stream.source):
                archiver.feed(block)

    def _hand_on(self, orders: Iterable[Order]) -> None:
        for order in orders:
            if isinstance(order, Triggered):
                self.notifier.trigger(order, self._calendar.iso(order.time_ns))
            else:
                self.store.submit([order])

    def _name_event(self, time_ns: int) -> str:
        moment = self._calendar.moment(time_ns, timedelta())
        return f"{moment:%Y%m%dT%H%M%S.%f}Z-{secrets.token_hex(3)}"

    def status(self) -> dict[str, Any]:
        standing = self._engine.standing()
        return {
            "version": __version__,
            "sources": {source.name: source.status() for source in self._sources},
            "interfaces": self._network.status(),
            "triggers": {name: {"true_from_start": found} for name, found in standing.items()},
            "clock": self._network.host().as_json(),
            "storage": self.store.status(),
            "alarms": self._alarms.standing(),
        }
