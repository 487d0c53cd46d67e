"""The frames that network sources share: an interface or capture is read and decoded once."""

from abc import ABC, abstractmethod
from collections import Counter
from concurrent.futures import Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.worker import Worker
from recorder.protocols.goose import message as goose
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.socket_filter import Selection
from recorder.protocols.sv import frame as sv
from recorder.protocols.sv.batch import SvDecoder
from recorder.protocols.sv.samples import ARRIVAL, Samples
from recorder.sources.bus.capture_file import CaptureFile
from recorder.sources.bus.packet_ring import PacketRing
from recorder.timing.clock import CAPTURING_HOST, Clock, ClockState
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import CaptureStamps, LiveStamps, Queue, Stamping

_MOST_SEEN = 1000
_ALARM_LASTS_NS = 60 * SECOND
_PIPE_WAIT_S = 0.05


class BusPort:
    """What one interface brought in the last poll, with arrival times that never jump."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.frames: Frames | None = None
        self.sampled_values: dict[str, dict[sv.StreamHeader, Samples]] = {}
        #: Every stream so far, in order of appearance.
        self.sv_seen: dict[sv.StreamHeader, None] = {}
        #: The GOOSE messages by gocbRef, and every gocbRef so far with its APPID and simulation.
        self.goose: dict[str, list[goose.Message]] = {}
        self.goose_seen: dict[tuple[str, int, bool], None] = {}
        #: The arrival time up to which frames have been read, give or take the kernel's batching.
        self.present_ns: int | None = None
        #: How many sources ask for each stream, by its EtherType and its svID or gocbRef.
        self.wanted: Counter[tuple[int, str]] = Counter()
        #: The svIDs of which the kernel passed only a sample, and the arrival time when that ended.
        self.sampled_until_ns: dict[str, int] = {}
        self._decoder, self._goose_decoder = SvDecoder(), goose.GooseDecoder()
        self._frames = self._foreign = 0

    def load(self, frames: Frames | None, stamps: Queue | CaptureStamps) -> None:
        self.frames, self.sampled_values, self.goose = None, {}, {}
        if not frames:
            return
        self.frames = replace(frames, arrival_ns=stamps.arrivals(frames.arrival_ns))
        self._frames += len(frames)
        self.present_ns = int(self.frames.arrival_ns[-2:].min())
        if others := int(np.count_nonzero(frames.ethertype != sv.ETHERTYPE)):
            self._foreign += others - int(np.count_nonzero(frames.ethertype == goose.ETHERTYPE))
            for message in self._goose_decoder.decode(self.frames):
                self.goose.setdefault(message.gocb_ref, []).append(message)
                if len(self.goose_seen) < _MOST_SEEN:
                    self.goose_seen[message.gocb_ref, message.appid, message.simulated] = None
        for header, samples in self._decoder.decode(self.frames).items():
            if (until_ns := self.sampled_until_ns.get(header.sv_id)) is not None:
                if samples.meta[0, ARRIVAL] < until_ns:
                    samples = samples[samples.meta[:, ARRIVAL] >= until_ns]
                if not samples:
                    continue
            self.sampled_values.setdefault(header.sv_id, {})[header] = samples
            if len(self.sv_seen) < _MOST_SEEN:
                self.sv_seen[header] = None

    def status(self) -> dict[str, Any]:
        return {
            "frames": self._frames,
            "foreign": self._foreign,
            "malformed": self._decoder.malformed + self._goose_decoder.malformed,
        }


class Network(ABC):
    """`elapsed_ns` is the timer by which silence is noticed; in a capture it is the capture's."""

    elapsed_ns = 0
    exhausted = False
    #: True while more is ready at once.
    has_backlog = False
    #: The file that stands in for every interface, if there is one.
    capture: Path | None = None

    @abstractmethod
    def port(self, interface: str) -> BusPort:
        """Ask for an interface. The next `open` starts listening on it."""

    def release(self, port: BusPort) -> None:  # noqa: B027
        """Say that a source has no more use for an interface."""

    def close_unused(self) -> None:  # noqa: B027
        """Stop taking the interfaces and streams that no source asks for."""

    @abstractmethod
    def host(self) -> ClockState:
        """Return the state of the clock that stamps the frames."""

    @abstractmethod
    def stamping(self, arrival_ns: int) -> Stamping:
        """Return what that clock read at a recent arrival time, and what was then known of it."""

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def poll(self) -> None:
        """Load each tap with its next batch."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def status(self) -> dict[str, dict[str, Any]]: ...


class LiveNetwork(Network):
    def __init__(self, clock: Clock, alarms: Alarms) -> None:
        self._clock, self._alarms = clock, alarms
        self._ports: dict[str, BusPort] = {}
        self._users: Counter[str] = Counter()
        self._rings: dict[str, PacketRing] = {}
        self._queues: dict[str, Queue] = {}
        #: What the sources of each interface need, and what its filter passes at present.
        self._needed: dict[str, Selection] = {}
        self._selected: dict[str, Selection] = {}
        self._stamps = LiveStamps(clock)
        self._started_ns = clock.monotonic_ns()
        self._checked_ns = -SECOND
        self._dropped_at_ns: dict[str, int] = {}

    def port(self, interface: str) -> BusPort:
        self._users[interface] += 1
        return self._ports.setdefault(interface, BusPort(interface))

    def host(self) -> ClockState:
        return self.stamping(2**63).state

    def stamping(self, arrival_ns: int) -> Stamping:
        return self._stamps.at(arrival_ns)

    def open(self) -> None:
        for interface, users in self._users.items():
            if interface in self._rings:
                # Streams are dropped only by `close_unused`: a reload may yet be taken back.
                self._needed[interface] |= self._need(interface)
                self._select(interface)
            elif users:
                self._queues[interface] = self._stamps.queue()
                self._needed[interface] = self._need(interface)
                self._selected[interface] = self._widened(interface)
                self._rings[interface] = PacketRing(interface, users, self._selected[interface])
        self._stamps.update()

    def release(self, port: BusPort) -> None:
        self._users[port.name] -= 1

    def close_unused(self) -> None:
        for interface in [name for name in self._rings if not self._users[name]]:
            self._rings.pop(interface).close()
            self._alarms.clear(f"link.{interface}")
        for interface in self._rings:
            self._needed[interface] = self._need(interface)
            self._select(interface)

    def _need(self, interface: str) -> Selection:
        """Return the streams that are asked for, or all if some user of the tap names none."""
        wanted = +self._ports[interface].wanted
        if wanted.total() < self._users[interface]:
            return Selection()
        return Selection(
            sv_ids=frozenset(name for kind, name in wanted if kind == sv.ETHERTYPE),
            gocb_refs=frozenset(name for kind, name in wanted if kind == goose.ETHERTYPE),
        )

    def _widened(self, interface: str) -> Selection:
        """Add other streams to those needed while one is not yet heard, for its alarm to list."""
        port, new = self._ports[interface], self._needed[interface]
        if new.sv_ids and new.sv_ids - {header.sv_id for header in port.sv_seen}:
            new = replace(new, sampling=True)
        if new.gocb_refs and new.gocb_refs - {reference for reference, _, _ in port.goose_seen}:
            new = replace(new, gocb_refs=None)
        return new

    def _select(self, interface: str) -> None:
        port, before, new = (
            self._ports[interface],
            self._selected[interface],
            self._widened(interface),
        )
        if new == before:
            return
        self._rings[interface].select(new)
        self._selected[interface] = new
        if before.sampling and new.sv_ids and (added := new.sv_ids.difference(before.sv_ids or ())):
            self._stamps.update()
            port.sampled_until_ns |= dict.fromkeys(added, self._stamps.now_ns)

    def poll(self) -> None:
        batches = {interface: ring.read() for interface, ring in self._rings.items()}
        unread_ns = self._stamps.now_ns
        self._stamps.update()
        self.elapsed_ns = self._clock.monotonic_ns() - self._started_ns
        for interface, frames in batches.items():
            self._ports[interface].load(frames, self._queues[interface])
            if not self._rings[interface].backlog:
                self._queues[interface].emptied(unread_ns)
                self._ports[interface].present_ns = unread_ns
        self.has_backlog = any(ring.backlog for ring in self._rings.values())
        if self.elapsed_ns - self._checked_ns >= SECOND:
            self._checked_ns = self.elapsed_ns
            for ring in self._rings.values():
                self._check(ring)
                self._select(ring.interface)

    def _check(self, ring: PacketRing) -> None:
        name, dropped = ring.interface, ring.dropped
        if trouble := ring.check_link():
            self._alarms.set(f"link.{name}", f"{name}: {trouble}.")
        else:
            self._alarms.clear(f"link.{name}")
        if ring.dropped > dropped:
            self._dropped_at_ns[name] = self.elapsed_ns
            message = "the recorder is not keeping up, and the kernel dropped frames"
            self._alarms.set(f"drops.{name}", f"{name}: {message}. They are marked as missing.")
        elif self.elapsed_ns - self._dropped_at_ns.get(name, 0) > _ALARM_LASTS_NS:
            self._alarms.clear(f"drops.{name}")

    def close(self) -> None:
        for ring in self._rings.values():
            ring.close()

    def status(self) -> dict[str, dict[str, Any]]:
        return {n: self._ports[n].status() | {"dropped": r.dropped} for n, r in self._rings.items()}


class CaptureNetwork(Network):
    def __init__(self, path: Path, scale: TimeScale) -> None:
        self.capture = path
        self.has_backlog = True
        self.file = CaptureFile(path)
        self._batches = iter(self.file)
        #: A pipe may stay silent for ever, so a thread reads it.
        self._worker = None if path.is_file() else Worker("capture")
        self._reading: Future[Frames | None] | None = None
        self._port = BusPort(str(path))
        self._stamps = CaptureStamps(scale)
        self._stamp_ns: int | None = None

    def port(self, interface: str) -> BusPort:
        return self._port

    def host(self) -> ClockState:
        return CAPTURING_HOST

    def stamping(self, arrival_ns: int) -> Stamping:
        return self._stamps.at(arrival_ns)

    def open(self) -> None:
        """The file is open already."""

    def poll(self) -> None:
        if self._worker:
            self._reading = self._reading or self._worker.submit(next, self._batches, None)
            if not wait([self._reading], _PIPE_WAIT_S).done:
                self._port.load(None, self._stamps)
                return
            batch, self._reading = self._reading.result(), None
        else:
            batch = next(self._batches, None)
        self._port.load(batch, self._stamps)
        if (frames := self._port.frames) is None:
            self.exhausted, self.has_backlog = True, False
            return
        stamp_ns = int(frames.arrival_ns[-2:].min())
        earlier_ns = int(frames.arrival_ns[0]) if self._stamp_ns is None else self._stamp_ns
        self.elapsed_ns += max(stamp_ns - earlier_ns, 0)
        self._stamp_ns = stamp_ns

    def close(self) -> None:
        if self._worker:
            self._worker.submit(self.file.close)
            self._worker.stop()
        else:
            self.file.close()

    def status(self) -> dict[str, dict[str, Any]]:
        return {self._port.name: self._port.status()}
