"""Samples reduced to what a picture can show, with every peak and every gap kept."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# A step in time is a gap if it is this many times as long as both of its neighbours.
_GAP = 2.5


@dataclass(frozen=True)
class Columns:
    """For each pixel column that has samples: the first one's time, the extremes, and any gap.

    `low` and `high` are NaN where every sample is missing. `broken` says that something is missing
    between a column's first sample and the next column's.
    """

    times: Floats
    low: Floats
    high: Floats
    broken: NDArray[np.bool_]


def jumps(times: Floats) -> NDArray[np.intp]:
    """Return the samples after which time jumps. A change to a lower rate is no jump."""
    steps = np.diff(times)
    if len(steps) < 2:
        return np.empty(0, np.intp)
    beside = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(beside[:-2], beside[2:])
    return np.flatnonzero((steps > _GAP * usual) & (usual > 0))


def columns(times: Floats, values: Floats, pixels: int) -> Columns:
    """Reduce one channel, NaN where missing, to at most `pixels` columns of equal duration."""
    starts = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], pixels + 1)[:-1]))
    absent = np.isnan(values)
    absent[jumps(times)] = True
    return Columns(
        times[starts],
        np.fmin.reduceat(values, starts),
        np.fmax.reduceat(values, starts),
        np.logical_or.reduceat(absent, starts),
    )


def trace(times: Floats, values: Floats, pixels: int) -> tuple[Floats, Floats]:
    """Return the points of a line to draw, with NaN at each gap."""
    if len(times) <= 4 * pixels:
        after = jumps(times) + 1
        return np.insert(times, after, times[after]), np.insert(values, after, np.nan)
    each = columns(times, values, pixels)
    # Each column is entered at the end nearer to the last one, so that a slope stays a slope.
    falls = np.diff(each.low + each.high, prepend=np.nan) < 0
    first, last = np.where(falls, each.high, each.low), np.where(falls, each.low, each.high)
    points = np.column_stack([first, last, np.where(each.broken, np.nan, last)])
    return np.repeat(each.times, 3), points.ravel()


def envelope(times: Floats, values: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the points of a lower and an upper line around `count` columns, NaN at each gap."""
    each = columns(times, values, count)
    width = (times[-1] - times[0]) / count
    x = (each.times[:, None] + width * np.array([0.25, 0.75, 0.75])).ravel()
    low, high = (
        np.column_stack([y, y, np.where(each.broken, np.nan, y)]).ravel()
        for y in (each.low, each.high)
    )
    return x, low, high


def spans(times: Floats, states: NDArray[np.bool_], pixels: int) -> Floats:
    """Return the start and end of each time that a status channel is on, joined within a pixel."""
    turns = np.flatnonzero(np.diff(states, prepend=False, append=False))
    found = times[np.minimum(turns, len(times) - 1)].reshape(-1, 2)
    if not len(found):
        return found
    apart = found[1:, 0] - found[:-1, 1] > (times[-1] - times[0]) / pixels
    if len(found) <= pixels:
        apart[:] = True
    return np.column_stack([found[np.r_[True, apart], 0], found[np.r_[apart, True], 1]])
