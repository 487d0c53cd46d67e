"""Where each block goes: to the engine, the archive and the transforms of its source."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Protocol

from recorder.config.model import Settings
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.archive import Archiver
from recorder.engine.commands import EngineOutput
from recorder.engine.engine import Engine
from recorder.engine.events.settings import Windows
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
    """`transform` gives a block to the named computed source, and returns that source's blocks."""

    def __init__(
        self,
        settings: Settings,
        scale: TimeScale,
        alarms: Alarms,
        transform: Callable[[str, Block], list[Block]],
    ) -> None:
        self._scale, self._transform = scale, transform
        self.engine = Engine(
            list(settings.sources),
            settings.engine_triggers(),
            _windows(settings),
            self._name_event,
            alarms,
            settings.engine_derived(),
            scale.to_unix,
        )
        self.listeners: list[BlockListener] = []
        self._derived = DerivedChannels()
        self._archivers: dict[str, Archiver] = {}
        self._archived: dict[str, tuple[int, int | None]] = {}
        self._outputs: list[EngineOutput] = []
        self._connect(settings)

    def reconfigure(self, settings: Settings, ended: Sequence[str]) -> None:
        triggers, derived = settings.engine_triggers(), settings.engine_derived()
        self.engine.reconfigure(
            list(settings.sources), triggers, _windows(settings), ended, derived
        )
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

    def feed(self, blocks: Iterable[Block]) -> None:
        inputs: list[tuple[str, Block]] = []
        for block in blocks:
            source = block.stream.source
            for listener in self.listeners:
                listener.feed(block)
            self.engine.feed(block)
            if archiver := self._archivers.get(source):
                archiver.feed(block)
            if derived := self._derived.feed(block):
                self.feed(derived)
            inputs += [(name, block) for name in self._computed.get(source, ())]
        # One stage for all streams, then the next: its code stays in the processor's cache.
        for name, is_last, made in [(n, b.last, self._transform(n, b)) for n, b in inputs]:
            self.feed(made)
            if is_last and not made:
                self._end(name)

    def _end(self, name: str) -> None:
        """End a computed stream whose input's last block completed none of its own."""
        self.engine.end(name)
        for listener in self.listeners:
            listener.end(name)
        if archiver := self._archivers.get(name):
            self._outputs += archiver.finish("the input ended")

    def tick(self, now_ns: int) -> list[EngineOutput]:
        outputs, self._outputs = self._outputs + self.engine.tick(now_ns), []
        return outputs + [each for a in self._archivers.values() for each in a.tick(now_ns)]

    def finish(self, reason: str) -> list[EngineOutput]:
        outputs = self._outputs + self.engine.finish(reason)
        return outputs + [each for a in self._archivers.values() for each in a.finish(reason)]

    def _name_event(self, time_ns: int) -> str:
        moment = Calendar(self._scale).moment(time_ns, timedelta())
        return f"{moment:%Y%m%dT%H%M%S.%f}Z-{secrets.token_hex(4)}"


def _windows(settings: Settings) -> Windows:
    mqtt = settings.mqtt
    reach_ns = mqtt.max_delay if mqtt and (mqtt.group or mqtt.commands) else 0
    return replace(settings.record.windows(), reach_ns=reach_ns)
