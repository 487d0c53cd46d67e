"""A batch of link-layer frames, each resolved to its EtherType and payload."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.packed import Bytes, Ints, highest, lowest, padded, read_at
from recorder.protocols.net.tunnels import BRIDGED, MOST_TUNNELS, look_inside

ETHERNET, RAW_IP = 1, 101
#: Capture link types: where the EtherType lies, and where the payload begins.
#: Those with no EtherType carry IP alone, whose first byte gives its version.
LINK_TYPES: dict[int, tuple[int | None, int]] = {
    ETHERNET: (12, 14),
    113: (14, 16),  # `tcpdump -i any`
    276: (0, 20),  # its second version
    **dict.fromkeys((0, 108), (None, 4)),  # loopback on BSD, macOS and Windows
    **dict.fromkeys((12, RAW_IP, 228, 229), (None, 0)),  # raw IP, as on a tunnel
}
IPV4, IPV6 = 0x0800, 0x86DD

_TYPE_OF_VERSION = np.zeros(16, ">u2")
_TYPE_OF_VERSION[[4, 6]] = IPV4, IPV6

#: What each tag adds between its own EtherType and the payload: 802.1Q, 802.1ad, the outer tags
#: that switches used before it, HSR and HSR v0.
TAG_BYTES = {0x8100: 4, 0x88A8: 4, 0x9100: 4, 0x9200: 4, 0x9300: 4, 0x892F: 6, 0x88FB: 6}
MOST_TAGS = 4
_TAG_BYTES = np.zeros(65536, np.uint8)
_TAG_BYTES[list(TAG_BYTES)] = list(TAG_BYTES.values())


@dataclass(frozen=True)
class Frames:
    """Frames in order of arrival. Payloads lie in `buffer`, and may end in padding or trailers."""

    buffer: Bytes
    ethertype: NDArray[np.uint16]
    start: Ints
    end: Ints
    arrival_ns: Ints
    #: The source address as a number; 0 where the link is not Ethernet.
    sender: Ints
    #: The payload's first two pairs of bytes, in which sampled values and GOOSE state their APPID
    #: and length. The second is 0 if the payload is shorter than that.
    appid: NDArray[np.uint16]
    stated: NDArray[np.uint16]

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, which: slice | Ints) -> "Frames":
        buffer, *columns = vars(self).values()
        return Frames(buffer, *(column[which] for column in columns))

    def ip_rows(self) -> Ints:
        return _is_ip(self.ethertype).nonzero()[0]

    @staticmethod
    def join(buffer: Bytes, parts: Sequence[tuple[int, "Frames"]]) -> "Frames":
        """Join the frames of some pieces of a buffer, each given with the place of its piece."""
        moved = [replace(f, start=f.start + at, end=f.end + at) if at else f for at, f in parts]
        return replace(Frames.chain(moved), buffer=buffer)

    @staticmethod
    def chain(parts: Sequence["Frames"]) -> "Frames":
        """Join frames that all lie in the buffer of the last."""
        buffers, *columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Frames(buffers[-1], *map(np.concatenate, columns)) if parts[1:] else parts[0]


def unwrap(
    buffer: Bytes, start: Ints, length: Ints, arrival_ns: Ints, link_type: int | Ints = ETHERNET
) -> Frames:
    """Step over link headers, tags and tunnels. A runt, or another link type, has EtherType 0."""
    end = start + length
    head = padded(buffer, start + 6, 16)  # from the source address on
    sender = head.view(">u8")[:, 0].astype(np.uint64)
    sender >>= 16
    if isinstance(link_type, int) and link_type == ETHERNET:
        words, payload = head.view(">u2").T[3:6].astype(np.uint16, "C"), start + 14
    else:
        words, payload = np.zeros((3, len(start)), np.uint16), end + 1
        for kind, (type_at, header) in LINK_TYPES.items():
            if np.any(chosen := link_type == kind):
                rows = np.broadcast_to(chosen, len(start)).nonzero()[0]
                words[0, rows] = _ethertype(buffer, start[rows], type_at, header)
                payload[rows] = start[rows] + header
        words[1:] = _words(buffer, payload)[1:]
        sender *= link_type == ETHERNET
    _step_over_tags(buffer, words, payload, end)
    ethertype, appid, stated = words
    rows = _is_ip(ethertype).nonzero()[0]
    for _ in range(MOST_TUNNELS):
        if len(rows) == 0:
            break
        packets, carried, at, stop = look_inside(
            buffer, payload[rows], end[rows], ethertype[rows] == IPV6
        )
        if len(rows := rows[packets]):
            link, bridged = read_at(buffer, at + 6, ">u8").astype(np.uint64), carried == BRIDGED
            sender[rows[bridged]] = link[bridged] >> 16
            at += 14 * bridged
            inner = _words(buffer, at).astype(np.uint16, "C")
            inner[0, ~bridged] = carried[~bridged]
            _step_over_tags(buffer, inner, at, stop)
            words[:, rows], payload[rows], end[rows] = inner, at, stop
            rows = rows[_is_ip(inner[0])]
    stated *= stated <= end - payload
    return Frames(buffer, ethertype, payload, end, arrival_ns, sender.view(np.int64), appid, stated)


def _words(buffer: Bytes, payload: Ints) -> NDArray[np.uint16]:
    """Return three rows: the pair of bytes before each payload, and its first two pairs."""
    return padded(buffer, np.maximum(payload - 2, 0), 6).view(">u2").T


def _is_ip(ethertype: NDArray[np.uint16]) -> NDArray[np.bool_]:
    is_ip: NDArray[np.bool_] = (ethertype == IPV4) | (ethertype == IPV6)
    return is_ip


def _step_over_tags(buffer: Bytes, words: NDArray[np.uint16], payload: Ints, end: Ints) -> None:
    """Change `payload`, and its `_words`, to those after the tags."""
    ethertype = words[0]
    for _ in range(MOST_TAGS if len(ethertype) else 0):
        alike = lowest(ethertype) == highest(ethertype)
        tag = _TAG_BYTES.take(ethertype[:1] if alike else ethertype)
        if not np.count_nonzero(tag):
            break
        payload += tag
        np.copyto(words, _words(buffer, payload), where=alike or tag > 0)
    if np.count_nonzero(runts := payload > end):
        ethertype[runts], payload[runts] = 0, end[runts]


def _ethertype(buffer: Bytes, start: Ints, type_at: int | None, header: int) -> NDArray[np.uint16]:
    if type_at is None:
        types: NDArray[np.uint16] = _TYPE_OF_VERSION[read_at(buffer, start + header, "u1") >> 4]
        return types
    return read_at(buffer, start + type_at, ">u2")
