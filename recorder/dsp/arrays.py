"""The array types, and sums over sliding windows."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]


def cycle_length(per_cycle: float) -> int:
    """Return the number of samples in a window of one nominal cycle."""
    return max(round(per_cycle), 2)


def sliding_sum(table: NDArray[Any], length: int) -> NDArray[Any]:
    """Return the sum of each `length` consecutive samples."""
    totals = table.cumsum(axis=-1)
    sums = totals[..., length - 1 :].copy()
    sums[..., 1:] -= totals[..., :-length]
    return sums


def nominal_kernel(per_cycle: float, count: int) -> Phasors:
    """Return exp(-2j * pi * n / per_cycle) for the first `count` samples."""
    return _kernel(per_cycle, count.bit_length())[:count]


@lru_cache(maxsize=16)
def _kernel(per_cycle: float, bits: int) -> Phasors:
    return np.exp(-2j * np.pi / per_cycle * np.arange(2**bits))
