"""pcap and pcapng captures. The frames are the same however the bytes are cut into pieces."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.ethernet import ETHERNET, Frames, unwrap
from recorder.protocols.packed import (
    PIECE_BYTES,
    Bytes,
    Ints,
    follow_chain,
    gather,
    read_at,
    search,
)

#: No packet or block is longer. Wireshark's own limit for a packet is 256 KiB.
LARGEST_RECORD = 16 * 2**20

_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
#: The first four bytes of a classic file: its byte order, and nanoseconds in a unit of its stamps.
_CLASSIC = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}


class CaptureError(Exception):
    """The bytes are not a capture, or nothing can be read past some point in it."""


@dataclass(frozen=True)
class _Interface:
    link_type: int
    ticks_per_second: int = 10**6
    offset_s: int = 0

    def unix_ns(self, ticks: Ints) -> Ints:
        if 10**9 % self.ticks_per_second == 0:
            return ticks * (10**9 // self.ticks_per_second) + self.offset_s * 10**9
        seconds, rest = np.divmod(ticks, self.ticks_per_second)
        fraction = (rest * (1e9 / self.ticks_per_second)).astype(np.int64)
        unix_ns: Ints = (seconds + self.offset_s) * 10**9 + fraction
        return unix_ns


class CaptureParser:
    """Turns the bytes of a capture into frames stamped in Unix nanoseconds."""

    def __init__(self) -> None:
        self.link_types: set[int] = set()
        self.unstamped = 0  # packets that were skipped because their block holds no time
        self._rest: Bytes = np.empty(0, np.uint8)
        self._room = self._rest
        self._consumed = 0
        self._order = ""
        self._classic_unit_ns = 0
        self._interfaces: list[_Interface] = []

    @property
    def leftover(self) -> int:
        """The bytes of a record that is not yet whole."""
        return len(self._rest)

    @property
    def recognised(self) -> bool:
        return bool(self._order)

    def room(self, size: int) -> memoryview:
        """Return where to put the next bytes, so that a file is read into them with no copy."""
        kept = len(self._rest)
        self._room = np.empty(kept + size, np.uint8)
        self._room[:kept] = self._rest
        self._rest = self._room[:kept]
        return self._room[kept:].data

    def feed(self, data: bytes) -> Iterator[Frames]:
        self.room(len(data))[:] = data
        return self.filled(len(data))

    def filled(self, size: int) -> Iterator[Frames]:
        """Yield the frames that so many new bytes complete, then raise if the rest is damaged."""
        self._rest = self._room[: len(self._rest) + size]
        if not self._order and not self._read_file_header():
            return
        while True:
            frames = self._records()
            if len(frames):
                yield frames
            if not self._step_over_other():
                return

    def _records(self) -> Frames:
        """Take the packets up to the end of the bytes, or to a block that changes how to read."""
        parse = self._classic if self._classic_unit_ns else self._packets
        whole, parts = self._rest, []
        while True:
            size = PIECE_BYTES
            if len(self._rest) > size:  # a piece holds at least its first record
                at = 8 if self._classic_unit_ns else 4
                [first] = struct.unpack_from(self._order + "I", self._rest.data, at)
                size = max(size, min(first, LARGEST_RECORD) + 16)
            last = len(self._rest) <= size
            frames, stop = parse(self._rest[:size])
            parts.append((len(whole) - len(self._rest), frames))
            self._drop(stop)
            if last or stop == 0:
                return Frames.join(whole, parts)

    def _drop(self, size: int) -> None:
        self._rest = self._rest[size:]
        self._consumed += size

    def _word(self, position: int) -> bytes:
        return self._rest[position : position + 4].tobytes()

    def _damaged(self) -> CaptureError:
        return CaptureError(f"damaged at byte {self._consumed}")

    def _read_file_header(self) -> bool:
        if len(self._rest) < 24:
            return False
        if (magic := self._word(0)) in _CLASSIC:
            self._order, self._classic_unit_ns = _CLASSIC[magic]
            [link_type] = struct.unpack_from(self._order + "I", self._rest.data, 20)
            self._add(_Interface(link_type & 0xFFFF))
            self._drop(24)
        elif magic == _SECTION.to_bytes(4):
            self._order = "<"  # until the section's own header says
        else:
            raise CaptureError("not a pcap or pcapng capture")
        return True

    def _add(self, interface: _Interface) -> None:
        self._interfaces.append(interface)
        self.link_types.add(interface.link_type)

    def _classic(self, buffer: Bytes) -> tuple[Frames, int]:
        word = self._order + "u4"

        def step(position: int) -> int | None:
            if position + 16 > len(buffer):
                return None
            [size] = struct.unpack_from(self._order + "I", self._rest.data, position + 8)
            after: int = position + 16 + size
            return after if after <= len(buffer) and size <= LARGEST_RECORD else None

        # Records close in time share the two high bytes of their second.
        high = buffer[2 if self._order == "<" else 0 :]

        def marks(start: int, stop: int) -> NDArray[np.bool_]:
            same: NDArray[np.bool_] = high[start:stop] == high[0]
            same &= high[start + 1 : stop + 1] == high[1]
            return same

        likely = search(len(buffer) - 15, marks)
        head = gather(buffer, likely, 16).view(word)
        size = head[:, 2].astype(np.int64)
        after = likely + size + 16
        whole = (after <= len(buffer)) & (size <= 65535) & (size >= 14)
        starts, stop = follow_chain(0, likely[whole], after[whole], step)
        if not np.array_equal(starts, likely[: len(starts)]):
            head = gather(buffer, starts, 16).view(word)
        second, fraction, size = head[: len(starts)].T[:3].astype(np.int64, "C")
        arrival = second * 10**9 + fraction * self._classic_unit_ns
        return unwrap(buffer, starts + 16, size, arrival, self._interfaces[0].link_type), stop

    def _packets(self, buffer: Bytes) -> tuple[Frames, int]:
        """Take the pcapng blocks up to one that changes how to read on."""
        word = self._order + "u4"

        def step(position: int) -> int | None:
            if position + 12 > len(buffer):
                return None
            kind, size = struct.unpack_from(self._order + "II", self._rest.data, position)
            if kind in (_SECTION, _INTERFACE) or position + size > len(buffer):
                return None
            return int(position + size) if self._is_whole(position, size) else None

        words = buffer[: len(buffer) // 4 * 4].view(word)
        packet = np.array(_PACKET, word).view("=u4")  # compared as it lies, whatever its order
        likely = search(len(words) - 1, lambda a, b: words[a:b].view("=u4") == packet)
        size = words[likely + 1].astype(np.int64)
        after = likely * 4 + size
        whole = (size >= 32) & (size % 4 == 0) & (size <= 65536) & (after <= len(buffer))
        whole &= read_at(buffer, np.maximum(after - 4, 0), word) == size
        starts, stop = follow_chain(0, likely[whole] * 4, after[whole], step)

        kinds, size = words[starts // 4], words[starts // 4 + 1]
        self.unstamped += int(np.count_nonzero(kinds == _SIMPLE_PACKET))
        starts = starts[((kinds == _PACKET) | (kinds == _OLD_PACKET)) & (size >= 32)]
        head = gather(buffer, starts, 24).view(word).astype(np.int64)
        old = head[:, 0] == _OLD_PACKET  # there the interface number has 16 bits
        number = np.where(old, read_at(buffer, starts + 8, self._order + "u2"), head[:, 2])
        ticks = head[:, 3] << 32 | head[:, 4]
        arrival, link_type = np.zeros(len(starts), np.int64), np.full(len(starts), -1, np.int64)
        for n, interface in enumerate(self._interfaces):
            chosen = number == n
            arrival[chosen] = interface.unix_ns(ticks[chosen])
            link_type[chosen] = interface.link_type
        length = np.minimum(head[:, 5], head[:, 1] - 32)
        links = ETHERNET if (link_type == ETHERNET).all() else link_type
        return unwrap(buffer, starts + 28, length, arrival, links), stop

    def _is_whole(self, position: int, size: int) -> bool:
        end = position + size
        return (
            12 <= size <= LARGEST_RECORD
            and size % 4 == 0
            and self._word(end - 4) == self._word(position + 4)
        )

    def _step_over_other(self) -> bool:
        """Deal with what stopped the walk. Return False if it is just the end of the bytes."""
        if len(self._rest) < 12:
            return False
        if self._classic_unit_ns:
            if struct.unpack_from(self._order + "I", self._rest.data, 8)[0] > LARGEST_RECORD:
                raise self._damaged()
            return False
        if self._word(0) == _SECTION.to_bytes(4):
            self._order = "<" if self._word(8) == b"\x4d\x3c\x2b\x1a" else ">"
            self._interfaces = []
        kind, size = struct.unpack_from(self._order + "II", self._rest.data)
        if len(self._rest) < size <= LARGEST_RECORD:
            return False
        if not self._is_whole(0, size) or size < 20:
            raise self._damaged()
        if kind == _INTERFACE:
            self._add(self._describe(self._rest[8 : size - 4].tobytes()))
        self._drop(size)
        return True

    def _describe(self, body: bytes) -> _Interface:
        [link_type] = struct.unpack_from(self._order + "H", body)
        ticks_per_second, offset_s, position = 10**6, 0, 8
        while position + 4 <= len(body):
            code, size = struct.unpack_from(self._order + "HH", body, position)
            value = body[position + 4 : position + 4 + size]
            if code == 9 and len(value) == 1:  # if_tsresol
                ticks_per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == 14 and len(value) == 8:  # if_tsoffset
                [offset_s] = struct.unpack(self._order + "q", value)
            position += 4 + (size + 3) // 4 * 4
        if ticks_per_second >= 2**63 or abs(offset_s) >= 2**32:
            raise self._damaged()
        return _Interface(link_type, ticks_per_second, offset_s)


#: The start of a classic capture of Ethernet frames with nanosecond stamps.
FILE_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, ETHERNET)


def encode_records(frames: Bytes, unix_ns: Ints) -> Bytes:
    """Return equally long frames, one a row, as rows that may follow `FILE_HEADER`."""
    head = np.empty((len(frames), 4), "<u4")
    head[:, 0], head[:, 1] = np.divmod(unix_ns, 10**9)
    head[:, 2:] = frames.shape[1]
    return np.hstack([head.view(np.uint8), frames])
