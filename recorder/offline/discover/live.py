"""Listens to a network with the recorder's own sources, one for each stream that turns up."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from recorder.comtrade.cycles import FREQUENCY_OF_RATE
from recorder.config.scl import matching
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.offline.discover.findings import Findings, FoundStream, Level
from recorder.offline.discover.levels import Sampler, nominal
from recorder.offline.discover.pmus import Pmus
from recorder.offline.scan import ScannedSvSource, goose_name, new_sv_streams, scan_context
from recorder.protocols.scl.model import GooseBlock, Substation, SvBlock
from recorder.protocols.sv.frame import StreamHeader
from recorder.protocols.sv.samples import CONF_REV, SYNCH
from recorder.sources.base import SourceContext
from recorder.sources.bus.capture_set import CapturePaths
from recorder.sources.bus.network import CaptureNetwork, LiveNetwork, Network
from recorder.sources.bus.port import BusPort
from recorder.sources.goose.settings import GooseSettings
from recorder.sources.goose.source import GooseSource
from recorder.sources.sv.settings import SvSettings
from recorder.timing.clock import SystemClock
from recorder.timing.scale import installed_time_scale

#: An SCL file, and what it describes.
Labels = tuple[Path, Substation]

_POLL_S = 0.05
_SYNCH = {0: "none", 2: "global"}
_NO_LABELS = Substation(None, None, None, (), ())


def from_interface(interface: str, duration_ns: int, labels: Labels | None) -> Findings:
    """Listen for so long, or until Ctrl-C. Nothing is sent."""
    clock = SystemClock(installed_time_scale())
    network = LiveNetwork(clock, Alarms())
    finder = _StreamFinder(network, interface, clock, labels)
    with closing(network):
        network.open()
        with suppress(KeyboardInterrupt):
            while network.elapsed_ns < duration_ns:
                time.sleep(0 if network.has_backlog else _POLL_S)
                finder.step()
        findings = finder.findings(interface)
        if dropped := network.status()[interface]["dropped"]:
            findings.warnings.append(f"this host dropped {dropped} frames, which count as lost.")
    findings.interface = interface
    return findings


def from_capture(
    paths: CapturePaths, labels: Labels | None, progress: Callable[[float], None]
) -> Findings:
    clock = SystemClock(installed_time_scale())
    network = CaptureNetwork(paths, clock.scale)
    finder = _StreamFinder(network, "", clock, labels)
    with closing(network):
        while not network.exhausted:
            finder.step()
            progress(network.file.progress)
        return finder.findings(network.file.name)


class _StreamFinder:
    def __init__(
        self, network: Network, interface: str, clock: SystemClock, labels: Labels | None
    ) -> None:
        self._network, self._port = network, network.port(interface)
        self._scl = labels[0] if labels else None
        self._substation = labels[1] if labels else _NO_LABELS
        self._context = scan_context(network, clock, self._substation.frequency_hz)
        self._sv: dict[tuple[str, int, bool], _SvStream] = {}
        self._goose: dict[tuple[str, int], _GooseStream] = {}
        self._pmus = Pmus(self._context) if network.capture else None

    def step(self) -> None:
        self._network.poll()
        port, station = self._port, self._substation
        for key, header, settings in new_sv_streams(port, self._sv):
            blocks = matching(station.sampled_values, header.sv_id, header.appid)
            self._sv[key] = _SvStream(header, settings, blocks, port, self._context)
        for reference, appid, _ in port.goose_seen:
            if (reference, appid) not in self._goose:
                controls = matching(station.goose, reference, appid)
                stream = _GooseStream(reference, appid, controls, port, self._context)
                self._goose[reference, appid] = stream
        for each in self._streams:
            each.poll()
        if self._pmus:
            self._pmus.poll()

    @property
    def _streams(self) -> "list[_SvStream | _GooseStream]":
        return [
            *map(self._sv.__getitem__, sorted(self._sv)),
            *map(self._goose.__getitem__, sorted(self._goose)),
        ]

    def findings(self, origin: str) -> Findings:
        findings = Findings(origin, [], station=self._substation.name)
        for each in self._streams:
            found = each.found(findings.warnings)
            if not found.identity.strip():
                findings.warnings.append(f"a {found.type} stream with no name is left out.")
                continue
            if each.labelled:
                found.scl, found.listed = self._scl, False
            elif self._scl:
                why = each.unfit or "is not described there"
                unused = f'{self._scl.name} is not used for "{found.identity}"'
                findings.warnings.append(f"{unused}, which {why}.")
            findings.streams.append(found)
        uses = Counter(
            (f.type, f.identity, f.simulated and f.type == "sv") for f in findings.streams
        )
        for f in findings.streams:
            shared = len(matching(self._substation.sampled_values, f.identity, None)) > 1
            if uses[f.type, f.identity, f.simulated and f.type == "sv"] > 1 or (f.scl and shared):
                f.keys["appid"] = f.appid
        if malformed := self._port.status()["malformed"]:
            findings.warnings.append(
                f"{malformed} malformed frames were skipped: {self._port.fault}."
            )
        stated_hz = self._pmus.add_to(findings) if self._pmus else None
        measured = Counter(nominal(found.frequency_hz) for found in findings.streams)
        candidates = [
            *(hertz for hertz, _ in measured.most_common()),
            stated_hz,
            self._substation.frequency_hz,
            *(FREQUENCY_OF_RATE.get(found.rate_hz or 0) for found in findings.streams),
        ]
        findings.frequency_hz = next(filter(None, candidates), None)
        return findings


class _SvStream:
    def __init__(
        self,
        header: StreamHeader,
        settings: SvSettings,
        blocks: list[SvBlock],
        port: BusPort,
        context: SourceContext,
    ) -> None:
        self._header, self._port = header, port
        self._sampler = Sampler()
        self._synch: set[int] = set()
        self._conf_rev = port.sampled_values[header.sv_id][header].row(0)[CONF_REV]
        self.labelled, self.unfit = False, None
        if len(blocks) == 1 and not blocks[0].problem:
            described = settings.described_by(blocks[0])
            if why := described.why_unfit(header.data_bytes, self._conf_rev):
                self.unfit = f"has {why}"
            else:
                settings, self.labelled, self._block = described, True, blocks[0]
        self._source = ScannedSvSource(header.sv_id, settings, context)

    def poll(self) -> None:
        if samples := self._port.sampled_values.get(self._header.sv_id, {}).get(self._header):
            self._synch.update(np.unique(samples.column(SYNCH)).tolist())
        self._sampler.feed(self._source.poll())

    def found(self, warnings: list[str]) -> FoundStream:
        self._sampler.feed(self._source.drain())
        header, status = self._header, self._source.status()
        found = FoundStream("sv", header.sv_id, header.sv_id, {"sv_id": header.sv_id})
        found.appid, found.simulated = header.appid, header.simulated
        found.conf_rev = self._conf_rev
        found.rate_hz, found.frames, found.lost = status["rate"], status["frames"], status["lost"]
        found.synchronisation = "/".join(sorted({_SYNCH.get(n, "local") for n in self._synch}))
        if found.rate_hz:
            found.keys["rate"] = found.rate_hz
        else:
            found.keys["rate"], found.guesses["rate"] = 4000, "the samples a second"
        if header.simulated:
            found.name, found.keys["simulated"] = f"{found.name}_simulated", True
            warnings.append(f'"{header.sv_id}" is simulated: it comes from a test set.')
        if self._sampler.blocks:
            found.levels, found.frequency_hz = self._sampler.waveforms()
        else:
            settings, size = self._source.settings, header.data_bytes
            bare_bytes = size if settings.why_unfit(size, self._conf_rev) else None
            found.levels = list(map(Level, settings.dataset("", 0, bare_bytes).stream.analog))
        if self.labelled:
            pairs = zip(found.levels, self._block.channels, strict=False)
            found.levels = [replace(level, rated=channel.rated) for level, channel in pairs]
        elif found.levels[0].channel.unit == "NONE":
            found.listed = True
            if header.data_bytes % 8:
                found.keys["quality"] = False
            found.guesses["channels"] = "the names, units and scales of this dataset"
        elif self.unfit:
            found.remarks.append("taken for 9-2LE by its size alone")
        return found


class _GooseStream:
    def __init__(
        self,
        reference: str,
        appid: int,
        blocks: list[GooseBlock],
        port: BusPort,
        context: SourceContext,
    ) -> None:
        self._port, self._live = port, context.network.capture is None
        self._last = next(message for message in port.goose[reference] if message.appid == appid)
        self._kinds: set[bool] = set()
        self._rises: Counter[str] = Counter()
        settings = GooseSettings.model_construct(
            type="goose", interface=(port.name,), gocb_ref=reference, appid=appid
        )
        self.labelled, self.unfit = False, None
        if len(blocks) == 1 and not blocks[0].problem:
            if why := settings.described_by(blocks[0]).why_unfit(self._last):
                self.unfit = f"has {why}"
            else:
                settings, self.labelled = settings.described_by(blocks[0]), True
        self._source = GooseSource(goose_name(reference), settings, context)
        self._newest: Block | None = None

    def poll(self) -> None:
        for message in self._port.goose.get(self._last.gocb_ref, ()):
            if message.appid == self._last.appid:
                self._kinds.add(message.simulated)
                if message.simulated <= self._last.simulated:
                    self._last = message
        self._follow(self._source.poll())

    def _follow(self, blocks: list[Block]) -> None:
        for block in blocks:
            alike = self._newest is not None and self._newest.stream is block.stream
            before = self._newest.status[-1:] if self._newest and alike else block.status[:1]
            rises = block.status & np.diff(block.status, axis=0, prepend=before)
            self._rises.update(block.stream.status[column].name for column in rises.nonzero()[1])
            self._newest = block

    def found(self, warnings: list[str]) -> FoundStream:
        self._follow(self._source.drain())
        last, status, newest = self._last, self._source.status(), self._newest
        assert newest is not None
        name = goose_name(last.gocb_ref)
        found = FoundStream("goose", last.gocb_ref, name, {"gocb_ref": last.gocb_ref})
        found.appid, found.conf_rev, found.simulated = last.appid, last.conf_rev, last.simulated
        found.frames, found.lost = status["frames"], status["lost"]
        found.synchronisation = "yes" if last.t.synchronised else "none"
        stream = newest.stream
        states = zip(stream.status, newest.status[-1].tolist(), strict=True)
        found.status = {c.name: state for c, state in states if c.name not in stream.flags}
        for channel, value in zip(stream.analog, stream.to_values(newest.raw[-1]), strict=True):
            found.levels.append(Level(channel, None if np.isnan(value) else float(value)))
        if self._live:  # a capture may well be of a fault
            found.chattering = [name for name in found.status if self._rises[name] > 1]
        if True in self._kinds:
            remedy = "they trigger only with `trigger_on_test: true`"
            if False in self._kinds:
                remedy = "a second source with `simulated: true` would record them all"
            warnings.append(f'"{last.gocb_ref}" has simulated messages; {remedy}.')
        return found
