"""Limits of the sliding RMS and frequency, at a small part of the cost of computing them.

Each function takes a (channels, samples) table of whole cycles, in which NaN stands for a missing
sample. For each channel it returns a range that holds every defined value of every window in the
table. The range is narrow where one cycle is much like the next, and is never wrong elsewhere.
"""

from functools import lru_cache
from itertools import starmap
from math import asin, hypot, inf, pi, sqrt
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
        absent = np.isnan(squares)
        squares[absent] = 0
    least = _window_sums(np.minimum, squares, length)
    most = energy = _window_sums(np.maximum, squares, length)
    if has_holes:
        # A window with holes is folded in half, which leaves out the middle one of an odd number,
        # and puts no more than the peak in the place of each hole.
        lost = np.bincount(absent.ravel().nonzero()[0] // samples.shape[1], minlength=len(samples))
        peak = np.maximum.reduce(squares, axis=1)
        least, most = least - length % 2 * peak, (most + lost * peak) * (length / (length & ~1))
        # Where a sample and the one half a cycle on are both lost, the RMS is that of a fit. Each
        # sample carries at most 3 / length of a fitted wave's energy. A window spans two cycles.
        apart = length - length // 2
        if (fitted := (absent[:, apart:] & absent[:, :-apart]).any(axis=1) & (peak > 0)).any():
            each = absent.reshape(len(samples), -1, length).sum(axis=2)
            left = 1 - 3 * ((each[:, 1:] + each[:, :-1]).max(axis=1) + 1) / length
            most[fitted] = np.maximum(most, energy / left.clip(1e-9))[fitted]
            least[fitted] *= 1 - 2 / length
        least[lost == samples.shape[1]] = inf
    return [
        (sqrt(max(low - _ROUNDING * high, 0) / length), sqrt(high * (1 + _ROUNDING) / length))
        for low, high in zip(least.tolist(), most.tolist(), strict=True)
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
