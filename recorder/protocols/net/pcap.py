"""pcap and pcapng captures. The frames are the same however the bytes are cut into pieces.

A crash can leave zeros, 0xFF or old data in a file. Where a record's header cannot be right, the
parser skips to the next place that holds a likely header with a time that fits, and notes the span.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ethernet import ETHERNET, Frames, unwrap
from recorder.protocols.net.packed import (
    Bytes,
    Ints,
    find_pairs,
    follow_chain,
    gather,
    highest,
    lowest,
    padded,
    search,
)

#: No block is longer. Wireshark's own limit for a packet is 256 KiB.
LARGEST_RECORD = 16 * 2**20
_LARGEST_PACKET = 2**18
#: After damage, a packet is believed if it is stamped within these limits of the last good one.
_EARLIER_NS, _LATER_NS = 2 * 10**9, 86400 * 10**9
_MOST_DAMAGE, _SKIPPED_AT_ONCE = 1000, 2**16
#: Enough bytes to judge the header of a packet in either format.
_HEADER_BYTES = 28

_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
#: The first four bytes of a classic file: its byte order, the nanoseconds in a unit of its stamps,
#: and the bytes before each packet. The last is the "modified" format of a patched libpcap.
_CLASSIC = {
    struct.pack(order + "I", magic): (order, unit_ns, head_bytes)
    for magic, unit_ns, head_bytes in (
        (0xA1B2C3D4, 1000, 16),
        (0xA1B23C4D, 1, 16),
        (0xA1B2CD34, 1000, 24),
    )
    for order in "<>"
}
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
#: Where some classic records start, the first words of their headers, and where the last ends.
_Records = tuple[Ints, NDArray[np.uint32], int]


class CaptureError(Exception):
    """The bytes are not a capture, or nothing can be read past some point in it."""


def begins_a_capture(head: bytes) -> bool:
    return head[:4] in _CLASSIC or head[:4] == _SECTION.to_bytes(4)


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
        #: The places in the file of the bytes that were skipped.
        self.damage: list[range] = []
        #: True while the last of them has not ended.
        self.skipping = False
        self._last_ns: int | None = None
        self._largest_packet = _LARGEST_PACKET
        self._rest: Bytes = np.empty(0, np.uint8)
        #: The memory that bytes are read into, and how much of it is used. `_rest` is the last.
        self._memory, self._used = self._rest, 0
        self._before: Frames | None = None  # the last frames yielded, if they are still in it
        self._consumed = 0
        self._order = ""
        self._classic_unit_ns = self._classic_head = 0
        self._interfaces: list[_Interface] = []

    @property
    def leftover(self) -> int:
        """The bytes of a record that is not yet whole."""
        return len(self._rest)

    @property
    def recognised(self) -> bool:
        return bool(self._order)

    def room(self, size: int) -> memoryview:
        """Return where to put the next bytes, so that a file is read into them with no copy.

        They follow the bytes before, if `reuse` has made room for them. Frames then share a buffer.
        """
        if self._used + size > len(self._memory):
            self._move_to(np.empty(len(self._rest) + size, np.uint8))
        return self._memory[self._used : self._used + size].data

    def reuse(self, size: int) -> None:
        """Make room for so many bytes with `leftover`. This overwrites the frames so far."""
        self._move_to(self._memory if size <= len(self._memory) else np.empty(size, np.uint8))

    def _move_to(self, memory: Bytes) -> None:
        self._memory, self._used, self._before = memory, len(self._rest), None
        memory[: self._used] = self._rest
        self._rest = memory[: self._used]

    def filled(self, size: int) -> Iterator[Frames]:
        """Yield the frames that so many new bytes complete."""
        self._used += size
        self._rest = self._memory[self._used - size - len(self._rest) : self._used]
        if not self._order and not self._read_file_header():
            return
        while not self.skipping or self._skip():
            frames, stop = self._classic() if self._classic_unit_ns else self._packets()
            self._drop(stop)
            damaged, sound_bytes = self._at_damage(), self._consumed
            if damaged and self._classic_unit_ns and len(frames):
                seen = Frames.chain([self._before, frames]) if self._before else frames
                if _last_is_overwritten(seen):
                    sound_bytes -= int(seen.end[-1] - seen.end[-2])
                    frames = frames[:-1]
            self._before = None if damaged else frames
            if len(frames):
                last_ns = sorted(frames.arrival_ns[-3:].tolist())  # one wild stamp must not count
                self._last_ns = last_ns[len(last_ns) // 2]
                yield frames
            if damaged:
                self._begin_skipping(sound_bytes)
            elif not self._step_over_other():
                return

    def _unwrap(self, start: Ints, length: Ints, arrival_ns: Ints, links: int | Ints) -> Frames:
        """Return the frames that start at these places in `_rest`."""
        start += self._used - len(self._rest)
        return unwrap(self._memory[: self._used], start, length, arrival_ns, links)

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
            self._order, self._classic_unit_ns, self._classic_head = _CLASSIC[magic]
            snap_length, link_type = struct.unpack_from(self._order + "II", self._rest.data, 16)
            self._largest_packet = min(max(snap_length, _LARGEST_PACKET), LARGEST_RECORD)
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

    def _classic(self) -> tuple[Frames, int]:
        """Return the frames up to the end of the bytes or to damage, and where they end."""
        starts, head, stop = self._equal_records() or self._any_records()
        arrival = head[:, 0].astype(np.int64)
        arrival *= 10**9
        arrival += head[:, 1] * self._classic_unit_ns if self._classic_unit_ns > 1 else head[:, 1]
        size, link_type = head[:, 2].astype(np.int64), self._interfaces[0].link_type
        return self._unwrap(starts + self._classic_head, size, arrival, link_type), stop

    def _equal_records(self) -> _Records | None:
        """Find the records without a search, if all are sound and as long as the first."""
        if len(self._rest) < 16 or not (size := self._classic_size(0)):
            return None
        step = self._classic_head + size
        count = len(self._rest) // step
        head = np.ndarray((count, 3), self._order + "u4", self._rest, strides=(step, 4))
        if count < 2 or head[-1, 2] != size or np.count_nonzero(head[:, 2] != size):
            return None
        if len(self._rest) - count * step >= 16 and self._classic_size(count * step) != size:
            return None  # what is left may hold shorter records
        if highest(head[:, 1]) * self._classic_unit_ns > 10**9:
            return None
        return np.arange(0, count * step, step, dtype=np.int64), head, count * step

    def _any_records(self) -> _Records:
        buffer, word, before = self._rest, self._order + "u4", self._classic_head

        def step(position: int) -> int | None:
            if position + 16 > len(buffer):
                return None
            size = self._classic_size(position)
            after = position + before + (size or 0)
            return after if size is not None and after <= len(buffer) else None

        # Records close in time share the two high bytes of their second.
        high = buffer[2 if self._order == "<" else 0 :][: max(len(buffer) - 14, 0)]
        likely = find_pairs(high, high[:2].tobytes())
        head = gather(buffer, likely, 16).view(word)
        size = head[:, 2].astype(np.int64)
        after = likely + size + before
        whole = (after <= len(buffer)) & (size <= 65535) & (size >= 14)
        whole &= head[:, 1] <= 10**9 // self._classic_unit_ns
        starts, stop = follow_chain(0, likely[whole], after[whole], step)
        rows = whole.nonzero()[0]
        if len(rows) == len(starts) and not np.count_nonzero(likely.take(rows) != starts):
            return starts, head.take(rows, axis=0), stop
        return starts, gather(buffer, starts, 16).view(word), stop

    def _classic_size(self, position: int) -> int | None:
        """Return the size of the packet that a record's header states, or None if it is damaged."""
        second, fraction, size = struct.unpack_from(self._order + "3I", self._rest.data, position)
        sound = size <= self._largest_packet and fraction * self._classic_unit_ns <= 10**9
        return int(size) if sound and (second or size) else None

    def _packets(self) -> tuple[Frames, int]:
        """Take the pcapng blocks up to one that changes how to read on."""
        buffer, word = self._rest, self._order + "u4"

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
        size = words.take(likely + 1).astype(np.int64)
        likely *= 4
        after = likely + size
        whole = (size >= 32) & (size & 3 == 0) & (size <= 65536) & (after <= len(buffer))
        whole &= words.take((after >> 2) - 1, mode="clip") == size
        starts, stop = follow_chain(0, likely[whole], after[whole], step)

        head = padded(buffer, starts, 24)
        kinds, size = head.view(word).T[:2]
        if np.count_nonzero(kinds != _PACKET) or np.count_nonzero(size < 32):
            self.unstamped += int(np.count_nonzero(kinds == _SIMPLE_PACKET))
            packets = ((kinds == _PACKET) | (kinds == _OLD_PACKET)) & (size >= 32)
            starts, head = starts[packets], head[packets]
        kinds, size, number, high, low, length = head.view(word).T.astype(np.int64, "C")
        if np.count_nonzero(old := kinds == _OLD_PACKET):  # there the interface number has 16 bits
            number[old] = head.view(self._order + "u2")[old, 4]
        ticks = high << 32 | low
        links: int | Ints
        if len(number) and lowest(number) == highest(number) < len(self._interfaces):
            interface = self._interfaces[number[0]]
            arrival, links = interface.unix_ns(ticks), interface.link_type
        else:
            arrival, link_type = np.zeros(len(starts), np.int64), np.full(len(starts), -1, np.int64)
            for n, interface in enumerate(self._interfaces):
                chosen = number == n
                np.copyto(arrival, interface.unix_ns(ticks), where=chosen)
                np.copyto(link_type, interface.link_type, where=chosen)
            links = ETHERNET if (link_type == ETHERNET).all() else link_type
        return self._unwrap(starts + 28, np.minimum(length, size - 32), arrival, links), stop

    def _is_whole(self, position: int, size: int) -> bool:
        end = position + size
        return (
            12 <= size <= LARGEST_RECORD
            and size % 4 == 0
            and self._word(end - 4) == self._word(position + 4)
        )

    def _block_header(self) -> tuple[int, int]:
        """Return the type and length of the next block. A section states its own byte order."""
        if self._word(0) == _SECTION.to_bytes(4):
            order = _BYTE_ORDERS.get(self._word(8))
            return _SECTION, struct.unpack_from(order + "I", self._rest.data, 4)[0] if order else 0
        return struct.unpack_from(self._order + "II", self._rest.data)

    def _at_damage(self) -> bool:
        """Say whether the walk stopped at something that no further bytes can make a record."""
        if len(self._rest) < 12:
            return False
        if self._classic_unit_ns:
            return self._classic_size(0) is None
        kind, size = self._block_header()
        if size % 4 or not 20 <= size <= (
            4 * _LARGEST_PACKET if kind == _PACKET else LARGEST_RECORD
        ):
            return not (12 <= size < 20 and size > len(self._rest))
        return size <= len(self._rest) and not self._is_whole(0, size)

    def _step_over_other(self) -> bool:
        """Read a section's or an interface's block. Return False at the end of the bytes."""
        if self._classic_unit_ns or len(self._rest) < 12:
            return False
        kind, size = self._block_header()
        if size > len(self._rest):
            return False
        if kind == _SECTION:
            self._order, self._interfaces = _BYTE_ORDERS[self._word(8)], []
        elif kind == _INTERFACE:
            self._add(self._describe(self._rest[8 : size - 4].tobytes()))
        self._drop(size)
        return True

    def _begin_skipping(self, start: int) -> None:
        if len(self.damage) >= _MOST_DAMAGE:
            raise self._damaged()
        self.damage.append(range(start, self._consumed))
        self.skipping = True
        self._drop(1)

    def _skip(self) -> bool:
        """Drop bytes up to the next likely record. Return False if there is none so far."""
        while self.skipping and len(self._rest) >= _HEADER_BYTES:
            piece = self._rest[: _SKIPPED_AT_ONCE + _HEADER_BYTES]
            # A number at every byte, since damage keeps to no alignment.
            words = np.ndarray((len(piece) - 3,), self._order + "u4", piece, strides=(1,))
            count = len(piece) - _HEADER_BYTES + 1
            find = self._likely_classic if self._classic_unit_ns else self._likely_blocks
            found = find(words, count)
            self.skipping = len(found) == 0
            self._drop(count if self.skipping else int(found.min()))
        self.damage[-1] = range(self.damage[-1].start, self._consumed)
        return not self.skipping

    def _likely_classic(self, words: NDArray[np.uint32], count: int) -> Ints:
        at = (words[8 : count + 8] - 14 <= self._largest_packet - 14).nonzero()[0]
        second, fraction, size, original = (words[at + n].astype(np.int64) for n in (0, 4, 8, 12))
        fraction *= self._classic_unit_ns
        sound = (fraction < 10**9) & (size <= original) & (original <= self._largest_packet)
        # Damage that ends inside a stamp shows when the next record is stamped earlier.
        after = at + self._classic_head + size
        back_s = (second - words[np.minimum(after, len(words) - 1)]) * (after < len(words))
        sound &= (back_s <= 0) | (back_s > _LATER_NS // 10**9)
        if self._last_ns is None:  # with no time to go by, ask for a packet that was kept whole
            sound &= size == original
        return at[sound & self._fits_in_time(second * 10**9 + fraction)]

    def _likely_blocks(self, words: NDArray[np.uint32], count: int) -> Ints:
        sections = (words[:count] == _SECTION).nonzero()[0]
        found = [sections[np.isin(words[sections + 8], (0x1A2B3C4D, 0x4D3C2B1A))]]
        at = (words[:count] == _PACKET).nonzero()[0]
        size, number, high, low, kept = (words[at + n].astype(np.int64) for n in range(4, 24, 4))
        sound = (size % 4 == 0) & (kept + 32 <= size) & (size <= 4 * _LARGEST_PACKET)
        for n, interface in enumerate(self._interfaces):
            timely = self._fits_in_time(interface.unix_ns(high << 32 | low))
            found.append(at[sound & (number == n) & timely])
        return np.concatenate(found)

    def _fits_in_time(self, unix_ns: Ints) -> NDArray[np.bool_]:
        if self._last_ns is None:
            return np.ones(len(unix_ns), bool)
        since_ns = unix_ns - self._last_ns
        return (since_ns >= -_EARLIER_NS) & (since_ns <= _LATER_NS)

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


def _last_is_overwritten(frames: Frames) -> bool:
    """Say whether the damage after the last frame began inside it.

    A classic record has no trailer to tell, and a frame may rightly end in zeros. So it is compared
    with the frames before it of its length: it is taken as overwritten if it ends in more fill than
    any of them, or differs in last bytes on which they all agree.
    """
    frames = frames[-10_000:]
    lengths = frames.end - frames.start
    if len(frames) == 0 or np.count_nonzero(alike := lengths == lengths[-1]) < 2:
        return False
    size = min(int(lengths[-1]), 256)
    tails = gather(frames.buffer, frames.end[alike] - size, size)[:, ::-1]
    for fill in (0, 0xFF):
        filled = np.logical_and.accumulate(tails == fill, axis=1).sum(axis=1)
        if filled[-1] > filled[:-1].max():
            return True
    agreed = (tails[:-1, :4] == tails[0, :4]).all(axis=0)
    return len(tails) > 8 and bool((tails[-1, :4] != tails[0, :4])[agreed].any())


#: The start of a classic capture of Ethernet frames with nanosecond stamps.
FILE_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, ETHERNET)


def encode_records(frames: Bytes, unix_ns: Ints) -> Bytes:
    """Return equally long frames, one a row, as rows that may follow `FILE_HEADER`."""
    head = np.empty((len(frames), 4), "<u4")
    head[:, 0], head[:, 1] = np.divmod(unix_ns, 10**9)
    head[:, 2:] = frames.shape[1]
    return np.hstack([head.view(np.uint8), frames])
