"""Runs a source for every stream that turns up in a capture."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recorder.alarms import Alarms
from recorder.engine.block import Block
from recorder.protocols.sv import StreamHeader
from recorder.sources.base import Source, Surroundings
from recorder.sources.network import CaptureNetwork
from recorder.sources.sv import SvSettings, SvSource
from recorder.timing.clock import SystemClock
from recorder.timing.zones import Calendar

#: A stream's source, and how many streams that source had before it. The same in every reading.
StreamKey = tuple[str, int]


@dataclass(frozen=True)
class Hints:
    """What the user has said that the capture might not."""

    frequency_hz: float | None
    sv_rate_hz: int | None


class CaptureStreams:
    """One reading of a capture, from start to end."""

    def __init__(self, capture: Path, hints: Hints, calendar: Calendar) -> None:
        self.network = CaptureNetwork(capture, calendar.scale)
        self.sources: dict[object, Source[Any]] = {}
        self._hints = hints
        self._around = Surroundings(
            hints.frequency_hz or 0, calendar, SystemClock(calendar.scale), self.network, Alarms()
        )

    def batches(self, progress: Callable[[float], None]) -> Iterator[list[tuple[StreamKey, Block]]]:
        """Yield the blocks of each batch."""
        seen: dict[str, list[object]] = {}

        def keyed(block: Block) -> tuple[StreamKey, Block]:
            streams = seen.setdefault(block.stream.source, [])
            if not streams or streams[-1] is not block.stream:
                streams.append(block.stream)
            return (block.stream.source, len(streams)), block

        try:
            while not self.network.exhausted:
                self.network.poll()
                progress(self.network.file.progress)
                for header in self.network.tap("").heard:
                    self._meet_sv(header)
                yield [keyed(block) for source in self.sources.values() for block in source.poll()]
            yield [keyed(block) for source in self.sources.values() for block in source.drain()]
        finally:
            self.network.close()

    def _meet_sv(self, header: StreamHeader) -> None:
        identity = (header.sv_id, header.appid, header.simulated)
        if identity not in self.sources and header.data_bytes >= 4:
            settings = SvSettings.model_construct(
                type="sv",
                interface=("",),
                sv_id=header.sv_id,
                appid=header.appid,
                simulated=header.simulated,
                rate=self._hints.sv_rate_hz,
            )
            self.sources[identity] = SvSource(self._name(header.sv_id), settings, self._around)

    def _name(self, wanted: str) -> str:
        base = re.sub(r"[\x00-\x1f]", "_", wanted)[:64] or "stream"
        taken = {source.name for source in self.sources.values()}
        names = (base, *(f"{base}_{n}" for n in range(2, len(taken) + 2)))
        return next(name for name in names if name not in taken)
