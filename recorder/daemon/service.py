"""One run of the recorder, from taking its resources to letting them go."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from recorder import __version__
from recorder.config.model import Settings
from recorder.control import ControlServer, socket_path
from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.core.log_queue import queued_outputs
from recorder.daemon.blind import blind_channels, is_ready
from recorder.daemon.pickups import LastPickups
from recorder.daemon.pipeline import Pipeline
from recorder.daemon.reload import Reloader
from recorder.daemon.soe import SequenceOfEvents
from recorder.daemon.systemd import Systemd
from recorder.daemon.time_offsets import TimeOffsets
from recorder.engine.commands import EngineOutput, Triggered
from recorder.outputs.base import Command, Message, OutputContext
from recorder.outputs.notifier import Notifier, check_outputs
from recorder.soe.writer import SoeWriter
from recorder.sources.bus.capture_set import CapturePaths
from recorder.storage.files.names import Site
from recorder.storage.store import Store
from recorder.storage.writer.analyser import FaultAnalyser
from recorder.timing.clock import Clock

log = logging.getLogger(__name__)

#: The loop turns this long after an event is due to end, and at the second pause while overdue.
_AT_END_S, _OVERDUE_S = 0.02, 0.06
_ALARM_LASTS_S = 60


class Daemon:
    """The running recorder. With a `capture`, network sources read that file at full speed."""

    def __init__(
        self, settings: Settings, capture: CapturePaths | None = None, clock: Clock | None = None
    ) -> None:
        self.settings = settings
        self.alarms = Alarms()
        self._clock = clock or settings.clock.make(self.alarms)
        self._site = self._site_of(settings)
        self.pipeline = Pipeline(settings, capture, self._clock, self.alarms)
        self.store = Store(settings.storage, self._site, self.alarms, self._announce_soon)
        self._analyser = FaultAnalyser(settings.lines, bool(capture))
        self.store.events.analyser = self._analyser
        writer = SoeWriter(self.store.folder, self._clock.scale, self.alarms, self._announce_rows)
        self.soe = SequenceOfEvents(settings, writer, self._clock, self.alarms)
        self.pipeline.block_listeners.append(self.soe)
        self.pipeline.engine.listeners.append(self.soe.hear)
        pickups = LastPickups()
        self.pipeline.engine.listeners.append(pickups.hear)
        self.notifier = Notifier(
            OutputContext(
                self.alarms,
                lambda: self.settings,
                lambda: self.store.catalogue_worker.catalogue,
                self._announce_soon,
                self.apply_command,
                self.status,
                self.pipeline.engine.readings,
                self.pipeline.engine.latest,
                self._sample_time,
                lambda: pickups.as_json(self._site.calendar),
            )
        )
        self._time_offsets = TimeOffsets(self.alarms)
        self._systemd = Systemd()
        self._reloader: Reloader | None = None
        self._dropped_lines = self._polled_ns = 0
        self._stopping = False
        self._examination: Any = None

    def follow(self, path: Path, load: Callable[[Path], Settings]) -> Reloader:
        """Reload the settings when their file is saved, or the result's `ask` is called."""
        self._reloader = Reloader(path, load, self.alarms)
        return self._reloader

    def stop(self) -> None:
        """Have `run` finish its open records and return."""
        self._stopping = True
        self._set_lossless(False)

    async def run(self, duration_ns: int | None = None) -> None:
        self._loop = asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.pipeline.close)
            check_outputs(self.settings)
            stack.callback(self.store.release)
            self.store.claim()
            stack.push_async_callback(self._clock.close)
            await self._clock.open()
            await self.pipeline.open()
            control = ControlServer(
                socket_path(self.settings.storage.path, self.settings.storage.socket),
                self._answer,
                self.alarms,
            )
            stack.push_async_callback(control.close)
            await control.open()
            if self._reloader:
                stack.push_async_callback(self._reloader.close)
                await self._reloader.open()
            stack.push_async_callback(self.notifier.close)
            for refusal in (await self._apply_to_outputs()).values():
                raise refusal
            self.store.start()
            self.soe.writer.start()
            reason = "the recorder failed"
            try:
                log.info("recording from %s", ", ".join(self.pipeline.sources))
                self._systemd.tell("READY=1")
                if self._reloader:
                    self._reloader.start(self._change)
                try:
                    reason = await self._record(duration_ns)
                finally:
                    if self._reloader:
                        await self._reloader.stop()
                self.pipeline.drain()
            finally:
                self._systemd.tell("STOPPING=1")
                self._analyser.may_wait = True
                try:
                    self._dispatch(self.pipeline.finish(reason))
                finally:
                    self.soe.finish()
                    await asyncio.to_thread(self.store.close)
                    await asyncio.to_thread(self.soe.writer.close)
                    self._announce_stop()

    async def _record(self, duration_ns: int | None) -> str:
        """Move data until there is a reason to stop, and return that."""
        pipeline, network = self.pipeline, self.pipeline.network
        while True:
            last_round = self._stopping
            self._polled_ns = time.monotonic_ns()
            self._dispatch(pipeline.step())
            self.soe.step(network)
            self._time_offsets.check(pipeline)
            self._watch_log()
            self.notifier.announce_status()
            # A stalled disk is no reason for a restart: that would lose what waits for it.
            if self.store.alive:
                self._systemd.feed_watchdog()
            if pipeline.exhausted:
                self._set_lossless(True)
                return "the input ended"
            if last_round or (duration_ns is not None and network.elapsed_ns >= duration_ns):
                return "the recorder was stopped"
            await self._pause()

    async def _pause(self) -> None:
        pipeline = self.pipeline
        if not pipeline.has_backlog:
            self._set_lossless(False)
            await asyncio.sleep(_pause_s(pipeline))
            return
        # A file can wait for the disk; a wire or a converter cannot.
        files = (source.has_backlog or source.exhausted for source in pipeline.sources.values())
        can_wait = pipeline.network.capture or all(files)
        self._set_lossless(bool(can_wait))
        # A message takes several turns of the loop, and must get out when the wire never lets up.
        await asyncio.sleep(0 if can_wait else 0.005)
        while can_wait and (self.store.busy or self.soe.writer.busy or self._log_is_busy):
            await asyncio.sleep(0.002)

    @property
    def _log_is_busy(self) -> bool:
        return any(output.lossless and output.busy for output in queued_outputs())

    def _set_lossless(self, input_can_wait: bool) -> None:
        for output in queued_outputs():
            output.lossless = input_can_wait and not self._stopping

    def _watch_log(self) -> None:
        if (dropped := sum(output.dropped for output in queued_outputs())) > self._dropped_lines:
            message = "log lines are dropped, because nothing reads the log. Recording goes on."
            self.alarms.set("log", message, for_s=_ALARM_LASTS_S)
        self._dropped_lines = dropped

    async def _change(self, new: Settings, reloader: Reloader) -> None:
        new = reloader.without_fixed(self.settings, new)
        same_order = list(new.sources) == list(self.settings.sources)
        if new == self.settings and same_order and self.notifier.all_open:
            log.info("%s is unchanged", reloader.path)
            return
        check_outputs(new, self.settings)
        if not await self.pipeline.change(new, reloader.is_newest):
            return
        self.settings, self._analyser.lines = new, new.lines
        self._site = self.store.context.site = self._site_of(new)
        self.store.catalogue_worker.settings = new.storage
        self.soe.configure(new)
        if not (refusals := await self._apply_to_outputs()):
            log.info("%s is reloaded", reloader.path)
        for name, error in refusals.items():
            self.alarms.set("config", f"{reloader.path} is reloaded, but for `{name}`. {error}")

    async def _apply_to_outputs(self) -> dict[str, RecorderError]:
        kinds = self.settings.outputs().values()
        self.store.catalogue_worker.has_broker = any(kind.reads_outbox for kind in kinds)
        upload = self.settings.upload
        self.store.catalogue_worker.upload_kinds = upload.kinds if upload else ()
        return await self.notifier.apply_settings()

    def _announce_soon(self, topic: str, message: Message) -> None:
        """Pass a message from any thread to the outputs."""
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self.notifier.announce, topic, message)

    def _announce_rows(self, rows: list[Message]) -> None:
        self._announce_soon("soe", {"rows": rows})

    def _announce_stop(self) -> None:
        status = self.status()
        for name, counts in (status["sources"] | status["interfaces"]).items():
            log.info("%s: %s", name, ", ".join(f"{key} {value}" for key, value in counts.items()))
        self.notifier.announce("status", {"online": False} | status)

    def _site_of(self, settings: Settings) -> Site:
        names = (settings.station, settings.device, settings.company)
        lines = {name: line.own_channels for name, line in settings.lines.items()}
        return Site(
            *names, settings.calendar(self._clock.scale), settings.storage.eof_marker, lines
        )

    def _dispatch(self, outputs: Iterable[EngineOutput]) -> None:
        """Announce the triggers, and give the rest to the storage."""
        commands = []
        for each in outputs:
            if isinstance(each, Triggered):
                causes = [cause.as_json() for cause in each.causes]
                self.notifier.announce("trigger", self._identity(each) | {"causes": causes})
            else:
                commands.append(each)
        self.store.submit(commands)

    def _sample_time(self, name: str) -> int | None:
        source, block = self.pipeline.sources.get(name), self.pipeline.engine.newest().get(name)
        if block is None or source is None or source.plays_back or self.pipeline.network.capture:
            return None
        return self._clock.scale.to_unix(block.time(-1)) + time.monotonic_ns() - self._polled_ns

    def _identity(self, event: Triggered) -> Message:
        return {"id": event.event_id, "time": self._site.calendar.iso(event.time_ns)}

    def apply_command(self, kind: str, command: Command) -> dict[str, Any]:
        """Trigger on a `manual`, `command` or `group` request. Raise ValueError if it is stale."""
        time_ns = None if command.unix_ns is None else self._clock.scale.from_unix(command.unix_ns)
        event = self.pipeline.engine.command(kind, command.origin, time_ns, command.event_id)
        return self._identity(event)

    def _answer(self, request: str) -> dict[str, Any]:
        if request == "trigger":
            return self.apply_command("manual", Command("recorder trigger"))
        if request == "status":
            return {"online": True} | self.status()
        if request in ("facts", "probe"):
            from recorder.daemon.examination import Examination

            config = self._reloader.path if self._reloader else None
            self._examination = self._examination or Examination(
                self.pipeline, self.alarms, self.notifier, config
            )
            return dict(self._examination.answer(request, self.settings, self.status()))
        raise ValueError("this daemon does not know that request")

    def status(self) -> dict[str, Any]:
        engine, network = self.pipeline.engine, self.pipeline.network
        at_start, blind = (
            engine.true_at_start(),
            blind_channels(self.pipeline, self.settings, self.alarms),
        )
        (sources, silent), storage = self.pipeline.running.statuses(), self.store.status()
        return {
            "version": __version__,
            "station": self.settings.station,
            "device": self.settings.device,
            "ready": is_ready(self.pipeline, self.settings, self.alarms, storage, silent, blind),
            "silent": silent,
            "sources": sources,
            "interfaces": network.status(),
            "triggers": {n: {"true_from_start": at_start[n], "blind": blind[n]} for n in blind},
            "clock": network.host().as_json(),
            "storage": storage,
            "soe": self.soe.writer.status(),
            "delivery": self.notifier.status(),
            "outbox": self.store.catalogue_worker.outbox_waits(),
            "log": {"dropped": sum(output.dropped for output in queued_outputs())},
            "alarms": self.alarms.messages(),
        }


def _pause_s(pipeline: Pipeline) -> float:
    usual_s = min((source.pause_s for source in pipeline.sources.values()), default=_OVERDUE_S)
    usual_s = min(usual_s, pipeline.network.longest_pause_s)
    if (ends_in_ns := pipeline.engine.ends_in_ns) is None:
        return usual_s
    return min(ends_in_ns / SECOND + _AT_END_S, usual_s) if ends_in_ns >= 0 else _OVERDUE_S
