"""Limits of the sliding RMS and frequency, at a small part of the cost of computing them.

Each function takes a (channels, samples) table of whole cycles, in which NaN stands for a missing
sample. For each channel it returns a range that holds every defined value of every window in the
table. The range is narrow where one cycle is much like the next, and is never wrong elsewhere.
"""

from functools import lru_cache
from itertools import starmap
from math import asin, hypot, inf, pi, sqrt
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.frequency import bridge_holes

Table = NDArray[np.floating[Any]]
Range = tuple[float, float]

#: A range whose ends have crossed is empty: the measure is undefined throughout.
NOTHING, ANYTHING = (inf, -inf), (-inf, inf)
#: Well above the rounding of a cycle's sum in single precision.
_ROUNDING = 1e-4


def rms_range(samples: Table, length: int, has_holes: bool) -> list[Range]:
    """Return the range of the RMS over `length` samples, in the samples' unit."""
    squares = samples * samples
    if has_holes:
        squares[absent := np.isnan(squares)] = 0
    least = _window_sums(np.minimum, squares, length).tolist()
    most = _window_sums(np.maximum, squares, length).tolist()
    if has_holes:
        cycles = (absent.reshape(len(samples), -1, length) @ _ones(length, squares.dtype)).tolist()
        # Where a sample and the one half a cycle on are both lost, the RMS is that of a fit.
        apart, peaks = length - length // 2, np.maximum.reduce(squares, axis=1).tolist()
        fitted = np.logical_or.reduce(absent[:, apart:] & absent[:, :-apart], axis=1).tolist()
        for row, (peak, each) in enumerate(zip(peaks, cycles, strict=True)):
            lost, energy = max(map(add, each, each[1:])), most[row]  # a window spans two cycles
            # A window with holes is folded in half, which leaves out the middle one of an odd
            # number, and puts no more than the peak in the place of each hole.
            most[row] = (energy + lost * peak) * (length / (length & ~1))
            least[row] = inf if min(each) == length else least[row] - length % 2 * peak
            if fitted[row]:
                # No sample carries more than 3 / length of a fitted wave's energy.
                most[row] = max(most[row], energy / max(1 - 3 * (lost + 1) / length, 1e-9))
                least[row] *= 1 - 2 / length
    return [
        (sqrt(max(low - _ROUNDING * high, 0) / length), sqrt(high * (1 + _ROUNDING) / length))
        for low, high in zip(least, most, strict=True)
    ]


def frequency_range(samples: Table, length: int, has_holes: bool) -> list[Range]:
    """Return the range of the frequency, as a share of nominal. A cycle is exactly `length`.

    The sum over a cycle that gives the phasor moves only by the difference between the sample that
    enters it and the one that leaves. Those differences limit how fast the phasor can turn.
    """
    broken = np.zeros(len(samples), bool)
    if has_holes:
        samples, holes = bridge_holes(samples, np.isnan(samples), length)
        holes.any(axis=1, out=broken)
    moves = _window_sums(np.maximum, np.abs(samples[:, length:] - samples[:, :-length]), length)
    parts = samples.reshape(len(samples), -1, length) @ _turn(length, samples.dtype)
    sizes = [min(starmap(hypot, cycles)) for cycles in parts.tolist()]
    ranges = []
    for row, (move, size) in enumerate(zip(moves.tolist(), sizes, strict=True)):
        if size > 3 * move and not broken[row]:
            # The phasor is a mean of such sums, none of them over two cycles from a known one.
            most = length * asin(move / length / (size - 2 * move)) / (2 * pi)
            most += _ROUNDING * (most + 0.1)
            ranges.append((1 - most, 1 + most))
        else:
            ranges.append(ANYTHING if samples[row].any() else NOTHING)
    return ranges


def _window_sums(extreme: np.ufunc, series: Table, length: int) -> Table:
    """Return for each row the least or the most that `length` values in a row can add up to.

    A window takes each point of the cycle from one of two neighbouring cycles.
    """
    flat = series.ravel()
    pairs = np.empty_like(flat)
    extreme(flat[length:], flat[:-length], out=pairs[length:])
    # A row's first cycle was paired with the row before, and is left out.
    sums = pairs.reshape(len(series), -1, length)[:, 1:] @ _ones(length, flat.dtype)
    found: Table = extreme.reduce(sums, 1)
    return found


@lru_cache(maxsize=16)
def _ones(length: int, dtype: np.dtype[Any]) -> Table:
    return np.ones(length, dtype)


@lru_cache(maxsize=16)
def _turn(length: int, dtype: np.dtype[Any]) -> Table:
    angles = 2 * pi / length * np.arange(length)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)
