"""The blocks of a Linux TPACKET_V3 receive ring, in the host's byte order (linux/if_packet.h).

Every field read here has a fixed width and offset, the same on 32- and 64-bit machines.
"""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ethernet import Frames, unwrap
from recorder.protocols.net.packed import Bytes, Ints, follow_chain, gather, search

STATUS_USER = 1

#: `first` is the offset of a block's first frame, and `used` that of the end of its last.
_BLOCK_HEADER = np.dtype(
    [("version", "V8"), *((name, "=u4") for name in ("status", "count", "first", "used"))]
)
_FRAME_HEADER_BYTES, _READ_BYTES = 48, 32
_ALIGNMENT = 8
#: So many blocks are decoded at a time, while they are in the processor's cache.
_PIECE_BLOCKS = 16


def block_headers(ring: Bytes) -> NDArray[Any]:
    """Return a view of the header of each block. `ring` has a row of bytes for each."""
    return np.ndarray(len(ring), _BLOCK_HEADER, ring, strides=ring.strides[:1])


def decode_blocks(ring: Bytes, blocks: Ints) -> Frames:
    """Return the frames in some blocks, stamped in Unix nanoseconds. They are not copied."""
    blocks = blocks[block_headers(ring)["count"][blocks] > 0]
    if len(blocks) == 0:
        return unwrap(np.empty(0, np.uint8), blocks, blocks, blocks)
    ring, blocks = ring[blocks.min() : blocks.max() + 1], blocks - blocks.min()
    buffer, parts = ring.reshape(-1), []
    for lap in np.split(blocks, (np.diff(blocks) < 0).nonzero()[0] + 1):
        for at in range(0, len(lap), _PIECE_BLOCKS):
            starts, heads = _find(ring, lap[at : at + _PIECE_BLOCKS])
            second, nanosecond, captured = heads.view("=u4").T[1:4].astype(np.int64, "C")
            starts += heads.view("=u2")[:, 12]
            parts.append((0, unwrap(buffer, starts, captured, second * 10**9 + nanosecond)))
    return Frames.join(buffer, parts)


def _find(ring: Bytes, blocks: Ints) -> tuple[Ints, Bytes]:
    """Return where the frames of blocks in rising order begin in the ring, and their headers."""
    buffer, headers = ring.reshape(-1), block_headers(ring)[blocks]
    firsts, ends = (blocks * ring.shape[1] + headers[name] for name in ("first", "used"))
    # Usually all frames of a block have one size, and their headers then only have to confirm it.
    counts = headers["count"].astype(np.int64)
    sizes, odd = np.divmod(ends - firsts, counts)
    if not np.count_nonzero(odd | sizes % _ALIGNMENT):
        steps = sizes.repeat(counts)
        starts = steps.cumsum() - steps
        starts += (firsts - starts[counts.cumsum() - counts]).repeat(counts)
        heads = gather(buffer, starts, _READ_BYTES)
        if np.array_equal(_sizes(heads), steps):
            return starts, heads
    return _follow(buffer, firsts, ends)


def _follow(buffer: Bytes, firsts: Ints, ends: Ints) -> tuple[Ints, Bytes]:
    """Follow the frames as one chain, in which the end of a block leads to the next block."""
    following: dict[int, int] = dict(zip(ends[:-1].tolist(), firsts[1:].tolist(), strict=True))
    first, end = int(firsts[0]), int(ends[-1])
    words = buffer[first:end].view("=u4")

    def step(position: int) -> int | None:
        if position >= end:
            return None
        captured, mac = struct.unpack_from("=I8xH", buffer.data, position + 12)
        size: int = max(mac + captured, _FRAME_HEADER_BYTES) + _ALIGNMENT - 1
        after = position + (size & -_ALIGNMENT)
        return following.get(after, after)

    # Frames close in time have nearly the same second, which is a header's second word.
    def marks(start: int, stop: int) -> NDArray[np.bool_]:
        near: NDArray[np.bool_] = words[start + 1 : stop + 1] - words[1] < 60
        return near

    likely = search(len(words) - _FRAME_HEADER_BYTES // 4 + 1, marks) * 4 + first
    # Between the blocks lie their own headers, and frames of the lap before.
    edges = likely.searchsorted(np.column_stack([firsts, ends]))
    likely = np.concatenate([likely[start:stop] for start, stop in edges.tolist()])
    heads = gather(buffer, likely, _READ_BYTES)
    after = likely + _sizes(heads)
    lasts = (after == ends.repeat(edges[:, 1] - edges[:, 0])).nonzero()[0]
    after[lasts] = [following.get(place, place) for place in after[lasts].tolist()]
    starts, _ = follow_chain(first, likely, after, step)
    return starts, heads if np.array_equal(starts, likely) else gather(buffer, starts, _READ_BYTES)


def _sizes(heads: Bytes) -> Ints:
    """The last frame of a block has no next offset, so work the size out as the kernel does."""
    used = heads.view("=u4")[:, 3].astype(np.int64) + heads.view("=u2")[:, 12]
    sizes: Ints = np.maximum(used, _FRAME_HEADER_BYTES) + _ALIGNMENT - 1 & -_ALIGNMENT
    return sizes
