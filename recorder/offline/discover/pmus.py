"""The PMU streams of a capture, and how each was reached."""

from ipaddress import ip_address

import numpy as np

from recorder.core.quality import LOCKED, describe
from recorder.engine.triggers.phasor_names import component
from recorder.offline.discover.findings import Findings, FoundStream, Level
from recorder.offline.discover.levels import Sampler
from recorder.protocols.c37118.frames import Kind, starts_like_a_frame
from recorder.protocols.net.ip import TCP, Flow, IpDecoder, source_of
from recorder.sources.base import SourceContext
from recorder.sources.pmu import PmuSettings, PmuSource
from recorder.sources.pmu.capture import CaptureLink

_MOST_PMUS = 1000
#: Ports from here up are handed out to whoever makes a connection.
_EPHEMERAL = 32768
#: Less than this on a phasor is noise.
_LEAST = {"V": 10, "A": 0.01}


class Pmus:
    def __init__(self, context: SourceContext) -> None:
        self._context = context
        self._link = CaptureLink.of(context.network)
        self._streams: dict[int, tuple[PmuSource, Sampler]] = {}
        self._ip = IpDecoder()
        #: For each kind of frame and IDCODE, the flow in which the first one came.
        self._flows: dict[tuple[int, int], Flow] = {}

    def poll(self) -> None:
        network, link = self._context.network, self._link
        link.read(network.elapsed_ns)
        for idcode in {run.idcode for _, run in link.latest} - self._streams.keys():
            if len(self._streams) < _MOST_PMUS:
                settings = PmuSettings.model_construct(type="pmu", idcode=idcode)
                source = PmuSource(f"pmu{idcode}", settings, self._context)
                source.mailbox += [mail for mail in link.latest if mail[1].idcode == idcode]
                self._streams[idcode] = source, Sampler()
        for source, sampler in self._streams.values():
            sampler.feed(source.poll())
        unplaced = any((Kind.DATA, idcode) not in self._flows for idcode in self._streams)
        if (frames := network.port("").frames) and (unplaced or not self._streams):
            for flow, _, _, payload, _ in self._ip.decode(frames):
                if len(payload) >= 6 and starts_like_a_frame(payload):
                    self._flows.setdefault((payload[1] >> 4, int.from_bytes(payload[4:6])), flow)

    def add_to(self, findings: Findings) -> float | None:
        """Add the streams, and return the nominal frequency that they state."""
        stated_hz = None
        for idcode, (source, sampler) in sorted(self._streams.items()):
            sampler.feed(source.drain())
            status = source.status()
            found = FoundStream("pmu", str(idcode), f"pmu{idcode}", {"idcode": idcode})
            found.rate_hz, found.frames = status["rate"], status["frames"]
            found.lost = status["lost"]
            self._address(idcode, found)
            if sampler.blocks:
                stated_hz = stated_hz or sampler.blocks[0].stream.frequency_hz
                _measure(sampler, found)
            else:
                findings.warnings.append(
                    f"IDCODE {idcode} has no data with its configuration, so it gets no triggers. "
                    "Capture from before the connection is made."
                )
            others = {sender for code, sender in self._link.seen if code == idcode}
            if len(others) > 1:
                findings.warnings.append(
                    f"IDCODE {idcode} comes from {', '.join(sorted(others)[:8])}. "
                    "If those are different PMUs, add a source for each."
                )
            findings.streams.append(found)
        return stated_hz

    def _address(self, idcode: int, found: FoundStream) -> None:
        data, command = (self._flows.get((kind, idcode)) for kind in (Kind.DATA, Kind.COMMAND))
        if data is None:
            found.keys["url"], found.guesses["url"] = "tcp://192.0.2.1:4712", "the PMU's address"
            return
        from_port, to_port = divmod(data[3], 2**16)
        anywhere = "[::]" if data[1] >> 128 else "0.0.0.0"
        if data[0] == TCP:
            dials_out = from_port >= _EPHEMERAL > to_port
            key, host, port = (
                ("listen", anywhere, to_port) if dials_out else ("url", _host(data[1]), from_port)
            )
            found.keys[key] = f"tcp://{host}:{port}"
            return
        to_group = ip_address(_host(data[2]).strip("[]")).is_multicast
        if command:
            scheme = "tcp" if command[0] == TCP else "udp"
            found.keys["url"] = f"{scheme}://{_host(command[2])}:{command[3] % 2**16}"
        # Data may come back to whichever port asked for it, or go to one that is set in the PMU.
        answers = command and command[0] != TCP and command[3] >> 16 == to_port >= _EPHEMERAL
        if to_group or not answers:
            found.keys["listen"] = f"udp://{_host(data[2]) if to_group else anywhere}:{to_port}"


def _host(address: int) -> str:
    text = source_of((0, address, 0, 0))
    return f"[{text}]" if ":" in text else text


def _measure(sampler: Sampler, found: FoundStream) -> None:
    stream, values = sampler.blocks[0].stream, sampler.values()
    worst = max(block.quality.code for block in sampler.blocks)
    found.synchronisation = "locked" if worst == LOCKED else describe(worst).removeprefix("time ")
    for column, channel in enumerate(stream.analog):
        known = values[~np.isnan(values[:, column]), column]
        usual = float(np.median(known)) if len(known) else None
        if component(stream, column) == "m":
            energised = (usual or 0) > _LEAST.get(channel.unit, 0)
            found.levels.append(Level(channel, usual, energised))
        elif channel.unit == "Hz":
            found.levels.append(Level(channel, usual, bool(usual)))
            found.frequency_hz = found.frequency_hz or usual
