"""Limits that a measure cannot have left, at a small part of the cost of computing it.

Each function takes a (channels, samples) table of whole cycles, in which NaN stands for a missing
sample. For each channel it returns a range that holds every defined value of every window in the
table. The range is narrow where one cycle is much like the next, and is never wrong elsewhere.
"""

from collections.abc import Callable
from functools import lru_cache
from math import asin, inf, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.engine.measures import FREQUENCY, MEASURES, Measure, bridged

Table = NDArray[np.floating[Any]]
Range = tuple[float, float]

#: The range of a measure that is undefined throughout, and of one about which nothing is known.
NOTHING, ANYTHING = (inf, -inf), (-inf, inf)
#: Well above the rounding of a cycle's sum in single precision.
_ROUNDING = 1e-4


def rms_range(samples: Table, length: int, has_holes: bool) -> list[Range]:
    """Return the range of the RMS over `length` samples, in the samples' unit."""
    squares = samples * samples
    holes = peaks = [0] * len(samples)
    if has_holes:
        absent = np.isnan(squares)
        squares[absent] = 0
        holes = np.add.reduce(absent.view(np.uint8), axis=1, dtype=np.uint32).tolist()
        peaks = squares.max(axis=1).tolist()
    ranges = []
    # A window with holes is folded in half, which leaves out the middle one of an odd number, and
    # puts no more than the peak in the place of each hole.
    odd = length % 2
    for least, most, lost, peak in zip(*_window_sums(squares, length), holes, peaks, strict=True):
        low = max(least - odd * peak - _ROUNDING * most, 0) / length
        high = (most + lost * peak) * (1 + _ROUNDING) / (length - odd)
        ranges.append(NOTHING if lost == samples.shape[1] else (low**0.5, high**0.5))
    return ranges


def frequency_range(samples: Table, length: int, has_holes: bool) -> list[Range]:
    """Return the range of the frequency, as a share of nominal. A cycle is exactly `length`.

    The sum over a cycle that gives the phasor moves only by the difference between the sample that
    enters it and the one that leaves. Those differences limit how fast the phasor can turn.
    """
    broken = np.zeros(len(samples), bool)
    if has_holes:
        samples, holes = bridged(samples, np.isnan(samples), length)
        holes.any(axis=1, out=broken)
    _, moves = _window_sums(np.abs(samples[:, length:] - samples[:, :-length]), length)
    parts = samples.reshape(len(samples), -1, length) @ _turn(length, samples.dtype)
    sizes = np.minimum.reduce(np.hypot(parts[..., 0], parts[..., 1]), axis=1).tolist()
    ranges = []
    for row, (move, size) in enumerate(zip(moves, sizes, strict=True)):
        if size > 3 * move and not broken[row]:
            # The phasor is a mean of such sums, none of them over two cycles from a known one.
            most = length * asin(move / length / (size - 2 * move)) / (2 * pi)
            most += _ROUNDING * (most + 0.1)
            ranges.append((1 - most, 1 + most))
        else:
            ranges.append(ANYTHING if samples[row].any() else NOTHING)
    return ranges


def _window_sums(series: Table, length: int) -> tuple[list[float], list[float]]:
    """Return for each row the least and the most that `length` values in a row can add up to.

    A window takes each point of the cycle from one of two neighbouring cycles.
    """
    flat = series.ravel()
    pairs = np.empty((2, len(flat)), flat.dtype)
    pairs[:, :length] = 0
    np.minimum(flat[length:], flat[:-length], out=pairs[0, length:])
    np.maximum(flat[length:], flat[:-length], out=pairs[1, length:])
    sums = np.einsum("abcd->abc", pairs.reshape(2, len(series), -1, length))
    # A row's first cycle was paired with the row before.
    least, most = np.minimum.reduce(sums[0, :, 1:], 1), np.maximum.reduce(sums[1, :, 1:], 1)
    return least.tolist(), most.tolist()


@lru_cache(maxsize=16)
def _turn(length: int, dtype: np.dtype[Any]) -> Table:
    angles = 2 * pi / length * np.arange(length)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)


RANGES: dict[Measure, Callable[[Table, int, bool], list[Range]]] = {
    MEASURES["rms"]: rms_range,
    FREQUENCY: frequency_range,
}
