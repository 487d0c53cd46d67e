"""Where each block goes: to the engine, the archive and the transforms of its source."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Protocol

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.archive import Archiver
from recorder.engine.commands import EngineOutput
from recorder.engine.engine import Engine
from recorder.engine.setup import Setup
from recorder.engine.transforms.derived import DerivedChannels
from recorder.engine.transforms.trend import Trend
from recorder.engine.triggers.stream_triggers import PRIMING_NS
from recorder.timing.scale import TimeScale
from recorder.timing.zones import Calendar


class BlockListener(Protocol):
    def feed(self, block: Block) -> None:
        """Take any block, before the engine has it."""

    def end(self, source: str) -> None:
        """Take a source's newest block for its last."""


class Router:
    """`transform` gives each named computed source its input's blocks, and returns theirs."""

    def __init__(
        self,
        settings: Settings,
        scale: TimeScale,
        alarms: Alarms,
        transform: Callable[[Mapping[str, list[Block]]], list[Block]],
    ) -> None:
        self._scale, self._transform = scale, transform
        self.engine = Engine(_setup(settings, scale), self._name_event, alarms)
        self.listeners: list[BlockListener] = []
        self._derived = DerivedChannels()
        self._archivers: dict[str, Archiver] = {}
        self._archived: dict[str, tuple[int, int | None]] = {}
        self._outputs: list[EngineOutput] = []
        self._connect(settings)

    def reconfigure(self, settings: Settings, ended: Sequence[str]) -> None:
        self.engine.reconfigure(_setup(settings, self._scale), ended)
        self._connect(settings)

    def _connect(self, settings: Settings) -> None:
        self._derived.configure(settings.engine_derived(), self.engine.latest(PRIMING_NS))
        self._computed: dict[str, list[str]] = {}
        for name, of in settings.computed_from().items():
            self._computed.setdefault(of, []).append(name)
        archive, before = settings.archive, self._archived
        trends_ns = archive.trends_ns(settings.sources) if archive else {}
        self._archived = {name: (archive.every, ns) for name, ns in trends_ns.items() if archive}
        for name in before:
            if before[name] != self._archived.get(name):
                self._outputs += self._archivers.pop(name).finish("the configuration changed")
        for name in [name for name in self._archived if name not in self._archivers]:
            self._archivers[name] = self._archiver(*self._archived[name])

    def _archiver(self, every_ns: int, trend_ns: int | None) -> Archiver:
        def trend(first: Block) -> Trend | None:
            return (
                Trend(first, trend_ns, self._scale) if trend_ns and first.stream.waveform else None
            )

        return Archiver(every_ns, trend, self._scale, self._name_event)

    def feed(self, blocks: Sequence[Block]) -> None:
        inputs: dict[str, list[Block]] = {}
        self.engine.screen(blocks)
        for block in blocks:
            self._deliver(block)
            for derived in self._derived.feed(block):
                self._deliver(derived)
            for name in self._computed.get(block.stream.source, ()):
                inputs.setdefault(name, []).append(block)
        if inputs:
            self.feed(self._transform(inputs))

    def _deliver(self, block: Block) -> None:
        """A block without rows only ends its stream: see `TransformRunner`."""
        source = block.stream.source
        archiver = self._archivers.get(source)
        if len(block):
            for listener in self.listeners:
                listener.feed(block)
            self.engine.feed(block)
            if archiver:
                archiver.feed(block)
        else:
            for listener in self.listeners:
                listener.end(source)
            self.engine.end(source)
            self._outputs += archiver.finish("the input ended") if archiver else []

    def tick(self, now_ns: int) -> list[EngineOutput]:
        outputs, self._outputs = self._outputs + self.engine.tick(now_ns), []
        return outputs + [each for a in self._archivers.values() for each in a.tick(now_ns)]

    def finish(self, reason: str) -> list[EngineOutput]:
        outputs = self._outputs + self.engine.finish(reason)
        return outputs + [each for a in self._archivers.values() for each in a.finish(reason)]

    def _name_event(self, time_ns: int) -> str:
        moment = Calendar(self._scale).moment(time_ns, timedelta())
        return f"{moment:%Y%m%dT%H%M%S.%f}Z-{secrets.token_hex(4)}"


def _setup(settings: Settings, scale: TimeScale) -> Setup:
    mqtt = settings.mqtt
    reach_ns = mqtt.max_delay if mqtt and (mqtt.group or mqtt.commands) else 0
    windows = replace(settings.record.windows(), reach_ns=reach_ns)
    triggers, derived = settings.engine_triggers(), settings.engine_derived()
    return Setup(list(settings.sources), triggers, windows, derived, scale.to_unix)
