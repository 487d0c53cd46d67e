"""Interleaved samples, from bytes that come in pieces of any size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.iio import ScanType


class Rows:
    """Cuts bytes into rows of one size, and keeps the start of an unfinished one."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rest = b""

    def cut(self, data: bytes) -> NDArray[np.uint8]:
        data = self.rest + data
        whole = len(data) - len(data) % self.size
        self.rest = data[whole:]
        return np.frombuffer(data, np.uint8, whole).reshape(-1, self.size)


class Interleaved(Rows):
    """Rows of `channels` values of one type, with nothing between them."""

    def __init__(self, stored_as: ScanType, channels: int) -> None:
        super().__init__(stored_as.storage // 8 * channels)
        self._type = stored_as

    def counts(self, data: bytes) -> NDArray[Any]:
        return self._type.decode(self.cut(data))
