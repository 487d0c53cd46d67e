"""Finds the frames in a stream of bytes. They are the same however the bytes are cut into reads.

A frame is whatever has a SYNC word, a size and a right checksum. After anything else, the search
goes on from the very next byte.
"""

import re
import struct
from binascii import crc_hqx
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.packed import Bytes

#: SYNC, FRAMESIZE, IDCODE, SOC and FRACSEC come before the body, and CHK after it.
HEAD_BYTES, CHK_BYTES = 14, 2

_LEAD = struct.Struct(">xBHH")
# Any type in version 1 or 2, or in 3, whose frames are laid out alike. A lone 0xAA may become one.
_SYNC = re.compile(rb"\xaa(?:[\x01-\x03\x11-\x13\x21-\x23\x31-\x33\x41-\x43\x51-\x53]|\Z)")
_LONGEST_RUN = 512
#: Checksums that may fail for each byte read, in bytes. Past that, bytes are skipped unsearched.
_SEARCH_EFFORT = 64
_SPARE_EFFORT = 2**21
#: With fewer frames than this, checksums are quicker one by one.
_ENOUGH_FRAMES = 200


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_CFG2 = 5
    SEND_CFG3 = 6


@dataclass(slots=True)
class Run:
    """Good frames of one kind, IDCODE and size, end to end. Only data frames come in numbers."""

    kind: int
    idcode: int
    size: int
    data: bytes
    #: How many bytes before the first were no part of a good frame.
    skipped: int = 0
    #: A time on the host's timer by which the last had arrived. None until it is known.
    arrival_ns: int | None = None
    #: The UDP port that they came from; 0 for TCP.
    port: int = 0

    def __len__(self) -> int:
        return len(self.data) // self.size

    def table(self) -> Bytes:
        """Return the frames, a row each."""
        return np.frombuffer(self.data, np.uint8).reshape(-1, self.size)


def command_frame(idcode: int, command: Command, unix_s: int) -> bytes:
    frame = struct.pack(">HHHIIH", 0xAA41, 18, idcode, unix_s % 2**32, 0, command)
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def starts_like_a_frame(data: bytes) -> bool:
    return _SYNC.match(data) is not None


