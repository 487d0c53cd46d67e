"""The blocks of a Linux TPACKET_V3 receive ring, in the host's byte order (linux/if_packet.h).

Every field read here has a fixed width and offset, the same on 32- and 64-bit machines.
"""

import struct
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ethernet import Frames, unwrap
from recorder.protocols.net.packed import PIECE_BYTES, Bytes, follow_chain, gather, search

#: From a block's start: status, number of frames, offset of the first, bytes in use.
BLOCK_HEADER = struct.Struct("=8x4I")
STATUS_OFFSET = 8
STATUS_USER = 1

_FRAME_HEADER_BYTES, _READ_BYTES = 48, 32
_ALIGNMENT = 8


def decode_blocks(blocks: Sequence[bytes | memoryview]) -> Frames:
    """Return a copy of the frames in some blocks, stamped in Unix nanoseconds."""
    # Laid end to end without their block headers, the frames of all blocks form one chain.
    pieces: list[list[Bytes]] = [[np.empty(0, np.uint8)]]
    places = [0, 0]
    for block in blocks:
        _, count, first, used = BLOCK_HEADER.unpack_from(block)
        if places[-1] - places[-2] > PIECE_BYTES // 2:
            pieces.append([np.empty(0, np.uint8)])
            places.append(places[-1])
        if count:
            pieces[-1].append(np.frombuffer(block, np.uint8)[first:used])
            places[-1] += used - first
    buffer = np.empty(places[-1], np.uint8)
    parts = [
        (start, _decode(np.concatenate(bodies, out=buffer[start:stop])))
        for bodies, (start, stop) in zip(pieces, pairwise(places), strict=True)
    ]
    return Frames.join(buffer, parts)


def _decode(buffer: Bytes) -> Frames:
    words = buffer.view("=u4")

    def step(position: int) -> int | None:
        if position + _FRAME_HEADER_BYTES > len(buffer):
            return None
        # The last frame of a block has no next offset, so work the size out as the kernel does.
        captured, mac = struct.unpack_from("=I8xH", buffer.data, position + 12)
        return position + _aligned(max(int(mac + captured), _FRAME_HEADER_BYTES))

    # Frames close in time have nearly the same second, which is a header's second word.
    def marks(start: int, stop: int) -> NDArray[np.bool_]:
        near: NDArray[np.bool_] = words[start + 1 : stop + 1] - words[1] < 60
        return near

    likely = search(len(words) - _FRAME_HEADER_BYTES // 4 + 1, marks) * 4
    head = gather(buffer, likely, _READ_BYTES)
    size = head.view("=u4")[:, 3].astype(np.int64) + head.view("=u2")[:, 12]
    after = likely + (size + _ALIGNMENT - 1 & -_ALIGNMENT)
    plausible = (size >= _FRAME_HEADER_BYTES) & (after <= len(buffer))
    starts, _ = follow_chain(0, likely[plausible], after[plausible], step)
    if not np.array_equal(starts, likely):
        head = gather(buffer, starts, _READ_BYTES)
    second, nanosecond, captured = head.view("=u4").T[1:4].astype(np.int64, "C")
    return unwrap(buffer, starts + head.view("=u2")[:, 12], captured, second * 10**9 + nanosecond)


def _aligned(size: int) -> int:
    return (size + _ALIGNMENT - 1) // _ALIGNMENT * _ALIGNMENT
