"""The C37.118 frames in a capture or on a mirror port, on whatever ports they travel."""

from dataclasses import dataclass, field

from recorder.protocols.c37118.frames import Framer, Kind, Run, starts_like_a_frame
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.net.ip import TCP, Flow, IpDecoder, source_of
from recorder.protocols.net.tcp import TcpStream
from recorder.sources.bus.network import Network
from recorder.sources.bus.port import PMUS
from recorder.sources.pmu.link import Link, LinkPool, Mailbox

_MOST_FLOWS = 10_000
#: After this much without a frame, a flow is some other protocol's, and is no longer searched.
_FOREIGN_BYTES = 2**17


@dataclass(eq=False)
class _Reader:
    sender: str
    tcp: TcpStream | None
    udp_port: int
    framer: Framer = field(default_factory=Framer)
    pieces: list[bytes] = field(default_factory=list)
    unframed_bytes: int = 0
    #: When its newest packet came.
    arrival_ns: int = 0
    #: Whether it has had a frame, and its packets that still count as foreign.
    is_pmu: bool = False
    foreign: int = 0


class CaptureLink(Link):
    """It only listens, so it has no sessions."""

    def __init__(self, network: Network, interface: str) -> None:
        self._port = network.port(interface)
        self._port.users -= 1  # its sources are counted as they subscribe
        super().__init__(self._port.name)
        self._pool = LinkPool.of(network)  # keeps it alive, so that later sources find this link
        #: What the last batch held, for a source that joins because of it.
        self.latest: list[tuple[str, Run]] = []
        self._ip = IpDecoder()
        self._readers: dict[Flow, _Reader] = {}
        self._has_new_data: dict[_Reader, None] = {}
        self._stalled: dict[_Reader, None] = {}
        self._frames: Frames | None = None

    @classmethod
    def of(cls, network: Network, interface: str = "") -> "CaptureLink":
        key = (cls, "" if network.capture else interface)
        return LinkPool.of(network).shared(key, cls, lambda: cls(network, interface))

    def subscribe(self, idcode: int, mailbox: Mailbox) -> None:
        super().subscribe(idcode, mailbox)
        self._port.users += 1
        self._port.wanted[PMUS] += 1

    def leave(self, idcode: int, mailbox: Mailbox) -> None:
        if any(each is mailbox for each in self._mailboxes.get(idcode, ())):
            self._port.users -= 1
            self._port.wanted[PMUS] -= 1
        super().leave(idcode, mailbox)

    def read(self, now_ns: int) -> None:
        frames = self._port.frames
        if frames is self._frames:
            return
        self._frames, self.latest = frames, []
        for flow, sequence, flags, payload, arrival_ns in self._ip.decode(frames) if frames else ():
            reader = self._readers.get(flow) or self._add_reader(flow)
            if reader.is_pmu:
                self._port.foreign -= 1
            else:
                reader.foreign += 1
            if payload:
                reader.arrival_ns = arrival_ns
            if reader.tcp:
                payload = reader.tcp.feed(sequence, flags, payload, now_ns)
                if reader.tcp.waiting:
                    self._stalled[reader] = None
            self._add(reader, payload)
        for reader in list(self._stalled):
            assert reader.tcp is not None
            self._add(reader, reader.tcp.overdue(now_ns))
            if not reader.tcp.waiting:
                del self._stalled[reader]
        self._cut_frames()

    def finish(self) -> None:
        """Deliver what still waits behind holes."""
        stalled, self._stalled, self.latest = self._stalled, {}, []
        for reader in stalled:
            self._add(reader, reader.tcp.flush() if reader.tcp else b"")
        self._cut_frames()

    def _add_reader(self, flow: Flow) -> _Reader:
        if len(self._readers) >= _MOST_FLOWS:
            with_frames = [(key, r) for key, r in self._readers.items() if r.framer.has_found]
            self._readers = dict(with_frames[-_MOST_FLOWS // 2 :])
        tcp = TcpStream() if flow[0] == TCP else None
        return self._readers.setdefault(
            flow, _Reader(source_of(flow), tcp, 0 if tcp else flow[3] >> 16)
        )

    def _add(self, reader: _Reader, payload: bytes) -> None:
        if not payload:
            return
        if reader.unframed_bytes > _FOREIGN_BYTES:
            if not starts_like_a_frame(payload):
                return
            reader.unframed_bytes = 0
        # A configuration may come by TCP and its data by UDP, and must keep its place among them.
        is_other = (
            len(payload) > 1 and payload[1] >> 4 != Kind.DATA and starts_like_a_frame(payload)
        )
        if is_other:
            self._cut_frames()
        reader.pieces.append(payload)
        self._has_new_data[reader] = None
        if is_other:
            self._cut_frames()

    def _cut_frames(self) -> None:
        readers, self._has_new_data = self._has_new_data, {}
        for reader in readers:
            data, reader.pieces = b"".join(reader.pieces), []
            runs = reader.framer.feed(data)
            reader.unframed_bytes = 0 if runs else reader.unframed_bytes + len(data)
            if runs and not reader.is_pmu:
                reader.is_pmu = True
                self._port.foreign -= reader.foreign
            for run in runs:
                run.arrival_ns, run.port = reader.arrival_ns, reader.udp_port
            self._deliver(reader.sender, runs)
            self.latest += [(reader.sender, run) for run in runs if run.kind != Kind.COMMAND]
