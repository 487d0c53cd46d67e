"""The frames that network sources share: an interface or capture is read and decoded once."""

import logging
from abc import ABC, abstractmethod
from concurrent.futures import Future, wait
from math import inf
from pathlib import Path
from typing import Any

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.core.worker import Worker
from recorder.protocols.goose.message import GOOSE_ETHERTYPE
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.socket_filter import Selection
from recorder.protocols.sv.frame import SV_ETHERTYPE
from recorder.sources.bus.capture_set import CapturePaths, CaptureSet
from recorder.sources.bus.packet_ring import NoInterfaceError, PacketRing
from recorder.sources.bus.port import PMUS, BusPort
from recorder.sources.bus.shedding import Fill
from recorder.timing.clock import Clock, ClockState
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import CaptureStamps, LiveStamps

log = logging.getLogger(__name__)

_ALARM_LASTS_NS = 60 * SECOND
_PIPE_WAIT_S = 0.05
_NEVER = 2**63 - 1


class Network(ABC):
    """`elapsed_ns` is the timer by which silence is noticed; in a capture it is the capture's."""

    elapsed_ns = 0
    exhausted = False
    #: True while more is ready at once.
    has_backlog = False
    #: The file that is read in place of every interface, if there is one; or the first of them.
    capture: Path | None = None
    #: How full the fullest packet ring was at the last poll, and the age of unread frames.
    fill, waited_ns = Fill(), 0
    #: The next poll should come within this time, or a packet ring would have little room left.
    longest_pause_s = inf
    #: The svIDs that are left out because of an overload.
    shed: frozenset[str] = frozenset()

    def __init__(self, stamps: LiveStamps | CaptureStamps, only_port: str = "") -> None:
        """With `only_port`, one port of that name serves every interface."""
        #: Returns what the clock that stamps the frames read at a recent arrival time.
        self.stamping = stamps.at
        self._only_port = only_port
        self._ports: dict[str, BusPort] = {}
        #: The interfaces that are waited for, each with the reason why it could not be opened.
        self.absent: dict[str, RecorderError] = {}

    def port(self, interface: str) -> BusPort:
        """Count one more user of an interface. The next `open` starts listening on it."""
        if (name := self._only_port or interface) not in self._ports:
            self._ports[name] = BusPort(name)
        self._ports[name].users += 1
        return self._ports[name]

    def host(self) -> ClockState:
        """Return the present state of the clock that stamps the frames."""
        return self.stamping(2**63).state

    def open(self, wait: bool = False) -> None:  # noqa: B027
        """Start listening on the interfaces that have users.

        One that does not exist is an error. With `wait` it is an alarm, until it appears.
        """

    @abstractmethod
    def poll(self) -> None:
        """Load each port with its next batch."""

    def unread(self) -> float:
        """Return the share of the fullest packet ring that waits to be read now."""
        return 0.0

    def shed_streams(self, sv_ids: frozenset[str]) -> None:  # noqa: B027
        """Leave out these sampled values from now on, and take any others again."""

    def close_unused(self) -> None:  # noqa: B027
        """Stop taking the interfaces and streams that no source asks for."""

    def close(self) -> None:  # noqa: B027
        """Release the sockets or the file."""

    def status(self) -> dict[str, dict[str, Any]]:
        return {name: port.status() for name, port in self._ports.items()}


class _Listener:
    """The packet ring of one interface, and the kernel's filter on it."""

    def __init__(
        self, port: BusPort, stamps: LiveStamps, shed: frozenset[str], ring_bytes: int | None
    ) -> None:
        self.port, self.queue, self.dropped_at_ns = port, stamps.queue(), 0
        self._stamps = stamps
        #: The streams that the filter must pass. None stands for all.
        self.needed = _wanted(port)
        self._shed = shed
        self._selected = self._selection()
        self.ring = PacketRing(port.name, port.users, self._selected, ring_bytes)
        port.sampled_until_ns |= dict.fromkeys(shed, _NEVER)

    @property
    def sampled_streams(self) -> int:
        return len(self._selected.sv_ids or ())

    def load(self, frames: Frames) -> None:
        """Have the port decode the frames. Only PMU sources look at them after that."""
        self.port.load(frames, self.queue)
        if not self.port.wanted[PMUS] and None not in self.needed:
            self.port.frames = None
            self.ring.release()

    def close(self) -> None:
        self.port.frames = None  # they would keep the ring mapped, and so the socket open
        self.ring.close()

    def shed_streams(self, sv_ids: frozenset[str]) -> None:
        """The port leaves them out too, since the ring holds some and a filter may pass more."""
        back, self._shed = self._shed - sv_ids, sv_ids
        self.update_filter()
        self._take_from_now(back)
        self.port.sampled_until_ns |= dict.fromkeys(sv_ids, _NEVER)

    def update_filter(self) -> None:
        before, new = self._selected, self._selection()
        if new == before:
            return
        self.ring.select(new)
        self._selected = new
        if before.sampling and new.sv_ids:
            self._take_from_now(new.sv_ids.difference(before.sv_ids or ()))

    def _take_from_now(self, sv_ids: frozenset[str]) -> None:
        if sv_ids:
            self._stamps.update()
            self.port.sampled_until_ns |= dict.fromkeys(sv_ids, self._stamps.now_ns)

    def _selection(self) -> Selection:
        """Return the needed streams, and others while one is not found, for its alarm to list."""
        pmus = self.port.wanted[PMUS] > 0 or PMUS in self.needed
        if None in self.needed:
            return Selection(pmus=pmus)
        sv_ids, gocb_refs = (
            frozenset(name for kind, name in filter(None, self.needed) if kind == ethertype)
            for ethertype in (SV_ETHERTYPE, GOOSE_ETHERTYPE)
        )
        sv_ids -= self._shed
        lacks_sv = sv_ids - {header.sv_id for header in self.port.sv_seen}
        lacks_goose = gocb_refs - {reference for reference, _, _ in self.port.goose_seen}
        return Selection(sv_ids, None if lacks_goose else gocb_refs, bool(lacks_sv), pmus)


