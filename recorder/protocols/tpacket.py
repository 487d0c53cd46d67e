"""The blocks of a Linux TPACKET_V3 receive ring, in the host's byte order (linux/if_packet.h).

Every field read here has a fixed width and offset, the same on 32- and 64-bit machines.
"""

import struct
from collections.abc import Sequence

import numpy as np

from recorder.protocols.ethernet import Frames, unwrap
from recorder.protocols.packed import follow_chain, gather

#: From a block's start: status, number of frames, offset of the first, bytes in use.
BLOCK_HEADER = struct.Struct("=8x4I")
STATUS_OFFSET = 8
STATUS_USER = 1

_FRAME_HEADER_BYTES = 48
_ALIGNMENT = 8


def decode_blocks(blocks: Sequence[bytes]) -> Frames:
    """Return the frames in copies of the used part of each block, stamped in Unix nanoseconds."""
    # Laid end to end without their block headers, the frames of all blocks form one chain.
    bodies = []
    for block in blocks:
        _, count, first, used = BLOCK_HEADER.unpack_from(block)
        if count:
            bodies.append(memoryview(block)[first:used])
    data = b"".join(bodies)
    buffer = np.frombuffer(data, np.uint8)
    words = buffer.view("=u4")

    def step(position: int) -> int | None:
        if position + _FRAME_HEADER_BYTES > len(data):
            return None
        # The last frame of a block has no next offset, so work the size out as the kernel does.
        captured, mac = struct.unpack_from("=I8xH", data, position + 12)
        return position + _aligned(max(int(mac + captured), _FRAME_HEADER_BYTES))

    seconds = words[1 : max(len(words) - _FRAME_HEADER_BYTES // 4 + 2, 1) : 2]
    likely = np.flatnonzero(seconds - seconds[:1] < 60) * _ALIGNMENT
    size = words[likely // 4 + 3] + buffer.view("=u2")[likely // 2 + 12].astype(np.int64)
    plausible = (size >= _FRAME_HEADER_BYTES) & (likely + size <= len(data))
    after = likely + (size + _ALIGNMENT - 1) // _ALIGNMENT * _ALIGNMENT
    starts, _ = follow_chain(0, likely[plausible], after[plausible], step)

    head = gather(buffer, starts, 28)
    fields = head.view("=u4").astype(np.int64)
    arrival = fields[:, 1] * 10**9 + fields[:, 2]
    return unwrap(buffer, starts + head.view("=u2")[:, 12], fields[:, 3], arrival)


def _aligned(size: int) -> int:
    return (size + _ALIGNMENT - 1) // _ALIGNMENT * _ALIGNMENT
