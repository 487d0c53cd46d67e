"""Runs a source for every stream that turns up in a capture."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

from recorder.core import MILLISECOND
from recorder.core.block import Block
from recorder.offline.scan import ScannedSvSource, goose_name, new_sv_streams, scan_context
from recorder.protocols.c37118.frames import Kind, Run
from recorder.sources.base import Source
from recorder.sources.bus.capture_set import CapturePaths
from recorder.sources.bus.network import CaptureNetwork
from recorder.sources.goose.settings import GooseSettings
from recorder.sources.goose.source import GooseSource
from recorder.sources.pmu import PmuSettings, PmuSource
from recorder.sources.pmu.capture import CaptureLink
from recorder.timing.clock import SystemClock
from recorder.timing.scale import TimeScale

#: A stream's source, and how many streams that source had before it. The same in every reading.
StreamKey = tuple[str, int]

_MOST_KEPT = 128
_CLOCK_STEP_NS = 5 * MILLISECOND


def _continues(before: Block, block: Block) -> bool:
    """Say whether two blocks belong in one file. A PMU's frames keep their stamps over a step."""
    if before.stream is not block.stream:
        return False
    if block.stream.waveform or before.grid is None:
        return True
    return abs(block.time(0) - before.grid.time(block.index)) < _CLOCK_STEP_NS


class CaptureStreams:
    """One reading of a capture, from start to end."""

    def __init__(
        self,
        capture: CapturePaths,
        scale: TimeScale,
        frequency_hz: float | None,
        sv_rate_hz: int | None,
    ) -> None:
        self.network = CaptureNetwork(capture, scale)
        self.sources: dict[object, Source[Any]] = {}
        self._sv_rate_hz, self._pmu_link = sv_rate_hz, CaptureLink.of(self.network)
        #: For each IDCODE, the configuration frames that a source yet to come may need.
        self._configurations: dict[int, deque[tuple[str, Run]]] = {}
        self.context = scan_context(self.network, SystemClock(scale), frequency_hz)

    def batches(self, progress: Callable[[float], None]) -> Iterator[list[tuple[StreamKey, Block]]]:
        """Yield the blocks of each batch."""
        newest: dict[str, tuple[Block, int]] = {}

        def keyed(block: Block) -> tuple[StreamKey, Block]:
            before, count = newest.get(block.stream.source, (None, 0))
            count += before is None or not _continues(before, block)
            newest[block.stream.source] = block, count
            return (block.stream.source, count), block

        with closing(self.network):
            while not self.network.exhausted:
                self.network.poll()
                progress(self.network.file.progress)
                port = self.network.port("")
                for key, _, settings in new_sv_streams(port, self.sources, self._sv_rate_hz):
                    name = self._name(settings.sv_id)
                    self.sources[key] = ScannedSvSource(name, settings, self.context)
                self._add_goose_sources()
                self._add_pmu_sources()
                yield [keyed(block) for source in self.sources.values() for block in source.poll()]
            yield [keyed(block) for source in self.sources.values() for block in source.drain()]

    def _add_goose_sources(self) -> None:
        """Start a source for each control block, and another if a test set stands in for it too."""
        port = self.network.port("")
        for reference, appid, simulated in port.goose_seen:
            beside_real = simulated and (reference, appid, False) in port.goose_seen
            if (key := ("goose", reference, appid, beside_real)) not in self.sources:
                settings = GooseSettings.model_construct(
                    interface=(port.name,), gocb_ref=reference, appid=appid, simulated=beside_real
                )
                name = self._name(goose_name(reference) + "_simulated" * beside_real)
                self.sources[key] = GooseSource(name, settings, self.context)

    def _add_pmu_sources(self) -> None:
        """Start a source for each IDCODE and address that sends data."""
        self._pmu_link.read(self.network.elapsed_ns)
        latest = self._pmu_link.latest
        for sender, run in latest:
            if run.kind == Kind.DATA and (run.idcode, sender) not in self.sources:
                settings = PmuSettings.model_construct(type="pmu", idcode=run.idcode)
                source = PmuSource(self._name(f"pmu{run.idcode}"), settings, self.context)
                source.senders.only = sender
                source.mailbox += self._configurations.get(run.idcode, ())
                source.mailbox += [each for each in latest if each[1].idcode == run.idcode]
                self.sources[run.idcode, sender] = source
        for sender, run in latest:
            if run.kind in (Kind.CFG2, Kind.CFG3):
                kept = self._configurations.setdefault(run.idcode, deque(maxlen=_MOST_KEPT))
                kept.append((sender, run))

    def _name(self, wanted: str) -> str:
        base = re.sub(r"[\x00-\x1f]", "_", wanted)[:64] or "stream"
        taken = {source.name for source in self.sources.values()}
        names = (base, *(f"{base}_{n}" for n in range(2, len(taken) + 2)))
        return next(name for name in names if name not in taken)
