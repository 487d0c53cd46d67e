"""The bytes of NAME.cff.part, of which the latest are in memory too.

    0         head_bytes     kept_from      written      size
    | head    | rows ...     |              |            |
                             `-- in memory --------------'
    `-- in the file ------------------------'

Rows stay in memory until they are written, and for a while after, so that a disk that lost them
can be given them again.
"""

import math
import os
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from recorder.core.durable import opened, start_flush

PAGE = 4096

Piece = bytes | memoryview


class PartFile:
    def __init__(self, path: Path, head_bytes: int) -> None:
        self.path = path
        self.kept_from = self.written = self.size = head_bytes
        #: Each piece is whole rows.
        self.kept: deque[Piece] = deque()

    def append(self, piece: Piece) -> None:
        self.kept.append(piece)
        self.size += len(piece)

    def resume(self, offset: int, pieces: Iterable[Piece]) -> None:
        """Take the file to be sound up to an offset, and these pieces to be what must follow."""
        self.kept_from = self.written = offset
        self.kept = deque(pieces)
        self.size = offset + sum(map(len, self.kept))

    def write_out(self, stop: int, send: bool = False) -> None:
        """Write up to an offset. With `send`, the kernel starts on flushing that."""
        if stop > self.written:
            write_at(self.path, self.written, self._unwritten()[: stop - self.written], send=send)
            self.written = stop

    def forget(self, offset: int, most_pieces: float = math.inf) -> None:
        """Drop from memory the written pieces that lie before an offset, or are too many."""
        kept = self.kept
        while kept and (stop := self.kept_from + len(kept[0])) <= self.written:
            if stop > offset and len(kept) <= most_pieces:
                return
            kept.popleft()
            self.kept_from = stop

    def _unwritten(self) -> memoryview:
        pieces, start = [], self.size
        for piece in reversed(self.kept):
            pieces.append(piece)
            if (start := start - len(piece)) <= self.written:
                break
        data = pieces[0] if len(pieces) == 1 else b"".join(pieces[::-1])
        return memoryview(data)[self.written - start :]


def read_at(path: Path, offset: int, size: int) -> bytes:
    """Return that many bytes, or as many as there are."""
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def write_at(path: Path, offset: int, data: Piece, flags: int = 0, send: bool = False) -> None:
    """`flags` are added to those for opening the file."""
    # Opened each time: a descriptor would not outlive a remount, nor notice the file's removal.
    with opened(path, os.O_WRONLY | flags) as descriptor:
        while len(data):
            written = os.pwrite(descriptor, data, offset)
            data, offset = data[written:], offset + written
        if send:
            start_flush(descriptor)