def _wanted(port: BusPort) -> set[tuple[int, str] | None]:
    """Return the streams that are asked for, or None among them if some user names no stream."""
    return set(+port.wanted) if port.wanted.total() >= port.users else {None}


class LiveNetwork(Network):
    def __init__(self, clock: Clock, alarms: Alarms, ring_bytes: int | None = None) -> None:
        self._clock, self._alarms, self._stamps = clock, alarms, LiveStamps(clock)
        self._ring_bytes = ring_bytes
        super().__init__(self._stamps)
        self._listeners: dict[str, _Listener] = {}
        self._started_ns = clock.monotonic_ns()
        self._checked_ns = -SECOND

    def open(self, wait: bool = False) -> None:
        for name, port in self._ports.items():
            if listener := self._listeners.get(name):
                # Streams are dropped only by `close_unused`: a reload may yet be taken back.
                listener.needed |= _wanted(port)
                listener.update_filter()
            elif port.users and name not in self.absent:
                try:
                    self._listen(name)
                except NoInterfaceError as error:
                    if not wait:
                        raise
                    self.absent[name] = error
        if self._listeners or not self.absent:  # or the clock's alarm would come before a refusal
            self._stamps.update()

    def _listen(self, name: str) -> None:
        port = self._ports[name]
        self._listeners[name] = _Listener(port, self._stamps, self.shed, self._ring_bytes)

    def _look_for_absent(self) -> None:
        for name in list(self.absent):
            try:
                self._listen(name)
            except RecorderError as error:
                self._alarms.set(f"link.{name}", f"{error} It is waited for.")
            else:
                del self.absent[name]
                self._alarms.clear(f"link.{name}")
                log.info("%s: the interface has appeared", name)

    def unread(self) -> float:
        return max((each.ring.unread() for each in self._listeners.values()), default=0.0)

    def shed_streams(self, sv_ids: frozenset[str]) -> None:
        self.shed = sv_ids
        for listener in self._listeners.values():
            listener.shed_streams(sv_ids)

    def close_unused(self) -> None:
        for name in [name for name in self.absent if not self._ports[name].users]:
            del self.absent[name]
            self._alarms.clear(f"link.{name}")
        for name, listener in list(self._listeners.items()):
            if listener.port.users:
                listener.needed = _wanted(listener.port)
                listener.update_filter()
            else:
                self._listeners.pop(name).close()
                self._alarms.clear(f"link.{name}")

    def poll(self) -> None:
        batches = {listener: listener.ring.read() for listener in self._listeners.values()}
        unread_ns = self._stamps.now_ns
        self._stamps.update()
        self.elapsed_ns = self._clock.monotonic_ns() - self._started_ns
        for listener, frames in batches.items():
            listener.load(frames)
            if not listener.ring.backlog:
                listener.queue.emptied(unread_ns)
                listener.port.present_ns = unread_ns
        self.has_backlog = any(listener.ring.backlog for listener in batches)
        self.fill = max((listener.ring.fill for listener in batches), default=Fill())
        read_ns = [each.port.present_ns for each in batches if each.port.present_ns is not None]
        self.waited_ns = self._stamps.now_ns - min(read_ns, default=self._stamps.now_ns)
        if self.elapsed_ns - self._checked_ns >= SECOND:
            self._checked_ns = self.elapsed_ns
            for listener in batches:
                self._check(listener)
                listener.update_filter()
            self._look_for_absent()
            pauses_s = (each.ring.longest_pause_s(each.sampled_streams) for each in batches)
            self.longest_pause_s = min(pauses_s, default=inf)

    def _check(self, listener: _Listener) -> None:
        name, dropped = listener.port.name, listener.ring.dropped
        trouble = listener.ring.check_link()
        self._alarms.update(f"link.{name}", trouble and f"{name}: {trouble}.")
        if listener.ring.dropped > dropped:
            listener.dropped_at_ns = self.elapsed_ns
            message = "the recorder is not keeping up, and the kernel dropped frames"
            self._alarms.set(f"drops.{name}", f"{name}: {message}. They are marked as missing.")
        elif self.elapsed_ns - listener.dropped_at_ns > _ALARM_LASTS_NS:
            self._alarms.clear(f"drops.{name}")

    def close(self) -> None:
        for listener in self._listeners.values():
            listener.close()

    def status(self) -> dict[str, dict[str, Any]]:
        return {
            name: listener.port.status() | {"dropped": listener.ring.dropped}
            for name, listener in self._listeners.items()
        }


class CaptureNetwork(Network):
    def __init__(self, paths: CapturePaths, scale: TimeScale) -> None:
        self.has_backlog = True
        self.file = CaptureSet(paths)
        self.capture = path = self.file.paths[0]
        self._batches = iter(self.file)
        #: A pipe may stay silent for ever, so a thread reads it.
        self._worker = None if path.is_file() else Worker("capture")
        self._reading: Future[Frames | None] | None = None
        self._stamps = CaptureStamps(scale)
        super().__init__(self._stamps, self.file.name)
        self._port = self.port("")
        self._stamp_ns: int | None = None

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
