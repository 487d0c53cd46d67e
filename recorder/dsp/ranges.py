"""Limits of the value, the sliding RMS and the frequency, at a small part of their cost.

Each function takes a (channels, samples) table of whole cycles, in which NaN stands for a missing
sample. For each channel it returns a range that holds every defined value of every window in the
table. The range is narrow where one cycle is much like the next, and is never wrong elsewhere.
"""

from functools import lru_cache
from math import inf, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.frequency import bridge_holes

Table = NDArray[np.floating[Any]]
Range = tuple[float, float]
#: The low and the high end for each channel. NaN says that nothing is known.
Ranges = tuple[Table, Table]

#: A range whose ends have crossed is empty: the measure is undefined throughout.
NOTHING = (inf, -inf)
#: Well above the rounding of a cycle's sum in single precision, and that of one sample.
_ROUNDING, _SAMPLE_ROUNDING = 1e-4, 1e-6


def value_range(samples: Table, length: int) -> Ranges:
    """Return the range of the samples themselves."""
    low = np.fmin.reduce(samples, axis=1, initial=inf)
    high = np.fmax.reduce(samples, axis=1, initial=-inf)
    low *= 1 - np.copysign(_SAMPLE_ROUNDING, low)
    high *= 1 + np.copysign(_SAMPLE_ROUNDING, high)
    return low, high


def rms_range(samples: Table, length: int) -> Ranges:
    """Return the range of the RMS over `length` samples, in the samples' unit."""
    squares = samples * samples
    least, most = (
        _window_sums(np.minimum, squares, length),
        _window_sums(np.maximum, squares, length),
    )
    if len(rows := np.isnan(most).nonzero()[0]):
        least[rows], most[rows] = _energies_with_holes(squares[rows], length)
    low = np.sqrt(np.maximum(least - _ROUNDING * most, 0) / length)
    return low, np.sqrt(most * ((1 + _ROUNDING) / length))


def _energies_with_holes(squares: Table, length: int) -> Ranges:
    """Return the least and the most that `sliding_rms` can take a window's energy to be."""
    absent = np.isnan(squares)
    squares[absent] = 0
    least, energy = (_window_sums(each, squares, length) for each in (np.minimum, np.maximum))
    cycles, peak = _cycle_sums(absent.astype(squares.dtype), length), squares.max(axis=1)
    lost = (cycles[:, 1:] + cycles[:, :-1]).max(axis=1)  # a window spans two cycles
    # A window with holes is folded in half, which leaves out the middle one of an odd number, and
    # puts no more than the peak in the place of each hole.
    most = (energy + lost * peak) * (length / (length & ~1))
    least -= length % 2 * peak
    # Where a sample and the one half a cycle on are both lost, the RMS is that of a fit.
    apart = length - length // 2
    if (fitted := (absent[:, apart:] & absent[:, :-apart]).any(axis=1)).any():
        # No sample carries more than 3 / length of a fitted wave's energy.
        fit = energy / np.maximum(1 - 3 * (lost + 1) / length, 1e-9)
        most = np.where(fitted, np.maximum(most, fit), most)
        least[fitted] *= 1 - 2 / length
        least[cycles.min(axis=1) == length] = inf
    return least, most


def frequency_range(samples: Table, length: int) -> Ranges:
    """Return the range of the frequency, as a share of nominal. A cycle is exactly `length`.

    The sum over a cycle that gives the phasor moves only by the difference between the sample that
    enters it and the one that leaves. Those differences limit how fast the phasor can turn.
    """
    broken = np.zeros(len(samples), bool)
    if (absent := np.isnan(samples)).any():
        samples, holes = bridge_holes(samples, absent, length)
        holes.any(axis=1, out=broken)
    move = _window_sums(np.maximum, np.abs(samples[:, length:] - samples[:, :-length]), length)
    parts = samples.reshape(-1, length) @ _turn(length, samples.dtype)
    size = np.hypot(*parts.T).reshape(len(samples), -1).min(axis=1)
    steady = (size > 3 * move) & ~broken
    # The phasor is a mean of such sums, none of them over two cycles from a known one.
    most = np.arcsin(move / length / np.where(steady, size - 2 * move, np.nan)) * (length / 2 / pi)
    most += _ROUNDING * (most + 0.1)
    if not steady.all():
        most[~samples.any(axis=1)] = -inf
    return 1 - most, 1 + most


def _window_sums(extreme: np.ufunc, series: Table, length: int) -> Table:
    """Return for each row the least or the most that `length` values in a row can add up to.

    A window takes each point of the cycle from one of two neighbouring cycles.
    """
    flat = series.ravel()
    pairs = np.empty_like(flat)
    pairs[:length] = 0
    extreme(flat[length:], flat[:-length], out=pairs[length:])
    # A row's first cycle was paired with the row before, and is left out.
    sums = _cycle_sums(pairs.reshape(series.shape), length)[:, 1:]
    found: Table = extreme.reduce(sums.T.copy(), axis=0)
    return found


def _cycle_sums(table: Table, length: int) -> Table:
    return (table.reshape(-1, length) @ _ones(length, table.dtype)).reshape(len(table), -1)


@lru_cache(maxsize=16)
def _ones(length: int, dtype: np.dtype[Any]) -> Table:
    return np.ones(length, dtype)


@lru_cache(maxsize=16)
def _turn(length: int, dtype: np.dtype[Any]) -> Table:
    angles = 2 * pi / length * np.arange(length)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)
