"""The decoded ASDUs of one stream of sampled values.

In nearly every batch, a stream's samples differ only in their arrival, smpCnt and values. What they
share is then kept once, and their values are kept as a block needs them. Such *compact* samples
answer every question that plain ones do, so no later stage has to tell the two apart.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.packed import Bytes, Ints

#: The columns of `Samples.meta`, with those that vary most often first. FRAME_START is 1 for the
#: first ASDU of a frame. REFRESH holds the 64 bits of refrTm, or 0 where there is none.
ARRIVAL, COUNT, FRAME_START, REFRESH, CONF_REV, SYNCH, SENDER = range(COLUMNS := 7)

#: One sample's `meta`.
Row = Sequence[int]


class Samples:
    """A row for each ASDU.

    `table` holds the first columns of `meta`, each in one piece of memory, and `shared` the one
    value of each other column: of none, or at least those from CONF_REV on.

    `body` is the data as it was sent, unless `quality` gives the quality words of every row: then
    it is only the 32-bit values, in this machine's byte order.
    """

    __slots__ = ("body", "complete", "longest_wait_ns", "quality", "shared", "table")

    def __init__(
        self,
        table: Ints,
        body: NDArray[Any],
        shared: tuple[int, ...] = (),
        quality: bytes = b"",
        complete: bool = False,
        longest_wait_ns: int = 2**63,
    ) -> None:
        """The last two are what the decoder saw while the samples were in the processor's cache."""
        self.table, self.body, self.shared, self.quality = table, body, shared, quality
        #: True if it is known that no value is the least INT32, which marks a missing one.
        self.complete = complete
        #: No sample arrived longer than this after the one before.
        self.longest_wait_ns = longest_wait_ns

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: slice | Ints | NDArray[np.bool_]) -> "Samples":
        if isinstance(which, slice):
            table, body = self.table[which], self.body[which]
        else:
            rows = which.nonzero()[0] if which.dtype == bool else which
            table, body = self.table.T.take(rows, axis=1).T, self.body.take(rows, axis=0)
        return Samples(table, body, self.shared, self.quality, self.complete)

    @property
    def meta(self) -> Ints:
        if not self.shared:
            return self.table
        meta, kept = np.empty((COLUMNS, len(self)), np.int64).T, self.table.shape[1]
        meta[:, :kept], meta[:, kept:] = self.table, self.shared
        return meta

    @property
    def data(self) -> Bytes:
        """Each sample's seqData, as it was sent."""
        if not self.quality:
            return self.body
        words = np.empty((len(self), 2 * self.body.shape[1]), ">i4")
        words[:, ::2], words[:, 1::2] = self.body, np.frombuffer(self.quality, ">i4")
        return words.view(np.uint8)

    @property
    def frames(self) -> int:
        if self.table.shape[1] > FRAME_START:
            return int(np.count_nonzero(self.table[:, FRAME_START]))
        return len(self.table)

    def row(self, row: int) -> Row:
        return tuple(self.table[row].tolist()) + self.shared

    def column(self, column: int) -> Ints:
        if column < self.table.shape[1]:
            return self.table[:, column]
        return np.full(len(self), self.shared[column - COLUMNS], np.int64)

    def all_have(self, column: int, value: int) -> bool:
        if column < self.table.shape[1]:
            return not np.count_nonzero(self.table[:, column] != value)
        return self.shared[column - COLUMNS] == value

    def differ(self, rows: Ints, other: "Samples", other_rows: Ints) -> NDArray[np.bool_]:
        """Say for each of some rows whether its data differs from that of a row of others."""
        if self.quality == other.quality:
            unlike = self.body.take(rows, axis=0) != other.body.take(other_rows, axis=0)
        else:
            unlike = self[rows].data != other[other_rows].data
        differs: NDArray[np.bool_] = (
            unlike.any(axis=1) if np.count_nonzero(unlike) else unlike[:, 0]
        )
        return differs

    def by_arrival(self) -> "Samples":
        return self[self.table[:, ARRIVAL].argsort(kind="stable")]

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        first, *others = filled = [part for part in parts if len(part.table)] or [parts[0]]
        if not others:
            return first
        if any(part.shared != first.shared or part.quality != first.quality for part in others):
            first, *_ = filled = [Samples(part.meta, part.data) for part in filled]
        table = np.concatenate([part.table.T for part in filled], axis=1).T
        body = np.concatenate([part.body for part in filled])
        return Samples(table, body, first.shared, first.quality, all(p.complete for p in filled))
