"""The TCP segments and UDP datagrams in a batch of frames, over IPv4 and IPv6.

Checksums are not looked at: a capture made on the sending host has them wrong.
"""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

import numpy as np

from recorder.protocols.net.ethernet import IPV4, IPV6, RAW_IP, Frames, unwrap
from recorder.protocols.net.packed import read_at
from recorder.protocols.net.tunnels import GRE, IPV4_FRAGMENT_BITS, IPV6_FRAGMENT, IPV6_OPTIONS, UDP

TCP = 6

_MOST_UNFINISHED = 256
_LARGEST_DATAGRAM = 65535 + 8
_FRAGMENTS_LAST_NS = 30 * 10**9


#: One direction of a conversation: protocol, source address, destination address, and both ports
#: in one number. An IPv6 address has bit 128 set, to tell it from IPv4.
Flow = tuple[int, int, int, int]
#: The protocol, both addresses, and the payload, which is empty until all its fragments have come.
_Datagram = tuple[int, int, int, bytes]


class Segment(NamedTuple):
    """`sequence` and `flags` are 0 for UDP."""

    flow: Flow
    sequence: int
    flags: int
    payload: bytes
    arrival_ns: int


def source_of(flow: Flow) -> str:
    """Return the sender's address as people write it."""
    return str(IPv6Address(flow[1] % 2**128) if flow[1] >> 128 else IPv4Address(flow[1]))