class Framer:
    """Reads one direction of one conversation. With a `longest_run` of 1 it goes frame by frame."""

    def __init__(self, longest_run: int = _LONGEST_RUN) -> None:
        #: The bytes since the last good frame that belong to none.
        self.skipped = 0
        self._longest_run = longest_run
        self._rest = b""
        self._usual = b""  # how the last data frame began
        self._effort = 0

    @property
    def has_found(self) -> bool:
        """True once there has been a data frame."""
        return bool(self._usual)

    def feed(self, data: bytes) -> list[Run]:
        buffer, runs = self._rest + data, []
        self._effort = _SPARE_EFFORT + _SEARCH_EFFORT * len(data)
        position = 0
        while position < len(buffer):
            start, run = self._next(buffer, position)
            self.skipped += start - position
            position = start
            if run is None:
                break
            run.skipped, self.skipped = self.skipped, 0
            runs.append(run)
            position += len(run.data)
        self._rest = buffer[position:]
        return runs

    def _next(self, buffer: bytes, position: int) -> tuple[int, Run | None]:
        """Return where the next frames are, and those; or else where one may yet turn out to be.

        A frame that is not whole yet gives way to a good one inside it. Otherwise a damaged size
        would hold up the stream until 64 kB more had come.
        """
        unfinished = len(buffer)
        while self._effort > 0 and (match := _SYNC.search(buffer, position)):
            start, position = match.start(), match.start() + 1
            if start + _LEAD.size > len(buffer):
                return min(unfinished, start), None
            sync, size, idcode = _LEAD.unpack_from(buffer, start)
            if start + size > len(buffer):
                unfinished = min(unfinished, start)
                if buffer.startswith(self._usual or b"\0", start):
                    break
            elif size >= HEAD_BYTES + CHK_BYTES:
                if count := self._count(buffer, start, size, sync >> 4):
                    return start, Run(sync >> 4, idcode, size, buffer[start : start + count * size])
                self._effort -= size
        return unfinished, None

    def _count(self, buffer: bytes, start: int, size: int, kind: int) -> int:
        """Count the good frames that begin alike and follow each other from `start`."""
        if crc_hqx(buffer[start : start + size], 0xFFFF):
            return 0
        if kind != Kind.DATA:
            return 1
        self._usual = buffer[start : start + _LEAD.size]
        count = min((len(buffer) - start) // size, self._longest_run)
        for at in range(start + 1, start + _LEAD.size):
            column = buffer[at : start + count * size : size]
            count -= len(column.lstrip(column[:1]))
        others = range(start + size, start + count * size, size)
        checks = [crc_hqx(buffer[at : at + size], 0xFFFF) for at in others]
        return next(n for n, check in enumerate(checks, 1) if check) if any(checks) else count


def feed_together(framers: Sequence[Framer], pieces: Sequence[bytes]) -> list[list[Run]]:
    """Return what each framer's `feed` returns for its piece.

    Where bytes begin with whole frames like the last, those of one size are checked as one array.
    """
    groups: dict[int, tuple[list[int], list[bytes]]] = {}
    for n, (framer, piece) in enumerate(zip(framers, pieces, strict=True)):
        if (usual := framer._usual) and (buffer := framer._rest + piece).startswith(usual):
            size = usual[2] << 8 | usual[3]
            if size % 2 == 0 and (count := min(len(buffer) // size, framer._longest_run)):
                members, frames = groups.get(size) or groups.setdefault(size, ([], []))
                members.append(n)
                frames.append(buffer[: count * size])
    found: dict[int, list[Run]] = {}
    for size, (members, frames) in groups.items():
        if len(data := b"".join(frames)) < _ENOUGH_FRAMES * size:
            continue
        counts = np.fromiter(map(len, frames), np.intp) // size
        for n, whole, good in zip(members, frames, _all_good(data, size, counts), strict=True):
            if good:
                framer = framers[n]
                run = Run(Kind.DATA, whole[4] << 8 | whole[5], size, whole, framer.skipped)
                rest = (framer._rest + pieces[n])[len(whole) :]
                framer._rest, framer.skipped = b"", 0
                found[n] = [run, *framer.feed(rest)] if rest else [run]
    return [
        found.get(n) or (framers[n].feed(piece) if piece else []) for n, piece in enumerate(pieces)
    ]


def _all_good(data: bytes, size: int, counts: NDArray[np.intp]) -> list[bool]:
    """Say of each stream whether its frames have right checksums, and begin as its first does."""
    words, firsts = (
        np.frombuffer(data, "u2").reshape(-1, size // 2).T.copy(),
        counts.cumsum() - counts,
    )
    table, remainders = _crc_table(), np.full(words.shape[1], 0xFFFF, np.uint16)
    for column in words:
        remainders = table.take(remainders ^ column)
    leads = words[: _LEAD.size // 2]
    bad = (leads != np.repeat(leads[:, firsts], counts, axis=1)).any(axis=0) | (remainders != 0)
    good: list[bool] = (~np.logical_or.reduceat(bad, firsts)).tolist()
    return good


@cache
def _crc_table() -> NDArray[np.uint16]:
    """Return the CRC-CCITT, from 0, of every two bytes. Both are as they lie in memory.

    With a register as wide as the step, the next register is table[register ^ word].
    """
    high, low = (np.array([crc_hqx(bytes(2), n << by) for n in range(256)]) for by in (8, 0))
    table = np.empty(2**16, np.uint16)
    table[np.arange(2**16).astype(">u2").view("u2")] = (
        (high[:, None] ^ low).ravel().astype(">u2").view("u2")  # a CRC is linear
    )
    return table
