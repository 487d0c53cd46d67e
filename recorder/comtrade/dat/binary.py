"""The rows of a binary DAT (C37.111-2013, 8.6)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.model import DataType

COUNT_DTYPE: dict[DataType, np.dtype[Any]] = {
    DataType.BINARY: np.dtype("<i2"),
    DataType.BINARY32: np.dtype("<i4"),
    DataType.FLOAT32: np.dtype("<f4"),
}

#: The most negative value of each type marks a missing sample and is not data.
MISSING: dict[DataType, float] = {
    DataType.BINARY: -(2**15),
    DataType.BINARY32: -(2**31),
    DataType.FLOAT32: float(np.finfo(np.float32).min),
}

MISSING_STAMP = 0xFFFFFFFF


def row_dtype(data_type: DataType, analog: int, status: int) -> np.dtype[np.void]:
    """Return the layout of one sample: `number`, `stamp`, `analog` counts and `status` bytes."""
    return np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analog", COUNT_DTYPE[data_type], (analog,)),
            ("status", "u1", (2 * -(-status // 16),)),
        ]
    )


def pack_status(rows: NDArray[np.void], status: NDArray[np.bool_]) -> None:
    """Store a (samples, channels) table of states in `rows`, the first channel in bit 0."""
    packed = np.packbits(status, axis=1, bitorder="little")
    rows["status"][:, : packed.shape[1]] = packed
    rows["status"][:, packed.shape[1] :] = 0