class IpDecoder:
    """Joins fragments, in whatever order and batch they come."""

    def __init__(self) -> None:
        # For each datagram: when it began, and by offset each piece and whether more follow it.
        self._unfinished: dict[object, tuple[int, dict[int, tuple[bytes, bool]]]] = {}

    def decode(self, frames: Frames) -> list[Segment]:
        """Read the headers of all whole IPv4 packets at once, and any others one by one."""
        frames = frames[frames.ip_rows()]
        if not frames:
            return []

        def at(offset: int, dtype: str) -> np.ndarray:
            return read_at(frames.buffer, frames.start + offset, dtype).astype(np.int64)

        protocol, length = at(9, "u1"), at(2, ">u2")
        is_tcp = protocol == TCP
        start = frames.start + 20 + np.where(is_tcp, at(32, "u1") >> 4 << 2, 8)
        end = np.minimum(frames.start + length, frames.end)
        usual = (
            (frames.ethertype == IPV4)
            & (at(0, "u1") == 0x45)
            & (at(6, ">u2") & IPV4_FRAGMENT_BITS == 0)
        )
        usual &= (start <= end) & np.where(is_tcp, start >= frames.start + 40, protocol == UDP)
        flow = (protocol, at(12, ">u4"), at(16, ">u4"), at(20, ">u4"))
        rest = (usual, at(24, ">u4") * is_tcp, at(33, "u1") * is_tcp, start, end, frames.arrival_ns)
        flows = zip(*(column.tolist() for column in flow), strict=True)
        rows = zip(flows, *(column.tolist() for column in rest), strict=True)
        data = frames.buffer.data
        found = [
            Segment(key, sequence, flags, bytes(data[first:last]), arrival_ns)
            if is_usual
            else self.decode_one(frames, n)
            for n, (key, is_usual, sequence, flags, first, last, arrival_ns) in enumerate(rows)
        ]
        return [segment for segment in found if segment]

    def decode_one(self, frames: Frames, n: int) -> Segment | None:
        """Decode one frame the plain way, with which `decode` must always agree."""
        datagram = self._datagram(frames, n)
        return datagram and _transport(*datagram, int(frames.arrival_ns[n]))

    def join_tunnels(self, frames: Frames) -> Frames:
        """Put what a fragmented tunnel packet carries in the place of its last fragment."""
        rows = frames.ip_rows()
        start = frames.start[rows]
        word = read_at(frames.buffer, start + 6, ">u2")  # IPv6 has its next header there
        in_ipv6 = np.isin(word >> 8, (IPV6_FRAGMENT, *IPV6_OPTIONS), kind="sort")
        pieces = np.where(frames.ethertype[rows] == IPV4, word & IPV4_FRAGMENT_BITS != 0, in_ipv6)
        packets = {}
        for n in rows[pieces].tolist():
            protocol, _, _, payload = self._datagram(frames, n) or (0, 0, 0, b"")
            if payload and protocol in (GRE, UDP):
                packets[n] = struct.pack(">B8xB10x", 0x45, protocol) + payload
        if not packets:
            return frames
        rows, sizes = np.array(list(packets)), np.array([*map(len, packets.values())], np.int64)
        start, buffer = sizes.cumsum() - sizes, np.frombuffer(b"".join(packets.values()), np.uint8)
        inner = unwrap(buffer, start, sizes, frames.arrival_ns[rows], RAW_IP)
        opened, order = (inner.start > start).nonzero()[0], np.arange(len(frames))
        if len(opened) == 0:
            return frames
        order[rows[opened]] = len(frames) + opened
        parts = [(0, frames), (len(frames.buffer), inner)]
        return Frames.join(np.concatenate([frames.buffer, buffer]), parts)[order]

    def _datagram(self, frames: Frames, n: int) -> _Datagram | None:
        packet = frames.buffer[frames.start[n] : frames.end[n]].tobytes()
        if frames.ethertype[n] == IPV4 and len(packet) >= 20 and 0x45 <= packet[0] <= 0x4F:
            return self._ipv4(packet, int(frames.arrival_ns[n]))
        if frames.ethertype[n] == IPV6 and len(packet) >= 40 and packet[0] >> 4 == 6:
            return self._ipv6(packet, int(frames.arrival_ns[n]))
        return None

    def _ipv4(self, packet: bytes, arrival_ns: int) -> _Datagram:
        length, name, fragment, protocol, *ends = struct.unpack_from(">2x3HxB2x2I", packet)
        # A sender that leaves segmentation to its network card captures a length of 0.
        payload = packet[(packet[0] & 15) * 4 : length or None]
        if fragment & IPV4_FRAGMENT_BITS:
            piece = (payload, bool(fragment & 0x2000))
            payload = self._join(
                (protocol, name, *ends), (fragment & 0x1FFF) * 8, piece, arrival_ns
            )
        return protocol, ends[0], ends[1], payload

    def _ipv6(self, packet: bytes, arrival_ns: int) -> _Datagram:
        length, protocol = struct.unpack_from(">4xHB", packet)
        ends = [int.from_bytes(packet[at : at + 16]) | 1 << 128 for at in (8, 24)]
        protocol, payload = _after_options(protocol, packet[40 : 40 + length])
        if protocol == IPV6_FRAGMENT and len(payload) >= 8:
            protocol, fragment, name = struct.unpack_from(">BxHI", payload)
            piece = (payload[8:], bool(fragment & 1))
            payload = self._join((protocol, name, *ends), fragment & ~7, piece, arrival_ns)
        protocol, payload = _after_options(protocol, payload)
        return protocol, ends[0], ends[1], payload

    def _join(self, key: object, offset: int, piece: tuple[bytes, bool], arrival_ns: int) -> bytes:
        """Return the datagram that this piece completes, or nothing."""
        began_ns, pieces = self._unfinished.pop(key, (arrival_ns, {}))
        size = sum(len(data) for data, _ in pieces.values())
        if arrival_ns - began_ns > _FRAGMENTS_LAST_NS or size > _LARGEST_DATAGRAM:
            began_ns, pieces = arrival_ns, {}
        if piece[0]:
            pieces[offset] = piece
        whole = bytearray()
        while len(whole) in pieces:
            data, more = pieces[len(whole)]
            whole += data
            if not more:
                return bytes(whole)
        self._unfinished[key] = (began_ns, pieces)
        if len(self._unfinished) > _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return b""


def _after_options(protocol: int, payload: bytes) -> tuple[int, bytes]:
    while protocol in IPV6_OPTIONS and len(payload) >= 8:
        protocol, payload = payload[0], payload[8 + 8 * payload[1] :]
    return protocol, payload


def _transport(
    protocol: int, source: int, destination: int, data: bytes, arrival_ns: int
) -> Segment | None:
    flow = (protocol, source, destination, int.from_bytes(data[:4]))
    if protocol == UDP and len(data) >= 8:
        return Segment(flow, 0, 0, data[8:], arrival_ns)
    if protocol == TCP and len(data) >= 20 and 20 <= data[12] >> 4 << 2 <= len(data):
        return Segment(
            flow, int.from_bytes(data[4:8]), data[13], data[data[12] >> 4 << 2 :], arrival_ns
        )
    return None
