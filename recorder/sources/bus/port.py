"""One interface of a process bus: its last batch of frames, decoded and sorted by stream."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from recorder.protocols.goose.message import GOOSE_ETHERTYPE, GooseDecoder, Message
from recorder.protocols.net.ethernet import IPV4, Frames
from recorder.protocols.net.ip import IpDecoder
from recorder.protocols.sv.batch import SvDecoder
from recorder.protocols.sv.frame import SV_ETHERTYPE, StreamHeader
from recorder.protocols.sv.samples import ARRIVAL, Samples
from recorder.timing.stamps import CaptureStamps, Queue

PMUS = (IPV4, "")

_MOST_SEEN = 1000


class BusPort:
    """What one interface brought in the last poll, with arrival times that never jump."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.frames: Frames | None = None
        self.sampled_values: dict[str, dict[StreamHeader, Samples]] = {}
        #: Every stream so far, in order of appearance.
        self.sv_seen: dict[StreamHeader, None] = {}
        #: The GOOSE messages by gocbRef, and every gocbRef so far with its APPID and simulation.
        self.goose: dict[str, list[Message]] = {}
        self.goose_seen: dict[tuple[str, int, bool], None] = {}
        #: The arrival time up to which frames have been read, give or take the kernel's batching.
        self.present_ns: int | None = None
        #: How many sources read this port.
        self.users = 0
        #: How many sources ask for each stream, by its EtherType and its svID or gocbRef.
        #: Those that read PMUs ask for `PMUS`.
        self.wanted: Counter[tuple[int, str]] = Counter()
        #: The svIDs of which the kernel passed only a sample, and the arrival time when that ended.
        self.sampled_until_ns: dict[str, int] = {}
        self._decoder, self._goose_decoder = SvDecoder(), GooseDecoder()
        #: The frames that are not sampled values or GOOSE, less those that a PMU's link has used.
        self.foreign = 0
        self._frames, self._fragments = 0, IpDecoder()

    def load(self, frames: Frames | None, stamps: Queue | CaptureStamps) -> None:
        self.frames, self.sampled_values, self.goose = None, {}, {}
        if not frames:
            return
        if others := np.count_nonzero(frames.ethertype != SV_ETHERTYPE):
            frames = self._fragments.join_tunnels(frames)
        self.frames = replace(frames, arrival_ns=stamps.arrivals(frames.arrival_ns))
        self._frames += len(frames)
        self.present_ns = int(self.frames.arrival_ns[-2:].min())
        if others:
            foreign = (frames.ethertype != SV_ETHERTYPE) & (frames.ethertype != GOOSE_ETHERTYPE)
            self.foreign += int(np.count_nonzero(foreign))
            for message in self._goose_decoder.decode(self.frames):
                self.goose.setdefault(message.gocb_ref, []).append(message)
                if len(self.goose_seen) < _MOST_SEEN:
                    self.goose_seen[message.gocb_ref, message.appid, message.simulated] = None
        for header, samples in self._decoder.decode(self.frames).items():
            if (until_ns := self.sampled_until_ns.get(header.sv_id)) is not None:
                if samples.table[0, ARRIVAL] < until_ns:
                    samples = samples[samples.table[:, ARRIVAL] >= until_ns]
                if not samples:
                    continue
            self.sampled_values.setdefault(header.sv_id, {})[header] = samples
            if len(self.sv_seen) < _MOST_SEEN:
                self.sv_seen[header] = None

    @property
    def fault(self) -> str:
        """What was wrong with a malformed frame, if there was one."""
        return self._decoder.fault or self._goose_decoder.fault

    def status(self) -> dict[str, Any]:
        return {
            "frames": self._frames,
            "foreign": self.foreign,
            "malformed": self._decoder.malformed + self._goose_decoder.malformed,
        }
