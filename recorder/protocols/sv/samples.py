"""The decoded ASDUs of one stream of sampled values."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.packed import Bytes, Ints

#: The columns of `Samples.meta`. REFRESH holds the 64 bits of refrTm, or 0 where there is none.
ARRIVAL, COUNT, CONF_REV, SYNCH, REFRESH, SENDER, FRAME_START = range(7)


class Samples:
    """A row for each ASDU. FRAME_START is 1 for the first of a frame.

    `meta` is worked on by columns, so each column is kept in one piece of memory.
    """

    __slots__ = ("data", "meta")

    def __init__(self, meta: Ints, data: Bytes) -> None:
        self.meta, self.data = meta, data

    def __len__(self) -> int:
        return len(self.meta)

    def __getitem__(self, which: slice | Ints | NDArray[np.bool_]) -> "Samples":
        if isinstance(which, slice):
            return Samples(self.meta[which], self.data[which])
        rows = which.nonzero()[0] if which.dtype == bool else which
        return Samples(self.meta.T.take(rows, axis=1).T, self.data.take(rows, axis=0))

    @property
    def frames(self) -> int:
        return int(np.count_nonzero(self.meta[:, FRAME_START]))

    def by_arrival(self) -> "Samples":
        return self[self.meta[:, ARRIVAL].argsort(kind="stable")]

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        return Samples(
            np.concatenate([part.meta.T for part in filled], axis=1).T,
            np.concatenate([part.data for part in filled]),
        )
