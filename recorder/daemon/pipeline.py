"""The sources and the router of their blocks. The settings can change while it runs."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from recorder.config.model import Settings
from recorder.core import MILLISECOND, SECOND
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError, UsageError
from recorder.daemon.overload import Overload
from recorder.daemon.replacement import Replacement
from recorder.daemon.routing import Router
from recorder.daemon.running import NoAnswerError, RunningSources, close_all, open_all
from recorder.engine.commands import EngineOutput
from recorder.sources import make_source
from recorder.sources.base import Source, SourceContext
from recorder.sources.bus.capture_set import CapturePaths
from recorder.sources.bus.network import CaptureNetwork, LiveNetwork, Network
from recorder.sources.computed import ComputedSource
from recorder.timing.clock import Clock

log = logging.getLogger(__name__)

#: A change waits for open records for as long as one may last, and this much more.
_EXTRA_WAIT_NS = 30 * SECOND
_LOOK_S = 0.02
_LEAD_NS = 200 * MILLISECOND
_UNRELATED_NS = 10 * SECOND


class Pipeline:
    def __init__(
        self, settings: Settings, capture: CapturePaths | None, clock: Clock, alarms: Alarms
    ) -> None:
        self.network: Network = (
            CaptureNetwork(capture, clock.scale)
            if capture
            else LiveNetwork(clock, alarms, settings.overload.buffer)
        )
        self._overload = Overload(settings, clock, alarms)
        self.running = RunningSources(alarms)
        self._router = Router(settings, clock.scale, alarms, self.running.feed)
        self.engine, self.block_listeners = self._router.engine, self._router.listeners
        self.block_listeners.append(self._overload)
        self._settings, self._clock, self._alarms = settings, clock, alarms

    @property
    def sources(self) -> dict[str, Source[Any]]:
        return self.running.by_name

    async def open(self) -> None:
        """Open the sources. Those that lack a device are waited for, if any other can work."""
        for name in self._settings.sources:
            self.sources[name] = self._make(name, self._settings)
        self.network.open(wait=True)
        absent = self.network.absent
        errors = await open_all(self.sources.values())
        others_work = any(s not in errors and self._can_go_on(s) for s in self.sources.values())
        for error in (*absent.values(), *errors.values()) if not others_work else ():
            if not isinstance(error, NoAnswerError):
                raise error
        for error in errors.values():
            if isinstance(error, UsageError) or not isinstance(error, RecorderError):
                raise error
        for source, error in errors.items():
            await self.running.wait_for_device(source, error)

    def _can_go_on(self, source: Source[Any]) -> bool:
        """Say whether an open source has an input of its own that does not end, as a file does."""
        if self.network.capture or source.finite or isinstance(source, ComputedSource):
            return False
        return not source.interfaces or any(n not in self.network.absent for n in source.interfaces)

    async def close(self) -> None:
        await self.running.close()
        self.network.close()

    def step(self) -> list[EngineOutput]:
        """Poll the sources, route their blocks, and return what the engine makes of them."""
        self._overload.poll(self.network)
        # One stage for all sources, then the next: its code stays in the processor's cache.
        self._router.feed([block for source in self._due() for block in self.running.poll(source)])
        return self._overload.finished(self._router.tick(self.network.elapsed_ns))

    def drain(self) -> None:
        for name in self._settings.inputs_first():
            self._router.feed(self.running.drain(self.sources[name]))

    def finish(self, reason: str) -> list[EngineOutput]:
        return self._overload.finished(self._router.finish(reason))

    @property
    def exhausted(self) -> bool:
        return all(source.exhausted for source in self.sources.values())

    @property
    def has_backlog(self) -> bool:
        return self.network.has_backlog or any(source.has_backlog for source in self._due())

    def _due(self) -> list[Source[Any]]:
        """Leave out the files and pipes that have run ahead of a slower input of the same time."""
        stated = {s: at for s in self.sources.values() if (at := s.stated_ns) is not None}
        ahead = {
            source
            for source, at in stated.items()
            if source.can_wait and any(_LEAD_NS < at - t < _UNRELATED_NS for t in stated.values())
        }
        return [source for source in self.sources.values() if source not in ahead]

    async def change(self, new: Settings, wanted: Callable[[], bool] | None = None) -> bool:
        """Take on new settings, or raise and keep the old. Unchanged sources are not touched.

        With `wanted`, no source is closed during a record, so `step` must go on being called.
        If `wanted` turns false during that wait, nothing changes and the result is False.
        """
        old = self._settings
        same = {
            n
            for n, each in old.sources.items()
            if new.sources.get(n) == each and new.frequency == old.frequency
        }
        leaving = [name for name in old.sources if name not in same]
        coming = [name for name in new.sources if name not in same]
        replacement = Replacement(coming, lambda name: self._make(name, new))
        deadline_ns = self.network.elapsed_ns + old.record.windows().max_ns + _EXTRA_WAIT_NS

        def must_wait() -> bool:
            return self.network.elapsed_ns < deadline_ns and any(map(self._in_record, leaving))

        withdrawn: list[Source[Any]] = []
        try:
            holders = await replacement.open_beside(list(self.sources.values()), leaving)
            while wanted and must_wait():
                log.info("the change to %s waits for the open record", ", ".join(leaving))
                await replacement.close_live()
                while wanted() and must_wait():
                    await asyncio.sleep(_LOOK_S)
                if not wanted():
                    return False
                holders = await replacement.open_beside(list(self.sources.values()), leaving)
            if holders:
                withdrawn = [self._withdraw(name) for name in holders]
                await close_all(withdrawn)
                await replacement.open_rest()
        except Exception:
            await close_all(replacement.opened.values())
            replacement.opened = {}
            for source in withdrawn:
                log.warning("%s was closed for the attempt, and is opened again", source.name)
                await self.running.reopen(source)
            raise
        else:
            # Nothing is awaited here, so that no step sees half of the change.
            for name in replacement.opened.keys() & leaving:
                replacement.opened[name].take_over(self.sources[name])
            replaced = {name: self._withdraw(name) for name in leaving}
            sources = self.sources | replacement.opened
            self.running.by_name = {name: sources[name] for name in new.sources}
            self._settings, replacement.opened = new, replaced
            self._router.reconfigure(new, leaving)
            self._overload.configure(new, self.network)
            return True
        finally:
            await close_all(replacement.opened.values())
            self.network.close_unused()

    def _in_record(self, name: str) -> bool:
        return self.engine.ends_in_ns is not None or self.engine.under_way(name)

    def _make(self, name: str, settings: Settings) -> Source[Any]:
        context = SourceContext(
            settings.frequency,
            settings.calendar(self._clock.scale),
            self._clock,
            self.network,
            self._alarms,
            settings.storage.path,
            self.engine.under_way,
        )
        return make_source(name, settings.sources[name], context)

    def _withdraw(self, name: str) -> Source[Any]:
        self._router.feed(self.running.drain(self.sources[name]))
        return self.running.withdraw(name)
